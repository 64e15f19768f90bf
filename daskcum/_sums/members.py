"""Sum the rows of each member of a stack: for each box and piece, then in a tree of merges.

Each piece is summed about each member's own mean in it, so the values take one reading. Errors
and pairwise entries take a second pass, with the accumulators of a single result.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Task, TaskRef
from numpy.typing import NDArray

from daskcum._algebra.extraction import block_diagonal, diagonal
from daskcum._algebra.polynomial import ByOrder
from daskcum._engine.boxes import Box, Boxes, InBox, ReducedBoxes, Slot, TensorInBox
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.reduce import Accumulator
from daskcum._engine.values import apply
from daskcum._kernels.piece import Piece
from daskcum._kernels.runs import Runs, block_sums
from daskcum._kernels.scan import rounded_sum
from daskcum._layout import Block, Floats, Index, Ints, Layout
from daskcum._planning.boxes import choose_boxes, live_boxes, member_values
from daskcum._planning.limits import MAX_BLOCKS, QUESTIONS, check_members, check_memory
from daskcum._samples.first_pass import SampleChecks, out_of_range
from daskcum._samples.member_pieces import (
    UNDERFLOW_HALVINGS,
    MemberRows,
    MemberRuns,
    MemberTotals,
    StackPieces,
    empty_piece,
)
from daskcum._samples.passes import FirstPassRecipe, pieces_after_boxes
from daskcum._samples.source import Source
from daskcum._samples.summary import Summary, exact_mean_of, mean_of
from daskcum._samples.trend import refits
from daskcum._sums.dependence import DependenceCheck
from daskcum._sums.panes import pane_edges, windows_of
from daskcum._sums.products import BlockAccumulator, RunsAccumulator, Summation, each_order
from daskcum._sums.sums import Decay, Sums, moments_in
from daskcum._sums.trends import TrendFit
from daskcum._tensors.bundle import SUMMARY, Members
from daskcum._tensors.rounding import check, loss_on_data
from daskcum._tuning import tuning

_TOTALS = Slot("totals")
#: Of a stack that is detrended: its `Sums`, and any trend that they were taken less.
_SUMS, _REMOVED = Slot("sums"), Slot("removed")
#: The key of `Sums.rounding` for the noise in each value of a variable that is a sum of others.
_NOISE = 1
#: A weight decays to its label's time by no more halvings than these, so that it never vanishes.
_MOST_HALVINGS = 500
#: Rows within so many half-lives have 97% of the weight.
_RECENT_HALVINGS = 5


class _OwnPart(NamedTuple):
    sums: Sums
    #: The counts and the mean in each piece, which tell where the batches lie in later ones.
    pieces: list[Sums]
    heavy: Ints  #: the number of each member's weights that are above one


@dataclass(frozen=True)
class _OwnSums(Accumulator):
    """The `Sums` of the members of one box."""

    label = "stack_sums"
    block: Block
    checks: SampleChecks
    variables: tuple[str, ...]
    second_pass: bool
    rows: MemberRows
    n_rows: int  #: of the samples
    #: The rows of the panes, if the members are merged from those.
    panes: MemberRows | None = None
    ends: Ints | None = None  #: the time of each label, if the weights decay
    is_refitted: bool = False  #: whether a `_Refit` follows

    def _whole_weights(self, runs: Runs) -> NDArray[np.bool_]:
        if self.rows.halflife:
            return np.asarray(runs.stops == runs.starts)
        if runs.weights is None:
            return np.ones(runs.members, dtype=bool)
        return np.asarray(_count_in_runs(runs, self.checks.weighting.are_shares(runs.weights)) == 0)

    @np.errstate(all="ignore")
    def partial(self, piece: Piece, number: int, *known: Any) -> _OwnPart:
        return self.sums_of((self.panes or self.rows).in_piece(piece))

    def sums_of(self, member_runs: MemberRuns) -> _OwnPart:
        runs, n_omitted, times, noise = member_runs
        n_samples, (weights, mean) = runs.stops - runs.starts, runs.means()
        if runs.origin is not None:
            near, left = rounded_sum(runs.origin[0], mean[0])
            mean = rounded_sum(near, left + (runs.origin[1] + mean[1]))
        whole, single = self._whole_weights(runs), self.checks.single
        summary = Summary("", n_samples, n_omitted, weights, whole, mean, single)
        decay = None if times is None else Decay(self.rows.halflife or 0.0, times)
        rounding = {} if noise is None else {_NOISE: noise}
        sums = Sums(self.block.layout, summary, {}, not self.rows.raw, decay, rounding)

        if self.block.layout.order > 1:
            moments = block_sums(runs._replace(centre=sums.point, unit=weights), self.block, single)
            moments[n_samples == 0] = np.nan
            sums = replace(sums, moments=self.block.higher_orders(moments))
        heavy = 0 * n_samples if runs.weights is None else _count_in_runs(runs, runs.weights > 1)
        return _OwnPart(sums, [replace(sums, moments={}, rounding={})] * self.second_pass, heavy)

    def merge(self, *parts: _OwnPart) -> _OwnPart:
        first, *others = (part.sums for part in parts)
        pieces = [each for part in parts for each in part.pieces]
        return _OwnPart(first.merge(*others), pieces, np.sum([p.heavy for p in parts], axis=0))

    @np.errstate(all="ignore")
    def finish(self, total: _OwnPart, *known: Any) -> Box:
        sums, earlier = total.sums, total.pieces[:-1]
        if self.panes:
            sums, *earlier = map(self._windows, (sums, *earlier))
        if sums.moments:  # the first pass has seen only the range of all members together
            sizes = np.sqrt(self._squares(sums))
            order = sums.layout.order
            tiny = out_of_range(np.array([0 * sizes, sizes]), order, False, 1)[1]
            check("range", order, tiny.any(axis=0).astype(float), self.variables)
        box = sums.as_box()
        if self.is_refitted:
            box[_SUMS] = sums
        if self.second_pass:
            box[_TOTALS] = self._totals(sums, earlier, 0 if self.panes else total.heavy)
        if sums.decay and self.ends is not None:
            labels = self.ends.repeat(len(sums.decay.times) // len(self.ends))
            weights = sums.decay.weights_at(labels, sums.summary, _MOST_HALVINGS)
            box[SUMMARY] = replace(sums.summary, total_weight=weights)
        return box

    def _windows(self, panes: Sums) -> Sums:
        return windows_of(panes, self.rows.starts, self.rows.stops)

    @staticmethod
    def _squares(sums: Sums) -> Floats:
        return block_diagonal(sums.layout.with_order(2), 0, sums.moments[2])

    def _totals(self, sums: Sums, earlier: Sequence[Sums], heavy: Any) -> MemberTotals:
        summary, centre = sums.summary, exact_mean_of(sums.summary)
        if self.checks.nan_policy == "pairwise":
            centre = np.zeros_like(centre)
        elif (
            self.rows.raw and sums.moments
        ):  # as for a single result, only what stays near its mean
            centre = np.where(self._squares(sums) <= (1 + 2**-10) * centre[0] ** 2, centre, 0.0)
        times = sums.decay and sums.decay.times
        rows = [piece.summary.n_samples for piece in earlier]
        weights = [
            piece.decay.weights_at(times, piece.summary)
            if piece.decay and times is not None
            else piece.summary.total_weight
            for piece in earlier
        ]
        variances = None
        if sums.decay and sums.moments:
            variances = self._squares(sums) - (mean_of(summary) ** 2 if self.rows.raw else 0)
        return MemberTotals(
            **vars(summary),
            weighted=(summary.total_weight != summary.n_samples) | (heavy > 0),
            centre=centre,
            rows_before=np.cumsum([0 * summary.n_samples, *rows], axis=0),
            weight_before=np.cumsum([np.zeros(len(summary.n_samples)), *weights], axis=0),
            rows=self.rows,
            times=times,
            n_rows=self.n_rows,
            variances=variances,
            power=max(2, self.checks.power),
        )


def _count_in_runs(runs: Runs, flags: NDArray[np.bool_]) -> Ints:
    rows = np.flatnonzero(flags)
    return np.asarray(rows.searchsorted(runs.stops) - rows.searchsorted(runs.starts))


@dataclass(frozen=True)
class _Refit(Accumulator):
    """Sums again, detrended, the members whose trend would cancel too many digits: see `trends`."""

    label = "stack_trends"
    own: _OwnSums
    degree: int

    def _removing(self, box: Box) -> MemberRows | None:
        """Return the rows to sum again, less the trend fitted so far; None if there is no need."""
        fit, removed = TrendFit(box[_SUMS], self.degree), box.get(_REMOVED)
        if not (coarse := fit.is_coarse()).any():
            return None
        trend = fit.whole_trend(removed) if removed else fit.straight_trend()
        lanes = np.flatnonzero(coarse | self.own.second_pass)  # which takes one trend for all
        return replace(self.own.rows, trend=trend, lanes=lanes)

    @np.errstate(all="ignore")
    def partial(self, piece: Piece, number: int, *known: Any) -> Sums | None:
        if (rows := self._removing(*known)) is None:
            return None
        # Windows that overlap get their own copies of the rows, so only some are taken at a time.
        starts, stops, _ = rows.bounds(piece)
        turns = np.cumsum(stops - starts) * piece.values.shape[1] // tuning.stack_piece_values
        first, *others = (
            self.own.sums_of(
                replace(rows, lanes=some).in_piece(piece, None, UNDERFLOW_HALVINGS)
            ).sums
            for some in np.split(np.asarray(rows.lanes), np.flatnonzero(np.diff(turns)) + 1)
        )
        return first.followed_by(*others)

    def merge(self, *parts: Any) -> Any:
        return parts[0] and parts[0].merge(*parts[1:])

    @np.errstate(all="ignore")
    def finish(self, total: Sums | None, *known: Any) -> Box:
        box, noise = dict(known[0]), Slot("rounding", _NOISE)
        old, rows = box[_SUMS], self._removing(box)
        box.setdefault(noise, np.zeros_like(mean_of(old.summary)))
        if total and rows:
            if _REMOVED not in box:
                box[noise][rows.lanes] = TrendFit(old, self.degree).noise()[rows.lanes]
            places = np.arange(len(box[noise]))
            places[rows.lanes] = len(places) + np.arange(len(total.summary.n_samples))
            box[_SUMS], box[_REMOVED] = old.followed_by(total).take(places), rows.trend
            box |= {**box[_SUMS].as_box(), SUMMARY: box[SUMMARY]}
        if self.own.second_pass:
            fit, removed = TrendFit(box[_SUMS], self.degree), box.get(_REMOVED)
            residuals = replace(self.own.rows, trend=fit.whole_trend(removed))
            changes = {"rows": residuals, "centre": fit.centre(removed), "variances": None}
            box[_TOTALS] = replace(box[_TOTALS], **changes)
        return box


@dataclass(frozen=True)
class _Together(Accumulator):
    """Several accumulators of a second pass, in the same tasks."""

    label = "stack_second_pass"
    each: Mapping[Slot, RunsAccumulator]

    @np.errstate(all="ignore")
    def partial(self, piece: Piece, number: int, *known: Any) -> list[Any]:
        totals = known[0][_TOTALS]
        runs = totals.runs(piece, number)
        return [accumulator.sum_runs(runs, totals) for accumulator in self.each.values()]

    def merge(self, *parts: list[Any]) -> list[Any]:
        by_accumulator = zip(self.each.values(), *parts, strict=True)
        return [accumulator.merge(*own) for accumulator, *own in by_accumulator]

    @np.errstate(all="ignore")
    def finish(self, total: list[Any], *known: Any) -> Box:
        totals = known[0][_TOTALS]
        pairs = zip(self.each.items(), total, strict=True)
        return {slot: accumulator.estimate(own, totals) for (slot, accumulator), own in pairs}


class _Plan:
    """Which members and which pieces each box has."""

    def __init__(self, source: Source, layout: Layout) -> None:
        assert source.stacking is not None
        self.job = source.stack_job(layout)
        self.boxing = choose_boxes(self.job)
        self.grid, self.grouping = self.boxing.grid, source.stacking.grouping
        self.axes = len(self.job.groups)
        first = source.view.projection.first
        assert isinstance(first.loaded, StackPieces)
        self.cells, self.stretches = cut = StackPieces.cut_of(source.samples, self.boxing)
        if cut != (first.loaded.cells, first.loaded.stretches):
            pieces = StackPieces(source.samples, self.grouping, *cut, first.loaded.omit)
            first = FirstPassRecipe(pieces, first.checks)
        self.first = first

    def check(self) -> None:
        """Refuse a stack that is too large to compute. If lazy, it can still answer questions."""
        member_bytes = 8 * member_values(self.job.layout)
        check_members(self.grid.size, member_bytes)
        remedy = f"choose fewer columns or a lower order. {QUESTIONS}"
        work = (3 + self.job.replicates) * member_bytes
        check_memory(work, "work on one member of the stack", remedy)
        if self.grid.n_blocks > MAX_BLOCKS:
            raise ValueError(
                f"the stack has too many members for their size: {self.grid.size:,}, in over "
                f"{MAX_BLOCKS:,} boxes. Choose fewer labels or cells, a longer step, "
                "or a lower order"
            )

    @cached_property
    def _stretches_met(self) -> dict[Index, list[int]]:
        """For each box of groups and windows, the stretches of rows that its members meet."""
        self.check()
        shape, box, sides = (
            (1, *each[: self.axes]) for each in (self.grid.shape, self.grid.box, self.grid.sides)
        )
        met = defaultdict(list)
        for number, rows in enumerate(self.stretches):
            members = np.unravel_index(self.grouping.members_in(rows), shape)
            places = [along // edge for along, edge in zip(members, box, strict=True)]
            for place in np.unique(np.ravel_multi_index(places, sides)).tolist():
                met[tuple(map(int, np.unravel_index(place, sides)[1:]))].append(number)
        return dict(met)

    def pieces(self, index: Index) -> list[int]:
        cells = np.ravel_multi_index((0, *index[self.axes :]), (1, *self.cells.sides))
        stretches = self._stretches_met.get(index[: self.axes], [])
        return [int(cells) * len(self.stretches) + number for number in stretches]

    def groups(self, index: Index) -> slice:
        """Return the slice of the grouping's members that are in a box."""
        corner = [part.start for part in self.grid.slices(index)[: self.axes]]
        first = int(np.ravel_multi_index((0, *corner), (1, *self.job.groups)))
        return slice(first, first + math.prod(self.grid.extent(index)[: self.axes]))


