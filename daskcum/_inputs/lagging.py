"""Put each row's earlier rows beside it, across the borders of chunks and files."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from numpy.typing import NDArray

from daskcum._engine.dask_internals import meta_of
from daskcum._extras import da
from daskcum._hashing import digest
from daskcum._inputs import chunks
from daskcum._inputs.options import Reading
from daskcum._kernels.piece import dense_chunk, real_array
from daskcum._layout import Ints
from daskcum._names import check_distinct
from daskcum._samples.arrays import as_dask
from daskcum._samples.samples import Samples

#: For each row, the code of its group, which is -1 for none. None puts all rows in one.
Groups = NDArray[Any] | None


class _Span(NamedTuple):
    """Rows of one chunk, which make one chunk of the result."""

    chunk: int
    rows: range
    earlier: Ints  #: the rows before them that their lags reach, in order
    kept: NDArray[np.bool_] | slice  #: those of `rows` that have every lag
    n_kept: int


def _in_groups(groups: NDArray[Any], depth: int) -> tuple[Ints, NDArray[np.bool_]]:
    """Give the order that sorts rows by group, and in it a mask of those with `depth` lags."""
    order = np.argsort(groups, kind="stable")
    ordered, whole = groups[order], np.zeros(len(groups), dtype=bool)
    whole[depth:] = ordered[depth:] == ordered[: max(0, len(groups) - depth)]
    return order, whole & (ordered >= 0)


def _cut(edges: Sequence[int], most: int) -> Iterator[tuple[int, range]]:
    for chunk, (start, stop) in enumerate(pairwise(edges)):
        cuts = np.linspace(start, stop, math.ceil((stop - start) / most) + 1).astype(int)
        yield from ((chunk, range(*pair)) for pair in pairwise(cuts.tolist()))


def _spans(edges: Sequence[int], most: int, groups: Groups, depth: int) -> Iterator[_Span]:
    last = np.empty(0, dtype=np.int64)  # the latest rows of every group so far
    for chunk, rows in _cut(edges, most):
        if groups is None:
            short = max(0, depth - rows.start)
            earlier = np.arange(rows.start + short - depth, rows.start)
            yield _Span(chunk, rows, earlier, slice(short, None), len(rows[short:]))
            continue
        both = np.append(last, np.arange(rows.start, rows.stop))
        order, whole = _in_groups(groups[both], depth)
        kept = np.zeros(len(both), dtype=bool)
        kept[order[whole]] = True
        earlier = last[np.isin(groups[last], groups[rows.start : rows.stop])]
        yield _Span(chunk, rows, earlier, kept[len(last) :], int(whole.sum()))
        followed = order[np.flatnonzero(whole) - depth]
        last = np.delete(both, np.append(followed, np.flatnonzero(groups[both] < 0)))


def _take(chunk: Any, length: int, *rows: Any) -> Any:
    if len(chunk := dense_chunk(chunk)) != length:
        raise ValueError(f"a chunk has {len(chunk):,} rows, not the declared {length:,}")
    for each in rows:
        chunk = chunk[each]
    return chunk


def _beside(lags: Sequence[int], n: int, groups: Groups, *parts: Any) -> NDArray[Any]:
    """Give the first `n` variables at each lag, and then any others as they are."""
    values, depth = np.concatenate([real_array(part) for part in parts]), max(lags)
    wanted = [*((lag, slice(n)) for lag in lags), (0, slice(n, None))]
    if groups is None:
        each = [values[depth - lag : len(values) - lag, ..., own] for lag, own in wanted]
        return np.concatenate(each, axis=-1)
    order, whole = _in_groups(groups, depth)
    places = np.flatnonzero(whole)[np.argsort(order[whole])]
    return np.concatenate([values[order[places - lag], ..., own] for lag, own in wanted], axis=-1)


def _taking(
    key: Any, array: da.Array, edges: Sequence[int], span: _Span, cell: Any, *more: Any
) -> Task:
    start, stop = edges[span.chunk : span.chunk + 2]
    rows = slice(span.rows.start - start, span.rows.stop - start)
    return Task(key, _take, TaskRef((array.name, span.chunk, *cell)), stop - start, rows, *more)


def _array(name: str, tasks: Sequence[Task], source: da.Array, shape: Any, meta: Any) -> da.Array:
    sources: Any = [source]
    graph = HighLevelGraph.from_collections(name, {task.key: task for task in tasks}, sources)
    return da.Array(graph, name, shape, meta=meta)


def _values(
    data: da.Array,
    edges: Sequence[int],
    spans: Sequence[_Span],
    lags: Sequence[int],
    n: int,
    groups: Groups,
) -> da.Array:
    token, tasks = digest(data.name, [span.rows for span in spans], lags, groups), []
    for k, span in enumerate(spans):
        owners = np.searchsorted(edges, span.earlier, side="right") - 1
        own = None if groups is None else groups[np.append(span.earlier, span.rows)]
        for cell in product(*map(range, data.numblocks[1:])):
            # These copies are small, and let a chunk go before the next one is read.
            tails = [
                Task(
                    (f"tail-{token}", k, j, *cell),
                    _take,
                    TaskRef((data.name, j, *cell)),
                    edges[j + 1] - edges[j],
                    span.earlier[owners == j] - edges[j],
                )
                for j in np.unique(owners).tolist()
            ]
            parts = [*(tail.ref() for tail in tails), _taking(None, data, edges, span, cell)]
            tasks += [*tails, Task((f"lags-{token}", k, *cell), _beside, lags, n, own, *parts)]
    shape = (
        tuple(span.n_kept for span in spans),
        *data.chunks[1:-1],
        (data.shape[-1] + n * (len(lags) - 1),),
    )
    return _array(f"lags-{token}", tasks, data, shape, np.empty((0,) * data.ndim))


def _weights(
    weights: da.Array, edges: Sequence[int], spans: Sequence[_Span], token: str
) -> da.Array:
    name, cells = f"kept-{digest(weights.name, token)}", weights.numblocks[1:]
    tasks = [
        _taking((name, k, *cell), weights, edges, span, cell, span.kept)
        for k, span in enumerate(spans)
        for cell in product(*map(range, cells))
    ]
    shape = (tuple(span.n_kept for span in spans), *weights.chunks[1:])
    return _array(name, tasks, weights, shape, meta_of(weights))


def lagged(samples: Samples, reading: Reading, groups: Groups = None) -> tuple[Samples, Groups]:
    """Add the lagged variables, and drop the rows that lack a lag within their group.

    The number of rows in each chunk must be known.
    """
    lags, n = reading.delays, len(samples.variables) - len(reading.factors.each) - samples.n_powers
    own = (f"{name}[-{lag}]" if lag else name for lag in lags for name in samples.variables[:n])
    names = (*own, *samples.variables[n:])
    check_distinct(names, "the variables and their lags", "rename the variables")
    data, depth = as_dask(samples.data).rechunk({-1: -1}, method="tasks"), max(lags)
    edges = np.cumsum([0, *data.chunks[0]]).tolist()
    most = max(depth, 1, chunks.CHUNK_BYTES // (8 * len(lags) * math.prod(data.chunksize[1:])))
    spans = [span for span in _spans(edges, most, groups, depth) if span.n_kept]
    if not spans:
        within = " in its own group" * (groups is not None)
        raise ValueError(
            f"no samples are left: none of the {len(data):,} rows has {depth:,} rows before "
            f"it{within}, as lags= (--lags) needs"
        )
    values, weights = _values(data, edges, spans, lags, n, groups), samples.weights
    if weights is not None:
        weights = _weights(as_dask(weights), edges, spans, values.name)
    if groups is not None:
        groups = np.concatenate([groups[s.rows.start : s.rows.stop][s.kept] for s in spans])
    places = samples.locators and [samples.locators[span.chunk] for span in spans]
    found = replace(samples, data=values, variables=names, weights=weights, locators=places)
    return replace(found, first_row=depth), groups
