"""The subcommands. Each docstring is its line of help."""

from __future__ import annotations

import contextlib
import os
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import dask
import numpy as np

from daskcum._api import combining, estimators, planning
from daskcum._api.opening import open_zarr
from daskcum._api.options import StackOptions
from daskcum._engine.session import Session
from daskcum._inputs.options import Keys
from daskcum._names import listing
from daskcum._results.stack import TensorStack
from daskcum._results.tensor_set import TensorSet
from daskcum._results.text import aligned, facts, sample_facts, table
from daskcum._steps import description, questions
from daskcum._tensors.bundle import Bundle
from daskcum._tensors.intervals import DEFAULT_LEVEL
from daskcum._warnings import RepeatedDataWarning, warn

if TYPE_CHECKING:
    from daskcum._store.header import Header
    from daskcum._store.location import Location

#: What a scheduler that is up may need to answer.
_LEAST_SECONDS = 5
#: With the facts above it, the table of variables then fits a screen of 24 lines.
_TABLE_ROWS = 14


def _options(parsed: Namespace) -> dict[str, Any]:
    names = (name for name in StackOptions.__annotations__ if name != "lazy")
    return {name: getattr(parsed, name) for name in names} | {
        "by": parsed.by and Keys(tuple(parsed.by))
    }


@contextlib.contextmanager
def _scheduler(parsed: Namespace) -> Iterator[None]:
    if parsed.scheduler is None:
        yield
        return
    from distributed import Client

    try:
        client = Client(parsed.scheduler, timeout=max(_LEAST_SECONDS, parsed.worker_timeout))
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"cannot reach a Dask scheduler at {parsed.scheduler} ({error}); "
            "check the address, and that `dask scheduler` is running"
        ) from error
    try:
        with dask.config.set({"daskcum.worker-timeout": parsed.worker_timeout}):
            yield
    finally:
        with contextlib.suppress(OSError):
            client.close(timeout=2)


def _write(result: TensorSet | TensorStack, parsed: Namespace) -> Any:
    with _scheduler(parsed):
        result.to_zarr(
            parsed.output,
            layout=parsed.layout,
            overwrite=parsed.overwrite,
            resume=parsed.resume,
            storage_options=parsed.storage_options,
        )
    written = open_zarr(parsed.output, storage_options=parsed.storage_options)
    print(aligned(facts(written._bundle)))
    return written


def _estimate(parsed: Namespace) -> Any:
    functions: dict[str, Any] = {
        "cumulant": estimators.cumulants,
        "moment": estimators.moments,
        "central-moment": partial(estimators.moments, central=True),
        "kstat": estimators.kstats,
    }
    return functions[parsed.kind](parsed.inputs, parsed.order, **_options(parsed))


def _stored(parsed: Namespace) -> Any:
    """Open the input if it is a result, and not samples."""
    from daskcum._store.header import read_attributes
    from daskcum._store.location import Location

    (path, *others), options = parsed.inputs, parsed.storage_options
    is_zarr = path.rstrip("/").endswith(".zarr") or os.path.isdir(path)
    if others or not is_zarr or not read_attributes(Location.of(path, options)):
        return None
    applicable = ("storage_options", "errors")
    names = (name for name in ("kind", *_options(parsed)) if name not in applicable)
    if given := [name for name in names if getattr(parsed, name) != parsed.default(name)]:
        raise ValueError(
            f"--{given[0].replace('_', '-')} does not apply to {path}, which is a result"
        )
    return open_zarr(path, storage_options=options)


def _described(bundle: Bundle, columns: dict[str, Any], level: float | None) -> str:
    """Give a row for each member and variable; with intervals, for each statistic too."""
    from daskcum._results.stack_arrays import member_labels

    n, flat = len(bundle.variables), {name: each.ravel() for name, each in columns.items()}
    labels: dict[str, Any] = {"": bundle.variables}
    samples = {}
    if bundle.is_stack:
        counts = TensorStack._of(bundle).n_samples.to_numpy()
        members = member_labels(bundle.members)
        labels = {dim: each.repeat(n).astype(str) for dim, each in members.items()}
        labels["variable"] = bundle.variables * counts.size
        samples = {"samples": counts.repeat(n)}
    if level is None:
        return table(labels, samples | flat)

    names = [name for name in flat if f"{name}_stderr" in flat]
    n_rows = len(flat[names[0]])
    labels = {dim: np.repeat(np.array(each, object), len(names)) for dim, each in labels.items()}
    labels["statistic"] = names * n_rows
    headings = {"value": "", "stderr": "_stderr"}
    headings |= {f"{100 * level:g}% {end}": f"_{end}" for end in ("low", "high")}
    numbers = {
        heading: np.column_stack([flat[name + suffix] for name in names]).ravel()
        for heading, suffix in headings.items()
    }
    samples = {name: each.repeat(len(names)) for name, each in samples.items()}
    return table(labels, samples | numbers)


