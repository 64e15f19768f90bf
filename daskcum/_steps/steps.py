"""Take a step with a result: down on its data if it has them, or else on its blocks."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from daskcum._algebra.extraction import diagonal
from daskcum._algebra.subtensor import Pinned, reblock
from daskcum._algebra.transform import transformed_layout
from daskcum._engine.recipe import Node
from daskcum._engine.values import Constant, apply
from daskcum._layout import Floats, Index, Layout, Uneven
from daskcum._names import numbered
from daskcum._planning.routes import is_worth_leaving, transform_time
from daskcum._planning.sizes import default_layout
from daskcum._samples.summary import Summary, bare_summary
from daskcum._steps import linear, standardizing, whitening
from daskcum._steps.source import Source
from daskcum._tensors import conversion, rounding
from daskcum._tensors.bundle import TensorBundle, check_orders, check_shared_rows
from daskcum._tensors.origin import Origin


def values_source(bundle: TensorBundle) -> Source | None:
    """Give the source, unless the values are errors, which are not multilinear."""
    return None if bundle.source is None or bundle.source.of_errors else bundle.source


def _bare(summary: Summary) -> Summary:
    return bare_summary(summary.fingerprint, summary)


@np.errstate(all="ignore")
def _contracted_loss(magnitudes: rounding.Magnitudes, pinned: Index, own: Floats) -> Floats:
    """Hold the noise against the diagonal, or where that is zero, against the factors' sizes."""

    def entry(factors: Floats) -> Floats:
        rest = factors[-len(own) :] ** (magnitudes.order - len(pinned))
        return np.asarray(factors[list(pinned)].prod() * rest)

    loss = entry(magnitudes.noise) / np.abs(own)
    return np.where(
        np.isfinite(loss), loss, entry(np.nan_to_num(magnitudes.noise / magnitudes.sizes))
    )


def pinned_layout(source: Source, layout: Layout) -> Layout:
    """Lay out the tensor that, with the source's modes pinned, gives one of `layout`."""
    groups = [1] * source.lead + [layout.n]
    return Uneven.of(groups, layout.order + len(source.pinned), layout.block_size)


def _contracted(source: Source, layout: Layout) -> TensorBundle:
    whole = source.bundle(pinned_layout(source, layout))
    order, rest = whole.layout.order, layout.order
    values, errors = (
        {rest: Pinned(tensors[order], source.pinned, source.lead)} if tensors else {}
        for tensors in (whole.values, whole.errors)
    )
    diagonals = source.without_errors().bundle(source.diagonal_layout(order))
    magnitudes, own = rounding.magnitudes(diagonals, order), diagonal(values[rest])
    return replace(
        whole,
        kind="tensor",
        variables=source.variables[source.lead :],
        values=values,
        errors=errors,
        summary=apply("summary", _bare, whole.summary),
        losses={rest: apply("loss", _contracted_loss, magnitudes, source.pinned, own)},
    )


def from_source(like: TensorBundle, source: Source, layout: Layout, origin: Origin) -> TensorBundle:
    """Sum a result afresh, with the orders of `like` if it is a set, or else that of `layout`."""
    summed = layout
    if source.replicates > 1:
        size = default_layout(layout.n, layout.order, source.replicates).block_size
        summed = layout.with_block_size(min(size, layout.block_size))
    bundle = _contracted(source, summed) if source.pinned else source.bundle(summed)
    if len(like.values) == 1:
        bundle = bundle.only(layout.order)
    if source.of_errors:
        bundle = bundle.only_errors()
    bundle = bundle.map(lambda tensor: reblock(tensor, layout.block_size))
    n_samples = None if source.pinned else like.n_samples
    return replace(bundle, source=source, origin=origin, n_samples=n_samples)


def blocks_time(bundle: TensorBundle, source: Source) -> float:
    return source.blocks_time or source.whole_time(bundle.layout)


def settled(before: TensorBundle, after: TensorBundle, risk: str | None = None) -> TensorBundle:
    """Compute a step on the blocks unless they are lazy. `risk` names one that can lose digits."""
    if before.lazy:
        return rounding.checked_when_computed(after, risk) if risk else after
    after = after.computed()
    if risk:
        rounding.check_now(after, risk)
    return after


