"""Describe a result in words, computing nothing."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from daskcum._engine.values import known_value
from daskcum._layout import Floats
from daskcum._names import listing
from daskcum._planning.limits import beyond_limits, size_text
from daskcum._sums.stacks.bundle import StackBundle
from daskcum._tensors.bundle import TensorBundle
from daskcum._tensors.rounding import tolerance


def _tensor_facts(kind: str, orders: Sequence[int], variables: Sequence[str]) -> dict[str, str]:
    return {
        "kind": kind,
        "orders" if len(orders) > 1 else "order": ", ".join(map(str, orders)),
        "variables": f"{len(variables):,} ({listing(variables, 6)})",
    }


def facts(bundle: TensorBundle | StackBundle) -> dict[str, str]:
    if isinstance(bundle, StackBundle):
        return _stack_facts(bundle)
    summary = known_value(bundle.summary)
    n_samples = summary.n_samples if summary else bundle.n_samples
    found = _tensor_facts(bundle.kind, bundle.orders, bundle.variables)
    if n_samples is not None:
        found["samples"] = f"{n_samples:,}"
    if summary and summary.n_omitted:
        found["samples"] += f" ({summary.n_omitted:,} incomplete rows omitted)"
    if summary and summary.total_weight != n_samples:
        found["total weight"] = f"{summary.total_weight:g}"
    if bundle.error_method:
        found["errors"] = bundle.error_method
    if bundle.pairwise:
        found["missing values"] = "pairwise"
    if single := summary.single if summary else bool(bundle.source and bundle.source.single):
        found["precision"] = "single"
    losses = {order: known_value(loss) for order, loss in bundle.losses.items()}
    limit, digits = tolerance(single), "three" if single else "six"
    if lost := [str(d) for d, loss in losses.items() if loss is not None and loss.max() > limit]:
        found["rounding"] = f"may leave fewer than {digits} digits of order {', '.join(lost)}"
    n_blocks = sum(tensor.layout.n_blocks for tensor in bundle.values.values())
    found["blocks"] = f"{n_blocks:,}, of block size {bundle.layout.block_size}"
    found["size"] = size_text(bundle.nbytes)
    if beyond_limits(bundle.layout):
        found["size"] += ", too large to make whole"
    return found


def _labels(stack: StackBundle, dim: str, length: int) -> str:
    if dim not in stack.coords.indexes:
        return f"{length:,}"
    index = stack.coords.indexes[dim]
    shown = [
        repr(str(label)[:40]) for label in index[[0, -1] if length > 4 else slice(4)].astype(str)
    ]
    return f"{length:,} ({(' to ' if length > 4 else ', ').join(shown)})"


def _stack_facts(stack: StackBundle) -> dict[str, str]:
    found = {
        **_tensor_facts(stack.kind, stack.orders, stack.variables),
        "members": f"{stack.grid.size:,}",
    }
    for dim, length in zip(stack.dims, stack.grid.shape, strict=True):
        found[f"along {dim!r}"] = _labels(stack, dim, length)
    if stack.error_method:
        found["errors"] = stack.error_method
    return found | {"size": size_text(stack.nbytes)}


def aligned(rows: dict[str, str], indent: str = "") -> str:
    width = max(map(len, rows)) + 1
    return "\n".join(f"{indent}{name + ':':<{width}} {value}" for name, value in rows.items())


def state(bundle: TensorBundle | StackBundle) -> str:
    return "lazy" if bundle.lazy else "computed"


def describe(title: str, bundle: TensorBundle | StackBundle) -> str:
    return f"<daskcum.{title}, {state(bundle)}>\n{aligned(facts(bundle), '  ')}"


def table(variables: Sequence[str], columns: Mapping[str, Floats], most: int) -> str:
    """Lay out a row for each variable; of more than `most`, only the first and the last."""

    def label(name: str) -> str:
        shown = name if name.isprintable() else repr(name)[1:-1]  # no codes reach a terminal
        return shown if len(shown) <= 26 else f"{shown[:23]}..."

    n = len(variables)
    shown = range(n) if n <= most else [*range(most - 4), *range(n - 3, n)]
    width = max(len(label(variables[k])) for k in shown)
    rows = [
        f"{label(variables[k]):<{width}}" + "".join(f"{v[k]:>13.6g}" for v in columns.values())
        for k in shown
    ]
    if n > most:
        rows.insert(most - 4, f"... {n - len(shown):,} more; describe() gives all")
    return "\n".join([" " * width + "".join(f"{name:>13}" for name in columns), *rows])
