"""The result for linear combinations of the variables."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from daskcum._algebra.transform import Transformed, transformed_lanes, transformed_layout
from daskcum._engine.boxes import GivenArrays
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.values import apply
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


def apply_matrix(
    bundle: Bundle,
    matrix: Node,
    variables: tuple[str, ...],
    in_lanes: Callable[[TensorRecipe], TensorRecipe] | None = None,
) -> Bundle:
    """Give the result for ``x @ matrix.T``, with its losses.

    Each lane may have its own matrix. `in_lanes` is a quicker way for matrices of a special form.
    """
    if not (in_lanes and bundle.is_stack):  # which may yet be narrowed to a few variables
        bundle.check_whole()
    replicated = bundle.tensors[0].replicates > 1
    layout, n_members = transformed_layout(bundle.layout, len(variables)), bundle.members.grid.box

    def transformed(tensor: TensorRecipe) -> TensorRecipe:
        if not (bundle.is_stack or replicated):
            return Transformed(tensor, matrix, layout)
        if in_lanes:
            return in_lanes(tensor)
        return transformed_lanes(tensor, matrix, len(variables), math.prod(n_members))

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
    matrix: Floats  #: one for all members, or after the stack's dimensions one for each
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
        given = bundle.given_arrays() if self.matrix.ndim > 2 else GivenArrays(None)
        return apply_matrix(bundle, given.node(self.matrix), self.variables)

    def on_rows(self, source: Source, order: int) -> Source | None:
        if source.part != "value" or self.matrix.ndim > 2:  # errors are not multilinear
            return None
        if source.waiting:
            return source.then_wait(self, variables=self.variables)
        lead, n = source.lead, len(source.variables)
        chosen = np.append(np.arange(lead), n + np.arange(len(self.matrix)))
        rows = np.pad(self.matrix, ((0, 0), (lead, 0))) if lead else self.matrix
        return source.then(rows, chosen, (*source.variables[:lead], *self.variables))
