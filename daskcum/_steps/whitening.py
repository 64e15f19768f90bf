"""The result for variables whose covariance is the identity."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from itertools import compress

import numpy as np

from daskcum._algebra.extraction import dense_matrix
from daskcum._engine.recipe import Node
from daskcum._engine.values import apply
from daskcum._layout import Floats
from daskcum._names import listing
from daskcum._samples.summary import Summary
from daskcum._steps.linear import apply_matrix
from daskcum._steps.standardizing import centred, check_varying
from daskcum._tensors import rounding
from daskcum._tensors.bundle import TensorBundle
from daskcum._warnings import RoundingWarning, warn

#: Below this eigenvalue of the correlation matrix, rounding decides what whitening gives.
_SINGULAR, _SINGULAR_IN_SINGLE = 1e-12, 3e-6


def signed(rows: Floats) -> Floats:
    """Make the largest component of each direction positive."""
    largest = np.take_along_axis(rows, np.abs(rows).argmax(axis=1)[:, None], axis=1)
    return np.asarray(rows * np.sign(largest) + 0.0)


def _singular_pairs(root: Floats, deviations: Floats) -> tuple[Floats, Floats]:
    """Give the singular values and the right vectors, as rows, of ``root * deviations``."""
    scaled = root * deviations
    if deviations.max() < 100 * deviations[deviations > 0].min():
        return np.linalg.svd(scaled, full_matrices=False)[1:]
    # Jacobi's method is slower, but keeps the digits of small columns beside large ones.
    from scipy.linalg.lapack import dgejsv

    options = {"joba": 2, "jobu": 0, "jobv": 0, "jobr": 0, "jobp": 0}  # for any scaling
    tall = len(scaled) == len(deviations)
    values, left, right, work, _, _ = dgejsv(scaled if tall else scaled.T, **options)
    return values * (work[0] / work[1]), (right if tall else left).T


def _correlations(covariance: Floats) -> tuple[Floats, Floats]:
    """Give the correlations, which are zero for a constant variable, and the deviations."""
    deviations = np.sqrt(np.maximum(np.diag(covariance), 0))
    units = np.where(deviations > 0, deviations, np.inf)
    return covariance / units / units[:, None], deviations


def whitening(
    covariance: Floats,
    variables: Sequence[str],
    rank: int | None = None,
    summary: Summary | None = None,
    action: str = "whiten",
    check_ties: bool = True,
) -> Floats:
    """Give the symmetric inverse square root, or the leading directions over their deviations.

    The correlation matrix decides what is singular, so the variables' units do not.
    """
    variances = np.diag(covariance)
    if spoilt := listing(compress(variables, ~np.isfinite(variances))):
        raise ValueError(
            f"cannot {action}: there are missing values (NaN) or infinite ones in {spoilt}"
        )
    correlations, deviations = _correlations(covariance)
    eigenvalues, vectors = np.linalg.eigh(correlations)
    if eigenvalues[0] < -1e-3 * eigenvalues[-1]:
        raise ValueError(
            f"cannot {action}: order 2 has a negative eigenvalue, so it is no covariance"
        )
    single = summary is not None and summary.single
    real = eigenvalues > (_SINGULAR_IN_SINGLE if single else _SINGULAR) * eigenvalues[-1]
    fewer = f", or pass rank={real.sum()} or less" if action == "whiten" and real.any() else ""
    if rank is None:
        check_varying(variances, variables, action, fewer)
    if real.sum() < (rank or len(variables)):
        involved = listing(compress(variables, np.abs(vectors[:, 0]) > 1e-3))
        raise ValueError(
            f"cannot {action}: the covariance is singular, as {involved} are linearly dependent "
            f"or there are too few samples; leave one of them out, with subset() or columns={fewer}"
            + ". Or single precision cannot tell them apart"
            * single
        )
    # The covariance is A.T @ A, with A = root * deviations = U @ diag(sizes) @ directions.
    root = (vectors[:, real] * np.sqrt(eigenvalues[real])).T[::-1]
    sizes, directions = _singular_pairs(root, deviations)
    if rank is None:
        return np.asarray(directions.T / sizes @ directions)
    if check_ties and rank < real.sum() and sizes[rank] > (1 - 1e-9) * sizes[rank - 1]:
        warn(
            RoundingWarning,
            f"the principal directions {rank} and {rank + 1} have the same variance, so rounding "
            "decides which is kept; choose another rank",
        )
    return signed(directions[:rank]) / sizes[:rank, None]


def replicated_whitening(
    covariances: Floats, variables: Sequence[str], rank: int | None, summary: Summary
) -> Floats:
    """Give the matrix for each replicate, with the first one's signs; NaN for a singular one."""
    first = whitening(covariances[0], variables, rank, summary)
    matrices = np.full((len(covariances), *first.shape), np.nan)
    for matrix, covariance in zip(matrices, covariances, strict=True):
        with contextlib.suppress(ValueError):
            found = whitening(covariance, variables, rank, summary, check_ties=False)
            matrix[:] = found * np.sign((found * first).sum(axis=1, keepdims=True))
    return matrices


def _unless_negative(covariance: Floats, variables: Sequence[str], action: str) -> Floats:
    if lacking := listing(compress(variables, map(any, np.isnan(covariance)))):
        raise ValueError(f"cannot {action}: {lacking} have too few rows in common for a covariance")
    eigenvalues = np.linalg.eigvalsh(_correlations(covariance)[0])
    if eigenvalues[0] < -_SINGULAR * eigenvalues[-1]:
        raise ValueError(
            f"cannot {action}: the correlations have a negative eigenvalue, {eigenvalues[0]:.2g}, "
            "as can happen with nan_policy='pairwise', so some sum of the variables would have a "
            "negative variance. Pass nan_policy='omit', or use analysis.shrink on the data"
        )
    return covariance


def checked_covariance(bundle: TensorBundle, action: str) -> Node:
    """Give order two. Refuse that of a pairwise result, if no samples could have it."""
    covariance = dense_matrix(bundle.values[2])
    if not bundle.pairwise:
        return covariance
    return apply("matrix", _unless_negative, covariance, bundle.variables, action)


def _matrix(bundle: TensorBundle, rank: int | None) -> Node:
    covariance = checked_covariance(bundle, "whiten")
    return apply("whitening", whitening, covariance, bundle.variables, rank, bundle.summary)


def _loss(matrix: Floats, magnitudes: rounding.Magnitudes) -> float:
    return float(np.max(magnitudes.noise_of(matrix)) ** 2)


def matrix_and_loss(bundle: TensorBundle, rank: int | None) -> tuple[Node, Node]:
    bundle = centred(bundle, "whiten")
    matrix = _matrix(bundle, rank)
    return matrix, apply("loss", _loss, matrix, rounding.magnitudes(bundle, 2))


def whiten(bundle: TensorBundle, rank: int | None, variables: tuple[str, ...]) -> TensorBundle:
    """Whiten on the blocks. The caller names the step."""
    bundle = centred(bundle, "whiten")
    return apply_matrix(bundle, _matrix(bundle, rank), variables)
