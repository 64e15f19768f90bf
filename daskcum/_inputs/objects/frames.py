"""Read pandas frames, as which other tables with typed columns are read too."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from itertools import pairwise
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from daskcum._inputs.chunks import at_hand, calls_at_hand, row_edges
from daskcum._inputs.guessing.cells import Numerals, to_numbers, warn_of_signs, what_it_holds
from daskcum._inputs.guessing.columns import (
    DURATIONS,
    SEEN_ROWS,
    find_dates,
    left_out_by_name,
    long_table_note,
)
from daskcum._inputs.na_values import Codes, NaValues
from daskcum._inputs.table import Table
from daskcum._kernels.piece import check_dtype, number_array, real_array
from daskcum._names import as_name
from daskcum._samples.arrays import Chunked

_SAMPLE_ROWS = 2000
#: A frame of so few floats is made a matrix at once, and a larger one in the tasks.
_SMALL_VALUES = 2**16


def _is_text(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype) or _is_binary(column):
        return False
    return column.dtype.kind in "OSU" and not pd.api.types.is_numeric_dtype(column.dtype)


def _is_binary(column: pd.Series) -> bool:
    """Tell whether a column has an Arrow binary or extension type, which pandas takes for text."""
    kind = getattr(column.dtype, "pyarrow_dtype", None)
    return isinstance(kind, pa.BaseExtensionType) or "binary" in str(kind)


def as_text(column: pd.Series) -> list[str]:
    """Convert values to strings, with "" for null and for binary values such as geometries."""
    with contextlib.suppress(OverflowError):  # a date beyond Python's calendar
        if not _is_binary(column):
            present = column.notna().to_numpy()
            return [
                str(value) if known else "" for value, known in zip(column, present, strict=True)
            ]
    return [""] * len(column)


def why_left_out(name: str, column: pd.Series, typed_only: bool = False) -> str | None:
    """Give the reason why a column is not a variable, or None. `typed_only` reads no values."""
    if column.dtype.kind == "m":
        return DURATIONS
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return "dates"
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "categories"
    if _is_binary(column):
        return "binary"
    if _is_text(column):
        if typed_only or what_it_holds(as_text(column.dropna()[:_SAMPLE_ROWS])) == "text":
            return "text"
    elif column.dtype.kind not in "biufcO":
        return str(column.dtype)
    return left_out_by_name(name)


def _values(column: pd.Series, where: str) -> NDArray[Any]:
    """Convert a column to floats, with NaN for null."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if _is_binary(column):
        raise TypeError(f"{where} must hold real numbers, but is binary")
    if _is_text(column):
        if column.dtype == object or not pd.api.types.is_string_dtype(column.dtype):
            objects = column.to_numpy(dtype=object)
            kinds = set(map(type, objects[~pd.isna(objects)]))
            if all(issubclass(kind, Number | Decimal | np.bool_) for kind in kinds):
                return real_array(objects, where)
        cells = as_text(column)
        holds = what_it_holds(cells[:_SAMPLE_ROWS])
        warn_of_signs({where: holds})
        return to_numbers(pa.array(cells, pa.string()), Numerals(), holds, where)
    if isinstance(column.dtype, np.dtype):
        return number_array(column.to_numpy(), where)
    if column.dtype.kind in "mMV":
        check_dtype(np.dtype("m8[s]" if column.dtype.kind == "m" else "M8[s]"), where)
    # Integers are kept whole until `real_array` has seen whether float64 can hold them.
    missing = column.isna().to_numpy()
    values = real_array(column[~missing].to_numpy(), where)
    out = np.full(len(column), np.nan, dtype=values.dtype)
    out[~missing] = values
    return out