class _PassOverBoxes(ReducedBoxes):
    def __init__(self, accumulator: Accumulator, plan: _Plan, pieces: Node, copies: int) -> None:
        super().__init__(accumulator, plan.grid, pieces)
        self.plan, self.copies, self.awaited = plan, copies, Node(plan.first)

    def inputs(self, index: Index) -> list[Node]:
        self.plan.pieces(index)  # a stack that cannot be made is refused before any other work
        return super().inputs(index)

    def pieces_at(self, index: Index) -> Sequence[Any]:
        (pieces,), plan = self.pieces, self.plan
        if numbers := plan.pieces(index):
            return [TaskRef((pieces.recipe.name, number)) for number in numbers]
        n_cells = math.prod(self.grid.extent(index)[plan.axes :])
        return [Task(None, empty_piece, plan.job.n_read, n_cells)]

    def n_pieces(self, index: Index) -> int:
        return len(self.plan.pieces(index)) or 1

    def footprint(self, index: Index, threads: int) -> int:
        copies = self.copies * live_boxes(self.n_pieces(index), threads)
        return 8 * copies * member_values(self.plan.job.layout) * math.prod(self.grid.box)

    def seconds(self, index: Index) -> float:
        return self.plan.job.seconds / self.grid.n_blocks


class _OwnPass(_PassOverBoxes):
    accumulator: _OwnSums
    _latest: tuple[Index, _OwnSums] | None = None

    def accumulator_at(self, index: Index) -> _OwnSums:
        """Each stage of a box asks for it, and to find the panes of many windows takes time."""
        latest = self._latest
        if latest is None or latest[0] != index:
            latest = self._latest = index, self._accumulator_of(index)
        return latest[1]

    def _accumulator_of(self, index: Index) -> _OwnSums:
        grouping, part = self.plan.grouping, self.plan.groups(index)
        rows = replace(
            self.accumulator.rows, starts=grouping.starts[part], stops=grouping.stops[part]
        )
        panes = None
        if self.plan.boxing.panes and (rows.stops > rows.starts).any():
            edges = pane_edges(rows.starts, rows.stops)
            panes = replace(rows, starts=edges[:-1], stops=edges[1:])
        ends = None if grouping.ends is None else grouping.ends[part]
        return replace(self.accumulator, rows=rows, panes=panes, ends=ends)


