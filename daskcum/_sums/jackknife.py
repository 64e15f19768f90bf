"""Standard errors by the jackknife, which leaves out one batch of rows at a time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskcum._algebra.entrywise import Entrywise
from daskcum._algebra.polynomial import ByOrder, Term, polynomial, products
from daskcum._algebra.shifting import powers
from daskcum._engine.recipe import Keep, Node, TensorRecipe
from daskcum._kernels.jackknife import (
    BATCHES,
    REPLICATES,
    Batched,
    cut_into_batches,
    error_terms,
    leave_out,
    standard_error,
)
from daskcum._kernels.runs import Runs, block_sums
from daskcum._layout import Floats, Layout
from daskcum._samples.first_pass import KnownTotals
from daskcum._sums.products import BlockAccumulator, RunsAccumulator, Summation
from daskcum._tensors.conversion import cumulants_of, from_central


class Replicates(NamedTuple):
    """The estimates from all the samples, then without each batch, as the first axis of lanes."""

    tensors: ByOrder  #: order one lacks the mean of all samples
    terms: Node  #: how the batches count in an error
    #: Each one's mean less that of all samples, if they were all summed about that.
    shifts: TensorRecipe | None = None

    def errors(self) -> dict[int, TensorRecipe]:
        errors: dict[int, TensorRecipe] = {}
        for order, tensor in self.tensors.items():
            errors[order] = Entrywise("stderr", standard_error, self.terms, tensor)
        return _in_one_wave(errors)

    def values(self, label: str) -> dict[int, TensorRecipe]:
        return _in_one_wave({d: Entrywise(label, _first, t) for d, t in self.tensors.items()})


def _first(replicates: Floats) -> Floats:
    return np.array(replicates[0])


def _in_one_wave(tensors: dict[int, TensorRecipe]) -> dict[int, TensorRecipe]:
    """A block's values and errors are asked for together. Keeping neither lets them share work."""
    for order, tensor in tensors.items():
        if order > 1:
            tensor.keep = Keep.NEVER
    return tensors


def batches_of(runs: Runs, totals: KnownTotals) -> Batched:
    return cut_into_batches(runs, totals.total_weight, totals.n_samples, totals.repeats_rows)


@dataclass(frozen=True)
class BatchWeights(RunsAccumulator):
    """How the batches count in an error, from their sums of the weights and of their squares."""

    label = "batch_weights"

    def sum_runs(self, runs: Runs, totals: KnownTotals) -> Floats:
        batched = batches_of(runs._replace(values=np.empty((len(runs.values), 0))), totals)
        return np.array([batched.weight_sums(power, signed=False) for power in (1, 2)])

    def estimate(self, total: Floats, totals: KnownTotals) -> Floats:
        count = np.where(totals.repeats_rows, totals.total_weight, np.nan)
        return error_terms(total[0], total[1], count.ravel())


class _BatchSums(NamedTuple):
    #: By batch, for those with any rows. Where they were dealt, `BATCHES` has the whole.
    sums: dict[int, Floats]
    weights: Floats  #: of all batches, and of that whole


@dataclass(frozen=True)
class BatchProducts(BlockAccumulator):
    """Moments about the mean of all samples: of them all, then without each batch."""

    label, replicates = "batch_moment", REPLICATES

    def sum_runs(self, runs: Runs, totals: KnownTotals) -> _BatchSums:
        batched = batches_of(runs, totals)
        by_batch = block_sums(batched.runs, self.block, totals.single)
        sums = dict(zip(batched.batches, by_batch, strict=True))
        if np.any(totals.repeats_rows):
            sums[BATCHES] = block_sums(runs, self.block, totals.single)
        return _BatchSums(sums, np.array([*batched.weight_sums(), runs.weight_sums()]))

    def merge(self, *parts: _BatchSums) -> _BatchSums:
        total: dict[int, Floats] = {}
        for part in parts:
            for batch, sums in part.sums.items():
                total[batch] = total[batch] + sums if batch in total else sums
        return _BatchSums(total, np.sum([part.weights for part in parts], axis=0))

    def estimate(self, total: _BatchSums, totals: KnownTotals) -> Floats:
        dealt = np.asarray(totals.repeats_rows)

        def replicates(n_sums: int) -> Floats:
            weights = leave_out(dict(enumerate(total.weights[:n_sums])), dealt.shape)
            sums = {batch: each for batch, each in total.sums.items() if batch < n_sums}
            return leave_out(sums, (*dealt.shape, self.block.size), weights)

        if dealt.all() or not dealt.any():
            return replicates(BATCHES + int(dealt.any()))
        return np.where(dealt[:, None], replicates(BATCHES + 1), replicates(BATCHES))


