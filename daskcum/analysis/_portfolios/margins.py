"""Each variable's own moments in one history, and other means over its rows.

All have a first axis for the replicates, and pass over missing values.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from daskcum._layout import Floats
from daskcum.analysis._portfolios.histories import History, Rows


def powers_of(values: Floats, order: int) -> Iterator[Floats]:
    """Yield ``values**1`` up to ``values**order``."""
    power = values
    yield power
    for _ in range(order - 1):
        yield (power := power * values)


def _sums_and_shares(function: Callable[[Floats], Iterable[Floats]], rows: Rows) -> Floats:
    def weighted(values: Floats) -> Floats:
        """Give each replicate's weighted column sums. `values` may have an axis of replicates."""
        return rows.shares @ values if values.ndim == 2 else (rows.shares[:, None] @ values)[:, 0]

    def sum_and_share(values: Floats) -> list[Floats]:
        if not np.isnan(sums := weighted(values)).any():
            return [sums, rows.shares.sum(axis=1, keepdims=True) + 0 * sums]
        missing = np.isnan(values)
        return [weighted(np.where(missing, 0.0, values)), weighted(1.0 - missing)]

    return np.array([sum_and_share(each) for each in function(rows.values)])


@np.errstate(all="ignore")
def means_of(history: History, function: Callable[[Floats], Iterable[Floats]]) -> Floats:
    """Give the weighted column means, skipping NaN, of each array that `function` makes of rows."""
    sums, shares = history.total(partial(_sums_and_shares, function)).swapaxes(0, 1)
    return np.asarray(sums / shares)


def centred_moments(raw: Floats) -> dict[int, Floats]:
    """Convert moments about a point near the mean, from order one up, to central moments."""
    about = [1.0, *raw]
    return {
        d: np.sum([math.comb(d, k) * about[k] * (-raw[0]) ** (d - k) for k in range(d + 1)], axis=0)
        for d in range(1, len(about))
    }


def own_cumulants(central: dict[int, Floats]) -> dict[int, Floats]:
    return {d: central[d] - 3 * central[2] ** 2 * (d == 4) for d in (2, 3, 4) if d in central}


class Margins:
    """The marginal moments of the `n` assets, and of any factors, which follow them.

    One with fewer rows than `least` is not `known`, and its moments are NaN.
    """

    def __init__(self, history: History, n: int, order: int, least: int) -> None:
        self.history, self.n, self.order = history, n, order
        self.counts = history.total(lambda rows: np.count_nonzero(~np.isnan(rows.values), axis=0))
        self.known = self.counts >= least
        means = means_of(history, lambda values: [values])[0]
        self.mean = centre = np.where(self.known, means[0], np.nan)
        raw = means_of(history, lambda values: powers_of(values - centre, order))
        self.central = centred_moments(raw)
        self.central[2] = np.maximum(self.central[2], 0)
        self.deviations = np.sqrt(self.central[2])

    @property
    def of_assets(self) -> dict[int, Floats]:
        return {d: moments[:, : self.n] for d, moments in self.central.items()}

    def standardizer(self) -> Callable[[Floats], Floats]:
        """Give a function that standardises rows by the full sample. A constant gives zero."""
        mean, scale = self.mean, np.where(self.deviations[0] > 0, self.deviations[0], np.inf)
        return lambda values: (values - mean) / scale
