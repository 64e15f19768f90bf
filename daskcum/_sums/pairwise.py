"""Each entry from its *overlap*: the rows that have its own variables, with their own means."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from daskcum._algebra.entrywise import Entrywise, zeros_like
from daskcum._algebra.extraction import diagonal
from daskcum._algebra.polynomial import ByOrder
from daskcum._engine.recipe import Keep, Node, TensorRecipe, walk
from daskcum._engine.session import evaluate
from daskcum._engine.values import Computed, Constant, after, apply
from daskcum._kernels import overlaps
from daskcum._kernels.runs import Runs
from daskcum._kernels.scan import rounded_sum
from daskcum._kernels.wide import rounded_off
from daskcum._layout import Block, Diagonal, Factors, Floats, Layout, n_entries, unrank
from daskcum._planning.sizes import with_masks
from daskcum._samples.first_pass import KnownTotals
from daskcum._samples.source import Source
from daskcum._samples.summary import Summary, exact_mean_of, gap_between, mean_tensor
from daskcum._sums.jackknife import BatchTable, ReplicatesAccumulator, batches_of
from daskcum._sums.products import BlockAccumulator, Summation
from daskcum._sums.sums import Sums
from daskcum._tensors.bundle import Replicates
from daskcum._tensors.conversion import from_central

#: Names the sums of all rows. Those of a batch go by its number, and by the sign of their weights.
_WHOLE = (-1, 1)
#: Weights that have decayed below this share of the others are about to underflow.
_FADED = 1e-200
#: A product whose variance is below this share of its mean square is summed again, row by row.
_CANCELLING = 1e-6
#: The most products that are made at once.
_SLAB = 2**20


@dataclass(frozen=True)
class Overlaps(Sums):
    """The sums of the entries of one pattern. Each entry of each member is a lane.

    A lane's variables are those of its entry, and its moments are all that divide the entry's.
    """

    powers: tuple[int, ...] = ()

    def by_power(self) -> Floats:
        """Give the moments with an axis for the power of each variable, and then the lanes."""
        return self.moments[self.layout.order].T.reshape(*np.add(self.powers, 1), -1)

    def shifted(self, offset: Floats) -> Mapping[int, Floats]:
        return _as_moments(self.powers, overlaps.moved(self.by_power(), offset.T))

    def negated(self) -> Overlaps:
        """Negate the weights, so that merging these sums subtracts their rows."""
        return replace(self, summary=replace(self.summary, total_weight=-self.summary.total_weight))


def _as_moments(powers: Sequence[int], by_power: Floats) -> dict[int, Floats]:
    return {sum(powers): by_power.reshape(math.prod(np.add(powers, 1)), -1).T}


def _own_variables(runs: Runs, block: Block) -> Runs:
    variables = block.layout.variables(block.at)
    origin = None if runs.origin is None else runs.origin[..., variables]
    return runs.about_zero(runs.values[:, variables])._replace(origin=origin)


def _entries_of(runs: Runs, block: Block) -> tuple[Runs, Factors]:
    """Give the runs and the factors to sum. On a diagonal, each variable is a member."""
    if isinstance(block.layout, Diagonal):
        return runs.by_variable(), ((1, block.layout.order),)
    return runs, block.layout.factors(block.at)


@np.errstate(all="ignore")
def _overlaps(runs: Runs, factors: Factors, single: bool = False) -> list[list[Overlaps]]:
    """Return the sums of each pattern, for each batch; runs with no batches count as one."""
    n_members = math.prod(runs.members)
    n_batches = runs.starts.size // n_members
    by_batch: list[list[Overlaps]] = [[] for _ in range(n_batches)]
    if not n_batches:
        return by_batch
    unweighted = runs._replace(weights=None, unit=1.0)
    counts = overlaps.plain_sums(unweighted, ~np.isnan(runs.values), factors)
    units = np.full(runs.starts.shape, runs.unit).T.ravel()

    all_sums = overlaps.overlap_sums(runs, factors, single)
    for pattern, (points, sums) in zip(overlaps.patterns(factors), all_sums, strict=True):
        powers, n = pattern.powers, len(pattern.powers)
        weights, gaps = sums[(0,) * n], overlaps.means_of(sums, n)
        central = overlaps.moved(sums, -gaps) / weights
        mean = np.array([points[0], points[1] + gaps])
        if runs.origin is not None:
            origin = runs.origin.reshape(2, n_members, -1).repeat(n_batches, 1).swapaxes(1, 2)
            near, left = rounded_sum(mean[0], origin[0][pattern.variables])
            mean = np.array([near, left + mean[1] + origin[1][pattern.variables]])
        for batch, patterns in enumerate(by_batch):
            own = slice(batch, None, n_batches)
            n_samples = counts[pattern.places, own].ravel()
            summary = Summary(
                n_samples=n_samples,
                n_omitted=np.zeros_like(n_samples),
                total_weight=(weights * units)[:, own].ravel(),
                whole_weights=np.ones(len(n_samples), dtype=bool),
                mean=mean[..., own].reshape(2, n, -1).swapaxes(1, 2),
            )
            moments = _as_moments(powers, central[..., own])
            patterns.append(Overlaps(Layout(n, sum(powers), n), summary, moments, powers=powers))
    return by_batch


def _of_kind(kind: str, sums: Overlaps, summary: Summary) -> Floats:
    """Convert each lane's moments to its entry of `kind`, by the recursion on one-entry blocks."""
    if kind == "moment":
        return np.asarray(sums.moved(np.zeros_like(sums.point))[sums.layout.order][:, -1])
    central, blocks = sums.by_power(), {}
    for powers in np.ndindex(central.shape[:-1]):
        index = tuple(k for k, power in enumerate(powers) for _ in range(power))
        blocks[index] = central[powers][:, None]
    n, order = len(sums.powers), sums.layout.order
    tensors = {d: Computed("lanes", Layout(n, d, 1), blocks) for d in range(2, order + 1)}
    node = Node(from_central(kind, tensors, None, Node(Constant("count", summary)))[order], index)
    return np.asarray(evaluate(walk([node]))[node.key][:, 0])


