"""Standard errors of raw moments, by the paper's formula."""

from __future__ import annotations

from typing import Any

import numpy as np

from daskcum._algebra.entrywise import Entrywise
from daskcum._algebra.polynomial import ByOrder, polynomial
from daskcum._kernels.piece import Piece
from daskcum._layout import Floats, Index, Layout
from daskcum._statistics.first_pass import FirstPass
from daskcum._statistics.moments import Moment, piece_sums
from daskcum._statistics.passes import Passes
from daskcum._statistics.shifting import powers, shift_terms
from daskcum._statistics.summary import mean_tensor


class SquareMoment(Moment):
    """Moments of ``x**2 - mean**2``, which keep their digits when the mean is large."""

    label = "square_moment"

    @staticmethod
    def partial(
        first_pass: FirstPass, piece: Piece, number: int, layout: Layout, index: Index
    ) -> Any:
        total = np.zeros(layout.size(index))
        origin = FirstPass(**{**vars(first_pass), "mean": np.zeros_like(first_pass.mean)})
        step = max(1024, 2**18 // layout.n)
        for rows in (slice(k, k + step) for k in range(0, len(piece.values), step)):
            centred = ((piece.values[rows] - first_pass.mean[0]) - first_pass.mean[1]).astype(
                np.float64
            )
            weights = None if piece.weights is None else piece.weights[rows]
            squares = Piece(centred * (centred + 2 * first_pass.mean[0]), weights, 0)
            total += piece_sums(origin, squares, layout, index)
        return total


def _raw_error(
    first_pass: FirstPass,
    bound: bool,
    power: Floats,
    of_squares: Floats,
    of_values: Floats | float = 0.0,
) -> Floats:
    # M_2d = power**2 + of_squares and M_d = power + of_values, with power = prod(mean).
    taken = -(power**2) if bound else of_values * (2 * power + of_values)
    return np.asarray(
        np.sqrt(np.maximum(of_squares - taken, 0) / (first_pass.effective_size or np.nan))
    )


def raw_errors(passes: Passes, layout: Layout, central: ByOrder, bound: bool) -> ByOrder:
    """Give ``sqrt((M_2d - M_d**2) / t)`` for raw moments, or its bound ``sqrt(M_2d / t)``."""
    orders = range(1, layout.order + 1)
    mean = mean_tensor(passes.first_pass, layout)
    squares = {d: SquareMoment(passes, layout.with_order(d)) for d in orders}
    means = powers(mean, layout.order)
    square_means = powers(Entrywise("square", np.square, mean), layout.order)
    errors = {}
    for d in orders:
        parts = [polynomial("square_moment", shift_terms(squares, square_means, d))]
        if d > 1:
            parts.append(polynomial("moment", shift_terms(central, means, d)))
        errors[d] = Entrywise("stderr", _raw_error, passes.first_pass, bound, means[d], *parts)
    return errors
