"""Choose the columns of each table that are the variables, and the one that weighs its rows."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from daskcum._extras import is_a
from daskcum._inputs.guessing.columns import POOLED
from daskcum._inputs.options import Reading
from daskcum._inputs.table import OFF_THE_SAMPLES, Table
from daskcum._names import abridged, as_name, check_distinct, find_all, listing
from daskcum._warnings import LeftOutWarning, ReadingWarning, RepeatedDataWarning, warn


class Choice(NamedTuple):
    table: Table
    columns: list[int]  #: of the variables, in the same order for every table
    weight: int | None  #: the column of the weights, if it is one
    variables: tuple[str, ...]
    #: The numbers of the factors that are columns. Those come last among the `columns`.
    factors: tuple[int, ...] = ()

    @property
    def read(self) -> list[int]:
        return self.columns if self.weight is None else [*self.columns, self.weight]


def _told_apart(names: Sequence[str], chosen: Sequence[int]) -> list[str]:
    """Name the chosen columns. Repeats of a name get a number, as in pandas: "x", "x.1"."""
    found: dict[str, None] = {}
    for name in (names[k] for k in chosen):
        forms = itertools.chain([name], (f"{name}.{k}" for k in itertools.count(1)))
        found[next(form for form in forms if form not in found)] = None
    return list(found)


def _variables(table: Table, columns: Any, others: Collection[int | None]) -> dict[str, int]:
    """Give the column of each variable."""
    where = f" in {table.where}"
    if columns is not None:
        chosen = find_all(columns, table.names, "column", where)
        return dict(zip(_told_apart(table.names, chosen), chosen, strict=True))
    chosen = [k for k in range(len(table.names)) if k not in table.left_out and k not in others]
    if not chosen:
        raise ValueError(
            f"there are no variables{where}: none of its columns ({_reasons([table], None)}) is "
            "numeric" + ". For a text file, check sep=, decimal= and header=" * (not table.dtypes)
        )
    way_out = "choose columns by position with columns= (--columns)"
    way_out += ", or give all new names with names= (--names)" * (not table.dtypes)
    check_distinct([table.names[k] for k in chosen], table.where, way_out)
    return {table.names[k]: k for k in chosen}


def _check_same_quantity(table: Table, first: Table) -> None:
    for what, theirs, mine in zip(("holds", "is in"), first.quantity, table.quantity, strict=True):
        if theirs and mine and theirs.casefold() != mine.casefold():
            raise ValueError(
                f"{first.where} {what} {theirs!r}, but {table.where} {what} {mine!r}, so their "
                "rows cannot be pooled. To make each a variable, pass xarray.open_mfdataset(paths) "
                "with all its dimensions in dim=; to pool them all the same, merge their results"
            )


def _match(table: Table, own: dict[str, int], names: Sequence[str], first: Table) -> list[int]:
    """Put a further file's columns in the order of the first's."""
    (samples, others), (first_samples, first_others) = table.dims, first.dims
    if others != first_others and {*samples, *others} == {*first_samples, *first_others}:
        raise ValueError(
            f"the variables of {table.where} lie along ({listing(others)}), but those of "
            f"{first.where} along ({listing(first_others)}); transpose one, or join them in xarray"
        )
    _check_same_quantity(table, first)
    for name in dict.fromkeys([*names, *own]):
        if name not in own or name not in names:
            has, lacks = (first, table) if name in names else (table, first)
            raise ValueError(
                f"{lacks.where} has no numeric column {name!r}, which {has.where} has; "
                "choose the columns that they share with columns= (--columns). If the files hold "
                "different quantities, join them first, with pandas or xarray.open_mfdataset"
            )
    return [own[name] for name in names]


def _reasons(tables: Sequence[Table], weights: Any) -> str:
    reasons = {
        table.names[k]: reason
        for table in tables
        for k, reason in table.left_out.items()
        if reason and not (isinstance(weights, str) and table.names[k] == weights)
    }
    return abridged([f"{name!r} ({reason})" for name, reason in reasons.items()], 20)


def _without_empty(tables: Sequence[Table]) -> list[Table]:
    """Leave out the columns that are empty in every file."""
    if not all(table.empty for table in tables):
        return list(tables)
    empty = set.intersection(*({table.names[k] for k in table.empty} for table in tables))
    return [
        replace(t, left_out={k: "empty" for k in t.empty if t.names[k] in empty} | dict(t.left_out))
        for t in tables
    ]


def _labelling(table: Table, reading: Reading) -> dict[int, str]:
    """Give the columns that label a stack's rows, with an empty reason, so that none warns."""
    timed = reading.uses_times or any(
        is_a(key.by, "pandas", "Grouper") or str(key.by_name).startswith("time.")
        for key in reading.each_key()
    )
    dates = table.names.index(table.dates) if timed and table.dates in table.names else None
    wanted = [*reading.by_columns(table.names), dates if table.row_labels is None else None]
    return {k: "" for k in wanted if k is not None}