class PairwiseBlock(NamedTuple):
    values: Floats  #: or their replicates, or for raw moments also their errors, along a first axis
    counts: Floats
    mean: Floats | None = None  #: at order 1, in two rows


_ByBatch: TypeAlias = dict[tuple[int, int], list[Overlaps]]


@dataclass(frozen=True)
class OverlapEstimates(BlockAccumulator):
    """Accumulates a pairwise block of any kind. Order one is the mean less the overall mean."""

    label, all_orders = "pairwise", False
    kind: str

    def sum_runs(self, runs: Runs, totals: KnownTotals) -> _ByBatch:
        return {_WHOLE: self._sums(_own_variables(runs, self.block), totals)[0]}

    def _sums(self, runs: Runs, totals: KnownTotals) -> list[list[Overlaps]]:
        return _overlaps(*_entries_of(runs, self.block), totals.single and len(self.block.at) > 1)

    def merge(self, *parts: _ByBatch) -> _ByBatch:
        merged = {}
        for key in sorted({key for part in parts for key in part}):
            by_pattern = zip(*(part[key] for part in parts if key in part), strict=True)
            merged[key] = [first.merge(*rest) if rest else first for first, *rest in by_pattern]
        return merged

    def _replicates(self, sums: Mapping[tuple[int, int], Overlaps], dealt: Any) -> list[Overlaps]:
        return [sums[_WHOLE]]

    @np.errstate(all="ignore")
    def estimate(self, total: _ByBatch, totals: KnownTotals) -> PairwiseBlock:
        layout, members = self.block.layout, np.shape(totals.n_samples)
        diagonal = isinstance(layout, Diagonal)
        factors = ((1, layout.order),) if diagonal else layout.factors(self.block.at)
        dealt = np.ravel(totals.repeats_rows).repeat(self.block.size if diagonal else 1)
        # The rows are the counts, the two of a mean, and each replicate's values.
        out = np.empty((3 + self.replicates, len(dealt), n_entries(factors)), order="F")

        for number, pattern in enumerate(overlaps.patterns(factors)):
            own_dealt = np.tile(dealt, len(pattern.places))
            sums = {key: patterns[number] for key, patterns in total.items()}
            whole, *others = self._replicates(sums, own_dealt)
            mean, each = exact_mean_of(whole.summary)[..., 0], whole.followed_by(*others)
            if layout.order == 1:
                means = exact_mean_of(each.summary).reshape(2, self.replicates, -1)
                values = gap_between(means, mean[:, None])
            else:
                # Batches that are dealt stand for chance in the counts, and leave their sum.
                weights = each.summary.total_weight.reshape(self.replicates, -1)
                sizes = np.where(own_dealt, weights[0], weights).round(9).ravel()
                known = Summary("", sizes, 0, sizes, np.asarray(totals.whole_weights))
                values = _of_kind(self.kind, each, known).reshape(weights.shape)
            rows = np.vstack([whole.summary.n_samples, mean, values])
            rows[1:, whole.summary.total_weight < _FADED * np.min(totals.weight_unit)] = np.nan
            out[..., pattern.places] = rows.reshape(len(out), -1, len(dealt)).swapaxes(1, 2)

        out = out.reshape(len(out), *members, -1)
        counts, values = (np.asfortranarray(each) for each in (out[0], out[3:]))
        return PairwiseBlock(values, counts, out[1:3].copy() if layout.order == 1 else None)

    def footprint(self, live_partials: int) -> int:
        layout, index, _ = self.block
        values = with_masks(layout).size(index) + layout.order * self.block.size
        return 16 * values * (live_partials + 2 * (self.replicates > 1)) * self.replicates


