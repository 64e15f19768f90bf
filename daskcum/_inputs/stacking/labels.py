"""Read a label for each row: from a column, an index or a coordinate. They are held as codes."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import compute, is_dask_collection
from dask.delayed import delayed
from numpy.typing import NDArray

from daskcum._calendars import decoded_times, has_times
from daskcum._inputs.alignment import named_array
from daskcum._inputs.conventions import find_conventions
from daskcum._inputs.na_values import Codes
from daskcum._inputs.options import Reading
from daskcum._inputs.stacking.zones import iso_times
from daskcum._inputs.table import SampleAxes, label_parts
from daskcum._inputs.variables import Choice
from daskcum._names import as_name, listing

_ISO_DATE = r"\d{4}(-\d\d|[-/]\d\d[-/]\d\d([T ]\d\d:\d\d.*)?)"
#: pandas codes in 8 bytes a row, so a long array is coded so many rows at a time.
_SLAB_ROWS = 2**20


class Labels(NamedTuple):
    codes: NDArray[Any]  #: places in `values`, or -1 for no label
    values: pd.Index  #: distinct, and named as the labels are
    chunk_rows: Sequence[int] = ()  #: of the data, if they were read chunk by chunk

    def recoded(self, places: NDArray[Any], values: pd.Index) -> Labels:
        """Recode the rows: old code `k` becomes ``places[k]``, an index into `values`."""
        narrow = np.append(places, -1).astype(np.min_scalar_type(-len(values) - 1))
        return self._replace(codes=narrow[self.codes], values=values)

    def mapped(self, values: Any) -> Labels:
        """Replace each distinct label by its entry in `values`, which may repeat or be NaN."""
        found = coded(values)
        return self.recoded(found.codes, found.values)

    def per_row(self) -> pd.Index:
        labels = self.values[self.codes] if len(self.values) else pd.Index(self.codes)
        return labels.where(self.codes >= 0)


def plain(values: Any) -> Any:
    """Give labels in the types that xarray and Zarr hold."""
    if isinstance(values, pd.CategoricalIndex):
        values = values.categories.take(values.codes).rename(values.name)
    if isinstance(values.dtype, pd.ArrowDtype) or hasattr(values.dtype, "numpy_dtype"):
        values = pd.Index(values.tolist(), name=values.name, tupleize_cols=False)
    if values.dtype != object or not len(values):
        return values
    if hasattr(values[0], "calendar"):
        return xr.CFTimeIndex(values, name=values.name)  # type: ignore[no-untyped-call]
    if values.inferred_type in ("date", "datetime"):
        zoned = any(getattr(value, "tzinfo", None) for value in values)
        return pd.to_datetime(values.tolist(), utc=zoned).rename(values.name)
    if values.inferred_type in ("integer", "floating", "mixed-integer-float", "boolean"):
        return pd.Index(values.tolist(), name=values.name)
    name = values.name if values.nlevels == 1 else None
    return pd.Index([as_name(value) for value in values], name=name)


def coded(labels: Any) -> Labels:
    """Encode labels as codes into their sorted distinct values. Categories keep their order."""
    if isinstance(labels, list):  # the stretches of one chunk
        return joined([coded(each) for each in labels])
    if isinstance(labels, np.ndarray) and labels.dtype != object and len(labels) > _SLAB_ROWS:
        slabs = np.split(labels, range(_SLAB_ROWS, len(labels), _SLAB_ROWS))
        return coded(slabs)._replace(chunk_rows=())
    if not isinstance(labels, pd.Series | pd.Index):
        mask = np.ma.getmask(labels)
        labels = pd.Series(np.asarray(labels), copy=False)
        labels = labels.mask(mask) if np.any(mask) else labels
    codes, found = pd.factorize(labels)
    places, values = pd.factorize(plain(found))  # text may have made two of them alike
    order = (found if len(found) == len(values) and hasattr(found, "codes") else values).argsort()
    ordered = values.take(order).rename(labels.name)
    return Labels(codes, found).recoded(np.argsort(order)[places], ordered)


def joined(parts: Sequence[Labels]) -> Labels:
    some = [part.values for part in parts if len(part.values)] or [pd.Index([])]
    if all(values.equals(some[0]) for values in some):
        found = Labels(np.tile(np.arange(len(some[0])), len(some)), some[0])
    else:
        found = coded(some[0].append(some[1:]))
    places = np.split(found.codes, np.cumsum([len(part.values) for part in parts])[:-1])
    codes = [p.recoded(own, found.values).codes for p, own in zip(parts, places, strict=False)]
    return Labels(np.concatenate(codes or [found.codes]), found.values, list(map(len, codes)))


def computed(parts: Sequence[Any], remote: bool = True) -> list[Any]:
    lazy = {k: part for k, part in enumerate(parts) if is_dask_collection(part)}
    found: Any = lazy and compute(lazy, scheduler=None if remote else "threads")[0]
    return [found.get(k, part) for k, part in enumerate(parts)]


def read_parts(parts: Sequence[Any], remote: bool = True) -> Labels:
    """Encode and join parts of labels, eager or delayed. Tasks return codes, not every label."""
    calls = [delayed(coded)(part) if is_dask_collection(part) else coded(part) for part in parts]
    return joined(computed(calls, remote))


def without_missing(labels: Labels, codes: Codes) -> Labels:
    values = labels.values
    if not codes.numbers and not codes.words:
        return labels
    missing = values.isin(codes.numbers) | values.astype(str).str.lower().isin(codes.words)
    return labels.recoded(np.where(missing, -1, np.cumsum(~missing) - 1), values[~missing])


def whole_if_possible(labels: Labels) -> Labels:
    values = labels.values
    whole = values.dtype.kind == "f" and ((values % 1 == 0) & (np.abs(values) <= 2**53)).all()
    return labels._replace(values=values.astype(np.int64)) if whole else labels


def _as_written(labels: Labels) -> Labels:
    """Read text as numbers, truth values or ISO dates, if all of it is one of these."""
    labels = labels.mapped(labels.values.astype(str).str.replace("\N{NO-BREAK SPACE}", " "))
    text = labels.values.astype(str)
    if text.str.lower().isin(["true", "false"]).all():
        return labels.mapped(pd.Index(text.str.lower() == "true"))
    with contextlib.suppress(ValueError):
        if text.str.fullmatch(_ISO_DATE).all():
            return labels.mapped(iso_times(text))
        blank = text.str.lower().isin(["na", "nan", "n/a", "null"])
        numbers = pd.to_numeric(text[~blank].to_numpy())
        if len(numbers) and (numbers.dtype.kind in "iu" or (abs(numbers) < 2**53).all()):
            found = coded(numbers)
            places = np.where(blank, -1, found.codes[np.cumsum(~blank) - 1])
            return whole_if_possible(labels.recoded(places, found.values))
    return labels


def of_columns(choices: Sequence[Choice], columns: Sequence[int], reading: Reading) -> Labels:
    """Read one column of each table."""
    first, column = choices[0].table, columns[0]
    parts = [label_parts(c.table, k, c.read) for c, k in zip(choices, columns, strict=True)]
    labels = read_parts([part for each in parts for part in each], first.remote)
    codes = reading.missing.per_column(first.names, first.where)[column]
    if not first.labels:
        labels = whole_if_possible(labels)
    elif not first.dtypes or first.dtypes[column] is None:
        labels = _as_written(without_missing(labels, codes.union(Codes.of(""))))
    labels = without_missing(labels, codes)
    return labels._replace(values=labels.values.rename(first.names[column]))


def of_index(choices: Sequence[Choice], reading: Reading) -> pd.Index | Labels | None:
    """Give the rows' own labels: an index, or else the column of dates in each file."""
    (table, *_), read = choices[0], choices[0].read
    grids = [c.table.row_labels for c in choices if isinstance(c.table.row_labels, SampleAxes)]
    if len(grids) == len(choices):
        if len(grids[0].dims) > 1:
            raise ValueError(
                f"windows and Groupers run along one dimension of samples, but {table.where} has "
                f"{listing(map(as_name, grids[0].dims))}; put the others in keep=, and pool() them"
            )
        if not all(grid.dims[0] in grid.holder.indexes for grid in grids):
            return None
        arrays = [grid_array(grid, grid.dims[0], table.where) for grid in grids]
        check_same_units(arrays, choices)
        first, *rest = (array.to_index() for array in arrays)
        return first.append(rest) if rest else first  # type: ignore[no-any-return]
    if len(choices) == 1 and table.row_labels is not None:
        assert table.labels
        first, *rest = computed(table.labels(None, read))
        return first.append(rest) if rest else first  # type: ignore[no-any-return]
    if all(c.table.dates in c.table.names and c.table.labels for c in choices):
        return of_columns(choices, [c.table.names.index(c.table.dates) for c in choices], reading)
    return None