class _RefitPass(_PassOverBoxes):
    accumulator: _Refit

    def __init__(self, own: _OwnPass, before: _PassOverBoxes, degree: int) -> None:
        pieces = pieces_after_boxes(own.plan.first, before)
        super().__init__(_Refit(own.accumulator, degree), own.plan, pieces, 2)
        self.own, self.before = own, before

    def known_at(self, index: Index) -> Sequence[Node]:
        return [Node(self.before, index)]

    def accumulator_at(self, index: Index) -> Accumulator:
        return replace(self.accumulator, own=self.own.accumulator_at(index))


class _SecondPass(_PassOverBoxes):
    accumulator: _Together

    def __init__(
        self, each: Mapping[Slot, RunsAccumulator], own: _PassOverBoxes, pieces: Node
    ) -> None:
        super().__init__(_Together(each), own.plan, pieces, own.plan.job.replicates)
        self.own = own

    def known_at(self, index: Index) -> Sequence[Node]:
        return [Node(self.own, index)]

    def only(self, slots: Collection[Slot]) -> Boxes:
        each = {slot: one for slot, one in self.accumulator.each.items() if slot in slots}
        same = len(each) == len(self.accumulator.each)
        return self if same else _SecondPass(each, self.own, *self.pieces)


@np.errstate(all="ignore")
def _loss(order: int, raw: bool, noise: Floats, squares: Floats, summary: Summary) -> Floats:
    """Return the relative error of projected rows, taking four standard deviations as the range."""
    if not noise.any():
        return np.zeros_like(noise)
    plain = np.isnan(mean_of(summary)) | (summary.n_samples < 2)[:, None]
    ranges = np.array([np.zeros_like(squares), 4 * np.sqrt(squares)])
    return loss_on_data(order, order, np.where(plain, np.nan, noise), ranges, 1, raw, 0.0)


