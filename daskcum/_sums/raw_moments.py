"""Raw moments, and their standard errors by the paper's formula."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from daskcum._algebra.entrywise import Entrywise, Vector
from daskcum._algebra.polynomial import ByOrder, polynomial
from daskcum._algebra.shifting import powers, shift, shift_terms
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.values import apply
from daskcum._kernels.piece import Piece
from daskcum._layout import Floats, Index, Layout
from daskcum._samples.first_pass import FirstPass
from daskcum._samples.passes import Passes
from daskcum._sums.moments import Moment, piece_sums
from daskcum._sums.sweep import moments_of


class SquareMoment(Moment):
    """Moments of ``x**2 - centre**2``, which keep their digits when the centre is large."""

    label = "square_moment"

    @staticmethod
    def partial(
        first_pass: FirstPass, piece: Piece, number: int, layout: Layout, index: Index
    ) -> Any:
        total = np.zeros(layout.size(index))
        centre = first_pass.centre
        uncentred = replace(first_pass, centre=np.zeros_like(centre))
        # At order 1 the term in the centre averages to zero, and only its rounding would remain.
        linear = 2 * centre[0] * (layout.order > 1)
        step = max(1024, 2**18 // layout.n)
        for rows in (slice(k, k + step) for k in range(0, len(piece.values), step)):
            slab = piece.rows(rows)
            values, left = slab.centred(centre)
            centred = (values - left[0]) - left[1]
            squares = Piece(centred * (centred + linear), slab.weights)
            total += piece_sums(uncentred, squares, layout, index)
        return total


def _raw_error(
    size: float | Floats,
    bound: bool,
    power: Floats,
    of_squares: Floats,
    of_values: Floats,
) -> Floats:
    # M_2d = power**2 + of_squares and M_d = power + of_values, with power = prod(centre).
    taken = -(power**2) if bound else of_values * (2 * power + of_values)
    return np.asarray(np.sqrt(np.maximum(of_squares - taken, 0) / size))


def _effective_size(first_pass: FirstPass) -> float:
    return first_pass.effective_size or np.nan


def _centre(first_pass: FirstPass) -> Floats:
    return np.asarray(first_pass.centre[0])


def _mean_about_centre(first_pass: FirstPass) -> Floats:
    return np.asarray(first_pass.mean[0] - first_pass.centre[0])


def raw_moments(
    passes: Passes, layout: Layout, error_method: str | None
) -> tuple[ByOrder, ByOrder]:
    first_pass, orders = passes.first_pass, range(1, layout.order + 1)
    centre = Vector("centre", layout, apply("centre", _centre, first_pass))
    # The squares are summed about the centre of all samples, so they need a second pass anyway.
    about = moments_of(passes._replace(first=None) if error_method else passes, layout, raw=True)
    about[1] = Vector("mean", layout, apply("mean", _mean_about_centre, first_pass))
    values = shift("moment", about, centre, layout.order)
    if not error_method:
        return values, {}

    squares = {d: SquareMoment(passes, layout.with_order(d)) for d in orders}
    size = apply("size", _effective_size, first_pass)
    return values, raw_errors(about, squares, centre, size, error_method == "bound")


def raw_errors(
    about: ByOrder, squares: ByOrder, centre: TensorRecipe, size: Node, bound: bool
) -> ByOrder:
    """Give ``sqrt((M_2d - M_d**2) / t)`` or its bound ``sqrt(M_2d / t)``.

    `about` has the moments of ``x - centre``, and `squares` those of ``x**2 - centre**2``.
    """
    centres = powers(centre, max(about))
    square_centres = powers(Entrywise("square", np.square, centre), max(about))
    return {
        d: Entrywise(
            "stderr",
            _raw_error,
            size,
            bound,
            centres[d],
            polynomial("square_moment", shift_terms(squares, square_centres, d)),
            polynomial("moment", shift_terms(about, centres, d)),
        )
        for d in sorted(about)
    }
