"""The rows of a lazy result, or of each member of a lazy stack, for work in plain NumPy.

Rows that fit memory are read once. Any others stay where they are, and each sum over them is a
pass of the engine.
"""

from __future__ import annotations

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from daskcum._engine.recipe import Node
from daskcum._engine.reduce import Collector, Reduce
from daskcum._engine.session import Session, results
from daskcum._engine.values import apply
from daskcum._kernels.jackknife import replicate_weights
from daskcum._kernels.piece import Piece
from daskcum._kernels.runs import Runs
from daskcum._layout import Floats, Index, Ints
from daskcum._planning.limits import fits_memory
from daskcum._samples.linear_map import noise_of
from daskcum._samples.member_pieces import MemberRows, StackPieces
from daskcum._samples.source import Source
from daskcum._samples.weighting import Weighting
from daskcum._tuning import tuning

#: The values that are worked on at once, with all their replicates, so that they stay in the cache.
_SLAB = 2**17
#: So many times the spread of a few rows leaves their moments about 13 digits.
_HARMLESS_OFFSET = 300


def fits(nbytes: float, in_memory: bool) -> bool:
    """Tell whether rows of this size should be kept in memory."""
    return nbytes <= tuning.cached_data_bytes or (in_memory and fits_memory(4 * nbytes))


def can_hold(source: Source) -> bool:
    samples = source.samples
    share = 1 if source.stacking else len(source.variables) / len(samples.variables)
    return fits(samples.nbytes * share, samples.in_memory)


