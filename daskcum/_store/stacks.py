"""Move the boxes of a stack to and from the arrays of a store."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from daskcum._engine.boxes import Box, Boxes, Slot
from daskcum._engine.recipe import Call, Node, TensorRecipe
from daskcum._engine.values import Constant
from daskcum._layout import Index, Layout, dimension_names
from daskcum._names import listing
from daskcum._planning.boxes import Grid, box_within
from daskcum._store import batches, chunks
from daskcum._store.header import Header, StackHeader
from daskcum._store.location import Location
from daskcum._tensors.bundle import Bundle, Members, Replicates
from daskcum._tensors.dataset import (
    Field,
    as_box,
    attributes_of_field,
    batch_fields,
    check_free,
    descriptions,
    fields,
)
from daskcum._tensors.origin import Origin
from daskcum._tensors.rounding import check_worst
from daskcum._tuning import tuning


def stack_header(stack: Bundle, full: bool) -> StackHeader:
    members, labels = stack.members, dimension_names(stack.layout.order) if full else []
    check_free(stack)
    check_free(stack, labels)
    coords = list(map(str, members.coords.variables))
    for name in coords:  # each is a folder
        if set(name) & set("/\\\0") or name.startswith(("__", ".")) or name in ("", "zarr.json"):
            raise ValueError(
                f"a store cannot have a coordinate named {name!r}; rename it in the data"
            )
    return StackHeader(
        list(members.dims),
        list(members.grid.shape),
        list(members.grid.box),
        coords,
        [*fields(stack), "variable", *(f"index_{d}" for d in stack.orders), *labels],
        members.min_samples,
        members.overlapping,
        members.one_order,
        members.block_size,
    )


def _width(grid: Grid, field: Field) -> tuple[int, ...]:
    """Give a chunk's lengths along the entries, the variables or the modes."""
    most = max(1, tuning.stack_chunk_values // math.prod(grid.box))
    return (min(field.shape[0], most),) if len(field.shape) == 1 else box_within(field.shape, most)


def _chunks(grid: Grid, field: Field, index: Index) -> Iterator[tuple[Index, tuple[slice, ...]]]:
    last = Grid(field.shape, _width(grid, field))
    return (((*index, *k), (*grid.slices(index), *last.slices(k))) for k in last.indices())


def create_arrays(location: Location, stack: Bundle, full: bool) -> None:
    from daskcum._store.coordinates import encoded  # xarray is slow to import

    with location.store("write") as store:
        for name, (dims, values) in descriptions(stack, full).items():
            chunks.write_labels(store, name, dims, values)
        for name, each in encoded(stack.members.coords).items():
            chunks.write_labels(store, name, list(map(str, each.dims)), each.to_numpy(), each.attrs)
    further = " ".join(
        name for name in stack.members.coords.variables if name not in stack.members.dims
    )
    for name, field in (fields(stack, full) | batch_fields(stack)).items():
        chunks.create_array(
            location,
            name,
            field.blank,
            shape=(*stack.members.grid.shape, *field.shape),
            chunks=(*stack.members.grid.box, *_width(stack.members.grid, field)),
            dimension_names=(*stack.members.dims, *field.dims),
            attributes=attributes_of_field(stack, field)
            | ({"coordinates": further} if further and not field.replicated else {}),
        )
    if stack.replicates:
        batches.create_group(location)
    header = stack_header(stack, full)
    if merged := {*header.coords, *header.arrays} - location.children():
        raise ValueError(
            f"the file system of {location} cannot tell the name {listing(sorted(merged))} from "
            "another of the stack's, as with capitals on Windows and macOS; rename it in the data"
        )


def _write_box(
    location: Location,
    store_id: str,
    grid: Grid,
    arrays: Mapping[str, Field],
    index: Index,
    box: Box,
) -> None:
    with chunks.writing(location, store_id) as store:
        for name, field in arrays.items():
            array = location.array(store, name, store_id)
            chunks.write_region(array, grid.slices(index), field.spread(box, grid.extent(index)))


class WriteBoxes(Boxes):
    def __init__(self, location: Location, header: Header, stack: Bundle) -> None:
        grid = stack.members.grid
        super().__init__("write_stack", grid, (stack.nbytes + stack.replicate_bytes) / grid.size)
        self.boxes, self._where = stack.boxes, (location, header.id, grid, _fields(header))

    def call(self, index: Index) -> Call:
        return _write_box, *self._where, index, Node(self.boxes, index)


def _read_box(
    location: Location, header: Header, grid: Grid, arrays: Mapping[str, Field], index: Index
) -> Box:
    values, extent = {}, grid.extent(index)
    with chunks.reading(location, header.id) as store:
        for name, field in arrays.items():
            array = location.array(store, name, header.id)
            whole = np.empty((*extent, *field.shape), field.blank.dtype)
            for chunk, region in _chunks(grid, field, index):
                part = chunks.read_chunk(location, array, chunk, region)
                whole[(slice(None),) * len(extent) + region[len(extent) :]] = part
            values[field] = whole.reshape(-1, *field.shape)
    box = as_box(values, header.summary.single)
    losses = {slot.order: loss for slot, loss in box.items() if slot.part == "rounding"}
    check_worst("open", losses, header.variables, header.summary)
    return box


class StoredBoxes(Boxes):
    def __init__(self, location: Location, header: Header, arrays: Mapping[str, Field]) -> None:
        assert header.stack is not None
        nbytes = 16 * sum(math.prod(field.shape) for field in arrays.values())
        super().__init__("read", header.stack.grid, nbytes)
        self.location, self.header, self.arrays = location, header, arrays
        self.remote, self.paths = location.shared, (location.place,)

    def call(self, index: Index) -> Call:
        return _read_box, self.location, self.header, self.grid, self.arrays, index

    def only(self, slots: Collection[Slot]) -> Boxes:
        wanted = {*slots, *(Slot("rounding", slot.order) for slot in slots)}
        arrays = {name: field for name, field in self.arrays.items() if field.slot in wanted}
        same = len(arrays) == len(self.arrays)
        return self if same else StoredBoxes(self.location, self.header, arrays)


def _promised(header: Header) -> Bundle:
    """Give the bundle that a header describes, with placeholders for its values."""
    own, n = header.stack, len(header.variables)
    assert own is not None

    def listed(name: str) -> dict[int, TensorRecipe]:
        orders = (d for d in header.orders if name.format(d) in own.arrays)
        return {d: TensorRecipe("read", Layout(n, d, n)) for d in orders}

    summary = Node(Constant("summary", header.summary))
    members = Members(
        tuple(own.dims),
        None,
        own.grid,
        summary,
        own.min_samples,
        own.overlapping,
        own.single_order,
        own.member_block_size,
        tuple(header.batches.cells if header.batches else ()),
    )
    replicates = None
    if header.batches:
        count, layouts = header.batches.number + 1, header.replicate_arrays().values()
        tensors = {each.order: TensorRecipe("read", each, count) for each in layouts}
        replicates = Replicates(tensors, summary, header.batches.wanted)
    return Bundle(
        header.kind,
        header.variables,
        listed(f"{header.kind}_{{}}"),
        summary,
        errors=listed(f"{header.kind}_{{}}_stderr"),
        error_method=header.error_method,
        origin=Origin(header.id, first_scaling=header.scaling),
        losses=dict.fromkeys(listed("rounding_{}"), summary),
        pairwise=header.pairwise,
        counts=listed(f"{header.kind}_{{}}_count"),
        members=members,
        withheld=listed("withheld_{}"),
        replicates=replicates,
    )


def _fields(header: Header) -> dict[str, Field]:
    promised = _promised(header)
    return fields(promised, header.layout == "full") | batch_fields(promised)


def open_stack(location: Location, header: Header) -> Bundle:
    """Open a stored stack lazily. Its coordinates are read now, unless it is incomplete."""
    import xarray as xr

    from daskcum._store.coordinates import decoded

    variables = {}
    assert header.stack is not None
    with chunks.reading(location, header.id) as store:
        for name in header.stack.coords if header.complete else ():
            if len(location.keys(f"{name}/")) < 2 and not chunks.is_sharded(location, name):
                raise ValueError(f"{location} is damaged: the labels {name!r} are missing")
            array = location.array(store, name)
            dims = array.metadata.dimension_names or ()
            try:
                values = np.asarray(array[...])
            except (RuntimeError, ValueError) as error:
                raise ValueError(
                    f"{location} is damaged: the labels {name!r} cannot be read ({error})"
                ) from None
            values = values.astype(object) if values.dtype.kind == "T" else values
            variables[name] = xr.Variable(dims, values, dict(array.attrs))
    boxes = StoredBoxes(location, header, _fields(header))
    return _promised(header).in_boxes(boxes, coords=decoded(variables))


def _absent(grid: Grid, arrays: Mapping[str, Field], present: set[str], index: Index) -> set[str]:
    return {
        name
        for name, field in arrays.items()
        for chunk, _ in _chunks(grid, field, index)
        if not present >= {f"{name}/zarr.json", chunks.chunk_key(name, chunk)}
    }


def _unsharded(location: Location, header: Header) -> dict[str, Field]:
    """Give the arrays in which a chunk that is not there means damage."""
    return {n: field for n, field in _fields(header).items() if not chunks.is_sharded(location, n)}


def missing_boxes(location: Location, header: Header) -> list[Index]:
    assert header.stack is not None
    grid, arrays, present = header.stack.grid, _unsharded(location, header), location.keys("")
    return [index for index in grid.indices() if _absent(grid, arrays, present, index)]


def lacking_arrays(location: Location, header: Header, missing: list[Index]) -> set[str]:
    assert header.stack is not None
    grid, arrays, present = header.stack.grid, _unsharded(location, header), location.keys("")
    return set().union(*(_absent(grid, arrays, present, index) for index in missing))
