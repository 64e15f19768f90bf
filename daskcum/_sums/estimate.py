"""From samples to the recipes of a result: the one way, whatever the options."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from daskcum._algebra.entrywise import Entrywise, zeros_like
from daskcum._algebra.polynomial import ByOrder
from daskcum._algebra.shifting import divided
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.values import apply
from daskcum._hashing import digest
from daskcum._kernels.piece import Omit
from daskcum._layout import Floats, Layout
from daskcum._planning.boxes import choose_boxes
from daskcum._planning.limits import check_members
from daskcum._planning.sizes import cut_samples, default_layout, with_masks
from daskcum._samples.first_pass import SampleChecks
from daskcum._samples.grouping import Stacking
from daskcum._samples.member_pieces import StackPieces
from daskcum._samples.passes import FirstPassRecipe, Pieces
from daskcum._samples.projection import Projection
from daskcum._samples.samples import Samples
from daskcum._samples.source import Source, View, stack_job
from daskcum._samples.summary import centred_summary, mean_tensor
from daskcum._samples.weighting import Weighting
from daskcum._sums.jackknife import summed_replicates
from daskcum._sums.members import MemberSummation
from daskcum._sums.pairwise import pairwise_estimates
from daskcum._sums.products import Summation
from daskcum._sums.raw_moments import with_raw_errors
from daskcum._sums.whole import WholeSummation
from daskcum._tensors import rounding
from daskcum._tensors.bundle import Bundle, Members, Replicates
from daskcum._tensors.conversion import from_central, from_moments
from daskcum._tensors.kstats import check_kstat
from daskcum._tensors.origin import Origin
from daskcum._tensors.replicates import as_replicate, in_one_wave, with_jackknife
from daskcum._tensors.withholding import withholding


@dataclass(frozen=True)
class Request:
    kind: str
    layout: Layout  #: of the highest order
    nan_policy: str
    error_method: str | None  #: "jackknife", "formula" or "bound"
    weight_type: str | None = None
    single: bool = False
    min_samples: int = 1
    n_batches: int = 0  #: for errors
    #: Whether the batches are kept: always, never, or by default if they are small.
    keep_batches: bool | None = None
    checks_rows: bool = True  #: whether to warn of rows that the errors do not suit


def _sample_checks(samples: Samples, request: Request) -> SampleChecks:
    kind, order, method = request.kind, request.layout.order, request.error_method
    power = order * (2 if method in ("formula", "bound") else 1)
    least = 1 if request.nan_policy == "pairwise" else order  # an entry that is too short is NaN
    check = partial(check_kstat, least, request.n_batches) if kind == "kstat" else None
    # K-statistics take any whole weights as counts.
    dtype = None if samples.weights is None or kind == "kstat" else samples.weights.dtype
    weighting = Weighting.of(request.weight_type, dtype)
    return SampleChecks(
        request.nan_policy,
        power,
        raw=kind == "moment",
        check=check,
        weighting=weighting,
        single=request.single,
        n_batches=request.n_batches,
        checks_rows=request.checks_rows,
    )


def _origin(samples: Samples, request: Request, weighting: Weighting) -> Origin:
    weights = None if samples.weights is None else samples.weights.name
    # The checksum of the weights does not tell what they mean, but their errors depend on it.
    narrow = weighting.fraction_limit < 2**52 and weighting.fraction_limit
    asked = digest(
        request.kind,
        request.error_method,
        request.weight_type,
        narrow,
        *["single"] * request.single,
        *["pairwise"] * (request.nan_policy == "pairwise"),
        *[("batches", request.n_batches)] * bool(request.keep_batches),
    )
    return Origin(digest(samples.data.name, weights, request.nan_policy, weighting), asked)


def _first_pass(
    samples: Samples, request: Request, stacking: Stacking | None, allow_empty: bool
) -> FirstPassRecipe:
    checks = _sample_checks(samples, request)._replace(allow_empty=allow_empty)
    layout = request.layout
    pairwise = request.nan_policy == "pairwise"
    omit: Omit = "weights" if pairwise else request.nan_policy == "omit"
    if stacking is None:
        cuts = cut_samples(samples.chunk_rows, with_masks(layout) if pairwise else layout)
        return FirstPassRecipe(Pieces(samples, cuts, omit), checks)
    if checks.check:  # a member that is too short stops no other
        checks = checks._replace(check=partial(check_kstat, 1, 0))
    check_members(math.prod(stacking.groups) * math.prod(samples.data.shape[1:-1]))
    whole = layout.with_block_size(layout.n)
    boxing = choose_boxes(stack_job(samples, stacking, whole, request.n_batches, pairwise))
    cut = StackPieces.cut_of(samples, boxing)
    return FirstPassRecipe(StackPieces(samples, stacking.grouping, *cut, omit), checks)


def estimate(
    samples: Samples, request: Request, stacking: Stacking | None = None, allow_empty: bool = False
) -> Bundle:
    """Build the lazy bundle of orders one and up. Only those asked for later are computed."""
    first, method = _first_pass(samples, request, stacking, allow_empty), request.error_method
    view = View(Projection.of(first))
    replicas = view._replace(replicated=True) if method == "jackknife" else None
    source = Source(request.kind, samples.variables, view, method, replicas)
    source = replace(
        source,
        stacking=stacking,
        min_samples=request.min_samples,
        keep_batches=request.keep_batches,
    )
    bundle = bundle_of(source, source.summable(request.layout) if stacking else request.layout)

    origin = _origin(samples, request, first.checks.weighting)
    if stacking:
        asked = digest(origin.request, stacking.grouping.token())
        return replace(bundle, origin=replace(origin, request=asked))
    if request.min_samples > 1:
        origin = replace(origin, request=digest(origin.request, request.min_samples))
    return replace(bundle, n_samples=known_count(samples, request), origin=origin)


def known_count(samples: Samples, request: Request) -> int | None:
    """Give the number of samples, if that is known without reading them."""
    rows = samples.data.shape[0]
    counted = isinstance(rows, int) and samples.weights is None and request.nan_policy != "omit"
    return rows if counted else None


def bundle_of(source: Source, layout: Layout) -> Bundle:
    """Build the lazy bundle of orders one and up, for all of a source's variables, in `layout`."""
    bundle = _with_waiting_steps(source, layout) if source.waiting else _summed(source, layout)
    if source.replicate is not None:
        bundle = as_replicate(bundle, source.replicate)
    elif source.keep_batches is False:
        bundle = bundle.without_replicates()
    elif source.keep_batches:
        bundle = bundle.with_replicates_wanted()
    for selection in source.selections:
        bundle = selection.with_errors(bundle)
    return replace(bundle, source=source)


