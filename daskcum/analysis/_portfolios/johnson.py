"""The tail of Johnson's curve that has a given skewness and kurtosis.

The variable is an affine function of ``g(spread * y - shift)``, where `y` is standard normal. Above
the lognormal's kurtosis for that skewness, `g` is the hyperbolic sine; below it, the logistic
function. With ``c = exp(-shift)`` and ``e = exp(spread * y)``, those are multiples of::

    e - c / e                e / (1 + c * e)

So both are symmetric at ``c = 1`` and lognormal at ``c = 0``. For each spread, one shift gives the
skewness; and the kurtosis then moves away from the lognormal's as the spread grows.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize.elementwise import find_root
from scipy.special import expit, ndtri

from daskcum._layout import Floats

#: Below the first, a curve is normal to all digits. At the others, the logistic one is all but a
#: step, and the hyperbolic one has a kurtosis of 1e15.
_LEAST_SPREAD, _MOST_BOUNDED, _MOST_UNBOUNDED = 1e-8, 1e7, 3.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
#: The edges of the panels for integrals over `y`, and of those round a steep logistic rise.
_EDGES, _ROUND_THE_RISE = np.linspace(-9, 18, 16), np.array([0.0, 2, 5, 10, 20, 40])


def _shift(spread: Floats, tilt: Floats) -> Floats:
    """Map a tilt from 0 to 1 onto the range of shifts, so that root finding has a bracket."""
    return np.asarray((1 + spread) * tilt / (1 - tilt * (1 - 1e-6)))


def _curve(y: Floats, spread: Floats, shift: Floats, bounded: bool) -> Floats:
    """Give the curve less its value at zero, up to a factor."""
    x = spread * y
    if not bounded:
        return np.asarray(np.expm1(x) - np.exp(-shift) * np.expm1(-x))
    gentle = np.expm1(x) * expit(shift - x)
    steep: Floats = expit(x - np.minimum(shift, 12 * spread))
    return np.where(spread < 10, np.asarray(gentle), steep)


def _quadrature(spread: Floats, shift: Floats, end: Floats | None = None) -> tuple[Floats, Floats]:
    """Give quadrature nodes and weights for a standard normal `y`, with a break at any `end`."""
    rise = (shift + np.append(-_ROUND_THE_RISE, _ROUND_THE_RISE[1:])) / spread
    edges = [
        np.broadcast_to(_EDGES, (len(rise), len(_EDGES))),
        rise,
        *([] if end is None else [end]),
    ]
    ends = np.sort(np.clip(np.hstack(edges), _EDGES[0], _EDGES[-1]))[..., None]
    halves = np.diff(ends, axis=1) / 2
    y = ends[:, :-1] + halves * (1 + _NODES)
    weights = halves * _WEIGHTS * np.exp(-y * y / 2) / np.sqrt(2 * np.pi)
    return y.reshape(len(y), -1), weights.reshape(len(y), -1)


def _standardized(values: Floats, weights: Floats) -> Callable[[Floats], Floats]:
    mean = (weights * values).sum(axis=1, keepdims=True)
    deviation = np.sqrt((weights * (values - mean) ** 2).sum(axis=1, keepdims=True))
    return lambda each: (each - mean) / deviation


def _bounded_shape(spread: Floats, tilt: Floats) -> tuple[Floats, Floats]:
    spread, shift = spread[:, None], _shift(spread, tilt)[:, None]
    y, weights = _quadrature(spread, shift)
    values = _curve(y, spread, shift, True)
    z = _standardized(values, weights)(values)
    cubes = weights * z * z * z
    return cubes.sum(axis=1), (cubes * z).sum(axis=1) - 3


def _unbounded_shape(spread: Floats, tilt: Floats) -> tuple[Floats, Floats]:
    """Give the skewness and the excess kurtosis, by Johnson's (1949) formulas."""
    c, m = np.exp(-_shift(spread, tilt)), np.expm1(spread**2)
    w = 1 + m
    variance = w * (1 + c**2) + 2 * c
    third = np.sqrt(w * m) * (1 - c) * (w * (w + 2) * (1 + c + c**2) + 3 * c)
    fourth = w**2 * (w**4 + 2 * w**3 + 3 * w**2 - 3) * (1 + c**4)
    fourth += 4 * w**2 * (w + 2) * c * (1 + c**2) + 6 * (2 * w + 1) * c**2
    return third / variance**1.5, fourth / variance**2 - 3


