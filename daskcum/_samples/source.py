"""What a lazy result keeps of its samples, so that steps and questions can move down to them.

Every kind of result is multilinear in the variables. So the steps since the samples come to a
linear map of the rows, and a division by standard deviations, which can wait for the blocks.
Any blocks of the result, in any layout, can then be summed afresh.

The members of a stack, and the entries of a pairwise result, share no one scale or matrix. For
them, a step that the samples determine waits for the blocks, and so do all that follow it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from daskcum._engine.recipe import Node
from daskcum._engine.values import apply
from daskcum._layout import Diagonal, Floats, Index, Ints, Layout
from daskcum._planning.boxes import StackJob
from daskcum._planning.routes import READ_TIME, whole_time
from daskcum._planning.sizes import block_entries, default_layout, pairwise_layout, with_masks
from daskcum._samples.first_pass import SampleChecks
from daskcum._samples.grouping import Stacking
from daskcum._samples.member_pieces import UNDERFLOW_HALVINGS, USUAL_HALVINGS
from daskcum._samples.projection import Projection
from daskcum._samples.samples import Samples
from daskcum._samples.trend import refits


class WaitingStep(Protocol):
    """A step that cannot move down to the rows, so is applied to the blocks once summed."""

    @property
    def per_variable(self) -> bool: ...
    def with_errors(self, bundle: Any) -> Any: ...
    def risk(self, bundle: Any) -> str | None: ...
    def narrowed(self, chosen: Ints, n: int) -> tuple[Ints, WaitingStep] | None: ...


class Selection(WaitingStep, Protocol):
    """A selection of a stack's members, by an array of indices for each dimension."""

    @property
    def places(self) -> Sequence[Ints]: ...


class Shrinking(Protocol):
    """Shrinkage of the sample tensors towards a model's. It commutes with linear steps."""

    def bundle_of(self, source: Source, layout: Layout) -> Any: ...


def _chosen_deviations(deviations: Floats, chosen: Ints) -> Floats:
    return np.where(chosen < deviations.shape[-1], deviations.take(chosen, -1, mode="clip"), 1.0)


class View(NamedTuple):
    """The variables of a projection, divided by their standard deviations if standardised."""

    projection: Projection
    deviations: Node | None = None
    replicated: bool = False  #: whether it gives the jackknife's replicates

    def then(self, rows: Floats | Node, chosen: Ints) -> View:
        projection, deviations, replicated = self
        kept = deviations is not None and (chosen < len(projection.mixed)).any()
        return View(
            projection.then(rows, chosen, deviations, replicated),
            apply("scale", _chosen_deviations, deviations, chosen) if kept else None,
            replicated,
        )

    def for_sums(self, raw: bool) -> View:
        return self._replace(projection=self.projection.for_sums(raw))