def _no_loss(summary: Summary) -> Floats:
    return np.zeros_like(mean_of(summary))


class MemberSummation(Summation):
    def __init__(self, source: Source, layout: Layout) -> None:
        assert source.stacking is not None
        self.source, self.plan = source, _Plan(source, layout)
        plan, linear_map = self.plan, source.view.projection.given_map
        grouping = plan.grouping
        rows = MemberRows(
            grouping.starts, grouping.stops, grouping.halflife, linear_map, source.raw
        )
        block = Block.up_to(layout.with_order(1) if source.pairwise else layout)
        degree = source.samples.n_powers if layout.order > 1 else 0
        sums = _OwnSums(
            block,
            source.checks,
            source.variables,
            plan.job.second_pass,
            rows,
            plan.stretches[-1].stop,
            is_refitted=bool(degree),
        )
        own = _OwnPass(sums, plan, Node(plan.first.loaded), 1 + plan.boxing.panes)
        self.own: _PassOverBoxes = own
        for _ in range(refits(degree)):
            self.own = _RefitPass(own, self.own, degree)
        self.totals, self.summary = (Node(InBox(self.own, slot)) for slot in (_TOTALS, SUMMARY))
        self.members = Members(
            source.stacking.dims,
            source.stacking.coords,
            plan.grid,
            Node(plan.first),
            source.min_samples,
            grouping.overlapping,
            block_size=source.stacking.block_size,
            cells=source.stacking.dims[len(source.stacking.groups) :],
        )

    def dependence_check(self) -> DependenceCheck:
        grid, grouping = self.plan.grid, self.plan.grouping
        names, n_powers = self.source.variables, self.source.samples.n_powers
        check = DependenceCheck.of(names[: len(names) - n_powers], self.plan.first)
        return replace(
            check,
            warns=check.warns and (isinstance(self.own, _RefitPass) or not n_powers),
            n_boxes=grid.n_blocks,
            n_members=grid.size,
            recent_rows=grouping.rows_within(_RECENT_HALVINGS),
        )

    def moments(self, layout: Layout) -> ByOrder:
        return moments_in(self.own, layout)

    raw_moments = moments  # the source's kind has decided which they are

    def losses(self, layout: Layout) -> dict[int, Node]:
        """Return the relative errors from projecting or detrending rows; 0 if only converted."""
        makes_rows = self.source.view.projection.mixed.any() or self.source.samples.n_powers
        if layout.order < 2 or not makes_rows:
            none = apply("loss", _no_loss, self.summary)
            return dict.fromkeys(range(2, layout.order + 1), none) if self.source.converted else {}
        moments, noise = self.moments(layout), Node(InBox(self.own, Slot("rounding", _NOISE)))
        known = (self.source.raw, noise, diagonal(moments[2]), self.summary)
        return {order: apply("loss", _loss, order, *known) for order in moments}

    def second_pass(
        self,
        layout: Layout,
        tensors: Sequence[BlockAccumulator],
        small: Sequence[RunsAccumulator] = (),
    ) -> tuple[list[dict[int, TensorRecipe]], list[Node]]:
        whole, orders = Block.up_to(layout), range(1, layout.order + 1)
        each: dict[Slot, RunsAccumulator] = {Slot(one.label): one for one in small}
        for one in tensors:
            if one.all_orders:
                each[Slot(one.label)] = one.of(whole)
            else:
                each |= {
                    Slot(one.label, d): one.of(Block(layout.with_order(d), (0,) * d))
                    for d in orders
                }
        boxes = _SecondPass(each, self.own, pieces_after_boxes(self.plan.first, self.own))

        def tensors_of(one: BlockAccumulator) -> dict[int, TensorRecipe]:
            if one.all_orders:
                return each_order(Node(InBox(boxes, Slot(one.label))), whole, one.replicates)
            return {
                d: TensorInBox(boxes, Slot(one.label, d), layout.with_order(d), one.replicates)
                for d in orders
            }

        return list(map(tensors_of, tensors)), [
            Node(InBox(boxes, Slot(one.label))) for one in small
        ]
