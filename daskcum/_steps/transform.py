"""The result for linear combinations of the variables."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from daskcum._algebra.transform import Transformed, transformed_lanes, transformed_layout
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.values import Constant, apply
from daskcum._layout import Floats, Layout
from daskcum._refusals import PAIRWISE_TRANSFORM
from daskcum._samples.linear_map import transformed_mean
from daskcum._samples.source import Source
from daskcum._samples.summary import Summary, mean_tensor
from daskcum._steps.step import Step
from daskcum._tensors.bundle import Bundle, check_shared_rows
from daskcum._tensors.origin import Token
from daskcum._tensors.rounding import with_losses
from daskcum._tensors.withholding import still_undefined


def _transformed_summary(summary: Summary, matrix: Floats) -> Summary:
    if summary.mean is None:
        return summary
    mean = transformed_mean(summary.mean, matrix)
    return summary.with_mean(np.where(np.asarray(summary.n_samples == 0)[..., None], np.nan, mean))


def apply_matrix(bundle: Bundle, matrix: Node, variables: tuple[str, ...]) -> Bundle:
    """Give the result for ``x @ matrix.T``, with its losses. Each lane may have its own matrix."""
    bundle.check_whole()
    replicated = bundle.tensors[0].replicates > 1
    layout, n_members = transformed_layout(bundle.layout, len(variables)), bundle.members.grid.box

    def transformed(tensor: TensorRecipe) -> TensorRecipe:
        if bundle.is_stack or replicated:
            return transformed_lanes(tensor, matrix, len(variables), math.prod(n_members))
        return Transformed(tensor, matrix, layout)

    result = replace(bundle.without_errors(), counts={}, variables=variables).map(transformed)
    if replicated:  # only their spread counts
        return result
    summary = apply("summary", _transformed_summary, bundle.summary, matrix)
    values = dict(result.values)
    if 1 in values and bundle.has_mean and bundle.kind in ("cumulant", "moment", "kstat"):
        values[1] = mean_tensor(summary, result.layout)
    values = still_undefined(bundle, values)
    return with_losses(bundle, replace(result, values=values, summary=summary), matrix)


@dataclass(frozen=True, eq=False)
class Transform(Step):
    matrix: Floats
    variables: tuple[str, ...]

    def token(self, bundle: Bundle) -> Token:
        return Token("transform", (self.matrix,))

    def check(self, bundle: Bundle) -> None:
        check_shared_rows(bundle, PAIRWISE_TRANSFORM, "transform")

    def layout(self, bundle: Bundle) -> Layout:
        return transformed_layout(bundle.layout, len(self.variables))

    def risk(self, bundle: Bundle) -> str:
        return "transform"

    def on_blocks(self, bundle: Bundle) -> Bundle:
        return apply_matrix(bundle, Node(Constant("matrix", self.matrix)), self.variables)

    def on_rows(self, source: Source, order: int) -> Source | None:
        if source.part != "value":  # errors are not multilinear
            return None
        if source.waiting:
            return source.then_wait(self, variables=self.variables)
        lead, n = source.lead, len(source.variables)
        chosen = np.append(np.arange(lead), n + np.arange(len(self.matrix)))
        rows = np.pad(self.matrix, ((0, 0), (lead, 0))) if lead else self.matrix
        return source.then(rows, chosen, (*source.variables[:lead], *self.variables))
