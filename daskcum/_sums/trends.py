"""Fit each member's trend from its sums, and tell where the sums are too coarse to remove it.

The powers of time are summed as further variables, so that windows share their rows and panes.
A trend that is `g` times its residuals then costs a factor ``g ** order`` of precision. And over
a short window, the powers of the whole record's time are nearly collinear. Such members are summed
again: less the trend that is known so far, and with powers of their own time.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from daskcum._algebra.extraction import block_diagonal
from daskcum._algebra.regression import covariances_with, regression
from daskcum._layout import Floats
from daskcum._samples.summary import exact_mean_of, mean_of
from daskcum._samples.trend import Trend
from daskcum._sums.sums import Sums

#: The factor of precision that a member may lose without being summed again.
_TOLERATED, _TOLERATED_IN_SINGLE = 1e4, 1e1
#: Powers of time whose correlations have a smaller eigenvalue are too nearly collinear.
_COLLINEAR = 1e-2


class TrendFit:
    """A least-squares fit of each member's trend, from sums that end with the powers of time."""

    def __init__(self, sums: Sums, degree: int) -> None:
        self.sums, self.degree, self.n = sums, degree, sums.layout.n - degree
        powers = tuple(range(self.n, sums.layout.n))
        self.with_time = covariances_with(powers, sums.layout.n, sums.moments[2])
        self.variances = block_diagonal(sums.layout.with_order(2), 0, sums.moments[2])
        self.fit = regression(self.with_time, powers, sums.summary.single)

    @np.errstate(all="ignore")
    def is_coarse(self) -> NDArray[np.bool_]:
        n, slopes, summary = self.n, self.fit.slopes, self.sums.summary
        own, of_powers = self.variances[:, :n], self.variances[:, None, n:]
        parts = own + (slopes**2 * of_powers).sum(axis=-1)
        left = own - (slopes * self.with_time[:, :n]).sum(axis=-1)
        tolerated = _TOLERATED_IN_SINGLE if summary.single else _TOLERATED
        cancels = (parts > tolerated ** (2 / self.sums.layout.order) * left).any(axis=1)
        collinear = (self.fit.least_eigenvalue < _COLLINEAR) & (self.variances[:, n] > 0)
        return np.asarray((cancels | collinear) & (summary.n_samples > 2))

    def noise(self) -> Floats:
        """Bound the rounding error in detrending a value of up to four standard deviations."""
        is_left = self.sums.summary.n_samples > self.degree + 1
        return np.asarray(4 * np.finfo(float).eps * np.sqrt(self.variances) * is_left[:, None])

    @np.errstate(all="ignore")
    def straight_trend(self) -> Trend:
        """Return the linear trend, in powers of time rescaled to each member's own span."""
        n, spread = self.n, self.variances[:, self.n]
        half_span = np.where(spread > 0, np.sqrt(3 * spread), 1.0)
        slopes = np.zeros_like(self.fit.slopes)
        slopes[..., 0] = self.with_time[:, :n, 0] * (3 / half_span)[:, None]
        origin = exact_mean_of(self.sums.summary)
        return Trend(origin, np.zeros(slopes.shape[:2]), slopes, half_span)

    def whole_trend(self, removed: Trend | None) -> Trend:
        """Return the fitted trend plus any already `removed`. Its residuals have mean zero."""
        slopes, summary = self.fit.slopes, self.sums.summary
        if removed is None:
            return Trend(exact_mean_of(summary), np.zeros(slopes.shape[:2]), slopes)
        means, of_powers = np.split(mean_of(summary), [self.n], axis=1)
        intercepts = removed.intercepts + means - (slopes * of_powers[:, None]).sum(axis=-1)
        return removed._replace(intercepts=intercepts, slopes=removed.slopes + slopes)

    def centre(self, removed: Trend | None) -> Floats:
        """Return the mean that the rows have once the `whole_trend` is removed."""
        centre = np.zeros_like(exact_mean_of(self.sums.summary))
        if removed is not None:
            centre[0, :, self.n :] = mean_of(self.sums.summary)[:, self.n :]
        return centre
