"""One pass over the rows: an `Accumulator` says what to sum, and `Reduce` makes the tasks."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, ClassVar

from dask.task_spec import GraphNode, List, Task, TaskRef

from daskcum._engine.recipe import Key, Node, Recipe
from daskcum._layout import Index
from daskcum._planning.sizes import FAN_IN, live_partials


class Accumulator(ABC):
    """A statistic of rows, as a result for each piece and a way to merge those.

    Both `partial` and `finish` are also given the values of the nodes that the pass waits for.
    """

    label: ClassVar[str]
    #: Whether a partial result takes so little work that it needs no task of its own.
    light: ClassVar[bool] = False

    @abstractmethod
    def partial(self, piece: Any, number: int, *known: Any) -> Any:
        """Give the partial result for one piece, whose index among the pieces is `number`."""

    def merge(self, *parts: Any) -> Any:
        """Give the result for several neighbouring pieces. By default, their sum."""
        total = parts[0] + parts[1]
        for part in parts[2:]:
            total += part
        return total

    def finish(self, total: Any, *known: Any) -> Any:
        return total

    def footprint(self, live_partials: int) -> int:
        """Bound the bytes that the pass holds with `live_partials` partial results at once."""
        return 0

    def seconds(self, n_rows: float) -> float:
        return 0.0


class Collector(Accumulator):
    """List what the pieces hold, in their order."""

    label, light = "gather", True

    def partial(self, piece: Any, number: int, *known: Any) -> list[Any]:
        return [piece]

    def merge(self, *parts: list[Any]) -> list[Any]:
        return [each for part in parts for each in part]


class Reduce(Recipe):
    """A task for each piece, a tree of merges, and the finish.

    The pieces are the keys of a node. With several such nodes, each piece is a list of their
    values. All steps are given the values of `known`, and only the finish those of `at_end`.
    """

    def __init__(
        self,
        accumulator: Accumulator,
        *pieces: Node,
        known: Sequence[Node] = (),
        at_end: Sequence[Node] = (),
        n_rows: float = 0.0,
        label: str | None = None,
    ) -> None:
        Recipe.__init__(self, label or accumulator.label)
        self.accumulator, self.pieces, self.n_rows = accumulator, pieces, n_rows
        self.known, self.at_end = known, at_end

    def accumulator_at(self, index: Index) -> Accumulator:
        return self.accumulator

    def known_at(self, index: Index) -> Sequence[Node]:
        return self.known

    def pieces_at(self, index: Index) -> Sequence[Any]:
        """Give each piece that a node reads, as an argument of a task."""
        keys = [node.recipe.keys(node.at) for node in self.pieces]
        if len(keys) == 1:
            return list(map(TaskRef, keys[0]))
        return [List(*map(TaskRef, together)) for together in zip(*keys, strict=True)]

    def n_pieces(self, index: Index) -> int:
        return self._n_pieces

    @cached_property
    def _n_pieces(self) -> int:
        recipe, index = self.pieces[0]
        return len(recipe.keys(index))

    def inputs(self, index: Index) -> list[Node]:
        return list(dict.fromkeys([*self.known_at(index), *self.at_end, *self.pieces]))

    def partials(self, index: Index) -> list[Task]:
        partial = self.accumulator_at(index).partial
        known = [TaskRef(node.key) for node in self.known_at(index)]
        return [
            Task((f"partial_{self.name}", *index, number), partial, piece, number, *known)
            for number, piece in enumerate(self.pieces_at(index))
        ]

    def tree_keys(self, index: Index) -> list[Key]:
        """List the keys of the `merges`."""
        keys, count = [], self.n_pieces(index)
        for depth in itertools.count():
            if count == 1:
                break
            n_merges = count // FAN_IN + (count % FAN_IN > 1)
            keys += [(f"reduce_{self.name}", *index, depth, k) for k in range(n_merges)]
            count = -(-count // FAN_IN)
        return keys

    def merges(self, index: Index, partials: Sequence[Task]) -> list[Task]:
        """List the tasks of the tree, each after its inputs.

        Dask follows a tree branch by branch. It would read the inputs of one wide task out of
        turn, and the sums that are made along the way would pile up for their neighbours.
        """
        merge, keys, tasks = self.accumulator_at(index).merge, iter(self.tree_keys(index)), []
        level: list[Any] = [task if self.accumulator.light else task.ref() for task in partials]
        while len(level) > 1:
            groups = [level[k : k + FAN_IN] for k in range(0, len(level), FAN_IN)]
            alone = groups.pop() if len(groups[-1]) == 1 else []
            merged = [Task(next(keys), merge, *group) for group in groups]
            tasks += merged
            level = [task.ref() for task in merged] + alone
        return tasks

    def finished(self, index: Index, total: Any) -> Task:
        known = [TaskRef(node.key) for node in (*self.known_at(index), *self.at_end)]
        return Task((self.name, *index), self.accumulator_at(index).finish, total, *known)

    def _finishes_in_root(self, index: Index) -> bool:
        """Tell whether the finish waits for nothing more, and so needs no task of its own."""
        return not (self.known_at(index) or self.at_end)

    def tasks(self, index: Index) -> Iterable[GraphNode]:
        partials = self.partials(index)
        merges = self.merges(index, partials)
        *branches, root = merges if merges and self.accumulator.light else partials + merges
        if self._finishes_in_root(index):
            return [*branches, self.finished(index, root)]
        return [*branches, root, self.finished(index, root.ref())]

    def work_on_pieces(self, index: Index) -> list[Key]:
        count = self.n_pieces(index)
        if self.accumulator.light:
            return []
        if count == 1 and self._finishes_in_root(index):
            return self.keys(index)
        return [(f"partial_{self.name}", *index, number) for number in range(count)]

    def awaited_at_gates(self, index: Index) -> Sequence[tuple[Key, Key]]:
        gates = [node.recipe.gate for node in self.pieces if node.recipe.gate]
        return [(gate, known.key) for gate in gates for known in self.known_at(index)]

    def footprint(self, index: Index, threads: int) -> int:
        return self.accumulator_at(index).footprint(live_partials(self.n_pieces(index), threads))

    def seconds(self, index: Index) -> float:
        return self.accumulator_at(index).seconds(self.n_rows)
