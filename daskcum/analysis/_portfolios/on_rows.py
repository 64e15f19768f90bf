"""The statistics of ``x @ w``, and their derivatives in `w`, from rows that are in memory.

An optimiser asks many times, so this runs no graph. With the centred rows `z` and ``y = z @ w``,
the central moment ``mean(y**k)`` has::

    gradient = k * mean(y**(k - 1) * z)
    hessian = k * (k - 1) * mean(y**(k - 2) * z z')

Every kind of statistic is a polynomial in those moments and the mean.
"""

from __future__ import annotations

import math
import operator
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np

from daskcum._kernels.unbiased import Shape, coefficient, shapes, signed_factorial
from daskcum._layout import Floats, Index
from daskcum._samples.source import Source
from daskcum._tensors import rounding
from daskcum.analysis._portfolios.histories import History, each_history
from daskcum.analysis._portfolios.jets import Jet, total_of
from daskcum.analysis._portfolios.mixture import Mixture


@lru_cache(maxsize=256)
def _terms(kind: str, order: int, count: float) -> list[tuple[Shape, float]]:
    """Give a cumulant or a k-statistic as products of central moments, each with its factor."""
    terms = []
    for shape in shapes(order):
        repeats = math.prod(map(math.factorial, (*shape, *Counter(shape).values())))
        each = coefficient(shape, count) if kind == "kstat" else signed_factorial(len(shape))
        terms.append((shape, float(each * (math.factorial(order) // repeats))))
    return terms


def _of_kind(kind: str, order: int, central: Mapping[int, Jet], mean: Jet, count: float) -> Jet:
    if order == 1:
        return 0.0 * mean if kind == "central_moment" else mean
    if kind == "central_moment":
        return central[order]
    if kind == "moment":
        about_zero = (
            math.comb(order, k) * reduce(operator.mul, [mean] * (order - k), central[k])
            for k in range(2, order + 1)
        )
        return total_of(about_zero) + reduce(operator.mul, [mean] * order)
    if kind == "kstat" and count < order:
        return math.nan * central[order]
    terms = _terms(kind, order, count if kind == "kstat" else 0)
    return total_of(c * reduce(operator.mul, [central[k] for k in shape]) for shape, c in terms)


class RowStatistics:
    """Portfolio statistics from one history's rows. `shrunk` shrinks their central moments."""

    def __init__(
        self,
        source: Source,
        history: History,
        replicate: int = 0,
        shrunk: Callable[[Mapping[int, Jet], Floats], dict[int, Jet]] | None = None,
    ) -> None:
        self._kind = source.central_kind if source.centred else source.kind
        self._precision, self._shrunk = history.precision, shrunk
        rows, shares = (
            history.with_batches(source.checks.n_batches) if replicate else history
        ).rows
        kept = shares[replicate].sum()
        self._shares = shares[replicate] / kept
        # Batches of counts stand for chance in them, and leave their sum as it is.
        self._count = (
            history.total_weight if history.repeats_rows else round(history.n_samples * kept)
        )
        offset = self._shares @ rows
        #: Whether each variable has a value in every row.
        self.known = ~np.isnan(offset)
        self._rows = rows if self.known.all() else np.where(self.known, rows, 0.0)
        self._offset = np.where(self.known, offset, 0.0)
        self.mean = 0 * offset if source.centred else history.point[0] + (history.point[1] + offset)

    def has_order(self, order: int) -> bool:
        """A k-statistic of order `d` needs `d` samples."""
        return self._kind != "kstat" or self._count >= order

    @cached_property
    def _centred(self) -> Floats:
        return np.asarray(self._rows - self._offset)

    def _check(self, order: int, weights: Floats, y: Floats) -> None:
        noise, matrix_loss = self._precision
        low, high = float(y.min()), float(y.max())
        is_moderate = abs(math.log10(high - low or 1e-300)) * order < 200
        if is_moderate and not matrix_loss and np.abs(weights) @ noise < 1e-9 * (high - low):
            return
        own = np.hypot.reduce(weights * noise, initial=0.0)
        known = (np.array([own]), np.array([[low], [high]]), len(y), False, matrix_loss)
        rounding.check("data", order, rounding.loss_on_data(order, order, *known))

    def _central_moments(self, order: int, weights: Floats) -> dict[int, Jet]:
        y = self._rows @ weights - self._offset @ weights
        if self._kind != "moment":
            self._check(order, weights, y)
        powers = np.empty((order, len(y)))  # the shares times y**k
        powers[0] = self._shares
        for k in range(1, order):
            np.multiply(powers[k - 1], y, out=powers[k])
        values = (powers @ y).tolist()
        slopes = powers[1:] @ self._rows - np.outer(powers[1:].sum(axis=1), self._offset)
        return {
            k: Jet(values[k - 1], k * slopes[k - 2], k * (k - 1) * powers[k - 2])
            for k in range(2, order + 1)
        }

    @np.errstate(over="ignore", invalid="ignore")
    def jets(self, orders: Collection[int], weights: Floats) -> dict[int, Jet]:
        """Give each order's statistic as a `Jet`, taking variables that are not `known` as zero."""
        central = self._central_moments(max(orders), weights) if max(orders) > 1 else {}
        if self._shrunk and central:
            central = self._shrunk(central, weights)
        means = np.where(self.known, self.mean, 0.0)
        mean = Jet(float(means @ weights), means)
        return {d: _of_kind(self._kind, d, central, mean, self._count) for d in orders}

    def derivative(self, jet: Jet, order: int, weights: Floats, times: int) -> Any:
        """Give a jet's value, gradient or Hessian, with NaN where it needs a missing variable."""
        if order > times and weights[~self.known].any():
            return np.full((len(weights),) * times, np.nan)[()]
        if not times:
            return jet.value
        if times == 1:
            return np.where(self.known, jet.gradient, np.nan)
        hessian = jet.hessian(self._centred)
        hessian[~self.known] = hessian[:, ~self.known] = np.nan
        return hessian

    def weighted_sum(self, factors: Mapping[int, float], weights: Floats, times: int) -> Any:
        jets = self.jets(factors, weights)
        total = total_of(c * jets[d] for d, c in factors.items())
        return self.derivative(total, max(factors), weights, times)


def has_rows(source: Source) -> bool:
    """Tell whether the statistics of each member's portfolios follow from its rows."""
    own_scales = source.replicate is not None and source.centred  # each replicate has its own
    return source.part == "value" and not (source.pairwise or source.waiting or own_scales)


def each_on_rows(source: Source) -> Iterator[tuple[Index, RowStatistics]]:
    """Give the position and the statistics of each member that has enough rows."""
    numbers, mixture = source.member_numbers(), source.shrinking
    assert mixture is None or isinstance(mixture, Mixture)
    for position, history in each_history(source):
        member = tuple(map(int, np.unravel_index(numbers[position], source.shape)))
        replicate = 0 if source.replicate is None else int(source.replicate[member])
        if mixture and np.isnan(mixture.shares[member]).any():
            continue
        shrunk = mixture.of_portfolios(source, member, replicate) if mixture else None
        yield position, RowStatistics(source, history, replicate, shrunk)
