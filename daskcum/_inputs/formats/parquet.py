"""Read a Parquet file: its footer now, and its row groups in the tasks."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

import dask.array as da
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from dask.delayed import delayed
from numpy.typing import NDArray

from daskcum._inputs.chunks import CHUNK_BYTES, from_calls, from_memory
from daskcum._inputs.formats.sequential import streamed
from daskcum._inputs.formats.streams import check_unchanged, opened, size_of
from daskcum._inputs.guessing.columns import SEEN_ROWS, are_dates, dated, long_table_note
from daskcum._inputs.na_values import Codes
from daskcum._inputs.objects.arrow import from_arrow, pandas_types
from daskcum._inputs.objects.arrow_floats import float_matrix
from daskcum._inputs.objects.frames import (
    as_text,
    describe_frame,
    frame_matrix,
    label_columns,
    without_words,
)
from daskcum._inputs.options import Reading
from daskcum._inputs.table import Table
from daskcum._names import as_name
from daskcum._urls import Url

#: The first columns of integers, which are looked at for dates.
_DATE_COLUMNS = 20
#: A row group of more chunks than this is read in turn.
_LARGE = 3


def _verified(file: Any, **options: Any) -> Any:
    """Open a Parquet file, with verification of any page checksums."""
    return pq.ParquetFile(file, page_checksum_verification=True, **options)


def _groups(url: Url, size: int, groups: Sequence[int], fields: list[str]) -> Any:
    check_unchanged(url, size)
    with opened(url) as file:
        return _verified(file).read_row_groups(groups, fields, use_threads=False)


def _matrix(url: Url, fields: list[str], codes: list[Codes], table: Any) -> NDArray[Any]:
    table = table.select(fields)
    if all(kind in (pa.float32(), pa.float64()) for kind in table.schema.types):
        return float_matrix(table)
    return frame_matrix(without_words(from_arrow(pa.table(table)), codes), str(url))


def _read_groups(
    url: Url, size: int, groups: Sequence[int], fields: list[str], codes: list[Codes]
) -> NDArray[Any]:
    return _matrix(url, fields, codes, _groups(url, size, groups, fields))


def _read_in_turn(
    url: Url, size: int, group: int, fields: list[str], codes: list[Codes], rows: int
) -> Iterator[NDArray[Any]]:
    """Yield a large row group in batches of `rows` rows."""
    check_unchanged(url, size)
    with opened(url) as file:
        source = _verified(file, buffer_size=2**16, pre_buffer=False)
        batches = source.iter_batches(rows, [group], fields, use_threads=False)
        yield from map(partial(_matrix, url, fields, codes), batches)


def _read_labels(url: Url, size: int, group: int, field: str) -> Any:
    column = _groups(url, size, [group], [field]).column(field)
    try:
        return column.to_pandas(integer_object_nulls=True)
    except (ValueError, OverflowError):  # a date beyond Python's calendar
        return column.to_pandas(date_as_object=False)


def _from_levels(name: str) -> str:
    """Name a column of a MultiIndex, which is stored as the text of a tuple, as in memory."""
    try:
        levels = ast.literal_eval(name)
    except (SyntaxError, ValueError):
        return name
    return as_name(levels) if isinstance(levels, tuple) else name


def parquet_table(url: Url, reading: Reading) -> Table:
    reading.refuse(f"a Parquet file ({url})")
    size = size_of(url)
    with opened(url) as file:
        try:
            source = _verified(file, buffer_size=2**16, pre_buffer=False)
        except pa.ArrowInvalid as error:
            raise OSError(f"it is damaged ({error})") from error
        schema, metadata = source.schema_arrow, source.metadata
        empty = from_arrow(schema.empty_table())
        names, left_out = describe_frame(empty, typed_only=True)
        known = pandas_types(schema)
        typed = {k: known[name] for k, name in enumerate(names) if name in known}
        if len((schema.pandas_metadata or {}).get("column_indexes", [])) > 1:
            names = tuple(map(_from_levels, names))
        codes = reading.missing.per_column(names, str(url))
        # Only its values tell whether a column of text is numeric, or one of integers dates.
        whole = [k for k, dtype in enumerate(empty.dtypes) if dtype.kind in "iu"][:_DATE_COLUMNS]
        seen = [k for k in range(len(names)) if k in left_out or k in whole]
        fields = [schema.names[k] for k in seen]
        batch = next(source.iter_batches(SEEN_ROWS, columns=fields), None) if seen else None
    head = empty.iloc[:, seen] if batch is None else from_arrow(pa.table(batch).select(fields))
    head = without_words(head, [codes[k] for k in seen])
    still = describe_frame(head, typed_only=batch is None)[1]
    for at, k in enumerate(seen):
        left_out.pop(k, None)
        if at in still or are_dates(as_text(head.iloc[:2000, at].dropna())):
            left_out[k] = still.get(at, "dates")
    left_out.update(typed)
    sizes = [metadata.row_group(k).num_rows for k in range(metadata.num_row_groups)]

    def read(columns: list[int]) -> da.Array:
        wanted = [schema.names[k] for k in columns], [codes[k] for k in columns]
        most, parts = max(1, CHUNK_BYTES // (8 * len(columns))), []
        for large, groups in groupby(range(len(sizes)), lambda k: sizes[k] > _LARGE * most):
            if large:
                for k in groups:
                    rows = [min(most, sizes[k] - start) for start in range(0, sizes[k], most)]
                    reader = partial(_read_in_turn, url, size, k, *wanted, most)
                    parts.append(streamed(reader, rows, len(columns)))
                continue
            bundles: list[list[int]] = []
            rows = []
            for k in groups:
                if not rows or (rows[-1] and rows[-1] + sizes[k] > most):
                    bundles.append([])
                    rows.append(0)
                bundles[-1].append(k)
                rows[-1] += sizes[k]
            calls = [(_read_groups, url, size, each, *wanted) for each in bundles]
            parts.append(from_calls(calls, rows, len(columns)))
        return da.concatenate(parts) if parts else from_memory(np.empty((0, len(columns))))

    def as_labels(column: int, _: list[int]) -> list[Any]:
        call = delayed(_read_labels, traverse=False)
        return [call(url, size, group, schema.names[column]) for group in range(len(sizes))]

    labels = label_columns(head, [at for at, k in enumerate(seen) if k in left_out])
    table = Table(names, read, left_out, str(url), list(empty.dtypes), estimated_rows=sum(sizes))
    return replace(
        table, notes=long_table_note(labels, str(url)), labels=as_labels, **dated(labels)
    )
