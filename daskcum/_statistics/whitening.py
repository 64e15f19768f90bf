"""The result for variables whose covariance is the identity."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress

import numpy as np

from daskcum._algebra.extraction import dense_matrix
from daskcum._engine.values import apply
from daskcum._layout import Floats
from daskcum._names import listing
from daskcum._statistics.bundle import TensorBundle
from daskcum._statistics.linear import (
    transformed_tensors,
)
from daskcum._statistics.standardizing import (
    centred_summary,
    centred_tensors,
    standard_deviations,
)

#: Below this eigenvalue of the correlation matrix, rounding decides what whitening gives.
_SINGULAR = 1e-12


def whitening(covariance: Floats, variables: Sequence[str], action: str = "whiten") -> Floats:
    """Give the symmetric inverse square root, accurately however the variables are scaled."""
    if spoilt := listing(compress(variables, np.isnan(np.diag(covariance)))):
        raise ValueError(f"cannot {action}: there are missing values (NaN) in {spoilt}")
    deviations = standard_deviations(np.diag(covariance), variables, action)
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
    centred = centred_tensors(bundle, "whiten")
    matrix = apply("whitening", whitening, dense_matrix(centred[2]), bundle.variables)
    values = transformed_tensors(
        bundle, dict(sorted(centred.items())), matrix, len(bundle.variables)
    )
    summary = apply("summary", centred_summary, bundle.summary)
    return bundle.derive("whiten", values=values, summary=summary)
