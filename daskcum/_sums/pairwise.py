"""Each entry from the rows that have its own variables, with their own means."""

from __future__ import annotations

import itertools
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from daskcum._algebra.entrywise import Entrywise, zeros_like
from daskcum._engine.recipe import Keep, Node, TensorRecipe, walk
from daskcum._engine.session import evaluate
from daskcum._engine.values import Computed, Constant
from daskcum._kernels import overlaps
from daskcum._kernels.piece import Piece
from daskcum._layout import Floats, Index, Layout
from daskcum._planning.sizes import with_masks
from daskcum._samples.first_pass import FirstPass
from daskcum._samples.passes import Passes
from daskcum._samples.summary import mean_tensor
from daskcum._sums.moments import Moment, weight_unit
from daskcum._tensors.bundle import TensorBundle
from daskcum._tensors.conversion import from_central


def _own(first_pass: FirstPass, piece: Piece, layout: Layout, index: Index) -> tuple[Any, Any]:
    weights = None if piece.weights is None else piece.weights / weight_unit(first_pass)
    return piece.values[:, layout.variables(index)], weights


class _RawPairwise(Moment):
    """A block's values and its counts, as two rows."""

    label = "pairwise"

    @staticmethod
    def partial(
        first_pass: FirstPass, piece: Piece, number: int, layout: Layout, index: Index
    ) -> Any:
        (values, weights), factors = _own(first_pass, piece, layout, index), layout.factors(index)
        present = ~np.isnan(values)
        counts = overlaps.plain_sums(present, None, factors)
        totals = counts if weights is None else overlaps.plain_sums(present, weights, factors)
        sums = overlaps.plain_sums(np.where(present, values, 0), weights, factors)
        return np.array([sums, totals, counts])

    @staticmethod
    @np.errstate(invalid="ignore")
    def finish(first_pass: FirstPass, total: Any) -> Floats:
        return np.array([total[0] / total[1], total[2]])

    def footprint(self, index: Index, threads: int) -> int:
        return 3 * super().footprint(index, threads)


def _of_kind(kind: str, central: Floats, total_weights: Floats) -> Floats:
    """Give a pattern's entries: each is one member of a batch, in blocks of a single entry."""
    n, blocks = central.ndim - 1, {}
    for powers in itertools.product(*map(range, central.shape[:-1])):
        index = tuple(k for k, power in enumerate(powers) for _ in range(power))
        blocks[index] = central[powers][:, None]
    order = len(index)
    tensors = {d: Computed("batch", Layout(n, d, 1), blocks) for d in range(2, order + 1)}
    found = from_central(kind, tensors, None, Node(Constant("count", total_weights)))
    node = Node(found[order], index)
    return np.asarray(evaluate(walk([node]))[node.key][:, 0])


@np.errstate(all="ignore")
def _finish(kind: str, first_pass: FirstPass, total: Any) -> Floats:
    factors, counts, found = total
    out = np.array([counts, counts])
    patterns = overlaps.patterns(tuple(map(tuple, factors)))
    for pattern, (_, sums) in zip(patterns, found, strict=True):
        weights = overlaps.weight_of(sums)
        central = overlaps.moved(sums, -overlaps.means_of(sums)) / weights
        out[0, pattern.places] = _of_kind(kind, central, weights * weight_unit(first_pass))
    return out


class _Pairwise(Moment):
    """The same for any other kind."""

    label = "pairwise"

    def __init__(self, kind: str, passes: Passes, layout: Layout) -> None:
        super().__init__(passes, layout)
        self.finish = partial(_finish, kind)  # type: ignore[method-assign]

    @staticmethod
    def partial(
        first_pass: FirstPass, piece: Piece, number: int, layout: Layout, index: Index
    ) -> Any:
        (values, weights), factors = _own(first_pass, piece, layout, index), layout.factors(index)
        near = first_pass.mean[0, layout.variables(index)]
        counts = overlaps.plain_sums(~np.isnan(values), None, factors)
        return factors, counts, overlaps.overlap_sums(values, weights, near, factors)

    @staticmethod
    def add(*partials: Any) -> Any:
        factors, counts, found = zip(*partials, strict=True)
        return factors[0], sum(counts), list(map(overlaps.merged, zip(*found, strict=True)))

    def footprint(self, index: Index, threads: int) -> int:
        ratio = with_masks(self.layout).size(index) / self.layout.size(index)
        return int(2 * (ratio + self.layout.order) * super().footprint(index, threads))


def pairwise(kind: str, variables: tuple[str, ...], passes: Passes, layout: Layout) -> TensorBundle:
    values: dict[int, TensorRecipe] = {}
    counts = {}
    for d in range(1, layout.order + 1):
        each = layout.with_order(d)
        both = (
            _RawPairwise(passes, each)
            if kind == "moment" or d == 1
            else _Pairwise(kind, passes, each)
        )
        values[d], counts[d] = (Entrywise(kind, itemgetter(row), both) for row in (0, 1))
        values[d].keep = counts[d].keep = Keep.NEVER  # so a block's two share one wave
    mean = mean_tensor(passes.first_pass, layout)
    values[1] = zeros_like(mean) if kind == "central_moment" else mean
    return TensorBundle(kind, variables, values, passes.first_pass, counts=counts, pairwise=True)
