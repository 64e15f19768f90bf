"""Answers that share no code with daskcum: exact arithmetic and dense formulas."""

import itertools
import math
from collections.abc import Mapping
from fractions import Fraction
from functools import cache, reduce

import numpy as np

Z = [0, 0, 0, 4]
Z_CUMULANTS = [1, 3, 6, -6]


def indices(n, order):
    return list(itertools.combinations_with_replacement(range(n), order))


def _fraction(value):
    exact = isinstance(value, int | np.integer)
    return Fraction(int(value)) if exact else Fraction(*value.as_integer_ratio())


class Exact:
    """Moments and cumulants of the stored values, in rational arithmetic."""

    def __init__(self, x, weights=None):
        x = np.asarray(x).reshape(len(x), -1)
        self.n = x.shape[1]
        self.rows = [[_fraction(value) for value in row] for row in x]
        self.weights = [1] * len(x) if weights is None else [_fraction(w) for w in weights]
        means = [self._average(row[k] for row in self.rows) for k in range(self.n)]
        self.centred = [[v - mean for v, mean in zip(row, means, strict=True)] for row in self.rows]
        for name in ("moment", "central_moment", "cumulant"):
            setattr(self, name, cache(getattr(self, name)))

    def _average(self, values):
        return sum(w * v for w, v in zip(self.weights, values, strict=True)) / sum(self.weights)

    def moment(self, index):
        return self._average(math.prod(row[k] for k in index) for row in self.rows)

    def central_moment(self, index):
        return self._average(math.prod(row[k] for k in index) for row in self.centred)

    def cumulant(self, index):
        """From raw moments, by the recursion on the first index."""
        total, others = self.moment(index), range(1, len(index))
        for size in range(len(index) - 1):
            for chosen in itertools.combinations(others, size):
                rest = tuple(index[k] for k in others if k not in chosen)
                total -= self.cumulant((index[0], *(index[k] for k in chosen))) * self.moment(rest)
        return total

    def scale(self, index):
        return self._average(abs(math.prod(row[k] for k in index)) for row in self.centred)

    def check(self, result, tolerance=1e-10):
        """Assert the promise of accuracy for each entry of a `TensorSet`."""
        result = result.to_cumulants() if result.kind == "kstat" else result
        for order, tensor in result.compute().items():
            for index, value in zip(indices(self.n, order), tensor.packed(), strict=True):
                exact = getattr(self, result.kind)(index)
                allowed = tolerance * max(abs(exact), self.scale(index))
                assert abs(Fraction(value) - exact) <= allowed, (index, value, float(exact))


def dense_moment(x, order):
    return sum(reduce(np.multiply.outer, [row] * order) for row in x) / len(x)


def skewed(t, n, seed=0):
    """Make correlated samples with cumulants of every order."""
    rng = np.random.default_rng(seed)
    return rng.exponential(size=(t, n)) @ (np.eye(n) + 0.3 * rng.normal(size=(n, n)))


def univariate(result):
    return [float(tensor.diagonal()[0]) for tensor in result.values()]


def assert_close(found, expected, rtol=1e-10):
    """Compare two sets or two tensors, relative to the largest entry of each order."""
    found, expected = found.compute(), expected.compute()
    if not isinstance(expected, Mapping):
        found, expected = {found.order: found}, {expected.order: expected}
    assert list(found) == list(expected)
    for order, tensor in expected.items():
        values = tensor.packed()
        scale = np.abs(values[np.isfinite(values)]).max(initial=0)
        np.testing.assert_allclose(found[order].packed(), values, rtol=rtol, atol=rtol * scale)


def close(found, expected):
    np.testing.assert_allclose(
        found, expected, rtol=1e-9, atol=1e-12 * np.abs(np.asarray(expected)).max()
    )


def hall(statistic, x, level=0.95, batches=32):
    """Give a statistic of rows, its jackknife error and Hall's interval, by pseudo-values."""
    from scipy import optimize, stats

    value = statistic(x)
    runs = np.arange(len(x)).reshape(batches, -1)
    without = np.array([statistic(np.delete(x, run, axis=0)) for run in runs])
    pseudo = batches * value - (batches - 1) * without
    c = pseudo - pseudo.mean()
    error = math.sqrt((c**2).sum() / (batches * (batches - 1)))
    a, q = (c**3).sum() / (3 * (c**2).sum() ** 1.5), stats.t.ppf((1 + level) / 2, batches - 1)

    def root(target):
        return optimize.brentq(lambda t: t + a * t**2 + a**2 * t**3 / 3 + a / 2 - target, -1e3, 1e3)

    return value, error, value - error * max(q, root(q)), value + error * max(q, -root(-q))


def least_squares_residuals(values, regressors, weights=None):
    """Give what a fit with an intercept leaves of each column. NaN spoils only its own."""
    roots = np.ones((len(values), 1)) if weights is None else np.sqrt(weights)[:, None]
    design = np.column_stack([np.ones(len(values)), regressors - np.mean(regressors, axis=0)])
    return values - design @ (np.linalg.pinv(design * roots) @ (values * roots))
