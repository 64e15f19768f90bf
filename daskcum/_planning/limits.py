"""Refuse at once what cannot be done, with the size and the way out."""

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


def check_tensor(n: int, order: int, n_samples: float = math.nan) -> None:
    nbytes = Layout(n, order, n).nbytes
    if nbytes > MAX_TENSOR_BYTES:
        problem = (
            f"a tensor of order {order} over {n:,} variables takes {size_text(nbytes)}, "
            f"above the limit of {size_text(MAX_TENSOR_BYTES)}"
        )
    elif n > MAX_VARIABLES:
        problem = f"{n:,} variables are above the limit of {MAX_VARIABLES:,}"
    else:
        return
    raise ValueError(
        f"{problem}. Choose fewer columns or a lower order.{transposed_hint(n, n_samples)}"
    )


def check_blocks(layout: Layout) -> None:
    if layout.n_blocks > MAX_BLOCKS:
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


def check_memory(nbytes: float, what: str, remedy: str) -> None:
    if nbytes > _ALWAYS_FITS and nbytes > 0.8 * machine_memory():
        raise ValueError(
            f"{what} needs {size_text(nbytes)}, too large for this machine's "
            f"{size_text(machine_memory())} of memory; {remedy}"
        )