@dataclass(frozen=True)
class OverlapReplicates(ReplicatesAccumulator, OverlapEstimates):
    """Accumulates a pairwise block from all rows, and then without each batch."""

    label = "pairwise_replicates"

    def sum_runs(self, runs: Runs, totals: KnownTotals) -> _ByBatch:
        runs = _own_variables(runs, self.block)
        cut, batches, _ = batches_of(runs, totals, self.n_batches)
        dealt = bool(np.any(totals.repeats_rows))
        sums = {_WHOLE: self._sums(runs, totals)[0]} if dealt or not batches else {}
        for sign in (1, -1) if dealt else (1,):
            weights = None if cut.weights is None else np.maximum(sign * cut.weights, 0)
            by_batch = self._sums(cut._replace(weights=weights), totals)
            sums |= {(batch, sign): each for batch, each in zip(batches, by_batch, strict=True)}
        return sums

    def _replicates(self, sums: Mapping[tuple[int, int], Overlaps], dealt: Any) -> list[Overlaps]:
        if not dealt.any():
            return _without_each(sums, self.n_batches)
        whole = sums[_WHOLE]
        changed = [
            whole.merge(sums[batch, -1], sums[batch, 1].negated()) if (batch, 1) in sums else whole
            for batch in range(self.n_batches)
        ]
        if dealt.all():
            return [whole, *changed]
        lanes = np.arange(len(dealt)) + len(dealt) * dealt
        pairs = zip(_without_each(sums, self.n_batches), [whole, *changed], strict=True)
        return [left_out.followed_by(other).take(lanes) for left_out, other in pairs]


def _without_each(sums: Mapping[tuple[int, int], Overlaps], n_batches: int) -> list[Overlaps]:
    """Return the sums of all batches, then without each, by merges: subtracting could cancel."""
    some = next(iter(sums.values()))
    empty = some.take(np.full(len(some.summary.n_samples), -1))
    batches = [sums.get((batch, 1), empty) for batch in range(n_batches)]
    before = list(itertools.accumulate(batches, Overlaps.merge, initial=empty))
    after = list(itertools.accumulate(batches[:0:-1], Overlaps.merge, initial=empty))[::-1]
    return [before[-1], *map(Overlaps.merge, before, after)]


class _RawSums(NamedTuple):
    #: Of the products, the weights, the rows, and for errors the squares of the weights.
    totals: Floats
    spread: Sums | None  #: of each product, as a lane of one variable


@dataclass(frozen=True)
class RawOverlaps(BlockAccumulator):
    """A block of raw moments, and any errors by the formula, on each entry's own rows."""

    label, all_orders = "raw_pairwise", False
    error_method: str | None

    def sum_runs(self, runs: Runs, totals: KnownTotals) -> _RawSums:
        runs, factors = _entries_of(_own_variables(runs, self.block).apart().runs, self.block)
        if runs.origin is not None:
            origin = runs.origin[0].reshape(-1, runs.values.shape[1])
            runs = runs.about_zero(runs.values + origin[runs.apart().lanes])
        present = ~np.isnan(runs.values)
        filled = np.where(present, rounded_off(runs.values), 0)
        single = totals.single and not self.error_method
        unweighted = runs._replace(weights=None, unit=1.0)
        counts = overlaps.plain_sums(unweighted, present, factors)
        weights = counts / runs.unit
        if runs.weights is not None:
            weights = overlaps.plain_sums(runs, present, factors)
        sums = [overlaps.plain_sums(runs, filled, factors, single), weights, counts]
        if not self.error_method:
            return _RawSums(np.array(sums), None)

        squares = weights / runs.unit
        if runs.weights is not None:
            shares = runs.weights / np.ravel(runs.unit)[runs.apart().lanes]
            squares = overlaps.plain_sums(
                runs._replace(weights=shares * runs.weights), present, factors
            )
        return _RawSums(np.array([*sums, squares]), _spread(runs, factors, filled, *sums))

    def merge(self, *parts: _RawSums) -> _RawSums:
        spreads = [part.spread for part in parts if part.spread]
        spread = spreads[0].merge(*spreads[1:]) if spreads else None
        return _RawSums(np.sum([part.totals for part in parts], axis=0), spread)

    @np.errstate(invalid="ignore")
    def estimate(self, total: _RawSums, totals: KnownTotals) -> PairwiseBlock:
        def as_block(by_entry: Floats) -> Floats:
            return np.asfortranarray(by_entry.T.reshape(*np.shape(totals.n_samples), -1))

        sums, weights, counts, *squares = map(as_block, total.totals)
        values = [np.where(weights < _FADED, np.nan, sums / weights)]
        if total.spread:
            variances = as_block(total.spread.moments[2].reshape(total.totals[0].shape))
            whole, unit = (
                np.asarray(each)[..., None] for each in (totals.whole_weights, totals.weight_unit)
            )
            sizes = np.where(whole, weights * unit, weights**2 / squares[0])
            bound = self.error_method == "bound"
            values.append(np.sqrt((variances + values[0] ** 2 if bound else variances) / sizes))
        return PairwiseBlock(np.array(values), counts)

    def footprint(self, live_partials: int) -> int:
        return (10 if self.error_method else 3) * super().footprint(live_partials)


