"""The result for some of the variables, or for linear combinations of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daskcum._algebra.subtensor import Subtensor
from daskcum._algebra.transform import Transformed, transformed_layout
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.values import Constant, apply
from daskcum._kernels.scan import exact_sum
from daskcum._layout import Floats, Ints
from daskcum._planning.sizes import default_layout
from daskcum._statistics.bundle import TensorBundle
from daskcum._statistics.rounding import followed
from daskcum._statistics.summary import Summary, mean_tensor


def _chosen_summary(summary: Summary, chosen: Ints) -> Summary:
    return summary.with_mean(None if summary.mean is None else summary.mean[:, chosen])


def subset(
    bundle: TensorBundle, variables: Sequence[int], block_size: int | None = None
) -> TensorBundle:
    chosen = np.array(variables, dtype=np.int64)
    size = block_size or default_layout(len(chosen), bundle.layout.order).block_size

    def select(tensor: TensorRecipe) -> TensorRecipe:
        few = 2**tensor.layout.order * len(chosen) < tensor.layout.n
        return Subtensor(tensor.finest() if few else tensor, chosen, size)

    return replace(
        bundle.map(select),
        variables=tuple(bundle.variables[k] for k in variables),
        summary=apply("summary", _chosen_summary, bundle.summary, chosen),
        origin=bundle.origin.then("subset", chosen),
        losses={d: apply("loss", np.take, loss, chosen) for d, loss in bundle.losses.items()},
    )


def transformed_mean(mean: Floats, matrix: Floats) -> Floats:
    """Multiply in twice the precision. A missing value spoils only the sums that it is in."""
    missing = np.isnan(mean[0])
    found = exact_sum(np.vstack([matrix.T] * 2), np.where(missing, 0.0, mean).ravel())
    found[:, matrix[:, missing].any(axis=1)] = np.nan
    return found


def _transformed_summary(summary: Summary, matrix: Floats) -> Summary:
    if summary.mean is None:
        return summary
    return summary.with_mean(transformed_mean(summary.mean, matrix))


def apply_matrix(bundle: TensorBundle, matrix: Node, variables: tuple[str, ...]) -> TensorBundle:
    """Give the result for ``x @ matrix.T``, with its losses. The caller names the step."""
    layout = transformed_layout(bundle.layout, len(variables))
    summary = apply("summary", _transformed_summary, bundle.summary, matrix)
    result = bundle.without_errors().map(lambda tensor: Transformed(tensor, matrix, layout))
    values = dict(result.values)
    if 1 in values and bundle.has_mean and bundle.kind in ("cumulant", "moment", "kstat"):
        values[1] = mean_tensor(summary, layout)
    result = replace(result, values=values, variables=variables, summary=summary)
    return followed(bundle, result, matrix)


def transform(bundle: TensorBundle, matrix: Floats, variables: tuple[str, ...]) -> TensorBundle:
    node = Node(Constant("matrix", matrix))
    return apply_matrix(bundle, node, variables).derive("transform", matrix)
