"""Arithmetic entry by entry, between tensors and numbers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from daskcum._algebra.entrywise import Entrywise
from daskcum._algebra.subtensor import reblock
from daskcum._engine.recipe import TensorRecipe
from daskcum._engine.values import apply
from daskcum._hashing import digest
from daskcum._names import numbered
from daskcum._results.operands import match_labels
from daskcum._statistics.bundle import TensorBundle
from daskcum._statistics.linear import subset
from daskcum._statistics.summary import Summary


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
        places = match_labels(other.variables, first.variables, "the second tensor")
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
