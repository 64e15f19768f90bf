"""Choose variables by greedy backward elimination."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from daskcum._kernels.positions import multiplicities, positions
from daskcum._layout import Floats, Ints, Layout, entries
from daskcum._planning.limits import check_memory, whole_number
from daskcum._results.tensor import SymmetricTensor
from daskcum._results.tensor_set import TensorSet
from daskcum._statistics.whitening import whitening
from daskcum.analysis._checks import as_cumulants

#: Logarithms of scores that are this close are a tie: only rounding parts them.
_TIE = 1e-11
#: A sum that subtraction has brought below this share of its first value is taken again.
_WORN = 1e-4


class Selection(NamedTuple):
    """What `select_variables` found.

    Attributes
    ----------
    removed : tuple of str
        In the order of removal.
    kept : tuple of str
        In their original order.
    scores : Series
        By removed variable: the score of those that remained after it.

    Examples
    --------
    >>> c = dc.cumulants({"a": [0, 0, 0, 4], "b": [0, 1, 1, 0]})
    >>> dc.analysis.select_variables(c, 1, score="mev").scores.round(6).to_dict()
    {'b': 3.0}
    """

    removed: tuple[str, ...]
    kept: tuple[str, ...]
    scores: pd.Series


class _Grams:
    """The Gram matrix on the remaining variables, and each variable's share of it.

    The matrix sums over the columns of the unfolding. A variable's share sums over the
    columns whose indices hold it. Removing a variable touches only its own columns.
    """

    def __init__(self, tensor: SymmetricTensor, diagonal: bool) -> None:
        self._layout = Layout(len(tensor.variables), tensor.order, len(tensor.variables))
        self._diagonal = diagonal
        n = self._layout.n
        needed = tensor.nbytes + 8 * n * (3 * n ** (2 - diagonal) + n ** (tensor.order - 2))
        check_memory(needed, "variable selection", "narrow the result with subset() first")
        self._values = tensor.packed()
        self.scale = max(self._values.max(), -self._values.min()) or 1.0
        self._values /= self.scale
        self._refresh(np.arange(n))

    def _columns(self, variable: int, among: Ints) -> tuple[Floats, Ints]:
        """Give the weighted columns that hold a variable, and their other indices."""
        order = self._layout.order
        box = [(np.array([variable]), 1), (among, order - 2), (among, 1)]
        columns = self._values[positions(box, self._layout, (0,) * order)].reshape(-1, len(among))
        factors = ((len(among), order - 2),)
        others = among[entries(factors)]
        counts = multiplicities(factors) * (order - 1) / (1 + (others == variable).sum(axis=1))
        return columns * np.sqrt(counts)[:, None], others

    def _product(self, columns: Floats) -> Floats:
        return np.square(columns).sum(axis=0) if self._diagonal else columns.T @ columns

    def _sizes(self, matrices: Floats) -> Floats:
        return matrices if self._diagonal else matrices.diagonal(0, -2, -1)

    def _gram(self, among: Ints, shares: list[Floats] | None = None) -> Floats:
        total = self._product(np.zeros((0, len(among))))
        for variable in among.tolist():
            columns, others = self._columns(variable, among)
            total += self._product(columns[others[:, 0] >= variable])
            if shares is not None:
                shares.append(self._product(columns))
        return total

    def _refresh(self, among: Ints) -> None:
        shares: list[Floats] = []
        self._among, self._total = among, self._gram(among, shares)
        self._shares, self._first = np.array(shares), self._sizes(self._total).copy()

    def without_each(self) -> Floats:
        """Give the logarithm of the trace or the determinant without each variable."""
        found = np.empty(len(self._among))
        for k, share in enumerate(self._shares):
            left = _delete(self._total - share, k)
            if (self._sizes(left) < _WORN**2 * np.delete(self._first, k)).any():
                left = self._gram(np.delete(self._among, k))
            found[k] = np.log(left.sum()) if self._diagonal else _log_det(left)
        return found

    def remove(self, k: int) -> None:
        columns, others = self._columns(int(self._among[k]), self._among)
        self._total -= self._shares[k]
        for share, variable in zip(self._shares, self._among, strict=True):
            share -= self._product(columns[(others == variable).any(axis=1)])
        self._total, self._shares = _delete(self._total, k), _delete(self._shares, k)
        self._among, self._first = np.delete(self._among, k), np.delete(self._first, k)
        if (self._sizes(self._total) < _WORN * self._first).any():
            self._refresh(self._among)


def _delete(array: Floats, k: int) -> Floats:
    for axis in range(array.ndim):
        array = np.delete(array, k, axis)
    return array


def _log_det(matrix: Floats) -> float:
    sign, size = np.linalg.slogdet(matrix)
    return float(size) if sign > 0 else -math.inf


def _log_det_without_each(covariance: Floats) -> Floats:
    """Use ``det(C without i) = det(C) * inv(C)[i, i]``, on the correlation matrix."""
    variances = np.diag(covariance)
    correlation = covariance / np.sqrt(variances) / np.sqrt(variances)[:, None]
    whole = _log_det(correlation) + np.log(variances).sum()
    return np.asarray(whole + np.log(np.diag(np.linalg.inv(correlation)) / variances))


def _log_norm_without_each(covariance: Floats) -> Floats:
    scale, others = np.abs(covariance).max(), 1 - np.eye(len(covariance))
    sums = (others @ np.square(covariance / scale) * others).sum(axis=1)
    return np.asarray(np.log(scale) + np.log(sums) / 2)


def select_variables(
    result: TensorSet, keep: int = 1, *, score: str = "hosvd", order: int | None = None
) -> Selection:
    """Drop, one at a time, the variable whose removal leaves the highest score.

    Ties go to the lowest index. The tensor of `order` is held in memory.

    Parameters
    ----------
    result : TensorSet
        Moments are converted to cumulants ``C``.
    keep : int
        How many variables remain.
    score : {"hosvd", "norm", "mev"}
        On the remaining variables: ``log det(gram(C_d)) / 2 - d / 2 * log det(C_2)``,
        ``norm(C_d) / norm(C_2) ** (d / 2)``, or ``det(C_2)``.
    order : int, optional
        The order `d`, from 3; by default the highest.

    Raises
    ------
    ValueError
        If a variable has missing values, or a score needs the determinant of a
        singular covariance.

    Notes
    -----
    The method is that of CumulantsFeatures.jl.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(5000, 4))
    >>> x[:, 2] = rng.exponential(size=5000)
    >>> dc.analysis.select_variables(dc.cumulants(x), keep=1).kept
    ('2',)
    """
    if score not in ("hosvd", "norm", "mev"):
        raise ValueError(f"score must be 'hosvd', 'norm' or 'mev', not {score!r}")
    cumulants = as_cumulants(result)
    names = list(cumulants.variables)
    keep = whole_number(keep, "keep", 1, len(names))
    d = max(cumulants) if order is None else order
    covariance = cumulants[2].to_numpy()
    if score != "norm" or np.isnan(covariance).any():
        whitening(covariance, names, "select variables")
    grams = None
    if score != "mev":
        grams = _Grams(cumulants[whole_number(d, "order", 3)], diagonal=score == "norm")

    scores = {}
    while len(names) > keep:
        with np.errstate(divide="ignore", invalid="ignore"):
            if grams is None:
                logs = _log_det_without_each(covariance)
            elif score == "norm":
                logs = grams.without_each() / 2 + np.log(grams.scale)
                logs -= d / 2 * _log_norm_without_each(covariance)
            else:
                logs = grams.without_each() / 2 + (len(names) - 1) * np.log(grams.scale)
                logs -= d / 2 * _log_det_without_each(covariance)
        logs[np.isnan(logs)] = -np.inf  # only constants would remain
        k = int(np.argmax(logs >= logs.max() - _TIE))
        with np.errstate(over="ignore"):
            scores[names.pop(k)] = logs[k] if score == "hosvd" else np.exp(logs[k])
        covariance = _delete(covariance, k)
        if grams:
            grams.remove(k)
    series = pd.Series(scores, name=score, dtype=float).rename_axis("removed")
    return Selection(tuple(scores), tuple(names), series)
