"""Arithmetic entry by entry, between tensors and numbers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from daskcum._algebra.entrywise import Entrywise
from daskcum._algebra.subtensor import reblock
from daskcum._engine.recipe import TensorRecipe
from daskcum._engine.values import apply
from daskcum._names import numbered
from daskcum._results.operands import match_labels
from daskcum._statistics.bundle import TensorBundle, joint_origin
from daskcum._statistics.linear import subset
from daskcum._statistics.origin import Origin, joint_fingerprint
from daskcum._statistics.summary import Summary


def _combined(name: str, origins: Sequence[Origin | float], *summaries: Summary) -> Summary:
    return Summary(joint_fingerprint(name, origins, *summaries))


def entrywise(function: Callable[..., Any], *operands: TensorBundle | float) -> TensorBundle:
    """Apply a NumPy function to tensors of one shape, and scalars."""
    bundles = [each for each in operands if isinstance(each, TensorBundle)]
    first = bundles[0]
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
    origins = tuple(each.origin if isinstance(each, TensorBundle) else each for each in operands)
    names, name = [each.variables for each in bundles], function.__name__
    unnamed = names[0] == numbered(first.layout.n) and set(names[0]) != set(names[-1])
    result = TensorBundle(
        "tensor",
        names[-1] if unnamed else names[0],
        {first.layout.order: Entrywise(name, function, *arguments)},
        apply("summary", _combined, name, origins, *(each.summary for each in bundles)),
        origin=joint_origin(name, operands),
    )
    return result if any(each.lazy for each in bundles) else result.computed()
