"""Reduce a tensor to something small: a task for each block, folded in a fixed order."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from daskcum._engine.recipe import Call, Keep, Node, Recipe, TensorRecipe
from daskcum._engine.session import results
from daskcum._engine.values import Known
from daskcum._kernels.modes import contract_mode, unfold_mode
from daskcum._kernels.positions import multiplicities
from daskcum._layout import Floats, Index, Ints, Layout, runs, unrank
from daskcum._planning.limits import check_whole


class _Reduce(Recipe):
    keep = Keep.NEVER

    def __init__(self, label: str, calls: dict[Index, Call], footprint: int) -> None:
        super().__init__(label)
        self._calls, self._footprint = calls, footprint

    def call(self, index: Index) -> Call:
        return self._calls[index]

    def footprint(self, index: Index, threads: int) -> int:
        return self._footprint


def _run(
    label: str,
    tensor: TensorRecipe,
    calls: dict[Index, Call],
    footprint: int,
    beside: dict[Node, Any] | None = None,
) -> Iterator[Any]:
    """Yield the value of each call, and compute the nodes of `beside` into it in the same run."""
    beside, nodes = beside or {}, []
    if isinstance(tensor, Known):  # optimisers call these thousands of times
        for function, *arguments in calls.values():
            yield function(*(tensor.values[a.at] if isinstance(a, Node) else a for a in arguments))
    else:
        recipe = _Reduce(label, calls, footprint)
        nodes = [Node(recipe, index) for index in calls]
    for node, value in results([*nodes, *beside], f"daskcum: {label}"):
        if node in beside:
            beside[node] = value
        else:
            yield value


def _each_block(
    label: str,
    tensor: TensorRecipe,
    function: Callable[..., Any],
    *arguments: Any,
    footprint: int = 0,
    beside: dict[Node, Any] | None = None,
) -> Iterator[Any]:
    layout = tensor.layout
    calls = {j: (function, Node(tensor, j), layout, j, *arguments) for j in tensor.indices()}
    return _run(label, tensor, calls, footprint, beside)


def _drop(index: Index, block: int) -> Index:
    at = index.index(block)
    return index[:at] + index[at + 1 :]


def _contract_block(
    block: Floats, layout: Layout, index: Index, vector: Floats, times: int
) -> dict[Index, Floats]:
    blocks = {index: block}
    for _ in range(times):
        before, blocks = blocks, {}
        for at, values in before.items():
            for factor, (j, _times) in enumerate(runs(at)):
                span = layout.span(j)
                part = contract_mode(
                    values, layout.factors(at), factor, vector[span.start : span.stop]
                )
                _add(blocks, {_drop(at, j): part})
    return blocks


def _add(total: dict[Index, Floats], more: dict[Index, Floats]) -> None:
    total.update({at: total[at] + part if at in total else part for at, part in more.items()})


def contract(
    tensor: TensorRecipe, vector: Floats, times: int, beside: dict[Node, Any] | None = None
) -> dict[Index, Floats]:
    """Give the blocks that are left when `times` modes are contracted."""
    left = tensor.layout.with_order(tensor.layout.order - times)
    size = 0 if isinstance(tensor, Known) else 8 * tensor.layout.order * left.largest_block()
    total: dict[Index, Floats] = {}
    for blocks in _each_block(
        "contract", tensor, _contract_block, vector, times, footprint=size, beside=beside
    ):
        _add(total, blocks)
    return total


def _block_norm(block: Floats, layout: Layout, index: Index, p: float) -> float:
    counts = multiplicities(layout.factors(index))
    if p == 2 and 1e-250 < (total := float(np.einsum("i,i,i", counts, block, block))) < 1e300:
        return math.sqrt(total)
    return float(_scaled_norm(np.abs(block), counts, p))


@np.errstate(invalid="ignore")
def _scaled_norm(sizes: Floats, counts: Floats, p: float) -> Any:
    """Give the weighted `p`-norm, dividing by the maximum first so that powers stay in range."""
    top = sizes.max(axis=-1)
    if math.isinf(p):
        return top
    sizes /= top[..., None]
    sizes **= p
    scaled = top * np.einsum("i,...i", counts, sizes) ** (1 / p)
    return np.where((top > 0) & (top < math.inf), scaled, top)


def lane_norms(block: Floats, layout: Layout, p: float) -> Floats:
    """Give the norm in each lane of a tensor that is one block."""
    return np.asarray(_scaled_norm(np.abs(block), multiplicities(((layout.n, layout.order),)), p))


def norm(tensor: TensorRecipe, p: float) -> float:
    norms = np.fromiter(_each_block("norm", tensor, _block_norm, p), dtype=np.float64)
    return float(_scaled_norm(norms, np.ones(len(norms)), p))


def _unfolding_part(
    fold: Callable[[Floats], Floats], layout: Layout, rest: Index, *blocks: Floats
) -> Floats:
    """Apply `fold` to the columns of the unfolding whose other modes lie in block `rest`."""
    columns = np.zeros((layout.n, layout.size(rest)))
    for j, block in enumerate(blocks):
        index, span = tuple(sorted((*rest, j))), layout.span(j)
        factor = [each for each, _ in runs(index)].index(j)
        unfold_mode(block, layout.factors(index), factor, columns[span.start : span.stop])
    columns *= np.sqrt(multiplicities(layout.factors(rest)))
    return fold(columns.T)


def _unfolding(tensor: TensorRecipe, fold: Callable[[Floats], Floats]) -> Iterator[Floats]:
    layout = tensor.layout
    check_whole(layout)
    rests = layout.with_order(layout.order - 1)
    calls = {
        rest: (
            _unfolding_part,
            fold,
            layout,
            rest,
            *(Node(tensor, tuple(sorted((*rest, j)))) for j in range(layout.side)),
        )
        for rest in rests.indices()
    }
    return _run("gram", tensor, calls, 8 * layout.n * (layout.n + rests.largest_block()))


def _square(rows: Floats) -> Floats:
    return rows.T @ rows


def gram(tensor: TensorRecipe) -> Floats:
    total = np.zeros((tensor.layout.n,) * 2)
    for part in _unfolding(tensor, _square):
        total += part
    return total


def triangle(*rows: Floats) -> Floats:
    """Give `R` with ``R.T @ R == A.T @ A``, for the stacked rows `A`, without squaring them."""
    return np.asarray(np.linalg.qr(np.vstack(rows), mode="r"))


def gram_root(tensor: TensorRecipe) -> Floats:
    """Give the Gram matrix's triangular factor by QR: slower, but with twice the digits."""
    return reduce(triangle, _unfolding(tensor, triangle), np.zeros((tensor.layout.n,) * 2))


