"""Compute results for small data in memory, with tasks that are made once for all like calls.

Making the recipes and the tasks would take longer than the sums. They are those of any result, for
one chunk of unknown length, so they give the same bits.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import DataNode, GraphNode

from daskcum._engine.recipe import Key, Node, walk
from daskcum._engine.session import is_slight
from daskcum._hashing import unique_name
from daskcum._samples.arrays import ArrayAtHand
from daskcum._samples.samples import Samples
from daskcum._sums.estimate import Request, estimate, known_count
from daskcum._tensors.bundle import Bundle, most_bytes_of_batches
from daskcum._tensors.origin import Origin
from daskcum._tuning import tuning

#: The keys of the one chunk of data, and of any weights.
_DATA, _WEIGHTS = ("data", 0, 0), ("weights", 0)
#: Larger tensors take longer than their tasks, which are not worth keeping.
_MOST_BYTES = 2**20


class _Form(NamedTuple):
    """The key of the cache of tasks: everything that they depend on."""

    request: Request
    alone: bool
    variables: tuple[str, ...]
    most_rows: int
    weights: np.dtype[Any] | None
    look_for_codes: bool
    settings: tuple[Any, ...]


class _Program(NamedTuple):
    bundle: Bundle
    tasks: list[GraphNode]  #: each after its inputs
    nodes: list[Node]  #: of the bundle


def _stand_in(key: Key, dtype: np.dtype[Any], *widths: int) -> ArrayAtHand:
    chunks: Any = ((math.nan,), *zip(widths))
    return ArrayAtHand(key[0], {key: DataNode(key, None)}, chunks, dtype)


@lru_cache(maxsize=64)
def _program(form: _Form) -> _Program | None:
    """Build and cache the tasks; None if the work is large enough to run in parallel."""
    samples = Samples(
        _stand_in(_DATA, np.dtype(float), len(form.variables)),
        form.variables,
        None if form.weights is None else _stand_in(_WEIGHTS, form.weights),
        in_memory=True,
        estimated_rows=form.most_rows,
        look_for_codes=form.look_for_codes,
    )
    bundle = estimate(samples, form.request)
    assert bundle.source is not None
    _, n_pieces = bundle.source.view.projection.size
    bundle = (bundle.only(form.request.layout.order) if form.alone else bundle).to_keep()
    nodes = bundle.nodes()
    behind = walk(nodes)
    if n_pieces > 1 or not is_slight(behind, may_read=True):
        return None
    return _Program(bundle, [task for node in behind for task in node.recipe.tasks(node.at)], nodes)


def computed_if_small(samples: Samples, request: Request, alone: bool) -> Bundle | None:
    """Compute small one-chunk data at once, or return None. `alone` keeps only the top order."""
    chunks, layout = samples.tasks_at_hand, request.layout
    if not chunks or len(chunks) > len(samples.arrays) or any(samples.locators):
        return None
    if layout.side > 1 or layout.nbytes > _MOST_BYTES:
        return None
    form = _Form(
        request,
        alone,
        samples.variables,
        1 << len(samples.data).bit_length(),
        None if samples.weights is None else samples.weights.dtype,
        samples.look_for_codes,
        (tuning.values(), request.error_method and most_bytes_of_batches()),
    )
    if (program := _program(form)) is None:
        return None
    given = zip((_DATA, _WEIGHTS), chunks.values(), strict=False)
    values: dict[Key, Any] = {key: task({}) for key, task in given}
    for task in program.tasks:
        values[task.key] = task(values)
    bundle = program.bundle.filled({node: values[node.key] for node in program.nodes})
    origin = Origin(unique_name(""), bundle.origin.request)
    return replace(bundle, n_samples=known_count(samples, request), origin=origin)
