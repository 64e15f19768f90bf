"""Sum all the rows, for a single result.

Each sorted block multi-index gets a partial sum for each piece, about the mean of the first pass,
and a tree reduction. Small tensors are summed whole during the first pass instead, each piece about
its own mean, so that the data is read once.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import getitem
from typing import Any, NamedTuple

import numpy as np

from daskcum._algebra.entrywise import OneBlock, Vector
from daskcum._algebra.polynomial import ByOrder
from daskcum._algebra.shifting import shift
from daskcum._algebra.subtensor import reblock
from daskcum._engine.recipe import Keep, Key, Node, TensorRecipe
from daskcum._engine.reduce import Accumulator, Reduce
from daskcum._engine.values import apply
from daskcum._kernels.piece import Piece
from daskcum._kernels.runs import Runs, block_sums
from daskcum._kernels.scan import Checksum
from daskcum._layout import Block, Floats, Index, Layout
from daskcum._planning.sizes import MULTIPLY_ADD_TIME, is_swept
from daskcum._samples.first_pass import KnownTotals, exact_mean, joint_range, stays_near_mean
from daskcum._samples.passes import CHANGED, FirstPassRecipe, Passes
from daskcum._samples.projection import Projection
from daskcum._samples.summary import Summary
from daskcum._samples.totals import PieceTotals
from daskcum._sums.dependence import DependenceCheck
from daskcum._sums.products import (
    BlockAccumulator,
    Products,
    RunsAccumulator,
    Summation,
    each_order,
)
from daskcum._sums.sums import Sums


class BlockReduce(Reduce, TensorRecipe):
    """A reduction for each block of a tensor."""

    accumulator: BlockAccumulator

    def __init__(self, accumulator: BlockAccumulator, passes: Passes, layout: Layout) -> None:
        super().__init__(
            accumulator, passes.pieces, known=[passes.first_pass], n_rows=passes.n_rows
        )
        TensorRecipe.__init__(self, accumulator.label, layout, accumulator.replicates)

    def accumulator_at(self, index: Index) -> Accumulator:
        return self.accumulator.of(Block(self.layout, index))


class _Swept(NamedTuple):
    sums: Sums
    ranges: Floats  #: the lowest values, and the highest
    checksum: Checksum


@dataclass(frozen=True)
class _Sweep(Accumulator):
    """Accumulates all orders in one reading, and moves them to the first pass's centre."""

    label = "moments"
    block: Block
    raw: bool
    single: bool

    def _centring(self, ranges: Floats, mean: Floats) -> Any:
        return stays_near_mean(mean, *ranges) if self.raw else True

    @np.errstate(all="ignore")
    def partial(self, piece: tuple[Piece, PieceTotals], number: int, *known: Any) -> _Swept:
        rows, totals = piece
        total, low, high, checksum = totals.columns
        ranges, weight = np.array([low, high]), totals.weights.total
        mean = exact_mean(total, weight, ranges)
        summary = Summary(n_samples=totals.n_samples, total_weight=weight[0, 0], mean=mean)
        sums = Sums(self.block.layout, summary, {}, self._centring(ranges, mean))

        whole = np.array(0), np.array(len(rows.values))
        runs = Runs(rows.values, rows.weights, *whole, sums.point, summary.total_weight)
        moments = block_sums(runs, self.block, self.single)
        return _Swept(replace(sums, moments=self.block.higher_orders(moments)), ranges, checksum)

    def merge(self, *parts: _Swept) -> _Swept:
        (first, *others), ranges, checksums = zip(*parts, strict=True)
        joint = joint_range(*ranges)
        sums = first.merge(*others, centring=partial(self._centring, joint))
        return _Swept(sums, joint, reduce(Checksum.then, checksums))

    def finish(self, total: _Swept, *known: Any) -> Mapping[int, Floats]:
        (first_pass,) = known
        seen = reduce(Checksum.then, (values for values, _ in first_pass.checksums))
        if seen != total.checksum:  # an earlier graph made the first pass
            raise ValueError(CHANGED)
        return total.sums.moved(first_pass.centre)

    def footprint(self, live_partials: int) -> int:
        return 8 * self.block.size * live_partials

    def seconds(self, n_rows: float) -> float:
        return n_rows * self.block.size * MULTIPLY_ADD_TIME


