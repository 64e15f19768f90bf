"""The command's arguments."""

from __future__ import annotations

import argparse
import csv
import json
import re
from collections.abc import Sequence
from typing import Any

from daskcum._api.options import NAN_POLICIES, PRECISIONS
from daskcum._cli import commands
from daskcum._samples.weighting import WEIGHT_TYPES
from daskcum._version import __version__

_ANSWERS = {"yes": True, "true": True, "no": False, "false": False, "none": False}


def _names(text: str) -> list[str]:
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]


def _columns(text: str) -> list[str | int]:
    return [int(name) if re.fullmatch("0|[1-9][0-9]*", name) else name for name in _names(text)]


def _axes(text: str) -> list[str | int]:
    return [int(name) if re.fullmatch("-?[0-9]+", name) else name for name in _names(text)]


def _span(text: str) -> int | float | str:
    if re.fullmatch("[0-9]+", text):
        return int(text)
    return float(text) if re.fullmatch(r"[0-9]*\.[0-9]+", text) else text


def _counts(text: str) -> int | list[int]:
    if not re.fullmatch(r"[0-9]+(,[0-9]+)*,?", text):
        raise argparse.ArgumentTypeError("must be a count, or a list from 0, as in 2,3 or 2,")
    return [int(line) for line in text.split(",") if line] if "," in text else int(text)


class _NaValues(argparse.Action):
    """Gather VALUE and NAME=VALUE into a dict, in which None stands for every column."""

    def __call__(self, _: Any, parsed: argparse.Namespace, text: Any, flag: Any = None) -> None:
        parsed.na_values = parsed.na_values or {}
        for item in _names(text):
            name, _, value = item.rpartition("=")
            column = int(name) if name.isdecimal() else name or None
            parsed.na_values.setdefault(column, []).append(value)


