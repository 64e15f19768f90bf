"""Steps on every member of a stack at once: other variables, or another kind."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from daskcum._algebra.extraction import diagonal_places
from daskcum._algebra.shifting import powers
from daskcum._kernels.positions import positions
from daskcum._kernels.scan import exact_products
from daskcum._layout import Floats, Ints, Layout, entries, n_unique, rank
from daskcum._planning.batches import member_values
from daskcum._planning.limits import check_members, check_memory
from daskcum._sums.stacks.bundle import StackBundle
from daskcum._sums.stacks.members import (
    Form,
    Members,
    as_arrays,
    as_mean,
    as_tensors,
    by_order,
    finished,
    named,
    shifted,
    unfinished,
    without,
)
from daskcum._tensors import rounding
from daskcum._tensors.bundle import check_kind_and_orders, leans_on_variance
from daskcum._tensors.kstats import check_counts
from daskcum._tuning import tuning

_TENSORS = ("value", "stderr", "held")


def _only(order: int, members: Members) -> Members:
    own = {f"{prefix}_{order}" for prefix in ("value", "stderr")}
    return without(members, *_TENSORS) | {name: members[name] for name in own & members.keys()}


def only(stack: StackBundle, order: int) -> StackBundle:
    return stack.then("only", _only, order, orders=(order,), lone=True)


def _errors(members: Members) -> Members:
    return without(members, *_TENSORS) | named("value", by_order(members, "stderr"))


def errors(stack: StackBundle) -> StackBundle:
    origin = stack.origin.then("stderr")
    return stack.then("stderr", _errors, kind="tensor", error_method=None, origin=origin)


def _subset(n: int, chosen: Ints, members: Members) -> Members:
    out = {name: a if a.ndim == 1 else a[chosen] for name, a in without(members, *_TENSORS).items()}
    for prefix in _TENSORS:
        for d, array in by_order(members, prefix).items():
            out[f"{prefix}_{d}"] = array[positions([(chosen, d)], Layout(n, d, n), (0,) * d)]
    return out


def subset(stack: StackBundle, variables: Sequence[int]) -> StackBundle:
    chosen, names = (
        np.array(variables, dtype=np.int64),
        tuple(stack.variables[k] for k in variables),
    )
    origin = stack.origin.then("subset", chosen)
    return stack.then(
        "subset", _subset, len(stack.variables), chosen, variables=names, origin=origin
    )


def _sizes(kind: str, members: Members) -> dict[int, Floats]:
    """Give the sizes of `rounding`, for each order from two, as variables by members."""
    n = len(members["mean"])
    own = {d: a[diagonal_places(n, d)] for d, a in by_order(members, "value").items() if d > 1}
    variances = None if kind == "tensor" else own.get(2)
    return {d: rounding.sizes_of(kind, d, own[d], variances if d > 2 else None) for d in own}


@np.errstate(all="ignore")
def _followed(
    kinds: tuple[str, str],
    before: Members,
    after: Members,
    matrix: Floats | None,
    names: Sequence[str],
) -> Members:
    """Give `after` its losses, as `rounding.followed` does for a single result, and check them."""
    losses, earlier, new = {}, by_order(before, "rounding"), _sizes(kinds[1], after)
    for d, sizes in _sizes(kinds[0], before).items():
        fresh = np.full(sizes.shape, rounding.fresh_loss(len(sizes), d))
        if "value_2" not in before and leans_on_variance(kinds[0], d):
            fresh *= np.sqrt(before["n_samples"])
        loss = np.max([fresh, *(each for k, each in earlier.items() if k <= d)], axis=0)
        noise = sizes * loss ** (1 / d)
        noise = noise if matrix is None else np.sqrt(matrix**2 @ noise**2)
        # Nothing is lost where a single row, or NaN, is plain to see.
        plain = np.isnan(after[f"value_{d}"][diagonal_places(len(noise), d)]) | (
            after["n_samples"] < 2
        )
        losses[d] = np.where(plain, 0.0, rounding.loss_of(d, noise, new[d], False))
    check_losses("stack", losses, names)
    return after | named("rounding", losses)


def check_losses(step: str, losses: dict[int, Floats], variables: Sequence[str]) -> None:
    if losses:
        order = max(losses, key=lambda d: losses[d].max())
        rounding.check(step, order, losses[order].max(axis=1), variables)


@lru_cache(maxsize=64)
def _with_each_variable(n: int, order: int) -> Ints:
    """Give the place of each entry of `order` with one more index, as those indices by entries."""
    rest = np.broadcast_to(entries(((n, order),)), (n, n_unique(n, order), order))
    last = np.broadcast_to(np.arange(n)[:, None, None], (*rest.shape[:2], 1))
    return rank(((n, order + 1),), np.sort(np.concatenate([rest, last], axis=-1)))


def _stage_values(n: int, m: int, order: int) -> int:
    return max(n, m) * max(n_unique(m, k) * n_unique(n, order - k - 1) for k in range(order))


def _transformed(tensor: Floats, order: int, matrix: Floats) -> Floats:
    """Replace the old modes by new ones, one at a time, and keep only sorted indices of each."""
    (m, n), parts = matrix.shape, []
    step = max(1, 4 * tuning.box_values // _stage_values(n, m, order))
    for start in range(0, tensor.shape[1], step):
        stage = np.nan_to_num(tensor[None, :, start : start + step])
        for done in range(order):
            each = stage[:, _with_each_variable(n, order - done - 1)]
            lowest = entries(((m, done),)).max(axis=1, initial=0)
            stage = (matrix @ each.reshape(len(each), n, -1))[np.arange(m) >= lowest[:, None]]
            stage = stage.reshape(len(stage), *each.shape[2:])
        parts.append(stage[:, 0])
    spoilt = (matrix != 0) @ np.isnan(tensor[diagonal_places(n, order)])
    marks = as_arrays(powers(as_tensors({1: np.where(spoilt, np.nan, 1.0)}, m)[1], order))
    return np.asarray(np.hstack(parts) * marks[order])


def _transform(kind: str, matrix: Floats, names: Sequence[str], members: Members) -> Members:
    out = without(members, *_TENSORS, "rounding")
    out |= as_mean(*exact_products(matrix, members["mean"], members["mean_remainder"]))
    for prefix in ("value", "held"):
        out |= named(
            prefix, {d: _transformed(a, d, matrix) for d, a in by_order(members, prefix).items()}
        )
    if "value_1" in out and kind in ("cumulant", "kstat", "moment"):
        out["value_1"] = np.where(np.isnan(out["value_1"]), np.nan, out["mean"])
    return _followed((kind, kind), members, out, matrix, names)


def transform(stack: StackBundle, matrix: Floats, variables: tuple[str, ...]) -> StackBundle:
    (m, n), order = matrix.shape, max(stack.orders)
    check_members(stack.grid.size, 8 * member_values(m, order))
    work = max(_stage_values(n, m, order), member_values(m, order) * int(np.prod(stack.grid.box)))
    check_memory(24 * work, "transforming a batch of members", "transform them one at a time")
    changes = {"variables": variables, "error_method": None, "has_losses": True}
    origin = stack.origin.then("transform", matrix)
    return stack.then(
        "transform", _transform, stack.kind, matrix, variables, origin=origin, **changes
    )


def _convert(form: Form, kind: str, names: Sequence[str], members: Members) -> Members:
    sums, mean = unfinished(form, members), members["mean"]
    held = by_order(sums, "held")
    if kind == "kstat":
        check_counts(bool(members["whole_weights"].all()))
    if kind == "moment":
        held = shifted(held, mean)
    elif form.raw and held:
        raw, held = held[2][diagonal_places(form.n, 2)], shifted({1: mean, **held}, -mean)
        # A constant leaves only rounding, and its mean has no remainder.
        noise = np.abs(held[2][diagonal_places(form.n, 2)]) <= rounding.fresh_loss(1, 2) * raw
        varies = 1.0 - (noise & (members["mean_remainder"] == 0))
        factors = as_arrays(powers(as_tensors({1: varies}, form.n)[1], form.order))
        held = {d: each * factors[d] for d, each in held.items()}
        members = members | {f"value_{d}": members[f"value_{d}"] * factors[d] for d in held}
    out = finished(form._replace(kind=kind), sums | named("held", held))
    return _followed((form.kind, kind), members, out, None, names)


def convert(stack: StackBundle, kind: str) -> StackBundle:
    check_kind_and_orders(stack.kind, stack.orders, "convert", () if kind == stack.kind else None)
    if kind == stack.kind:
        return stack
    changes = {"kind": kind, "error_method": None, "has_losses": True}
    arguments = (stack.member_form, kind, stack.variables)
    return stack.then(
        "convert", _convert, *arguments, origin=stack.origin.then("convert", kind), **changes
    )


@np.errstate(all="ignore")
def _standardize(form: Form, members: Members) -> Members:
    places, out = diagonal_places(form.n, 2), without(members, "stderr")
    variances = members["value_2"][places]
    deviations = np.sqrt(np.where(variances > 0, variances, np.nan))
    scales = as_arrays(powers(as_tensors({1: deviations}, form.n)[1], form.order))
    for prefix in ("value", "held"):
        out |= named(prefix, {d: a / scales[d] for d, a in by_order(members, prefix).items()})
    zero = deviations - deviations
    return out | as_mean(zero, zero) | ({"value_1": zero} if "value_1" in out else {})


def standardize(stack: StackBundle) -> StackBundle:
    check_kind_and_orders(stack.kind, stack.orders, "standardize", [2])
    central = convert(stack, "central_moment") if stack.kind == "moment" else stack
    changes = {"kind": stack.kind, "error_method": None, "origin": stack.origin.then("standardize")}
    return central.then("standardize", _standardize, stack.member_form, **changes)
