"""Move the batches of a stack to and from the arrays of format 2."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from daskcum._engine.recipe import Call, Node
from daskcum._engine.values import Constant
from daskcum._layout import Index
from daskcum._planning.batches import Grid
from daskcum._store import chunks
from daskcum._store.header import Header, StackHeader, read_id
from daskcum._store.location import Location
from daskcum._sums.stacks.bundle import Batches, StackBundle
from daskcum._sums.stacks.dataset import Field, check_free, descriptions, fields
from daskcum._sums.stacks.members import Members, blank, by_order
from daskcum._sums.stacks.steps import check_losses
from daskcum._tensors.origin import Origin
from daskcum._tuning import tuning


def stack_header(stack: StackBundle) -> StackHeader:
    check_free(stack)
    coords = list(map(str, stack.coords.variables))
    for name in coords:  # each is a folder
        if set(name) & set("/\\\0") or name.startswith(("__", ".")) or name in ("", "zarr.json"):
            raise ValueError(
                f"a store cannot have a coordinate named {name!r}; rename it in the data"
            )
    return StackHeader(
        list(stack.dims),
        list(stack.grid.shape),
        list(stack.grid.box),
        coords,
        [*fields(stack), "variable", *(f"index_{d}" for d in stack.orders)],
        stack.min_samples,
        stack.overlapping,
        stack.lone,
        stack.block_size,
    )


def _width(grid: Grid, field: Field) -> tuple[int, ...]:
    """Give a chunk's length along the entries or the variables, if the array has them."""
    return tuple(
        min(size, max(1, tuning.stack_chunk_values // math.prod(grid.box))) for size in field.shape
    )


def _chunks(grid: Grid, field: Field, index: Index) -> Iterator[tuple[Index, tuple[slice, ...]]]:
    last = Grid(field.shape, _width(grid, field))
    return (((*index, *k), (*grid.slices(index), *last.slices(k))) for k in last.indices())


def create_arrays(location: Location, stack: StackBundle) -> None:
    from daskcum._store.coordinates import encoded  # xarray is slow to import

    with location.store("write") as store:
        for name, (dims, values) in descriptions(stack).items():
            chunks.write_labels(store, name, dims, values)
        for name, each in encoded(stack.coords).items():
            chunks.write_labels(store, name, list(map(str, each.dims)), each.to_numpy(), each.attrs)
    further = " ".join(name for name in stack.coords.variables if name not in stack.dims)
    for name, field in fields(stack).items():
        chunks.create_array(
            location,
            name,
            blank(field.key),
            shape=(*stack.grid.shape, *field.shape),
            chunks=(*stack.grid.box, *_width(stack.grid, field)),
            dimension_names=(*stack.dims, *field.dims),
            attributes={"coordinates": further} if further else None,
        )


def _write_batch(
    location: Location,
    store_id: str,
    grid: Grid,
    arrays: Mapping[str, Field],
    index: Index,
    members: Members,
) -> None:
    if read_id(location) != store_id:
        raise OSError(chunks.unreachable(location, "a worker"))
    with location.store("write") as store:
        for name, field in arrays.items():
            array = location.array(store, name, store_id).with_config({"write_empty_chunks": True})
            array[grid.slices(index)] = field.spread(members, grid.extent(index))


class WriteBatches(Batches):
    def __init__(self, location: Location, store_id: str, stack: StackBundle) -> None:
        super().__init__("write_stack", stack.grid, stack.member_bytes)
        self.batches, self._where = stack.batches, (location, store_id, stack.grid, fields(stack))

    def call(self, index: Index) -> Call:
        return _write_batch, *self._where, index, Node(self.batches, index)


def _read_batch(
    location: Location, header: Header, grid: Grid, arrays: Mapping[str, Field], index: Index
) -> Members:
    members = {}
    with chunks.reading(location, header.id) as store:
        for name, field in arrays.items():
            array = location.array(store, name, header.id)
            parts = [
                chunks.read_chunk(location, array, chunks.chunk_key(name, chunk), region)
                for chunk, region in _chunks(grid, field, index)
            ]
            members[field.key] = np.concatenate(parts, -1).reshape(-1, *field.shape).T.copy()
    check_losses("stack", by_order(members, "rounding"), header.variables)
    return members


class StoredBatches(Batches):
    def __init__(self, location: Location, header: Header, stack: StackBundle) -> None:
        super().__init__("read", stack.grid, 2 * stack.member_bytes)
        self.location, self.header, self.arrays = location, header, fields(stack)
        self.remote, self.paths = location.shared, (location.place,)

    def call(self, index: Index) -> Call:
        return _read_batch, self.location, self.header, self.grid, self.arrays, index

    def only(self, *names: str) -> Batches:
        losses = (name.replace("value", "rounding") for name in names)
        wanted, fewer = {*names, *losses}, copy.copy(self)
        Batches.__init__(fewer, "read", self.grid, self.nbytes)
        fewer.arrays = {name: field for name, field in self.arrays.items() if field.key in wanted}
        return fewer


def _promised(header: Header) -> StackBundle:
    own = header.stack
    assert own is not None
    return StackBundle(
        header.kind,
        header.variables,
        header.orders,
        tuple(own.dims),
        None,
        own.grid,
        Batches("read", own.grid, 0),
        Node(Constant("summary", header.summary)),
        header.error_method,
        Origin(header.id),
        own.min_samples,
        own.overlapping,
        own.single_order,
        any(name.startswith("rounding") for name in own.arrays),
        own.member_block_size,
    )


def open_stack(location: Location, header: Header) -> StackBundle:
    """Read the coordinates. Of an incomplete store, they are left out."""
    import xarray as xr

    from daskcum._store.coordinates import decoded

    stack, variables = _promised(header), {}
    assert header.stack is not None
    with chunks.reading(location, header.id) as store:
        for name in header.stack.coords if header.complete else ():
            if len(location.keys(f"{name}/")) < 2:
                raise ValueError(f"{location} is damaged: the labels {name!r} are missing")
            array = location.array(store, name)
            dims = array.metadata.dimension_names or ()
            values = np.asarray(array[...])
            values = values.astype(object) if values.dtype.kind == "T" else values
            variables[name] = xr.Variable(dims, values, dict(array.attrs))
    return replace(stack, coords=decoded(variables), batches=StoredBatches(location, header, stack))


def _absent(grid: Grid, arrays: Mapping[str, Field], present: set[str], index: Index) -> set[str]:
    return {
        name
        for name, field in arrays.items()
        for chunk, _ in _chunks(grid, field, index)
        if not present >= {f"{name}/zarr.json", chunks.chunk_key(name, chunk)}
    }


def missing_batches(location: Location, header: Header) -> list[Index]:
    stack, present = _promised(header), location.keys("")
    grid, arrays = stack.grid, fields(stack)
    return [index for index in grid.indices() if _absent(grid, arrays, present, index)]


def lacking_arrays(header: Header, present: set[str], missing: list[Index]) -> set[str]:
    grid, arrays = (stack := _promised(header)).grid, fields(stack)
    return set().union(*(_absent(grid, arrays, present, index) for index in missing))
