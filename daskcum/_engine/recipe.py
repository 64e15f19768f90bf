"""Recipes: lazy values that make the tasks for any of their blocks on demand.

A recipe costs nothing to create, so a result can describe all its orders, and a
request builds only the tasks behind the blocks that it asks for.
"""

from __future__ import annotations

import enum
import uuid
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

from dask.base import clone_key
from dask.graph_manipulation import chunks
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, GraphNode, Task, TaskRef

from daskcum._layout import Floats, Index, Layout
from daskcum._planning.sizes import KEPT_BYTES, VALUE_TIME

Key: TypeAlias = Any
#: A function and its arguments. Arguments that are a `Node` stand for its value.
Call: TypeAlias = tuple[Any, ...]


class Keep(enum.IntEnum):
    """What becomes of a value at the end of the wave that made it."""

    NEVER = 0  # made again by any wave that needs it
    WHILE_NEEDED = 1
    ALWAYS = 2  # until the session ends


class Node(NamedTuple):
    recipe: Recipe
    at: Index = ()

    @property
    def key(self) -> Key:
        return (self.recipe.name, *self.at)


class Recipe:
    keep = Keep.WHILE_NEEDED
    #: Whether a cluster should run it. Work on values held by the client stays there.
    remote = False
    #: The files and stores that it reads.
    paths: tuple[str, ...] = ()

    def __init__(self, label: str) -> None:
        # Keys are unique, not hashes of the inputs: Dask's tokens do not change with the
        # content of a file, and a cluster would answer with the old result.
        self.name = f"{label}-{uuid.uuid4().hex}"

    def call(self, index: Index) -> Call:
        raise NotImplementedError

    def inputs(self, index: Index) -> list[Node]:
        return [argument for argument in self.call(index) if isinstance(argument, Node)]

    def tasks(self, index: Index) -> Iterable[GraphNode]:
        function, *arguments = self.call(index)
        refer = (TaskRef(a.key) if isinstance(a, Node) else a for a in arguments)
        return [Task((self.name, *index), function, *refer)]

    def keys(self, index: Index) -> list[Key]:
        """List the keys that other nodes may read."""
        return [(self.name, *index)]

    def foreign_graph(self, optimized: bool) -> Mapping[Key, Any]:
        """Give the graph of another collection that the tasks read."""
        return {}

    def footprint(self, index: Index, threads: int) -> int:
        """Bound the bytes that making this node holds at once."""
        return 0

    def seconds(self, index: Index) -> float:
        """Estimate the work, to weigh waves in the progress bar."""
        return self.footprint(index, 1) * VALUE_TIME


class TensorRecipe(Recipe):
    """A recipe for each sorted block multi-index of a layout."""

    def __init__(self, label: str, layout: Layout, replicates: int = 1) -> None:
        super().__init__(f"{label}_{layout.order}")
        self.layout = layout
        self.replicates = replicates
        light = layout.nbytes * replicates <= KEPT_BYTES
        self.keep = Keep.WHILE_NEEDED if light else Keep.NEVER

    def nodes(self) -> list[Node]:
        return [Node(self, index) for index in self.layout.indices()]

    def footprint(self, index: Index, threads: int) -> int:
        return 8 * self.replicates * self.layout.size(index)

    def finest(self) -> TensorRecipe:
        """Give the same tensor in the smallest blocks that can be had on their own."""
        return self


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
    def __init__(self, label: str, layout: Layout, blocks: Mapping[Index, Floats]) -> None:
        super().__init__(label, layout)
        self.keep = Keep.NEVER
        self.values = blocks
        for block in blocks.values():
            block.flags.writeable = False


class Adopted(Recipe):
    """Keys of a graph that Dask has persisted or rewritten."""

    remote = True

    def __init__(self, name: str, graph: Mapping[Key, Any]) -> None:
        self.name = name
        self.keep = Keep.NEVER
        self._graph = graph

    def inputs(self, index: Index) -> list[Node]:
        return []

    def tasks(self, index: Index) -> Iterable[GraphNode]:
        return []

    def foreign_graph(self, optimized: bool) -> Mapping[Key, Any]:
        return self._graph


class AdoptedTensor(Adopted, TensorRecipe):
    def __init__(self, name: str, graph: Mapping[Key, Any], layout: Layout) -> None:
        super().__init__(name, graph)
        self.layout = layout
        self.replicates = 1


def walk(targets: Iterable[Node], known: Container[Node] = ()) -> dict[Node, list[Node]]:
    """Map each node behind `targets` to its inputs, with inputs listed first."""
    found: dict[Node, list[Node]] = {}
    stack: list[tuple[Node | None, list[Node], Iterator[Node]]] = [(None, [], iter(targets))]
    while stack:
        node, inputs, remaining = stack[-1]
        following = next((n for n in remaining if n not in found and n not in known), None)
        if following is not None:
            its_inputs = following.recipe.inputs(following.at)
            stack.append((following, its_inputs, iter(its_inputs)))
            continue
        stack.pop()
        if node is not None:
            found[node] = inputs
    return found


class TaskLayer(MaterializedLayer):
    """A layer that Dask's `clone` and `bind` can copy; its own sees only into tuple tasks."""

    def clone(self, keys: set[Key], seed: Any, bind_to: Key = None) -> tuple[TaskLayer, bool]:
        tasks, bound = {}, False
        for key, task in self.items():
            if key in keys:
                key = clone_key(key, seed)
                copies = {other: clone_key(other, seed) for other in task.dependencies & keys}
                task = task.substitute(copies, key=key)
                if bind_to is not None and not copies:
                    task, bound = Task(key, chunks.bind, task, TaskRef(bind_to)), True
            tasks[key] = task
        return TaskLayer(tasks), bound


def build_graph(targets: Iterable[Node]) -> HighLevelGraph:
    """Make one graph, with a layer for each recipe, for Dask to run as it likes."""
    tasks: dict[Recipe, dict[Key, Any]] = {}
    reads: dict[Recipe, set[str]] = {}
    for node, inputs in walk(targets).items():
        tasks.setdefault(node.recipe, {}).update((t.key, t) for t in node.recipe.tasks(node.at))
        reads.setdefault(node.recipe, set()).update(other.recipe.name for other in inputs)

    layers: dict[str, Any] = {}
    dependencies: dict[str, set[str]] = {}
    for recipe, layer in tasks.items():
        foreign_graph = recipe.foreign_graph(optimized=False)
        if isinstance(foreign_graph, HighLevelGraph):
            layers.update(foreign_graph.layers)
            dependencies.update(foreign_graph.dependencies)
            reads[recipe] |= set(foreign_graph.layers)
        elif foreign_graph:
            name = f"persisted-{id(foreign_graph)}"
            layers[name], dependencies[name] = MaterializedLayer(foreign_graph), set()
            reads[recipe].add(name)
        if recipe.name not in layers:
            layers[recipe.name] = TaskLayer(layer)
            dependencies[recipe.name] = reads[recipe] - {recipe.name}
    return HighLevelGraph(layers, dependencies)
