"""Standard errors by the jackknife, from the same two passes as the values."""

from __future__ import annotations

import operator
from typing import Any

import numpy as np

from daskcum._algebra.entrywise import Entrywise
from daskcum._algebra.polynomial import ByOrder
from daskcum._engine.recipe import Keep, TensorRecipe
from daskcum._kernels.jackknife import GROUPS, leave_out_means, split_piece, standard_error
from daskcum._kernels.piece import Piece
from daskcum._layout import Floats, Index, Layout
from daskcum._statistics.conversion import from_central
from daskcum._statistics.first_pass import FirstPass
from daskcum._statistics.moments import Moment, piece_sums, weight_unit
from daskcum._statistics.passes import Passes
from daskcum._statistics.shifting import shift
from daskcum._statistics.summary import mean_tensor


class GroupedMoment(Moment):
    """Moments about the mean of all samples: of them all, then without each group."""

    label = "grouped_moment"

    @staticmethod
    def partial(
        first_pass: FirstPass, piece: Piece, number: int, layout: Layout, index: Index
    ) -> Any:
        sums = {}
        edges, extent = first_pass.group_edges, first_pass.starts[number : number + 2]
        for group, share in split_piece(piece, edges, extent, first_pass.whole_weights):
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


def _standard_error(first_pass: FirstPass, replicates: Floats) -> Floats:
    return standard_error(first_pass.group_edges, replicates)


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
        d: Entrywise("stderr", _standard_error, passes.first_pass, replicates[d]) for d in orders
    }
    for d in orders[1:]:
        # A block's values and errors are asked for together, so they share one wave.
        values[d].keep = errors[d].keep = Keep.NEVER
    return values, errors