def describe(parsed: Namespace) -> None:
    """Print the mean, deviation, skewness and excess kurtosis of each variable."""
    level = parsed.level
    if level is None and (parsed.errors or parsed.batches is not None):
        level = DEFAULT_LEVEL
    with _scheduler(parsed):
        result = _stored(parsed)
        if result is None:
            parsed.errors = level is not None
            result = _estimate(parsed)
        bundle = result._bundle
        if bundle.source:  # one job gives the diagonals and the counts
            bundle = questions.diagonals(bundle, errors=True).with_replicates_wanted().computed()
        columns = description.describe(bundle, level)
        if not bundle.is_stack:
            print(aligned(sample_facts(bundle)), end="\n\n")
        print(_described(bundle, columns, level))


def compute(parsed: Namespace) -> None:
    """Compute the tensors of orders 1 to --order, and write them to a Zarr store."""
    written = _write(_estimate(parsed), parsed)
    with dask.config.set({"daskcum.progress": False}):
        if isinstance(written, TensorStack):
            counts = written.n_samples.to_numpy()
            print(f"\nMembers have {counts.min():,} to {counts.max():,} rows. One of the largest:")
            place = np.unravel_index(counts.argmax(), counts.shape)
            written = written.isel(dict(zip(written.dims, place, strict=True)))
        columns = description.describe(written._bundle)
        print(f"\n{table({'': written.variables}, columns, _TABLE_ROWS)}")


def plan(parsed: Namespace) -> None:
    """Estimate the blocks, tasks, memory and time of a job, without running it."""
    machine = {name: getattr(parsed, name) for name in ("workers", "threads", "memory")}
    kind = parsed.kind.replace("-", "_")
    found = planning.plan(parsed.inputs, parsed.order, kind=kind, **machine, **_options(parsed))
    print(aligned(found._facts()))


def _check(location: Location, header: Header) -> None:
    from daskcum._store.damage import damaged_keys
    from daskcum._store.reading import lacking, missing_blocks

    broken = damaged_keys(location, header, Session())
    names = set(map(header.array_of, broken))
    if header.complete and not any(key.endswith("zarr.json") for key in broken):
        names |= lacking(location, header, missing_blocks(location, header))
    if names:
        raise ValueError(
            f"{location} is damaged: chunks of {listing(sorted(names))} are missing or cannot be "
            "read; repeat the job with --resume to compute them again"
        )
    if not header.complete:
        raise ValueError(f"{location} is incomplete; repeat the job with --resume to finish it")


def info(parsed: Namespace) -> None:
    """Describe a store, and tell how much of it is written."""
    from daskcum._store.checkpoints import saved_files
    from daskcum._store.header import read_header
    from daskcum._store.location import Location
    from daskcum._store.reading import blocks_written, describe_store, find_store
    from daskcum._store.stacks import open_stack

    location = Location.of(parsed.store, parsed.storage_options)
    count = len(saved_files(location))
    saved = (
        {"checkpoints": f"{count:,}, of an unfinished job; --resume finishes it"} if count else {}
    )
    if saved and not parsed.check and not read_header(location):
        print(aligned({"store": str(location), "state": "incomplete, with no blocks", **saved}))
        return
    location, header = find_store(location)
    if parsed.check:
        _check(location, header)
    written, total = blocks_written(location, header)
    promised = open_stack(location, header) if header.stack else describe_store(location, header)
    rows = {"store": str(location), **facts(promised), "layout": header.layout}
    rows["variables"] = f"{len(header.variables):,} ({listing(header.variables, 100)})"
    share = f"{written:,} of {total:,} blocks ({100 * written // total}%)"
    rows["state"] = "complete" if header.complete and written == total else f"incomplete, {share}"
    if not header.complete:
        rows["state"] += "; repeat the job with --resume to finish it"
    if location.folder and (staged := read_header(location.beside("new"))):
        done, of = blocks_written(location.beside("new"), staged)
        rows["replacement"] = f"incomplete, {done:,} of {of:,} blocks; --resume finishes it"
    print(aligned(rows | saved | ({"check": "every chunk is sound"} if parsed.check else {})))
    if header.complete and written < total:
        raise ValueError(f"{location} is damaged: chunks are missing; repeat the job with --resume")


def export(parsed: Namespace) -> None:
    """Write one order of a store as CSV, Parquet, .npy or NetCDF."""
    from daskcum._cli.export import export_file
    from daskcum._cli.exported import Exported, ExportedStack, ExportedTensor

    result = open_zarr(parsed.store, storage_options=parsed.storage_options)
    if isinstance(result, TensorStack):
        source: Exported = ExportedStack(result[result._order(parsed.order)]._bundle)
    else:
        source = ExportedTensor(
            result[max(result) if parsed.order is None else parsed.order]._bundle
        )
    export_file(source, parsed.output, parsed.overwrite)


def merge(parsed: Namespace) -> None:
    """Combine stores into the result for all their samples."""
    parts = [open_zarr(store, storage_options=parsed.storage_options) for store in parsed.stores]
    if len({part._bundle.origin.samples for part in parts}) < len(parts):
        warn(
            RepeatedDataWarning,
            "a store is given more than once, so its samples count more than once",
        )
    _write(combining.merge(*parts), parsed)
