"""What every reader gives: named columns that can be read lazily."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from daskcum._inputs.conventions import Conventions
from daskcum._samples.arrays import Chunked, as_dask

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


#: Why an array of a dataset is no column.
OFF_THE_SAMPLES = "not along the samples"


class Partitions(NamedTuple):
    """The rows of a Dask frame, whose labels are known only once it is computed."""

    frame: Any


class SampleAxes(NamedTuple):
    """The rows of an xarray object: the points of some of its dimensions."""

    holder: xr.DataArray | xr.Dataset
    dims: list[Hashable]
    #: Gives, for an array of a file, what to slice to read it.
    source: Callable[[xr.DataArray], Any] | None
    keep: Sequence[Hashable] = ()  #: the dimensions of a stack's cells


@dataclass(frozen=True)
class Table:
    names: tuple[str, ...]
    #: Gives the matrix of the columns at some positions. Any cells have axes in between.
    read: Callable[[list[int]], Chunked]
    #: The columns that are not variables unless they are asked for, and what they hold.
    left_out: Mapping[int, str] = field(default_factory=dict)
    where: str = "the data"
    #: The types of the columns, if `read` may widen them.
    dtypes: Sequence[Any] = ()
    #: How the columns of arrays are stored, and what masks their values.
    conventions: Sequence[Conventions] = ()
    #: The units of the columns, if each is an array.
    units: Sequence[str | None] = ()
    #: The columns that have no value at all.
    empty: frozenset[int] = frozenset()
    #: Remarks on what was guessed about the columns, which choosing them makes needless.
    notes: tuple[str, ...] = ()
    #: The name and the units of what the columns all measure, if they are one array.
    quantity: tuple[str | None, str | None] = (None, None)
    #: The header in whose place the user has given names.
    replaced_header: tuple[str, ...] = ()
    #: The first labels of the rows, if they are times.
    times: tuple[Any, ...] = ()
    #: The name of the column of those times.
    dates: str | None = None
    #: Gives a column, or with None the index, as labels: a Series, or a `dask.delayed` one, for
    #: each chunk that `read` gives of some other columns. Without it, all columns are numbers.
    labels: Callable[[Any, list[int]], list[Any]] | None = None
    #: For text: says where the first missing value of a column is, or else its first infinite one.
    locate: Callable[[int, bool], str] | None = None
    in_memory: bool = False
    remote: bool = True
    paths: tuple[str, ...] = ()
    estimated_rows: float = math.nan
    #: What labelled weights are matched to.
    row_labels: pd.Index | Partitions | SampleAxes | None = None
    #: For labelled arrays: the dimensions of the samples, and those of the variables.
    dims: tuple[tuple[str, ...], tuple[str, ...]] = ((), ())
    #: Gives a value for each row the labels of the rows.
    label: Callable[[Any], Any] = lambda values: values


def label_parts(table: Table, column: int, chosen: list[int]) -> list[Any]:
    """Give a column as labels, in a part for each chunk, even if the table has no `labels`."""
    if table.labels:
        return table.labels(column, chosen)
    return list(as_dask(table.read([column]))[:, 0].to_delayed())
