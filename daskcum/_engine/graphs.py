"""Hand recipes to Dask as one graph, and take back the graphs that Dask has rewritten."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, GraphNode, Task

from daskcum._engine.dask_internals import TaskLayer
from daskcum._engine.recipe import Keep, Key, Node, Recipe, TensorRecipe, walk
from daskcum._hashing import digest
from daskcum._layout import Index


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
    def __init__(self, name: str, graph: Mapping[Key, Any], like: TensorRecipe) -> None:
        super().__init__(name, graph)
        self.layout, self.replicates = like.layout, like.replicates


def _layer_name(recipe: Recipe, indices: Collection[Index]) -> str:
    """Name a layer by the blocks it holds, as Dask takes layers of the same name to be equal."""
    count = recipe.layout.n_blocks if isinstance(recipe, TensorRecipe) else recipe.n_nodes
    whole = len(indices) == count or () in indices
    return recipe.name if whole else f"{recipe.name}-{digest(sorted(indices))}"


def build_graph(targets: Iterable[Node]) -> HighLevelGraph:
    """Make one graph, with a layer for each recipe, for Dask to run as it likes."""
    indices: dict[Recipe, list[Index]] = {}
    reads: dict[Recipe, set[Recipe]] = {}
    for node, inputs in walk(targets).items():
        indices.setdefault(node.recipe, []).append(node.at)
        reads.setdefault(node.recipe, set()).update(other.recipe for other in inputs)
    names = {recipe: _layer_name(recipe, wanted) for recipe, wanted in indices.items()}

    layers: dict[str, Any] = {}
    dependencies: dict[str, set[str]] = {}
    for recipe, name in names.items():
        needs = {names[other] for other in reads[recipe]}
        foreign_graph = recipe.foreign_graph(optimized=False)
        if isinstance(foreign_graph, HighLevelGraph):
            layers.update(foreign_graph.layers)
            dependencies.update(foreign_graph.dependencies)
            needs |= set(foreign_graph.layers)
        elif foreign_graph:
            held = f"persisted-{id(foreign_graph)}"
            layers[held], dependencies[held] = MaterializedLayer(foreign_graph), set()
            needs.add(held)
        if name not in layers:
            tasks = (task for index in indices[recipe] for task in recipe.tasks(index))
            layers[name] = TaskLayer({task.key: task for task in tasks}, recipe.annotations)
            dependencies[name] = needs - {name}
    return HighLevelGraph(layers, dependencies)


def renamed(
    graph: Mapping[Key, Any], keys: Iterable[Key], suffix: str, targets: Iterable[Key]
) -> tuple[dict[Key, Any], list[Key]]:
    """Add a suffix to the names of some tasks. Also give the new keys of the `targets`."""
    new: dict[Key, Key] = {
        key: (key[0] + suffix, *key[1:]) if isinstance(key, tuple) else key + suffix
        for key in keys
        if isinstance(graph[key], Task)
    }
    tasks = {}
    for key, task in graph.items():
        if isinstance(task, GraphNode) and not isinstance(task, DataNode):
            task = task.substitute(new, key=new.get(key, key))
        tasks[new.get(key, key)] = task
    return tasks, [new.get(key, key) for key in targets]
