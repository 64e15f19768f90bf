"""The tensors of transformed, chosen, standardised or whitened variables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from daskcum._algebra.polynomial import ByOrder, Entrywise, Vector, zeros_like
from daskcum._algebra.subtensor import Subtensor, dense_matrix, diagonal
from daskcum._algebra.transform import Transformed, transformed_layout
from daskcum._engine.recipe import Constant, Node, TensorRecipe, apply
from daskcum._kernels.scan import exact_sum
from daskcum._kernels.summary import Summary
from daskcum._layout import Floats, Ints
from daskcum._names import listing
from daskcum._planning.sizes import default_layout
from daskcum._statistics.bundle import TensorBundle
from daskcum._statistics.conversion import check_series, mean_tensor, powers, to_central

#: Below this eigenvalue of the correlation matrix, rounding decides what whitening gives.
_SINGULAR = 1e-12


def _chosen_summary(summary: Summary, chosen: Ints) -> Summary:
    return summary.derive(chosen, mean=None if summary.mean is None else summary.mean[:, chosen])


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
        token=None,
    )


def _transformed_summary(summary: Summary, matrix: Floats) -> Summary:
    if summary.mean is None:
        return summary.derive(matrix)
    return summary.derive(matrix, mean=exact_sum(np.vstack([matrix.T] * 2), summary.mean.ravel()))


def _transformed(
    bundle: TensorBundle, series: ByOrder, matrix: Node, n: int
) -> dict[int, TensorRecipe]:
    layout = transformed_layout(bundle.layout, n)
    return {d: Transformed(tensor, matrix, layout) for d, tensor in series.items()}


def transform(bundle: TensorBundle, matrix: Floats, variables: tuple[str, ...]) -> TensorBundle:
    node = Node(Constant("matrix", matrix))
    return bundle.derive(
        values=_transformed(bundle, bundle.values, node, len(matrix)),
        variables=variables,
        summary=apply("summary", _transformed_summary, bundle.summary, matrix),
    )


def _centred(bundle: TensorBundle, action: str) -> ByOrder:
    """Give the tensors of the same kind for the data less its mean."""
    check_series(bundle, action)
    if 2 not in bundle.values:
        raise ValueError(f"cannot {action} a result of order 1: that needs order 2")
    higher = to_central(bundle) if bundle.kind == "moment" else bundle.values
    return {**higher, 1: zeros_like(mean_tensor(bundle.summary, bundle.layout))}


def _centred_summary(summary: Summary, step: str) -> Summary:
    assert summary.mean is not None
    return summary.derive(step, mean=summary.mean - summary.mean)


def _deviations(variances: Floats, variables: Sequence[str], action: str) -> Floats:
    if constant := listing(compress(variables, variances <= 0)):
        raise ValueError(
            f"cannot {action}: the variance of {constant} is zero, so the covariance "
            "is singular; leave constant variables out, with subset() or columns="
        )
    return np.sqrt(variances)


def standardize(bundle: TensorBundle) -> TensorBundle:
    centred = _centred(bundle, "standardize")
    deviations = apply("scale", _deviations, diagonal(centred[2]), bundle.variables, "standardize")
    scales = powers(Vector("scale", bundle.layout, deviations), bundle.layout.order)
    values = {d: Entrywise("standardize", np.divide, centred[d], scales[d]) for d in scales}
    summary = apply("summary", _centred_summary, bundle.summary, "standardize")
    return bundle.derive(values=values, summary=summary)


def whitening(covariance: Floats, variables: Sequence[str], action: str = "whiten") -> Floats:
    """Give the symmetric inverse square root, accurately however the variables are scaled."""
    if spoilt := listing(compress(variables, np.isnan(np.diag(covariance)))):
        raise ValueError(f"cannot {action}: there are missing values (NaN) in {spoilt}")
    deviations = _deviations(np.diag(covariance), variables, action)
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    if eigenvalues[0] < _SINGULAR * eigenvalues[-1]:
        involved = listing(compress(variables, np.abs(vectors[:, 0]) > 1e-3))
        raise ValueError(
            f"cannot {action}: the covariance is singular, as {involved} are linearly dependent "
            "or there are too few samples; leave one of them out, with subset() or columns="
        )
    matrix = (vectors / np.sqrt(eigenvalues)).T / deviations
    left, _, right = np.linalg.svd(matrix)
    return np.asarray((left @ right).T @ matrix)


def whiten(bundle: TensorBundle) -> TensorBundle:
    centred = _centred(bundle, "whiten")
    matrix = apply("whitening", whitening, dense_matrix(centred[2]), bundle.variables)
    values = _transformed(bundle, dict(sorted(centred.items())), matrix, len(bundle.variables))
    summary = apply("summary", _centred_summary, bundle.summary, "whiten")
    return bundle.derive(values=values, summary=summary)
