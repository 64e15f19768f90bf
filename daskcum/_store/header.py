"""The group attribute ``daskcum``, which describes a store. See docs/reference/store.md."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from daskcum._layout import Floats, Layout, dimension_names
from daskcum._planning.boxes import Grid
from daskcum._samples.summary import Summary
from daskcum._store.location import Location
from daskcum._tensors.bundle import replicated_orders
from daskcum._tensors.dataset import BATCH_GROUP, BATCH_TABLE, replicates_name
from daskcum._version import __version__

#: Each is written only for what those before it cannot hold.
FORMATS = (1, 2, 3)
BOXES = "boxes"
LAYOUTS = ("sorted", "full")


class StackHeader(NamedTuple):
    dims: Sequence[str]
    shape: Sequence[int]
    batch_shape: Sequence[int]
    coords: Sequence[str]
    arrays: Sequence[str]  #: all the others
    min_samples: int
    overlapping: bool
    single_order: bool
    member_block_size: int | None

    @property
    def grid(self) -> Grid:
        return Grid(tuple(self.shape), tuple(self.batch_shape))


class BatchHeader(NamedTuple):
    number: int
    wanted: bool  #: whether that was asked for
    cells: Sequence[str]  #: see `Members`


@dataclass(frozen=True)
class Header:
    kind: str
    orders: tuple[int, ...]
    layout: str
    variables: tuple[str, ...]
    block_size: int
    error_method: str | None
    summary: Summary
    #: Of the data and the options. None while an old store is being cleared.
    fingerprint: str | None
    id: str  #: tells this store from any that takes its place
    complete: bool = False
    losses: Mapping[int, Floats] = field(default_factory=dict)  #: known once it is complete
    version: str = __version__  #: of the daskcum that began it
    stack: StackHeader | None = None
    pairwise: bool = False
    has_counts: bool = False
    scaling: str | None = None  #: of a stack
    batches: BatchHeader | None = None

    @property
    def of_first_release(self) -> bool:
        return self.version == "0.1.0"

    @property
    def format(self) -> int:
        if self.stack and (self.pairwise or self.layout == "full"):
            return 3
        return 2 if self.stack or self.pairwise else 1

    @property
    def columns(self) -> list[str]:
        """The quantities stored for each entry, named as in `Bundle.parts`."""
        return ["value", *["stderr"] * bool(self.error_method), *["count"] * self.has_counts]

    def array_name(self, order: int, column: str = "value") -> str:
        return f"{self.kind}_{order}_{column}".removesuffix("_value")

    def arrays(self) -> dict[str, Layout]:
        """Give the blocks of each array of entries."""
        return {
            self.array_name(order, column): Layout(len(self.variables), order, self.block_size)
            for order in self.orders
            for column in self.columns
        }

    def dimensions(self) -> list[str]:
        return dimension_names(max(self.orders))

    def replicate_arrays(self) -> dict[str, Layout]:
        orders = replicated_orders(self.kind, self.orders) if self.batches else ()
        n = len(self.variables)
        return {replicates_name(order): Layout(n, order, self.block_size) for order in orders}

    def array_names(self) -> set[str]:
        batches = {*self.replicate_arrays(), BATCH_TABLE} if self.batches else set()
        if self.stack:
            return {*self.stack.coords, *self.stack.arrays, *batches}
        return {*self.arrays(), *self.dimensions(), *batches}

    def children(self) -> set[str]:
        """Give the names of the arrays and groups at the top level of the store."""
        return {name.partition("/")[0] for name in self.array_names()}

    def array_of(self, key: str) -> str:
        """Name the array that a key would belong to."""
        depth = 2 if self.batches and key.startswith(f"{BATCH_GROUP}/") else 1
        return "/".join(key.split("/")[:depth])

    def parts(self) -> Mapping[str, Layout | Grid]:
        """Give what the tasks write: the blocks of each array, or the boxes of a stack."""
        if self.stack:
            return {BOXES: self.stack.grid}
        table = {BATCH_TABLE: Grid((), ())} if self.batches else {}
        return {**self.arrays(), **self.replicate_arrays(), **table}

    def is_full(self, order: int) -> bool:
        return self.layout == "full" or order <= 2

    def attributes(self) -> dict[str, Any]:
        summary = self.summary
        mean, remainder = None, None
        if summary.mean is not None:  # JSON has no NaN
            rows = summary.mean.tolist()
            mean, remainder = ([None if math.isnan(v) else v for v in row] for row in rows)
        rounding = {str(order): loss.tolist() for order, loss in self.losses.items()}
        return {
            "format": self.format,
            "version": self.version,
            "kind": self.kind,
            "orders": list(self.orders),
            "layout": self.layout,
            "variables": list(self.variables),
            "block_size": self.block_size,
            "errors": self.error_method,
            "n_samples": summary.n_samples,
            "n_omitted": summary.n_omitted,
            "total_weight": summary.total_weight,
            "whole_weights": summary.whole_weights,
            "mean": mean,
            "mean_remainder": remainder,
            **({"precision": "single"} if summary.single else {}),
            **({"rounding": rounding} if rounding else {}),
            **({"stack": self.stack._asdict()} if self.stack else {}),
            **({"pairwise": {"counts": self.has_counts}} if self.pairwise else {}),
            **({"scaling": self.scaling} if self.scaling else {}),
            **({"batches": self.batches._asdict()} if self.batches else {}),
            "fingerprint": self.fingerprint,
            "id": self.id,
            "complete": self.complete,
        }


def read_attributes(location: Location) -> dict[str, Any] | None:
    attributes = (location.metadata() or {}).get("attributes")
    found = attributes.get("daskcum") if isinstance(attributes, dict) else None
    return found if isinstance(found, dict) and "format" in found else None


def check_root(location: Location) -> None:
    """Tell a damaged store from what is none."""
    is_file = location.folder is not None and not location.folder.is_dir()
    if not is_file and location.metadata() is None and location.exists("zarr.json"):
        raise ValueError(
            f"{location} is damaged: its zarr.json cannot be read, so nothing tells what it holds; "
            "remove it, and compute it again"
        )


def read_id(location: Location) -> str | None:
    return (read_attributes(location) or {}).get("id")


def read_header(location: Location) -> Header | None:
    """Read a store's header, or give None if there is no daskcum store."""
    found = read_attributes(location)
    if found is None:
        return None
    if found["format"] not in FORMATS:
        raise ValueError(
            f"{location} has store format {found['format']!r}, but daskcum {__version__} "
            f"reads only formats up to {FORMATS[-1]}; upgrade daskcum"
        )
    try:
        mean = found["mean"] and np.array([found["mean"], found["mean_remainder"]], dtype=float)
        return Header(
            kind=found["kind"],
            orders=tuple(found["orders"]),
            layout=found["layout"],
            variables=tuple(found["variables"]),
            block_size=found["block_size"],
            error_method=found["errors"],
            summary=Summary(
                fingerprint=str(found["fingerprint"]),
                n_samples=found["n_samples"],
                n_omitted=found["n_omitted"],
                total_weight=found["total_weight"],
                whole_weights=found["whole_weights"],
                mean=mean,
                single=found.get("precision") == "single",
            ),
            fingerprint=found["fingerprint"],
            id=found["id"],
            complete=found["complete"] is True,
            losses={int(d): np.array(v, float) for d, v in found.get("rounding", {}).items()},
            version=found["version"],
            stack=StackHeader(*map(found["stack"].__getitem__, StackHeader._fields))
            if found["format"] == 3 or (found["format"] == 2 and "pairwise" not in found)
            else None,
            pairwise="pairwise" in found,
            has_counts="pairwise" in found and found["pairwise"]["counts"],
            scaling=found.get("scaling"),
            batches=BatchHeader(*map(found["batches"].__getitem__, BatchHeader._fields))
            if "batches" in found
            else None,
        )
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"the attribute 'daskcum' of {location} is damaged: {error!r}") from error
