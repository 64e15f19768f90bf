"""Contract one tensor with vectors, as often as an optimiser asks, and check the rounding."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from daskcum._algebra import reductions
from daskcum._algebra.extraction import dense_matrix, diagonal
from daskcum._engine.recipe import Node
from daskcum._engine.values import Computed, Constant, apply, known_value
from daskcum._hashing import digest
from daskcum._layout import Floats
from daskcum._samples.linear_map import transformed_mean
from daskcum._samples.summary import Summary, bare_summary
from daskcum._tensors import rounding
from daskcum._tensors.bundle import TensorBundle


class _Scales(NamedTuple):
    magnitudes: rounding.Magnitudes
    covariance: Floats | None
    summary: Summary


def _scales(
    magnitudes: rounding.Magnitudes, covariance: Floats | None, summary: Summary
) -> _Scales:
    return _Scales(magnitudes, None if covariance is None else np.nan_to_num(covariance), summary)


class Contraction:
    def __init__(self, bundle: TensorBundle) -> None:
        self._bundle = bundle
        (self._order, self._tensor), second = *bundle.values.items(), bundle.second
        magnitudes = rounding.magnitudes(bundle, self._order)
        self._scales = apply(
            "magnitudes", _scales, magnitudes, second and dense_matrix(second), bundle.summary
        )

    def __call__(self, vector: Floats, times: int) -> float | TensorBundle:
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
        return TensorBundle("tensor", bundle.variables, {rest: left}, bare, losses=losses)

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