def _step(
    bundle: TensorBundle,
    origin: Origin,
    on_blocks: Callable[[], TensorBundle],
    moved: Source | None,
    layout: Layout,
    risk: str | None,
) -> TensorBundle:
    """Take the route of the data, which keeps more digits and the errors.

    The blocks can be far quicker only where the new variables outnumber the samples' own.
    """
    if bundle.source and moved:
        seconds = math.inf
        if layout.n > len(moved.samples.variables) and not moved.error_method:
            seconds = blocks_time(bundle, bundle.source)
            seconds += 0 if layout is bundle.layout else transform_time(bundle.layout, layout.n)
        if not is_worth_leaving(moved.whole_time(layout), seconds):
            return from_source(bundle, moved, layout, origin)
        moved = replace(moved, blocks_time=seconds)
    return settled(bundle, replace(on_blocks(), origin=origin, source=moved), risk)


def subset(bundle: TensorBundle, variables: Sequence[int]) -> TensorBundle:
    source, layout = bundle.source, default_layout(len(variables), bundle.layout.order)
    if source:
        chosen = np.array(variables, dtype=np.int64)
        seconds, earlier = blocks_time(bundle, source), source.blocks_time
        source = source.select(np.append(np.arange(source.lead), chosen + source.lead))
        # A subset loses nothing on the blocks, and has the whole tensor's very bits.
        if is_worth_leaving(seconds, source.whole_time(layout)):
            return from_source(bundle, source, layout, bundle.origin.then("subset", chosen))
        source = replace(source, blocks_time=earlier)
    chosen_bundle = linear.subset(bundle, variables, layout.block_size)
    return settled(bundle, replace(chosen_bundle, source=source))


def transform(bundle: TensorBundle, matrix: Floats, variables: tuple[str, ...]) -> TensorBundle:
    check_shared_rows(bundle, "transform")
    if source := values_source(bundle):
        lead, n = source.lead, len(source.variables)
        chosen = np.append(np.arange(lead), n + np.arange(len(matrix)))
        rows = np.pad(matrix, ((0, 0), (lead, 0))) if lead else matrix
        source = source.then(rows, chosen, (*source.variables[:lead], *variables))
    return _step(
        bundle,
        bundle.origin.then("transform", matrix),
        lambda: linear.apply_matrix(bundle, Node(Constant("matrix", matrix)), variables),
        source,
        transformed_layout(bundle.layout, len(matrix)),
        "transform",
    )


def standardize(bundle: TensorBundle, constant: str) -> TensorBundle:
    check_orders(bundle, "standardize", [2])
    arguments = () if constant == "raise" else ("standardize", constant)
    return _step(
        bundle,
        bundle.origin.then("standardize", *arguments),
        lambda: standardizing.standardize(bundle, constant),
        bundle.source and bundle.source.standardize(constant, bundle.layout.order),
        bundle.layout,
        "convert" if bundle.kind == "moment" else None,
    )


def whiten(bundle: TensorBundle, rank: int | None) -> TensorBundle:
    check_orders(bundle, "whiten", [2])
    variables = bundle.variables if rank is None else numbered(rank)
    return _step(
        bundle,
        bundle.origin.then("whiten", *(() if rank is None else ("whiten", rank))),
        lambda: whitening.whiten(bundle, rank, variables),
        bundle.source and bundle.source.whiten(rank, variables, bundle.layout.order),
        transformed_layout(bundle.layout, len(variables)),
        "whiten",
    )


def _checked(matrix: Floats, loss: float, summary: Summary) -> Floats:
    rounding.check("whitening", 2, np.array(loss), (), summary)
    return matrix


def whitening_matrix(bundle: TensorBundle, rank: int | None) -> Node:
    """Give the node of the matrix alone, which warns if the covariance does not determine it."""
    check_orders(bundle, "whiten", [2])
    found = (
        bundle.source.whitening(rank) if bundle.source else whitening.matrix_and_loss(bundle, rank)
    )
    return apply("whitening", _checked, *found, bundle.summary)


def convert(bundle: TensorBundle, kind: str) -> TensorBundle:
    check_orders(bundle, "convert", ())
    if kind == bundle.kind:
        return bundle
    return _step(
        bundle,
        bundle.origin.then("convert", kind),
        lambda: conversion.convert(bundle, kind),
        bundle.source and bundle.source.convert(kind),
        bundle.layout,
        "convert",
    )