def _largest(values: Floats, k: int) -> Ints:
    """Give the sorted indices of the `k` largest magnitudes, skipping NaN. Ties go to the first."""
    sizes = np.nan_to_num(np.abs(values), copy=False, nan=-1.0)
    least = max(0.0, np.partition(sizes, -k)[-k] if k < len(sizes) else 0.0)
    above = np.flatnonzero(sizes > least)
    return np.sort(np.concatenate([above, np.flatnonzero(sizes == least)[: k - len(above)]]))


def _block_top(block: Floats, layout: Layout, index: Index, k: int) -> tuple[Ints, Floats]:
    places = _largest(block, k)
    return layout.variables(index)[unrank(layout.factors(index), places)], block[places]


def _best(parts: Sequence[tuple[Ints, Floats]], k: int) -> tuple[Ints, Floats]:
    indices, values = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.lexsort([*indices.T[::-1], -np.abs(values)])[:k]
    return indices[order], values[order]


def top(tensor: TensorRecipe, k: int) -> tuple[Ints, Floats]:
    """Give the multi-indices and the values of the `k` unique entries largest in size."""
    best = (np.empty((0, tensor.layout.order), dtype=np.int64), np.empty(0))
    size = 8 * (tensor.layout.order + 1) * min(k, tensor.layout.largest_block())
    for part in _each_block("top", tensor, _block_top, k, footprint=size):
        best = _best([best, part], k)
    return best
