"""Read whatever offers the Arrow interface: PyArrow, Polars and others."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd
import pyarrow as pa

from daskcum._inputs.objects.frames import (
    frame_table,
)
from daskcum._inputs.table import Table
from daskcum._names import as_name


def from_arrow(table: Any) -> pd.DataFrame:
    def kept(kind: Any) -> Any:
        plain = pa.types.is_floating(kind) or pa.types.is_dictionary(kind)
        return None if plain else pd.ArrowDtype(kind)

    # Polars gives views of strings, for which pandas lacks functions.
    for k, column in enumerate(table.schema):
        if pa.types.is_string_view(column.type):
            table = table.set_column(k, column.name, table.column(k).cast(pa.large_string()))
    frame: pd.DataFrame = table.to_pandas(
        types_mapper=kept, ignore_metadata=True, use_threads=False
    )
    return frame


def pandas_index(schema: Any) -> list[str]:
    """Name the columns of an Arrow schema that were a pandas index."""
    described = (schema.pandas_metadata or {}).get("index_columns", [])
    return [as_name(name) for name in described if isinstance(name, str)]


def arrow_table(data: Any) -> Table:
    """Read whatever offers the Arrow stream interface: a table, or one column."""
    try:
        table = pa.table(data)
    except (pa.ArrowInvalid, TypeError):
        table = pa.table({getattr(data, "name", None) or "0": pa.chunked_array(data)})
    return replace(frame_table(from_arrow(table), pandas_index(table.schema)), row_labels=None)
