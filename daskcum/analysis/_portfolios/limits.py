"""Read the bounds, the constraints and the limits on trading that a user gives the optimiser."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import LinearConstraint

from daskcum._kernels.piece import float_array
from daskcum._layout import Floats
from daskcum._names import listing
from daskcum._results.operands import per_variable
from daskcum.analysis._checks import number
from daskcum.analysis._portfolios.region import Mask, Region

_FORMS = (
    "bounds must be (low, high), where each is a number, None, or has a value for each variable; "
    "or a list or dict with a tuple (low, high) for each variable"
)


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list | np.ndarray) and np.iterable(value) and len(value) == 2


def _sides(bounds: Any, n: int) -> Sequence[Any]:
    if bounds is None:
        return None, None
    if isinstance(bounds, Mapping) and all(map(_is_pair, bounds.values())):
        return [{name: pair[k] for name, pair in bounds.items()} for k in (0, 1)]
    listed = isinstance(bounds, tuple | list) or np.ndim(bounds) == 2
    if listed and len(bounds) == n and all(map(_is_pair, bounds)):
        # For two variables, only the types tell the two forms apart.
        if n != 2 or (isinstance(bounds, list) and isinstance(bounds[0], tuple)):
            return list(map(list, zip(*bounds, strict=True)))
        if not isinstance(bounds, tuple) or isinstance(bounds[0], tuple):
            raise ValueError(f"for two variables these bounds can be read in two ways; {_FORMS}")
    if not _is_pair(bounds):
        raise ValueError(_FORMS)
    return list(bounds)


def _side(side: Any, variables: Sequence[str], absent: float) -> Floats:
    if isinstance(side, Mapping):
        side = {name: absent if value is None else value for name, value in side.items()}
    elif isinstance(side, list | tuple) or not np.ndim(side):
        values = side if np.ndim(side) else [side] * len(variables)
        side = [absent if value is None else value for value in values]
    return per_variable(side, variables, 1, "each side of the bounds", finite=False)


def _check_bounds(
    low: Floats, high: Floats, budget: float | None, variables: Sequence[str]
) -> None:
    if crossed := listing(compress(variables, (low > high) | (low == np.inf) | (high == -np.inf))):
        raise ValueError(f"the bounds cannot be met: they leave no weight for {crossed}")
    least, most = (math.fsum(side) for side in (low, high))
    if budget is not None and not least - 1e-12 * abs(least) <= budget <= most + 1e-12 * abs(most):
        raise ValueError(
            f"the bounds cannot be met: they let the weights sum to between {least:g} and "
            f"{most:g}, but the budget is {budget:g}"
        )


class _Constraint(NamedTuple):
    name: str
    row: Floats
    least: float
    most: float


def _of_frame(frame: pd.DataFrame, variables: Sequence[str]) -> list[_Constraint]:
    """Read a row for each constraint. A side that is absent or NaN is no limit."""
    sides = [side for side in ("low", "high") if side in frame.columns]
    if not sides:
        raise ValueError("a frame of constraints needs a column 'low' or 'high', or both")
    if clash := listing(side for side in sides if side in variables):
        raise ValueError(
            f"in a frame of constraints, {clash} is both a variable and a limit; "
            "pass a scipy.optimize.LinearConstraint instead"
        )
    if not len(frame):
        return []
    rows = per_variable(frame.drop(columns=sides), variables, 2, "each row of the constraints")
    least, most = float_array(frame.reindex(columns=["low", "high"]), "the constraints' limits").T
    least, most = np.where(np.isnan(least), -np.inf, least), np.where(np.isnan(most), np.inf, most)
    names = (f"the constraint {label!r}" for label in frame.index)
    return list(map(_Constraint, names, rows, least, most))


def _of_scipy(given: LinearConstraint, name: str, variables: Sequence[str]) -> list[_Constraint]:
    rows = per_variable(float_array(given.A, name), variables, 2, f"the matrix of {name}")
    if np.isnan([given.lb, given.ub]).any():
        raise ValueError(f"the limits of {name} have NaN; an infinite one is no limit")
    names = [name] if len(rows) == 1 else [f"row {k} of {name}" for k in range(len(rows))]
    return list(map(_Constraint, names, rows, given.lb, given.ub))


def _constraints(given: Any, variables: Sequence[str]) -> list[_Constraint]:
    listed = isinstance(given, list | tuple)
    constraints = []
    for k, each in enumerate(given if listed else [] if given is None else [given]):
        if isinstance(each, pd.DataFrame):
            constraints += _of_frame(each, variables)
        elif isinstance(each, LinearConstraint):
            constraints += _of_scipy(
                each, f"constraints[{k}]" if listed else "constraints", variables
            )
        else:
            raise TypeError(
                "constraints must be a scipy.optimize.LinearConstraint, a frame with a column for "
                f"each variable and the columns 'low' and 'high', or a list; not {each!r:.80}"
            )
    for name, _, least, most in constraints:
        if least > most or least == np.inf or most == -np.inf:
            raise ValueError(f"{name} cannot be met: its limits are {least:g} and {most:g}")
    return constraints


def _costs(cost: Any, variables: Sequence[str]) -> Floats:
    if not isinstance(cost, Mapping) and not np.ndim(cost):
        cost = np.full(len(variables), 0.0 if cost is None else number(cost, "cost", 0))
    costs = per_variable(cost, variables, 1, "the costs")
    if negative := listing(compress(variables, costs < 0)):
        raise ValueError(f"costs must not be negative, as are those of {negative}")
    return costs


@dataclass(frozen=True)
class Limits:
    variables: Sequence[str]
    weights: Region
    budget: float | None
    turnover: float | None
    costs: Floats

    @classmethod
    def of(
        cls,
        variables: Sequence[str],
        bounds: Any,
        budget: float | None,
        constraints: Any,
        turnover: float | None,
        cost: Any,
    ) -> Limits:
        n = len(variables)
        budget = None if budget is None else number(budget, "budget")
        lows, highs = _sides(bounds, n)
        low, high = _side(lows, variables, -math.inf), _side(highs, variables, math.inf)
        _check_bounds(low, high, budget, variables)
        each = _constraints(constraints, variables)
        if budget is not None:
            each.insert(0, _Constraint("the budget", np.ones(n), budget, budget))

        rows = np.array([one.row for one in each]).reshape(-1, n)
        norms = np.where(rows.any(axis=1), np.abs(rows).max(axis=1), 1.0)
        least, most = np.array([(one.least, one.most) for one in each]).reshape(-1, 2).T / norms
        names = tuple(one.name for one in each)
        region = Region(low, high, rows / norms[:, None], least, most, names)
        turnover = None if turnover is None else number(turnover, "turnover", 0)
        return cls(variables, region, budget, turnover, _costs(cost, variables))

    def among(self, known: Mask) -> Limits:
        """Fix the weights of the variables that are not `known` at zero, whatever their bounds."""
        low, high = (np.where(known, side, 0.0) for side in (self.weights.low, self.weights.high))
        _check_bounds(low, high, self.budget, self.variables)
        return replace(self, weights=replace(self.weights, low=low, high=high))

    def region(self, previous: Floats | None) -> Region:
        if previous is None or (self.turnover is None and not self.costs.any()):
            return self.weights
        return self.weights.as_trades(previous, self.turnover, self.costs)

    def on_bounds(self, weights: Floats, previous: Floats | None) -> Floats:
        """Snap the weights that are within rounding of a bound exactly onto it."""
        rounding = 0.0 if previous is None else 4e-16 * (np.abs(previous) + np.abs(weights))
        low, high = self.weights.low, self.weights.high
        return np.select(
            [weights <= low + rounding, weights >= high - rounding], [low, high], weights
        )
