"""Refuse oversized requests early, with an error that gives the size and a remedy."""

from __future__ import annotations

import math
import operator
from typing import Any

from dask.utils import format_bytes

from daskcum._layout import Layout

MAX_ORDER = 20
MAX_VARIABLES = 1_000_000
MAX_TENSOR_BYTES = 2**43
MAX_BLOCKS = 2_000_000
MAX_MEMBERS = 100_000_000
QUESTIONS = (
    "A lazy result (lazy=True) needs no whole tensor for entries, slices, diagonal(), describe(), "
    "contract() and the portfolio functions, nor for a smaller subset(), transform() or "
    "whiten(rank)."
)
#: Smaller requests skip the look-up of the machine's memory, which imports distributed.
_ALWAYS_FITS = 2**28


def whole_number(value: Any, name: str, low: int = 1, high: float = math.inf) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if not low <= value <= high:
        allowed = f"at least {low}" if math.isinf(high) else f"from {low} to {high}"
        raise ValueError(f"{name} must be {allowed}, not {value}")
    return operator.index(value)


def check_order(order: Any) -> int:
    return whole_number(order, "order", 1, MAX_ORDER)


def size_text(nbytes: float) -> str:
    return str(format_bytes(int(nbytes))) if nbytes < 2**60 else f"{nbytes:.1e} bytes"


def transposed_hint(n: int, n_samples: float) -> str:
    if not n > n_samples:
        return ""
    return (
        f" The data has more variables than samples ({n_samples:,.0f}): is it transposed? "
        "Rows must be samples and columns variables; for an array, dim=1 swaps them."
    )


def beyond_limits(layout: Layout) -> str:
    """Describe the limit that the whole tensor would exceed, or give an empty string."""
    if layout.nbytes > MAX_TENSOR_BYTES:
        limit = size_text(MAX_TENSOR_BYTES)
    elif layout.n_blocks > MAX_BLOCKS:
        limit = f"{MAX_BLOCKS:,} blocks, with {layout.n_blocks:,}"
    else:
        return ""
    return (
        f"a tensor of order {layout.order} over {layout.n:,} variables takes "
        f"{size_text(layout.nbytes)}, above the limit of {limit}"
    )


def check_whole(layout: Layout, n_samples: float = math.nan) -> None:
    if problem := beyond_limits(layout):
        raise ValueError(
            f"{problem}. Choose fewer columns or a lower order. {QUESTIONS}"
            + transposed_hint(layout.n, n_samples)
        )


def check_tensor(n: int, order: int, n_samples: float = math.nan) -> None:
    check_whole(Layout(n, order, n), n_samples)
    if n > MAX_VARIABLES:
        raise ValueError(
            f"{n:,} variables are above the limit of {MAX_VARIABLES:,}. "
            f"Choose fewer columns.{transposed_hint(n, n_samples)}"
        )


def check_members(count: float, member_bytes: float = 0) -> None:
    if count > MAX_MEMBERS or count * member_bytes > MAX_TENSOR_BYTES:
        size = f" of {size_text(member_bytes)} each" if member_bytes else ""
        raise ValueError(
            f"the stack would have too many members: {count:,.0f}{size}, above the limit of "
            f"{MAX_MEMBERS:,} or {size_text(MAX_TENSOR_BYTES)} in all. Choose fewer labels or "
            "cells, a longer step, or a lower order"
        )


def check_block_size(layout: Layout) -> None:
    """Refuse a user's block size that is to blame for too many blocks, or too large ones."""
    if layout.n_blocks > MAX_BLOCKS and layout.nbytes <= MAX_TENSOR_BYTES:
        raise ValueError(
            f"block_size={layout.block_size} makes {layout.n_blocks:,} blocks, above the limit "
            f"of {MAX_BLOCKS:,}; raise it, or leave it out"
        )
    if layout.block_size > 1 and layout.largest_block() > 2**24:
        remedy = "lower block_size, or leave it out"
        check_memory(3 * 8 * layout.largest_block(), "work on one block", remedy)


def machine_memory() -> int:
    """Give the memory that this process may use, within any container's limit."""
    from distributed.system import MEMORY_LIMIT

    return MEMORY_LIMIT


def fits_memory(nbytes: float) -> bool:
    return not (nbytes > _ALWAYS_FITS and nbytes > 0.8 * machine_memory())


def check_memory(nbytes: float, what: str, remedy: str) -> None:
    if not fits_memory(nbytes):
        raise ValueError(
            f"{what} needs {size_text(nbytes)}, too large for this machine's "
            f"{size_text(machine_memory())} of memory; {remedy}"
        )
