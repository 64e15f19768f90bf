"""Write a tensor to a file for other tools, a block at a time."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from daskcum._algebra.subtensor import reblock
from daskcum._engine.session import results
from daskcum._engine.values import known_value
from daskcum._extras import require
from daskcum._kernels.positions import gather
from daskcum._layout import Floats, Index, Layout, dimension_names, unrank
from daskcum._planning.limits import size_text
from daskcum._planning.sizes import default_layout
from daskcum._statistics.bundle import TensorBundle
from daskcum._store.chunks import permutations
from daskcum._store.destination import check_apart
from daskcum._urls import Url

_BATCH_ROWS = 2**19
_REGION_VALUES = 2**22


def _blocks(bundle: TensorBundle) -> Iterator[tuple[Index, list[Floats]]]:
    """Iterate over the blocks of values, each with that of its errors if there are any."""
    found = results(bundle.blocks(), "daskcum: exporting")
    for together in zip(*[found] * len(bundle.tensors), strict=True):
        yield together[0][0].at, [block for _, block in together]


def _batches(bundle: TensorBundle, names: Sequence[str]) -> Iterator[Any]:
    layout, labels = bundle.layout, pa.array(names, pa.string())
    header = [*dimension_names(layout.order), "value", "stderr"]
    for index, blocks in _blocks(bundle):
        for start in range(0, len(blocks[0]), _BATCH_ROWS):
            places = np.arange(start, min(start + _BATCH_ROWS, len(blocks[0])))
            indices = layout.variables(index)[unrank(layout.factors(index), places)]
            columns = [labels.take(mode) for mode in indices.T] + [each[places] for each in blocks]
            yield pa.table(columns, header[: len(columns)])


def _write_table(writer: Callable[[Any], Any], batches: Iterator[Any]) -> None:
    first = next(batches)
    with writer(first.schema) as table:
        for batch in itertools.chain([first], batches):
            table.write_table(batch)


def _spreadsheet_text(name: str) -> str:
    """Mark with an apostrophe what a spreadsheet would take for a formula."""
    formula = re.match(r"\s*[-=+@]|[\t\r]", name) and not re.fullmatch(r"[-+][0-9.]+", name)
    return f"'{name}" if formula else name


def _write_csv(bundle: TensorBundle, path: Path) -> None:
    names = list(map(_spreadsheet_text, bundle.variables))
    with path.open("wb") as file:
        if not "".join(names).isascii():
            file.write(b"\xef\xbb\xbf")  # without it, Excel assumes a code page
        _write_table(lambda schema: pyarrow.csv.CSVWriter(file, schema), _batches(bundle, names))


def _write_parquet(bundle: TensorBundle, path: Path) -> None:
    batches = _batches(bundle, bundle.variables)
    _write_table(lambda schema: pyarrow.parquet.ParquetWriter(path, schema), batches)


def _fill_dense(
    bundle: TensorBundle, put: Callable[[int, tuple[slice, ...], Floats], None]
) -> None:
    """Hand `put` each region of the dense values (0) and of their errors (1)."""
    layout = bundle.layout
    # Only the leading modes are cut, so that a region has long runs in the file.
    whole = max(k for k in range(layout.order + 1) if layout.block_size**k <= _REGION_VALUES)
    for index, blocks in _blocks(bundle):
        for place in permutations(index):
            spans = [layout.span(j) for j in place]
            cut = [[range(i, i + 1) for i in span] for span in spans[: layout.order - whole]]
            for leading in itertools.product(*cut):
                axes = [*leading, *spans[len(leading) :]]
                region = tuple(slice(axis.start, axis.stop) for axis in axes)
                for which, block in enumerate(blocks):
                    put(which, region, gather(block, layout, index, list(map(np.array, axes))))


def _write_npy(bundle: TensorBundle, path: Path) -> None:
    shape = (bundle.layout.n,) * bundle.layout.order
    np.lib.format.open_memmap(path, "w+", np.float64, shape)
    if hasattr(os, "posix_fallocate"):  # a full disk would otherwise crash a mapped write
        with path.open("r+b") as file:
            os.posix_fallocate(file.fileno(), 0, path.stat().st_size)

    def put(which: int, region: tuple[slice, ...], values: Floats) -> None:
        np.load(path, "r+")[region] = values  # mapped anew, so that its pages are let go

    _fill_dense(bundle.without_errors(), put)


def _write_netcdf(bundle: TensorBundle, path: Path) -> None:
    h5py = require("h5py", "netcdf", "Writing NetCDF")
    h5netcdf = require("h5netcdf", "netcdf", "Writing NetCDF")
    layout, name = bundle.layout, f"{bundle.kind}_{bundle.layout.order}"
    dimensions = dimension_names(layout.order)
    with h5netcdf.File(path, "w") as file:
        file.dimensions = dict.fromkeys(dimensions, layout.n)
        labels = np.array(bundle.variables, dtype=object)
        for dimension in dimensions:
            file.create_variable(dimension, (dimension,), h5py.string_dtype(), data=labels)
        file.attrs["kind"] = bundle.kind
        if n_samples := known_value(bundle.summary).n_samples:
            file.attrs["n_samples"] = n_samples
        names = [name, f"{name}_stderr"][: len(bundle.tensors)]
        arrays = [file.create_variable(each, tuple(dimensions), np.float64) for each in names]
        _fill_dense(bundle, lambda which, region, values: arrays[which].__setitem__(region, values))


_WRITERS = {
    ".csv": _write_csv,
    ".parquet": _write_parquet,
    ".npy": _write_npy,
    ".nc": _write_netcdf,
}


def _check_room(path: Path, layout: Layout) -> None:
    dense = path.suffix.lower() in (".npy", ".nc")
    needed = 8 * layout.n**layout.order if dense else layout.nbytes
    if needed > (free := shutil.disk_usage(path.parent).free):
        remedy = "; .parquet holds only the unique entries" if dense else ""
        raise ValueError(
            f"{path} needs {size_text(needed)}, but {size_text(free)} are free{remedy}"
        )


def export_tensor(bundle: TensorBundle, output: str, overwrite: bool) -> None:
    url = Url.of(output)
    path = Path(url.url)
    if not url.local or path.suffix.lower() not in _WRITERS:
        raise ValueError(f"the output must be a local file ending in one of {', '.join(_WRITERS)}")
    check_apart(url.url, bundle.tensors[0].paths)
    if path.is_dir():
        raise FileExistsError(f"{path} is a folder; choose another path")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} already exists; pass --overwrite to replace it")
    size = default_layout(bundle.layout.n, bundle.layout.order).block_size
    unfinished = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with url.guarded("write"):
            path.parent.mkdir(parents=True, exist_ok=True)
            _check_room(path, bundle.layout)
            _WRITERS[path.suffix.lower()](bundle.map(lambda t: reblock(t, size)), unfinished)
            unfinished.replace(path)
    finally:
        with contextlib.suppress(OSError):
            unfinished.unlink()
