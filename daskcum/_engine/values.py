"""Values that the client holds, and small functions of nodes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from dask.task_spec import DataNode, GraphNode

from daskcum._engine.recipe import Call, Keep, Node, Recipe, TensorRecipe
from daskcum._layout import Floats, Index, Layout


class Apply(Recipe):
    """One small value: a function of constants and other nodes."""

    def __init__(self, label: str, function: Callable[..., Any], *arguments: Any) -> None:
        super().__init__(label)
        self._call = (function, *arguments)

    def call(self, index: Index) -> Call:
        return self._call


def apply(label: str, function: Callable[..., Any], *arguments: Any) -> Node:
    """Make the node of a small value, which is found at once if its inputs are known."""
    values = []
    for argument in arguments:
        if not isinstance(argument, Node):
            values.append(argument)
        elif isinstance(argument.recipe, Known):
            values.append(argument.recipe.values[argument.at])
        else:
            return Node(Apply(label, function, *arguments))
    return Node(Constant(label, function(*values)))


class Known(Recipe):
    """Values in the client's memory."""

    name: str
    values: Mapping[Index, Any]

    def inputs(self, index: Index) -> list[Node]:
        return []

    def tasks(self, index: Index) -> Iterable[GraphNode]:
        return [DataNode((self.name, *index), self.values[index])]

    def footprint(self, index: Index, threads: int) -> int:
        return 0


def known_value(node: Node) -> Any:
    """Give a node's value if that takes no computing, else None."""
    return node.recipe.values[node.at] if isinstance(node.recipe, Known) else None


class Constant(Known):
    def __init__(self, label: str, value: Any) -> None:
        super().__init__(label)
        self.values = {(): value}


class Computed(Known, TensorRecipe):
    def __init__(
        self, label: str, layout: Layout, blocks: Mapping[Index, Floats], replicates: int = 1
    ) -> None:
        super().__init__(label, layout, replicates)
        self.keep = Keep.NEVER
        self.values = blocks
        for block in blocks.values():
            block.flags.writeable = False


def after(awaited: Any, value: Any) -> Any:
    """Return `value`. The unused argument makes the task wait for `awaited`."""
    return value
