"""From samples to the batches of a stack: sums for each batch and piece, then a tree of merges."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import GraphNode, Task, TaskRef

from daskcum._algebra.extraction import diagonal_places
from daskcum._engine.recipe import Node, reduction_tree
from daskcum._hashing import digest
from daskcum._kernels.jackknife import REPLICATES
from daskcum._layout import Index, Ints, n_unique
from daskcum._planning.batches import (
    Batching,
    Grid,
    StackJob,
    choose_batches,
    live_batches,
    member_values,
)
from daskcum._planning.limits import MAX_BLOCKS, check_members, check_memory
from daskcum._samples.first_pass import out_of_range
from daskcum._samples.grouping import Grouping
from daskcum._samples.member_pieces import StackPieces
from daskcum._samples.passes import FirstPassRecipe, pieces_after
from daskcum._samples.samples import Samples
from daskcum._steps.estimate import Request, origin_of, sample_checks
from daskcum._sums.stacks import errors
from daskcum._sums.stacks.bundle import Batches, StackBundle
from daskcum._sums.stacks.members import Form, Members, blank, finished, merged, no_sums
from daskcum._sums.stacks.panes import pane_edges, windows_of
from daskcum._sums.stacks.sums import piece_sums
from daskcum._tensors import rounding
from daskcum._tensors.kstats import check_kstat
from daskcum._tensors.origin import Origin


class Stacking(NamedTuple):
    """The members that are asked for. Any groups or windows are the first dimension."""

    grouping: Grouping
    dims: tuple[str, ...]
    coords: Any
    min_samples: int = 1


def _with_errors(form: Form, method: str, known: Any, error_sums: Any, sums: Members) -> Members:
    return sums | errors.errors_of(form, method, known[0], error_sums)


def _no_rows(form: Form, count: int, with_errors: bool) -> Members:
    sizes = {f"stderr_{d}": n_unique(form.n, d) for d in range(1, form.order + 1) if with_errors}
    return no_sums(form, count) | {name: blank(name, size, count) for name, size in sizes.items()}


@np.errstate(invalid="ignore")
def _finish(
    checked: Any, form: Form, variables: Sequence[str], ends: Ints, sums: Members
) -> Members:
    if form.order > 1:  # the first pass has seen only the range of all members together
        sizes = np.sqrt(sums["held_2"][diagonal_places(form.n, 2)])
        tiny = out_of_range(np.array([0 * sizes, sizes]), form.order, False, 1)[1]
        rounding.check("range", form.order, np.where(tiny.any(axis=1), 1.0, 0.0), variables)
    if form.halflife:  # the weights as they are at each label, but never so small that they vanish
        ages = np.where(
            sums["n_samples"] > 0, ends.repeat(len(sums["time"]) // len(ends)) - sums["time"], 0
        )
        sums = sums | {
            "total_weight": sums["total_weight"] * np.exp2(-np.minimum(ages / form.halflife, 500))
        }
    return finished(form, sums)


class Estimated(Batches):
    def __init__(
        self, first: FirstPassRecipe, form: Form, method: str | None, batching: Batching, grid: Grid
    ) -> None:
        super().__init__("stack", grid, 8 * member_values(form.n, form.order))
        assert isinstance(first.pieces, StackPieces)
        self.first, self.pieces, self.form, self.method = first, first.pieces, form, method
        self.batching, self.again = batching, pieces_after(first, Node(first)) if method else None
        #: For each place along the first dimension, the stretches of rows that its members meet.
        self._met = defaultdict(list)
        for number, rows in enumerate(self.pieces.stretches):
            places = self.pieces.grouping.members_in(rows) // batching.grid.box[0]
            for place in places[np.diff(places, prepend=-1) > 0].tolist():
                self._met[place].append(number)

    def only(self, *names: str) -> Batches:
        order = max(int(name.rpartition("_")[2]) if name[-1].isdigit() else 1 for name in names)
        method = self.method if any(name.startswith("stderr") for name in names) else None
        if (order, method) == (self.form.order, self.method):
            return self
        return Estimated(
            self.first, self.form._replace(order=order), method, self.batching, self.grid
        )

    def _whole(self, index: Index) -> Index:
        return index if len(index) == len(self.batching.grid.shape) else (0, *index)

    def inputs(self, index: Index) -> list[Node]:
        return list(dict.fromkeys(filter(None, [Node(self.first), Node(self.pieces), self.again])))

    def tasks(self, index: Index) -> Iterable[GraphNode]:
        place, *cells = whole = self._whole(index)
        form, grouping, part = self.form, self.pieces.grouping, self.batching.grid.slices(whole)[0]
        box = int(np.ravel_multi_index(cells, self.pieces.cells.sides)) if cells else 0
        numbers = [box * len(self.pieces.stretches) + k for k in self._met[place]]
        spans = windows = grouping.starts[part], grouping.stops[part]
        if panes := self.batching.panes and (windows[1] > windows[0]).any():
            edges = pane_edges(*windows)
            spans = edges[:-1], edges[1:]
        tasks: list[Task] = []

        def task(label: str, *call: Any, number: int = 0) -> Task:
            tasks.append(Task((f"{label}_{self.name}", *index, number), *call))
            return tasks[-1]

        def total(label: str, add: Any, parts: list[Task]) -> TaskRef:
            tree = reduction_tree((f"{label}_{self.name}", *index), add, parts)
            tasks.extend(tree[len(parts) :])
            return TaskRef(tree[-1].key)

        if not numbers:
            sums = task(
                "empty", _no_rows, form, math.prod(self.grid.extent(index)), bool(self.method)
            ).ref()
        else:
            arguments = (form, self.first.checks.weighting, *spans)
            pieces = (TaskRef((self.pieces.name, k)) for k in numbers)
            parts = [
                task("partial", piece_sums, p, *arguments, number=k) for k, p in enumerate(pieces)
            ]
            sums = total("reduce", partial(merged, form), parts)
            if panes:
                sums = task("windows", windows_of, form, sums, *windows).ref()
            if self.again and self.method:
                counts = [
                    task("counts", errors.counts_of, p.ref(), number=k) for k, p in enumerate(parts)
                ]
                known = task("centres", errors.about, form, sums, *(c.ref() for c in counts)).ref()
                pieces = (TaskRef((self.again.recipe.name, k)) for k in numbers)
                parts = [
                    task("partial_errors", errors.piece_errors, p, form, known, k, *spans, number=k)
                    for k, p in enumerate(pieces)
                ]
                added = total("reduce_errors", errors.added, parts)
                sums = task("stderr", _with_errors, form, self.method, known, added, sums).ref()
        ends = None if grouping.ends is None else grouping.ends[part]
        checked, variables = TaskRef(Node(self.first).key), self.pieces.samples.variables
        return [*tasks, Task((self.name, *index), _finish, checked, form, variables, ends, sums)]

    def footprint(self, index: Index, threads: int) -> int:
        copies = live_batches(len(self._met[self._whole(index)[0]]) or 1, threads)
        copies *= REPLICATES if self.method else 2 if self.batching.panes else 1
        return copies * super().footprint(index, threads)


def stack_job(samples: Samples, request: Request, grouping: Grouping) -> StackJob:
    n, order = request.layout.n, request.layout.order
    copies = REPLICATES if request.error_method else 1
    check_members(
        len(grouping.starts) * math.prod(samples.data.shape[1:-1]), 8 * member_values(n, order)
    )
    remedy = "choose fewer columns or a lower order, or make a result of each member's rows"
    check_memory(
        8 * (3 + copies) * member_values(n, order), "work on one member of the stack", remedy
    )
    chunks, count = samples.data.chunks[:-1], len(grouping.starts)
    sizes = (*grouping.sizes(), copies, bool(grouping.halflife), grouping.codes is not None)
    return StackJob(n, order, chunks, samples.in_memory, count, *sizes)


def estimate_stack(
    samples: Samples, request: Request, stacking: Stacking, allow_empty: bool = False
) -> StackBundle:
    grouping, dims, coords, min_samples = stacking
    batching = choose_batches(stack_job(samples, request, grouping))
    if batching.grid.n_blocks > MAX_BLOCKS:
        raise ValueError(
            f"the stack has too many members for their size: {batching.grid.size:,}, in over "
            f"{MAX_BLOCKS:,} batches. Choose fewer labels or cells, a longer step, or a lower order"
        )
    checks = sample_checks(samples, request)._replace(allow_empty=allow_empty)
    if checks.check:  # a member that is too short stops no other
        checks = checks._replace(check=partial(check_kstat, 1, False))
    first = FirstPassRecipe(
        StackPieces(samples, grouping, batching, checks.nan_policy == "omit"), checks
    )
    grid = Grid(batching.grid.shape[-len(dims) :], batching.grid.box[-len(dims) :])
    order, origin = request.layout.order, origin_of(samples, request, checks.weighting)
    form = Form(request.kind, request.layout.n, order, min_samples, grouping.halflife)
    return StackBundle(
        request.kind,
        samples.variables,
        tuple(range(1, order + 1)),
        dims,
        coords,
        grid,
        Estimated(first, form, request.error_method, batching, grid),
        Node(first),
        request.error_method,
        Origin(origin.samples, digest(origin.request, grouping.token())),
        min_samples,
        grouping.overlapping,
    )
