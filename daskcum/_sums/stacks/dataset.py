"""A stack as named arrays over its dimensions: as xarray and the store have it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskcum._layout import entries
from daskcum._names import listing
from daskcum._sums.stacks.bundle import StackBundle
from daskcum._sums.stacks.members import Members, blank


class Field(NamedTuple):
    """An array with a value, or a vector of them, for each member."""

    key: str  #: in a batch
    dims: tuple[str, ...]  #: after the stack's own
    shape: tuple[int, ...]

    def blank(self, *shape: int) -> NDArray[Any]:
        return np.broadcast_to(blank(self.key), (*shape, *self.shape))

    def spread(self, members: Members, extent: Sequence[int]) -> NDArray[Any]:
        """Give a batch's array with the axes of its box first."""
        if self.key not in members:
            return self.blank(*extent)
        return members[self.key].T.reshape(*extent, *self.shape)


def fields(stack: StackBundle) -> dict[str, Field]:
    names = {
        "value": f"{stack.kind}_{{}}",
        "stderr": f"{stack.kind}_{{}}_stderr",
        "held": "withheld_{}",
    }
    found = {}
    for key, shape in stack.arrays().items():
        prefix, _, order = key.partition("_")
        if prefix in names:
            found[names[prefix].format(order)] = Field(key, (f"entry_{order}",), shape)
        else:
            found[key] = Field(key, ("variable",) * len(shape), shape)
    return found


def descriptions(stack: StackBundle) -> dict[str, tuple[tuple[str, ...], NDArray[Any]]]:
    """Give the arrays that say what the entries are, each with its dimensions."""
    n, found = len(stack.variables), {}
    for d in stack.orders:
        found[f"index_{d}"] = (f"entry_{d}", f"mode_{d}"), entries(((n, d),)).astype(np.int32)
    return {"variable": (("variable",), np.array(stack.variables, dtype=object)), **found}


def check_free(stack: StackBundle, names: Iterable[str] | None = None) -> None:
    """Refuse dimensions and coordinates that have the names of the stack's own arrays."""
    if names is None:
        further = (f"{each}_{d}" for d in stack.orders for each in ("index", "entry", "mode"))
        names = [*fields(stack), "variable", *further]
    if taken := sorted({*stack.dims, *stack.coords.variables}.intersection(names)):
        raise ValueError(
            f"the stack needs the name {listing(taken)} for its own arrays, but has a dimension or "
            "a coordinate of that name; rename it in the data"
        )
