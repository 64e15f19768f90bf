"""The steps from the user's data to samples: open it, choose the variables, make the matrix."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from daskcum._extras import is_a
from daskcum._inputs.matrix import as_samples
from daskcum._inputs.opening import open_tables
from daskcum._inputs.options import Reading
from daskcum._inputs.variables import choose_variables, point_out
from daskcum._names import as_name
from daskcum._planning.limits import check_tensor
from daskcum._statistics.samples import Samples


def load(data: Any, reading: Reading, order: int) -> Samples:
    """Open the data, unless it is in memory and its tensor of `order` is beyond the limits."""
    return load_labelled(data, reading, order)[0]


def load_labelled(data: Any, reading: Reading, order: int) -> tuple[Samples, Callable[[Any], Any]]:
    """Also give a function that labels a value for each row as the rows are labelled."""
    if isinstance(reading.weights, tuple) and any(isinstance(w, str) for w in reading.weights):
        reading = replace(reading, weights=as_name(reading.weights))  # a column of a MultiIndex
    if is_a(data, "dask.dataframe", "DataFrame", "Series"):
        from daskcum._inputs.objects.dask_frames import with_own_weights

        data, reading = with_own_weights(data, reading)
    tables = open_tables(data, reading)
    choices = choose_variables(tables, reading)
    check_tensor(
        len(choices[0].columns), order if tables[0].in_memory else 1, tables[0].estimated_rows
    )
    point_out(choices, reading)
    label = tables[0].label if len(tables) == 1 else lambda values: values
    return as_samples(choices, reading), label
