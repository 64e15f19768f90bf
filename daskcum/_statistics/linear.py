"""The result for some of the variables, or for linear combinations of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daskcum._algebra.polynomial import ByOrder
from daskcum._algebra.subtensor import Subtensor
from daskcum._algebra.transform import Transformed, transformed_layout
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.values import Constant, apply
from daskcum._kernels.scan import exact_sum
from daskcum._layout import Floats, Ints
from daskcum._planning.sizes import default_layout
from daskcum._statistics.bundle import TensorBundle
from daskcum._statistics.summary import Summary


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
    )


def _transformed_summary(summary: Summary, matrix: Floats) -> Summary:
    if summary.mean is None:
        return summary
    return summary.with_mean(exact_sum(np.vstack([matrix.T] * 2), summary.mean.ravel()))


def transformed_tensors(
    bundle: TensorBundle, series: ByOrder, matrix: Node, n: int
) -> dict[int, TensorRecipe]:
    layout = transformed_layout(bundle.layout, n)
    return {d: Transformed(tensor, matrix, layout) for d, tensor in series.items()}


def transform(bundle: TensorBundle, matrix: Floats, variables: tuple[str, ...]) -> TensorBundle:
    node = Node(Constant("matrix", matrix))
    return bundle.derive(
        "transform",
        matrix,
        values=transformed_tensors(bundle, bundle.values, node, len(matrix)),
        variables=variables,
        summary=apply("summary", _transformed_summary, bundle.summary, matrix),
    )
