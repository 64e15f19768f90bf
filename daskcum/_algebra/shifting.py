"""Move moments to another origin, by the binomial theorem."""

from __future__ import annotations

import numpy as np

from daskcum._algebra.entrywise import Entrywise, Vector
from daskcum._algebra.polynomial import ByOrder, Term, polynomial, products
from daskcum._engine.recipe import Node, TensorRecipe


def powers(vector: TensorRecipe, order: int) -> dict[int, TensorRecipe]:
    """Give the outer powers of a vector."""
    found = {1: vector}
    for d in range(2, order + 1):
        found[d] = polynomial("power", [Term(1, vector, found[d - 1])])
    return found


def shift_terms(moments: ByOrder, offsets: ByOrder, order: int) -> list[Term]:
    """List the binomial terms of a moment of ``x + offset``, except ``offset ** order``."""
    terms = [Term(1, moments[order])] if order in moments else []
    return terms + products(1, moments, offsets, order) + products(1, offsets, moments, order)


def shift(
    label: str, moments: ByOrder, offset: TensorRecipe, order: int
) -> dict[int, TensorRecipe]:
    """Give the moments of ``x + offset`` from those of `x`.

    That at `S` is ``sum(moments[T] * prod(offset[S - T]))`` over the subsets `T` of `S`. The
    last index is in `T` or it is not, which gives two pointed products for each size.
    """
    offsets = powers(offset, order)
    return {
        d: polynomial(
            label, [*shift_terms(moments, offsets, d), Term(1, offset, offsets.get(d - 1))]
        )
        for d in range(1, order + 1)
    }


def divided(tensors: ByOrder, deviations: Node) -> dict[int, TensorRecipe]:
    """Give the tensors of the variables divided by their standard deviations."""
    last = tensors[max(tensors)]
    scales = powers(Vector("scale", last.layout, deviations, last.replicates), max(tensors))
    return {
        d: Entrywise("standardize", np.divide, tensor, scales[d], replicates=tensor.replicates)
        for d, tensor in tensors.items()
    }
