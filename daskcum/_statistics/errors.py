"""Standard errors, from the same two passes over the samples as the values."""

from __future__ import annotations

import operator
from typing import Any

import numpy as np

from daskcum._algebra.polynomial import ByOrder, Entrywise, polynomial
from daskcum._engine.recipe import Keep, TensorRecipe
from daskcum._kernels.jackknife import GROUPS, leave_out_means, split_piece, standard_error
from daskcum._kernels.piece import Piece
from daskcum._kernels.summary import FirstPass
from daskcum._layout import Floats, Index, Layout
from daskcum._statistics.conversion import from_central, mean_tensor, powers, shift, shift_terms
from daskcum._statistics.moments import Moment, piece_sums, weight_unit
from daskcum._statistics.passes import Passes


class GroupedMoment(Moment):
    """Moments about the mean of all samples: of them all, then without each group."""

    label = "grouped_moment"

    @staticmethod
    def partial(
        first_pass: FirstPass, piece: Piece, number: int, layout: Layout, index: Index
    ) -> Any:
        sums = {}
        for group, share in split_piece(first_pass, piece, number):
            weight = len(share.values) if share.weights is None else share.weights.sum()
            total = piece_sums(first_pass, share, layout, index)
            sums[group] = np.append(total, weight / weight_unit(first_pass))
        return layout.size(index), sums

    @staticmethod
    def add(*partials: Any) -> Any:
        total: dict[int, Floats] = {}
        for _, sums in partials:
            total.update({g: total[g] + each if g in total else each for g, each in sums.items()})
        return partials[0][0], total

    @staticmethod
    def finish(first_pass: FirstPass, total: Any) -> Floats:
        return leave_out_means(total[1], total[0])


def _recentring(means: Floats) -> Floats:
    """Give the shifts to each replicate's own mean. All the samples need none."""
    return np.vstack([means[0] - means[0], -means[1:]])


def _first(replicates: Floats) -> Floats:
    return np.array(replicates[0])


def jackknife(kind: str, passes: Passes, layout: Layout) -> tuple[ByOrder, ByOrder]:
    """Give the values and the errors of any kind but raw moments."""
    orders, copies = range(1, layout.order + 1), GROUPS + 1
    about = {d: GroupedMoment(passes, layout.with_order(d), copies) for d in orders}
    offset = Entrywise("recentre", _recentring, about[1], replicates=copies)
    about[1] = Entrywise("recentre", operator.neg, offset, replicates=copies)  # type: ignore[assignment]
    central = shift("central_moment", about, offset, layout.order)
    del central[1]
    replicates = from_central(kind, central, about[1], passes.first_pass)
    values: dict[int, TensorRecipe] = {d: Entrywise(kind, _first, replicates[d]) for d in orders}
    if kind != "central_moment":
        values[1] = mean_tensor(passes.first_pass, layout)
    errors = {
        d: Entrywise("stderr", standard_error, passes.first_pass, replicates[d]) for d in orders
    }
    for d in orders[1:]:
        # A block's values and errors are asked for together, so they share one wave.
        values[d].keep = errors[d].keep = Keep.NEVER
    return values, errors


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
