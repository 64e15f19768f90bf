"""The result for variables whose covariance is the identity."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskcum._algebra.extraction import dense_matrix
from daskcum._algebra.regression import SINGULAR, SINGULAR_IN_SINGLE
from daskcum._engine.recipe import Node
from daskcum._engine.values import apply
from daskcum._layout import Floats
from daskcum._names import listing, numbered
from daskcum._planning.limits import whole_number
from daskcum._refusals import PAIRWISE_CONVERT
from daskcum._samples.source import Source
from daskcum._samples.summary import Summary
from daskcum._steps.fitted import FittedStep
from daskcum._steps.standardize import (
    centred,
    check_varying,
)
from daskcum._sums.estimate import losses_in
from daskcum._tensors import rounding
from daskcum._tensors.bundle import Bundle, check_orders, check_shared_rows
from daskcum._tensors.origin import Token
from daskcum._warnings import RoundingWarning, warn


def signed(rows: Floats) -> Floats:
    """Make the largest component of each direction positive."""
    largest = np.take_along_axis(rows, np.abs(rows).argmax(axis=-1)[..., None], axis=-1)
    return np.asarray(rows * np.sign(largest) + 0.0)


def _by_jacobi(scaled: Floats) -> tuple[Floats, Floats]:
    """Return singular values and right vectors by Jacobi's SVD, accurate for small columns."""
    from scipy.linalg.lapack import dgejsv

    options = {"joba": 2, "jobu": 0, "jobv": 0, "jobr": 0, "jobp": 0}  # for any scaling
    square = len(scaled) == scaled.shape[1]
    values, left, right, work, _, _ = dgejsv(scaled if square else scaled.T, **options)
    return values * (work[0] / work[1]), (right if square else left).T


class _Spectra(NamedTuple):
    """The eigendecomposition of each lane's correlation matrix, which decides its rank."""

    deviations: Floats
    eigenvalues: Floats  #: ascending
    vectors: Floats
    real: NDArray[np.bool_]  #: for each eigenvalue, whether it is more than rounding

    @classmethod
    def of(cls, covariances: Floats, single: bool) -> _Spectra:
        deviations = np.sqrt(np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 0))
        units = np.where(deviations > 0, deviations, np.inf)  # so a constant has zeros
        eigenvalues, vectors = np.linalg.eigh(covariances / units[:, None] / units[..., None])
        real = eigenvalues > (SINGULAR_IN_SINGLE if single else SINGULAR) * eigenvalues[:, -1:]
        return cls(deviations, eigenvalues, vectors, real)

    def principal_axes(self) -> tuple[Floats, Floats]:
        """Return each lane's principal standard deviations, and its principal axes as rows."""
        # The covariance is A.T @ A, with A = root * deviations = U @ diag(sizes) @ directions.
        lengths = np.sqrt(np.where(self.real, self.eigenvalues, 0.0))
        scaled = (self.vectors * lengths[:, None]).swapaxes(1, 2)[:, ::-1] * self.deviations[
            :, None
        ]
        _, sizes, directions = np.linalg.svd(scaled)
        least = self.deviations.min(axis=1, where=self.deviations > 0, initial=np.inf)
        for lane in np.flatnonzero(self.deviations.max(axis=1) >= 100 * least):
            rank = self.real[lane].sum()
            sizes[lane, :rank], directions[lane, :rank] = _by_jacobi(scaled[lane, :rank])
        return sizes, directions


@np.errstate(all="ignore")
def _matrices(sizes: Floats, directions: Floats, rank: int | None) -> Floats:
    if rank is None:
        return np.asarray(directions.swapaxes(1, 2) / sizes[:, None] @ directions)
    return signed(directions[:, :rank]) / sizes[:, :rank, None]


def whitening(
    covariance: Floats,
    variables: Sequence[str],
    rank: int | None = None,
    summary: Summary | None = None,
    action: str = "whiten",
) -> Floats:
    """Return the symmetric inverse square root, or `rank` principal axes scaled to variance 1.

    The correlation matrix decides what is singular, so the variables' units do not.
    """
    variances = np.diag(covariance)
    if spoilt := listing(compress(variables, ~np.isfinite(variances))):
        raise ValueError(
            f"cannot {action}: there are missing values (NaN) or infinite ones in {spoilt}"
        )
    single = summary is not None and summary.single
    spectra = _Spectra.of(covariance[None], single)
    eigenvalues, vectors, real = spectra.eigenvalues[0], spectra.vectors[0], spectra.real[0]
    if eigenvalues[0] < -1e-3 * eigenvalues[-1]:
        raise ValueError(
            f"cannot {action}: order 2 has a negative eigenvalue, so it is no covariance"
        )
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
    sizes, directions = spectra.principal_axes()
    if rank and rank < real.sum() and sizes[0, rank] > (1 - 1e-9) * sizes[0, rank - 1]:
        warn(
            RoundingWarning,
            f"the principal directions {rank} and {rank + 1} have the same variance, so rounding "
            "decides which is kept; choose another rank",
        )
    return np.asarray(_matrices(sizes, directions, rank)[0])


