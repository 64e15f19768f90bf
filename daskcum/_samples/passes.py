"""The two passes over the samples: one for the mean, then one for the moments."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from dask.task_spec import DataNode, GraphNode, List, Task, TaskRef

from daskcum._engine.boxes import Boxes
from daskcum._engine.pacing import Gate
from daskcum._engine.recipe import Keep, Key, Node, Recipe
from daskcum._engine.reduce import Collector, Reduce
from daskcum._engine.values import after
from daskcum._kernels.piece import Omit, Piece, dense_chunk, make_piece
from daskcum._layout import Index
from daskcum._planning.sizes import VALUE_TIME, Cut
from daskcum._samples.first_pass import FirstPass, SampleChecks, finish_first_pass
from daskcum._samples.samples import Samples
from daskcum._samples.totals import PieceTotals, total_piece

CHANGED = (
    "the data changed between the two passes over it; "
    "seed any random source, do not write to the input meanwhile, or persist it first"
)


class Pieces(Recipe):
    """One node whose keys are all the pieces of the samples."""

    def __init__(self, samples: Samples, cuts: Sequence[Any], omit: Omit) -> None:
        super().__init__("load")
        self.samples, self.cuts, self.omit = samples, cuts, omit
        self.keep = Keep.ALWAYS if samples.cached else Keep.NEVER
        self.remote, self.paths = samples.remote, samples.paths
        self.tasks_at_hand = samples.tasks_at_hand

    def inputs(self, index: Index) -> list[Node]:
        return []

    def keys(self, index: Index) -> list[Key]:
        return [(self.name, number) for number in range(len(self.cuts))]

    def foreign_graph(self, optimized: bool) -> Mapping[Key, Any]:
        return self.samples.optimized_graph if optimized else self.samples.graph

    def load(self, key: Key, cut: Cut, rename: Callable[[Key], Key] = lambda key: key) -> Task:
        data, weights = self.samples.data, self.samples.weights
        columns = range(data.numblocks[1])
        chunks = [TaskRef(rename((data.name, row, c))) for row in cut.chunks for c in columns]
        counts = None
        if weights is not None:
            counts = List(*(TaskRef(rename((weights.name, row))) for row in cut.chunks))
        return Task(key, _load, len(columns), counts, cut, self.omit, *chunks)

    def tasks(self, index: Index) -> Iterable[GraphNode]:
        return map(self.load, self.keys(index), self.cuts)


def _load(width: int, weights: list[Any] | None, cut: Cut, omit: Omit, *chunks: Any) -> Piece:
    bands = [list(map(dense_chunk, chunks[k : k + width])) for k in range(0, len(chunks), width)]
    length = sum(len(band[0]) for band in bands)
    rows = slice(length * cut.part // cut.parts, length * (cut.part + 1) // cut.parts)
    return make_piece(bands, weights, rows, omit)


class Scans(Recipe):
    """One node whose keys are the `PieceTotals` of all the pieces."""

    keep = Keep.NEVER

    def __init__(self, pieces: Pieces, nan_policy: str) -> None:
        super().__init__("scan")
        self.pieces, self.nan_policy = pieces, nan_policy

    def inputs(self, index: Index) -> list[Node]:
        return [Node(self.pieces)]

    def keys(self, index: Index) -> list[Key]:
        return [(self.name, number) for number in range(len(self.pieces.cuts))]

    def work_on_pieces(self, index: Index) -> list[Key]:
        return self.keys(index)

    def tasks(self, index: Index) -> Iterable[GraphNode]:
        samples = self.pieces.samples
        for key, piece, cut in zip(
            self.keys(()), self.pieces.keys(()), self.pieces.cuts, strict=True
        ):
            places = tuple(dict.fromkeys(samples.locators[cut.chunks.start : cut.chunks.stop]))
            options = (samples.variables, self.nan_policy, samples.look_for_codes, places)
            yield Task(key, total_piece, TaskRef(piece), *options)


@dataclass(frozen=True)
class _Totals(Collector):
    label = "mean"
    variables: tuple[str, ...]
    checks: SampleChecks

    def finish(self, total: list[PieceTotals], *known: Any) -> FirstPass:
        return finish_first_pass(self.variables, self.checks, total)

    def seconds(self, n_rows: float) -> float:
        return 0.0 if math.isnan(n_rows) else 8 * n_rows * len(self.variables) * VALUE_TIME


class FirstPassRecipe(Reduce):
    """The `FirstPass` of the samples."""

    keep = Keep.ALWAYS

    def __init__(self, loaded: Pieces, checks: SampleChecks) -> None:
        self.loaded, self.samples, self.checks = loaded, loaded.samples, checks
        self.scans = Scans(loaded, checks.nan_policy)
        n_rows = self.samples.nbytes / (8 * len(self.samples.variables))
        super().__init__(_Totals(self.samples.variables, checks), Node(self.scans), n_rows=n_rows)


class RereadPieces(Recipe):
    """The pieces again, from a copy of the input's graph that waits for the first pass.

    It can wait for a later node in its place, such as a matrix that the samples determine.
    Without the copy and the wait, Dask holds every chunk until that is known.
    `dask.graph_manipulation.bind` would do, but does not see into `Task` objects.
    """

    keep = Keep.NEVER

    def __init__(self, first: FirstPassRecipe, awaited: Node) -> None:
        super().__init__("reload")
        self.first, self.awaited = first, awaited
        self.remote = first.loaded.remote
        self.gate = awaited.key if isinstance(awaited.recipe, Gate) else None

    def inputs(self, index: Index) -> list[Node]:
        return list(dict.fromkeys([Node(self.first), self.awaited]))

    def keys(self, index: Index) -> list[Key]:
        return [(self.name, number) for number in range(len(self.first.loaded.cuts))]

    def foreign_graph(self, optimized: bool) -> Mapping[Key, Any]:
        return self.first.loaded.foreign_graph(optimized)

    def tasks(self, index: Index) -> Iterable[GraphNode]:
        pieces, first_pass = self.first.loaded, TaskRef(Node(self.first).key)
        graph, awaited = pieces.samples.optimized_graph, TaskRef(self.awaited.key)
        suffix = self.name.partition("-")[2]
        copies: dict[Key, Any] = {
            key: (f"{key[0]}-{suffix}", *key[1:]) if isinstance(key, tuple) else f"{key}-{suffix}"
            for key, task in graph.items()
            if not isinstance(task, DataNode)
        }
        # Data in the graph is shared by both passes. The optimiser may have renamed it.
        yield from (task for task in graph.values() if isinstance(task, DataNode))
        for key, new_key in copies.items():
            task = graph[key].substitute(copies, key=new_key)
            starts = not any(other in copies for other in graph[key].dependencies)
            yield Task(new_key, after, awaited, task) if starts else task
        chunks_are_at_hand = pieces.samples.in_memory or not copies  # so the pieces must wait
        for number, (key, cut) in enumerate(zip(self.keys(()), pieces.cuts, strict=True)):
            load = pieces.load(None, cut, lambda key: copies.get(key, key))
            if not pieces.samples.in_memory:
                load = Task(key, _unchanged, first_pass, number, load)
            yield Task(key, after, awaited, load) if chunks_are_at_hand else load


def _unchanged(first_pass: FirstPass, number: int, piece: Piece) -> Piece:
    names = [str(column) for column in range(piece.values.shape[1])]
    if total_piece(piece, names, "propagate").checksums != first_pass.checksums[number]:
        raise ValueError(CHANGED)
    return piece


class Passes(NamedTuple):
    """The inputs of a sum over the samples: the nodes of the first pass and of the pieces."""

    first_pass: Node
    pieces: Node
    n_pieces: int
    n_rows: float  #: a guess, if the chunks do not tell
    #: The first pass, if the pieces would be read again and are the samples' own.
    first: FirstPassRecipe | None = None


def pieces_after_boxes(first: FirstPassRecipe, earlier: Boxes) -> Node:
    """Give the pieces for a further pass, in which each box needs one of an `earlier` pass."""
    only_box = earlier.nodes() if earlier.n_nodes == 1 else []  # awaited in any graph
    return pieces_after(first, Node(Gate(Node(first), *only_box)))


def pieces_after(first: FirstPassRecipe, awaited: Node) -> Node:
    """Give the pieces for a further pass, which cannot begin before `awaited` is known."""
    return Node(first.loaded if first.samples.cached else RereadPieces(first, awaited))
