"""Recipes: lazy values that make the tasks for any of their blocks on demand.

A recipe costs nothing to create, so a result can describe all its orders, and a
request builds only the tasks behind the blocks that it asks for.
"""

from __future__ import annotations

import enum
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias, TypeVar

from dask.base import get_annotations
from dask.task_spec import GraphNode, Task, TaskRef

from daskcum._hashing import unique_name
from daskcum._layout import Index, Layout
from daskcum._planning.limits import check_whole
from daskcum._planning.sizes import VALUE_TIME
from daskcum._tuning import tuning

T = TypeVar("T")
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
    #: The tasks of its `foreign_graph`, if they only take chunks of data that is in memory here.
    tasks_at_hand: Mapping[Key, Any] | None = None
    #: The files and stores that it reads.
    paths: tuple[str, ...] = ()
    #: How many nodes it has, if that is known and they are no blocks of a tensor.
    n_nodes: int | None = None
    #: The key of the task that its reading of the data waits for, if that is a `Gate`.
    gate: Key | None = None
    #: What `dask.annotate` said where it was made.
    annotations: Mapping[str, Any] = MappingProxyType({})

    def __init__(self, label: str) -> None:
        # Keys are unique, not hashes of the inputs: Dask's tokens do not change with the
        # content of a file, and a cluster would answer with the old result.
        self.name = unique_name(label)
        if annotations := get_annotations():
            self.annotations = dict(annotations)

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

    def work_on_pieces(self, index: Index) -> list[Key]:
        """List the tasks that each work on one piece of the samples, which reading waits for."""
        return []

    def awaited_at_gates(self, index: Index) -> Sequence[tuple[Key, Key]]:
        """Pair the gate of any pieces that it reads with each value that its work on them needs."""
        return []

    def best_together(self, index: Index) -> Sequence[Sequence[Key]]:
        """List the groups of tasks, its own and its inputs', to fuse into one task each."""
        return []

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
        light = layout.nbytes * replicates <= tuning.kept_tensor_bytes
        self.keep = Keep.WHILE_NEEDED if light else Keep.NEVER

    def indices(self) -> Iterator[Index]:
        """Iterate over all blocks, unless they are beyond the limits."""
        check_whole(self.layout)
        return self.layout.indices()

    def nodes(self) -> list[Node]:
        return [Node(self, index) for index in self.indices()]

    def footprint(self, index: Index, threads: int) -> int:
        return 8 * self.replicates * self.layout.size(index)

    def finest(self) -> TensorRecipe:
        """Give the same tensor in the smallest blocks that can be had on their own."""
        return self


def depth_first(
    roots: Iterable[T], inputs_of: Callable[[T], list[T]], known: Container[T]
) -> dict[T, list[T]]:
    """Map `roots` and their dependencies to their inputs, in topological order, iteratively."""
    found: dict[T, list[T]] = {}
    stack: list[tuple[T | None, list[T], Iterator[T]]] = [(None, [], iter(roots))]
    while stack:
        item, inputs, remaining = stack[-1]
        following = next((n for n in remaining if n not in found and n not in known), None)
        if following is not None:
            its_inputs = inputs_of(following)
            stack.append((following, its_inputs, iter(its_inputs)))
            continue
        stack.pop()
        if item is not None:
            found[item] = inputs
    return found


def walk(targets: Iterable[Node], known: Container[Node] = ()) -> dict[Node, list[Node]]:
    """Map `targets` and the nodes they depend on to their inputs, in topological order."""
    return depth_first(targets, lambda node: node.recipe.inputs(node.at), known)


def tasks_behind(graph: Mapping[Key, Any], keys: Iterable[Key]) -> dict[Key, list[Key]]:
    """Map `keys` and the keys they depend on to their inputs, in topological order."""
    return depth_first(keys, lambda key: list(getattr(graph.get(key), "dependencies", ())), ())


def recipes_behind(recipes: Iterable[Recipe]) -> list[Recipe]:
    """List these recipes and all that their attributes refer to, dependencies first."""

    def held(values: Iterable[Any]) -> Iterator[Recipe]:
        for value in values:
            if isinstance(value, Recipe):
                yield value
            elif isinstance(value, tuple | list):
                yield from held(value)

    return list(depth_first(recipes, lambda recipe: list(held(vars(recipe).values())), ()))
