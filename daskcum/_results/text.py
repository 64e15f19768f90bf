"""Describe a result in words, computing nothing."""

from __future__ import annotations

from daskcum._engine.recipe import known_value
from daskcum._names import listing
from daskcum._planning.limits import size_text
from daskcum._statistics.bundle import Content


def facts(content: Content) -> dict[str, str]:
    summary = known_value(content.summary)
    n_samples = summary.n_samples if summary else content.n_samples
    found = {
        "kind": content.kind,
        "orders" if len(content.values) > 1 else "order": ", ".join(map(str, content.values)),
        "variables": f"{len(content.variables):,} ({listing(content.variables, 6)})",
    }
    if n_samples is not None:
        found["samples"] = f"{n_samples:,}"
    if summary and summary.n_omitted:
        found["samples"] += f" ({summary.n_omitted:,} incomplete rows omitted)"
    if summary and summary.total_weight != n_samples:
        found["total weight"] = f"{summary.total_weight:g}"
    if content.error_method:
        found["errors"] = content.error_method
    n_blocks = sum(tensor.layout.n_blocks for tensor in content.values.values())
    found["blocks"] = f"{n_blocks:,}, of block size {content.layout.block_size}"
    found["size"] = size_text(content.nbytes)
    return found


def aligned(rows: dict[str, str], indent: str = "") -> str:
    width = max(map(len, rows)) + 1
    return "\n".join(f"{indent}{name + ':':<{width}} {value}" for name, value in rows.items())


def state(content: Content) -> str:
    return "lazy" if content.lazy else "computed"


def describe(title: str, content: Content) -> str:
    return f"<daskcum.{title}, {state(content)}>\n{aligned(facts(content), '  ')}"
