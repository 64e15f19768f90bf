"""The last step: one lazy matrix of the chosen columns, with its weights."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dask.base import is_dask_collection

from daskcum._extras import da
from daskcum._inputs.masking import read_masked
from daskcum._inputs.na_values import NaValues
from daskcum._inputs.options import Reading
from daskcum._inputs.table import Table
from daskcum._inputs.variables import Choice
from daskcum._inputs.weights import as_declared, pair_weights, with_column
from daskcum._kernels.piece import check_finite_weights
from daskcum._names import find
from daskcum._samples.arrays import Chunked, as_dask
from daskcum._samples.samples import Samples
from daskcum._samples.totals import Locator


def _in_row_order(weights: Any, tables: Sequence[Table], role: str) -> Any:
    labelled = len(tables) == 1 and tables[0].row_labels is not None
    if labelled or len(tables) > 1 or tables[0].left_out:
        from daskcum._inputs import alignment  # pandas is slow to import

        if labelled:
            return alignment.aligned(weights, tables[0], role)
        alignment.warn_of_labels(weights, role)
    return weights


def _finite_weights(where: Callable[[bool], str], may_lack: bool, weights: Any) -> Any:
    """Check the weights of text here, where their lines are known."""
    check_finite_weights(weights, may_lack, where)
    return weights


def _by_name(table: Table, matrix: Chunked, name: str, role: str) -> Chunked:
    """Give the values of a coordinate or an array that is no column, for each row."""
    values = _in_row_order(name, [table], role)
    if isinstance(values, str):
        find(name, table.names, "column", f" in {table.where} for the {role}")
    return pair_weights(matrix, values, role)[1]


def _with_named_weights(choice: Choice, reading: Reading) -> tuple[Chunked, Chunked]:
    table, weight = choice.table, choice.weight
    if weight is None:
        matrix = read_masked(table, choice.columns, reading)
        return matrix, _by_name(table, matrix, reading.weights, "weights")
    both = as_dask(read_masked(table, choice.read, reading))
    weights = as_declared(both[..., -1], table.dtypes[weight] if table.dtypes else None)
    if table.locate:
        check = partial(_finite_weights, partial(table.locate, weight), reading.may_lack_weight)
        weights = as_dask(weights).map_blocks(check, meta=np.empty(0))
    return both[..., :-1], weights


def _in_text(
    locate: Callable[[int, bool], str], columns: Sequence[int], variable: int, infinite: bool
) -> str:
    return locate(columns[variable % len(columns)], infinite)


def _in_array(causes: Sequence[str], variable: int, infinite: bool) -> str:
    return "" if infinite else causes[variable % len(causes)]


def _locator(choice: Choice, reading: Reading) -> Locator | None:
    """Give a function that says where a variable's bad value comes from, for error messages.

    It takes the variable's position modulo the columns, as lags repeat them.
    """
    if reading.factors.each and (reading.delays or len(choice.factors) < len(reading.factors.each)):
        return None
    table, columns = choice.table, [k for k in choice.columns for _ in range(1 + reading.in_parts)]
    if table.locate:
        return partial(_in_text, table.locate, columns)
    distinct = {id(each): each for each in table.conventions}
    causes = {key: each.causes for key, each in distinct.items()}
    if not any(causes.values()):
        return None
    own = columns if len(causes) > 1 else columns[:1]
    return partial(_in_array, [causes[id(table.conventions[k])] for k in own])


def _joined(parts: Sequence[Chunked]) -> Chunked:
    return parts[0] if len(parts) == 1 else da.concatenate(list(map(as_dask, parts)))


def _with_given_factors(
    samples: Samples, choices: Sequence[Choice], parts: Sequence[Chunked], reading: Reading
) -> Samples:
    """Append the factors that are no columns of the data."""
    tables, role = [choice.table for choice in choices], reading.factors.option
    for number, given in enumerate(reading.factors.each):
        if number in choices[0].factors:
            continue
        if isinstance(given, str):
            values = _joined(
                [_by_name(*own, given, role) for own in zip(tables, parts, strict=True)]
            )
        else:
            values = _in_row_order(given, tables, role)
        data, values = pair_weights(samples.data, values, role)
        samples = replace(
            samples,
            data=with_column(data, values, reading.missing.everywhere.numbers, role),
            variables=(*samples.variables, reading.factors.variable(number)),
            in_memory=samples.in_memory and not is_dask_collection(given),
        )
    return samples


def as_samples(choices: Sequence[Choice], reading: Reading) -> Samples:
    tables, weights, given_weights = [choice.table for choice in choices], None, reading.weights
    if isinstance(given_weights, str):
        pairs = [_with_named_weights(choice, reading) for choice in choices]
        parts = [part for part, _ in pairs]
        weights = _joined([part for _, part in pairs])
    else:
        parts = [read_masked(choice.table, choice.columns, reading) for choice in choices]
    locators = [
        locate
        for choice, part in zip(choices, parts, strict=True)
        for locate in [_locator(choice, reading)] * part.numblocks[0]
    ]
    matrix = _joined(parts)
    if weights is None and given_weights is not None:
        weights = _in_row_order(given_weights, tables, "weights")
        matrix, weights = pair_weights(matrix, weights, "weights")
        weights = as_declared(weights, getattr(given_weights, "dtype", None))
    if len(locators) != matrix.numblocks[0]:  # the chunks have changed
        locators = locators[:1] * matrix.numblocks[0] if len(choices) == 1 else []
    if matrix.shape[0] == 0:
        raise ValueError(f"there are no samples: {tables[0].where} is empty")
    rows = (
        table.estimated_rows if math.isnan(part.shape[0]) else part.shape[0]
        for table, part in zip(tables, parts, strict=True)
    )
    variables = choices[0].variables
    if reading.in_parts:
        variables = tuple(name + part for name in variables for part in ("", ".imag"))
    samples = Samples(
        data=matrix,
        variables=variables,
        weights=weights,
        in_memory=tables[0].in_memory and not is_dask_collection(given_weights),
        remote=all(table.remote for table in tables),
        paths=tuple(path for table in tables for path in table.paths),
        estimated_rows=sum(rows),
        locators=locators,
        from_text=any(table.locate for table in tables),
        # An empty list says that no value is a code.
        look_for_codes=reading.na_values is None or reading.missing != NaValues.of(()),
    )
    return _with_given_factors(samples, choices, parts, reading)
