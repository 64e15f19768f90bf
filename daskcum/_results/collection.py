"""What every result is: a Dask collection, which can be computed or stored."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import dask.threaded
import numpy as np
from dask.base import DaskMethodsMixin
from dask.highlevelgraph import HighLevelGraph

from daskcum._engine.dask_internals import DeferredGraph
from daskcum._engine.graphs import build_graph
from daskcum._engine.recipe import Key, recipes_behind
from daskcum._extras import da
from daskcum._hashing import digest
from daskcum._names import BadNameError, find_variables
from daskcum._planning.limits import check_tensor
from daskcum._results import html, operands, text
from daskcum._results.intervals import Interval, interval
from daskcum._results.jackknife import Estimate, jackknife
from daskcum._samples.summary import Summary
from daskcum._steps.route import take_step
from daskcum._steps.step import Step
from daskcum._steps.subset import Subset
from daskcum._steps.transform import Transform
from daskcum._tensors.bundle import Bundle


class _ArrayOptimizer:
    """Sharing dask.array's optimiser lets a joint compute read the input once for both."""

    def __get__(self, *_: Any) -> Any:
        return da.Array.__dask_optimize__


class Collection(DaskMethodsMixin):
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

    def __repr__(self) -> str:
        return text.describe(type(self).__name__, self._bundle)

    def _repr_html_(self) -> str:
        bundle = self._bundle
        layout = None if bundle.is_stack else bundle.layout
        return html.card(type(self).__name__, text.state(bundle), text.facts(bundle), layout)

    def _after(self, step: Step) -> Self:
        return self._of(take_step(self._bundle, step))

    def _order(self, order: int | None) -> int:
        """Check an order that is asked for. By default, it is the highest."""
        orders = self._bundle.orders
        if order is not None and (isinstance(order, bool) or order not in orders):
            what = "stack" if self._bundle.is_stack else "result"
            raise BadNameError(f"no order {order!r}; this {what} has orders {list(orders)}")
        return max(orders) if order is None else int(order)

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables; "0", "1" and so on if the data had none."""
        return self._bundle.variables

    def _part(self, part: str, step: str) -> Self | None:
        bundle = self._bundle
        if part not in bundle.parts:
            return None
        bare = replace(bundle.only_part(part), origin=bundle.origin.then(step))
        return self._of(bare)

    @property
    def stderr(self) -> Self | None:
        """The standard error of each entry if ``errors`` was asked for and kept, else None."""
        return self._part("stderr", "stderr")

    @property
    def counts(self) -> Self | None:
        """The number of rows behind each entry with ``nan_policy="pairwise"``, else None."""
        return self._part("count", "counts")

    def interval(self, level: float = 0.95, *, simultaneous: bool = False) -> Interval[Self]:
        """Give a confidence interval for each entry, from the batches of ``errors=True``.

        On each side it is the wider of Student's interval and Hall's, which allows for the skew
        of the estimate.

        Parameters
        ----------
        level : float
            The chance that it covers the true value.
        simultaneous : bool
            Make that the chance for all entries at once, of all orders and members, by
            Bonferroni's rule.

        Returns
        -------
        low, high
            A named pair, each shaped as this result, and lazy if that is.

        Examples
        --------
        >>> x = np.random.default_rng(0).exponential(size=10_000)
        >>> low, high = dc.cumulants(x, errors=True).interval()
        >>> low.entry(0, 0, 0) < 2 < high.entry(0, 0, 0)
        True
        """
        low, high = interval(self._bundle, level, simultaneous)
        return Interval(self._of(low), self._of(high))

    def jackknife(self, function: Callable[[Self], Any], level: float = 0.95) -> Estimate:
        """Estimate any smooth function of this result, with its error and its interval.

        Parameters
        ----------
        function : callable
            It is called on the result for all rows, and on that without each batch of them. These
            have no errors. They are computed, unless this result is lazy and they would take over
            512 MiB. It gives a number, an array, a Series, a frame, a `DataArray` or a `Dataset`,
            of one shape and with the same labels each time.
        level : float
            The chance that the interval covers the true value.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> counts = np.random.default_rng(0).poisson(3, size=100_000)
        >>> result = dc.cumulants(counts, errors=True)
        >>> ratio = result.jackknife(lambda c: c.entry(0, 0, 0, 0) / c.entry(0, 0))
        >>> ratio.low < 1 < ratio.high, round(ratio.stderr, 1)
        (True, 0.1)
        """
        if not callable(function):
            raise TypeError(f"jackknife takes a function of a result, not {function!r:.80}")
        return jackknife(self._bundle, lambda each: function(self._of(each)), level)

    def subset(self, variables: Any) -> Self:
        """Keep some variables, in the given order. Standard errors and counts are kept too.

        Parameters
        ----------
        variables : sequence of str or int
            Names or positions. Whole numbers are names if all of them are; where that is in
            doubt, pass ``"1"`` for the name, or ``result.variables[1]`` for the position.

        Examples
        --------
        >>> dc.moment({"a": [1, 3], "b": [2, 4]}, 2).subset(["b"]).packed()
        array([10.])
        """
        return self._after(Subset(find_variables(variables, self.variables)))

    def transform(self, matrix: Any) -> Self:
        """Apply a matrix to every mode, which gives the result for ``x @ matrix.T``.

        Parameters
        ----------
        matrix : array_like of shape (m, n), DataFrame or DataArray
            A frame's columns are matched to the variables, and its index names the new ones.
            For a stack, a `DataArray` may also have some of its dimensions, and so give each
            member a matrix. Its other two are the new variables and then the old ones.

        Warns
        -----
        UserWarning
            If rounding may leave fewer than six digits, as in a close hedge.

        Examples
        --------
        >>> dc.moment([[1, 2], [3, 4]], 2).transform([[1, 1]]).packed()
        array([29.])
        """
        values, names = operands.matrices(matrix, self._bundle)
        on_rows = self._bundle.source and values.ndim == 2
        check_tensor(len(names), 1 if on_rows else self._bundle.layout.order)
        return self._after(Transform(values, names))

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
        self._collected.check_fits()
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
    def _collected(self) -> Bundle:
        """The bundle that Dask computes: without replicates that are too large to keep."""
        return self._bundle.to_keep()

    @cached_property
    def _graph(self) -> HighLevelGraph:
        return DeferredGraph(lambda: build_graph(self._collected.nodes()))

    def __getstate__(self) -> dict[str, Any]:
        # With each recipe after those that it holds, pickle never recurses down a long chain.
        return {"recipes": recipes_behind(self._bundle.recipes), "_bundle": self._bundle}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._bundle = state["_bundle"]

    def __dask_graph__(self) -> HighLevelGraph:
        return self._graph

    def __dask_keys__(self) -> list[Key]:
        return [node.key for node in self._collected.nodes()]

    def __dask_layers__(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(recipe.name for recipe in self._collected.recipes))

    def __dask_tokenize__(self) -> tuple[Any, ...]:
        return type(self).__name__, self._bundle.token

    __dask_optimize__ = _ArrayOptimizer()
    __dask_scheduler__ = staticmethod(dask.threaded.get)

    def __dask_postcompute__(self) -> tuple[Any, tuple[Any, ...]]:
        # On a cluster this goes into a task, which must not drag the recipes along.
        return _from_values, (type(self), _adopt(self._collected, {}, {}))

    def __dask_postpersist__(self) -> tuple[Any, tuple[Any, ...]]:
        return _from_graph, (type(self), _adopt(self._collected, {}, {}))


def _adopt(bundle: Bundle, graph: Mapping[Key, Any], rename: Mapping[str, str]) -> Bundle:
    """Point a result at the keys of `graph` in place of its recipes."""
    adopted = bundle.adopted(graph, rename)
    # A copy that Dask makes runs apart from the original, and may read other random numbers.
    samples = (
        digest(bundle.token, dict(rename)) if rename else bundle.origin.samples or bundle.token
    )
    return replace(adopted, origin=replace(bundle.origin, samples=samples))


def _from_values(values: list[Any], cls: type[Collection], bundle: Bundle) -> Collection:
    return cls._of(bundle.filled(dict(zip(bundle.nodes(), values, strict=True))))


def _from_graph(
    graph: Mapping[Key, Any],
    cls: type[Collection],
    bundle: Bundle,
    rename: Mapping[str, str] | None = None,
) -> Collection:
    adopted = _adopt(bundle, graph, rename or {})
    values = [graph.get(node.key) for node in adopted.nodes()]
    if all(isinstance(value, np.ndarray | Summary | dict) for value in values):
        return _from_values(values, cls, adopted)
    return cls._of(adopted)
