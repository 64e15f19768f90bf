"""Find the vectors of a sum of outer powers, by the subspace power method.

The flattened tensor's leading subspace holds the outer power of each vector, and of no other. So
climb to a power that lies in it, take its term out, and go on (Kileel and Pereira, 2019).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from daskcum._layout import Floats, entries
from daskcum.analysis._signals.flattening import places, roots

#: The vectors that climb together, and their most steps for one term.
_CLIMBERS, _STEPS = 24, 400


class Powers:
    """Outer powers of one order, on unique indices and scaled to keep inner products."""

    def __init__(self, n: int, order: int) -> None:
        self.order, self.roots = order, roots(n, order)[:, None]
        self._lower = Powers(n, order - 1) if order > 1 else None
        if self._lower:
            self._places = places(n, order - 1, 1)
            self._last = entries(((n, order),))[:, -1]
            # In lexicographic order, each index of one mode less starts a run.
            lengths = n - entries(((n, order - 1),))[:, -1]
            self._first = np.repeat(np.arange(len(lengths)), lengths)

    def _products(self, vectors: Floats) -> Floats:
        if not self._lower:
            return vectors
        return self._lower._products(vectors)[self._first] * vectors[self._last]

    def of(self, vectors: Floats) -> Floats:
        return self._products(vectors) * self.roots

    def contracted(self, tensors: Floats, vectors: Floats) -> Floats:
        """Contract each column's tensor with that column's vector, in all modes but one."""
        if not self._lower:
            return tensors
        lower, plain = self._lower.of(vectors) * self._lower.roots, tensors / self.roots
        if plain.shape[1] <= _CLIMBERS:
            return np.asarray(np.einsum("spk,sk->pk", plain[self._places], lower))
        return np.array([np.einsum("sk,sk->k", plain[each], lower) for each in self._places.T])


class Factors(NamedTuple):
    """The singular value decomposition of a flattened tensor's leading part."""

    left: Floats
    sizes: Floats
    right: Floats

    @classmethod
    def of(cls, matrix: Floats, count: int) -> Factors:
        basis = np.random.default_rng(0).normal(size=(len(matrix), min(count + 10, len(matrix))))
        for _ in range(3):
            basis = np.linalg.qr(matrix @ np.linalg.qr(matrix.T @ basis)[0])[0]
        left, sizes, right = np.linalg.svd(basis.T @ matrix, full_matrices=False)
        return cls(basis @ left[:, :count], sizes[:count], right[:count].T)


def unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=0))


def _climb(powers: Powers, basis: Floats, vectors: Floats) -> tuple[Floats, int]:
    """Maximise the projection of each vector's outer power on a subspace, by power iteration.

    Give the vectors, and the index of the best.
    """
    most_shift = math.sqrt(1 - 1 / powers.order)
    for _ in range(_STEPS):
        inside = basis.T @ powers.of(vectors)
        shares = np.minimum(np.square(inside).sum(axis=0), 1)
        # The least shift with which no step goes down.
        shifts = np.where(shares <= 2 / 3, 1 - shares / 2, np.sqrt(2 * shares * (1 - shares)))
        moved = unit(powers.contracted(basis @ inside, vectors) + most_shift * shifts * vectors)
        steps, best, vectors = np.abs(moved - vectors).max(axis=0), int(shares.argmax()), moved
        if steps[best] < 1e-7 and (shares[best] > 1 - 1e-6 or np.median(steps) < 1e-4):
            break
    return vectors, best


def _without(direction: Floats, matrix: Floats) -> Floats:
    """Give ``matrix @ Q``, where `Q` is an orthonormal basis of the complement of `direction`."""
    normal = direction.copy()
    normal[0] += math.copysign(float(np.linalg.norm(direction)), direction[0])
    normal = unit(normal)
    return np.asarray(matrix[:, 1:] - 2 * np.outer(matrix @ normal, normal[1:]))


def find_vectors(factors: Factors, rows: Powers, columns: Powers, n: int, seed: int) -> Floats:
    rng, (left, sizes, right) = np.random.default_rng(seed), factors
    inverse, climbers = np.diag(1 / sizes), unit(rng.normal(size=(n, _CLIMBERS)))
    found: list[Floats] = []
    while len(found) < len(sizes):
        climbers, best = _climb(rows, left, climbers)
        found.append(vector := climbers[:, [best]])
        # Without this term, the core has a null vector on each side.
        on_right = inverse @ (left.T @ rows.of(vector))[:, 0]
        on_left = inverse.T @ (right.T @ columns.of(vector))[:, 0]
        left, right = _without(on_left, left), _without(on_right, right)
        inverse = _without(on_right, _without(on_left, inverse).T).T
        # The others go on from where they are, but some start afresh.
        afresh = (np.abs(vector.T @ climbers)[0] > 0.999) | (rng.random(_CLIMBERS) < 0.2)
        climbers[:, afresh] = unit(rng.normal(size=(n, afresh.sum())))
    return np.hstack(found)