def without_words(frame: pd.DataFrame, codes: Sequence[Codes]) -> pd.DataFrame:
    """Make null the words that the user says are missing values."""
    frame = frame.copy(deep=False)
    for k in (k for k, each in enumerate(codes) if each.words):
        if _is_text(column := frame.iloc[:, k]):
            words = column.astype(str).str.strip().str.lower()
            frame.isetitem(k, column.mask(words.isin(codes[k].words)).array)
    return frame


def _as_labels(column: pd.Series) -> list[str]:
    if isinstance(column.dtype, pd.ArrowDtype | pd.CategoricalDtype) or column.dtype == object:
        return as_text(column)
    return column.astype(str).fillna("").tolist()  # quicker, and times have no needless digits


def label_columns(frame: pd.DataFrame, left_out: Iterable[int]) -> dict[str, list[str]]:
    """Give, as text, the first rows of the columns that may tell the rows apart."""
    head = frame.iloc[:SEEN_ROWS] if len(frame) > SEEN_ROWS else frame
    columns = {as_name(frame.columns[k]): head.iloc[:, k] for k in list(left_out)[:4]}
    if columns or head.index.nlevels > 1:
        levels = map(head.index.get_level_values, range(head.index.nlevels))
        columns |= {
            as_name(k.name or "index"): k.to_series() for k in levels if k.dtype.kind in "OM"
        }
    if len(columns) < 2:  # no long table, so only the first dates matter
        columns = {name: column.iloc[:20] for name, column in columns.items()}
    return {name: _as_labels(column) for name, column in columns.items()}


def frame_matrix(frame: pd.DataFrame, where: str) -> NDArray[Any]:
    if all(dtype == np.float64 for dtype in frame.dtypes.tolist()):
        return frame.to_numpy()
    columns = [_values(c, f"column {as_name(name)!r} of {where}") for name, c in frame.items()]
    return np.column_stack(columns)


def describe_frame(
    frame: pd.DataFrame, typed_only: bool = False
) -> tuple[tuple[str, ...], dict[int, str]]:
    """Give the names of the columns, and those that are not variables."""
    names = tuple(map(as_name, frame.columns))
    reasons = (
        left_out_by_name(name)
        if dtype == np.float64
        else why_left_out(name, frame.iloc[:, k], typed_only)
        for k, (name, dtype) in enumerate(zip(names, frame.dtypes, strict=True))
    )
    return names, {k: reason for k, reason in enumerate(reasons) if reason}


def frame_table(
    frame: pd.DataFrame, missing: NaValues, known: Mapping[str, str] | None = None
) -> Table:
    """Describe a frame. `known` says, by name, why some of its columns are no variables."""
    codes = missing.per_column(list(map(as_name, frame.columns)), "the data")
    frame = without_words(frame, codes)
    names, left_out = describe_frame(frame)
    left_out.update(
        {names.index(name): why for name, why in (known or {}).items() if name in names}
    )

    def read(columns: list[int]) -> Chunked:
        chosen = frame if columns == list(range(len(names))) else frame.iloc[:, columns]
        kinds = {dtypes[k] for k in columns}
        if kinds == {np.dtype(float)} and chosen.size <= _SMALL_VALUES:
            return at_hand(chosen.to_numpy())
        if not all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in kinds):
            return at_hand(frame_matrix(chosen, "the data"))  # any fault is found now
        spans = list(pairwise(row_edges(chosen)))
        calls = [(frame_matrix, chosen.iloc[start:stop], "the data") for start, stop in spans]
        return calls_at_hand(calls, [stop - start for start, stop in spans], len(columns))

    dtypes, labels = frame.dtypes.tolist(), label_columns(frame, left_out)
    return Table(
        names,
        read,
        left_out,
        dtypes=dtypes,
        in_memory=True,
        estimated_rows=len(frame),
        row_labels=frame.index,
        notes=long_table_note(labels, "the data"),
        dates=find_dates(labels),
        labels=lambda column, _: [frame.index if column is None else frame.iloc[:, column]],
        label=lambda values: pd.Series(values, frame.index),
    )
