"""Minimise a smooth function within bounds, on a fixed sum, whatever its units.

Each round runs SciPy's L-BFGS-B, with a multiplier and a penalty for the sum, in coordinates that
are scaled afresh. That finds which weights lie on their bounds, for thousands of them. Newton's
method on the others then gives the last digits. Only the conditions of a minimum end the rounds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from daskcum._layout import Floats

_ROUNDS, _NEWTON_STEPS = 40, 8
#: How far the gradient may be from that of a minimum, as a share of the terms that make it.
_TOLERANCE = 1e-10
#: The same for the terms at the start, as those of weights that run away would hide any slope.
_LOOSEST = 1e-8
#: Weights that grow this much have no minimum to find.
_RUNAWAY = 1e12


class Region(NamedTuple):
    low: Floats
    high: Floats
    budget: float | None

    def nearest(self, w: Floats) -> Floats:
        """Move into the region. Weights on a bound stay there, if the others can make the sum."""
        w = np.clip(w, self.low, self.high)
        for _ in range(0 if self.budget is None else len(w) + 1):
            gap = self.budget - w.sum()
            can = w < self.high if gap > 0 else w > self.low
            if abs(gap) <= 1e-14 * np.abs(w).sum() or not can.any():
                break
            moving = free if (free := self.free(w)).any() else can
            w = np.clip(w + gap / moving.sum() * moving, self.low, self.high)
        return w

    def free(self, w: Floats) -> Any:
        return (w > self.low) & (w < self.high)


class _Point(NamedTuple):
    w: Floats
    value: float
    gradient: Floats
    hessian: Floats


class _Search:
    def __init__(self, function: Callable[[Floats, int], Any], region: Region) -> None:
        self.function, self.region, n = function, region, len(region.low)
        start = region.nearest(np.full(n, 1 / n if region.budget is None else region.budget / n))
        if not start.any():  # where no order above the first has a slope
            start = region.nearest(np.linspace(-1, 1, n) / n)
        self.first_size = np.abs(start).sum() or 1.0
        self.point, self.stiffness = self.at(start), 30.0
        self.first_terms = self.terms().max()

    def at(self, w: Floats) -> _Point:
        return _Point(w, *(self.function(w, times) for times in range(3)))

    @property
    def size(self) -> float:
        return float(max(np.abs(self.point.w).sum(), self.first_size))

    def terms(self) -> Floats:
        w, _, gradient, hessian = self.point
        summed = np.abs(hessian) @ np.abs(w) + np.abs(np.diag(hessian)) * self.size
        return np.asarray(np.abs(gradient) + summed)

    def prices(self) -> tuple[float, float]:
        """Give the most that selling a unit gains, and the least that buying one costs."""
        (w, _, gradient, _), cash = self.point, self.region.budget is None
        most = _LOOSEST * max(self.first_terms, np.abs(gradient).max())
        slack = np.minimum(_TOLERANCE * self.terms(), most)
        selling = (gradient - slack)[w > self.region.low].max(initial=0 if cash else -np.inf)
        return selling, (gradient + slack)[w < self.region.high].min(initial=0 if cash else np.inf)

    def move(self, w: Floats, strictly: bool = False) -> bool:
        """Go to a point, unless it is higher by more than rounding."""
        w, (old, value, gradient, hessian) = self.region.nearest(w), self.point
        noise = 1e-13 * (np.abs(gradient) + np.abs(hessian) @ np.abs(old)) @ np.abs(old)
        if better := bool(self.function(w, 0) <= value + (-noise if strictly else noise)):
            self.point = self.at(w)
        return better

    def units(self) -> Floats:
        """Give for each weight a step that changes the function about as much as any other's."""
        _, _, gradient, hessian = self.point
        bends = np.abs(np.diag(hessian)) + np.abs(gradient).max() / self.size
        return np.asarray(1 / np.sqrt(np.where(bends > 0, bends, bends.max() or 1.0)))

    def descend(self) -> None:
        (w, value, gradient, _), (low, high, budget) = self.point, self.region
        scale = np.abs(gradient).max() * self.size or 1.0
        units, reach = self.units() * np.sqrt(scale), 10 * self.size
        penalty = 0.0 if budget is None else self.stiffness * scale / self.size**2
        free = self.region.free(w)
        price = 0.0 if budget is None else np.median(gradient[free] if free.any() else gradient)

        def penalised(steps: Floats) -> tuple[float, Floats]:
            moved, excess = w + steps * units, steps @ units
            total = self.function(moved, 0) - value + (penalty * excess / 2 - price) * excess
            return total / scale, (
                self.function(moved, 1) + penalty * excess - price
            ) * units / scale

        down, up = np.maximum(low - w, -reach) / units, np.minimum(high - w, reach) / units
        bounds, steps = optimize.Bounds(down, up), np.zeros(len(w))
        options = {"ftol": 1e-14, "gtol": 1e-9, "maxiter": 1000}
        for _ in range(1 if budget is None else 4):
            steps = optimize.minimize(
                penalised, steps, jac=True, bounds=bounds, method="L-BFGS-B", options=options
            ).x
            price -= penalty * (steps @ units)
        on_low, on_high = steps <= (low - w) / units, steps >= (high - w) / units
        if not self.move(np.where(on_low, low, np.where(on_high, high, w + steps * units))):
            self.stiffness *= 10

    def _free_directions(self) -> tuple[Floats, Floats]:
        """Give the directions that keep the bounds and the sum, as columns, and their bends."""
        free, units = self.region.free(self.point.w), self.units()
        basis = np.diag(units)[:, free]
        if self.region.budget is not None and free.any():
            basis = basis @ linalg.null_space(units[None, free])
        bends, directions = np.linalg.eigh(basis.T @ self.point.hessian @ basis)
        return basis @ directions, bends

    def refine(self) -> None:
        for _ in range(_NEWTON_STEPS):
            directions, bends = self._free_directions()
            curved = bends > 1e-12 * np.abs(bends).max(initial=0.0)
            step = directions[:, curved] @ (
                self.point.gradient @ directions[:, curved] / bends[curved]
            )
            if np.abs(step).sum() < 1e-13 * self.size or not self.move(self.point.w - step):
                return

    def leaves_saddle(self) -> bool:
        directions, bends = self._free_directions()
        if not len(bends) or bends[0] > -1e-8:
            return False
        step = directions[:, 0] * self.size / np.abs(directions[:, 0]).sum()
        return any(self.move(self.point.w + step * (-0.3) ** k, strictly=True) for k in range(12))


def minimum(function: Callable[[Floats, int], Any], region: Region) -> Floats:
    """Find a local minimum. `function` takes the weights, and how often to differentiate."""
    search = _Search(function, region)
    for _ in range(_ROUNDS):
        if np.less_equal(*search.prices()) and not search.leaves_saddle():
            return search.point.w
        search.descend()
        search.refine()
        if not (search.size < _RUNAWAY * search.first_size and np.isfinite(search.point.value)):
            break
    raise RuntimeError(
        f"the optimiser did not converge to a minimum in {_ROUNDS} rounds"
        if search.size < 1e3 * search.first_size
        else "the optimiser did not converge: the objective falls without end as the weights "
        "grow; give bounds, or more weight to an even order"
    )
