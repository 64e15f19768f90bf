"""What every result is: a Dask collection, which can be computed or stored."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import dask.array as da
import dask.threaded
import numpy as np
from dask.base import DaskMethodsMixin
from dask.highlevelgraph import HighLevelGraph

from daskcum._engine.graphs import Adopted, AdoptedTensor, build_graph
from daskcum._engine.recipe import Key, Node, recipes_behind
from daskcum._hashing import digest
from daskcum._samples.summary import Summary
from daskcum._sums.stacks.bundle import StackBundle
from daskcum._tensors.bundle import TensorBundle

Bundle = TypeVar("Bundle", TensorBundle, StackBundle)


class Collection(DaskMethodsMixin, Generic[Bundle]):
    _bundle: Bundle

    def __init__(self) -> None:
        raise TypeError(
            f"a {type(self).__name__} is not made directly; use cumulants(), open_zarr(), "
            "SymmetricTensor.from_dense() and the like"
        )

    @classmethod
    def _of(cls, bundle: Bundle) -> Self:
        result = cls.__new__(cls)
        result._bundle = bundle
        return result

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables; "0", "1" and so on if the data had none."""
        return self._bundle.variables

    def compute(self, **kwargs: Any) -> Self:
        """Compute all blocks, in waves that fit memory, and give a result that holds them.

        Parameters
        ----------
        **kwargs
            As for `dask.compute`. With any of them, the work is one Dask graph.

        Examples
        --------
        >>> import dask.array as da
        >>> dc.cumulants(da.arange(4, chunks=2), 2).compute()[2][0, 0]
        1.25
        """
        if not kwargs:
            return self._of(self._bundle.computed())
        self._bundle.check_fits()
        result: Self = super().compute(**kwargs)  # type: ignore[no-untyped-call]
        return result

    def to_zarr(
        self,
        store: Any,
        *,
        layout: str = "sorted",
        overwrite: bool = False,
        resume: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write a Zarr group. A lazy result is computed and written by the tasks.

        Parameters
        ----------
        store : path, URL or zarr store
        layout : {"sorted", "full"}
            Whether to write only the entries with sorted indices, or every permutation.
            A stack has only the first.
        overwrite : bool
            Replace a daskcum store. Nothing else is ever deleted.
        resume : bool
            Compute only the blocks that the store lacks. The data and the options must
            be those that it was begun with. With no store there, start afresh.
        storage_options : dict, optional
            Passed to fsspec for a URL.

        Raises
        ------
        FileExistsError
            If the path is taken, or another process is writing it.
        ValueError
            If the store to resume was begun with other data or options.

        Examples
        --------
        >>> dc.cumulants([0, 0, 0, 4]).to_zarr("z.zarr")
        >>> dc.open_zarr("z.zarr")[4][0, 0, 0, 0]
        -6.0
        """
        from daskcum._store.writing import write_store  # zarr is slow to import

        write_store(self._bundle, store, layout, overwrite, resume, storage_options)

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


def _adopt(bundle: Bundle, graph: Mapping[Key, Any], rename: Mapping[str, str]) -> Bundle:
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


def _from_values(
    values: list[Any], cls: type[Collection[Bundle]], bundle: Bundle
) -> Collection[Bundle]:
    return cls._of(bundle.filled(dict(zip(bundle.nodes(), values, strict=True))))


def _from_graph(
    graph: Mapping[Key, Any],
    cls: type[Collection[Bundle]],
    bundle: Bundle,
    rename: Mapping[str, str] | None = None,
) -> Collection[Bundle]:
    adopted = _adopt(bundle, graph, rename or {})
    values = [graph.get(node.key) for node in adopted.nodes()]
    if all(isinstance(value, np.ndarray | Summary | dict) for value in values):
        return _from_values(values, cls, adopted)
    return cls._of(adopted)
