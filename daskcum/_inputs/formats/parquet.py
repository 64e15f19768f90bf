"""Read a Parquet file: its footer now, and its row groups in the tasks."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from typing import Any

import dask.array as da
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from daskcum._inputs.chunks import CHUNK_BYTES, from_calls
from daskcum._inputs.formats.streams import check_unchanged, opened, size_of
from daskcum._inputs.objects.arrow import from_arrow, pandas_index
from daskcum._inputs.objects.frames import describe_frame, frame_matrix
from daskcum._inputs.options import Reading
from daskcum._inputs.table import Table
from daskcum._names import as_name
from daskcum._urls import Url


def _read_groups(url: Url, size: int, groups: Sequence[int], fields: list[str]) -> NDArray[Any]:
    check_unchanged(url, size)
    with opened(url) as file:
        table = pq.ParquetFile(file).read_row_groups(groups, fields, use_threads=False)
    return frame_matrix(from_arrow(table.select(fields)), str(url))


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
            source = pq.ParquetFile(file)
        except pa.ArrowInvalid as error:
            raise OSError(f"it is damaged ({error})") from error
        schema, metadata = source.schema_arrow, source.metadata
        empty = from_arrow(schema.empty_table())
        names, left_out = describe_frame(empty, typed_only=True)
        # Only its values tell whether a column of text is numeric.
        text = [k for k, reason in left_out.items() if reason == "text"]
        fields = [schema.names[k] for k in text]
        if text and (batch := next(source.iter_batches(2000, columns=fields), None)):
            _, still = describe_frame(from_arrow(pa.table(batch).select(fields)))
            left_out = {
                k: r for k, r in left_out.items() if k not in text or text.index(k) in still
            }
    left_out.update(
        {names.index(name): "row labels" for name in pandas_index(schema) if name in names}
    )
    if len((schema.pandas_metadata or {}).get("column_indexes", [])) > 1:
        names = tuple(map(_from_levels, names))
    sizes = [metadata.row_group(k).num_rows for k in range(metadata.num_row_groups)]

    def read(columns: list[int]) -> da.Array:
        bundles: list[list[int]] = [[]]
        rows = [0]
        for group, count in enumerate(sizes):
            if rows[-1] and 8 * len(columns) * (rows[-1] + count) > CHUNK_BYTES:
                bundles.append([])
                rows.append(0)
            bundles[-1].append(group)
            rows[-1] += count
        chosen = [schema.names[k] for k in columns]
        calls = [(_read_groups, url, size, groups, chosen) for groups in bundles]
        return from_calls(calls, rows, len(columns))

    return Table(names, read, left_out, str(url), list(empty.dtypes), estimated_rows=sum(sizes))
