"""Contract a tensor with vectors, and check the rounding."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from daskcum._algebra import reductions
from daskcum._algebra.entrywise import OneBlock
from daskcum._algebra.extraction import dense_matrix, diagonal
from daskcum._algebra.polynomial import ByOrder
from daskcum._algebra.subtensor import reblock
from daskcum._algebra.transform import contracted_lanes
from daskcum._engine.boxes import whole_block
from daskcum._engine.recipe import Node
from daskcum._engine.values import Computed, Constant, apply, known_value
from daskcum._hashing import digest
from daskcum._layout import Block, Floats, Layout
from daskcum._samples.linear_map import transformed_mean
from daskcum._samples.summary import Summary, bare_summary, exact_mean_of
from daskcum._steps.route import computed_unless_lazy, on_blocks, take_step
from daskcum._steps.transform import Transform
from daskcum._tensors import rounding
from daskcum._tensors.bundle import Bundle
from daskcum._tensors.replicates import warn_if_dropped, with_jackknife


class _Scales(NamedTuple):
    magnitudes: rounding.Magnitudes
    covariance: Floats | None
    summary: Summary


def _scales(
    magnitudes: rounding.Magnitudes, covariance: Floats | None, summary: Summary
) -> _Scales:
    return _Scales(magnitudes, None if covariance is None else np.nan_to_num(covariance), summary)


class Contraction:
    """Contracts one tensor with vectors, reusing its rounding scales across repeated calls."""

    def __init__(self, bundle: Bundle) -> None:
        self._bundle = bundle
        (self._order, self._tensor), second = *bundle.values.items(), bundle.second
        magnitudes = rounding.magnitudes(bundle, self._order)
        self._scales = apply(
            "magnitudes", _scales, magnitudes, second and dense_matrix(second), bundle.summary
        )

    def __call__(self, vector: Floats, times: int) -> float | Bundle:
        bundle, order = self._bundle, self._order
        found: dict[Node, Any] = {self._scales: None}
        blocks = reductions.contract(self._tensor, vector, times, found)
        scales: _Scales = found[self._scales]
        summary = scales.summary
        if order == 1 and bundle.kind != "central_moment" and summary.mean is not None:
            return float(transformed_mean(summary.mean, vector[None])[0, 0])
        if times == order:
            rounding.check("contract", order, self._loss(scales, vector, blocks[()]), (), summary)
            return float(blocks[()][0])

        left = Computed("tensor", self._tensor.layout.with_order(order - times), blocks)
        magnitudes, rest = scales.magnitudes, left.layout.order
        with np.errstate(all="ignore"):
            noise = magnitudes.noise_of(vector) ** times * magnitudes.noise**rest
            loss = noise / np.abs(known_value(diagonal(left)))
            if not (loss <= rounding.tolerance(summary.single)).all():
                # An entry that is small by right is held against the sizes of its factors.
                whole = self._loss(scales, vector, reductions.contract(left, vector, rest)[()])
                natural = (
                    whole ** (times / order)
                    * np.nan_to_num(magnitudes.noise / magnitudes.sizes) ** rest
                )
                # A diagonal of zeros would hide the noise from later steps, so it is told now.
                worst = np.where(np.isinf(loss), np.maximum(natural, whole), np.fmin(natural, loss))
                rounding.check("contract", order, worst, (), summary)
                loss = np.where(np.isfinite(loss), loss, natural)
        bare = Node(Constant("summary", bare_summary(digest(*blocks.values()), summary)))
        losses = {rest: Node(Constant("loss", loss))}
        result = Bundle("tensor", bundle.variables, {rest: left}, bare, losses=losses)
        if bundle.replicates and bundle.replicates.may_keep(bundle.replicate_bytes):
            tensors = {rest: contracted_lanes(bundle.replicates.tensors[order], vector, times)}
            result = with_jackknife(result, replace(bundle.replicates, tensors=tensors)).computed()
        warn_if_dropped([bundle], result)
        return result

    def _loss(self, scales: _Scales, vector: Floats, value: Floats) -> Floats:
        kind, order, covariance = self._bundle.kind, self._order, scales.covariance
        noise = scales.magnitudes.noise_of(vector[None])
        gaps = self._bundle.pairwise or not scales.magnitudes.sizes[vector != 0].all()
        if np.isnan(value[0]) and gaps:
            return np.zeros(1)  # from a variable with missing values
        with np.errstate(all="ignore"):
            variance = None if covariance is None else np.array([vector @ covariance @ vector])
        sizes = rounding.sizes_of(kind, order, value, variance)
        return rounding.loss_of(order, noise, sizes, rounding.is_given(self._bundle))


def contract_members(stack: Bundle, vector: Floats, times: int) -> Bundle:
    """Contract the one order of a stack, or of a member that was chosen from a lazy one.

    ``x @ vector`` becomes a further variable, in front, and the entries that begin with it are
    the contraction. With no mode left, it is the only variable.
    """
    n, order = len(vector), stack.layout.order
    matrix = np.vstack([vector, np.eye(n)]) if times < order else vector[None]
    step = Transform(matrix, ("x @ vector", *stack.variables)[: len(matrix)])
    if times == order:  # it gives plain numbers
        stack = stack.without_errors()
    if stack.pairwise:  # its entries are summed as they are
        wider = computed_unless_lazy(stack, on_blocks(stack, step), "contract")
    else:
        wider = take_step(stack, step)
    if times == order:
        return wider
    rest, whole = Layout(n, order - times, n), Block.up_to(Layout(n, order, n))

    def pinned(tensors: ByOrder) -> ByOrder:
        if not tensors:
            return {}
        call = (whole.order, rest.order, whole_block(reblock(tensors[order], n + 1)))
        return {rest.order: OneBlock("pinned", rest, *call, replicates=tensors[order].replicates)}

    loss = wider.losses.get(order)

    left = replace(
        wider,
        kind="tensor",
        variables=stack.variables,
        values=pinned(wider.values),
        errors=pinned(wider.errors),
        replicates=wider.replicates
        and replace(wider.replicates, tensors=pinned(wider.replicates.tensors)),
        summary=apply("summary", _without_first, wider.summary),
        losses={rest.order: apply("loss", _with_first, loss)} if loss else {},
        origin=stack.origin.then("contract", "contract", vector, times),
        source=None,
    )
    return computed_unless_lazy(stack, left)


def _without_first(summary: Summary) -> Summary:
    return summary.with_mean(exact_mean_of(summary)[..., 1:])


def _with_first(loss: Floats) -> Floats:
    return np.maximum(loss[..., :1], loss[..., 1:])