def _root(function: Callable[..., Floats], low: Any, high: Any, *arguments: Floats) -> Floats:
    """Find where a function is zero. If it has one sign throughout, give the nearer end."""
    found = find_root(
        function, (low, high), args=arguments, tolerances={"xatol": 1e-15, "fatol": 1e-15}
    )
    at_low, at_high = np.abs(found.f_bracket)
    return np.asarray(np.where(found.status == -1, np.where(at_low < at_high, low, high), found.x))


def _lognormal_spread(skewness: Floats) -> Floats:
    """Solve ``(u**2 + 3) * u = skewness``, where ``u**2 = exp(spread**2) - 1``."""
    u = 2 * np.sinh(np.arcsinh(skewness / 2) / 3)
    return np.asarray(np.maximum(np.sqrt(np.log1p(u**2)), _LEAST_SPREAD))


def _fit(skewness: Floats, kurtosis: Floats, bounded: bool) -> tuple[Floats, Floats]:
    """Give the spread and the shift, for a skewness that is not negative."""
    shape = _bounded_shape if bounded else _unbounded_shape

    def tilt_at(spread: Floats, skewness: Floats) -> Floats:
        return _root(
            lambda tilt, a, s: np.arcsinh(shape(a, tilt)[0]) - s,
            -0.1,
            1.0,
            spread,
            np.arcsinh(skewness),
        )

    def excess(logarithm: Floats, skewness: Floats, kurtosis: Floats) -> Floats:
        spread = np.exp(logarithm)
        return np.asarray(
            np.log((3 + shape(spread, tilt_at(spread, skewness))[1]) / (3 + kurtosis))
        )

    least, most = _lognormal_spread(skewness), _MOST_BOUNDED if bounded else _MOST_UNBOUNDED
    spread = np.exp(_root(excess, np.log(least), np.log(most), skewness, kurtosis))
    return spread, _shift(spread, tilt_at(spread, skewness))


def has_curve(skewness: Floats, kurtosis: Floats) -> NDArray[np.bool_]:
    """Flag the pairs of skewness and excess kurtosis that a continuous distribution can have."""
    return np.asarray(kurtosis + 2 > skewness**2 + 1e-5 * (1 + skewness**2))


@np.errstate(all="ignore")
def losses(tail: float, skewness: Floats, kurtosis: Floats) -> Floats:
    """Give the value at risk and the shortfall in standard deviations; NaN if no curve fits."""
    out = np.full((2, *skewness.shape), np.nan)
    sizes, usable = np.abs(skewness), has_curve(skewness, kurtosis)
    below_lognormal = kurtosis < _unbounded_shape(_lognormal_spread(sizes), np.array(1.0))[1]
    for bounded in (False, True):
        if not (own := usable & (below_lognormal == bounded)).any():
            continue
        spread, shift = (each[:, None] for each in _fit(sizes[own], kurtosis[own], bounded))
        # A curve that is skewed to the left is the mirror of one, whose upper tail is the loss.
        side = np.where(skewness[own] < 0, 1.0, -1.0)[:, None]
        end = -side * ndtri(tail)
        y, weights = _quadrature(spread, shift, end)
        values = _curve(y, spread, shift, bounded)
        standardized = _standardized(values, weights)
        beyond = weights * (side * (y - end) > 0)
        out[0, own] = (side * standardized(_curve(end, spread, shift, bounded)))[:, 0]
        out[1, own] = (beyond * side * standardized(values)).sum(axis=1) / beyond.sum(axis=1)
    return out
