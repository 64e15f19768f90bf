"""New variables as linear functions of the samples' own, through any number of steps."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from daskcum._kernels.projection import project
from daskcum._kernels.scan import exact_products, exact_products_by_lane
from daskcum._kernels.wide import rounded_off
from daskcum._layout import Floats, Ints


def transformed_mean(mean: Floats, matrix: Floats) -> Floats:
    """Return ``matrix @ mean`` in twice the precision. A NaN affects only sums that use it."""
    if matrix.ndim > 2:
        return exact_products_by_lane(matrix, mean)
    by_member = mean.reshape(2, -1, mean.shape[-1]).swapaxes(1, 2)
    return exact_products(matrix, *by_member).swapaxes(1, 2).reshape(*mean.shape[:-1], -1)


class Stage(NamedTuple):
    """One linear step: append ``rows @ x`` to the variables `x`, then index by `chosen`."""

    rows: Floats
    chosen: Ints

    def arrange(self, old: Floats, sums: Floats) -> Floats:
        """Join `old` and `sums` along the last axis, and take the `chosen` columns."""
        is_sum = self.chosen >= old.shape[-1]
        if is_sum.all() and (np.diff(self.chosen) == 1).all() and len(is_sum) == len(self.rows):
            return sums
        out = np.take(old, self.chosen, axis=-1, mode="clip")
        out[..., is_sum] = sums[..., self.chosen[is_sum] - old.shape[-1]]
        return out


class LinearMap(NamedTuple):
    stages: tuple[Stage, ...]
    whole: Stage  #: all of them in one

    @classmethod
    def identity(cls, n: int) -> LinearMap:
        return cls((), Stage(np.empty((0, n)), np.arange(n)))

    def then(self, stage: Stage) -> LinearMap:
        rows, chosen = self.whole
        n = rows.shape[1]
        is_sum = chosen >= n
        new = project(rows[chosen[is_sum] - n].T, stage.rows[:, is_sum]).T
        new[:, chosen[~is_sum]] += stage.rows[:, ~is_sum]
        chosen = np.append(chosen, n + len(rows) + np.arange(len(new)))[stage.chosen]
        used = chosen[chosen >= n] - n
        chosen[chosen >= n] = n + np.arange(len(used))
        return LinearMap((*self.stages, stage), Stage(np.vstack([rows, new])[used], chosen))

    def point(self, point: Floats) -> Floats:
        """Map a double-double point, stage by stage so that a large offset loses no digits."""
        for stage in self.stages:
            sums = transformed_mean(point, stage.rows) if len(stage.rows) else point[..., :0]
            point = stage.arrange(point, sums)
        return point

    def noise(self, sizes: Floats) -> Floats:
        """Give the sizes that the new variables would have if nothing in their sums cancelled."""
        for stage in self.stages:
            terms = np.nan_to_num(stage.rows * sizes[..., None, :], posinf=np.inf, neginf=np.inf)
            sizes = stage.arrange(sizes, np.hypot.reduce(terms, axis=-1, initial=0.0))
        return sizes


def noise_of(linear_map: LinearMap | None, low: Floats, high: Floats, raw: bool) -> Floats:
    """Bound the rounding error in a value of each new variable, from the old ones' ranges."""
    # A variable that raw moments leave uncentred lies within nine times its range of zero.
    sizes = rounded_off(high - low) * (9 if raw else 1)
    noise = sizes if linear_map is None else linear_map.noise(sizes)
    return np.asarray(noise * np.finfo(float).eps * math.sqrt(sizes.shape[-1]))
