"""Standard errors by the jackknife, from the same two passes as the values."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from daskcum._algebra.entrywise import Entrywise
from daskcum._algebra.polynomial import ByOrder
from daskcum._engine.recipe import Keep, Node, TensorRecipe
from daskcum._kernels.jackknife import (
    GROUPS,
    REPLICATES,
    dealt,
    leave_out_means,
    runs,
    standard_error,
)
from daskcum._kernels.piece import Piece
from daskcum._layout import Floats, Index, Layout
from daskcum._statistics.conversion import from_central
from daskcum._statistics.first_pass import FirstPass
from daskcum._statistics.moments import Moment, piece_sums, weight_unit
from daskcum._statistics.passes import Passes
from daskcum._statistics.shifting import shift


def _groups(first_pass: FirstPass, piece: Piece, number: int) -> Iterator[tuple[int, Piece]]:
    number, rows, weight = piece.within or (number, 0, 0.0)
    if first_pass.repeats_rows:
        return dealt(piece, first_pass.rows_before[number] + rows)
    before, total = first_pass.weight_before[number] + weight, first_pass.total_weight
    return runs(piece, before, total, first_pass.n_samples or 0)


def _weights(first_pass: FirstPass, piece: Piece) -> Floats:
    return (
        np.ones(len(piece.values))
        if piece.weights is None
        else piece.weights / weight_unit(first_pass)
    )


class GroupWeights(Moment):
    """Each group's sum of the weights, and of their squares."""

    label = "group_weights"

    @staticmethod
    def partial(
        first_pass: FirstPass, piece: Piece, number: int, layout: Layout, index: Index
    ) -> Any:
        sums = np.zeros((GROUPS, 2))
        for group, share in _groups(first_pass, piece._replace(values=piece.values[:, :0]), number):
            weights = np.abs(_weights(first_pass, share))
            sums[group] = weights.sum(), np.square(weights).sum()
        return sums


class GroupedMoment(Moment):
    """Moments about the mean of all samples: of them all, then without each group."""

    label = "grouped_moment"

    @staticmethod
    def partial(
        first_pass: FirstPass, piece: Piece, number: int, layout: Layout, index: Index
    ) -> Any:
        whole = [(GROUPS, piece)] if first_pass.repeats_rows else []
        sums = {}
        for group, share in itertools.chain(whole, _groups(first_pass, piece, number)):
            total = piece_sums(first_pass, share, layout, index)
            sums[group] = np.append(total, _weights(first_pass, share).sum())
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


class ReplicatedMoment(Moment):
    """As `GroupedMoment`, where each replicate has its own values along the pieces' axis 1."""

    label = "replicated_moment"

    @staticmethod
    def partial(
        first_pass: FirstPass, piece: Piece, number: int, layout: Layout, index: Index
    ) -> Any:
        ones = np.ones(len(piece.values))
        weights = np.tile(ones if piece.weights is None else piece.weights, (REPLICATES, 1))
        places = piece._replace(values=np.arange(len(piece.values)))
        for group, share in _groups(first_pass, places, number):
            weights[group + 1, share.values] -= 1.0 if share.weights is None else share.weights
        sums = np.empty((REPLICATES, layout.size(index) + 1))
        for k, each in enumerate(weights):
            own = Piece(np.ascontiguousarray(piece.values[:, k]), each)
            total = piece_sums(first_pass, own, layout, index)
            sums[k] = np.append(total, _weights(first_pass, own).sum())
        return sums

    @staticmethod
    def finish(first_pass: FirstPass, total: Any) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.asarray(total[:, :-1] / total[:, -1:])


def _recentring(means: Floats) -> Floats:
    """Give the shifts to each replicate's own mean. All the samples need none."""
    whole = len(means) // REPLICATES
    return np.vstack([means[:whole] - means[:whole], -means[whole:]])


def _first(replicates: Floats) -> Floats:
    return np.array(replicates[0])


def _standard_error(first_pass: FirstPass, weights: Floats, replicates: Floats) -> Floats:
    count = first_pass.total_weight if first_pass.repeats_rows else np.nan
    return standard_error(replicates, weights, np.array(count))


def replicates_of(kind: str, passes: Passes, layout: Layout, own_values: bool) -> ByOrder:
    """Give the replicates of any kind but raw moments. Order one lacks the mean of all samples."""
    orders = range(1, layout.order + 1)
    moment = ReplicatedMoment if own_values else GroupedMoment
    about = {d: moment(passes, layout.with_order(d), REPLICATES) for d in orders}
    return recentred(kind, about, passes.first_pass)


def recentred(kind: str, moments: ByOrder, count: Node) -> ByOrder:
    """Give a kind from the replicates' moments about the mean of all samples."""
    about = dict(moments)
    offset = Entrywise("recentre", _recentring, about[1], replicates=REPLICATES)
    about[1] = Entrywise("recentre", operator.neg, offset, replicates=REPLICATES)
    central = shift("central_moment", about, offset, max(about))
    del central[1]
    return from_central(kind, central, about[1], count)


def jackknife(
    label: str, replicates: ByOrder, passes: Passes
) -> tuple[dict[int, TensorRecipe], ByOrder]:
    """Give the values, which are the first replicate, and their errors."""
    weights = Node(GroupWeights(passes, Layout(1, 1, 1)), (0,))
    values: dict[int, TensorRecipe] = {}
    errors = {}
    for d, tensor in replicates.items():
        values[d] = Entrywise(label, _first, tensor)
        errors[d] = Entrywise("stderr", _standard_error, passes.first_pass, weights, tensor)
        if d > 1:  # A block's values and errors are asked for together, so they share one wave.
            values[d].keep = errors[d].keep = Keep.NEVER
    return values, errors
