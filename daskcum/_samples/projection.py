"""Passes over new variables, which are made from each piece of the samples as it is read."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from dask.task_spec import GraphNode, Task, TaskRef
from numpy.typing import NDArray

from daskcum._engine.recipe import Keep, Key, Node, Recipe
from daskcum._engine.reduce import Accumulator, Reduce
from daskcum._engine.values import Constant, Known, apply, known_value
from daskcum._kernels.piece import Piece
from daskcum._kernels.projection import project
from daskcum._kernels.scan import scan
from daskcum._kernels.wide import wide_sum
from daskcum._layout import Floats, Index, Ints
from daskcum._planning.routes import READ_TIME
from daskcum._planning.sizes import MULTIPLY_ADD_TIME, VALUE_TIME
from daskcum._samples.first_pass import FirstPass, joint_range, raw_centre, with_centre
from daskcum._samples.linear_map import LinearMap, Stage, noise_of
from daskcum._samples.passes import FirstPassRecipe, Passes, pieces_after
from daskcum._tuning import tuning

#: The rows whose median stands for a piece's centre.
_TYPICAL = (np.arange(9) + 0.5) / 9


def _typical_row(piece: Piece, raw: bool) -> Floats:
    """Return a rough median of the rows, as a double-double. It is exact for a constant."""
    if not len(piece.values):
        return np.zeros((2, piece.values.shape[1]))
    if piece.weights is None:
        places = (_TYPICAL * len(piece.values)).astype(np.int64)
    else:
        running = np.cumsum(piece.weights)
        places = np.searchsorted(running, _TYPICAL * running[-1])
    rows = np.sort(piece.values[places], axis=0)
    median = np.where(np.isfinite(rows[len(rows) // 2]), rows[len(rows) // 2], 0)
    point = np.array([median.real, median.imag])
    return raw_centre(point, rows[0], rows[-1]) if raw else point


def _mapped(values: Floats, left: Floats, stage: Stage, centre_all: bool) -> Floats:
    """Apply a linear stage to ``values - left``.

    Variables that the stage merely copies have `left` subtracted only if `centre_all`.
    """
    out = stage.arrange(values, project(values, stage.rows, left))
    if centre_all:
        for row in stage.arrange(left, np.zeros((2, len(stage.rows)))):
            out -= row
    return out


@np.errstate(all="ignore")
def _project(
    piece: Piece, maps: Sequence[LinearMap], mean: FirstPass | None, raw: bool, *place: int
) -> Piece:
    """Project one part of a piece, centred on `mean` if given, else on its own rough median."""
    number, part, parts = place
    start, stop = (len(piece.values) * k // parts for k in (part, part + 1))
    before = start if piece.weights is None else piece.weights[:start].sum()
    piece = piece.rows(slice(start, stop))._replace(within=(number, start, float(before)))
    if mean is not None:
        values, left = piece.centred(mean.mean)
        each = [_mapped(values, left, linear_map.whole, True) for linear_map in maps]
        return piece._replace(values=each[0] if len(each) == 1 else np.array(each).swapaxes(0, 1))
    (linear_map,), centre = maps, _typical_row(piece, raw)
    values, left = piece.centred(centre)
    origin = linear_map.point(centre)
    # Kept variables stay as they are, but for those that float64 could not hold.
    kept = linear_map.whole.chosen < values.shape[1]
    origin[:, kept] -= left[:, linear_map.whole.chosen[kept]]
    return piece._replace(values=_mapped(values, left, linear_map.whole, False), origin=origin)


class Projected(Recipe):
    """One node whose keys are all the pieces of the new variables."""

    def __init__(
        self, pieces: Node, maps: Node, mean: Node | None, raw: bool, parts: int, cached: bool
    ) -> None:
        super().__init__("project")
        self.pieces, self.maps, self.mean, self.raw, self.parts = pieces, maps, mean, raw, parts
        self.keep = Keep.ALWAYS if cached else Keep.NEVER

    def inputs(self, index: Index) -> list[Node]:
        return [*filter(None, [self.mean]), self.maps, self.pieces]

    def keys(self, index: Index) -> list[Key]:
        return [(self.name, k) for k in range(len(self.pieces.recipe.keys(())) * self.parts)]

    def tasks(self, index: Index) -> Iterable[GraphNode]:
        pieces = self.pieces.recipe.keys(())
        shared = (TaskRef(self.maps.key), self.mean and TaskRef(self.mean.key), self.raw)
        for k, key in enumerate(self.keys(())):
            number, part = divmod(k, self.parts)
            yield Task(key, _project, TaskRef(pieces[number]), *shared, number, part, self.parts)


class _Ranges(Accumulator):
    """The lowest value of each variable, and the highest."""

    label = "range"

    def partial(self, piece: Piece, number: int, *known: Any) -> NDArray[Any]:
        totals = scan(piece.values)
        ends = np.array([totals.low, totals.high])
        if piece.origin is None:
            return ends
        with np.errstate(invalid="ignore"):
            return wide_sum(ends + piece.origin[1], piece.origin[0])

    def merge(self, *parts: Floats) -> Floats:
        return joint_range(*parts)


def _mapped_pass(
    first_pass: FirstPass, maps: Sequence[LinearMap], centred: bool, ranges: Floats | None
) -> FirstPass:
    mean = maps[0].point(first_pass.mean - first_pass.mean if centred else first_pass.mean)
    ranges = np.full(mean.shape, np.nan) if ranges is None else ranges
    return replace(first_pass, mean=mean, centre=mean, ranges=ranges)


@np.errstate(all="ignore")
def _noise(
    first_pass: FirstPass, maps: Sequence[LinearMap] | None, raw: bool, mapped: FirstPass
) -> Floats:
    low, high = first_pass.ranges
    noise = noise_of(maps[0] if maps else None, low, high, raw)
    return np.where(np.isnan(mapped.mean[0]), np.nan, noise)


def _then(
    maps: Sequence[LinearMap], rows: Floats, chosen: Ints, deviations: Floats | None
) -> list[LinearMap]:
    """Add a stage to each replicate's map. With `deviations`, `rows` act on scaled variables."""
    if deviations is not None:
        rows = np.where(rows == 0, 0.0, rows / deviations[..., None, :])
    count = max(len(maps), len(rows) if rows.ndim == 3 else 1)
    each = np.broadcast_to(rows, (count, *rows.shape[-2:]))
    return [maps[k % len(maps)].then(Stage(each[k], chosen)) for k in range(count)]