class Sweep(Reduce):
    """The sums of all orders, made beside the first pass."""

    keep = Keep.ALWAYS

    def __init__(self, sweep: _Sweep, first: FirstPassRecipe, passes: Passes) -> None:
        pieces = Node(first.loaded), Node(first.scans)
        super().__init__(sweep, *pieces, at_end=[passes.first_pass], n_rows=passes.n_rows)
        self.first = first

    def best_together(self, index: Index) -> Sequence[Sequence[Key]]:
        """Read, scan and sum a piece in one task, and take the trees of both passes as one."""
        own_keys = [*self.work_on_pieces(index), *self.tree_keys(index)]
        their_keys = [*self.first.scans.keys(()), *self.first.tree_keys(())]
        return list(zip(own_keys, their_keys, strict=True))


def can_sweep(passes: Passes, layout: Layout) -> bool:
    """Return whether all blocks and lower orders of a tensor are summed together, in one sweep."""
    whole = passes.first is not None or layout.side == 1
    return whole and type(layout) is Layout and is_swept(layout)


def _centre(totals: KnownTotals) -> Floats:
    return np.asarray(totals.centre[0])


def _mean_about_centre(totals: KnownTotals) -> Floats:
    return np.asarray(totals.mean[0] - totals.centre[0])


def centre_and_mean(totals: Node, layout: Layout) -> tuple[TensorRecipe, TensorRecipe]:
    """Return the centre that raw moments are summed about, and the mean minus that centre."""
    centre = Vector("centre", layout, apply("centre", _centre, totals))
    return centre, Vector("mean", layout, apply("mean", _mean_about_centre, totals))


class WholeSummation(Summation):
    def __init__(self, projection: Projection, variables: tuple[str, ...]) -> None:
        self.first, self.passes, self.variables = projection.first, projection.passes, variables
        self.totals = self.summary = self.passes.first_pass
        self._has_trends = bool(self.first.samples.n_powers) and projection.maps is None

    def dependence_check(self) -> DependenceCheck:
        check = DependenceCheck.of(self.variables, self.first)
        return replace(check, warns=False) if self._has_trends else check  # their residuals are

    def _about_centre(self, layout: Layout, raw: bool) -> ByOrder:
        passes, orders = self.passes, range(2, layout.order + 1)
        if passes.first is None or not can_sweep(passes, layout):
            tensors = self._tensors(Products(), layout)
            return {d: tensors[d] for d in orders}
        first = passes.first
        sweep = _Sweep(Block.up_to(layout), raw, first.checks.single)
        moments = Node(Sweep(sweep, first, passes))
        whole = {
            d: OneBlock("one_order", layout.with_order(d), getitem, moments, d) for d in orders
        }
        return {d: reblock(tensor, layout.block_size) for d, tensor in whole.items()}

    def moments(self, layout: Layout) -> ByOrder:
        return self._about_centre(layout, raw=False)

    def raw_moments(self, layout: Layout) -> ByOrder:
        centre, mean = centre_and_mean(self.totals, layout)
        moments = shift(
            "moment", {**self._about_centre(layout, True), 1: mean}, centre, layout.order
        )
        return {d: moment for d, moment in moments.items() if d > 1}

    def _reduce(self, accumulator: Accumulator, label: str | None = None) -> Node:
        pieces, n_rows = self.passes.pieces, self.passes.n_rows
        return Node(Reduce(accumulator, pieces, known=[self.totals], n_rows=n_rows, label=label))

    def _tensors(self, accumulator: BlockAccumulator, layout: Layout) -> dict[int, TensorRecipe]:
        small = layout.side == 1 and can_sweep(self.passes, layout)
        if small and accumulator.all_orders and accumulator.replicates == 1:
            block = Block.up_to(layout)
            return each_order(
                self._reduce(accumulator.of(block), f"{accumulator.label}_{layout.order}"), block
            )
        orders = range(1, layout.order + 1)
        return {d: BlockReduce(accumulator, self.passes, layout.with_order(d)) for d in orders}

    def second_pass(
        self,
        layout: Layout,
        tensors: Sequence[BlockAccumulator],
        small: Sequence[RunsAccumulator] = (),
    ) -> tuple[list[dict[int, TensorRecipe]], list[Node]]:
        return [self._tensors(each, layout) for each in tensors], list(map(self._reduce, small))
