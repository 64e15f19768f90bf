"""A stack as named arrays over its dimensions: as xarray and the store have it."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskcum._engine.boxes import Box, Slot
from daskcum._kernels.positions import gather
from daskcum._layout import Ints, Layout, dimension_names, entries, n_unique
from daskcum._names import listing
from daskcum._samples.summary import NO_COUNTS, Summary
from daskcum._tensors.batches import Batches
from daskcum._tensors.bundle import BATCHES, SUMMARY, Bundle

_MEAN_ROWS = ("mean", "mean_remainder")
#: The subgroup of a store that has the batches, and the array of their table.
BATCH_GROUP, BATCH_TABLE = "batches", "batches/table"


def replicates_name(order: int) -> str:
    return f"{BATCH_GROUP}/replicates_{order}"


@lru_cache(maxsize=8)
def _dense_places(n: int, order: int) -> Ints:
    """Return the index into the unique entries of each entry of the dense tensor."""
    ranks = np.arange(n_unique(n, order), dtype=float)
    return gather(ranks, Layout(n, order, n), (0,) * order, [np.arange(n)] * order).astype(np.int64)


class Field(NamedTuple):
    """An array with a value, a vector or a dense tensor for each member."""

    slot: Slot
    dims: tuple[str, ...]  #: after the stack's own
    shape: tuple[int, ...]
    of_summary: str = ""  #: its name, if the summary holds it
    replicated: bool = False  #: whether its first dimension is over the replicates

    @property
    def blank(self) -> NDArray[Any]:
        """The fill value for an empty member."""
        return np.array(
            0.0 if self.slot.part == "rounding" else NO_COUNTS.get(self.of_summary, np.nan)
        )

    def of(self, box: Box) -> NDArray[Any]:
        """Give a box's array, with the members first."""
        value = box[self.slot]
        if self.of_summary in _MEAN_ROWS:
            value = value.mean[_MEAN_ROWS.index(self.of_summary)]
        elif self.of_summary:
            value = getattr(value, self.of_summary)
        elif self.replicated:
            value = value.swapaxes(0, 1)
        elif len(self.shape) > 1:
            value = value[:, _dense_places(self.shape[0], len(self.shape))]
        return np.asarray(value)

    def spread(self, box: Box, extent: Sequence[int]) -> NDArray[Any]:
        """Return `of(box)` with the members' axis reshaped to the box's `extent`."""
        return self.of(box).reshape(*extent, *self.shape)


def as_box(arrays: Mapping[Field, NDArray[Any]], single: bool) -> Box:
    """Invert `Field.of`. The fields must include all of the summary's, or none."""
    box: dict[Slot, Any] = {}
    for each, array in arrays.items():
        if each.replicated:
            array = array.swapaxes(0, 1)
        elif len(each.shape) > 1:
            array = array[(slice(None), *entries(((each.shape[0], len(each.shape)),)).T)]
        box[each.slot] = np.asfortranarray(array)
    if own := {each.of_summary: array for each, array in arrays.items() if each.of_summary}:
        mean = np.array([own.pop(name) for name in _MEAN_ROWS])
        box[SUMMARY] = Summary(mean=mean, single=single, **own)  # type: ignore[arg-type]
    return box


def fields(stack: Bundle, full: bool = False) -> dict[str, Field]:
    """Give the arrays by name. With `full`, the tensors have every permutation of their entries."""
    n, arrays = len(stack.variables), {}

    def packed(part: str, d: int) -> Field:
        return Field(Slot(part, d), (f"entry_{d}",), (n_unique(n, d),))

    for d, part in itertools.product(stack.orders, stack.parts):
        dense = Field(Slot(part, d), tuple(dimension_names(d)), (n,) * d)
        arrays[f"{stack.kind}_{d}_{part}".removesuffix("_value")] = (
            dense if full else packed(part, d)
        )
    arrays |= {name: Field(SUMMARY, (), (), name) for name in NO_COUNTS}
    arrays |= {name: Field(SUMMARY, ("variable",), (n,), name) for name in _MEAN_ROWS}
    arrays |= {f"withheld_{d}": packed("withheld", d) for d in stack.withheld}
    lossy = (d for d in stack.losses if d > 1)
    return arrays | {
        f"rounding_{d}": Field(Slot("rounding", d), ("variable",), (n,)) for d in lossy
    }


def batch_fields(stack: Bundle) -> dict[str, Field]:
    """Return the fields of the batch table and the replicates, which only a store has."""
    if not stack.replicates:
        return {}

    def replicated(slot: Slot, dim: str, length: int, count: int = stack.replicates.count) -> Field:
        return Field(slot, ("replicate", dim), (count, length), replicated=True)

    n = len(stack.variables)
    return {BATCH_TABLE: replicated(BATCHES, "field", len(Batches._fields))} | {
        replicates_name(d): replicated(Slot("replicates", d), f"entry_{d}", n_unique(n, d))
        for d in stack.replicates.tensors
    }


def attributes_of_values(stack: Bundle, order: int) -> dict[str, str]:
    """Return the CF attributes of a standardised or whitened order, which is dimensionless."""
    if not (scaling := stack.origin.scaling):
        return {}
    kind = {"kstat": "k-statistic", "central_moment": "central moment"}.get(stack.kind, stack.kind)
    return {"long_name": f"{scaling} {kind} of order {order}", "units": "1"}


def attributes_of_field(stack: Bundle, field: Field) -> dict[str, str]:
    return attributes_of_values(stack, field.slot.order) if field.slot.part == "value" else {}


def descriptions(
    stack: Bundle, full: bool = False
) -> dict[str, tuple[tuple[str, ...], NDArray[Any]]]:
    """Return the coordinates that label variables and entries, each with its dimensions."""
    n, names = len(stack.variables), np.array(stack.variables, dtype=object)
    arrays: dict[str, tuple[tuple[str, ...], NDArray[Any]]] = {"variable": (("variable",), names)}
    for d in stack.orders:
        arrays[f"index_{d}"] = (f"entry_{d}", f"mode_{d}"), entries(((n, d),)).astype(np.int32)
    modes = dimension_names(stack.layout.order) if full else []
    return arrays | {mode: ((mode,), names) for mode in modes}


def check_free(stack: Bundle, names: Iterable[str] | None = None) -> None:
    """Refuse dimensions and coordinates that have the names of the stack's own arrays."""
    if names is None:
        further = (f"{each}_{d}" for d in stack.orders for each in ("index", "entry", "mode"))
        names = [*fields(stack), "variable", *further]
    if taken := sorted({*stack.members.dims, *stack.members.coords.variables}.intersection(names)):
        raise ValueError(
            f"the stack needs the name {listing(taken)} for its own arrays, but has a dimension or "
            "a coordinate of that name; rename it in the data"
        )
