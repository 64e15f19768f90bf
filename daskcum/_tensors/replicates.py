"""From a result's replicates to its errors, and to the replicates of another kind."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskcum._algebra.entrywise import Entrywise, Vector, zeros_like
from daskcum._algebra.extraction import diagonal
from daskcum._algebra.polynomial import ByOrder, Term, polynomial, products
from daskcum._algebra.shifting import powers, shift
from daskcum._algebra.subtensor import reblock
from daskcum._engine.recipe import Keep, Node, TensorRecipe
from daskcum._engine.values import apply
from daskcum._layout import Floats, Ints
from daskcum._samples.summary import Summary, mean_of
from daskcum._tensors.batches import replicate_summary, standard_errors, terms_by_member
from daskcum._tensors.bundle import Bundle, Replicates
from daskcum._tensors.conversion import cumulants_of, from_central, from_cumulants
from daskcum._warnings import DroppedErrorsWarning, warn

HOW_TO_KEEP = (
    "pass batches=32 (--batches 32) to the estimator, which keeps them whatever their size, or "
    "keep the result lazy"
)


def replicates_of(bundle: Bundle, action: str) -> Replicates:
    """Return the replicates, or raise an error that says why there are none."""
    if bundle.replicates:
        return bundle.replicates
    if not bundle.error_method:
        raise ValueError(
            f"cannot {action}: this result has no errors; pass errors=True (--errors), or a "
            "number as batches=, to the estimator"
        )
    raise ValueError(
        f"cannot {action}: this result has errors, but has not kept the batches behind them; "
        f"{HOW_TO_KEEP}"
    )


def warn_if_dropped(before: Sequence[Bundle], after: Bundle) -> None:
    """Warn if the inputs of a step had standard errors and its result has none."""
    if after.error_method or not any(each.error_method for each in before):
        return
    cause = f"they need the batches behind them, which were not kept; {HOW_TO_KEEP}"
    if not all(each.error_method for each in before):
        cause = "some of its parts have none; pass errors=True (--errors) for each"
    warn(DroppedErrorsWarning, f"the new result has no standard errors, as {cause}")


def estimates_in(bundle: Bundle) -> dict[int, TensorRecipe]:
    """Return the replicates of each order of the values. A first central moment's are zero."""
    assert bundle.replicates is not None
    tensors = dict(bundle.replicates.tensors)
    if bundle.kind == "central_moment" and 1 in tensors:
        tensors[1] = zeros_like(tensors[1])
    return {order: tensors[order] for order in bundle.values}


def in_one_wave(tensors: dict[int, TensorRecipe]) -> dict[int, TensorRecipe]:
    """Mark orders above one as never cached, so a block's values and errors share one wave."""
    for order, tensor in tensors.items():
        if order > 1:
            tensor.keep = Keep.NEVER
    return tensors


def with_jackknife(bundle: Bundle, replicates: Replicates) -> Bundle:
    """Give a result these replicates, and the errors that follow from them."""
    size = bundle.layout.block_size
    bundle = replace(bundle, replicates=replicates.map(lambda tensor: reblock(tensor, size)))
    terms = apply("terms", terms_by_member, replicates.batches)
    errors: dict[int, TensorRecipe] = {
        order: Entrywise("stderr", standard_errors, terms, bundle.values[order], tensor)
        for order, tensor in estimates_in(bundle).items()
    }
    return replace(bundle, errors=in_one_wave(errors), error_method="jackknife")


def as_values(bundle: Bundle) -> Bundle:
    """Give a result whose values are the replicates of this one, for a step to work on."""
    assert bundle.replicates is not None
    bare = bundle.without_errors()
    return replace(bare, values=bundle.replicates.tensors, withheld={}, counts={}, second=None)


def summaries(bundle: Bundle) -> Node:
    """Give the node of the `Summary` that has a lane for each replicate."""
    assert bundle.replicates is not None
    tensors, batches = bundle.replicates.tensors, bundle.replicates.batches
    shifts = diagonal(tensors[1]) if 1 in tensors else None
    return apply("summary", replicate_summary, bundle.summary, batches, shifts)


def _of_number(numbers: Ints, lanes: NDArray[Any]) -> NDArray[Any]:
    """Take replicate ``numbers[k]`` of each member `k`. The replicates are the first axis."""
    if numbers.min() == numbers.max():
        return np.asarray(lanes[numbers.flat[0]])
    return np.asfortranarray(lanes[numbers, np.arange(len(numbers))])


def _replicate_block(numbers: Ints, order: int, values: Floats, replicates: Floats) -> Floats:
    own = _of_number(numbers, replicates)
    own = values + (own - replicates[0]) if order == 1 else own
    return np.where(np.isnan(values), np.nan, own)


