"""Arithmetic entry by entry, between tensors and numbers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from daskcum._algebra.entrywise import Entrywise
from daskcum._engine.recipe import Node
from daskcum._engine.values import Constant, apply
from daskcum._names import numbered
from daskcum._results.operands import aligned
from daskcum._samples.summary import Summary, bare_summary
from daskcum._tensors.bundle import Bundle, joint_origin
from daskcum._tensors.origin import Origin, joint_fingerprint
from daskcum._tensors.rounding import is_given, joint_losses


def _combined(name: str, origins: Sequence[Origin | float], *summaries: Summary) -> Summary:
    return bare_summary(joint_fingerprint(name, origins, *summaries), *summaries)


def entrywise(function: Callable[..., Any], *operands: Bundle | float) -> Bundle:
    """Apply a NumPy function to tensors of one shape, and scalars."""
    bundles = [each for each in operands if isinstance(each, Bundle)]
    first = bundles[0]

    def like_first(other: Bundle) -> Bundle:
        shapes = [(each.layout.n,) * each.layout.order for each in (first, other)]
        if shapes[0] != shapes[1]:
            raise ValueError(f"the tensors differ in shape: {shapes[0]} and {shapes[1]}")
        return aligned(
            other.without_errors(), first.variables, first.layout.block_size, "the second tensor"
        )

    alike = [like_first(each) if isinstance(each, Bundle) else each for each in operands]
    arguments = [each.tensors[0] if isinstance(each, Bundle) else each for each in alike]
    losses = joint_losses([each for each in alike if isinstance(each, Bundle)])
    if not losses and not all(map(is_given, bundles)):
        losses = {first.layout.order: Node(Constant("loss", np.zeros(first.layout.n)))}
    origins = tuple(each.origin if isinstance(each, Bundle) else each for each in operands)
    names, name = [each.variables for each in bundles], function.__name__
    unnamed = names[0] == numbered(first.layout.n) and set(names[0]) != set(names[-1])
    result = Bundle(
        "tensor",
        names[-1] if unnamed else names[0],
        {first.layout.order: Entrywise(name, function, *arguments)},
        apply("summary", _combined, name, origins, *(each.summary for each in bundles)),
        origin=joint_origin(name, operands),
        losses=losses,
    )
    return result if any(each.lazy for each in bundles) else result.computed()
