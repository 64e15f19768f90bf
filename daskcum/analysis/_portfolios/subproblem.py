"""Minimise a convex quadratic model within a region, by Clarabel's interior-point method."""

from __future__ import annotations

from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from daskcum._layout import Floats
from daskcum.analysis._portfolios.region import Region

_SOLVED = ("Solved", "AlmostSolved", "InsufficientProgress", "MaxIterations")


class Quadratic(NamedTuple):
    """A change in the objective, in units that make its terms about one."""

    slopes: Floats  #: by unknown
    bends: Floats  #: by weight and weight, with no negative eigenvalue
    units: Floats  #: of the weights
    reach: float  #: the most that a weight may change by


class Solution(NamedTuple):
    #: Those that seem to belong on a bound or a limit are exactly there, if they can be.
    unknowns: Floats
    multipliers: Floats  #: of the constraints; positive at an upper limit


def _settings() -> clarabel.DefaultSettings:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    return settings


def solve(region: Region, start: Floats, model: Quadratic) -> Solution | None:
    """Give the model's minimum, or None if no point of the region was found.

    The solver's variables are the changes in the weights, and then in the unknowns that can move.
    So the dense matrix has one row for each weight, even if that has a purchase and a sale.
    """
    n, moves = len(model.units), region.low < region.high
    start = np.clip(start, region.low, region.high)
    units = region.per_unknown(model.units)[moves]
    rows = region.rows[:, moves] * units
    norms = np.abs(rows).max(axis=1, initial=0.0)
    norms[norms == 0] = 1.0

    # The limits on each unknown, and then on each constraint.
    limited = sparse.vstack([sparse.identity(len(units)), rows / norms[:, None]], format="csr")
    values = region.rows @ start
    down = np.append((region.low - start)[moves] / units, (region.least - values) / norms)
    up = np.append((region.high - start)[moves] / units, (region.most - values) / norms)
    reach = np.append(np.minimum(model.reach / units, 1e5), np.full(len(rows), np.inf))
    near_down, near_up = np.maximum(down, -reach), np.minimum(up, reach)
    equal = down == up
    has_low, has_high = np.isfinite(near_down) & ~equal, np.isfinite(near_up) & ~equal

    signs = region.per_unknown(np.ones(n), -1)[moves]
    owners = region.per_unknown(np.arange(n))[moves]
    to_weights = sparse.csr_matrix((signs, (owners, np.arange(len(units)))), (n, len(units)))
    each_limit = sparse.vstack([limited[equal], -limited[has_low], limited[has_high]])
    found = clarabel.DefaultSolver(
        sparse.csc_matrix(np.pad(np.triu(model.bends), (0, len(units)))),
        np.append(np.zeros(n), model.slopes[moves]),
        sparse.bmat([[-sparse.identity(n), to_weights], [None, each_limit]], format="csc"),
        np.concatenate([np.zeros(n), up[equal], -near_down[has_low], near_up[has_high]]),
        [
            clarabel.ZeroConeT(n + equal.sum()),
            clarabel.NonnegativeConeT(has_low.sum() + has_high.sum()),
        ],
        _settings(),
    ).solve()
    if str(found.status) not in _SOLVED:
        return None

    # A limit binds if its multiplier is above its slack, as their product goes to zero.
    kinds = np.array([equal, has_low, has_high])
    duals, slacks = np.zeros((2, *kinds.shape))
    duals[kinds], slacks[kinds] = found.z[n:], found.s[n:]
    _, at_low, at_high = (duals > slacks) & np.array([equal, near_down == down, near_up == up])
    multipliers = (duals[0] - duals[1] + duals[2])[len(units) :] / norms

    inner = start.copy()
    inner[moves] += units * found.x[n:]
    outer = inner.copy()
    sides = [at_low[: len(units)], at_high[: len(units)]]
    outer[moves] = np.select(sides, [region.low[moves], region.high[moves]], inner[moves])
    for guess in (outer, at_low[len(units) :], at_high[len(units) :]), (outer,), (inner,):
        if (unknowns := region.mended(*guess)) is not None:
            return Solution(unknowns, multipliers)
    return None
