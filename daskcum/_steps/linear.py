"""The result for some of the variables, or for linear combinations of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daskcum._algebra.subtensor import Subtensor
from daskcum._algebra.transform import Transformed, transformed_layout
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.values import apply
from daskcum._layout import Floats, Ints
from daskcum._samples.linear_map import transformed_mean
from daskcum._samples.summary import Summary, mean_tensor
from daskcum._tensors.bundle import TensorBundle
from daskcum._tensors.rounding import with_losses


def _chosen_summary(summary: Summary, chosen: Ints) -> Summary:
    return summary.with_mean(None if summary.mean is None else summary.mean[:, chosen])


def subset(bundle: TensorBundle, variables: Sequence[int], block_size: int) -> TensorBundle:
    chosen = np.array(variables, dtype=np.int64)

    def select(tensor: TensorRecipe) -> TensorRecipe:
        few = 2**tensor.layout.order * len(chosen) < tensor.layout.n
        return Subtensor(tensor.finest() if few else tensor, chosen, block_size)

    return replace(
        bundle.map(select),
        variables=tuple(bundle.variables[k] for k in variables),
        summary=apply("summary", _chosen_summary, bundle.summary, chosen),
        origin=bundle.origin.then("subset", chosen),
        losses={d: apply("loss", np.take, loss, chosen) for d, loss in bundle.losses.items()},
    )


def _transformed_summary(summary: Summary, matrix: Floats) -> Summary:
    if summary.mean is None:
        return summary
    return summary.with_mean(transformed_mean(summary.mean, matrix))


def apply_matrix(bundle: TensorBundle, matrix: Node, variables: tuple[str, ...]) -> TensorBundle:
    """Give the result for ``x @ matrix.T``, with its losses. The caller names the step."""
    bundle.check_whole()
    layout = transformed_layout(bundle.layout, len(variables))
    summary = apply("summary", _transformed_summary, bundle.summary, matrix)
    result = replace(bundle.without_errors(), counts={}).map(
        lambda t: Transformed(t, matrix, layout)
    )
    values = dict(result.values)
    if 1 in values and bundle.has_mean and bundle.kind in ("cumulant", "moment", "kstat"):
        values[1] = mean_tensor(summary, layout)
    result = replace(result, values=values, variables=variables, summary=summary)
    return with_losses(bundle, result, matrix)
