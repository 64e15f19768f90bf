"""The loss in a tail, in standard deviations, from the skewness and the excess kurtosis."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from daskcum._layout import Floats

#: An imaginary step this small carries a derivative through a formula, with all its digits.
_IMAGINARY_STEP = 1e-30
_REAL_STEP = 2e-5

_TURNS = (
    "the Cornish-Fisher expansion is not monotone, so it is the quantile of no distribution. "
    "Pass method='johnson'"
)
_ON_FLOOR = (
    "the expansion of the shortfall is below the value at risk, which is given in its place, and "
    "is too small. Pass method='johnson'"
)
_FALLS = (
    "the expansion of the shortfall is not monotone: it falls as the level rises, so may be far "
    "off here. Pass method='johnson'"
)
_NO_CURVE = "no continuous distribution has these moments, so the figure is NaN"


class Tail(NamedTuple):
    loss: Floats
    #: Its derivatives in the skewness and in the kurtosis.
    slopes: tuple[Floats, Floats]
    #: Each reason why the loss may describe no distribution, and where it holds.
    faults: Mapping[str, NDArray[np.bool_]]


def _density(y: Any) -> Any:
    return np.exp(-(y**2) / 2) / math.sqrt(2 * math.pi)


def gaussian(shortfall: bool, tail: float, skewness: Floats, kurtosis: Floats) -> Tail:
    y, zeros = ndtri(tail), np.zeros_like(skewness)
    return Tail(zeros + (_density(y) / tail if shortfall else -y), (zeros, zeros), {})


def _quantile_loss(tail: Any, skewness: Any, kurtosis: Any) -> Any:
    y = ndtri(tail)
    second = (y**3 - 3 * y) * kurtosis / 24 - (2 * y**3 - 5 * y) * skewness**2 / 36
    return -(y + (y**2 - 1) * skewness / 6 + second)


def _mean_loss(tail: Any, skewness: Any, kurtosis: Any) -> Any:
    """Give the expected shortfall of the Edgeworth density, floored at the value at risk."""
    c = -_quantile_loss(tail, skewness, kurtosis)
    c2 = c * c
    second = (((c2 - 9) * c2 + 9) * c2 + 3) * skewness**2 / 72 + ((c2 - 2) * c2 - 1) * kurtosis / 24
    mean = _density(c) / tail * (1 + c * c2 * skewness / 6 + second)
    return np.where(mean.real > -c.real, mean, -c)


def _quantiles_turn(reach: float, skewness: Floats, kurtosis: Floats) -> NDArray[np.bool_]:
    """Flag where the Cornish-Fisher quantile decreases within `reach` standard deviations."""
    a, b, c = kurtosis / 8 - skewness**2 / 6, skewness / 3, 1 - kurtosis / 8 + 5 * skewness**2 / 36
    vertex = np.clip(np.where(a > 0, -b / (2 * a), 0), -reach, reach)
    return np.asarray(np.min([(a * y + b) * y + c for y in (-reach, reach, vertex)], axis=0) < 0)


@np.errstate(all="ignore")
def cornish_fisher(shortfall: bool, tail: float, skewness: Floats, kurtosis: Floats) -> Tail:
    """Give the Cornish-Fisher loss, its derivatives, and where the expansion is invalid.

    It is checked out to one standard deviation beyond the quantile, and to three at least.
    """
    loss, step = _mean_loss if shortfall else _quantile_loss, 1j * _IMAGINARY_STEP
    value, reach = loss(tail, skewness, kurtosis), max(3.0, 1 - ndtri(tail))
    moved = loss(tail, skewness + step, kurtosis), loss(tail, skewness, kurtosis + step)
    faults = {_TURNS: _quantiles_turn(reach, skewness, kurtosis)}
    if shortfall:
        higher, lower = (
            loss(np.geomspace(tail, end, 50)[1:], skewness[..., None], kurtosis[..., None])
            for end in (ndtr(-reach), 0.5)
        )
        slack = 1e-12 * np.abs(value)
        faults[_ON_FLOOR] = value <= _quantile_loss(tail, skewness, kurtosis)
        faults[_FALLS] = (higher.min(-1) < value - slack) | (lower.max(-1) > value + slack)
    return Tail(value, (moved[0].imag / _IMAGINARY_STEP, moved[1].imag / _IMAGINARY_STEP), faults)


def johnson(shortfall: bool, tail: float, skewness: Floats, kurtosis: Floats) -> Tail:
    """Give the loss of Johnson's curve, with central differences that stay in feasible moments."""
    from daskcum.analysis._portfolios import (
        johnson as curves,
    )  # SciPy's optimisers are slow to import

    step = _REAL_STEP * (kurtosis + 2 - skewness**2)
    across = step / (1 + 2 * np.abs(skewness))
    skewnesses = np.array([skewness, skewness + across, skewness - across, skewness, skewness])
    kurtoses = np.array([kurtosis, kurtosis, kurtosis, kurtosis + step, kurtosis - step])
    loss, right, left, up, down = curves.losses(tail, skewnesses, kurtoses)[int(shortfall)]
    faults = {_NO_CURVE: np.isnan(loss) & ~np.isnan(skewness + kurtosis)}
    with np.errstate(all="ignore"):
        return Tail(loss, ((right - left) / (2 * across), (up - down) / (2 * step)), faults)


METHODS: Mapping[str, Callable[[bool, float, Floats, Floats], Tail]] = {
    "cornish-fisher": cornish_fisher,
    "johnson": johnson,
    "gaussian": gaussian,
}
