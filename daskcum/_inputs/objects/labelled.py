"""Read xarray objects: some dimensions are samples, and the rest variables."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache
from numbers import Integral
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
import xarray as xr

from daskcum._calendars import has_times
from daskcum._inputs.chunks import cube_chunks, flattened, from_memory, lazy_array, read_chunks
from daskcum._inputs.conventions import Conventions, Masks, Packing, find_conventions
from daskcum._inputs.guessing.columns import DURATIONS, left_out_by_name
from daskcum._inputs.objects.matrices import check_shape, matrix_table, sample_axes, transposed_note
from daskcum._inputs.options import Reading
from daskcum._inputs.table import OFF_THE_SAMPLES, SampleAxes, Table
from daskcum._kernels.piece import check_dtype, number_array
from daskcum._names import as_name, find_label, listing
from daskcum._planning.limits import check_tensor

#: Gives, for an array of a file, what the tasks slice to read it.
Source: TypeAlias = Callable[[xr.DataArray], Any]

_SAMPLE_NAMES = {"time", "date", "sample", "samples"}


def _named_dims(dims: Sequence[Hashable], given: Any, where: str, option: str) -> list[Hashable]:
    chosen = list(given) if isinstance(given, list | tuple) else [given]
    if not chosen:
        raise ValueError(f"{option} must name at least one dimension")
    if all(isinstance(each, Integral) and each not in dims for each in chosen):
        return [dims[axis] for axis in sample_axes(chosen, len(dims), where, option)]
    return list(dict.fromkeys(find_label(each, dims, "dimension", where) for each in chosen))


def roles(
    dims: Sequence[Hashable], reading: Reading, where: str
) -> tuple[list[Hashable], list[Hashable]]:
    """Give the dimensions of the samples, and those that are kept."""
    keep = [] if reading.keep is None else _named_dims(dims, reading.keep, where, "keep")
    rest = [name for name in dims if name not in keep]
    if reading.dim is not None:
        samples = _named_dims(dims, reading.dim, where, "dim")
        if both := [as_name(name) for name in samples if name in keep]:
            raise ValueError(f"{listing(both)} cannot be both in dim= and in keep=")
        return samples, keep
    if keep and not rest:
        raise ValueError(f"keep={reading.keep!r} leaves {where} no dimension for the samples")
    if len(rest) > 2 or not rest:
        names = tuple(map(as_name, rest))
        raise ValueError(
            f"{where} has the dimensions {listing(names)}; say which are the samples with "
            f"dim= (--dim). The others make up the variables, so dim={names} gives one for "
            "each array; those in keep= (--keep) get a result for each of their points"
        )
    return [name for name in rest if as_name(name).lower() in _SAMPLE_NAMES][:1] or rest[:1], keep


def _cube(array: xr.DataArray, grid: SampleAxes, n_arrays: int = 1) -> Any:
    """Arrange as (samples, *cells, variables), broadcasting over kept dimensions that it lacks."""
    holder, samples, source, keep = grid
    own = [*samples, *(name for name in keep if name in array.dims)]
    axes = array.get_axis_num([*own, *(name for name in array.dims if name not in own)])
    check_shape((min(array.shape), 1))
    data: Any
    if array.chunks is not None or array.variable._in_memory:
        data = array.data if array.chunks else array.to_numpy()
    else:
        native = [array.encoding.get("preferred_chunks", {}).get(name, 1) for name in array.dims]
        chunks = cube_chunks(array.shape, axes[len(samples) : len(own)], native, n_arrays)
        data = lazy_array(source(array) if source else _Backend(array.variable), chunks)
    data = flattened(data.transpose(axes), len(samples), len(own) - len(samples))
    if len(own) == len(samples) + len(keep):
        return data
    data = data[:, *(slice(None) if name in own else None for name in keep)]
    return np.broadcast_to(data, (len(data), *(holder.sizes[k] for k in keep), data.shape[-1]))


def _matrix(array: xr.DataArray, grid: SampleAxes, n_arrays: int = 1) -> Any:
    """Flatten to samples by variables, lazily unless the values are in memory."""
    _, samples, source, keep = grid
    if keep:
        return _cube(array, grid, n_arrays)
    order = [*samples, *(name for name in array.dims if name not in samples)]
    axes = [array.dims.index(name) for name in order]
    shape = [array.shape[axis] for axis in axes]
    flat = (math.prod(shape[: len(samples)]), math.prod(shape[len(samples) :]))
    check_shape(flat)
    if array.chunks is None and array.variable._in_memory:
        return np.transpose(array.to_numpy(), axes).reshape(flat)
    preferred = array.encoding.get("preferred_chunks", {})
    native = [preferred.get(name, 1) for name in order]
    chunks = read_chunks(shape, len(samples), native)
    if array.chunks is not None:
        data = array.data.transpose(axes)
        if len(samples) > 1 or len(order) > 2:
            data = data.rechunk(chunks, method="tasks")
    else:
        stored = [chunks[axes.index(axis)] for axis in range(len(axes))]
        data = lazy_array(source(array) if source else _Backend(array.variable), stored)
        data = data.transpose(axes)
    if len(samples) > 1 and max(data.chunks[0]) > 1:
        data = data.rechunk(dict.fromkeys(range(1, len(order)), -1), method="tasks")
    return data.reshape(flat)


class _Backend:
    """A variable that xarray has opened but not loaded."""

    def __init__(self, variable: xr.Variable) -> None:
        self._variable = variable
        self.shape, self.dtype, self.ndim = variable.shape, variable.dtype, variable.ndim

    def __getitem__(self, region: Any) -> Any:
        return self._variable[region].to_numpy()


def _labels(array: xr.DataArray, name: Hashable) -> list[Any]:
    if name not in array.indexes:
        return list(range(array.sizes[name]))
    index = array.indexes[name]
    # NumPy's scalars, unlike Python's floats, print a float32 as it was typed.
    return list(index.to_numpy() if index.dtype.kind == "f" else index)


def _units(array: xr.DataArray) -> str | None:
    return str(array.attrs.get("units", "")).strip() or None


def _conventions(array: xr.DataArray, where: str, masks: Masks) -> Conventions:
    what = where if array.name is None else f"{as_name(array.name)!r} of {where}"
    return find_conventions(array.dtype, array.attrs, what, array.encoding, masks)


def _first_times(data: xr.DataArray | xr.Dataset, samples: Sequence[Hashable]) -> tuple[Any, ...]:
    """Give the first labels of the sample dimensions, if one of them holds dates."""
    labels = [data[name][:20] for name in samples if name in data.indexes]
    if not any(_why_not(each) == "dates" for each in labels):
        return ()
    return tuple((_units(each), value) for each in labels for value in each.to_numpy().tolist())


def _array_table(array: xr.DataArray, grid: SampleAxes, where: str, masks: Masks) -> Table:
    others = [name for name in array.dims if name not in (*grid.dims, *grid.keep)]
    check_tensor(math.prod(array.sizes[name] for name in others), 1)
    names = [as_name(each) for each in itertools.product(*(_labels(array, d) for d in others))]
    if not others:
        names = [as_name(0 if array.name is None else array.name)]
    conventions = _conventions(array, where, masks)
    table = matrix_table(conventions.decode(_matrix(array, grid)), names, where)
    return replace(
        table,
        dims=(tuple(map(as_name, grid.dims)), tuple(map(as_name, others))),
        conventions=[conventions] * len(names),
        quantity=(None if array.name is None else as_name(array.name), _units(array)),
    )


def _columns_table(
    arrays: Sequence[xr.DataArray], grid: SampleAxes, where: str, masks: Masks
) -> Table:
    """Make a table with a column for each array that has only sample and kept dimensions."""
    samples = grid.dims
    left_out = {k: reason for k, a in enumerate(arrays) if (reason := _why_not(a, samples))}
    in_memory = all(a.chunks is None and a.variable._in_memory for a in arrays)

    @cache
    def conventions(column: int) -> Conventions:
        return _conventions(arrays[column], where, masks)

    def read(columns: list[int]) -> da.Array:
        for array in (arrays[k] for k in columns):
            check_dtype(array.dtype, f"{as_name(array.name)!r} of {where}", real=False)
            if set(array.dims) - set(grid.keep) != set(samples):
                raise ValueError(f"{array.name!r} does not lie along the samples, {samples}")
        parts = [conventions(k).decode(_matrix(arrays[k], grid, len(columns))) for k in columns]
        if in_memory:
            parts = [
                part if part.dtype in ("float32", "float64") else number_array(part)
                for part in parts
            ]
            if not grid.keep:
                return from_memory(np.hstack(parts))
        lazy = [part if isinstance(part, da.Array) else from_memory(part) for part in parts]
        if grid.keep:
            return da.concatenate(lazy, axis=-1)  # type: ignore[no-any-return]
        # A row of chunks is joined in one task, so each must be narrow enough for that.
        rows = min(max(lazy[0].chunks[0]), read_chunks((len(lazy[0]), len(lazy)), 1, [1])[0])
        return da.hstack([part.rechunk((rows, 1), method="tasks") for part in lazy])  # type: ignore[no-any-return]

    names = tuple(as_name(array.name) for array in arrays)
    plain = Conventions(Packing(np.dtype(float)))
    each = [plain if k in left_out else conventions(k) for k in range(len(arrays))]
    dtypes, units = [array.dtype for array in arrays], list(map(_units, arrays))
    return Table(names, read, left_out, where, dtypes, each, units, in_memory=in_memory)


def _why_not(array: xr.DataArray, samples: Sequence[Hashable] = ()) -> str | None:
    if array.dtype.kind == "m":
        return DURATIONS
    if array.dtype.kind == "M" or has_times(array):
        return "dates"
    if array.dtype.kind in "OSUT":
        return "text"
    if not array.ndim or not set(samples) <= set(array.dims):
        return OFF_THE_SAMPLES
    return left_out_by_name(as_name(array.name))


def labelled_table(
    data: xr.DataArray | xr.Dataset,
    reading: Reading,
    where: str = "the data",
    source: Source | None = None,
) -> Table:
    reading.refuse(where, but=("dim", "var") if isinstance(data, xr.Dataset) else ("dim",))
    if isinstance(data, xr.DataArray):
        arrays = [data]
    elif reading.var is not None:
        arrays = [data[find_label(reading.var, list(data.data_vars), "array", where)]]
    else:
        bounds = {variable.attrs.get("bounds") for variable in data.variables.values()}
        arrays = [array for name, array in data.data_vars.items() if name not in bounds]
    weights = reading.weights if isinstance(reading.weights, str) else None
    others = (weights, *reading.by_names, *reading.factors.names)
    usable = arrays
    if len(arrays) > 1:
        usable = [a for a in arrays if not _why_not(a) and as_name(a.name) not in others]
    if not usable:
        raise ValueError(f"{where} has no array of numbers")

    dims = list(dict.fromkeys(name for array in usable for name in array.dims))
    choose = ValueError(
        f"{where} holds the arrays {listing(as_name(array.name) for array in usable)}; choose "
        "one with var= (--var), or name all their dimensions in dim= to make each a variable. "
        "Those in keep= (--keep) instead get a result for each of their points"
    )
    if len(usable) > 1 and len(dims) > 1 and reading.dim is reading.keep is None:
        raise choose
    samples, keep = roles(dims, reading, where)
    grid = SampleAxes(data, samples, source, keep)
    along = [array for array in usable if set(samples) <= set(array.dims)]
    if len(arrays) > 1 and along and all(set(a.dims) <= {*samples, *keep} for a in along):
        table = _columns_table(arrays, grid, where, Masks.of(reading.masks))
    elif len(along) == 1:
        table = _array_table(along[0], grid, where, Masks.of(reading.masks))
        if (
            reading.dim is reading.keep is None
            and len(dims) == 2
            and as_name(samples[0]).lower() not in _SAMPLE_NAMES
        ):
            # A file's dimensions that have no names of their own are given by their axes.
            this, other = (str(k) if "dim_" in str(d) else repr(d) for k, d in enumerate(dims))
            table = replace(table, notes=transposed_note(along[0].shape, where, other, this))
    else:
        raise choose
    shape = [data.sizes[name] for name in samples]
    coords = {name: data[name].variable for name in samples if name in data.indexes}
    return replace(
        table,
        row_labels=grid,
        times=_first_times(data, samples),
        label=lambda values: xr.DataArray(values.reshape(shape), coords, samples),
    )
