"""Sum all orders while the first pass reads the data, so that it is read once.

Each piece is summed about its own mean. Each step of the tree moves its parts to their joint
mean, which is exact but for rounding, however far apart they are.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial, reduce
from operator import getitem
from typing import Any, TypeAlias

import numpy as np
from dask.task_spec import GraphNode, Task, TaskRef
from numpy.typing import NDArray

from daskcum._algebra.subtensor import reblock
from daskcum._engine.recipe import Call, Keep, Node, Recipe, TensorRecipe, reduction_tree
from daskcum._kernels.moments import moment_sums
from daskcum._kernels.piece import Piece
from daskcum._kernels.scan import Checksum, exact_sum
from daskcum._layout import Floats, Index, Layout, n_unique
from daskcum._planning.sizes import MULTIPLY_ADD_TIME, is_swept, live_partials
from daskcum._samples.first_pass import FirstPass, exact_mean, raw_centre
from daskcum._samples.passes import CHANGED, FirstPassRecipe, Passes
from daskcum._samples.totals import PieceTotals
from daskcum._sums.moments import Moment, piece_sums
from daskcum._sums.stacks.members import shifted
from daskcum._sums.stacks.sums import split_orders

#: Of some rows: their exact total and weight, ranges, checksum, and moments about a point.
Sums: TypeAlias = dict[str, NDArray[Any]]


def _totals(raw: bool, total: Floats, weight: Floats, ranges: Floats, checksum: Checksum) -> Sums:
    mean = exact_mean(total, weight, ranges)
    point = raw_centre(mean, *ranges) if raw else mean
    return {
        "total": total,
        "weight": weight,
        "ranges": ranges,
        "point": point,
        "checksum": np.array(checksum, np.uint64),
    }


@np.errstate(all="ignore")
def _piece_sums(order: int, raw: bool, single: bool, piece: Piece, totals: PieceTotals) -> Sums:
    (total, low, high, checksum), weight = totals.columns, totals.weights.total
    sums, n = _totals(raw, total, weight, np.array([low, high]), checksum), len(low)
    values, centre = piece.centred(sums["point"])
    shares = None if piece.weights is None else piece.weights / weight[0, 0]
    found = moment_sums(
        values, shares, centre, np.append(0, range(n)), ((n + 1, order),), True, single
    )
    return sums | {"moments": found / len(values) if shares is None else found}


def _moved(order: int, sums: Sums, point: Floats) -> Floats:
    offset = (sums["point"] - point).sum(axis=0)[:, None]
    if not offset.any():
        return sums["moments"]
    moments = split_orders(sums["moments"][:, None], len(offset), order)
    return np.vstack([[1.0], moments[1] + offset, *shifted(moments, offset).values()])[:, 0]


@np.errstate(all="ignore")
def _merged(order: int, raw: bool, *parts: Sums) -> Sums:
    checksum = reduce(Checksum.then, (Checksum(*part["checksum"].tolist()) for part in parts))
    used = [part for part in parts if part["weight"][0, 0]] or [parts[0]]
    total, weight = (exact_sum(np.vstack([p[name] for p in used])) for name in ("total", "weight"))
    lows, highs = np.array([part["ranges"] for part in used]).swapaxes(0, 1)
    sums = _totals(raw, total, weight, np.array([lows.min(axis=0), highs.max(axis=0)]), checksum)
    moments = np.zeros_like(parts[0]["moments"])
    for part in used:
        moments += part["weight"][0, 0] / weight[0, 0] * _moved(order, part, sums["point"])
    return sums | {"moments": moments}


@np.errstate(all="ignore")
def _finish(order: int, first_pass: FirstPass, sums: Sums) -> Floats:
    seen = reduce(Checksum.then, (values for values, _ in first_pass.checksums))
    if seen != tuple(sums["checksum"].tolist()):  # an earlier graph made the first pass
        raise ValueError(CHANGED)
    return _moved(order, sums, first_pass.centre)


class Sweep(Recipe):
    """One node with the moments of all orders about the first pass's centre."""

    keep = Keep.ALWAYS

    def __init__(self, first: FirstPassRecipe, passes: Passes, layout: Layout, raw: bool) -> None:
        super().__init__("moments")
        self.scans, self.passes, self.order, self.raw = first.scans, passes, layout.order, raw
        self.size, self.single = n_unique(layout.n + 1, layout.order), first.checks.single

    def inputs(self, index: Index) -> list[Node]:
        return [self.passes.first_pass, Node(self.scans), Node(self.scans.pieces)]

    def tasks(self, index: Index) -> Iterable[GraphNode]:
        pairs = enumerate(zip(self.scans.pieces.keys(()), self.scans.keys(()), strict=True))
        level = [
            Task(
                (f"partial_{self.name}", k),
                _piece_sums,
                self.order,
                self.raw,
                self.single,
                *map(TaskRef, keys),
            )
            for k, keys in pairs
        ]
        tasks = reduction_tree(
            (f"reduce_{self.name}",), partial(_merged, self.order, self.raw), level
        )
        first_pass = TaskRef(self.passes.first_pass.key)
        return [*tasks, Task((self.name,), _finish, self.order, first_pass, tasks[-1].ref())]

    def footprint(self, index: Index, threads: int) -> int:
        return 8 * self.size * live_partials(self.passes.n_pieces, threads)

    def seconds(self, index: Index) -> float:
        return self.passes.n_rows * self.size * MULTIPLY_ADD_TIME


class AllOrders(Moment):
    """The same node from a second pass, for pieces that are at hand or must be made for it."""

    def __init__(self, passes: Passes, layout: Layout) -> None:
        super().__init__(passes, Layout(layout.n + 1, layout.order, layout.n + 1))

    @staticmethod
    def partial(
        first_pass: FirstPass, piece: Piece, number: int, layout: Layout, index: Index
    ) -> Any:
        return piece_sums(first_pass, piece, layout, index, constant=True)


class _Swept(TensorRecipe):
    def __init__(self, sweep: Node, layout: Layout) -> None:
        super().__init__("one_order", layout.with_block_size(layout.n))
        self.sweep = sweep

    def call(self, index: Index) -> Call:
        n, order = self.layout.n, self.layout.order
        return getitem, self.sweep, slice(n_unique(n + 1, order - 1), n_unique(n + 1, order))


def can_sweep(passes: Passes, layout: Layout) -> bool:
    whole = passes.first is not None or layout.side == 1
    return whole and type(layout) is Layout and is_swept(layout)


def moments_of(passes: Passes, layout: Layout, raw: bool) -> dict[int, TensorRecipe]:
    """Give orders two and up about the first pass's centre, from one sweep if they are small."""
    layouts = {d: layout.with_order(d) for d in range(2, layout.order + 1)}
    if not can_sweep(passes, layout):
        return {d: Moment(passes, each) for d, each in layouts.items()}
    sweep = (
        Node(AllOrders(passes, layout), (0,) * layout.order)
        if passes.first is None
        else Node(Sweep(passes.first, passes, layout, raw))
    )
    return {d: reblock(_Swept(sweep, each), layout.block_size) for d, each in layouts.items()}