@np.errstate(invalid="ignore")
def _spread(
    runs: Runs, factors: Factors, filled: Floats, sums: Floats, weights: Floats, counts: Floats
) -> Sums:
    """Give the mean and the variance of each product, from its sums by entry and member."""
    mean = np.array([sums / weights, np.zeros_like(sums)])
    mean_squares = overlaps.plain_sums(runs, filled**2, factors) / weights
    variances = np.where(counts == 1, 0.0, mean_squares - mean[0] ** 2)
    lossy = np.flatnonzero(((variances < _CANCELLING * mean_squares) & (counts > 1)).any(axis=1))
    step = max(1, _SLAB // max(1, len(filled)))
    for start in range(0, len(lossy), step):
        places = lossy[start : start + step]
        products = rounded_off(runs.values)[:, unrank(factors, places)].prod(axis=-1)
        ((again,),) = _overlaps(runs.about_zero(products).by_variable(), ((1, 2),))
        variances[places] = again.by_power()[2].reshape(-1, len(places)).T
        mean[:, places] = exact_mean_of(again.summary).reshape(2, -1, len(places)).swapaxes(1, 2)
    summary = Summary("", counts.ravel(), 0, weights.ravel(), mean=mean.reshape(2, -1, 1))
    return Sums(Layout(1, 2, 1), summary, {2: variances.reshape(-1, 1)})


class Pairwise(NamedTuple):
    values: ByOrder
    counts: ByOrder
    summary: Node
    errors: ByOrder  #: by the formula for raw moments
    replicates: Replicates | None


def _values(rows: int | slice, least: int, block: PairwiseBlock) -> Floats:
    values = np.asfortranarray(block.values[rows])
    return np.where(block.counts < least, np.nan, values) if least > 1 else values


def _mean(least: int, block: PairwiseBlock) -> Floats:
    assert block.mean is not None
    return np.where(block.counts < least, np.nan, block.mean)


def pairwise_estimates(source: Source, summation: Summation, layout: Layout) -> Pairwise:
    kind, method, least = source.kind, source.error_method, source.min_samples
    by_formula = method in ("formula", "bound")
    check = replace(summation.dependence_check(), by_formula=by_formula)
    accumulators = [
        OverlapEstimates(kind),
        OverlapReplicates(kind, check.n_batches),
        RawOverlaps(method if by_formula else None),
    ]
    (plain, replicated, raw), (batches,) = summation.second_pass(
        layout, accumulators, [BatchTable(check)]
    )
    centred = replicated if method == "jackknife" else plain
    blocks = raw if source.raw else centred

    def part(label: str, of: ByOrder, *call: Any, replicates: int = 1) -> dict[int, TensorRecipe]:
        tensors = {d: Entrywise(label, *call, t, replicates=replicates) for d, t in of.items()}
        for tensor in tensors.values():
            tensor.keep = Keep.NEVER  # so the parts of a block share one wave
        return dict(tensors)

    summary = summation.summary
    if source.stacking or least > 1:  # the first pass has each variable's mean over all rows
        means = diagonal(Entrywise("mean", _mean, least, centred[1]))
        summary = apply("summary", Summary.with_mean, summary, means)
    mean = mean_tensor(summary, layout)
    values = part(kind, blocks, _values, 0, least) | {
        1: zeros_like(mean) if kind == "central_moment" else mean
    }
    counts = part("count", blocks, attrgetter("counts"))
    if not method:
        return Pairwise(values, counts, summary, {}, None)
    errors = {}
    if by_formula:  # they wait for the check of the rows
        errors = part("stderr", raw, _values, apply("check", after, batches, 1), least)
    each = part(kind, replicated, _values, slice(None), least, replicates=check.n_batches + 1)
    return Pairwise(values, counts, summary, errors, Replicates(each, batches))