def _in_view(view: View, centred: bool, tensors: ByOrder) -> dict[int, TensorRecipe]:
    tensors = {**tensors, 1: zeros_like(tensors[1])} if centred else dict(tensors)
    return tensors if view.deviations is None else divided(tensors, view.deviations)


def replicates_in(
    source: Source, view: View, kind: str, layout: Layout, centred: bool
) -> Replicates:
    """Give the replicates of a plain source's variables."""
    summation = WholeSummation(view.projection, source.variables)
    replicates = summed_replicates(kind, summation, layout, view.projection.replicated)
    return replace(replicates, tensors=_in_view(view, centred, replicates.tensors))


def tensors_in(source: Source, view: View, layout: Layout, centred: bool) -> ByOrder:
    """Return a view's tensors of orders one and up: its values, or replicates if it has them."""
    kind = source.central_kind
    if view.replicated:
        return replicates_in(source, view, kind, layout, centred).tensors
    summation = WholeSummation(view.projection, source.variables)
    mean = mean_tensor(summation.summary, layout)
    values = from_central(kind, summation.moments(layout), mean, summation.summary)
    return _in_view(view, centred, values)


def losses_in(source: Source, view: View, orders: Iterable[int]) -> dict[int, Node]:
    """Return the relative errors from projecting the rows, far smaller than on the blocks."""
    projection = view.projection
    if not projection.mixed.any():
        return {}
    powers = 2 if source.error_method in ("formula", "bound") else 1
    known = (projection.noise, projection.ranges, projection.size[0], projection.raw)
    return {
        d: apply("loss", rounding.loss_on_data, d, powers * d, *known, source.matrix_loss)
        for d in orders
    }


