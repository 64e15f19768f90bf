"""Least-squares regression from a covariance, and the tensors of its residuals."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from daskcum._algebra.entrywise import OneBlock
from daskcum._algebra.subtensor import reblock
from daskcum._engine.boxes import whole_block
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._kernels.shearing import update_in_turn
from daskcum._layout import Floats, Index, Ints, Layout, entries, n_unique, rank
from daskcum._planning.limits import check_memory

#: Below this share of the largest eigenvalue of a correlation matrix, rounding decides.
SINGULAR, SINGULAR_IN_SINGLE = 1e-12, 3e-6


class Regression(NamedTuple):
    """A fit in each lane. Collinear regressors share the slopes, and a constant one has none."""

    slopes: Floats  #: the other variables by the regressors
    rank: Ints  #: of the regressors
    least_eigenvalue: Floats  #: of their correlations


def others_than(regressors: Sequence[int], n: int) -> Ints:
    return np.delete(np.arange(n), list(regressors))


@np.errstate(all="ignore")
def regression(with_regressors: Floats, on: Sequence[int], single: bool) -> Regression:
    """Fit the other variables, from the covariances of all variables with the regressors."""
    among = with_regressors[..., on, :]
    between = with_regressors[..., others_than(on, with_regressors.shape[-2]), :]
    variances = np.diagonal(among, axis1=-2, axis2=-1)
    if len(on) == 1:
        varies = variances[..., 0] > 0
        slopes = between / np.where(among <= 0, np.inf, among)
        return Regression(slopes, varies.astype(np.int64), varies.astype(float))

    known = np.isfinite(among).all(axis=(-2, -1), keepdims=True)
    deviations = np.sqrt(np.where(variances > 0, variances, np.inf))[..., None, :]
    correlations = np.where(known, among / deviations / deviations.swapaxes(-2, -1), 0.0)
    eigenvalues, vectors = np.linalg.eigh(correlations)
    real = eigenvalues > (SINGULAR_IN_SINGLE if single else SINGULAR) * eigenvalues[..., -1:]
    along_vectors = (
        between / deviations @ vectors / np.where(real, eigenvalues, np.inf)[..., None, :]
    )
    slopes = along_vectors @ vectors.swapaxes(-2, -1) / deviations
    return Regression(np.where(known, slopes, np.nan), real.sum(axis=-1), eigenvalues[..., 0])


def covariances_with(on: Index, n: int, block: Floats) -> Floats:
    """Take from each lane's packed covariance the entry of each variable with each regressor."""
    pairs = np.stack(np.broadcast_arrays(np.array(on)[:, None], np.arange(n)), axis=-1)
    return np.asarray(block.T[rank(((n, 2),), np.sort(pairs))].T)


@lru_cache(maxsize=16)
def shear_updates(n: int, order: int, on: Index) -> tuple[Ints, Ints]:
    """List the updates that subtract the regressors, and the entries free of regressors.

    Substituting ``x + c * z`` for `x` expands each power of `x` by the binomial theorem. Pascal's
    triangle does that in place: each round adds to an entry `c` times the entry in which one `x` is
    replaced by `z`.
    """
    nbytes = 64 * order * len(on) * n_unique(n, order)
    check_memory(nbytes, "this step in each member or batch", "take fewer variables")
    factors, others = ((n, order),), others_than(on, n)
    indices, updates = entries(factors), []
    for number, x in enumerate(others):
        powers = (indices == x).sum(axis=1)
        targets = np.argsort(-powers, kind="stable")[: np.count_nonzero(powers)]
        for regressor, z in enumerate(on):
            swapped = indices[targets]
            swapped[np.arange(len(targets)), (swapped == x).argmax(axis=1)] = z
            sources = rank(factors, np.sort(swapped))
            factor = np.full(len(targets), regressor * len(others) + number)
            each = np.column_stack([targets, sources, factor])
            updates += [each[powers[targets] > done] for done in range(order)]
    return np.vstack(updates), np.flatnonzero(~np.isin(indices, on).any(axis=1))


def _residual_block(n: int, order: int, on: Index, block: Floats, matrix: Floats) -> Floats:
    updates, left = shear_updates(n, order, on)
    tensor = np.array(block.T, order="C").reshape(block.shape[-1], -1)
    factors = np.ascontiguousarray(matrix[..., on].T).reshape(-1, tensor.shape[1])
    update_in_turn(tensor, updates, factors)
    residuals = tensor[left].reshape(len(left), *block.T.shape[1:]).T
    exact_fits = matrix[..., 0, others_than(on, n)[0]] == 0
    residuals[exact_fits] -= residuals[exact_fits]
    return np.asarray(residuals)


def residual_lanes(tensor: TensorRecipe, matrix: Node, on: Index) -> TensorRecipe:
    """Apply in each lane a matrix that is zero, or subtracts multiples of the regressors.

    That takes as many multiply-adds per entry as the order, far fewer than a general matrix takes.
    """
    n, order = tensor.layout.n, tensor.layout.order
    call = (_residual_block, n, order, on, whole_block(reblock(tensor, n)), matrix)
    layout = Layout(n - len(on), order, n - len(on))
    return OneBlock("residuals", layout, *call, replicates=tensor.replicates)
