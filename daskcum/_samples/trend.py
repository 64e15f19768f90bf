"""Subtract from the rows of each member a polynomial in time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from daskcum._kernels.runs import Runs
from daskcum._kernels.wide import rounded_off
from daskcum._layout import Floats, Ints


def powers_of_time(times: Floats, degree: int) -> Floats:
    """Evaluate the Legendre polynomials of degrees 1 to `degree`, orthogonal on [-1, 1]."""
    return np.asarray(np.polynomial.legendre.legvander(times, degree)[..., 1:], float)


def refits(degree: int) -> int:
    """Count the further passes for a stack: one for a straight line, and one for any curvature."""
    return min(degree, 2)


class Trend(NamedTuple):
    """Each member's polynomial trend for each variable, other than the powers of time."""

    origin: Floats  #: the mean of all variables, in two rows; it is subtracted first
    intercepts: Floats
    slopes: Floats  #: the variables by the powers of time
    #: Half of the time that each member spans, if the powers are made anew over that.
    half_span: Floats | None = None

    def take(self, lanes: Ints | slice) -> Trend:
        half_span = None if self.half_span is None else self.half_span[lanes]
        return Trend(self.origin[:, lanes], self.intercepts[lanes], self.slopes[lanes], half_span)

    @np.errstate(all="ignore")
    def removed_from(self, runs: Runs) -> Runs:
        """Return a copy of each member's rows: the detrended variables, then powers of time."""
        runs, _, _ = runs.apart()
        n, degree = self.slopes.shape[1:]

        def by_row(by_member: Floats) -> Floats:
            return by_member.repeat(runs.stops - runs.starts)

        columns = np.empty((n + degree, len(runs.values)))
        for k, (nearest, remainder) in enumerate(self.origin.transpose(2, 0, 1)):
            columns[k] = rounded_off(runs.values[:, k] - by_row(nearest)) - by_row(remainder)
        if self.half_span is not None:
            columns[n:] = powers_of_time(columns[n] / by_row(self.half_span), degree).T
        for k in range(n):
            for power in range(degree):
                columns[k] -= by_row(self.slopes[:, k, power]) * columns[n + power]
            columns[k] -= by_row(self.intercepts[:, k])
        return runs.about_zero(columns.T)
