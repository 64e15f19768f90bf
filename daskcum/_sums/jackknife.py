"""Standard errors by the jackknife, from the same two passes as the values."""

from __future__ import annotations

from typing import Any

import numpy as np

from daskcum._algebra.entrywise import Entrywise
from daskcum._algebra.polynomial import ByOrder, Term, polynomial, products
from daskcum._algebra.shifting import powers
from daskcum._engine.recipe import Keep, Node, TensorRecipe
from daskcum._kernels.jackknife import (
    BATCHES,
    REPLICATES,
    Grouped,
    dealt,
    error_terms,
    leave_out,
    runs,
    standard_error,
)
from daskcum._kernels.piece import Piece
from daskcum._layout import Floats, Index, Layout
from daskcum._samples.first_pass import FirstPass
from daskcum._samples.passes import Passes
from daskcum._sums.moments import Moment, piece_sums, weight_unit
from daskcum._tensors.conversion import cumulants_of, from_central


def _groups(first_pass: FirstPass, piece: Piece, number: int) -> Grouped:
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
    """How the groups count in an error, from their sums of the weights and of their squares."""

    label = "group_weights"

    @staticmethod
    def partial(
        first_pass: FirstPass, piece: Piece, number: int, layout: Layout, index: Index
    ) -> Any:
        grouped = _groups(first_pass, piece._replace(values=piece.values[:, :0]), number)
        weights = np.abs(_weights(first_pass, grouped.piece))
        return np.column_stack([grouped.totals(weights), grouped.totals(weights**2)])

    @staticmethod
    def finish(first_pass: FirstPass, total: Any) -> Floats:
        count = first_pass.total_weight if first_pass.repeats_rows else np.nan
        return error_terms(total[None], np.array([count]))


class GroupedMoment(Moment):
    """Moments about the mean of all samples: of them all, then without each group."""

    label = "grouped_moment"

    @staticmethod
    def partial(
        first_pass: FirstPass, piece: Piece, number: int, layout: Layout, index: Index
    ) -> Any:
        grouped = _groups(first_pass, piece, number)
        found = piece_sums(first_pass, grouped.piece, layout, index, edges=grouped.edges)
        sums = dict(zip(grouped.groups, found, strict=True))
        weights = grouped.totals(_weights(first_pass, grouped.piece))
        if first_pass.repeats_rows:
            sums[BATCHES] = piece_sums(first_pass, piece, layout, index)
            weights = np.append(weights, _weights(first_pass, piece).sum())
        return layout.size(index), weights, sums

    @staticmethod
    def add(*partials: Any) -> Any:
        total: dict[int, Floats] = {}
        for *_, sums in partials:
            total.update({g: total[g] + each if g in total else each for g, each in sums.items()})
        return partials[0][0], sum(partial[1] for partial in partials), total

    @staticmethod
    def finish(first_pass: FirstPass, total: Any) -> Floats:
        size, weights, sums = total
        return leave_out(sums, size, leave_out(dict(enumerate(weights[:, None])), 1)[:, 0])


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
        share, groups, edges = _groups(first_pass, places, number)
        owners = np.repeat(np.array(groups, dtype=np.int64), np.diff(edges))
        weights[owners + 1, share.values] -= 1.0 if share.weights is None else share.weights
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


def _own_means(means: Floats) -> Floats:
    """Give each replicate's mean, less that of all the samples, for which it is exactly 0."""
    whole = len(means) // REPLICATES
    return np.vstack([means[:whole] - means[:whole], means[whole:]])


def _first(replicates: Floats) -> Floats:
    return np.array(replicates[0])


def _standard_error(terms: Floats, replicates: Floats) -> Floats:
    return standard_error(replicates.T, terms)[:, 0]


def replicates_of(kind: str, passes: Passes, layout: Layout, own_values: bool) -> ByOrder:
    """Give the replicates of any kind but raw moments. Order one lacks the mean of all samples."""
    orders = range(1, layout.order + 1)
    moment = ReplicatedMoment if own_values else GroupedMoment
    about = {d: moment(passes, layout.with_order(d), REPLICATES) for d in orders}
    return recentred(kind, about, passes.first_pass)


def recentred(kind: str, moments: ByOrder, count: Node) -> ByOrder:
    """Give a kind from the replicates' moments about the mean of all samples."""
    about = {**moments, 1: Entrywise("recentre", _own_means, moments[1], replicates=REPLICATES)}
    if kind == "cumulant":  # these are the same about any point
        return cumulants_of(about)
    # m[S] = mean[last] * m[S - last] + sum(c[T] * prod(mean[S - T])), over the T with the last
    central: dict[int, TensorRecipe] = {}
    means = powers(about[1], max(about))
    for d in range(2, max(about) + 1):
        moved = [Term(-1, about[1], about[d - 1]), *products(-1, central, means, d)]
        central[d] = polynomial("central_moment", [Term(1, about[d]), *moved])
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
        errors[d] = Entrywise("stderr", _standard_error, weights, tensor)
        if d > 1:  # A block's values and errors are asked for together, so they share one wave.
            values[d].keep = errors[d].keep = Keep.NEVER
    return values, errors
