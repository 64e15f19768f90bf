"""Describe a result in words, computing nothing."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

from numpy.typing import NDArray

from daskcum._engine.values import known_value
from daskcum._names import listing
from daskcum._planning.limits import beyond_limits, size_text
from daskcum._tensors.bundle import Bundle, Members
from daskcum._tensors.rounding import tolerance


def _tensor_facts(kind: str, orders: Sequence[int], variables: Sequence[str]) -> dict[str, str]:
    return {
        "kind": kind,
        "orders" if len(orders) > 1 else "order": ", ".join(map(str, orders)),
        "variables": f"{len(variables):,} ({listing(variables, 6)})",
    }


def sample_facts(bundle: Bundle) -> dict[str, str]:
    summary, rows = known_value(bundle.summary), {}
    n_samples = summary.n_samples if summary else bundle.n_samples
    if n_samples is not None:
        rows["samples"] = f"{n_samples:,}"
    if summary and summary.n_omitted:
        rows["samples"] += f" ({summary.n_omitted:,} incomplete rows omitted)"
    if summary and summary.total_weight != n_samples:
        rows["total weight"] = f"{summary.total_weight:g}"
    return rows


def _member_facts(members: Members) -> dict[str, str]:
    sizes = zip(members.dims, members.grid.shape, strict=True)
    along = {f"along {dim!r}": _labels(members, dim, length) for dim, length in sizes}
    return {"members": f"{members.grid.size:,}", **along}


def facts(bundle: Bundle) -> dict[str, str]:
    rows = _tensor_facts(bundle.kind, bundle.orders, bundle.variables)
    rows |= _member_facts(bundle.members) if bundle.is_stack else sample_facts(bundle)
    summary = known_value(bundle.overall)
    if bundle.error_method:
        rows["errors"] = bundle.error_method
        rows["batches"] = str(bundle.replicates.count - 1) if bundle.replicates else "not kept"
    if bundle.pairwise:
        rows["missing values"] = "pairwise"
    if single := summary.single if summary else bool(bundle.source and bundle.source.checks.single):
        rows["precision"] = "single"
    losses = {order: known_value(loss) for order, loss in bundle.losses.items()}
    limit, digits = tolerance(single), "three" if single else "six"
    if lost := [str(d) for d, loss in losses.items() if loss is not None and loss.max() > limit]:
        rows["rounding"] = f"may leave fewer than {digits} digits of order {', '.join(lost)}"
    if not bundle.is_stack:
        n_blocks = sum(tensor.layout.n_blocks for tensor in bundle.values.values())
        rows["blocks"] = f"{n_blocks:,}, of block size {bundle.layout.block_size}"
    rows["size"] = size_text(bundle.nbytes)
    if beyond_limits(bundle.layout):
        rows["size"] += ", too large to make whole"
    return rows


def _labels(members: Members, dim: str, length: int) -> str:
    if dim not in members.coords.indexes:
        return f"{length:,}"
    index = members.coords.indexes[dim]
    shown = [
        repr(str(label)[:40]) for label in index[[0, -1] if length > 4 else slice(4)].astype(str)
    ]
    return f"{length:,} ({(' to ' if length > 4 else ', ').join(shown)})"


def aligned(rows: dict[str, str], indent: str = "") -> str:
    width = max(map(len, rows)) + 1
    return "\n".join(f"{indent}{name + ':':<{width}} {value}" for name, value in rows.items())


def state(bundle: Bundle) -> str:
    return "lazy" if bundle.lazy else "computed"


def describe(title: str, bundle: Bundle) -> str:
    return f"<daskcum.{title}, {state(bundle)}>\n{aligned(facts(bundle), '  ')}"


def table(
    labels: Mapping[str, Sequence[str]], columns: Mapping[str, NDArray[Any]], most: float = math.inf
) -> str:
    """Lay out rows of labels and numbers; of more than `most`, only the first and the last."""

    def label(name: str) -> str:
        shown = name if name.isprintable() else repr(name)[1:-1]  # no codes reach a terminal
        return shown if len(shown) <= 26 or most == math.inf else f"{shown[:23]}..."

    def number(value: Any) -> str:
        return f"{value:>13}" if isinstance(value, str | Integral) else f"{value:>13.6g}"

    n = len(next(iter(labels.values())))
    shown = list(range(n)) if n <= most else [*range(int(most) - 4), *range(n - 3, n)]
    texts = [[label(name), *(label(each[k]) for k in shown)] for name, each in labels.items()]
    widths = [max(map(len, each)) for each in texts]
    starts = ("  ".join(map(str.ljust, row, widths)) for row in zip(*texts, strict=True))
    values = [list(columns), *([each[k] for each in columns.values()] for k in shown)]
    rows = [start + "".join(map(number, row)) for start, row in zip(starts, values, strict=True)]
    if n > most:
        rows.insert(int(most) - 3, f"... {n - len(shown):,} more; describe() gives all")
    return "\n".join(rows)
