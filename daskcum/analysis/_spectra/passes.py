"""Cut a polyspectrum's lanes into boxes and its samples into pieces, and run its passes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from dask.task_spec import List, TaskRef

from daskcum._engine.boxes import ReducedBoxes
from daskcum._engine.recipe import Keep, Node
from daskcum._engine.reduce import Accumulator
from daskcum._engine.session import results
from daskcum._layout import Index
from daskcum._planning.boxes import Grid, box_within, piece_edges
from daskcum._planning.sizes import MULTIPLY_ADD_TIME, VALUE_TIME, live_partials
from daskcum._samples.first_pass import SampleChecks
from daskcum._samples.grouping import Grouping
from daskcum._samples.member_pieces import StackPieces
from daskcum._samples.passes import FirstPassRecipe, pieces_after_boxes
from daskcum._samples.samples import Samples
from daskcum._samples.segments import Segments, Spells
from daskcum._tuning import tuning
from daskcum.analysis._spectra.accumulators import LaneResult, Products

#: Bicoherence multiplies so many values.
_HIGHEST_POWER = 6
#: About so many partial sums of a box exist at once.
_LIVE_PARTIALS = 12
#: A footprint that leaves no room in a wave for any other.
_WHOLE_WAVE = 2**60


def _lane_values(products: Products) -> tuple[int, int]:
    """Count the numbers that a lane sums for one batch, and its most batches."""
    statistic, n_batches = products.statistic, max(g.n_batches for g in products.groups.values())
    values = 9 * products.fourier.nfft
    if statistic:
        pairs = max(len(statistic.plane(channel).first) for channel in products.channels.values())
        values += pairs * (statistic.n_planes if statistic.errors else statistic.n_planes // 2)
    return values, n_batches


class _Plan:
    """The pieces: those of a stack, each with the further rows that its last segments reach."""

    def __init__(
        self, samples: Samples, grouping: Grouping, segments: Segments, products: Products
    ) -> None:
        self.segments, self.is_held, n = segments, samples.cached, len(samples.variables)
        chunks, least_rows = samples.data.chunks[:-1], 4 * segments.length
        edges = piece_edges(chunks, 2 * n, samples.in_memory, least_rows)
        stretches = (segments.starting_in(range(*pair)) for pair in itertools.pairwise(edges))
        self.spells, rows = zip(*stretches, strict=True)

        most_cells = min(
            self.most_lanes(products) // len(products.channels),
            tuning.stack_piece_values // 2 // (n * max(map(len, rows))),
        )
        shape, native = samples.data.shape[1:-1], list(map(max, chunks[1:]))
        self.cells = Grid(shape, box_within(shape, most_cells, native))
        policy = "raise" if products.nan_policy == "raise" else "propagate"
        pieces = StackPieces(samples, grouping, self.cells, list(rows), omit=False)
        self.first = FirstPassRecipe(pieces, SampleChecks(policy, _HIGHEST_POWER))

    def most_lanes(self, products: Products) -> int:
        """Give the lanes of a box. They are many, as large data is read again for each box."""
        values, n_batches = _lane_values(products)
        room = 16 * tuning.box_values
        return max(1, room // (values * (n_batches + _LIVE_PARTIALS)))

    def grid(self, products: Products, for_means: bool) -> Grid:
        """Give the boxes of groups, cells and channels. The means need only those of cells."""
        shape = (self.segments.n_groups, len(products.channels))
        most = self.most_lanes(products) // math.prod(self.cells.box)
        groups, channels = shape if for_means else box_within(shape, most)
        return Grid((shape[0], *self.cells.shape, shape[1]), (groups, *self.cells.box, channels))


class _Pass(ReducedBoxes):
    """The products of each box, or with `for_means` its mean segments."""

    def __init__(self, plan: _Plan, products: Products, for_means: bool = False) -> None:
        self.plan, self.products, self.for_means = plan, products, for_means
        self.means = _Pass(plan, products, True) if products.is_centred and not for_means else None
        first = plan.first
        pieces = pieces_after_boxes(first, self.means) if self.means else Node(first.loaded)
        grid = plan.grid(products, for_means)
        super().__init__(products.means() if for_means else products, grid, pieces)
        self.keep = Keep.WHILE_NEEDED if for_means else Keep.NEVER
        self.at_end = [Node(first)]  # which may refuse the data
        self.lane_values, self.n_batches = _lane_values(products)
        self._met: dict[int, list[tuple[int, Spells]]] = {}

    def met(self, index: Index) -> list[tuple[int, Spells]]:
        """Give the stretches of rows in which a box has segments, with those."""
        if index[0] not in self._met:
            groups, self._met[index[0]] = self.grid.slices(index)[0], []
            for number, spells in enumerate(self.plan.spells):
                start, stop = spells.groups.searchsorted([groups.start, groups.stop])
                if start < stop:
                    self._met[index[0]].append((number, spells.take(slice(start, stop))))
        return self._met[index[0]]

    def accumulator_at(self, index: Index) -> Accumulator:
        groups, *_, channels = self.grid.slices(index)
        own = self.products.part(groups, channels)
        return own.means() if self.for_means else own

    def known_at(self, index: Index) -> Sequence[Node]:
        return [Node(self.means, (0, *index[1:-1], 0))] if self.means else []

    def pieces_at(self, index: Index) -> Sequence[Any]:
        cells = int(np.ravel_multi_index((0, *index[1:-1]), (1, *self.plan.cells.sides)))
        name, first = self.pieces[0].recipe.name, cells * len(self.plan.spells)
        return [List(TaskRef((name, first + number)), spells) for number, spells in self.met(index)]

    def n_pieces(self, index: Index) -> int:
        return len(self.met(index))

    def footprint(self, index: Index, threads: int) -> int:
        if self.for_means:
            return 0
        # Dask would finish one box before the next, and hold all the pieces that they share.
        shares_pieces = self.grid.sides[0] * self.grid.sides[-1] > 1 or not self.products.statistic
        if shares_pieces and not self.plan.is_held:
            return _WHOLE_WAVE
        copies = self.n_batches + live_partials(self.n_pieces(index), threads)
        return 8 * self.lane_values * copies * math.prod(self.grid.box)

    def seconds(self, index: Index) -> float:
        n_segments = sum(int(spells.counts.sum()) for _, spells in self.met(index))
        each = self.products.fourier.length * VALUE_TIME
        each = each if self.for_means else 5 * each + 2 * self.lane_values * MULTIPLY_ADD_TIME
        return n_segments * math.prod(self.grid.extent(index)[1:]) * each


def run(
    samples: Samples, grouping: Grouping, segments: Segments, each: Sequence[Products], label: str
) -> Iterator[tuple[Products, Index, LaneResult]]:
    """Give the result of each lane that has any segments, with its group, cell and channel."""
    plan = _Plan(samples, grouping, segments, each[0])
    passes = [_Pass(plan, products) for products in each]
    nodes = [node for one in passes for node in one.nodes() if one.met(node.at)]
    for (one, index), box in results(nodes, label):
        assert isinstance(one, _Pass)
        cells = list(
            itertools.product(*(range(s.start, s.stop) for s in one.grid.slices(index)[1:-1]))
        )
        for (group, cell, channel), result in box.items():
            yield one.products, (group, *cells[cell], channel), result
