"""Read whatever offers the Arrow interface: PyArrow, Polars and others."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd
import pyarrow as pa

from daskcum._inputs.na_values import NaValues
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


def pandas_types(schema: Any) -> dict[str, str]:
    """Give the columns that pandas' metadata marks as categories, periods or the index, and why."""
    described, found = schema.pandas_metadata or {}, {}
    for column in described.get("columns", []):
        if column["pandas_type"] == "categorical":
            found[column["field_name"]] = "categories"
        elif str(column["numpy_type"]).startswith("period"):
            found[column["field_name"]] = "dates"
    index = (name for name in described.get("index_columns", []) if isinstance(name, str))
    return {
        as_name(name): why for name, why in (found | dict.fromkeys(index, "row labels")).items()
    }


def arrow_table(data: Any, missing: NaValues) -> Table:
    """Read whatever offers the Arrow stream interface: a table, or one column."""
    try:
        table = pa.table(data)
    except (pa.ArrowInvalid, TypeError):
        table = pa.table({getattr(data, "name", None) or "0": pa.chunked_array(data)})
    return replace(
        frame_table(from_arrow(table), missing, pandas_types(table.schema)), row_labels=None
    )
