"""Cumulants of complex data, from those of its real and imaginary parts."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray

from daskcum._api.options import ReadOptions, check_names, spelled_out
from daskcum._inputs.loading import load
from daskcum._inputs.options import Reading
from daskcum._planning.limits import check_memory, check_order, whole_number
from daskcum._planning.sizes import default_layout
from daskcum._results.tensor import SymmetricTensor
from daskcum._sums.estimate import Request, estimate
from daskcum.analysis._checks import raise_or_omit

Complex = NDArray[np.complex128]


def of_parts(data: Any, order: int, nan_policy: str, options: ReadOptions) -> SymmetricTensor:
    """Give the lazy cumulant of twice the variables: each real part, then its imaginary one."""
    check_names(options, ReadOptions)
    samples = load(data, Reading(**options, in_parts=True), order)
    n = len(samples.variables) // 2
    needed = 16 * (2 * n**order + (2 * n) ** (order - 1))
    check_memory(needed, "the dense complex tensor", "choose fewer columns or a lower order")
    request = Request("cumulant", default_layout(2 * n, order), raise_or_omit(nan_policy), None)
    return SymmetricTensor._of(estimate(samples, request).only(order))


def joined(parts: SymmetricTensor, conjugated: int) -> Complex:
    """Join the parts in each mode, a slice at a time."""
    parts, order, n = parts.compute(), parts.order, len(parts.variables) // 2
    units = [1j] * (order - conjugated) + [-1j] * conjugated
    found = np.zeros((n,) * order, dtype=complex)
    for k in range(2 * n):
        values = np.asarray(parts[k])
        for axis, unit in enumerate(units[1:]):
            pairs = np.moveaxis(values, axis, 0)
            values = np.moveaxis(pairs[::2] + unit * pairs[1::2], 0, axis)
        found[k // 2] += units[0] * values if k % 2 else values
    return found


@spelled_out(ReadOptions)
def complex_cumulant(
    data: Any,
    order: int,
    conjugated: int,
    *,
    nan_policy: str = "raise",
    **options: Unpack[ReadOptions],
) -> Complex:
    """Give the cumulant tensor of complex data, with its last modes conjugated.

    The signals need not be circular. `data` and the options that choose it are those of
    `daskcum.cumulants`. Lazy data is read now, and need not fit in memory.

    Parameters
    ----------
    order : int
    conjugated : int
        From 0 to `order`. With 2 of 4, entry ``[i, j, k, l]`` is
        ``cum(x[i], x[j], conj(x[k]), conj(x[l]))``.
    nan_policy : {"raise", "omit"}

    Returns
    -------
    complex ndarray of shape (n, ..., n)

    Examples
    --------
    >>> symbols = [1, 1j, -1, -1j]
    >>> [dc.analysis.complex_cumulant(symbols, 4, k).item() for k in (2, 0)]
    [(-1+0j), (1+0j)]
    """
    order = check_order(order)
    conjugated = whole_number(conjugated, "conjugated", 0, order)
    return joined(of_parts(data, order, nan_policy, options), conjugated)
