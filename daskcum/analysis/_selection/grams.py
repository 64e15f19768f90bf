"""The Gram matrix of a tensor's unfolding, as variables are taken out one by one."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce

import numpy as np

from daskcum._algebra.reductions import triangle
from daskcum._kernels.positions import multiplicities, positions
from daskcum._layout import Floats, Ints, Layout, entries
from daskcum._planning.limits import check_memory
from daskcum._results.tensor import SymmetricTensor

#: A sum that subtraction has brought below this share of its first value is taken again.
_WORN = 1e-4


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

    def _drop(self, k: int) -> bool:
        """Take a variable's row out of the sums, and tell whether they are worn."""
        raise NotImplementedError

    def without_each(self) -> Floats:
        """Give the logarithm of the trace or the determinant without each variable."""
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
        self._shares = np.array([self._product(self._columns(v, among)[0]) for v in among.tolist()])

    def remove(self, k: int) -> None:
        columns, others = self._columns(int(self._among[k]), self._among)
        self._total -= self._shares[k]
        for share, variable in zip(self._shares, self._among, strict=True):
            share -= self._product(columns[(others == variable).any(axis=1)])
        self._among, self._shares = np.delete(self._among, k), np.delete(self._shares, k, axis=0)
        if self._drop(k):
            self._refresh(self._among)


class Traces(Grams):
    """Only the diagonal."""

    ndim = 1

    def _product(self, columns: Floats) -> Floats:
        return np.asarray(np.square(columns).sum(axis=0))

    def _refresh(self, among: Ints) -> None:
        super()._refresh(among)
        self._first = self._total.copy()

    def _drop(self, k: int) -> bool:
        self._total, self._first = np.delete(self._total, k), np.delete(self._first, k)
        self._shares = np.delete(self._shares, k, axis=1)
        return bool((self._total < _WORN * self._first).any())

    def without_each(self) -> Floats:
        found = np.empty(len(self._among))
        for k, share in enumerate(self._shares):
            left = np.delete(self._total - share, k)
            if (left < _WORN**2 * np.delete(self._first, k)).any():
                left = sum(
                    map(self._product, self._all_columns(np.delete(self._among, k))), left * 0
                )
            found[k] = np.log(left.sum())
        return found


class Determinants(Grams):
    """The whole matrix, as ``root.T @ G @ root`` with a triangular `root`.

    The sums are those of `G`, which starts as the identity. Summing the matrix itself would
    square the condition number of nearly collinear variables, and lose its small eigenvalues.
    """

    ndim = 2

    def _product(self, columns: Floats) -> Floats:
        even = columns @ self._inverse
        return np.asarray(even.T @ even)

    def _root(self, among: Ints) -> Floats:
        return reduce(triangle, self._all_columns(among), np.zeros((len(among),) * 2))

    def _refresh(self, among: Ints) -> None:
        # Any triangle with an inverse is valid here, so make one even for a singular matrix.
        root = self._root(among)
        norms = np.linalg.norm(root, axis=0)
        self.root = triangle(root, np.diag(np.where(norms > 0, 1e-14 * norms, 1.0)))
        self._inverse = np.linalg.inv(self.root)
        super()._refresh(among)

    def _drop(self, k: int) -> bool:
        basis, self.root = np.linalg.qr(np.delete(self.root, k, axis=1))
        self._inverse = np.linalg.inv(self.root)
        self._total, self._shares = basis.T @ self._total @ basis, basis.T @ self._shares @ basis
        return bool(np.linalg.eigvalsh(self._total)[0] < _WORN)

    def without_each(self) -> Floats:
        found = np.empty(len(self._among))
        for k, share in enumerate(self._shares):
            basis, root = np.linalg.qr(np.delete(self.root, k, axis=1))
            left = np.linalg.eigvalsh(basis.T @ (self._total - share) @ basis)
            if left[0] < _WORN**1.5:
                root, left = self._root(np.delete(self._among, k)), np.ones(1)
            found[k] = 2 * np.log(np.abs(np.diag(root))).sum() + np.log(left).sum()
        return found
