"""Run ordinary recipes on the members of a stack, a box of them at a time.

A stack's recipes are those of a single result, but their blocks have a lane for each member of a
box, and they start from placeholders for what a box holds. `each_box` makes one task for each
box, in which all of them run in turn. So a step adds no task to a stack's graph.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from dask.task_spec import GraphNode
from numpy.typing import NDArray

from daskcum._engine.graphs import Adopted
from daskcum._engine.recipe import Call, Keep, Key, Node, Recipe, TensorRecipe, walk
from daskcum._engine.reduce import Accumulator, Reduce
from daskcum._engine.values import Constant, Known, known_value
from daskcum._layout import Index, Layout
from daskcum._planning.boxes import Grid


class Slot(NamedTuple):
    """Names one of the things that a box holds for its members."""

    part: str
    order: int = 0


Box: TypeAlias = Mapping[Slot, Any]


class Boxes(Recipe):
    """A recipe for each box of a grid. Making one takes about `member_bytes` for each member."""

    keep = Keep.NEVER
    #: A node that must be known, as it may refuse the data, before a box is used.
    awaited: Node | None = None

    def __init__(self, label: str, grid: Grid, member_bytes: float = 0) -> None:
        Recipe.__init__(self, label)
        self.grid, self.member_bytes, self.n_nodes = grid, member_bytes, grid.n_blocks

    def footprint(self, index: Index, threads: int) -> int:
        return int(self.member_bytes * math.prod(self.grid.box))

    def only(self, slots: Collection[Slot]) -> Boxes:
        """Give boxes that hold at least these slots, skipping work that only other slots need."""
        return self

    def nodes(self) -> list[Node]:
        return [Node(self, index) for index in self.grid.indices()]


class KnownBoxes(Known, Boxes):
    def __init__(self, grid: Grid, boxes: Mapping[Index, Box]) -> None:
        Boxes.__init__(self, "stack", grid)
        self.values = boxes


class GivenArrays(KnownBoxes):
    """In-memory arrays, split by member among a stack's boxes, or whole for a single result."""

    values: dict[Index, dict[Slot, Any]]

    def __init__(self, grid: Grid | None) -> None:
        self.is_stack, grid = grid is not None, grid or Grid((), ())
        super().__init__(grid, {index: {} for index in grid.indices()})

    def node(self, array: NDArray[Any], axis: int = 0) -> Node:
        """Give a node for an array whose member axes, from `axis` on, become one lane axis."""
        if not self.is_stack:
            return Node(Constant("given", array))
        slot = Slot("given", len(next(iter(self.values.values()))))
        before, after = array.shape[:axis], array.shape[axis + len(self.grid.shape) :]
        for index, box in self.values.items():
            own = array[(*[slice(None)] * axis, *self.grid.slices(index))]
            box[slot] = np.reshape(own, (*before, -1, *after))
        return Node(InBox(self, slot))


class AdoptedBoxes(Adopted, Boxes):
    def __init__(self, name: str, graph: Mapping[Key, Any], grid: Grid) -> None:
        Boxes.__init__(self, name, grid)
        super().__init__(name, graph)


class InBox(Recipe):
    """A placeholder for one slot of the box that is being computed."""

    def __init__(self, boxes: Boxes, slot: Slot) -> None:
        Recipe.__init__(self, slot.part)
        self.boxes, self.slot = boxes, slot

    def inputs(self, index: Index) -> list[Node]:
        return []


class TensorInBox(InBox, TensorRecipe):
    def __init__(self, boxes: Boxes, slot: Slot, layout: Layout, replicates: int = 1) -> None:
        super().__init__(boxes, slot)
        TensorRecipe.__init__(self, slot.part, layout, replicates)


def whole_block(tensor: TensorRecipe) -> Node:
    """Give the node of a tensor that is one block, as those of a stack are."""
    return Node(tensor, (0,) * tensor.layout.order)


def is_known(recipe: Recipe) -> bool:
    return isinstance(recipe.boxes if isinstance(recipe, InBox) else recipe, Known)


def known_values(node: Node) -> list[Any]:
    """Give the value of a node that `is_known`: the only one, or that in each box."""
    recipe = node.recipe
    if isinstance(recipe, InBox) and isinstance(recipe.boxes, Known):
        return [box[recipe.slot] for box in recipe.boxes.values.values()]
    return [known_value(node)]


@dataclass(frozen=True, eq=False)
class _Program:
    """The tasks that make one box from others."""

    given: Sequence[tuple[Key, int, Slot]]  #: each with the number of its box
    tasks: Sequence[GraphNode]
    wanted: Mapping[Slot, Key]

    @np.errstate(all="ignore")
    def __call__(self, *boxes: Box) -> Box:
        values = {key: boxes[number][slot] for key, number, slot in self.given}
        uses = Counter(key for task in self.tasks for key in task.dependencies)
        uses.update(self.wanted.values())
        for task in self.tasks:
            values[task.key] = task(values)
            for key in task.dependencies:
                uses[key] -= 1
                if not uses[key]:
                    del values[key]
        return {slot: values[key] for slot, key in self.wanted.items()}


class _EachBox(Boxes):
    def __init__(self, label: str, grid: Grid, wanted: Mapping[Slot, Node]) -> None:
        self.label, self.wanted = label, tuple(wanted.items())
        nodes = walk(wanted.values())
        placeholders = {node.key: node.recipe for node in nodes if isinstance(node.recipe, InBox)}
        made = [node for node in nodes if node.key not in placeholders]
        largest = max((node.recipe.footprint(node.at, 1) for node in nodes), default=0)
        super().__init__(label, grid, 3 * largest + 64)

        slots: dict[Boxes, set[Slot]] = {}
        for each in placeholders.values():
            slots.setdefault(each.boxes, set()).add(each.slot)
        numbers = {boxes: number for number, boxes in enumerate(slots)}
        self.sources = [boxes.only(needed) for boxes, needed in slots.items()]
        self.program = _Program(
            [(key, numbers[each.boxes], each.slot) for key, each in placeholders.items()],
            [task for node in made for task in node.recipe.tasks(node.at)],
            {slot: node.key for slot, node in wanted.items()},
        )

    def call(self, index: Index) -> Call:
        awaited = dict.fromkeys(boxes.awaited for boxes in self.sources if boxes.awaited)
        return self.program, *(Node(boxes, index) for boxes in self.sources), *awaited

    def only(self, slots: Collection[Slot]) -> Boxes:
        fewer = {slot: node for slot, node in self.wanted if slot in slots}
        return self if len(fewer) == len(self.wanted) else each_box(self.grid, fewer, self.label)


def each_box(grid: Grid, wanted: Mapping[Slot, Node], label: str = "stack") -> Boxes:
    """Give boxes that hold the values of the `wanted` nodes, computed from `InBox` placeholders."""
    sources = {
        node.recipe.boxes if isinstance(node.recipe, InBox) and node.recipe.slot == slot else None
        for slot, node in wanted.items()
    }
    boxes, *others = sources
    if boxes is not None and not others and boxes.awaited is None:
        return boxes.only(wanted)
    return _EachBox(label, grid, wanted)


class ReducedBoxes(Reduce, Boxes):
    """A reduction for each box."""

    def __init__(self, accumulator: Accumulator, grid: Grid, *pieces: Node) -> None:
        super().__init__(accumulator, *pieces)
        Boxes.__init__(self, accumulator.label, grid)