def _as_meant(table: Table, reading: Reading) -> Table:
    """Find the column of dates, and leave out those that label the rows of a stack."""
    if not table.left_out and reading.by is None and not reading.uses_times:
        return table
    dates = (table.names[k] for k, reason in table.left_out.items() if reason == "dates")
    table = replace(table, dates=table.dates or next(dates, None))
    notes = tuple(note for note in table.notes if reading.by is None or POOLED not in note)
    return replace(table, left_out={**table.left_out, **_labelling(table, reading)}, notes=notes)


def choose_variables(tables: Sequence[Table], reading: Reading) -> list[Choice]:
    name = as_name(reading.weights) if isinstance(reading.weights, str) else None
    choices: list[Choice] = []
    for table in tables if reading.keep_empty else _without_empty(tables):
        weight = table.names.index(name) if name in table.names else None
        table = _as_meant(table, reading)
        factors = {
            number: table.names.index(each)
            for number, each in enumerate(reading.factors.each)
            if isinstance(each, str) and each in table.names
        }
        own = _variables(table, reading.columns, [weight, *factors.values()])
        # Any that is off the samples is spread over the grid, as a coordinate is.
        if weight is not None and table.left_out.get(weight) == OFF_THE_SAMPLES:
            weight = None
        factors = {n: k for n, k in factors.items() if table.left_out.get(k) != OFF_THE_SAMPLES}
        if not choices:
            first, first_factors = tuple(own), tuple(factors)
        columns = _match(table, own, first, tables[0]) if choices else list(own.values())
        for number in {*factors}.symmetric_difference(first_factors):
            raise ValueError(f"not all the files have the column {reading.factors.each[number]!r}")
        variables = (*first, *map(reading.factors.variable, factors))
        choices.append(
            Choice(table, [*columns, *factors.values()], weight, variables, first_factors)
        )
    return choices


def _warn_of_units(choices: Sequence[Choice]) -> None:
    first: dict[str, tuple[str, str]] = {}
    for table, columns, _, variables, _ in choices:
        for name, units in zip(variables, (table.units[k] for k in columns), strict=True):
            theirs, where = first.setdefault(name, (units, table.where)) if units else ("", "")
            if units and units.casefold() != theirs.casefold():
                warn(
                    ReadingWarning,
                    f"{name!r} is in {theirs!r} in {where}, but in {units!r} in {table.where}, and "
                    "their rows are pooled as they are",
                )
                return


def point_out(choices: Sequence[Choice], reading: Reading) -> None:
    """Warn of what was guessed in choosing the variables, and of files that may not pool."""
    tables = [choice.table for choice in choices]
    if reading.columns is None:
        if reasons := _reasons(tables, reading.weights):
            where = tables[0].where if len(tables) == 1 else f"{len(tables)} files"
            warn(
                LeftOutWarning,
                f"left out of {where}, as they are not variables: the columns {reasons}",
            )
        for note in next((table.notes for table in tables if table.notes), ()):
            warn(ReadingWarning, note)
    headers = {table.replaced_header: table.where for table in tables if table.replaced_header}
    if len(headers) > 1:
        first, second, *_ = headers.values()
        warn(
            ReadingWarning,
            f"{first} and {second} have different headers, but names= (--names) goes by position",
        )
    _warn_of_units([choice for choice in choices if choice.table.units])
    seen: dict[tuple[Any, ...], Table] = {}
    for table in (table for table in tables if len(table.times) > 1):
        if (other := seen.setdefault(table.times, table)).where != table.where:
            warn(
                RepeatedDataWarning,
                f"{other.where} and {table.where} start with the same times, and their rows are "
                "pooled. If they hold different quantities, join them as variables first, with "
                "pandas or xarray; if pooling is meant, merge their results instead",
            )
            break
