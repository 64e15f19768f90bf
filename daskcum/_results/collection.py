"""What makes a result a Dask collection."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import dask.array as da
import dask.threaded
import numpy as np
from dask.base import DaskMethodsMixin
from dask.highlevelgraph import HighLevelGraph

from daskcum._engine.graphs import Adopted, AdoptedTensor, build_graph
from daskcum._engine.recipe import Key, Node, recipes_behind
from daskcum._hashing import digest
from daskcum._statistics.bundle import TensorBundle
from daskcum._statistics.summary import Summary


class Collection(DaskMethodsMixin):
    _bundle: TensorBundle

    @classmethod
    def _of(cls, bundle: TensorBundle) -> Self:
        result = cls.__new__(cls)
        result._bundle = bundle
        return result

    @cached_property
    def _graph(self) -> HighLevelGraph:
        return build_graph(self._bundle.nodes())

    def __getstate__(self) -> dict[str, Any]:
        # With each recipe after those that it holds, pickle never recurses down a long chain.
        return {"recipes": recipes_behind(self._bundle.recipes), "_bundle": self._bundle}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._bundle = state["_bundle"]

    def __dask_graph__(self) -> HighLevelGraph:
        return self._graph

    def __dask_keys__(self) -> list[Key]:
        return [node.key for node in self._bundle.nodes()]

    def __dask_layers__(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(recipe.name for recipe in self._bundle.recipes))

    def __dask_tokenize__(self) -> tuple[Any, ...]:
        return type(self).__name__, self._bundle.token

    # Sharing dask.array's optimiser lets a joint compute read the input once for both.
    __dask_optimize__ = staticmethod(da.Array.__dask_optimize__)
    __dask_scheduler__ = staticmethod(dask.threaded.get)

    def __dask_postcompute__(self) -> tuple[Any, tuple[Any, ...]]:
        # On a cluster this goes into a task, which must not drag the recipes along.
        return _from_values, (type(self), _adopt(self._bundle, {}, {}))

    def __dask_postpersist__(self) -> tuple[Any, tuple[Any, ...]]:
        return _from_graph, (type(self), _adopt(self._bundle, {}, {}))


def _adopt(
    bundle: TensorBundle, graph: Mapping[Key, Any], rename: Mapping[str, str]
) -> TensorBundle:
    """Point a result at the keys of `graph` in place of its recipes."""
    adopted = bundle.map(lambda t: AdoptedTensor(rename.get(t.name, t.name), graph, t.layout))
    adopted = adopted.map_small(
        lambda node: Node(Adopted(rename.get(node.recipe.name, node.recipe.name), graph))
    )
    # A copy that Dask makes runs apart from the original, and may read other random numbers.
    samples = (
        digest(bundle.token, dict(rename)) if rename else bundle.origin.samples or bundle.token
    )
    return replace(adopted, origin=replace(bundle.origin, samples=samples))


def _from_values(values: list[Any], cls: type[Collection], bundle: TensorBundle) -> Collection:
    return cls._of(bundle.filled(dict(zip(bundle.nodes(), values, strict=True))))


def _from_graph(
    graph: Mapping[Key, Any],
    cls: type[Collection],
    bundle: TensorBundle,
    rename: Mapping[str, str] | None = None,
) -> Collection:
    adopted = _adopt(bundle, graph, rename or {})
    values = [graph.get(node.key) for node in adopted.nodes()]
    if all(isinstance(value, np.ndarray | Summary) for value in values):
        return _from_values(values, cls, adopted)
    return cls._of(adopted)