class Rows(NamedTuple):
    values: Floats  #: by row and variable, less a point amid them
    shares: Floats  #: of the total weight, by replicate and row

    def slabs(self) -> Iterator[Rows]:
        step = max(64, _SLAB // (len(self.shares) * self.values.shape[1]), 512 // len(self.shares))
        for start in range(0, len(self.values), step):
            yield Rows(self.values[start : start + step], self.shares[:, start : start + step])


class _Counts(NamedTuple):
    """The row count and the summary of the weights in one piece of a history."""

    n_samples: int
    weight: float
    norm: float  #: of the weights, as a vector
    are_counts: bool
    all_ones: bool
    point: Floats | None  #: amid its rows, in two rows as a mean is


def _point_amid(piece: Piece) -> Floats:
    """Give a point to centre on: the last row, or zero if that costs no digits, to save a copy."""
    some = piece.values[[0, len(piece.values) // 2, -1]]
    if piece.origin is None and some.dtype == np.float64:
        offsets, spreads = np.abs(some[-1]), some.max(axis=0) - some.min(axis=0)
        if (offsets <= _HARMLESS_OFFSET * spreads).all():
            return np.zeros((2, len(offsets)))
    row = np.where(np.isnan(some[-1]), 0, some[-1])
    if piece.origin is None:
        return np.array([row.real, row.imag])
    return np.array([piece.origin[0], piece.origin[1] + row.real])


def _counts(weighting: Weighting, piece: Piece, number: int) -> _Counts:
    n_samples, weights = len(piece.values), piece.weights
    point = _point_amid(piece) if n_samples else None
    if weights is None or not n_samples:
        return _Counts(n_samples, n_samples, math.sqrt(n_samples), True, True, point)
    largest = weights.max() or 1.0
    norm = largest * np.linalg.norm(weights / largest)
    are_counts, all_ones = not weighting.are_shares(weights).any(), bool((weights == 1).all())
    return _Counts(n_samples, weights.sum(), norm, are_counts, all_ones, point)


def _repeat_rows(counts: Sequence[_Counts]) -> bool:
    """Tell whether the weights are frequency weights: counts that are not all one."""
    return all(each.are_counts for each in counts) and not all(each.all_ones for each in counts)


@dataclass(frozen=True)
class _Cutter:
    """Makes `Rows` of the pieces of one history."""

    counts: Sequence[_Counts]
    point: Floats
    deviations: Floats | None
    n_batches: int = 0

    def __call__(self, piece: Piece, number: int) -> Rows:
        values, left = piece.centred(self.point)
        if left.any():
            values = values - left[0]
            values -= left[1]
        if self.deviations is not None:
            values = values / self.deviations
        total = sum(each.weight for each in self.counts)
        weights = np.ones(len(values)) if piece.weights is None else piece.weights
        if not self.n_batches:
            return Rows(values, weights[None] / total)

        n_samples, before = sum(each.n_samples for each in self.counts), self.counts[:number]
        runs = Runs(values, weights, np.array(0), np.array(len(values)), self.point)._replace(
            rows_before=sum(each.n_samples for each in before),
            weight_before=sum(each.weight for each in before),
        )
        each = replicate_weights(runs, self.n_batches, total, n_samples, _repeat_rows(self.counts))
        return Rows(values, each / total)


def _sum_over_slabs(function: Callable[[Rows], Any], rows: Rows) -> Any:
    with np.errstate(all="ignore"):
        return sum(map(function, rows.slabs()))


def _sum_in_piece(
    function: Callable[[Rows], Any], cutter: _Cutter, piece: Piece, number: int
) -> Any:
    return _sum_over_slabs(function, cutter(piece, number))


#: Lists the values of a function of each piece of a history, and of its number.
_Visit: TypeAlias = Callable[[Callable[[Piece, int], Any]], list[Any]]


@dataclass(frozen=True)
class _Visitor(Collector):
    label, light = "history", False
    function: Callable[[Piece, int], Any]
    own_rows: Callable[[Piece], Piece] | None

    def partial(self, piece: Piece, number: int, *known: Any) -> list[Any]:
        return [self.function(self.own_rows(piece) if self.own_rows else piece, number)]


class _OverSomePieces(Reduce):
    def __init__(self, visitor: _Visitor, pieces: Node, numbers: Sequence[int]) -> None:
        super().__init__(visitor, pieces)
        self.numbers = numbers

    def pieces_at(self, index: Index) -> Sequence[Any]:
        everything = super().pieces_at(index)
        return [everything[number] for number in self.numbers]

    def n_pieces(self, index: Index) -> int:
        return len(self.numbers)


def _visit_held(pieces: Sequence[Piece], function: Callable[[Piece, int], Any]) -> list[Any]:
    return [function(piece, number) for number, piece in enumerate(pieces)]


def _itself(piece: Piece, number: int) -> Piece:
    return piece


class Precision(NamedTuple):
    noise: Floats  #: the most that rounding has changed a value of each variable by
    matrix_loss: float = 0.0


class History:
    """The rows of one result. With batches, their shares are given for each replicate."""

    def __init__(
        self,
        visit: _Visit,
        held: bool,
        weighting: Weighting,
        precision: Precision,
        deviations: Floats | None = None,
    ) -> None:
        counts: list[_Counts] = visit(partial(_counts, weighting))
        self.n_samples = sum(each.n_samples for each in counts)
        self.total_weight = float(sum(each.weight for each in counts))
        self.repeats_rows = _repeat_rows(counts)
        self.precision, n = precision, len(precision.noise)
        if not held and fits(8 * n * self.n_samples, False):
            visit, held = partial(_visit_held, visit(_itself)), True
        points = [each.point for each in counts if each.point is not None]
        self.point = points[-1] if points else np.zeros((2, n))
        self.held, self._visit, self._cutter = held, visit, _Cutter(counts, self.point, deviations)

    @property
    def effective_size(self) -> float:
        """The effective sample size: ``sum(w)`` for counts, else ``sum(w)**2 / sum(w**2)``."""
        norm = math.hypot(*(each.norm for each in self._cutter.counts))
        return self.total_weight if self.repeats_rows else (self.total_weight / norm) ** 2

    def with_batches(self, n_batches: int) -> History:
        other = copy.copy(self)
        other._cutter = replace(self._cutter, n_batches=n_batches)
        vars(other).pop("rows", None)
        return other

    @cached_property
    def rows(self) -> Rows:
        """All the rows, if they are `held`."""
        parts: list[Rows] = self._visit(self._cutter)
        if len(parts) == 1:
            return parts[0]
        values, shares = zip(*parts, strict=True)
        return Rows(np.concatenate(values), np.concatenate(shares, axis=1))

    def total(self, function: Callable[[Rows], Any]) -> Any:
        """Apply a function to each slab of rows, and sum the arrays that it returns."""
        if self.held:
            return _sum_over_slabs(function, self.rows)
        return sum(self._visit(partial(_sum_in_piece, function, self._cutter)))


def _together(*values: Any) -> Any:
    return values


def _read(source: Source, pieces: Node, *facts: Any) -> tuple[Any, list[Piece] | None]:
    """Compute the nodes `facts`, and in the same pass collect the pieces if they fit memory."""
    collected = Node(Reduce(Collector(), pieces)) if can_hold(source) else None
    ((_, found),) = results([apply("history", _together, collected, *facts)], "daskcum: reading")
    return found[1:], found[0]


def _visit_streamed(
    session: Session,
    pieces: Node,
    numbers: Sequence[int],
    own_rows: Callable[[Piece], Piece] | None,
    function: Callable[[Piece, int], Any],
) -> list[Any]:
    if not numbers:
        return []
    reduction = _OverSomePieces(_Visitor(function, own_rows), pieces, numbers)
    return list(session.value(Node(reduction), "daskcum: reading"))


def _of_single(source: Source) -> History:
    projection, deviations, _ = source.view
    passes, known = projection.passes, (projection.noise, deviations, source.matrix_loss)
    (noise, scale, matrix_loss), held = _read(source, passes.pieces, *known)
    precision = Precision(np.nan_to_num(noise if scale is None else noise / scale), matrix_loss)
    visit: _Visit = partial(_visit_streamed, Session(), passes.pieces, range(passes.n_pieces), None)
    if held is not None:
        visit = partial(_visit_held, held)
    return History(visit, held is not None, source.checks.weighting, precision, scale)


def _one_cell(piece: Piece, cell: int) -> Piece:
    keys, _, _, n_cells, kept, _ = piece.placing
    if n_cells == 1:
        return piece
    edges = len(keys) * np.array([cell, cell + 1])
    rows = slice(*(edges if kept is None else kept.searchsorted(edges)))
    placing = piece.placing._replace(
        n_cells=1, kept=None if kept is None else kept[rows] - edges[0]
    )
    weights = None if piece.weights is None else piece.weights[rows]
    return Piece(piece.values[rows], weights, placing=placing)


def _own_rows(member: MemberRows, end: Ints | None, cell: int, piece: Piece) -> Piece:
    runs = member.in_piece(_one_cell(piece, cell), end).runs
    rows = slice(runs.starts[0], runs.stops[0])
    weights = None if runs.weights is None else runs.weights[rows]
    return Piece(
        runs.values[rows], weights, origin=None if runs.origin is None else runs.origin[:, 0]
    )


def _of_members(source: Source) -> Iterator[tuple[Index, History]]:
    assert source.stacking is not None
    grouping, projection = source.stacking.grouping, source.view.projection
    loaded, linear_map = projection.first.loaded, projection.given_map
    assert isinstance(loaded, StackPieces)
    (first_pass,), held = _read(source, Node(loaded), Node(projection.first))
    low, high = first_pass.ranges
    precision = Precision(np.nan_to_num(noise_of(linear_map, low, high, False)))
    weighting = Weighting("relative") if grouping.halflife else source.checks.weighting
    cells, session, stretches = loaded.cells, Session(), defaultdict(list)
    for number, rows in enumerate(loaded.stretches):
        for group in grouping.members_in(rows).tolist():
            stretches[group].append(number)

    for position, member in np.ndenumerate(source.member_numbers()):
        group, cell = divmod(int(member), cells.size)
        box, lane = cells.place_of(cell)
        own = slice(group, group + 1)
        rows_of = MemberRows(
            grouping.starts[own], grouping.stops[own], grouping.halflife, linear_map
        )
        end = None if grouping.ends is None else grouping.ends[own]
        own_rows = partial(_own_rows, rows_of, end, lane)
        numbers = [box * len(loaded.stretches) + number for number in stretches[group]]
        visit: _Visit = partial(_visit_streamed, session, Node(loaded), numbers, own_rows)
        if held is not None:
            visit = partial(_visit_held, [own_rows(held[number]) for number in numbers])
        yield position, History(visit, held is not None, weighting, precision)


def each_history(source: Source) -> Iterator[tuple[Index, History]]:
    """Give the position and the history of each member that has enough rows, in C's order."""
    each = _of_members(source) if source.stacking else [((), _of_single(source))]
    for position, history in each:
        if history.n_samples >= source.min_samples and history.total_weight > 0:
            yield position, history
