"""The weights that are allowed, as bounds and linear constraints on the optimiser's unknowns.

The unknowns are the weights. With previous weights they are the purchases, then the sales, in
which turnover and costs are linear.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from daskcum._layout import Floats
from daskcum._names import abridged

Mask: TypeAlias = NDArray[np.bool_]

#: A constraint is met if it is missed by this share of its terms.
_ROUNDING = 1e-13
_TURNOVER = "the turnover limit"


@dataclass(frozen=True)
class Region:
    low: Floats
    high: Floats
    #: The constraints are ``least <= rows @ unknowns <= most``.
    rows: Floats
    least: Floats
    most: Floats
    names: tuple[str, ...]  #: of the constraints
    previous: Floats | None = None
    costs: Floats | float = 0.0  #: for a unit of each unknown

    def as_trades(self, previous: Floats, turnover: float | None, cost: Floats) -> Region:
        """Describe the same weights by the purchases and sales that lead to them."""
        up, down = self.high - previous, previous - self.low
        held = self.rows @ previous
        trades = Region(
            low=np.maximum(np.concatenate([-down, -up]), 0),
            high=np.maximum(np.concatenate([up, down]), 0),
            rows=np.hstack([self.rows, -self.rows]),
            least=self.least - held,
            most=self.most - held,
            names=self.names,
            previous=previous,
            costs=np.tile(cost, 2),
        )
        if turnover is None:
            return trades
        return replace(
            trades,
            rows=np.vstack([trades.rows, np.ones(len(trades.low))]),
            least=np.append(trades.least, -np.inf),
            most=np.append(trades.most, turnover),
            names=(*self.names, _TURNOVER),
        )

    def per_unknown(self, per_weight: NDArray[Any], of_sales: int = 1) -> NDArray[Any]:
        """Expand per-asset values to the unknowns: purchases, then sales times `of_sales`."""
        if self.previous is None:
            return per_weight
        return np.concatenate([per_weight, of_sales * per_weight], axis=-1)

    def change(self, step: Floats) -> Floats:
        """Convert a step in the unknowns, along the first axis, to the change in the weights."""
        return step if self.previous is None else np.subtract(*np.split(step, 2))

    def weights(self, unknowns: Floats) -> Floats:
        return unknowns if self.previous is None else self.previous + self.change(unknowns)

    def _trades(self, change: Floats) -> Floats:
        return np.asarray(np.maximum(self.per_unknown(change, -1), 0))

    def unknowns(self, weights: Floats) -> Floats:
        if self.previous is None:
            return weights
        return self._trades(weights - self.previous)

    def netted(self, unknowns: Floats) -> Floats:
        """Cancel the purchase of an asset against its sale."""
        if self.previous is None:
            return unknowns
        return self._trades(self.change(unknowns))

    def inside(self, unknowns: Floats) -> Mask:
        return (self.low < unknowns) & (unknowns < self.high)

    def _rounding(self, unknowns: Floats) -> Floats:
        sizes = np.abs(unknowns)
        if self.previous is not None:
            sizes = sizes + self.per_unknown(np.abs(self.previous))
        return np.asarray(_ROUNDING * np.abs(self.rows) @ (sizes + sizes.mean()))

    def reached(self, unknowns: Floats) -> tuple[Mask, Mask]:
        """Give masks of the constraints at or past their lower limits, and their upper limits."""
        values, rounding = self.rows @ unknowns, self._rounding(unknowns)
        return values <= self.least + rounding, values >= self.most - rounding

    def mended(
        self, unknowns: Floats, at_least: Mask | bool = False, at_most: Mask | bool = False
    ) -> Floats | None:
        """Make a nearly feasible point feasible, with the flagged constraints on their limits.

        Unknowns that are on a bound stay there. Give None if the others do not suffice.
        """
        for _ in range(20):
            unknowns = np.clip(self.netted(unknowns), self.low, self.high)
            below, above = self.reached(unknowns)
            at_least, at_most = at_least | below, at_most | above
            held, free = at_least | at_most, self.inside(unknowns)
            gaps = (np.where(at_least, self.least, self.most) - self.rows @ unknowns)[held]
            if (np.abs(gaps) <= self._rounding(unknowns)[held] / 8).all():
                return unknowns
            unknowns[free] += np.linalg.lstsq(self.rows[held][:, free], gaps)[0]
        return None

    def room(self, unknowns: Floats, step: Floats, held: Mask) -> tuple[float, Floats]:
        """Give the longest feasible step length, and the longest within each unknown's bounds.

        The step must leave the constraints that are `held` as they are.
        """
        of_bounds = _multiples(unknowns, step, self.low, self.high)
        of_rows = _multiples(self.rows @ unknowns, self.rows @ step, self.least, self.most)
        return max(0.0, min(of_bounds.min(), of_rows[~held].min(initial=np.inf))), of_bounds


@np.errstate(all="ignore")
def _multiples(values: Floats, rates: Floats, low: Floats, high: Floats) -> Floats:
    return np.where(rates == 0, np.inf, (np.where(rates > 0, high, low) - values) / rates)


def _least_of(region: Region, costs: Floats, kept: Mask, bounded: bool = True) -> float | None:
    """Minimise a linear function under some constraints, or give None if they cannot be met."""
    lowest = -np.inf if region.previous is None else 0.0
    found = optimize.milp(
        costs,
        bounds=optimize.Bounds(*((region.low, region.high) if bounded else (lowest, np.inf))),
        constraints=(region.rows[kept], region.least[kept], region.most[kept]),
    )
    return float(found.fun) if found.success else None


def conflict(region: Region) -> ValueError:
    """Make an error that names a minimal set of constraints that cannot be met together."""
    no_costs, kept = np.zeros(len(region.low)), np.ones(len(region.rows), dtype=bool)
    if _least_of(region, no_costs, kept) is not None:
        return ValueError(
            "the constraints can be met only nearly, to about seven digits; loosen them a little"
        )

    def leave_out_needless(numbers: range) -> None:
        kept[numbers] = False
        if _least_of(region, no_costs, kept) is None:
            return
        kept[numbers] = True
        if half := len(numbers) // 2:
            leave_out_needless(numbers[:half])
            leave_out_needless(numbers[half:])

    if len(kept):
        leave_out_needless(range(len(kept)))
    names = [region.names[k] for k in np.flatnonzero(kept)]
    if _least_of(region, no_costs, kept, bounded=False) is not None:
        names.append("the bounds")
    message = f"these cannot be met{' together' * (len(names) > 1)}: {abridged(names, 20)}"
    if _TURNOVER in names:
        needed = _least_of(region, no_costs + 1, np.arange(len(kept)) < len(kept) - 1)
        if needed is not None:
            message += f". From the previous weights, the others take a turnover of {needed:.6g}"
    return ValueError(message)
