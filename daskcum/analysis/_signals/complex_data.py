"""Cumulants of complex data, from those of its real and imaginary parts."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray

from daskcum._api.options import ReadOptions, check_names, spelled_out
from daskcum._engine.boxes import whole_block
from daskcum._engine.values import apply
from daskcum._inputs.loading import load
from daskcum._inputs.options import Reading
from daskcum._layout import Floats, dimension_names, rank
from daskcum._names import find_variables
from daskcum._planning.limits import check_memory, check_order, whole_number
from daskcum._planning.sizes import default_layout
from daskcum._results import stack_arrays
from daskcum._results.collection import Collection
from daskcum._results.tensor import SymmetricTensor
from daskcum._steps import questions
from daskcum._steps.route import convert, take_step
from daskcum._steps.subset import Subset
from daskcum._sums.estimate import Request, estimate
from daskcum.analysis._checks import raise_or_omit, values_alone

Complex = NDArray[np.complex128]


def _check_fits(n: int, order: int) -> None:
    needed = 16 * (2 * n**order + (2 * n) ** (order - 1))
    check_memory(needed, "the dense complex tensor", "choose fewer columns or a lower order")


def of_parts(data: Any, order: int, nan_policy: str, options: ReadOptions) -> SymmetricTensor:
    """Give the lazy cumulant of twice the variables: each real part, then its imaginary one."""
    check_names(options, ReadOptions)
    samples = load(data, Reading(**options, in_parts=True), order)
    n = len(samples.variables) // 2
    _check_fits(n, order)
    request = Request("cumulant", default_layout(2 * n, order), raise_or_omit(nan_policy), None)
    return SymmetricTensor._of(estimate(samples, request).only(order))


def _join_modes(values: NDArray[Any], units: Sequence[complex]) -> Complex:
    """Combine interleaved parts as ``real + unit * imag``, along the last axes, one per unit."""
    for axis, unit in enumerate(units, values.ndim - len(units)):
        pairs = np.moveaxis(values, axis, 0)
        values = np.moveaxis(pairs[::2] + unit * pairs[1::2], 0, axis)
    return values


def _units(order: int, conjugated: int) -> list[complex]:
    return [1j] * (order - conjugated) + [-1j] * conjugated


def joined(parts: SymmetricTensor, conjugated: int) -> Complex:
    """Build the dense complex cumulant from that of the real and imaginary parts, by slices."""
    parts, order, n = parts.compute(), parts.order, len(parts.variables) // 2
    units = _units(order, conjugated)
    found = np.zeros((n,) * order, dtype=complex)
    for k in range(2 * n):
        values = _join_modes(np.asarray(parts[k]), units[1:])
        found[k // 2] += units[0] * values if k % 2 else values
    return found


def _named_part(name: str) -> tuple[str, str]:
    """Split a name such as "z.imag" or "z_re" into "z", and "im" or "re"; or "" for neither."""
    found = re.fullmatch(r"(?:(.*)[._ ])?(re|real|im|imag)", name, re.IGNORECASE)
    return (found[1] or "z", found[2][:2].lower()) if found else (name, "")


def _parts_by_name(variables: Sequence[str]) -> tuple[list[int], list[int]]:
    """Find the real parts and their imaginary ones. Two plain names are taken in that order."""
    stems, parts = zip(*map(_named_part, variables), strict=True)
    if parts == ("", ""):
        return [0], [1]
    real = [k for k, part in enumerate(parts) if part != "im"]
    imaginary = {stems[k]: k for k, part in enumerate(parts) if part == "im"}
    if sorted(imaginary) != sorted(stems[k] for k in real) or 2 * len(real) != len(variables):
        raise ValueError(
            "say which variables are the imaginary parts, in the order of the real ones, with "
            "imag=; for z.view(float), that is imag=slice(1, None, 2). Or name them in pairs, "
            "such as 'z.real' and 'z.imag'"
        )
    return real, [imaginary[stems[k]] for k in real]


def _in_pairs(variables: Sequence[str], imag: Any) -> list[int]:
    """List each real part, and then its imaginary one."""
    if imag is None:
        real, imaginary = _parts_by_name(variables)
    else:
        places = range(len(variables))
        imaginary = (
            list(places[imag]) if isinstance(imag, slice) else find_variables(imag, variables)
        )
        real = [k for k in places if k not in imaginary]
    if len(real) != len(imaginary):
        raise ValueError(
            f"each real part needs an imaginary one, but there are {len(real)} real parts "
            f"and {len(imaginary)} imaginary ones"
        )
    return [k for pair in zip(real, imaginary, strict=True) for k in pair]


def _of_members(block: Floats, n: int, units: Sequence[complex]) -> Complex:
    indices = np.moveaxis(np.indices((n,) * len(units)), 0, -1)
    return _join_modes(block[:, rank(((n, len(units)),), np.sort(indices))], units)


def _of_result(result: Any, order: int, conjugated: int, imag: Any) -> Any:
    pairs, result = _in_pairs(result.variables, imag), values_alone(result)
    _check_fits(len(pairs) // 2, order)
    if result._bundle.kind in ("moment", "central_moment"):
        result = result._of(convert(result._bundle, "cumulant"))
    chosen = take_step(questions.one_order(result._bundle, result._order(order)), Subset(pairs))
    if not chosen.is_stack:
        return joined(SymmetricTensor._of(chosen), conjugated)
    block, n = whole_block(chosen.values[order]), len(pairs)
    node = apply("complex", _of_members, block, n, _units(order, conjugated))
    values = stack_arrays.gathered(chosen, {"value": node}, 2 * (n // 2) ** order)["value"]
    names = [_named_part(name)[0] for name in chosen.variables[::2]]
    labels = dict.fromkeys(dimension_names(order), names)
    return stack_arrays.over_members(chosen, "complex_cumulant", values, **labels)


@spelled_out(ReadOptions)
def complex_cumulant(
    data: Any,
    order: int,
    conjugated: int,
    *,
    imag: Any = None,
    nan_policy: str = "raise",
    **options: Unpack[ReadOptions],
) -> Any:
    """Give the cumulant tensor of complex data, with its last modes conjugated.

    The signals need not be circular. `data` and the options that choose it are those of
    `daskcum.cumulants`. Lazy data is read now, and need not fit in memory.

    Parameters
    ----------
    data : any data, TensorSet, SymmetricTensor or TensorStack
        Or a result for the real and imaginary parts, which may have weights or members, or be
        merged or stored. Its `jackknife` gives the errors of the real part, the size and so on.
    order : int
    conjugated : int
        From 0 to `order`. With 2 of 4, entry ``[i, j, k, l]`` is
        ``cum(x[i], x[j], conj(x[k]), conj(x[l]))``.
    imag : sequence of str or int, or slice, optional
        The variables of a result that are the imaginary parts, in the order of the real ones. By
        default they are paired by names such as "z.real" and "z.imag", or are the second of two.
    nan_policy : {"raise", "omit"}

    Returns
    -------
    complex ndarray of shape (n, ..., n)
        For a stack, a `DataArray` with its dimensions in front.

    Examples
    --------
    >>> symbols = [1, 1j, -1, -1j]
    >>> [dc.analysis.complex_cumulant(symbols, 4, k).item() for k in (2, 0)]
    [(-1+0j), (1+0j)]
    >>> parts = dc.cumulants({"I": [1, 0, -1, 0], "Q": [0, 1, 0, -1]})
    >>> dc.analysis.complex_cumulant(parts, 4, 2).item()
    (-1+0j)
    """
    order = check_order(order)
    conjugated = whole_number(conjugated, "conjugated", 0, order)
    if isinstance(data, Collection):
        check_names(options, ReadOptions)
        given = [name for name, value in options.items() if value is not None]
        for name in given + ["nan_policy"] * (nan_policy != "raise"):
            raise ValueError(f"{name}= does not apply to a result; give it to the estimator")
        return _of_result(data, order, conjugated, imag)
    if imag is not None:
        raise ValueError("imag= is for a result of real variables; complex data has its own parts")
    return joined(of_parts(data, order, nan_policy, options), conjugated)
