"""The Gram matrix of a tensor's unfolding, as variables are taken out one by one."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from daskcum._algebra.reductions import triangle
from daskcum._kernels.positions import multiplicities, positions
from daskcum._layout import Floats, Ints, Layout, entries
from daskcum._planning.limits import check_memory
from daskcum._results.tensor import SymmetricTensor

#: A sum that subtraction has brought below this share of its first value is taken again.
_WORN = 1e-4
#: A difference of logarithms that is beyond rounding.
_CLEARLY = 1e-6


def delete(array: Floats, k: int) -> Floats:
    for axis in range(array.ndim):
        array = np.delete(array, k, axis)
    return array


class Grams:
    """The Gram matrix on the remaining variables, and each variable's share of it.

    The matrix sums over the columns of the unfolding. A variable's share sums over the
    columns whose indices hold it. Removing a variable touches only its own columns.
    """

    ndim: int  #: of what is kept of the matrix

    def __init__(self, tensor: SymmetricTensor) -> None:
        n = len(tensor.variables)
        self._layout = Layout(n, tensor.order, n)
        needed = tensor.nbytes + 8 * n * (3 * n**self.ndim + n ** (tensor.order - 2))
        check_memory(needed, "variable selection", "narrow the result with subset() first")
        self._values = tensor.packed()
        self.scale = max(self._values.max(), -self._values.min()) or 1.0
        self._values /= self.scale
        self._refresh(np.arange(n))

    def _product(self, columns: Floats) -> Floats:
        raise NotImplementedError

    def _subtract(self, columns: Floats, masks: Iterable[Any]) -> None:
        """Subtract from each variable's share the Gram matrix of the columns in its mask."""
        for share, mask in zip(self._shares, masks, strict=True):
            share -= self._product(columns[mask])

    def _drop(self, k: int) -> bool:
        """Drop variable `k` from the sums, and tell whether cancellation calls for a refresh."""
        raise NotImplementedError

    def without_each(self, rest: Floats) -> Floats:
        """Give `rest` plus the log trace or log determinant with each variable left out.

        A sum that is clearly not the highest may be only a bound.
        """
        raise NotImplementedError

    def _columns(self, variable: int, among: Ints) -> tuple[Floats, Ints]:
        """Give the weighted columns that hold a variable, as rows, and their other indices."""
        order = self._layout.order
        box = [(np.array([variable]), 1), (among, order - 2), (among, 1)]
        columns = self._values[positions(box, self._layout, (0,) * order)].reshape(-1, len(among))
        factors = ((len(among), order - 2),)
        others = among[entries(factors)]
        counts = multiplicities(factors) * (order - 1) / (1 + (others == variable).sum(axis=1))
        return columns * np.sqrt(counts)[:, None], others

    def _all_columns(self, among: Ints) -> Iterator[Floats]:
        for variable in among.tolist():
            columns, others = self._columns(variable, among)
            yield columns[others[:, 0] >= variable]

    def _refresh(self, among: Ints) -> None:
        self._among = among
        self._total = reduce(np.add, map(self._product, self._all_columns(among)))
        self._shares = [self._product(self._columns(v, among)[0]) for v in among.tolist()]

    def remove(self, k: int) -> None:
        columns, others = self._columns(int(self._among[k]), self._among)
        self._total -= self._shares.pop(k)
        self._among = np.delete(self._among, k)
        self._subtract(columns, (others == self._among[:, None, None]).any(axis=2))
        if self._drop(k):
            self._refresh(self._among)


class Traces(Grams):
    """Keeps only the diagonal of the Gram matrix, which is all that its trace needs."""

    ndim = 1

    def _product(self, columns: Floats) -> Floats:
        return np.asarray(np.square(columns).sum(axis=0))

    def _refresh(self, among: Ints) -> None:
        super()._refresh(among)
        self._first = self._total.copy()

    def _drop(self, k: int) -> bool:
        self._total, self._first = np.delete(self._total, k), np.delete(self._first, k)
        self._shares = [np.delete(share, k) for share in self._shares]
        return bool((self._total < _WORN * self._first).any())

    def without_each(self, rest: Floats) -> Floats:
        found = np.empty(len(self._among))
        for k, share in enumerate(self._shares):
            left = np.delete(self._total - share, k)
            if (left < _WORN**2 * np.delete(self._first, k)).any():
                left = sum(
                    map(self._product, self._all_columns(np.delete(self._among, k))), left * 0
                )
            found[k] = np.log(left.sum())
        return found + rest