def grid_array(grid: SampleAxes, name: Any, where: str) -> Any:
    """Give a coordinate or an array in memory, with a file's times and fill values decoded."""
    array = named_array(grid, name, where).variable.to_base_variable().compute()
    if has_times(array):
        with contextlib.suppress(ValueError, OverflowError, ImportError):  # months have no length
            array = decoded_times(array)
    elif array.dtype.kind in "iuf":
        conventions = find_conventions(array.dtype, array.attrs, where, array.encoding)
        array = array.copy(data=conventions.decode(array.data))
    attributes = {k: v for k, v in array.attrs.items() if k in ("units", "long_name")}
    indexes = {dim: index for dim, index in grid.holder.indexes.items() if dim in array.dims}
    coords = {dim: index for dim, index in indexes.items() if index.nlevels == 1}
    return xr.DataArray(array.data, coords, array.dims, name, attributes)


def _units_of(labels: xr.DataArray) -> str | None:
    if labels.dtype.kind == "M":
        return "dates"
    calendar = getattr(next(iter(labels.data.flat), None), "calendar", None)
    return f"dates of the calendar {calendar}" if calendar else labels.attrs.get("units")


def check_same_units(arrays: Sequence[xr.DataArray], choices: Sequence[Choice]) -> None:
    """Raise if the labels of several files have different units or calendars."""
    seen: dict[str, tuple[str, str]] = {}
    for array, choice in zip(arrays, choices, strict=True):
        if units := _units_of(array):
            seen.setdefault(" ".join(str(units).casefold().split()), (units, choice.table.where))
    if len(seen) > 1:
        (units, where), (others, elsewhere), *_ = seen.values()
        raise ValueError(
            f"{arrays[0].name!r} is in {units!r} in {where}, but in {others!r} in {elsewhere}, so "
            "its labels cannot be matched; give them the same units, and join them with xarray"
        )
