"""Choose the reader for the user's data, then its columns and its weights."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
from dask.base import is_dask_collection

from daskcum._inputs.formats.files import file_tables
from daskcum._inputs.objects.arrays import as_numpy, matrix_table
from daskcum._inputs.table import Reading, Table, is_a, warn
from daskcum._inputs.weights import pair_weights
from daskcum._names import as_name, check_distinct, find, find_all, listing
from daskcum._planning.limits import check_tensor
from daskcum._statistics.samples import Samples


def _tables(data: Any, reading: Reading) -> list[Table]:
    paths = data if isinstance(data, list | tuple) and data else [data]
    if all(isinstance(path, str | os.PathLike) for path in paths):
        return file_tables(paths, reading)
    if is_a(data, "xarray", "DataArray", "Dataset"):
        from daskcum._inputs.objects.labelled import labelled_table

        return [labelled_table(data, reading)]
    if is_a(data, "zarr", "Array", "Group"):
        from daskcum._inputs.formats.zarr_stores import zarr_table

        return [zarr_table(data, reading)]
    reading.refuse(f"data of type {type(data).__name__}")
    if isinstance(data, da.Array):
        return [matrix_table(data)]
    records = getattr(getattr(data, "dtype", None), "names", None)
    if records or isinstance(data, Mapping) or _is_frame(data):
        return [_frame_table(data)]
    return [matrix_table(as_numpy(data))]


def _is_frame(data: Any) -> bool:
    return hasattr(data, "__arrow_c_stream__") or is_a(
        data, "dask.dataframe", "DataFrame", "Series"
    )


def _frame_table(data: Any) -> Table:
    import pandas as pd

    from daskcum._inputs.objects import frames

    if is_a(data, "dask.dataframe", "DataFrame", "Series"):
        return frames.dask_frame_table(data)
    if isinstance(data, pd.DataFrame | pd.Series) or not _is_frame(data):
        return frames.frame_table(pd.DataFrame(data))
    return frames.arrow_table(data)


def _variables(table: Table, columns: Any, weight: int | None) -> list[int]:
    where = f" in {table.where}"
    if columns is not None:
        chosen = find_all(columns, table.names, "column", where)
        wanted = {table.names[k] for k in chosen}
        check_distinct([name for name in table.names if name in wanted], table.where)
        return chosen
    chosen = [k for k in range(len(table.names)) if k not in table.left_out and k != weight]
    if not chosen:
        raise ValueError(
            f"there are no variables{where}: none of its columns ({listing(table.names)}) "
            "is numeric. For a text file, check sep=, decimal= and header="
        )
    check_distinct([table.names[k] for k in chosen], table.where)
    return chosen


def _match(table: Table, chosen: list[int], names: Sequence[str], first: Table) -> list[int]:
    """Put a further file's columns in the order of the first's."""
    (samples, others), (first_samples, first_others) = table.dims, first.dims
    if others != first_others and {*samples, *others} == {*first_samples, *first_others}:
        raise ValueError(
            f"the variables of {table.where} lie along ({listing(others)}), but those of "
            f"{first.where} along ({listing(first_others)}); transpose one, or join them in xarray"
        )
    own = {table.names[k]: k for k in chosen}
    for name in dict.fromkeys([*names, *own]):
        if name not in own or name not in names:
            has, lacks = (first, table) if name in names else (table, first)
            raise ValueError(
                f"{lacks.where} has no numeric column {name!r}, which {has.where} has; "
                "choose the columns that they share with columns= (--columns)"
            )
    return [own[name] for name in names]


def _warn_left_out(tables: Sequence[Table], weights: Any) -> None:
    reasons = {
        table.names[k]: reason
        for table in tables
        for k, reason in table.left_out.items()
        if reason and not (isinstance(weights, str) and table.names[k] == weights)
    }
    if reasons:
        listed = ", ".join(f"{name!r} ({reason})" for name, reason in list(reasons.items())[:20])
        more = f" and {len(reasons) - 20} more" if len(reasons) > 20 else ""
        where = tables[0].where if len(tables) == 1 else f"{len(tables)} files"
        warn(f"left out of {where}, as they are not variables: the columns {listed}{more}")


def load(data: Any, reading: Reading, order: int) -> Samples:
    """Open the data, unless its tensor of `order` is beyond the limits."""
    return _samples(_tables(data, reading), reading, order)


def load_labelled(data: Any, reading: Reading, order: int) -> tuple[Samples, Callable[[Any], Any]]:
    """Also give a function that labels a value for each row as the rows are labelled."""
    tables = _tables(data, reading)
    label = tables[0].label if len(tables) == 1 else lambda values: values
    return _samples(tables, reading, order), label


def _samples(tables: Sequence[Table], reading: Reading, order: int) -> Samples:
    given = reading.weights
    if isinstance(given, tuple) and any(isinstance(part, str) for part in given):
        reading = replace(reading, weights=as_name(given))  # a column of a MultiIndex
    named = isinstance(reading.weights, str)
    names: list[str] = []
    matrices, weights = [], []
    for table in tables:
        weight = None
        if named and as_name(reading.weights) in table.names:
            weight = table.names.index(as_name(reading.weights))
        chosen = _variables(table, reading.columns, weight)
        chosen = _match(table, chosen, names, tables[0]) if names else chosen
        names = [table.names[k] for k in chosen]
        check_tensor(len(names), order, table.estimated_rows)
        if weight is not None:
            both = table.read([*chosen, weight])
            matrices.append(both[:, :-1])
            weights.append(both[:, -1])
            continue
        matrices.append(table.read(chosen))
        if named:
            found = table.align(reading.weights) if table.align else reading.weights
            if isinstance(found, str):
                find(found, table.names, "column", f" in {table.where} for the weights")
            weights.append(pair_weights(matrices[-1], found)[1])
    if reading.columns is None:
        _warn_left_out(tables, reading.weights)

    matrix = matrices[0] if len(tables) == 1 else da.concatenate(matrices)
    counts = da.concatenate(weights) if named else None
    if not named and given is not None:
        if len(tables) == 1 and tables[0].align:
            given = tables[0].align(given)
        elif len(tables) > 1 or tables[0].left_out:
            from daskcum._inputs.alignment import warn_of_labels  # pandas is slow to import

            warn_of_labels(given)
        matrix, counts = pair_weights(matrix, given)
    if matrix.shape[0] == 0:
        raise ValueError(f"there are no samples: {tables[0].where} is empty")
    rows = (
        table.estimated_rows if math.isnan(part.shape[0]) else part.shape[0]
        for table, part in zip(tables, matrices, strict=True)
    )
    return Samples(
        data=matrix,
        variables=tuple(names),
        weights=counts,
        in_memory=tables[0].in_memory and not is_dask_collection(reading.weights),
        remote=all(table.remote for table in tables),
        paths=tuple(path for table in tables for path in table.paths),
        estimated_rows=sum(rows),
    )