def with_values_joined(arguments: Sequence[str]) -> list[str]:
    """Join a value such as -99,-999 to its flag, or argparse would take it for another flag."""
    joined: list[str] = []
    for argument in arguments:
        if joined[-1:] == ["--na-values"] and not re.match("--[a-z]|-o$", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def _header(text: str) -> bool | int:
    if text.lower() not in _ANSWERS and not text.isdecimal():
        raise argparse.ArgumentTypeError("must be yes, no, or the header's line from 0")
    return int(text) if text.isdecimal() else _ANSWERS[text.lower()]


def _masks(text: str) -> bool | list[str]:
    return _ANSWERS.get(text.lower(), _names(text))


def _batches(text: str) -> int | bool:
    if text.isdecimal() or _ANSWERS.get(text.lower()) is False:
        return text.isdecimal() and int(text)
    raise argparse.ArgumentTypeError("must be a number, or no")


def _json_object(text: str) -> dict[str, Any]:
    try:
        options = json.loads(text)
    except ValueError:
        options = None
    if not isinstance(options, dict):  # argparse's own message would repeat the secrets
        raise argparse.ArgumentTypeError('must be a JSON object, such as {"anon": true}')
    return options


def _add_request(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="a file, a folder, a glob or a URL")
    add(
        "--kind",
        choices=["cumulant", "moment", "central-moment", "kstat"],
        default="cumulant",
        help="what to estimate (default: cumulant)",
    )

    add = parser.add_argument_group("choosing the data").add_argument
    add("--columns", type=_columns, metavar="A,B", help="the variables (default: all numeric)")
    add("--var", metavar="NAME", help="the array of a file or a group, or a workbook's sheet")
    add("--dim", type=_axes, action="extend", metavar="NAME", help="the sample dimensions or axes")
    add(
        "--na-values",
        action=_NaValues,
        metavar="[NAME=]VALUE,...",
        help="further numbers or words that mean missing, in all columns or in one",
    )
    add(
        "--masks",
        type=_masks,
        metavar="yes|no|warn|NAME,...",
        help="whether an array's _FillValue, missing_value and valid_range make values missing",
    )
    add("--lags", type=_counts, metavar="N|LAG,...", help="the lags 0 to N, or these")
    add("--detrend", type=int, metavar="DEGREE", help="remove a polynomial in time, 1 for a line")
    add("--weights", metavar="COLUMN", help="the column that weighs the rows")
    add(
        "--weight-type",
        choices=WEIGHT_TYPES,
        help="whether weights count repeated rows (default: if they are whole numbers)",
    )
    add(
        "--nan-policy",
        choices=NAN_POLICIES,
        default="raise",
        help="refuse missing values (default), drop their rows, spoil their variables, "
        "or give each entry its own rows",
    )

    add = parser.add_argument_group("a result for each group, cell or window").add_argument
    add(
        "--by",
        action="append",
        metavar="NAME",
        help="a column, a coordinate, or such as time.season; repeat it for several",
    )
    add("--keep", type=_axes, action="extend", metavar="NAME", help="dimensions or axes of cells")
    add("--window", type=_span, metavar="ROWS|TIME", help="such as 250 or 365D")
    add("--step", type=_span, metavar="ROWS|FREQ", help="between windows, such as ME (default: 1)")
    add("--halflife", type=_span, metavar="ROWS|TIME", help="in which a row loses half its weight")
    add("--min-samples", type=int, default=1, metavar="N", help="a member with fewer rows is NaN")

    add = parser.add_argument_group("text files (detected by default)").add_argument
    add("--sep", metavar="CHAR", help="the separator; also 'tab' or 'space'")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--header", type=_header, metavar="yes|no|LINE", help="LINE counts from 0")
    add("--names", type=_names, metavar="A,B", help="names for all columns, in place of any header")
    add("--skiprows", type=_counts, metavar="N|LINE,...", help="the first N lines, or these from 0")
    add("--nrows", type=int, metavar="N", help="the most rows to read from each file")
    add("--comment", metavar="MARK", help="what starts a comment, such as // or @")
    add("--table", type=int, metavar="N", help="which of a file's tables, from 0")


def _add_errors(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--errors", action="store_true", help="also estimate standard errors")
    add(
        "--batches",
        type=_batches,
        metavar="N|no",
        help="the batches of rows to keep for errors (default: 32, if they are small)",
    )


def _add_tensors(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--order", type=int, default=4, help="the highest order (default: 4)")
    _add_errors(parser)
    add(
        "--error-bound",
        dest="errors",
        action="store_const",
        const="bound",
        help="for raw moments, give a bound on the standard errors",
    )
    add(
        "--precision",
        choices=PRECISIONS,
        default="double",
        help="single is nearly twice as fast for large tensors, and keeps about six digits",
    )
    add("--block-size", type=int, metavar="N", help="variables along a side of a block")


def _add_store(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the store").add_argument
    add("-o", "--output", required=True, metavar="OUT.zarr", help="a path or a URL")
    add(
        "--layout",
        choices=["sorted", "full"],
        default="sorted",
        help="only entries with sorted indices (default), or every permutation",
    )
    add("--overwrite", action="store_true", help="replace a daskcum store")
    add("--resume", action="store_true", help="compute only the blocks that the store lacks")
    _add_running(parser)


def _add_running(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("running").add_argument
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler (default: local threads)")
    add(
        "--worker-timeout",
        type=float,
        default=20,
        metavar="SECONDS",
        help="how long to wait for the scheduler, and for any worker (default: 20)",
    )
    add("--no-progress", action="store_true", help="show no progress bar")


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "daskcum", description="Moment and cumulant tensors of any order.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"daskcum {__version__}")
    subparsers = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")

    def command(name: str) -> argparse.ArgumentParser:
        run = getattr(commands, name)
        sub = subparsers.add_parser(
            name, help=run.__doc__, description=run.__doc__, allow_abbrev=False
        )
        sub.set_defaults(run=run)
        sub.add_argument(
            "--storage-options", type=_json_object, metavar="JSON", help="for URLs, as in fsspec"
        )
        return sub

    describe = command("describe")
    _add_request(describe)
    _add_errors(describe)
    describe.add_argument(
        "--level",
        type=float,
        metavar="P",
        help="of the intervals, and implies --errors (default: 0.95)",
    )
    _add_running(describe)
    describe.set_defaults(order=4, precision="double", block_size=None)
    describe.set_defaults(default=describe.get_default)

    compute = command("compute")
    _add_request(compute)
    _add_tensors(compute)
    _add_store(compute)

    plan = command("plan")
    _add_request(plan)
    _add_tensors(plan)
    add = plan.add_argument_group("a cluster to plan for (default: this machine)").add_argument
    add("--workers", type=int, metavar="N", help="the number of workers")
    add("--threads", type=int, metavar="N", help="the threads of each")
    add("--memory", metavar="SIZE", help="the memory of each, such as 8GB")

    add = command("info").add_argument
    add("store", metavar="OUT.zarr")
    add("--check", action="store_true", help="read every chunk, and fail if any is damaged")

    add = command("export").add_argument
    add("store", metavar="OUT.zarr")
    add("--order", type=int, help="the order to write (default: the highest)")
    add("-o", "--output", required=True, metavar="FILE", help=".csv, .parquet, .npy or .nc")
    add("--overwrite", action="store_true", help="replace the file")
    add("--no-progress", action="store_true", help="show no progress bar")

    merge = command("merge")
    merge.add_argument("stores", nargs="+", metavar="IN.zarr")
    _add_store(merge)
    return parser
