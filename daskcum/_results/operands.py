"""Check the vectors, matrices and tensors that users combine with a result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from daskcum._algebra.entrywise import Entrywise
from daskcum._algebra.subtensor import reblock
from daskcum._engine.recipe import TensorRecipe
from daskcum._engine.values import apply
from daskcum._hashing import digest
from daskcum._kernels.piece import real_array
from daskcum._layout import Floats
from daskcum._names import as_name, listing, numbered, variable_names
from daskcum._statistics.bundle import TensorBundle
from daskcum._statistics.linear import subset
from daskcum._statistics.summary import Summary


def _matched(labels: Sequence[Any], variables: Sequence[str], what: str) -> list[int]:
    """Find where each variable is among labels. Plain numbers on either side are positions."""
    names = [as_name(label) for label in labels]
    if set(names) == set(variables):
        places = {name: at for at, name in enumerate(names)}
        return [places[name] for name in variables]
    if numbered(len(names)) in (tuple(names), tuple(variables)):
        return list(range(len(names)))
    odd = sorted(set(names) ^ set(variables))
    raise ValueError(f"the labels of {what} differ from the variables in {listing(odd)}")


def per_variable(value: Any, variables: Sequence[str], ndim: int, what: str) -> Floats:
    """Give a vector or a matrix whose last axis runs over the variables, matching any labels."""
    labels = None
    if isinstance(value, dict):
        labels, value = list(value), list(value.values())
    elif hasattr(value, "axes"):  # pandas
        labels = list(value.axes[-1])
    elif getattr(value, "dims", None) and value.dims[-1] in value.indexes:  # xarray
        labels = list(value.indexes[value.dims[-1]])
    array = np.array(real_array(value, what), dtype=np.float64)
    if array.ndim != ndim or array.shape[-1] != len(variables) or not array.size:
        wanted = f"({len(variables)},)" if ndim == 1 else f"(m, {len(variables)})"
        raise ValueError(f"{what} must have shape {wanted}, not {np.shape(value)}")
    if not np.isfinite(array).all():
        raise ValueError(f"{what} has NaN or infinite values")
    return array if labels is None else array[..., _matched(labels, variables, what)].copy()


def new_variables(matrix: Any, n: int) -> tuple[str, ...]:
    return variable_names(matrix.axes[0] if hasattr(matrix, "axes") else None, n)


def _combined(step: str, *operands: Summary | float) -> Summary:
    return Summary(digest(step, *(getattr(each, "fingerprint", each) for each in operands)))


def entrywise(function: Callable[..., Any], *operands: TensorBundle | float) -> TensorBundle:
    """Apply a NumPy function to tensors of one shape, and scalars."""
    first = next(each for each in operands if isinstance(each, TensorBundle))
    size = first.layout.block_size

    def blocks(other: TensorBundle) -> TensorRecipe:
        shapes = [(each.layout.n,) * each.layout.order for each in (first, other)]
        if shapes[0] != shapes[1]:
            raise ValueError(f"the tensors differ in shape: {shapes[0]} and {shapes[1]}")
        places = _matched(other.variables, first.variables, "the second tensor")
        if places == sorted(places):
            return reblock(other.tensors[0], size)
        return subset(other, places, size).tensors[0]

    arguments = [blocks(each) if isinstance(each, TensorBundle) else each for each in operands]
    sources = [each.summary if isinstance(each, TensorBundle) else each for each in operands]
    names = [each.variables for each in operands if isinstance(each, TensorBundle)]
    unnamed = names[0] == numbered(first.layout.n) and set(names[0]) != set(names[-1])
    result = TensorBundle(
        "tensor",
        names[-1] if unnamed else names[0],
        {first.layout.order: Entrywise(function.__name__, function, *arguments)},
        apply("summary", _combined, function.__name__, *sources),
    )
    lazy = any(each.lazy for each in operands if isinstance(each, TensorBundle))
    return result if lazy else result.computed()