def _replicate_summary(numbers: Ints, whole: Summary, each: Summary) -> Summary:
    counts = {
        name: _of_number(numbers, getattr(each, name)) for name in ("n_samples", "total_weight")
    }
    own: dict[str, Any] = counts if whole.has_members else {k: v.item() for k, v in counts.items()}
    mean = (
        whole.mean if each.mean is None else np.array([_of_number(numbers, m) for m in each.mean])
    )
    return replace(whole.with_mean(mean), **own)


def as_replicate(bundle: Bundle, numbers: Ints) -> Bundle:
    """Return replicate `numbers` of each member as a result: 0 is all rows, `b` omits batch `b`."""
    chosen = bundle.given_arrays().node(numbers)
    values: dict[int, TensorRecipe] = {
        order: Entrywise("replicate", _replicate_block, chosen, order, bundle.values[order], tensor)
        for order, tensor in estimates_in(bundle).items()
    }
    summary = bundle.summary
    if bundle.kind != "tensor":
        summary = apply("summary", _replicate_summary, chosen, summary, summaries(bundle))
    members = replace(bundle.members, min_samples=1)
    changes = {"values": values, "summary": summary, "members": members, "n_samples": None}
    return bundle.derive("replicate", "replicate", numbers, **changes)


def _in_each_lane(lanes: Floats, block: Floats) -> Floats:
    return np.asfortranarray(np.broadcast_to(block, lanes.shape))


def in_each_replicate(vector: TensorRecipe, shifts: TensorRecipe) -> TensorRecipe:
    """Broadcast a tensor of order one across the replicates of `shifts`."""
    return Entrywise("repeat", _in_each_lane, shifts, vector, replicates=shifts.replicates)


def _means(bundle: Bundle) -> TensorRecipe:
    assert bundle.replicates is not None
    means = apply("mean", mean_of, summaries(bundle))
    return Vector("mean", bundle.layout, means, bundle.replicates.count)


def central_replicates(bundle: Bundle) -> dict[int, TensorRecipe]:
    """Give each replicate's moments about its own mean, of orders two and up."""
    assert bundle.replicates is not None
    higher = {d: tensor for d, tensor in bundle.replicates.tensors.items() if d > 1}
    if bundle.kind in ("cumulant", "kstat"):
        return from_cumulants(bundle.kind, higher, summaries(bundle))
    if bundle.kind == "central_moment":
        return higher
    means = _means(bundle)
    back = Entrywise("centre", np.negative, means, replicates=means.replicates)
    centred = shift("central_moment", {1: means, **higher}, back, bundle.layout.order)
    return {d: centred[d] for d in higher}


def converted_replicates(bundle: Bundle, kind: str) -> dict[int, TensorRecipe]:
    assert bundle.replicates is not None
    tensors = from_central(kind, central_replicates(bundle), _means(bundle), summaries(bundle))
    return tensors | {1: bundle.replicates.tensors[1]}


def shifts_of(means: TensorRecipe) -> TensorRecipe:
    """Return each replicate's mean minus the full-sample mean, so exactly 0 for replicate 0."""
    return Entrywise("recentre", _less_the_first, means, replicates=means.replicates)


def _less_the_first(means: Floats) -> Floats:
    return np.asfortranarray(means - means[0])


def recentred(kind: str, about: ByOrder, summary: Node, batches: Node) -> dict[int, TensorRecipe]:
    """Give the replicates of a central kind, from their moments about the mean of all samples."""
    about = {**about, 1: shifts_of(about[1])}
    if kind == "cumulant":  # these are the same about any point
        return cumulants_of(about)
    # m[S] = mean[last] * m[S - last] + sum(c[T] * prod(mean[S - T])), over the T with the last
    central: dict[int, TensorRecipe] = {}
    means = powers(about[1], max(about))
    for d in range(2, max(about) + 1):
        moved = [Term(-1, about[1], about[d - 1]), *products(-1, central, means, d)]
        central[d] = polynomial("central_moment", [Term(1, about[d]), *moved])
    sizes = apply("summary", replicate_summary, summary, batches)
    return {1: about[1], **from_central(kind, central, None, sizes)}


@np.errstate(all="ignore")
def unless_lost(second: Floats, shifts: Floats, order: int, summary: Summary) -> Floats:
    """Set to NaN the replicates' variances, or covariances, that are lost to cancellation.

    Each is summed about the mean of all samples. If one batch holds nearly all of a variable's
    spread, the rest are far from there, and their own moments cancel.
    """
    matrices = second.ndim > shifts.ndim
    variances = np.diagonal(second, axis1=-2, axis2=-1) if matrices else second
    lost = shifts**2 > variances * (1e4 if summary.single else 1e12) ** (2 / order)
    lost[0] = False
    return np.where(lost[..., None, :] if matrices else lost, np.nan, second)
