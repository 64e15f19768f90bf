"""The two passes of a polyspectrum over the segments: for their mean, and for their products.

A *lane* is one channel in one group and cell. As for a stack, the lanes are cut into boxes, and
each box has a task for each piece of the samples.
"""

from __future__ import annotations

import itertools
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskcum._engine.reduce import Accumulator
from daskcum._kernels.piece import Piece
from daskcum._kernels.spectra import add_moments, add_segments
from daskcum._kernels.wide import rounded_off
from daskcum._layout import Floats, Index, Ints
from daskcum._samples.segments import Spells, run_edges
from daskcum._tensors.batches import Batches, changes
from daskcum.analysis._spectra.fourier import Fourier
from daskcum.analysis._spectra.statistics import Inflation, Margins, Plane, Polyspectrum

#: So many segments are transformed at once, and their coefficients stay in the cache.
_SLAB = 128
#: A coefficient below this share of the size of the values is only rounding.
_ROUNDING = 100 * float(np.finfo(float).eps)


class Lane(NamedTuple):
    group: int
    cell: int  #: in its box
    channel: int


class Group(NamedTuple):
    """The segments of one group, before any are omitted."""

    n_segments: int
    n_batches: int
    inflation: Inflation


@dataclass(frozen=True, eq=False)
class OverSegments(Accumulator):
    """Its partial result has some sums for each lane and batch that a piece meets."""

    fourier: Fourier
    nan_policy: str
    is_grouped: bool
    groups: Mapping[int, Group]
    channels: Mapping[int, Index]  #: the variables of each

    @abstractmethod
    def sums(self, lane: Lane, signals: Floats, starts: Ints, *known: Any) -> Any:
        """Give nested tuples of arrays for some segments, from a signal for each variable."""

    def _lanes(self, piece: Piece, spells: Spells) -> Iterator[tuple[Lane, int, Floats, Ints]]:
        starts, groups, numbers = spells.in_piece(piece, self.fourier.step, self.is_grouped)
        n, n_cells = piece.values.shape[1], piece.placing.n_cells
        by_cell = np.ascontiguousarray(rounded_off(piece.values.T)).reshape(n, n_cells, -1)
        for cell, signals in enumerate(by_cell.swapaxes(0, 1)):
            lacking = self._lacking(signals, starts)
            for group, own in _runs_of(groups):
                count, n_batches, _ = self.groups[group]
                for batch, some in _runs_of(numbers[own] * n_batches // count):
                    for channel, variables in self.channels.items():
                        whole = ~lacking[list(variables), own][:, some].any(axis=0)
                        if whole.any():
                            yield (
                                Lane(group, cell, channel),
                                batch,
                                signals,
                                starts[own][some][whole],
                            )

    def _lacking(self, signals: Floats, starts: Ints) -> NDArray[np.bool_]:
        """Tell for each variable the segments that are left out for a missing value."""
        lacking = np.zeros((len(signals), len(starts)), dtype=bool)
        for k, signal in enumerate(signals if self.nan_policy in ("omit", "pairwise") else ()):
            gaps = np.flatnonzero(np.isnan(signal))
            lacking[k] = gaps.searchsorted(starts + self.fourier.length) > gaps.searchsorted(starts)
        return lacking | lacking.any(axis=0) if self.nan_policy == "omit" else lacking

    @np.errstate(all="ignore")
    def partial(self, piece: Any, number: int, *known: Any) -> dict[tuple[Lane, int], Any]:
        return {
            (lane, batch): self.sums(lane, signals, starts, *known)
            for lane, batch, signals, starts in self._lanes(*piece)
        }

    def merge(self, *parts: Mapping[Any, Any]) -> dict[Any, Any]:
        total: dict[Any, Any] = {}
        for key, sums in itertools.chain.from_iterable(part.items() for part in parts):
            total[key] = _each(np.add, total[key], sums) if key in total else sums
        return total

    @staticmethod
    def by_lane(total: Mapping[tuple[Lane, int], Any]) -> Iterator[tuple[Lane, Any]]:
        """Give each lane's sums, with its batches along a first axis."""
        lanes = defaultdict(list)
        for lane, batch in sorted(total):
            lanes[Lane(*lane)].append(total[lane, batch])  # a cluster sends keys as plain tuples
        for lane, batches in lanes.items():
            yield lane, _each(lambda *arrays: np.array(arrays), *batches)


def _runs_of(labels: Ints) -> Iterator[tuple[int, slice]]:
    edges = run_edges(labels).tolist()
    return ((int(labels[start]), slice(start, stop)) for start, stop in itertools.pairwise(edges))


def _each(function: Any, *records: Any) -> Any:
    """Apply a function to the like arrays of some nested named tuples."""
    if not isinstance(records[0], tuple):
        return function(*records)
    return type(records[0])(*(_each(function, *like) for like in zip(*records, strict=True)))


class _SegmentSums(NamedTuple):
    n_segments: Any
    values: Floats  #: by variable


@dataclass(frozen=True, eq=False)
class MeanSegments(OverSegments):
    """The transform is linear, so the mean coefficients are those of the mean segment."""

    label = "mean_segment"

    def sums(self, lane: Lane, signals: Floats, starts: Ints, *known: Any) -> _SegmentSums:
        variables = list(dict.fromkeys(self.channels[lane.channel]))
        sums = np.zeros((len(variables), self.fourier.length))
        for variable, total in zip(variables, sums, strict=True):
            add_segments(signals[variable], starts, len(self.fourier.trends), total)
        return _SegmentSums(len(starts), sums)

    def finish(self, total: Any, *known: Any) -> dict[Lane, Floats]:
        lanes = self.by_lane(total)
        return {lane: sums.values.sum(axis=0) / sums.n_segments.sum() for lane, sums in lanes}


class _Sums(NamedTuple):
    n_segments: Any
    squares: Floats  #: of each variable's values
    moments: Floats  #: by variable: its coefficients' real and imaginary parts, and their power
    products: Any


class LaneResult(NamedTuple):
    """Unscaled. The planes have a value for each pair of frequencies of the `Plane`."""

    n_segments: int
    power: Floats  #: of the channel's first variable
    planes: Mapping[str, NDArray[Any]]
    has_spike: bool  #: whether a segment or two decide most of the plane


@dataclass(frozen=True, eq=False)
class Products(OverSegments):
    label = "polyspectrum"
    statistic: Polyspectrum | None  #: None for the power alone

    @property
    def is_centred(self) -> bool:
        return self.statistic is not None and self.statistic.kind != "moment"

    def means(self) -> MeanSegments:
        groups = {k: group._replace(n_batches=1) for k, group in self.groups.items()}
        return MeanSegments(self.fourier, self.nan_policy, self.is_grouped, groups, self.channels)

    def part(self, groups: slice, channels: slice) -> Products:
        return replace(
            self,
            groups={k: self.groups[k] for k in range(groups.start, groups.stop)},
            channels={k: self.channels[k] for k in range(channels.start, channels.stop)},
        )

    def _mean_segments(self, lane: Lane, known: Sequence[Any]) -> Floats:
        n = len(set(self.channels[lane.channel]))
        return np.asarray(known[0][lane]) if self.is_centred else np.zeros((n, self.fourier.length))

    def sums(self, lane: Lane, signals: Floats, starts: Ints, *known: Any) -> _Sums:
        channel, total = self.channels[lane.channel], None
        means = dict(zip(dict.fromkeys(channel), self._mean_segments(lane, known), strict=True))
        for some in np.split(starts, range(_SLAB, len(starts), _SLAB)):
            coefficients, squares, moments = {}, {}, {}
            for k, mean in means.items():
                coefficients[k], squares[k] = self.fourier.coefficients(signals[k], some, mean)
                moments[k] = np.zeros((3, self.fourier.n_frequencies))
                add_moments(coefficients[k], moments[k])
            products = 0.0
            if self.statistic:
                plane = self.statistic.plane(channel)
                products = self.statistic.sums([coefficients[k] for k in channel], plane)
            own_squares, own_moments = (
                np.array([each[k] for k in channel]) for each in (squares, moments)
            )
            sums = _Sums(len(some), own_squares, own_moments, products)
            total = sums if total is None else _each(np.add, total, sums)
        assert total is not None
        return total

    @np.errstate(all="ignore")
    def finish(self, total: Any, *known: Any) -> dict[Lane, LaneResult]:
        results = {}
        for lane, sums in self.by_lane(total):
            count, mean = int(sums.n_segments.sum()), self._mean_segments(lane, known)[0]
            of_mean, _ = self.fourier.coefficients(mean, np.zeros(1, np.int64), 0 * mean)
            power = sums.moments[:, 0, 2].sum(axis=0) / count + (of_mean**2).sum(axis=(1, 2))
            planes, has_spike = {}, False
            if self.statistic:
                planes = self._planes(lane, sums)
                has_spike = _has_spike(sums, self.statistic.plane(self.channels[lane.channel]))
            results[lane] = LaneResult(count, power, planes, has_spike)
        return results

    def _planes(self, lane: Lane, sums: _Sums) -> dict[str, NDArray[Any]]:
        statistic, counts = self.statistic, sums.n_segments
        assert statistic is not None
        plane, count = statistic.plane(self.channels[lane.channel]), counts.sum()
        frequencies = statistic.frequencies(plane)
        sizes = _replicates(counts) if statistic.errors else counts.sum(keepdims=True)

        def averaged(by_batch: NDArray[Any]) -> NDArray[Any]:
            each = _replicates(by_batch) if statistic.errors else by_batch.sum(0, keepdims=True)
            return np.asarray((each.T / sizes).T)

        def margins(moments: Floats) -> Margins:
            own = [moments[..., k, :, :][..., at] for k, at in enumerate(frequencies)]
            means = [each[..., 0, :] + 1j * each[..., 1, :] for each in own]
            return Margins(means, [each[..., 2, :] for each in own])

        means = _each(averaged, sums)
        value, coherence = statistic.estimates(
            means.products, margins(means.moments), sizes[:, None]
        )
        whole = _each(lambda each: each[0], means)
        inflation = self.groups[lane.group].inflation
        pvalue = statistic.pvalues(whole.products, margins(whole.moments), count, inflation)
        is_valid = statistic.can_be_tested(plane) & statistic.are_enough(count, inflation)

        noise = _ROUNDING**2 * whole.squares * np.mean(self.fourier.taper**2)
        has_signal = (np.array(margins(whole.moments).power) > noise[:, None]).all(axis=0)
        coherence = np.where(has_signal, coherence, np.nan)
        planes = {
            statistic.name: value[0],
            statistic.coherence_name: coherence[0],
            "pvalue": np.where(has_signal & is_valid, pvalue, np.nan),
        }
        if statistic.errors:
            planes["stderr"] = _stderr(counts, value)
            planes[f"{statistic.coherence_name}_stderr"] = _stderr(counts, coherence)
        return planes


def _has_spike(sums: _Sums, plane: Plane) -> bool:
    """If one segment has nearly all of the power, ``sum(|X Y|**2)`` is the product of the sums."""
    x_power, y_power = sums.moments[:, :2, 2].sum(axis=0)
    shares = sums.products.xy_squared.sum(axis=0) / (x_power[plane.first] * y_power[plane.second])
    count = sums.n_segments.sum()  # Gaussian noise has shares of 1 / count
    return bool(count >= 16 and np.mean(shares > np.clip(5 / count, 0.01, 0.2)) > 0.5)


def _replicates(by_batch: NDArray[Any]) -> NDArray[Any]:
    """Give the sum of all batches, and then that without each. Nothing is subtracted."""
    none = np.zeros_like(by_batch[:1])
    before = np.concatenate([none, np.cumsum(by_batch, axis=0)])
    after = np.concatenate([np.cumsum(by_batch[::-1], axis=0)[::-1], none])
    return np.concatenate([before[-1:], before[:-1] + after[1:]])


def _stderr(counts: Ints, replicates: NDArray[Any]) -> Floats:
    """Give the jackknife's error. For complex values, the variances of both parts add up."""
    shares, none = counts / counts.sum(), np.zeros(len(counts))
    table = Batches(counts.astype(float), shares, shares / counts.sum(), none > 0, none).table()
    return np.asarray(np.sqrt((np.abs(changes(table, replicates)) ** 2).sum(axis=0)))