@dataclass(frozen=True, eq=False)
class Source:
    kind: str
    variables: tuple[str, ...]
    view: View
    error_method: str | None = None
    #: For errors. Once it is centred, each replicate has its own deviations and matrices.
    replicas: View | None = None
    centred: bool = False
    matrix_loss: Node | float = 0.0  #: the relative error of any matrices that were fitted
    #: The modes that are contracted. Their variables lead the others, which alone are the result's.
    pinned: Index = ()
    part: str = "value"  #: or "stderr" or "count", if the result's values are those
    #: The time of the result's whole tensor, if its last step stayed on the blocks.
    blocks_time: float | None = None

    #: Whether the batches are kept: always, never, or by default if they are small.
    keep_batches: bool | None = None

    stacking: Stacking | None = None
    min_samples: int = 1
    waiting: tuple[WaitingStep, ...] = ()
    #: The kind and the variables that are summed, if any steps wait.
    summed: tuple[str, tuple[str, ...]] | None = None
    converted: bool = False
    #: Choices among a stack's members, which come last.
    selections: tuple[Selection, ...] = ()
    shrinking: Shrinking | None = None
    #: If the result is a replicate: its number, for each member before any `selections`.
    replicate: Ints | None = None

    @property
    def samples(self) -> Samples:
        return self.view.projection.first.samples

    @property
    def checks(self) -> SampleChecks:
        return self.view.projection.first.checks

    @property
    def pairwise(self) -> bool:
        return self.checks.nan_policy == "pairwise"

    @property
    def plain(self) -> bool:
        """Whether it is a single result, not pairwise, with no waiting steps."""
        return self.stacking is None and not self.pairwise and not self.waiting

    @property
    def scales_on_rows(self) -> bool:
        """Whether its covariance is that of its rows, so that any step can move down."""
        return self.plain and not self.shrinking

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the members, before any `selections`."""
        return (*self.stacking.groups, *self.samples.data.shape[1:-1]) if self.stacking else ()

    def member_numbers(self) -> Ints:
        """Give the flat position in `shape` of each member that is selected."""
        numbers = np.arange(math.prod(self.shape)).reshape(self.shape)
        for selection in self.selections:
            for axis, places in reversed(list(enumerate(selection.places))):
                numbers = numbers.take(places, axis)
        return np.asarray(numbers)

    @property
    def per_variable(self) -> bool:
        """Whether a subset of the variables can be computed without summing the others."""
        return all(step.per_variable for step in self.waiting)

    @property
    def lead(self) -> int:
        return len(set(self.pinned))

    @property
    def replicates(self) -> int:
        return self.checks.n_batches + 1 if self.error_method == "jackknife" else 1

    @property
    def raw(self) -> bool:
        return self.kind == "moment" and not self.centred

    @property
    def central_kind(self) -> str:
        return "central_moment" if self.kind == "moment" else self.kind

    def diagonal_layout(self, order: int) -> Diagonal:
        n = len(self.variables)
        return Diagonal(n, order, min(n, block_entries(self.replicates)))

    def summable(self, layout: Layout) -> Layout:
        """Shrink the blocks to allow for replicates or masks. A stack's member is one block."""
        if self.stacking:
            return layout.with_block_size(layout.n)
        if isinstance(layout, Diagonal) or (self.replicates == 1 and not self.pairwise):
            return layout
        choose = pairwise_layout if self.pairwise else default_layout
        largest = choose(layout.n, layout.order, self.replicates).block_size
        return layout.with_block_size(min(largest, layout.block_size))

    def stack_job(self, layout: Layout) -> StackJob:
        assert self.stacking is not None
        mixes = bool(self.view.projection.mixed.any())
        n_batches = self.checks.n_batches if self.error_method else 0
        return stack_job(self.samples, self.stacking, layout, n_batches, self.pairwise, mixes)

    def whole_time(self, layout: Layout) -> float:
        """Estimate the time to sum a whole tensor from the samples."""
        projection = self.view.projection
        if self.stacking:
            return self.samples.nbytes / 8 * READ_TIME + self.stack_job(layout).seconds
        return projection.seconds + whole_time(layout, *projection.size)

    def without_errors(self) -> Source:
        if self.part == "stderr" or self.replicate is not None:  # its values need the batches
            return self
        return replace(self, error_method=None, replicas=None)

    def then(self, rows: Floats, chosen: Ints, variables: tuple[str, ...]) -> Source:
        """Append ``rows @ x`` to the variables `x`, and keep those at the indices `chosen`."""
        view, replicas = self.view.then(rows, chosen), self.replicas
        if replicas and self.centred:
            replicas = replicas.then(rows, chosen)
        elif replicas:
            replicas = view._replace(replicated=True)
        return replace(self, variables=variables, view=view, replicas=replicas, blocks_time=None)

    def select(self, chosen: Ints) -> Source:
        """Keep some variables. Any steps that wait must be `per_variable`."""
        names = tuple(self.variables[k] for k in chosen.tolist())
        source = self.then(np.empty((0, len(self.variables))), chosen, names)
        return replace(source, summed=self.summed and (self.summed[0], names))

    def narrowed(self, chosen: Ints) -> Source | None:
        """Keep the `chosen` variables and sum only what they need; None if a step forbids it."""
        if self.per_variable:
            return self.select(chosen)
        before, (first, *later) = self.before_waiting(), self.waiting
        fewer = first.narrowed(chosen, len(before.variables))
        if fewer is None or not all(step.per_variable for step in later):
            return None
        needed, step = fewer
        before = replace(before, centred=True).select(needed)
        return replace(
            before,
            kind=self.kind,
            variables=tuple(self.variables[k] for k in chosen.tolist()),
            waiting=(step, *later),
            summed=(before.kind, before.variables),
        )

    def centre(self) -> Source:
        """Centre the variables. Raw moments become central, and any errors use the jackknife."""
        view, method = self.view.for_sums(False), self.error_method and "jackknife"
        replicas = self.replicas if self.centred or not method else view._replace(replicated=True)
        return replace(
            self, centred=True, blocks_time=None, view=view, replicas=replicas, error_method=method
        )

    def convert(self, kind: str) -> Source:
        """Change the kind. Any errors then use the jackknife, as the formula no longer applies."""
        source = replace(self, kind=kind, blocks_time=None, converted=True)
        view, method = self.view.for_sums(source.raw), self.error_method and "jackknife"
        replicas = self.replicas if self.centred or not method else view._replace(replicated=True)
        return replace(source, view=view, replicas=replicas, error_method=method)

    def then_wait(self, step: WaitingStep, **changes: Any) -> Source:
        """Add a step to apply to the blocks after summing. The variables are centred first."""
        summed = self.summed or (self.central_kind, self.variables)
        return replace(self.centre(), waiting=(*self.waiting, step), summed=summed, **changes)

    def before_waiting(self) -> Source:
        assert self.summed is not None
        kind, variables = self.summed
        return replace(self, kind=kind, variables=variables, centred=False, waiting=(), summed=None)


def stack_job(
    samples: Samples,
    stacking: Stacking,
    layout: Layout,
    n_batches: int,
    pairwise: bool,
    mixes_variables: bool = False,
) -> StackJob:
    grouping, second_pass = stacking.grouping, bool(n_batches or pairwise)
    halvings = UNDERFLOW_HALVINGS if pairwise or samples.n_powers else USUAL_HALVINGS
    return StackJob(
        with_masks(layout) if pairwise else layout,
        len(samples.variables),
        samples.data.chunks[:-1],
        samples.in_memory,
        stacking.groups,
        *grouping.sizes(),
        replicates=n_batches + 1,
        second_pass=second_pass,
        copies_rows=bool(grouping.halflife or second_pass or mixes_variables),
        scattered=grouping.codes is not None,
        unfaded_rows=grouping.rows_within(halvings),
        refits=refits(samples.n_powers),
    )