def _summed(source: Source, layout: Layout) -> Bundle:
    """Give the values and any errors of a source that has no steps waiting."""
    if source.shrinking:
        shrunk: Bundle = source.shrinking.bundle_of(source, layout)
        return shrunk
    summation: Summation
    if source.stacking:
        summation = MemberSummation(source, layout)
        members, losses = summation.members, summation.losses(layout)
    else:
        summation, members = WholeSummation(source.view.projection, source.variables), Members()
        losses = losses_in(source, source.view, range(2, layout.order + 1))
    mean = mean_tensor(summation.summary, layout)
    bundle = Bundle(
        source.kind,
        source.variables,
        {d: TensorRecipe(source.kind, layout.with_order(d)) for d in range(1, layout.order + 1)},
        summation.summary,
        error_method=source.error_method,
        losses=losses,
        pairwise=source.pairwise,
        members=members,
    )

    replicates, by_jackknife = None, source.error_method == "jackknife"
    if source.pairwise:
        values, counts, summary, errors, replicates = pairwise_estimates(source, summation, layout)
        bundle = replace(bundle, values=values, errors=errors, counts=counts, summary=summary)
    elif source.raw and source.error_method and not by_jackknife:
        bound = source.error_method == "bound"
        values, errors, replicates = with_raw_errors(summation, layout, bound)
        if source.stacking:  # its first pass has them
            values = {1: mean, **summation.raw_moments(layout)}
        bundle = withholding(replace(bundle, values=values, errors=errors), values)
    elif source.raw or source.stacking:
        moments = summation.raw_moments(layout) if source.raw else summation.moments(layout)
        bundle = from_moments(bundle, moments)
        replicates = summed_replicates(source.kind, summation, layout) if by_jackknife else None
    else:
        bundle = _seen_through_view(bundle, source, layout)
        replicates = bundle.replicates

    bundle = replace(bundle, replicates=replicates)
    if replicates and by_jackknife:
        bundle = with_jackknife(bundle, replicates)
    return rounding.checked_when_computed(bundle, "data")


def _first(replicates: Floats) -> Floats:
    return np.array(replicates[0])


def _seen_through_view(bundle: Bundle, source: Source, layout: Layout) -> Bundle:
    """Fill in a plain source's values and any replicates. Its variables may be standardised."""
    view, kind, centred = source.view, source.central_kind, source.centred
    values, replicates = tensors_in(source, view, layout, centred), None
    if source.replicas:
        replicates = replicates_in(source, source.replicas, kind, layout, centred)
        # The first replicate is the values, but they alone take far less than matrices for each.
        if not source.replicas.projection.replicated:
            firsts = in_one_wave(
                {d: Entrywise(kind, _first, t) for d, t in replicates.tensors.items()}
            )
            view, values = source.replicas, firsts if centred else firsts | {1: values[1]}
    summary = view.projection.passes.first_pass
    if centred:
        summary = apply("summary", centred_summary, summary, view.deviations or 0.0)
    losses = losses_in(source, view, range(2, layout.order + 1))
    return replace(bundle, values=values, replicates=replicates, summary=summary, losses=losses)


def _with_waiting_steps(source: Source, layout: Layout) -> Bundle:
    """Sum the variables as they were before the waiting steps, then apply those to the blocks."""
    before = source.before_waiting()
    summed = layout.with_order(max(layout.order, 2))
    if not source.per_variable:
        summed = before.summable(default_layout(len(before.variables), summed.order))
    bundle = _summed(before, summed)
    for step in source.waiting:
        risk, bundle = step.risk(bundle), step.with_errors(bundle)
        bundle = rounding.checked_when_computed(bundle, risk) if risk else bundle
    bundle = replace(bundle, kind=source.kind)
    return bundle if layout.order > 1 else bundle.only(1)
