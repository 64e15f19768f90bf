"""A function of the weights at one point, with its first two derivatives."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskcum._layout import Floats


@dataclass(frozen=True, slots=True)
class Jet:
    """A value with its gradient and Hessian, which sums and products propagate.

    The Hessian is kept in parts until it is asked for. With the centred rows `z`, it is::

        z' diag(per_row) z + diag(diagonal) + sum(factor * (left' right + right' left))
    """

    value: float
    gradient: Any = 0.0
    per_row: Any = 0.0
    diagonal: Any = 0.0
    pairs: tuple[tuple[float, Floats, Floats], ...] = ()

    def __add__(self, other: Jet) -> Jet:
        return Jet(
            self.value + other.value,
            self.gradient + other.gradient,
            self.per_row + other.per_row,
            self.diagonal + other.diagonal,
            self.pairs + other.pairs,
        )

    def __rmul__(self, factor: float) -> Jet:
        if factor == 1:
            return self
        pairs = tuple((factor * own, left, right) for own, left, right in self.pairs)
        gradient, per_row, diagonal = (
            factor * each for each in (self.gradient, self.per_row, self.diagonal)
        )
        return Jet(factor * self.value, gradient, per_row, diagonal, pairs)

    def __mul__(self, other: Jet) -> Jet:
        each_alone = other.value * self + self.value * other
        both = ((1.0, self.gradient, other.gradient),)
        return each_alone + Jet(-self.value * other.value, pairs=both)

    def hessian(self, rows: Floats) -> Floats:
        n = rows.shape[1]
        total = rows.T * (self.per_row / 2) @ rows if np.ndim(self.per_row) else np.zeros((n, n))
        if pairs := [each for each in self.pairs if np.ndim(each[1]) and np.ndim(each[2])]:
            lefts = np.vstack([factor * left for factor, left, _ in pairs])
            total += lefts.T @ np.vstack([right for _, _, right in pairs])
        total[np.diag_indices(n)] += self.diagonal / 2
        return np.asarray(total + total.T)


def total_of(jets: Iterable[Jet]) -> Jet:
    first, *others = [*jets] or [Jet(0.0)]
    return sum(others, start=first)
