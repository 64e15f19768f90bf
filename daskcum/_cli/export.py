"""Write one order of a result to a file for other tools."""

from __future__ import annotations

import contextlib
import itertools
import math
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.csv
import pyarrow.parquet

from daskcum._cli.exported import Exported
from daskcum._extras import require
from daskcum._layout import dimension_names
from daskcum._planning.limits import size_text
from daskcum._store.destination import check_apart
from daskcum._store.location import Location
from daskcum._urls import Url


def _write_table(writer: Callable[[Any], Any], batches: Iterator[Any]) -> None:
    first = next(batches)
    with writer(first.schema) as table:
        for batch in itertools.chain([first], batches):
            table.write_table(batch)


def _spreadsheet_text(name: str) -> str:
    """Prefix an apostrophe to text that a spreadsheet would take for a formula."""
    formula = re.match(r"\s*[-=+@]|[\t\r]", name) and not re.fullmatch(r"[-+][0-9.]+", name)
    return f"'{name}" if formula else name


def _write_csv(source: Exported, path: Path) -> None:
    labels = (
        str(each)
        for coord in source.coords.values()
        if coord.dtype.kind in "OU"
        for each in coord.values.flat
    )
    with path.open("wb") as file:
        if not all(map(str.isascii, itertools.chain(source.variables, source.sizes, labels))):
            file.write(b"\xef\xbb\xbf")  # without it, Excel assumes a code page
        tables = source.tables(_spreadsheet_text)
        _write_table(lambda schema: pyarrow.csv.CSVWriter(file, schema), tables)


def _write_parquet(source: Exported, path: Path) -> None:
    _write_table(lambda schema: pyarrow.parquet.ParquetWriter(path, schema), source.tables(str))


def _write_npy(source: Exported, path: Path) -> None:
    shape = (*source.sizes.values(), *[source.layout.n] * source.layout.order)
    np.lib.format.open_memmap(path, "w+", np.float64, shape)
    if hasattr(os, "posix_fallocate"):  # a full disk would otherwise crash a mapped write
        with path.open("r+b") as file:
            os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
    for region, (values, *_) in source.regions():
        np.load(path, "r+")[region] = values  # mapped anew, so that its pages are let go


def _write_netcdf(source: Exported, path: Path) -> None:
    h5py = require("h5py", "netcdf", "Writing NetCDF")
    h5netcdf = require("h5netcdf", "netcdf", "Writing NetCDF")
    layout, name = source.layout, f"{source.kind}_{source.layout.order}"
    modes = dimension_names(layout.order)
    with h5netcdf.File(path, "w") as file:
        file.dimensions = source.sizes | dict.fromkeys(modes, layout.n)
        labels = np.array(source.variables, dtype=object)
        for mode in modes:
            file.create_variable(mode, (mode,), h5py.string_dtype(), data=labels)
        for key, coord in source.coords.items():
            kind = {"O": h5py.string_dtype(), "b": np.int8}.get(
                coord.dtype.kind.replace("U", "O"), coord.dtype
            )
            written = file.create_variable(key, coord.dims, kind, data=coord.values.astype(kind))
            written.attrs.update(coord.attrs)
        file.attrs["kind"] = source.kind
        if further := " ".join(key for key in source.coords if key not in source.sizes):
            file.attrs["coordinates"] = further
        if source.n_samples:
            file.attrs["n_samples"] = source.n_samples
        names = [name, *(f"{name}_{column}" for column in source.columns[1:])]
        arrays = [file.create_variable(each, (*source.sizes, *modes), np.float64) for each in names]
        for region, found in source.regions():
            for array, values in zip(arrays, found, strict=True):
                array[region] = values


_WRITERS = {
    ".csv": _write_csv,
    ".parquet": _write_parquet,
    ".npy": _write_npy,
    ".nc": _write_netcdf,
}


def _check_room(path: Path, source: Exported) -> None:
    layout, dense = source.layout, path.suffix.lower() in (".npy", ".nc")
    needed = (8 * layout.n**layout.order if dense else layout.nbytes) * math.prod(
        source.sizes.values()
    )
    if needed > (free := shutil.disk_usage(path.parent).free):
        remedy = "; .parquet holds only the unique entries" if dense else ""
        raise ValueError(
            f"{path} needs {size_text(needed)}, but {size_text(free)} are free{remedy}"
        )


def export_file(source: Exported, output: str, overwrite: bool) -> None:
    url = Url.of(output)
    path = Path(url.url)
    if not url.local or path.suffix.lower() not in _WRITERS:
        raise ValueError(f"the output must be a local file ending in one of {', '.join(_WRITERS)}")
    check_apart(Location(url), source.recipes)
    if path.is_dir():
        raise FileExistsError(f"{path} is a folder; choose another path")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} already exists; pass --overwrite to replace it")
    unfinished = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with url.guarded("write"):
            path.parent.mkdir(parents=True, exist_ok=True)
            _check_room(path, source)
            _WRITERS[path.suffix.lower()](source, unfinished)
            unfinished.replace(path)
    finally:
        with contextlib.suppress(OSError):
            unfinished.unlink()
