"""Fit a sum of outer powers to a flattened tensor in least squares, by Gauss and Newton."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from daskcum._layout import Floats, n_unique
from daskcum.analysis._signals.power_method import Powers, unit

_STEPS = 100


class Fit(NamedTuple):
    weights: Floats
    vectors: Floats
    misfit: float  #: the norm of what is left
    slopes: Floats  #: that, contracted with each vector in all modes but one


class Fitter:
    def __init__(self, matrix: Floats, rows: Powers, columns: Powers) -> None:
        self.matrix, self.rows, self.columns = matrix, rows, columns
        self.order = rows.order + columns.order

    def at(self, vectors: Floats) -> Fit:
        """Give the best weights for some unit vectors."""
        left, right = self.rows.of(vectors), self.columns.of(vectors)
        along = np.einsum("sk,sk->k", left, self.matrix @ right)
        weights = np.linalg.lstsq((vectors.T @ vectors) ** self.order, along)[0]
        rest = self.matrix - (left * weights) @ right.T
        slopes = self.rows.contracted(rest @ right, vectors)
        return Fit(weights, vectors, float(np.linalg.norm(rest)), slopes)

    def _normal(self, vectors: Floats, damping: float = 0) -> LinearOperator:
        """Give the damped Gauss-Newton matrix, for changes to the vectors times their weights."""
        cosines = vectors.T @ vectors
        lower = cosines ** (self.order - 2)

        def times(flat: Floats) -> Floats:
            moves = flat.reshape(vectors.shape)
            crossed = (self.order - 1) * vectors @ (lower * (moves.T @ vectors))
            return np.ravel(moves @ (lower * cosines) + crossed + damping * moves)

        return LinearOperator((vectors.size,) * 2, times, dtype=float)

    def refined(self, vectors: Floats) -> Fit:
        fit, damping = self.at(vectors), 1e-6
        for _ in range(_STEPS):
            normal = self._normal(fit.vectors, damping)
            moves = cg(normal, fit.slopes.ravel(), rtol=1e-6, maxiter=500)[0].reshape(vectors.shape)
            moves -= fit.vectors * (moves * fit.vectors).sum(axis=0)
            tried = self.at(unit(fit.vectors + moves / np.where(fit.weights, fit.weights, 1)))
            gain = fit.misfit - tried.misfit
            fit, damping = (tried, damping / 10) if gain > 0 else (fit, damping * 100)
            if abs(gain) <= 1e-9 * fit.misfit + 1e-15:
                break
        return fit

    def fits_noise(self, fit: Fit) -> bool:
        """Tell whether some term explains no more than one fitted to the residual noise would."""
        n, gram = len(fit.vectors), (fit.vectors.T @ fit.vectors) ** self.order
        noise = fit.misfit**2 / max(1, n_unique(n, self.order) - fit.vectors.size)
        return bool((fit.weights**2 / np.diag(np.linalg.pinv(gram))).min() < 5 * n * noise)

    def is_isolated(self, vectors: Floats) -> bool:
        """Tell whether the fit is locally unique: every small change to the vectors changes it."""
        normal, change = self._normal(vectors), np.random.default_rng(0).normal(size=vectors.size)
        seen = cg(normal, normal @ change, rtol=1e-10, maxiter=5000)[0]
        return bool(np.abs(seen - change).max() < 1e-2)
