"""Sum each batch of rows, for the jackknife, which leaves out one at a time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskcum._algebra.polynomial import ByOrder
from daskcum._algebra.shifting import shift
from daskcum._engine.recipe import Node
from daskcum._engine.values import after, apply
from daskcum._kernels.jackknife import Batched, cut_into_batches, leave_out, replicate_weights
from daskcum._kernels.runs import Runs, block_sums
from daskcum._layout import Floats, Layout
from daskcum._samples.first_pass import KnownTotals
from daskcum._sums.dependence import DependenceCheck
from daskcum._sums.products import BlockAccumulator, RunsAccumulator, Summation
from daskcum._sums.whole import WholeSummation, centre_and_mean
from daskcum._tensors.batches import Batches
from daskcum._tensors.bundle import Replicates
from daskcum._tensors.kstats import check_kstat
from daskcum._tensors.replicates import in_each_replicate, recentred, shifts_of


def batches_of(runs: Runs, totals: KnownTotals, n_batches: int) -> Batched:
    weight, repeats = totals.total_weight, totals.repeats_rows
    return cut_into_batches(runs, n_batches, weight, totals.n_samples, repeats)


class _BatchTotals(NamedTuple):
    #: For each batch: its rows, and the sums of their weights, of the squares and of their numbers.
    sums: Floats
    stretches: Floats  #: for the check


@dataclass(frozen=True)
class BatchTable(RunsAccumulator):
    """Accumulates the table of the `Batches`, and checks the rows for trends and dependence."""

    label = "batches"
    check: DependenceCheck

    def sum_runs(self, runs: Runs, totals: KnownTotals) -> _BatchTotals:
        bare = runs._replace(values=np.empty((len(runs.values), 0)))
        batched = batches_of(bare, totals, self.check.n_batches)
        rows, weights, squares = (batched.weight_sums(power) for power in range(3))
        middles = (np.cumsum(rows, axis=0) - rows / 2).astype(np.int64)
        numbers = runs.locate(middles) if runs.locate else runs.rows_before + middles
        return _BatchTotals(
            np.array([rows, weights, squares, rows * numbers]), self.check.sum_runs(runs, totals)
        )

    def merge(self, *parts: _BatchTotals) -> _BatchTotals:
        return _BatchTotals(*(np.sum(each, axis=0) for each in zip(*parts, strict=True)))

    @np.errstate(invalid="ignore")
    def estimate(self, total: _BatchTotals, totals: KnownTotals) -> Floats:
        rows, weights, squares, numbers = total.sums
        dealt = np.broadcast_to(totals.repeats_rows, rows.shape)
        whole = np.where(dealt, totals.total_weight / totals.weight_unit, weights.sum(axis=0))
        place = (numbers / rows + 0.5) / totals.n_rows
        table = Batches(rows, weights / whole, squares / whole**2, dealt, place).table()
        self.check.check_rows(total.stretches, Batches.of(table), totals.total_weight)
        return table


class _BatchSums(NamedTuple):
    batches: list[int]  #: those with any rows
    sums: Floats  #: of each of those
    whole: Floats | None  #: of all rows, if any were dealt, since then the batches do not add up
    weights: Floats  #: of that whole, and then of every batch


@dataclass(frozen=True)
class ReplicatesAccumulator(BlockAccumulator):
    """An accumulator of a block's replicates: from all rows, and then without each batch."""

    n_batches: int

    @property
    def replicates(self) -> int:
        return self.n_batches + 1


@dataclass(frozen=True)
class BatchProducts(ReplicatesAccumulator):
    """Accumulates each replicate's moments about the centre of the full sample."""

    label = "batch_moment"

    def sum_runs(self, runs: Runs, totals: KnownTotals) -> _BatchSums:
        batched = batches_of(runs, totals, self.n_batches)
        sums = block_sums(batched.runs, self.block, totals.single)
        whole = block_sums(runs, self.block, totals.single) if np.any(totals.repeats_rows) else None
        weights = np.array([runs.weight_sums(), *batched.weight_sums()])
        return _BatchSums(batched.batches, sums, whole, weights)

    def merge(self, *parts: _BatchSums) -> _BatchSums:
        batches = sorted({batch for part in parts for batch in part.batches})
        sums = np.zeros_like(parts[0].sums, shape=(len(batches), *parts[0].sums.shape[1:]))
        for part in parts:
            for batch, own in zip(part.batches, part.sums, strict=True):
                sums[batches.index(batch)] += own
        wholes = [part.whole for part in parts if part.whole is not None]
        weights = np.sum([part.weights for part in parts], axis=0)
        return _BatchSums(batches, sums, np.sum(wholes, axis=0) if wholes else None, weights)

    def estimate(self, total: _BatchSums, totals: KnownTotals) -> Floats:
        return leave_out(*total, np.ravel(totals.repeats_rows))


@dataclass(frozen=True)
class ReplicateProducts(ReplicatesAccumulator):
    """Accumulates moments where each replicate has its own data, along axis 1 of the pieces."""

    label, all_orders = "replicated_moment", False

    def sum_runs(self, runs: Runs, totals: KnownTotals) -> Floats:
        counts = totals.total_weight, totals.n_samples, totals.repeats_rows
        weights = replicate_weights(runs, self.n_batches, *counts)
        sums = np.empty((self.replicates, self.block.size + 1))
        for replicate, own_weights in enumerate(weights):
            own = runs._replace(values=runs.values[:, replicate], weights=own_weights)
            sums[replicate, :-1] = block_sums(own, self.block, totals.single)
            sums[replicate, -1] = own.weight_sums()
        return sums

    @np.errstate(invalid="ignore")
    def estimate(self, total: Floats, totals: KnownTotals) -> Floats:
        return np.asarray(total[:, :-1] / total[:, -1:])


def summed_replicates(
    kind: str, summation: Summation, layout: Layout, own_values: bool = False
) -> Replicates:
    """Give the replicates of a kind. With `own_values`, each has its own variables."""
    check = summation.dependence_check()
    products = (ReplicateProducts if own_values else BatchProducts)(check.n_batches)
    (about,), (batches,) = summation.second_pass(layout, [products], [BatchTable(check)])
    if kind == "moment":
        return raw_replicates(summation, about, batches)
    summary = summation.summary
    if kind == "kstat" and isinstance(summation, WholeSummation):
        checked = apply("check", check_kstat, layout.order, 0, summary)
        summary = apply("summary", after, checked, summary)
    return Replicates(recentred(kind, about, summary, batches), batches)


def raw_replicates(summation: Summation, about: ByOrder, batches: Node) -> Replicates:
    """Give the replicates of raw moments, from their moments `about` the centre."""
    centre, _ = centre_and_mean(summation.totals, about[1].layout)
    moments = shift("moment", about, in_each_replicate(centre, about[1]), max(about))
    return Replicates(moments | {1: shifts_of(about[1])}, batches)
