"""Read the files that hold several plain arrays by name: NumPy's .npz and MATLAB's .mat."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from daskcum._extras import require
from daskcum._inputs.chunks import CHUNK_BYTES, FileArray
from daskcum._inputs.formats.npy import read_header
from daskcum._inputs.formats.sequential import streamed
from daskcum._inputs.formats.streams import check_unchanged, opened, size_of
from daskcum._inputs.objects.arrays import array_table, read_lazily
from daskcum._inputs.objects.matrices import matrix_table
from daskcum._inputs.options import Reading
from daskcum._inputs.table import Table
from daskcum._kernels.piece import dense_chunk, number_array
from daskcum._names import find
from daskcum._planning.limits import check_memory
from daskcum._urls import Url

Shapes: TypeAlias = Mapping[str, tuple[int, ...]]

_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical", "sparse")


def _table(shapes: Shapes, load: Callable[[str], Any], reading: Reading, where: str) -> Table:
    """Choose among arrays of numbers: the one asked for, the only one, or vectors as columns."""
    reading.refuse(where, but=["var", "dim"])
    arrays = {name: shape for name, shape in shapes.items() if math.prod(shape) > 1}
    if not arrays:
        raise ValueError(
            f"{where} has no array of numbers. For those within a struct or a cell, load the "
            "file yourself, as with scipy.io.loadmat, and pass the array"
        )
    if reading.var is not None:
        chosen = [list(arrays)[find(reading.var, list(arrays), "array of numbers", f" in {where}")]]
    else:
        chosen = list(arrays)
    vectors = all(math.prod(arrays[name]) == max(arrays[name]) for name in chosen)
    if len(chosen) > 1 and not (vectors and len({max(shape) for shape in arrays.values()}) == 1):
        listed = ", ".join(f"{name!r} {shape}" for name, shape in list(arrays.items())[:40])
        largest = max(arrays, key=lambda name: math.prod(arrays[name]))
        raise ValueError(f"{where} holds the arrays {listed}; choose one, as in var={largest!r}")
    if len(chosen) > 1:
        reading.refuse(f"the vectors of {where}")
        columns = [np.ravel(load(name)) for name in chosen]
        table = matrix_table(np.column_stack(list(map(number_array, columns))), chosen, where)
        return replace(table, dtypes=[column.dtype for column in columns])
    array = load(chosen[0])
    array = array.ravel() if vectors and reading.dim is reading.keep is None else array
    table = array_table(array, reading, f"{chosen[0]!r} of {where}")
    return replace(table, quantity=(chosen[0], None))


def _check_fits(shape: tuple[int, ...], url: Url) -> None:
    check_memory(8 * math.prod(shape), f"the array of {url}", "save it as .npy, Zarr or HDF5")


def _rows_in_turn(url: Url, size: int, name: str, counts: Sequence[int]) -> Iterator[NDArray[Any]]:
    check_unchanged(url, size)
    with opened(url) as file, zipfile.ZipFile(file).open(f"{name}.npy") as member:
        (_, width), _, dtype = read_header(member)
        for count in counts:
            yield np.frombuffer(member.read(count * width * dtype.itemsize), dtype).reshape(
                count, width
            )


def npz_table(url: Url, reading: Reading) -> Table:
    with opened(url) as file, np.load(file, allow_pickle=False) as archive:
        headers = {name: read_header(archive.zip.open(f"{name}.npy")) for name in archive}
        shapes = {name: shape for name, (shape, _, kind) in headers.items() if kind.kind in "biufc"}

        def load(name: str) -> Any:
            shape, by_column, dtype = headers[name]
            if (
                len(shape) == 2
                and min(shape) > 1
                and not by_column
                and 8 * math.prod(shape) > CHUNK_BYTES
            ):
                most = max(1, CHUNK_BYTES // (8 * shape[1]))
                counts = [min(most, shape[0] - start) for start in range(0, shape[0], most)]
                reader = partial(_rows_in_turn, url, size_of(url), name, counts)
                return streamed(reader, counts, shape[1]).map_blocks(np.asarray, dtype=dtype)
            _check_fits(shape, url)
            return archive[name]

        return _table(shapes, load, reading, str(url))


def mat_table(url: Url, reading: Reading) -> Table:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    with opened(url) as file:
        try:
            listed = whosmat(file)
        except (MatReadError, ValueError, TypeError) as error:
            raise OSError(f"it is damaged, or no MATLAB file ({error})") from error
        shapes = {name: shape for name, shape, kind in listed if kind.startswith(_MATLAB_NUMBERS)}

        def load(name: str) -> Any:
            _check_fits(shapes[name], url)
            return dense_chunk(loadmat(file, variable_names=[name])[name])

        return _table(shapes, load, reading, str(url))


def _read_transposed(array: FileArray, region: Any, url: Url, name: str) -> NDArray[Any]:
    h5py = require("h5py", "netcdf", "Reading MATLAB files of version 7.3")
    with opened(url) as file, h5py.File(file) as root:
        if root[name].shape[::-1] != array.shape:
            raise ValueError(f"{url} has changed since it was opened; repeat the call")
        values = np.asarray(root[name][region[::-1]]).T
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def mat73_table(url: Url, reading: Reading) -> Table:
    """Read MATLAB's form of HDF5, which holds each array transposed."""
    h5py = require("h5py", "netcdf", "Reading MATLAB files of version 7.3")
    found = {}

    def visit(name: str, item: Any) -> None:
        text = np.bytes_(item.attrs.get("MATLAB_class", b"")) == b"char"
        if not isinstance(item, h5py.Dataset) or text:
            return
        dtype = item.dtype
        dtype = np.result_type(1j, dtype["real"]) if dtype.names == ("real", "imag") else dtype
        if dtype.kind in "biufc":
            sparse = "MATLAB_sparse" in item.parent.attrs
            if not name.startswith("#") and not sparse and "MATLAB_empty" not in item.attrs:
                found[name] = item.shape[::-1], dtype, (item.chunks or (1,) * item.ndim)[::-1]

    with opened(url) as file, h5py.File(file) as root:
        root.visititems(visit)

    def load(name: str) -> Any:
        shape, dtype, native = found[name]
        source = FileArray(shape, dtype, _read_transposed, (url, name))
        if math.prod(shape) == max(shape):
            return source[(slice(None),) * len(shape)]
        return read_lazily(source, reading, native, str(url))

    return _table({name: each[0] for name, each in found.items()}, load, reading, str(url))
