"""Minimise a smooth function of the weights within a region, whatever its units.

Each round solves a convex quadratic model, in coordinates that are scaled afresh. That finds which
bounds and constraints bind, for thousands of them. Newton's method along those then gives the last
digits. Only the conditions of a minimum end the rounds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from daskcum._layout import Floats
from daskcum.analysis._portfolios.region import Mask, Region, conflict
from daskcum.analysis._portfolios.subproblem import Quadratic, solve

_ROUNDS, _NEWTON_STEPS = 40, 8
#: How far the gradient may be from that of a minimum, as a share of the terms that make it.
_TOLERANCE = 1e-10
#: The same for the terms at the start, as those of weights that run away would hide any slope.
_LOOSEST = 1e-8
#: Weights that grow this much have no minimum to find.
_RUNAWAY = 1e12
#: A direction that bends less than this, in scaled coordinates, is flat.
_FLAT = 1e-12


class _Point(NamedTuple):
    unknowns: Floats
    weights: Floats
    value: float
    gradient: Floats  #: by unknown, with the costs
    hessian: Floats  #: by weight


class _Conditions(NamedTuple):
    """The multipliers at a point, and where it violates the Karush-Kuhn-Tucker conditions."""

    multipliers: Floats
    held: Mask  #: the constraints that are on a limit, and press against it
    rising: Mask  #: the unknowns that can rise, and would lower the objective
    falling: Mask

    @property
    def met(self) -> bool:
        return not (self.rising | self.falling).any()


def _nearest(region: Region, weights: Floats) -> Floats:
    """Give the unknowns in the region that are nearest to some weights."""
    unknowns = region.unknowns(weights)
    allowed = region.mended(unknowns)
    if allowed is not None and np.array_equal(allowed, unknowns):
        return allowed
    unknowns = np.clip(unknowns, region.low, region.high)
    gap = region.weights(unknowns) - weights
    size = np.abs(weights).sum() + np.abs(gap).sum() or 1.0
    slopes = region.per_unknown(gap / size, -1)
    distance = Quadratic(slopes, np.eye(len(gap)), np.full(len(gap), size), np.inf)
    if found := solve(region, unknowns, distance):
        return found.unknowns
    raise conflict(region)


def _convex(bends: Floats) -> Floats:
    """Make a Hessian positive semidefinite, by flipping the sign of its negative eigenvalues."""
    try:
        np.linalg.cholesky(bends + _FLAT * np.eye(len(bends)))
    except np.linalg.LinAlgError:
        sizes, directions = np.linalg.eigh(bends)
        return np.asarray(directions * np.abs(sizes) @ directions.T)
    return bends


class _Search:
    def __init__(
        self, function: Callable[[Floats, int], Any], region: Region, start: Floats
    ) -> None:
        self.function, self.region, n = function, region, len(start)
        unknowns = _nearest(region, start)
        if not region.weights(unknowns).any():  # where no order above the first has a slope
            unknowns = _nearest(region, np.linspace(-1, 1, n) / n)
        self.point = self.at(unknowns, self.value_at(unknowns))
        self.first_size = np.abs(self.point.weights).sum() or 1.0
        self.first_terms = self.terms().max()
        self.multipliers = np.zeros(len(region.rows))

    def value_at(self, unknowns: Floats) -> float:
        costs = np.sum(self.region.costs * unknowns)
        return float(self.function(self.region.weights(unknowns), 0) + costs)

    def at(self, unknowns: Floats, value: float) -> _Point:
        weights = self.region.weights(unknowns)
        hessian = self.function(weights, 2)
        gradient = self.region.per_unknown(self.function(weights, 1), -1) + self.region.costs
        return _Point(unknowns, weights, value, gradient, hessian)

    @property
    def size(self) -> float:
        return float(max(np.abs(self.point.weights).sum(), self.first_size))

    def terms(self) -> Floats:
        """Give the magnitude of the terms in each entry of the gradient, to scale tolerances."""
        _, weights, _, gradient, hessian = self.point
        summed = np.abs(hessian) @ np.abs(weights) + np.abs(np.diag(hessian)) * self.size
        return np.asarray(np.abs(gradient) + self.region.per_unknown(summed) + self.region.costs)

    def slack(self) -> Floats:
        """Give the tolerance below which each entry of the gradient counts as zero."""
        most = _LOOSEST * max(self.first_terms, np.abs(self.point.gradient).max())
        pressure = np.abs(self.multipliers) @ np.abs(self.region.rows)
        return np.asarray(np.minimum(_TOLERANCE * (self.terms() + pressure), most))

    def conditions(self) -> _Conditions:
        """Check the KKT conditions, with multipliers refitted to cancel the free gradient."""
        region, (unknowns, _, _, gradient, _) = self.region, self.point
        at_least, at_most = region.reached(unknowns)
        free, slack = region.inside(unknowns), self.slack()
        counts = 1 / np.maximum(slack[free], 1e-12 * slack.max() or 1.0)

        def balancing(held: Mask) -> Floats:
            multipliers = np.where(held, self.multipliers, 0.0)
            left = (gradient + multipliers @ region.rows)[free]
            equations = (region.rows[held][:, free] * counts).T
            multipliers[held] -= np.linalg.lstsq(equations, left * counts)[0]
            return multipliers

        held = at_least | at_most
        while True:
            multipliers = balancing(held)
            pulling = ((multipliers > 0) & ~at_most) | ((multipliers < 0) & ~at_least)
            if not pulling.any():
                break
            held &= ~pulling
        slopes = gradient + multipliers @ region.rows
        rising = (slopes < -slack) & (unknowns < region.high)
        return _Conditions(multipliers, held, rising, (slopes > slack) & (unknowns > region.low))

    def move(self, unknowns: Floats | None, strictly: bool = False) -> bool:
        """Move to a point unless it is worse beyond rounding, and tell whether it was accepted."""
        if unknowns is None:
            return False
        _, weights, value, gradient, hessian = self.point
        slopes = np.abs(gradient[: len(weights)]) + np.abs(hessian) @ np.abs(weights)
        noise = 1e-13 * (slopes @ np.abs(weights) + abs(value))
        new_value = self.value_at(unknowns)
        if better := bool(new_value <= value + (-noise if strictly else noise)):
            self.point = self.at(unknowns, new_value)
        return better

    def scales(self) -> tuple[float, Floats]:
        """Give a scale for the objective, and the step in each weight that changes it that much."""
        _, _, _, gradient, hessian = self.point
        bends = np.abs(np.diag(hessian))
        scale = np.abs(gradient).max() * self.size or bends.max() * self.size**2 or 1.0
        return scale, np.sqrt(scale / (bends + scale / self.size**2))

    def descend(self) -> None:
        """Go to the minimum of the quadratic model, or as far toward it as lowers the objective."""
        (start, _, _, gradient, hessian), (scale, units) = self.point, self.scales()
        slopes = gradient * self.region.per_unknown(units) / scale
        bends = _convex(hessian / scale * np.outer(units, units))
        if found := solve(self.region, start, Quadratic(slopes, bends, units, 10 * self.size)):
            self.multipliers = scale * found.multipliers
            if not self.move(found.unknowns):
                shorter = (start + (found.unknowns - start) / 3**k for k in range(1, 12))
                any(self.move(self.region.mended(each)) for each in shorter)

    def directions(self, free: Mask, held: Mask) -> tuple[Floats, Floats]:
        """Give the reduced Hessian's eigenvectors, as columns, and eigenvalues, under `held`."""
        scale, units = self.scales()
        units = self.region.per_unknown(units)[free]
        rows = self.region.rows[held][:, free] * units
        rows = rows[rows.any(axis=1)]
        along = np.eye(len(units))
        if len(rows):
            along = linalg.null_space(rows / np.abs(rows).max(axis=1, keepdims=True))
        basis = np.zeros((len(free), along.shape[1]))
        basis[free] = units[:, None] * along
        changes = self.region.change(basis)
        bends, directions = np.linalg.eigh(changes.T @ self.point.hessian @ changes / scale)
        return basis @ directions / np.sqrt(scale), bends

    def newton_step(self, conditions: _Conditions) -> Floats:
        """Give Newton's step in the free unknowns, and in those that should leave their bounds."""
        region, unknowns = self.region, self.point.unknowns
        free = region.inside(unknowns) | conditions.rising | conditions.falling
        gradient = self.point.gradient + conditions.multipliers @ region.rows
        while True:
            directions, bends = self.directions(free, conditions.held)
            slopes = gradient @ directions
            counts = (np.abs(bends) > _FLAT) | (np.abs(slopes) > self.slack() @ np.abs(directions))
            step = -directions @ (counts * slopes / np.maximum(np.abs(bends), _FLAT))
            outward = np.where(step < 0, unknowns <= region.low, unknowns >= region.high) & (
                step != 0
            )
            if not outward.any():
                return np.asarray(step)
            free &= ~outward

    def along(self, step: Floats, length: float, held: Mask) -> Floats | None:
        """Go `length` times a step, but stop at the first bound or constraint on the way."""
        unknowns = self.point.unknowns
        room, own_room = self.region.room(unknowns, step, held)
        length = min(length, room, 10 * self.size / np.abs(step).max())
        limits = np.where(step > 0, self.region.high, self.region.low)
        return self.region.mended(np.where(own_room <= length, limits, unknowns + length * step))

    def refine(self) -> None:
        for _ in range(_NEWTON_STEPS):
            conditions = self.conditions()
            step, before = self.newton_step(conditions), self.point
            if np.abs(step).sum() < 1e-13 * self.size:
                return
            if not any(self.move(self.along(step, 0.3**k, conditions.held)) for k in range(4)):
                return
            # Toward the minimum of a fourth power, Newton's step goes a third of the way.
            if self.point.value - before.value < 0.55 * before.gradient @ step:
                self.move(self.along(step, 2, conditions.held), strictly=True)

    def leaves_saddle(self, held: Mask) -> bool:
        directions, bends = self.directions(self.region.inside(self.point.unknowns), held)
        if not len(bends) or bends[0] > -1e-8:
            return False
        step = directions[:, 0] * self.size / np.abs(directions[:, 0]).sum()
        tries = (self.along(sign * step, 0.3**k, held) for k in range(8) for sign in (1, -1))
        return any(self.move(each, strictly=True) for each in tries)


def minimum(function: Callable[[Floats, int], Any], region: Region, start: Floats) -> Floats:
    """Find a local minimum. `function` takes the weights, and how often to differentiate."""
    search = _Search(function, region, start)
    for _ in range(_ROUNDS):
        search.descend()
        search.refine()
        if not (search.size < _RUNAWAY * search.first_size and np.isfinite(search.point.value)):
            break
        conditions = search.conditions()
        if conditions.met and not search.leaves_saddle(conditions.held):
            return search.point.weights
    raise RuntimeError(
        f"the optimiser did not converge to a minimum in {_ROUNDS} rounds"
        if search.size < 1e3 * search.first_size
        else "the optimiser did not converge: the objective falls without end as the weights "
        "grow; give bounds, or more weight to an even order"
    )
