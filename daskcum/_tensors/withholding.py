"""Members of a stack that have too few rows: their values are NaN, and their moments are kept."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from daskcum._algebra.entrywise import Entrywise
from daskcum._algebra.polynomial import ByOrder
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.values import apply
from daskcum._layout import Floats
from daskcum._samples.summary import Summary
from daskcum._tensors.bundle import Bundle


def _is_undefined(summary: Summary, min_samples: int, least_weight: int = 0) -> NDArray[np.bool_]:
    too_few = (summary.n_samples < min_samples) | (summary.total_weight < least_weight)
    return np.asarray(too_few)[..., None]


def _too_few_samples(summary: Summary, min_samples: int, least_weight: int) -> NDArray[np.bool_]:
    """Return a mask of the members that have rows, but too few for their values to be defined."""
    has_rows = np.asarray(summary.n_samples > 0)[:, None]
    return np.asarray(_is_undefined(summary, min_samples, least_weight) & has_rows)


def least_weight_of(bundle: Bundle) -> int:
    """Return the least total weight needed: the highest order for k-statistics, else 0."""
    return bundle.layout.order if bundle.kind == "kstat" else 0


def _withheld_members(bundle: Bundle) -> Node:
    least = bundle.members.min_samples, least_weight_of(bundle)
    return apply("short", _too_few_samples, bundle.summary, *least)


def _replaced(where: NDArray[np.bool_], new: Floats | float, block: Floats) -> Floats:
    return np.where(where, new, block) if where.any() else block


def _only_where(where: NDArray[np.bool_], block: Floats) -> Floats:
    return np.where(where, block, np.nan) if where.any() else np.broadcast_to(np.nan, block.shape)


def hidden(bundle: Bundle, tensors: ByOrder) -> dict[int, TensorRecipe]:
    """Make tensors NaN for the members of a bundle that have fewer rows than `min_samples`."""
    if bundle.members.min_samples == 1:
        return dict(tensors)
    where = apply("short", _is_undefined, bundle.summary, bundle.members.min_samples)
    return {
        order: Entrywise("hide", _replaced, where, np.nan, tensor, replicates=tensor.replicates)
        for order, tensor in tensors.items()
    }


def still_undefined(bundle: Bundle, tensors: ByOrder) -> dict[int, TensorRecipe]:
    """Restore NaN for members with too few rows, which a coefficient of zero would turn to 0."""
    is_member = any(step.name == "member" for step in bundle.origin.steps)
    if not (bundle.is_stack or is_member) or bundle.kind == "tensor":
        return dict(tensors)
    kept: dict[int, TensorRecipe] = {}
    for order, tensor in tensors.items():
        least = bundle.members.min_samples, order if bundle.kind == "kstat" else 0
        where = apply("short", _is_undefined, bundle.summary, *least)
        kept[order] = Entrywise("hide", _replaced, where, np.nan, tensor)
    return kept


def withholding(bundle: Bundle, moments: ByOrder) -> Bundle:
    """Set members with too few rows to NaN, but keep their `moments` for later merges.

    Those are the central ones, or the raw ones for that kind.
    """
    if not bundle.is_stack or (bundle.kind != "kstat" and bundle.members.min_samples == 1):
        return replace(bundle, withheld={})
    where = _withheld_members(bundle)
    withheld = {d: Entrywise("withhold", _only_where, where, moments[d]) for d in moments if d > 1}
    values, errors = hidden(bundle, bundle.values), hidden(bundle, bundle.errors)
    return replace(bundle, values=values, errors=errors, withheld=withheld)


def with_withheld(bundle: Bundle, moments: ByOrder) -> dict[int, TensorRecipe]:
    """Fill in `moments` with the withheld ones, for members whose values are NaN."""
    if not bundle.withheld:
        return dict(moments)
    where = _withheld_members(bundle)
    return {
        d: Entrywise("restore", _replaced, where, bundle.withheld[d], moments[d]) for d in moments
    }
