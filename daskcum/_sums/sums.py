"""The sums of some rows, and the one way in which those of several sets of rows are merged.

Each part is moved to the joint mean by the binomial theorem, and then they are averaged by their
weights. Nothing is subtracted, so this is exact but for rounding, however far apart the parts are.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from daskcum._algebra.lanes import as_blocks, as_tensors, join_members, take_members
from daskcum._algebra.shifting import shift
from daskcum._engine.boxes import Boxes, Slot, TensorInBox
from daskcum._engine.recipe import TensorRecipe
from daskcum._kernels.products import add_share
from daskcum._layout import Floats, Ints, Layout
from daskcum._samples.member_pieces import NEVER
from daskcum._samples.summary import Summary, exact_mean_of, gap_between, mean_of, pooled, share_of
from daskcum._tensors.bundle import SUMMARY


class Decay(NamedTuple):
    """How the rows of some members lose weight with age."""

    halflife: float
    times: Ints  #: at which each member's total weight holds

    def weights_at(self, later: Ints, summary: Summary, most_halvings: float = math.inf) -> Floats:
        ages = np.where(summary.n_samples > 0, later - self.times, 0)
        halvings = np.minimum(ages / self.halflife, most_halvings)
        return np.asarray(summary.total_weight * np.exp2(-halvings))


@dataclass(frozen=True)
class Sums:
    """For each lane: the counts, the weight and the mean, and the moments about a point.

    The power sums are held over the weight, which keeps them within range.
    """

    layout: Layout  #: of the highest order, which is one block
    summary: Summary
    moments: Mapping[int, Floats]  #: by order, from two
    #: Whether the point is the mean, or else zero; for all variables, or for each.
    centred: bool | NDArray[np.bool_] = True
    decay: Decay | None = None
    #: For each variable, a measure of rounding whose worst counts in a merge.
    rounding: Mapping[int, Floats] = field(default_factory=dict)

    @property
    def point(self) -> Floats:
        return np.where(self.centred, exact_mean_of(self.summary), 0.0)

    def moved(self, point: Floats) -> Mapping[int, Floats]:
        """Return the moments about another point, given as a double-double like the mean."""
        offset = gap_between(self.point, point)
        return self.shifted(offset) if offset.any() and self.moments else self.moments

    def shifted(self, offset: Floats) -> Mapping[int, Floats]:
        """Give the moments of the variables plus `offset`."""
        moments = dict(self.moments)
        if not np.all(self.centred):
            moments[1] = np.where(self.centred, 0.0, mean_of(self.summary))
        vector = as_tensors({1: offset}, self.layout)[1]
        tensors = shift("shift", as_tensors(moments, self.layout), vector, self.layout.order)
        return as_blocks({order: tensors[order] for order in self.moments})

    @np.errstate(all="ignore")
    def merge(self, *others: Self, centring: Callable[[Floats], Any] | None = None) -> Self:
        """Give the sums of the rows of all, lane by lane.

        `centring` tells from their joint mean which variables are centred; by default, the same.
        """
        parts = _at_one_time([self, *others])
        summary = pooled(*(part.summary for part in parts))
        centred = centring(exact_mean_of(summary)) if centring else self.centred
        joint = replace(parts[0], summary=summary, centred=centred)

        point = joint.point
        totals: dict[int, Floats] = {}
        for part in parts:
            share = share_of(part.summary, summary)
            for order, moment in part.moved(point).items():
                totals[order] = add_share(totals.get(order), share, moment)
        rounding = {
            order: np.fmax.reduce([part.rounding[order] for part in parts])
            for order in self.rounding
        }
        return replace(joint, moments=totals, rounding=rounding)

    def take(self, places: Ints) -> Self:
        """Take some members. A negative place gives an empty one."""
        decay = self.decay
        return replace(
            self,
            summary=self.summary.take(places),
            moments={d: take_members(moment, places) for d, moment in self.moments.items()},
            decay=decay and decay._replace(times=take_members(decay.times, places, NEVER)),
            rounding={d: take_members(each, places, 0.0) for d, each in self.rounding.items()},
        )

    def followed_by(self, *others: Self) -> Self:
        """Put the members of other sums after these."""
        parts, decay = [self, *others], self.decay
        times = [part.decay.times for part in parts if part.decay]
        return replace(
            self,
            summary=Summary.joined([part.summary for part in parts]),
            moments={d: join_members([part.moments[d] for part in parts]) for d in self.moments},
            decay=decay and decay._replace(times=join_members(times)),
            rounding={d: join_members([p.rounding[d] for p in parts]) for d in self.rounding},
        )

    def as_box(self) -> dict[Slot, Any]:
        moments = {Slot("moment", order): each for order, each in self.moments.items()}
        rounding = {Slot("rounding", order): each for order, each in self.rounding.items()}
        return {SUMMARY: self.summary, **moments, **rounding}


AnySums = TypeVar("AnySums", bound=Sums)


def _at_one_time(parts: list[AnySums]) -> list[AnySums]:
    """Decay the weights of all parts to the time of the latest."""
    decays = [part.decay for part in parts if part.decay]
    if not decays:
        return parts
    latest = decays[0]._replace(times=np.max([decay.times for decay in decays], axis=0))
    aged = []
    for part, decay in zip(parts, decays, strict=True):
        weights = decay.weights_at(latest.times, part.summary)
        aged.append(
            replace(part, summary=replace(part.summary, total_weight=weights), decay=latest)
        )
    return aged


def moments_in(boxes: Boxes, layout: Layout) -> dict[int, TensorRecipe]:
    """Give the moments of boxes that were made by `Sums.as_box`."""
    orders = range(2, layout.order + 1)
    return {d: TensorInBox(boxes, Slot("moment", d), layout.with_order(d)) for d in orders}
