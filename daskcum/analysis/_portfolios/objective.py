"""A sum of statistics of ``x @ w``, and its derivatives in `w`, from rows that are in memory.

An optimiser asks thousands of times, so this runs no graph. With ``y = x @ w`` and the moments
``m[k] = mean(y**k)``, the sum is a polynomial ``f(m)``, and the chain rule gives::

    gradient = sum(f[k] * g[k]),  where g[k] = k * mean(y**(k - 1) * x)
    hessian = sum(f[k] * k * (k - 1) * mean(y**(k - 2) * x x') + f[k, l] * g[k] g[l]')

Here ``f[k]`` is the derivative in ``m[k]``, and `x` is centred but for raw moments.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from daskcum._engine.recipe import Node
from daskcum._engine.reduce import Collector, Reduce
from daskcum._engine.session import results
from daskcum._engine.values import apply
from daskcum._kernels.piece import Piece
from daskcum._kernels.unbiased import Shape, coefficient, shapes, signed_factorial
from daskcum._layout import Floats, Layout
from daskcum._planning.limits import fits_memory
from daskcum._planning.routes import is_worth_leaving
from daskcum._planning.sizes import TASK_TIME, VALUE_TIME
from daskcum._samples.first_pass import FirstPass
from daskcum._samples.linear_map import transformed_mean
from daskcum._samples.source import Source
from daskcum._sums.estimate import bundle_of
from daskcum._tensors import rounding
from daskcum._tensors.kstats import check_kstat
from daskcum._tuning import tuning

#: The calls that an optimiser is taken to make.
_CALLS = 1000


def can_hold(source: Source) -> bool:
    nbytes = source.samples.nbytes * len(source.variables) / len(source.samples.variables)
    return nbytes <= tuning.cached_data_bytes or (
        source.samples.in_memory and fits_memory(4 * nbytes)
    )


def prefers_tensor(source: Source, layout: Layout) -> bool:
    """Tell whether to make the tensors once, and contract those in each call."""
    projection = source.view.projection
    call = projection.seconds
    if can_hold(source):
        call = projection.size[0] * (layout.n / 2 + 2 * layout.order) * VALUE_TIME
    contraction = layout.nbytes / 8 * VALUE_TIME + 2 * layout.order * TASK_TIME
    on_blocks = (source.blocks_time or source.whole_time(layout)) + _CALLS * contraction
    return is_worth_leaving(_CALLS * call, on_blocks) and fits_memory(2 * layout.nbytes)


@np.errstate(all="ignore")
def is_hedge(second: Floats, weights: Floats, order: int, single: bool) -> bool:
    """Tell weights for which the tensors may have too few digits, with room for heavy tails."""
    ratio = weights**2 @ np.diag(second) / np.abs(weights @ second @ weights)
    loss = 100 * rounding.fresh_loss(len(second), order, single) * ratio ** (order / 2)
    return bool(loss > rounding.tolerance(single))


def _terms(kind: str, order: int, count: float) -> Iterator[tuple[Shape, float]]:
    """Give a statistic of one variable as products of its moments, each with its factor."""
    for shape in shapes(order) if kind in ("cumulant", "kstat") else [(order,)]:
        repeats = math.prod(map(math.factorial, (*shape, *Counter(shape).values())))
        each = coefficient(shape, int(count)) if kind == "kstat" else signed_factorial(len(shape))
        yield shape, float(each * (math.factorial(order) // repeats))


def _differentiated(terms: list[tuple[Shape, float]], k: int) -> list[tuple[Shape, float]]:
    places = ((shape, factor, shape.index(k)) for shape, factor in terms if k in shape)
    return [(s[:at] + s[at + 1 :], factor * s.count(k)) for s, factor, at in places]


def _value(terms: list[tuple[Shape, float]], moments: list[float]) -> float:
    return sum(factor * math.prod(moments[k] for k in shape) for shape, factor in terms)


def _itself(*values: Any) -> Any:
    return values


def _joined(first_pass: FirstPass, raw: bool, pieces: Sequence[Piece]) -> tuple[Floats, Floats]:
    """Give a copy of the rows, centred unless they are `raw`, and their shares of the weight."""
    centre = np.zeros_like(first_pass.mean) if raw else first_pass.mean
    rows, start = np.empty((first_pass.n_samples or 0, centre.shape[1])), 0
    weights = np.ones(len(rows))
    for piece in pieces:
        values, left = piece.centred(centre)
        part = slice(start, start := start + len(values))
        np.subtract(values, left[0], out=rows[part])
        rows[part] -= left[1]
        weights[part] = 1.0 if piece.weights is None else piece.weights
    return rows, weights / first_pass.total_weight


class RowObjective:
    """Call it with the weights, and with how often to differentiate: 0, 1 or 2 times."""

    def __init__(self, source: Source, coefficients: Mapping[int, float]) -> None:
        source, self._order = source.without_errors(), max(coefficients)
        (projection, deviations, _), self._raw = source.view, source.raw
        wanted = (
            projection.passes.first_pass,
            Node(Reduce(Collector(), projection.passes.pieces)),
            bundle_of(source, source.diagonal_layout(1)).summary,
            projection.noise,
            deviations or 1.0,
            source.whitening_loss,
        )
        ((_, found),) = results([apply("objective", _itself, *wanted)], "daskcum: reading")
        first_pass, pieces, self._summary, noise, scale, self._whitening_loss = found
        if source.kind == "kstat":
            check_kstat(self._order, False, first_pass)

        self._rows, self._shares = _joined(first_pass, self._raw, pieces)
        self._rows /= scale
        self._spoilt = np.isnan(self._summary.mean[0])
        self._rows[:, self._spoilt] = 0.0
        offsets = self._raw * np.finfo(float).eps * np.abs(first_pass.mean[0])
        self._noise = np.where(self._spoilt, 0.0, (noise + offsets) / scale)
        self._of_mean = 0.0 if source.kind == "central_moment" else coefficients.get(1, 0.0)
        self._terms = [
            (shape, c * factor)
            for order, c in coefficients.items()
            if order > 1
            for shape, factor in _terms(source.kind, order, first_pass.total_weight)
        ]

    def _check(self, weights: Floats, y: Floats) -> None:
        noise, ends = np.hypot.reduce(weights * self._noise, initial=0.0), [[y.min()], [y.max()]]
        known = (np.array([noise]), np.array(ends), len(y), self._raw, self._whitening_loss)
        rounding.check("data", self._order, rounding.loss_on_data(self._order, self._order, *known))

    @np.errstate(over="ignore", invalid="ignore")
    def __call__(self, weights: Floats, times: int) -> Any:
        if weights[self._spoilt].any() and self._order > times:
            return np.full((len(weights),) * times, np.nan)[()]
        y = self._rows @ weights
        if self._order > 1:
            self._check(weights, y)
        powers = [self._shares]  # times y ** k
        for _ in range(self._order):
            powers.append(powers[-1] * y)
        moments = [float(each.sum()) for each in powers]
        mean = self._summary.mean
        if not times:
            linear = self._of_mean and self._of_mean * transformed_mean(mean, weights[None])[0, 0]
            return float(_value(self._terms, moments) + linear)

        orders = range(2, self._order + 1)
        slopes = {k: _differentiated(self._terms, k) for k in orders}
        per_row = np.zeros(len(y))
        for k in orders:
            per_row += _value(slopes[k], moments) * math.perm(k, times) * powers[k - times]
        if times == 1:
            return np.where(self._spoilt, np.nan, per_row @ self._rows + self._of_mean * mean[0])
        hessian = self._rows.T * per_row @ self._rows
        if inner := [k for k in orders if any(shape for shape, _ in slopes[k])]:
            gradients = np.array([k * powers[k - 1] for k in inner]) @ self._rows
            bends = [[_value(_differentiated(slopes[k], j), moments) for j in inner] for k in inner]
            hessian += gradients.T @ bends @ gradients
        hessian[self._spoilt] = hessian[:, self._spoilt] = np.nan
        return (hessian + hessian.T) / 2
