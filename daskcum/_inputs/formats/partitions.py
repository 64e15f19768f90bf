"""Add the columns that only the names of folders hold, as in ``year=2020/part.parquet``."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from daskcum._inputs.chunks import with_known_rows
from daskcum._inputs.table import Table, label_parts
from daskcum._kernels.piece import real_array
from daskcum._samples.arrays import Chunked, as_dask
from daskcum._urls import Url, redact

_FOLDER = re.compile(r"/([^/=?]+)=([^/]*)(?=/)")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def _with_constants(chunk: Any, constants: dict[int, float], width: int) -> NDArray[Any]:
    values = real_array(chunk)
    out = np.empty((len(values), width), values.dtype)
    out[:, list(constants)] = list(constants.values())
    own = [k for k in range(width) if k not in constants]
    out[:, own] = values[:, : len(own)]
    return out


def with_folder_columns(table: Table, given: Url, url: Url) -> Table:
    """Add a column for each ``key=value`` folder. As in pandas, it is a variable only if chosen."""
    fixed = dict(_FOLDER.findall(re.split(r"[*?]", f"{given}/")[0]))
    folders = {
        unquote(key): unquote(value)
        for key, value in _FOLDER.findall(redact(url.url))
        if key not in fixed and unquote(key) not in table.names
    }
    if not folders or table.conventions:
        return table
    n, names = len(table.names), (*table.names, *folders)

    def number(column: int) -> float:
        text = folders[names[column]]
        try:
            return math.nan if text == _NO_VALUE else float(text)
        except ValueError:
            raise ValueError(
                f"column {names[column]!r} of {url} holds {text!r}, which is not a number"
            ) from None

    def own(columns: list[int]) -> list[int]:
        # With none of its own, any numeric column tells how many rows the file has.
        return [k for k in columns if k < n] or [
            min(set(range(n)) - set(table.left_out), default=0)
        ]

    def labels(column: int, chosen: list[int]) -> list[Any]:
        if column < n:
            return label_parts(table, column, own(chosen))
        text, matrix = folders[names[column]].replace(_NO_VALUE, ""), table.read(own(chosen))
        return [np.broadcast_to(text, rows) for rows in with_known_rows(matrix).chunks[0]]

    def read(columns: list[int]) -> Chunked:
        constants = {at: number(k) for at, k in enumerate(columns) if k >= n}
        matrix = table.read(own(columns))
        if not constants:
            return matrix
        chunks = (matrix.chunks[0], (len(columns),))
        return as_dask(matrix).map_blocks(  # type: ignore[no-any-return]
            _with_constants, constants, len(columns), chunks=chunks, meta=np.empty((0, 0))
        )

    reason = "in the names of folders; columns= (--columns) can choose it"
    return replace(
        table,
        names=names,
        read=read,
        labels=labels,
        left_out={**table.left_out, **dict.fromkeys(range(n, len(names)), reason)},
        dtypes=[*table.dtypes, *[None] * len(folders)] if table.dtypes else (),
    )