@dataclass(frozen=True, eq=False)
class Projection:
    """The samples' variables, or linear functions of them.

    If the samples themselves determine the functions, the new variables are centred.
    """

    first: FirstPassRecipe
    pieces: Node  #: of the samples, for the pass that sums
    raw: bool  #: whether the sums are for raw moments
    mixed: NDArray[np.bool_]  #: for each variable, whether it is a sum of the samples' own
    maps: Node | None = None  #: a `LinearMap`, in a list
    replicated: bool = False  #: whether the list has one for each replicate of the jackknife

    @classmethod
    def of(cls, first: FirstPassRecipe) -> Projection:
        mixed = np.zeros(len(first.samples.variables), dtype=bool)
        return cls(first, pieces_after(first, Node(first)), first.checks.raw, mixed)

    def then(
        self, rows: Floats | Node, chosen: Ints, deviations: Node | None, replicated: bool
    ) -> Projection:
        """Add a `Stage`. With `replicated`, any node has a value for each replicate."""
        is_sum = chosen >= len(self.mixed)
        deviations = deviations if is_sum.any() else None
        before = self.maps or Node(Constant("map", [LinearMap.identity(len(self.mixed))]))
        maps = apply("map", _then, before, rows, chosen, deviations)
        mixed = is_sum | self.mixed.take(chosen, mode="clip")
        if deviations is None and not isinstance(rows, Node):
            return replace(self, maps=maps, mixed=mixed)
        pieces = pieces_after(self.first, maps)
        return replace(self, maps=maps, mixed=mixed, pieces=pieces, replicated=replicated)

    @property
    def given_map(self) -> LinearMap | None:
        """The linear map, or None if there is none. It must not depend on the data."""
        return known_value(self.maps)[0] if self.maps else None

    def for_sums(self, raw: bool) -> Projection:
        return self if raw == self.raw else replace(self, raw=raw)

    @property
    def _centred(self) -> bool:
        return self.maps is not None and not isinstance(self.maps.recipe, Known)

    @property
    def _growth(self) -> float:
        """The size of the new pieces, over that of the samples'."""
        copies = self.first.checks.n_batches + 1 if self.replicated else 1
        return copies * len(self.mixed) / len(self.first.samples.variables)

    @property
    def _cached(self) -> bool:
        """Whether the new pieces are small enough to keep, so that one reading will do."""
        nbytes = self.first.samples.nbytes * self._growth
        return self.maps is not None and not self._centred and nbytes <= tuning.cached_data_bytes

    @cached_property
    def _projected(self) -> Node:
        assert self.maps is not None
        pieces = self.first.loaded
        rows = max(
            sum(pieces.samples.chunk_rows[k] for k in c.chunks) / c.parts for c in pieces.cuts
        )
        size = 8 * rows * len(pieces.samples.variables)
        parts = math.ceil(self._growth * (size / max(size, tuning.piece_bytes) if size > 0 else 1))
        source = Node(pieces) if self._cached else self.pieces
        mean = Node(self.first) if self._centred else None
        return Node(Projected(source, self.maps, mean, self.raw, parts, self._cached))

    @cached_property
    def ranges(self) -> Node:
        """The lowest and the highest value of each new variable."""
        return Node(Reduce(_Ranges(), self._projected))

    @cached_property
    def passes(self) -> Passes:
        first_pass, pieces = Node(self.first), self.pieces
        if self.maps is not None:
            # Waiting for pieces that are kept costs nothing, and has them made in the first pass.
            ranges = self.ranges if self.raw or self._cached else None
            first_pass = apply("mean", _mapped_pass, first_pass, self.maps, self._centred, ranges)
            pieces = self._projected
        if self.maps is not None or self.raw != self.first.checks.raw:
            first_pass = apply("mean", with_centre, first_pass, self.raw)
        samples = self.first.samples
        first = None if self.maps or samples.cached or samples.in_memory else self.first
        return Passes(first_pass, pieces, len(pieces.recipe.keys(())), self.size[0], first)

    @cached_property
    def noise(self) -> Node:
        """A bound on the rounding error in a value of each new variable."""
        return apply("noise", _noise, Node(self.first), self.maps, self.raw, self.passes.first_pass)

    @property
    def size(self) -> tuple[float, int]:
        """The number of rows, estimated if unknown, and the number of pieces."""
        rows, count = self.first.samples.n_rows, len(self.first.loaded.cuts)
        return 1e5 * count if math.isnan(rows) else rows, count

    @property
    def seconds(self) -> float:
        """Estimate the time to read the samples, and to make the new variables."""
        samples = self.first.samples
        reads = 1 if samples.cached or self._cached else 2
        row = len(samples.variables) * (reads * READ_TIME + self.mixed.sum() * MULTIPLY_ADD_TIME)
        return float(self.size[0] * (row + bool(self.maps) * 2 * len(self.mixed) * VALUE_TIME))