class Determinants(Grams):
    """The whole matrix, in coordinates ``columns @ even`` in which it starts as the identity.

    Summing the matrix itself would square the condition number of nearly collinear variables, and
    lose its small eigenvalues. Without variable `k`, the coordinates that are left are those
    orthogonal to row `k` of `even`. So one reflection updates them, and nothing is factored anew.
    """

    ndim = 2

    def _product(self, columns: Floats) -> Floats:
        even = columns @ self._even
        return np.asarray(even.T @ even)

    def _subtract(self, columns: Floats, masks: Iterable[Any]) -> None:
        even = columns @ self._even
        for at, own in enumerate(even[mask].T for mask in masks):
            share = self._shares[at].T  # in the order that BLAS changes in place
            self._shares[at] = blas.dgemm(-1.0, own, own, 1.0, share, trans_b=1, overwrite_c=1).T

    def _root(self, among: Ints) -> Floats:
        return reduce(triangle, self._all_columns(among), np.zeros((len(among),) * 2))

    def _refresh(self, among: Ints) -> None:
        # Any triangle with an inverse is valid here, so make one even for a singular matrix.
        root = self._root(among)
        norms = np.linalg.norm(root, axis=0)
        self.root = triangle(root, np.diag(np.where(norms > 0, 1e-14 * norms, 1.0)))
        self._even = np.linalg.inv(self.root)
        #: The logarithm of the matrix's determinant, less that of its sums.
        self._log_scale = _log_det_of_root(self.root)
        super()._refresh(among)
        self._least = float(np.linalg.eigvalsh(self._total)[0])

    def _drop(self, k: int) -> bool:
        length = np.linalg.norm(self._even[k])
        mirror = self._even[k] / length
        mirror[-1] += math.copysign(1, mirror[-1])
        mirror *= math.sqrt(2) / np.linalg.norm(mirror)

        reflected = self._even - np.outer(self._even @ mirror, mirror)
        self._even = np.delete(reflected, k, axis=0)[:, :-1]
        self._log_scale += 2 * math.log(length)
        self._total = _reflected(self._total, mirror)
        for at, share in enumerate(self._shares):
            self._shares[at] = _reflected(share, mirror)
        self._least = float(np.linalg.eigvalsh(self._total)[0])
        return self._least < _WORN

    def _without(self, k: int, whole: float) -> float:
        length = np.linalg.norm(self._even[k])
        left, direction = self._total - self._shares[k], self._even[k] / length
        log_det = _log_det_across(left, direction)
        # No eigenvalue has shrunk by more than the determinant has.
        if not self._least * math.exp(min(0.0, log_det - whole)) > _WORN**1.5:
            basis = linalg.null_space(direction[None])
            if np.linalg.eigvalsh(basis.T @ left @ basis)[0] < _WORN**1.5:
                return _log_det_of_root(self._root(np.delete(self._among, k)))
        return self._log_scale + 2 * math.log(length) + log_det

    def _upper_bounds(self, whole: float) -> Floats:
        """Use ``log det(T - S) <= log det(T) - trace(inv(T) @ S)``, which factors no share."""
        if self._least < _WORN:
            return np.full(len(self._among), np.inf)
        inverse = np.linalg.inv(self._total)
        solved = self._even @ inverse
        pivots = (solved * self._even).sum(axis=1)
        traces = [
            np.vdot(inverse, share) - own @ share @ own / pivot
            for share, own, pivot in zip(self._shares, solved, pivots, strict=True)
        ]
        return np.asarray(self._log_scale + whole + np.log(pivots) - traces)

    def without_each(self, rest: Floats) -> Floats:
        whole, best = float(np.linalg.slogdet(self._total)[1]), -math.inf
        logs = self._upper_bounds(whole) + rest
        for k in np.argsort(-logs).tolist():
            if logs[k] < best - _CLEARLY:
                break
            logs[k] = self._without(k, whole) + rest[k]
            best = max(best, logs[k])
        return logs


def _log_det_of_root(root: Floats) -> float:
    return float(2 * np.log(np.abs(np.diag(root))).sum())


def _reflected(matrix: Floats, mirror: Floats) -> Floats:
    """Reflect a symmetric matrix by ``I - outer(mirror, mirror)``, and drop its last coordinate."""
    image = matrix @ mirror
    image -= mirror @ image / 2 * mirror
    pair = np.array([mirror[:-1], image[:-1]])
    out = np.array(matrix[:-1, :-1]).T
    return np.asarray(blas.dgemm(-1.0, pair, pair[::-1], 1.0, out, trans_a=1, overwrite_c=1).T)


def _log_det_across(matrix: Floats, direction: Floats) -> float:
    """Give the log determinant of a matrix on the space that is orthogonal to a unit vector `u`.

    That is ``det(A) * u @ inv(A) @ u``, also for the invertible ``A = matrix + outer(u, u)``.
    """
    lifted = blas.dsyr(1.0, direction, lower=1, a=matrix.T)
    root, failed = lapack.dpotrf(lifted, lower=1, clean=0, overwrite_a=1)
    if failed:
        return -math.inf
    solved = blas.dtrsv(root, direction, lower=1)
    return _log_det_of_root(root) + math.log(solved @ solved)
