"""Hand recipes to Dask as one graph, and take back the graphs that Dask has rewritten."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import GraphNode

from daskcum._engine.dask_internals import TaskLayer
from daskcum._engine.recipe import Keep, Key, Node, Recipe, TensorRecipe, walk
from daskcum._layout import Index, Layout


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
