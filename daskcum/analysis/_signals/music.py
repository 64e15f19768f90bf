"""Find directions of arrival, by the 2q-MUSIC of Chevalier, Ferréol and Albera (2006)."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np
import pandas as pd

from daskcum._api.options import ReadOptions, spelled_out
from daskcum._extras import is_a
from daskcum._layout import n_unique
from daskcum._planning.limits import check_order, whole_number
from daskcum._results.operands import match_labels
from daskcum.analysis._signals.complex_data import Complex, joined, of_parts

_SLAB = 2**20


def _unit_rows(steering: Any, sensors: tuple[str, ...]) -> Complex:
    rows: Complex = np.asarray(np.ma.filled(np.ma.asarray(steering, dtype=complex), np.nan))
    if rows.ndim != 2 or rows.shape[1] != len(sensors) or not len(rows):
        raise ValueError(
            f"steering must have a row for each direction and a column for each of the "
            f"{len(sensors)} sensors, not shape {rows.shape}"
        )
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        raise ValueError("a row of steering is zero, or has NaN or infinite values")
    if isinstance(steering, pd.DataFrame):
        rows = rows[:, match_labels(list(steering.columns), sensors, "steering")]
    return np.asarray(rows / sizes)


def _virtual(rows: Complex, half: int, plain: int) -> Complex:
    """Give the steering of the virtual array: products of `half` sensors, the last conjugated."""
    found = np.ones((len(rows), 1), dtype=complex)
    for factor in [rows] * plain + [rows.conj()] * (half - plain):
        found = (found[:, :, None] * factor[:, None]).reshape(len(rows), -1)
    return found


def _check_resolvable(rows: Complex, half: int, plain: int, n_sources: int) -> None:
    """Raise unless there are more distinct virtual sensors than sources.

    In a regular array, many virtual sensors coincide.
    """
    n, count = rows.shape[1], n_unique(rows.shape[1], plain) * n_unique(rows.shape[1], half - plain)
    some = rows[np.random.default_rng(0).permutation(len(rows))[: 20 * (n_sources + 1)]]
    if n_sources < count and len(np.unique(some.round(6), axis=0)) > n_sources + 1:
        sizes = np.linalg.svd(_virtual(some, half, plain), compute_uv=False)[: n_sources + 1]
        # A narrow range of directions has small ones too, but they fade with no such gap.
        gaps = (sizes[1:] < 1e-5 * sizes[:-1]) & (sizes[:-1] > 1e-3 * sizes[0])
        count = int(gaps.argmax()) + 1 if gaps.any() else count
    if n_sources >= count:
        raise ValueError(
            f"these {n} sensors resolve at most {count - 1} sources at order {2 * half}, "
            f"not {n_sources}; choose a higher order"
        )


@spelled_out(ReadOptions)
def music(
    data: Any,
    steering: Any,
    n_sources: int,
    order: int = 4,
    *,
    nan_policy: str = "raise",
    **options: Unpack[ReadOptions],
) -> Any:
    """Give the MUSIC spectrum of a cumulant, which peaks at the directions of the sources.

    Above order 2, the sources must be independent and not Gaussian. Gaussian noise of any colour
    then drops out. The other parameters are those of `complex_cumulant`.

    Parameters
    ----------
    data : complex, samples by sensors
    steering : array_like, DataFrame or DataArray, directions by sensors
        What the sensors get from a source in each direction. Any labels are matched to them.
    n_sources : int
        For `n` evenly spaced sensors in a line, up to ``order / 2 * (n - 1)``.
    order : int
        An even one, such as 2, 4 or 6.

    Returns
    -------
    ndarray, or Series for labelled steering
        For each direction, the reciprocal of the null spectrum, so at least 1.

    Examples
    --------
    >>> degrees = np.arange(-90, 90)
    >>> steering = np.exp(1j * np.pi * np.outer(np.sin(np.radians(degrees)), range(3)))
    >>> x = np.outer([1, 1j, -1, -1j], steering[degrees == 20])
    >>> int(degrees[dc.analysis.music(x, steering, n_sources=1).argmax()])
    20
    """
    half, odd = divmod(check_order(order), 2)
    if odd:
        raise ValueError(f"order must be even, such as 2, 4 or 6, not {order}")
    n_sources, plain = whole_number(n_sources, "n_sources"), (half + 1) // 2
    parts = of_parts(data, 2 * half, nan_policy, options)
    steering = steering.to_pandas() if is_a(steering, "xarray", "DataArray") else steering
    rows = _unit_rows(steering, parts.variables[::2])
    _check_resolvable(rows, half, plain, n_sources)

    # Mixing plain and conjugated modes on each side gives the most virtual sensors.
    firsts, lasts, size = list(range(half)), list(range(half, 2 * half)), rows.shape[1] ** half
    modes = firsts[:plain] + lasts[plain:] + lasts[:plain] + firsts[plain:]
    strengths, vectors = np.linalg.eigh(joined(parts, half).transpose(modes).reshape(size, size))
    leading = np.argsort(-np.abs(strengths))[:n_sources]  # a source's cumulant can be negative
    if (found := int((np.abs(strengths) > 1e-12 * np.abs(strengths).max()).sum())) < n_sources:
        raise ValueError(f"the cumulant of order {order} holds {found} sources, not {n_sources}")
    signal, nulls = vectors[:, leading], []
    for some in np.array_split(rows, 1 + len(rows) * size // _SLAB):
        virtual = _virtual(some, half, plain)
        nulls.append(np.linalg.norm(virtual - virtual @ signal.conj() @ signal.T, axis=1) ** 2)
    spectrum = 1 / np.maximum(np.concatenate(nulls), np.finfo(float).eps ** 2)
    return pd.Series(spectrum, steering.index) if isinstance(steering, pd.DataFrame) else spectrum
