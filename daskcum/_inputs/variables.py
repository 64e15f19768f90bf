"""Choose the columns of each table that are the variables, and the one that weighs its rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from daskcum._inputs.options import Reading
from daskcum._inputs.table import OFF_THE_SAMPLES, Table
from daskcum._names import as_name, check_distinct, find_all, listing
from daskcum._warnings import warn


class Choice(NamedTuple):
    table: Table
    columns: list[int]  #: of the variables, in the same order for every table
    weight: int | None  #: the column of the weights, if it is one

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(self.table.names[k] for k in self.columns)


def _variables(table: Table, columns: Any, weight: int | None) -> list[int]:
    where = f" in {table.where}"
    if columns is not None:
        chosen = find_all(columns, table.names, "column", where)
        wanted = {table.names[k] for k in chosen}
        check_distinct([name for name in table.names if name in wanted], table.where)
        return chosen
    chosen = [k for k in range(len(table.names)) if k not in table.left_out and k != weight]
    if not chosen:
        raise ValueError(
            f"there are no variables{where}: none of its columns ({listing(table.names)}) "
            "is numeric. For a text file, check sep=, decimal= and header="
        )
    check_distinct([table.names[k] for k in chosen], table.where)
    return chosen


def _match(table: Table, chosen: list[int], names: Sequence[str], first: Table) -> list[int]:
    """Put a further file's columns in the order of the first's."""
    (samples, others), (first_samples, first_others) = table.dims, first.dims
    if others != first_others and {*samples, *others} == {*first_samples, *first_others}:
        raise ValueError(
            f"the variables of {table.where} lie along ({listing(others)}), but those of "
            f"{first.where} along ({listing(first_others)}); transpose one, or join them in xarray"
        )
    own = {table.names[k]: k for k in chosen}
    for name in dict.fromkeys([*names, *own]):
        if name not in own or name not in names:
            has, lacks = (first, table) if name in names else (table, first)
            raise ValueError(
                f"{lacks.where} has no numeric column {name!r}, which {has.where} has; "
                "choose the columns that they share with columns= (--columns)"
            )
    return [own[name] for name in names]


def _warn_left_out(tables: Sequence[Table], weights: Any) -> None:
    reasons = {
        table.names[k]: reason
        for table in tables
        for k, reason in table.left_out.items()
        if reason and not (isinstance(weights, str) and table.names[k] == weights)
    }
    if reasons:
        listed = ", ".join(f"{name!r} ({reason})" for name, reason in list(reasons.items())[:20])
        more = f" and {len(reasons) - 20} more" if len(reasons) > 20 else ""
        where = tables[0].where if len(tables) == 1 else f"{len(tables)} files"
        warn(f"left out of {where}, as they are not variables: the columns {listed}{more}")


def choose_variables(tables: Sequence[Table], reading: Reading) -> list[Choice]:
    name = as_name(reading.weights) if isinstance(reading.weights, str) else None
    choices: list[Choice] = []
    for table in tables:
        weight = table.names.index(name) if name in table.names else None
        columns = _variables(table, reading.columns, weight)
        if weight is not None and table.left_out.get(weight) == OFF_THE_SAMPLES:
            weight = None  # it is spread over the grid, as a coordinate is
        if choices:
            columns = _match(table, columns, choices[0].variables, tables[0])
        choices.append(Choice(table, columns, weight))
    if reading.columns is None:
        _warn_left_out(tables, reading.weights)
    return choices