def _lane_whitening(
    covariances: Floats, rank: int | None, summary: Summary, replicated: bool
) -> Floats:
    """Return each lane's whitening matrix, NaN if none exists. Signs follow replicate 0."""
    n = covariances.shape[-1]
    flat = covariances.reshape(-1, n, n)
    spectra = _Spectra.of(
        np.where(np.isfinite(flat).all(axis=(1, 2), keepdims=True), flat, 0), summary.single
    )
    matrices = _matrices(*spectra.principal_axes(), rank)
    negative = spectra.eigenvalues[:, 0] < -1e-3 * spectra.eigenvalues[:, -1]
    matrices[negative | (spectra.real.sum(axis=1) < (rank or n))] = np.nan
    matrices = matrices.reshape(*covariances.shape[:-2], -1, n)
    if replicated:
        matrices *= np.sign((matrices * matrices[0]).sum(axis=-1, keepdims=True))
    return matrices


def unless_negative(covariance: Floats, variables: Sequence[str], action: str) -> Floats:
    if lacking := listing(compress(variables, map(any, np.isnan(covariance)))):
        raise ValueError(f"cannot {action}: {lacking} have too few rows in common for a covariance")
    eigenvalues = _Spectra.of(covariance[None], False).eigenvalues[0]
    if eigenvalues[0] < -SINGULAR * eigenvalues[-1]:
        raise ValueError(
            f"cannot {action}: the correlations have a negative eigenvalue, {eigenvalues[0]:.2g}, "
            "as can happen with nan_policy='pairwise', so some sum of the variables would have a "
            "negative variance. Pass nan_policy='omit', or use analysis.shrink on the data"
        )
    return covariance


def checked_covariance(bundle: Bundle, action: str) -> Node:
    """Return the covariance. Refuse a pairwise one with NaN or a negative eigenvalue."""
    covariance = dense_matrix(bundle.values[2])
    if not bundle.pairwise:
        return covariance
    return apply("matrix", unless_negative, covariance, bundle.variables, action)


def _loss(matrix: Floats, magnitudes: rounding.Magnitudes) -> float:
    return float(np.max(magnitudes.noise_of(matrix)) ** 2)


def _checked(matrix: Floats, loss: float, summary: Summary) -> Floats:
    rounding.check("whitening", 2, np.array(loss), (), summary)
    return matrix


@dataclass(frozen=True)
class Whiten(FittedStep):
    action, label = "whiten", "whitening"
    rank: int | None

    @classmethod
    def of(cls, rank: Any, variables: Sequence[str]) -> Whiten:
        return cls(None if rank is None else whole_number(rank, "rank", 1, len(variables)))

    def token(self, bundle: Bundle) -> Token:
        return Token("whiten", () if self.rank is None else ("whiten", self.rank))

    def check(self, bundle: Bundle) -> None:
        check_orders(bundle, "whiten", [2])
        if bundle.kind == "moment":
            check_shared_rows(bundle, PAIRWISE_CONVERT, "centre or convert")

    def risk(self, bundle: Bundle) -> str:
        return "whiten"

    def variables_after(self, old: tuple[str, ...]) -> tuple[str, ...]:
        return old if self.rank is None else numbered(self.rank)

    def matrix_of_blocks(self, bundle: Bundle) -> Node:
        second, summary = bundle.values[2], bundle.summary
        if bundle.is_stack:
            known = (self.rank, summary, False)
            return apply("whitening", _lane_whitening, dense_matrix(second), *known)
        covariance = checked_covariance(bundle, "whiten")
        return apply("whitening", whitening, covariance, bundle.variables, self.rank, summary)

    def matrices_of_replicates(self, covariances: Floats, summary: Summary) -> Floats:
        return _lane_whitening(covariances, self.rank, summary, True)

    def matrix_of_rows(self, source: Source) -> tuple[Node, Node]:
        covariance = self.covariance_of_rows(source, source.view)
        first_pass = Node(source.view.projection.first)
        matrix = apply("whitening", whitening, covariance, source.variables, self.rank, first_pass)
        earlier = losses_in(source, source.view, [2]).get(2, 0.0)
        known = (matrix, covariance, earlier, source.checks.single)
        return matrix, apply("loss", rounding.loss_of_whitening, *known)

    def matrix(self, bundle: Bundle) -> Node:
        """Return the node of the whitening matrix, which warns if rounding leaves few digits."""
        self.check(bundle)
        if bundle.source and bundle.source.scales_on_rows and bundle.source.replicate is None:
            matrix, loss = self.matrix_of_rows(bundle.source.centre())
        else:
            central = centred(bundle, "whiten")
            matrix = self.matrix_of_blocks(central)
            loss = apply("loss", _loss, matrix, rounding.magnitudes(central, 2))
        return apply("whitening", _checked, matrix, loss, bundle.summary)