@dataclass(frozen=True)
class ReplicateProducts(BlockAccumulator):
    """As `BatchProducts`, where each replicate has its own values along the pieces' axis 1."""

    label, replicates, all_orders = "replicated_moment", REPLICATES, False

    def sum_runs(self, runs: Runs, totals: KnownTotals) -> Floats:
        n_rows = len(runs.values)
        weights = np.tile(
            np.ones(n_rows) if runs.weights is None else runs.weights, (REPLICATES, 1)
        )
        left_out, batches = batches_of(runs._replace(values=np.arange(n_rows)), totals)
        owners = np.repeat(np.array(batches, dtype=np.int64), left_out.stops - left_out.starts)
        weights[owners + 1, left_out.values] -= (
            1.0 if left_out.weights is None else left_out.weights
        )

        sums = np.empty((REPLICATES, self.block.size + 1))
        for replicate, own_weights in enumerate(weights):
            own = runs._replace(values=runs.values[:, replicate], weights=own_weights)
            sums[replicate, :-1] = block_sums(own, self.block, totals.single)
            sums[replicate, -1] = own.weight_sums()
        return sums

    @np.errstate(invalid="ignore")
    def estimate(self, total: Floats, totals: KnownTotals) -> Floats:
        return np.asarray(total[:, :-1] / total[:, -1:])


def _own_means(means: Floats) -> Floats:
    """Give each replicate's mean, less that of all the samples, for which it is exactly 0."""
    own = means.copy(order="F")
    own[0] -= means[0]
    return own


def _recentred(kind: str, about: ByOrder, count: Node) -> ByOrder:
    """Give a kind from the replicates' moments about the mean of all samples."""
    if kind == "cumulant":  # these are the same about any point
        return cumulants_of(about)
    # m[S] = mean[last] * m[S - last] + sum(c[T] * prod(mean[S - T])), over the T with the last
    central: dict[int, TensorRecipe] = {}
    means = powers(about[1], max(about))
    for d in range(2, max(about) + 1):
        moved = [Term(-1, about[1], about[d - 1]), *products(-1, central, means, d)]
        central[d] = polynomial("central_moment", [Term(1, about[d]), *moved])
    return from_central(kind, central, about[1], count)


def replicates_of(kind: str, summation: Summation, layout: Layout, own_values: bool) -> Replicates:
    """Give the replicates of any kind but raw moments."""
    products = ReplicateProducts() if own_values else BatchProducts()
    (about,), (terms,) = summation.second_pass(layout, [products], [BatchWeights()])
    about[1] = Entrywise("recentre", _own_means, about[1], replicates=REPLICATES)
    return Replicates(_recentred(kind, about, summation.totals), terms, about[1])


@np.errstate(all="ignore")
def unless_lost(second: Floats, shifts: Floats, order: int, single: bool) -> Floats:
    """Give NaN for the replicates' variances, or covariances, that rounding has decided.

    Each is summed about the mean of all samples. If one batch holds nearly all of a variable's
    spread, the rest are far from there, and their own moments cancel.
    """
    matrices = second.ndim > shifts.ndim
    variances = np.diagonal(second, axis1=-2, axis2=-1) if matrices else second
    lost = shifts**2 > variances * (1e4 if single else 1e12) ** (2 / order)
    lost[0] = False
    return np.where(lost[..., None, :] if matrices else lost, np.nan, second)
