"""Samples in 90 digits: every step is done on the rows, and shares no code with daskcum."""

import decimal
import itertools
import math
from collections import Counter
from decimal import Decimal
from fractions import Fraction
from functools import cache

import mpmath
import numpy as np

DIGITS = decimal.Context(prec=90)
exactly = np.vectorize(Decimal, otypes=[object])


def partitions(items):
    if not items:
        yield ()
        return
    for rest in partitions(items[1:]):
        yield (items[:1], *rest)
        for k, part in enumerate(rest):
            yield (*rest[:k], items[:1] + part, *rest[k + 1 :])


@cache
def _splits(index):
    """Count the partitions of a multi-index with no part of size one."""
    found = (tuple(sorted(p)) for p in partitions(index) if min(map(len, p)) > 1)
    return Counter(found)


@cache
def _unbiased(sizes, t):
    """Give the factor of a product of central moments in a k-statistic.

    A cumulant is a sum over partitions of products of raw moments. Each product is estimated
    by a sum over distinct rows, which Moebius inversion turns into products of power sums.
    """
    total = Fraction(0)
    for cuts in itertools.product(*(list(partitions(tuple(range(size)))) for size in sizes)):
        parts = sum(map(len, cuts))
        moebius = math.prod(math.factorial(len(cut) - 1) for cut in cuts)
        sign = (-1) ** (len(sizes) - 1)
        total += Fraction(sign * moebius * math.factorial(parts - 1), math.perm(t, parts))
    total *= t ** len(sizes)
    return Decimal(total.numerator) / total.denominator


class Precise:
    """Use it within ``decimal.localcontext(DIGITS)``."""

    def __init__(self, rows, weights):
        self.rows, self.weights = rows, weights
        self.mean = self.average(rows)
        self.centred = rows - self.mean
        self.centred[:, abs(self.centred).max(0) <= abs(rows).max(0) / 10**70] = Decimal(0)

    def average(self, values):
        return self.weights @ values / self.weights.sum()

    def transform(self, matrix):
        return Precise(self.rows @ exactly(matrix).T, self.weights)

    def covariance(self, kind):
        total = self.weights.sum()
        return self.centred.T * self.weights @ self.centred / (total - (kind == "kstat"))

    def standardize(self, kind):
        return Precise(self.centred / np.sqrt(self.covariance(kind).diagonal()), self.weights)

    def principal(self, kind):
        """Give the variances, the largest first, and their directions as rows."""
        with mpmath.workdps(DIGITS.prec):
            values, vectors = mpmath.eigsy(
                mpmath.matrix(self.covariance(kind).astype(str).tolist())
            )
            values = np.array([Decimal(str(value)) for value in values])
            vectors = np.array([[Decimal(str(v)) for v in row] for row in vectors.T.tolist()])
        signs = np.array([[1 if max(row, key=abs) > 0 else -1] for row in vectors], dtype=object)
        return values[::-1], (vectors * signs)[::-1]

    def whiten(self, kind, rank=None):
        variances, directions = self.principal(kind)
        matrix = directions[:rank] / np.sqrt(variances[:rank])[:, None]
        return Precise(self.centred @ (matrix if rank else directions.T @ matrix).T, self.weights)

    def entries(self, kind, order):
        """Give the unique entries, and the magnitude that each is held against."""
        rows = self.rows if kind == "moment" else self.centred

        @cache
        def product(index):
            return product(index[:-1]) * rows[:, index[-1]] if index else 1

        moment = cache(lambda index: self.average(product(index)))

        def entry(index):
            if order == 1 and kind != "central_moment":
                return self.mean[index[0]]
            if "moment" in kind:
                return moment(index)
            return sum(
                count * factor(parts) * math.prod(map(moment, parts))
                for parts, count in _splits(index).items()
            )

        def factor(parts):
            if kind == "kstat":
                return _unbiased(tuple(map(len, parts)), int(self.weights.sum()))
            return (-1) ** (len(parts) - 1) * math.factorial(len(parts) - 1)

        indices = list(itertools.combinations_with_replacement(range(rows.shape[1]), order))
        values = np.array([float(entry(index)) for index in indices])
        sizes = self.average(abs(rows) ** order).astype(float) ** (1 / order)
        return values, np.maximum(abs(values), sizes[np.array(indices)].prod(axis=1))
