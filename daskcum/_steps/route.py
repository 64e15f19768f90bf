"""Take a step with a result: down on its data if it has them, or else on its blocks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from daskcum._algebra.extraction import diagonal
from daskcum._algebra.subtensor import Pinned, reblock
from daskcum._engine.values import apply
from daskcum._layout import Floats, Index, Layout, Uneven
from daskcum._planning.routes import is_worth_leaving, transform_time
from daskcum._samples.source import Source
from daskcum._samples.summary import Summary, bare_summary
from daskcum._steps.convert import Convert
from daskcum._steps.step import Step
from daskcum._sums.estimate import bundle_of
from daskcum._tensors import rounding
from daskcum._tensors.bundle import Bundle, check_orders
from daskcum._tensors.origin import Origin
from daskcum._tensors.replicates import warn_if_dropped


def plain_source(bundle: Bundle) -> Source | None:
    """Return the source if it is `plain` and the result holds values, not errors or counts."""
    source = bundle.source
    return source if source and source.plain and source.part == "value" else None


def _bare(summary: Summary) -> Summary:
    return bare_summary(summary.fingerprint, summary)


@np.errstate(all="ignore")
def _contracted_loss(magnitudes: rounding.Magnitudes, pinned: Index, own: Floats) -> Floats:
    """Return a contraction's noise relative to its diagonal or, where that is 0, to its factors."""

    def entry(factors: Floats) -> Floats:
        rest = factors[-len(own) :] ** (magnitudes.order - len(pinned))
        return np.asarray(factors[list(pinned)].prod() * rest)

    loss = entry(magnitudes.noise) / np.abs(own)
    return np.where(
        np.isfinite(loss), loss, entry(np.nan_to_num(magnitudes.noise / magnitudes.sizes))
    )


def pinned_layout(source: Source, layout: Layout) -> Layout:
    """Return the layout of the tensor that has `layout` once the pinned modes are fixed."""
    groups = [1] * source.lead + [layout.n]
    return Uneven.of(groups, layout.order + len(source.pinned), layout.block_size)


def _contracted(source: Source, layout: Layout) -> Bundle:
    whole = bundle_of(source, pinned_layout(source, layout))
    order, rest = whole.layout.order, layout.order
    values, errors, replicates = (
        {rest: Pinned(tensors[order], source.pinned, source.lead)} if tensors else {}
        for tensors in (whole.values, whole.errors, whole.replicate_tensors)
    )
    diagonals = bundle_of(source.without_errors(), source.diagonal_layout(order))
    magnitudes, own = rounding.magnitudes(diagonals, order), diagonal(values[rest])
    return replace(
        whole,
        kind="tensor",
        variables=source.variables[source.lead :],
        values=values,
        errors=errors,
        replicates=whole.replicates and replace(whole.replicates, tensors=replicates),
        summary=apply("summary", _bare, whole.summary),
        losses={rest: apply("loss", _contracted_loss, magnitudes, source.pinned, own)},
    )


def from_source(like: Bundle, source: Source, layout: Layout, origin: Origin) -> Bundle:
    """Sum a result afresh, with the orders of `like` if it is a set, or else that of `layout`."""
    summed = source.summable(layout)
    bundle = _contracted(source, summed) if source.pinned else bundle_of(source, summed)
    if len(like.values) == 1:
        bundle = bundle.only(layout.order)
    bundle = bundle.only_part(source.part)
    if not bundle.is_stack:
        bundle = bundle.map(lambda tensor: reblock(tensor, layout.block_size))
    return replace(
        bundle,
        counts=bundle.counts if like.counts else {},
        members=replace(bundle.members, one_order=like.members.one_order),
        source=source,
        origin=origin,
        n_samples=None if source.pinned else like.n_samples,
    )


def blocks_time(bundle: Bundle, source: Source) -> float:
    return source.blocks_time or source.whole_time(bundle.layout)


def computed_unless_lazy(before: Bundle, after: Bundle, risk: str | None = None) -> Bundle:
    """Compute `after` unless `before` is lazy. With a `risk`, check that step's rounding."""
    if before.lazy:
        return rounding.checked_when_computed(after, risk) if risk else after
    after = after.computed()
    if risk:
        rounding.check_now(after, risk)
    return after


def _blocks_route_time(bundle: Bundle, step: Step, moved: Source, layout: Layout) -> float | None:
    """Return the estimated time of a step on the blocks, or None if it should go to the rows."""
    assert bundle.source is not None
    sums_all = not moved.per_variable and moved.summed == bundle.source.summed
    if moved.waiting and (sums_all if step.exact else not moved.error_method):
        return blocks_time(bundle, bundle.source)  # it would wait for the blocks anyway
    if step.exact:  # on the blocks, it also has the whole tensor's very bits
        seconds = blocks_time(bundle, bundle.source)
        return None if is_worth_leaving(seconds, moved.whole_time(layout)) else seconds
    # The data keeps more digits, and errors of any size. The blocks can be far quicker only where
    # the new variables outnumber the samples' own.
    if layout.n <= len(moved.samples.variables) or moved.error_method:
        return None
    seconds = blocks_time(bundle, bundle.source)
    if layout is not bundle.layout:
        seconds += bundle.members.grid.size * transform_time(bundle.layout, layout.n)
    return seconds if is_worth_leaving(moved.whole_time(layout), seconds) else None


def on_blocks(bundle: Bundle, step: Step) -> Bundle:
    """Apply a step to the blocks, lazily. The result has no source."""
    origin = bundle.origin.then(step.token(bundle).name, *step.token(bundle).arguments)
    return replace(step.with_errors(bundle), origin=origin, source=None)


def _unless_too_wide(bundle: Bundle, layout: Layout) -> Bundle:
    """Drop the replicates if they would be too large to transform, which takes them whole."""
    if bundle.replicates and not bundle.replicates.may_keep(
        bundle.replicates.count * layout.nbytes
    ):
        return bundle.without_replicates()
    return bundle


def take_step(bundle: Bundle, step: Step) -> Bundle:
    """Apply a step to the rows or the blocks. The result is lazy if `bundle` is."""
    step.check(bundle)
    moved = bundle.source and step.on_rows(bundle.source, bundle.layout.order)
    if bundle.source and moved:
        layout, (name, arguments) = step.layout(bundle), step.token(bundle)
        seconds = _blocks_route_time(bundle, step, moved, layout)
        if seconds is None:
            return from_source(bundle, moved, layout, bundle.origin.then(name, *arguments))
        moved = replace(moved, blocks_time=bundle.source.blocks_time if step.exact else seconds)
    if not step.per_variable and not step.exact:
        bundle = _unless_too_wide(bundle, step.layout(bundle))
    after = replace(on_blocks(bundle, step), source=moved)
    warn_if_dropped([bundle], after)
    return computed_unless_lazy(bundle, after, step.risk(bundle))


def convert(bundle: Bundle, kind: str) -> Bundle:
    check_orders(bundle, "convert", ())
    return bundle if kind == bundle.kind else take_step(bundle, Convert(kind))
