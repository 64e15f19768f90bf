"""A batch of members: named arrays, whose last axis runs over the members.

A batch of *sums* has the counts, the mean and ``held_{d}``: the central moments, or the raw ones
for that kind. A finished batch has ``value_{d}`` in their place. It keeps ``held_{d}`` only for
members with rows whose values are NaN for want of more, so that they can still be merged.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from daskcum._algebra.polynomial import ByOrder
from daskcum._algebra.shifting import shift
from daskcum._engine.recipe import Node, TensorRecipe, walk
from daskcum._engine.session import evaluate
from daskcum._engine.values import Computed, Constant
from daskcum._layout import Floats, Ints, Layout, n_unique
from daskcum._tensors.conversion import from_central, from_cumulants

Members: TypeAlias = dict[str, NDArray[Any]]

#: What an empty member has. Its other arrays are NaN.
COUNTS = {"n_samples": 0, "n_omitted": 0, "total_weight": 0.0, "whole_weights": True}
#: While rows lose weight with age: the time at which a member's total weight holds.
_EMPTY = {**COUNTS, "time": np.iinfo(np.int64).min}


class Form(NamedTuple):
    """What all members of a stack share."""

    kind: str
    n: int
    order: int
    min_samples: int = 1
    halflife: float | None = None

    @property
    def raw(self) -> bool:
        return self.kind == "moment"

    @property
    def higher(self) -> range:
        return range(2, self.order + 1)


def blank(name: str, *shape: int) -> NDArray[Any]:
    return np.full(shape, 0.0 if name.startswith("rounding") else _EMPTY.get(name, np.nan))


def no_sums(form: Form, count: int) -> Members:
    shapes = dict.fromkeys(_EMPTY if form.halflife else COUNTS, ())
    sizes = {"mean": form.n, "mean_remainder": form.n}
    sizes |= {f"held_{d}": n_unique(form.n, d) for d in form.higher}
    return {
        name: blank(name, *np.ravel(size).astype(int), count)
        for name, size in (shapes | sizes).items()
    }


def gathered(count: int, parts: Iterable[tuple[Members, Any, Any]]) -> Members:
    """Fill a batch from others, each with its places there and here. The rest stay empty."""
    out: Members = {}
    for members, there, here in parts:
        for name, array in members.items():
            if name not in out:
                out[name] = blank(name, *array.shape[:-1], count)
            out[name][..., here] = array[..., there]
    return out


def taken(members: Members, places: Ints) -> Members:
    """Take some members. A negative place gives an empty one."""
    out = {name: array.take(places, -1, mode="clip") for name, array in members.items()}
    for name, array in out.items() if (places < 0).any() else ():
        array[..., places < 0] = blank(name)
    return out


def as_tensors(arrays: Mapping[int, Floats], n: int) -> dict[int, TensorRecipe]:
    """Make each array a tensor of one block, with a batch axis."""
    return {d: Computed("batch", Layout(n, d, n), {(0,) * d: a.T}) for d, a in arrays.items()}


@np.errstate(all="ignore")
def as_arrays(tensors: ByOrder) -> dict[int, Floats]:
    nodes = {d: Node(tensor, (0,) * d) for d, tensor in tensors.items()}
    found = evaluate(walk(nodes.values()))
    return {d: found[node.key].T for d, node in nodes.items()}


def by_order(members: Members, prefix: str) -> dict[int, Floats]:
    names = (name.partition("_") for name in members)
    return {int(d): members[f"{prefix}_{d}"] for first, _, d in names if first == prefix}


def named(prefix: str, arrays: Mapping[int, Floats]) -> Members:
    return {f"{prefix}_{d}": array for d, array in arrays.items()}


def without(members: Members, *prefixes: str) -> Members:
    return {name: array for name, array in members.items() if not name.startswith(prefixes)}


def as_mean(near: Floats, left: Floats) -> Members:
    """Give a sum of two parts as the nearest floats, and what rounding leaves over."""
    total = near + left
    added = total - near
    return {"mean": total, "mean_remainder": (near - (total - added)) + (left - added)}


def shifted(moments: Mapping[int, Floats], offset: Floats) -> dict[int, Floats]:
    """Give orders two and up of ``x + offset``, from the moments of `x`."""
    n, order = len(offset), max(moments, default=1)
    found = shift("shift", as_tensors(moments, n), as_tensors({1: offset}, n)[1], order)
    return as_arrays({d: found[d] for d in range(2, order + 1)})


def weight_at(members: Members, time: Ints, halflife: float | None) -> Floats:
    if not halflife:
        return members["total_weight"]
    ages = np.where(members["n_samples"] > 0, time - members["time"], 0)
    return np.asarray(members["total_weight"] * np.exp2(-ages / halflife))


@np.errstate(all="ignore")
def merged(form: Form, *given: Members | None) -> Members | None:
    """Merge batches of sums, member by member: move each to the common mean, and average."""
    parts = [part for part in given if part is not None]
    if len(parts) < 2:
        return next(iter(parts), None)
    out = {name: np.sum([part[name] for part in parts], 0) for name in ("n_samples", "n_omitted")}
    out["whole_weights"] = np.all([part["whole_weights"] for part in parts], axis=0)
    for name in dict.fromkeys(
        k for part in parts for k in part if k.startswith(("time", "rounding"))
    ):
        out[name] = np.max([part[name] for part in parts if name in part], axis=0)
    weights = np.array([weight_at(part, out.get("time"), form.halflife) for part in parts])  # type: ignore[arg-type]
    out["total_weight"] = weights.sum(axis=0)
    shares, heaviest = weights / out["total_weight"], weights.argmax(axis=0)[None, None]

    def average(arrays: Iterable[Floats]) -> Floats:
        terms = (np.where(s == 0, 0.0, s * a) for s, a in zip(shares, arrays, strict=True))
        return np.asarray(sum(terms))

    # Differences from one of the means keep their digits, whatever the offset.
    means = [np.array([part[name] for part in parts]) for name in ("mean", "mean_remainder")]
    near, left = (np.take_along_axis(each, heaviest, axis=0)[0] for each in means)
    gaps = (means[0] - near) + (means[1] - left)
    gap = average(gaps)
    moved: Sequence[Mapping[int, Floats]] = [by_order(part, "held") for part in parts]
    if not form.raw:
        moved = [shifted(moments, own - gap) for moments, own in zip(moved, gaps, strict=True)]
    held = {d: average(moments[d] for moments in moved) for d in form.higher}
    return out | as_mean(near, left + gap) | named("held", held)


def _withheld(members: Members, form: Form) -> NDArray[np.bool_]:
    """Tell the members with rows whose values do not tell their sums."""
    short = members["total_weight"] < (form.order if form.kind == "kstat" else -math.inf)
    return np.asarray(
        (short | (members["n_samples"] < form.min_samples)) & (members["n_samples"] > 0)
    )


def finished(form: Form, sums: Members) -> Members:
    """Give the values of the form's kind. Any errors stay, and are NaN where the values are."""
    values = held = by_order(sums, "held")
    if form.kind in ("cumulant", "kstat"):
        count = Node(Constant("count", sums["total_weight"]))
        values = as_arrays(from_central(form.kind, as_tensors(held, form.n), None, count))
    first = sums["mean"] - sums["mean"] if form.kind == "central_moment" else sums["mean"]
    shown = named("value", {1: first, **values}) | named("stderr", by_order(sums, "stderr"))
    if (hidden := sums["n_samples"] < form.min_samples).any():
        shown = {name: np.where(hidden, np.nan, array) for name, array in shown.items()}
    if (withheld := _withheld(sums, form)).any():
        shown |= named("held", {d: np.where(withheld, each, np.nan) for d, each in held.items()})
    return without(sums, "held", "time") | shown


def unfinished(form: Form, members: Members) -> Members:
    """Give the sums behind a finished batch that has all its orders."""
    held = {d: members[f"value_{d}"] for d in form.higher}
    if form.kind in ("cumulant", "kstat"):
        count = Node(Constant("count", members["total_weight"]))
        held = as_arrays(from_cumulants(form.kind, as_tensors(held, form.n), count))
    withheld = _withheld(members, form)
    for d, kept in by_order(members, "held").items():
        held[d] = np.where(withheld, kept, held[d])
    return without(members, "value", "stderr") | named("held", held)
