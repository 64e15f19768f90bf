"""Notice values such as -9999 that stand for missing ones, from the ranges of the first pass."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from daskcum._layout import Floats
from daskcum._names import abridged
from daskcum._warnings import MissingCodeWarning, warn

_NINES = [float(f"{'9' * whole}.{'9' * part}") for whole in range(2, 10) for part in range(4)]
_HUGE = [*(10.0**power for power in (15, 20, 30, 32, 33, 34, 35, 36, 37, 38)), 9.999e20]
_LIMITS = [
    32767,
    32768,
    65535,
    2**31,
    9.969209968386869e36,
    9.96921e36,
    3.4028235e38,
    3.4028234663852886e38,
]
_OTHERS = [9.9, 9.99, 9.999, 888, 999.25, 6999, 7777, 7999, 8888, 9.99e8, 9.99e33]
_SIZES = [*_NINES, *_HUGE, *_LIMITS, *_OTHERS]
# Float32 would make a round number of 99999.999, which is no code.
_NARROW = [
    np.float32(size) for size in _SIZES if size > 1e14 or float(str(np.float32(size))) == size
]
#: The sizes of usual codes, also as float32 holds them.
_CODES = np.sort(np.array([*_SIZES, *_NARROW, 2**31 - 1, 2**32 - 1], dtype=np.float64))


class Suspects(NamedTuple):
    """The codes at either end of a column's range, and the range of its other values."""

    counts: Counter[float]
    low: float
    high: float


def _are_codes(values: Floats) -> np.typing.NDArray[np.bool_]:
    sizes = np.abs(values)
    return np.asarray(_CODES.take(_CODES.searchsorted(sizes), mode="clip") == sizes)


def suspects(values: Floats, low: Floats, high: Floats) -> dict[int, Suspects]:
    """Count the codes in each column of a piece whose minimum or maximum is a usual code."""
    found = {}
    for k in sorted(set(_are_codes(np.array([low, high])).nonzero()[1].tolist())):
        rest = values[:, k][~np.isnan(values[:, k])]
        counts: Counter[float] = Counter()
        while len(rest) and _are_codes(ends := np.array([rest.min(), rest.max()])).any():
            code = float(ends[_are_codes(ends)][0])
            counts[code], rest = int((rest == code).sum()), rest[rest != code]
        found[k] = Suspects(counts, rest.min(initial=np.inf), rest.max(initial=-np.inf))
    return found


def _is_far(code: float, low: float, high: float) -> bool:
    """Return whether a code lies far from the other values, relative to their range.

    Real data ends at 99 or 999 now and then, but hardly ever twice at just -99.99 or -9999.
    """
    telling = code < -99
    if low > high:  # there are no others
        return telling and abs(code) < 1e9
    if code > 0 and (code < 10 or f"{high:.2f}".endswith(".99")):  # prices
        return False
    return max(low - code, code - high) > (0.1 if telling else 1.5) * (high - low)


def _is_plain_code(code: float, low: float, high: float) -> bool:
    """Return whether a code such as -9999 is so far out that one occurrence is enough."""
    nines = set(_as_typed(code)) <= set("-9.")
    return nines and low < high and code < min(-99, low - 10 * (high - low))


def _as_typed(code: float) -> str:
    """Write a code with no more digits than its own type needs."""
    narrow = float(np.float32(code)) == code and not (code.is_integer() and abs(code) < 1e10)
    return repr(float(str(np.float32(code))) if narrow else code).removesuffix(".0")


def warn_of_codes(
    variables: Sequence[str], parts: Sequence[Mapping[int, Suspects]], lows: Floats, highs: Floats
) -> None:
    """Warn of likely missing-value codes. `lows` and `highs` have a row for each piece."""
    found: dict[str, list[str]] = {}
    only: dict[str, list[str]] = {}  # variables that hold nothing else
    for k in sorted({k for part in parts for k in part}):
        each = [p.get(k, Suspects(Counter(), lows[i, k], highs[i, k])) for i, p in enumerate(parts)]
        counts = sum((suspect.counts for suspect in each), Counter[float]())
        low, high = min(suspect.low for suspect in each), max(suspect.high for suspect in each)
        if low > high and len(counts) == 1:
            only[variables[k]] = list(map(_as_typed, counts))
        for code in sorted(counts, key=abs):
            if not _is_far(code, low, high):
                low, high = min(low, code), max(high, code)
            elif counts[code] > 1 or _is_plain_code(code, low, high):
                found.setdefault(variables[k], []).append(_as_typed(code))
    if not found:
        return
    found |= only
    codes = sorted({code for each in found.values() for code in each}, key=float)
    option = codes[0] if len(codes) == 1 else f"[{', '.join(codes)}]"
    if any(0 < float(code) < 1e4 for code in codes):  # in another variable, it may be real
        pairs = (f"{name!r}: [{', '.join(each)}]" for name, each in list(found.items())[:40])
        option = f"{{{', '.join(pairs)}}}"
    listed = abridged([f"{name!r} ({', '.join(each)})" for name, each in found.items()], 40)
    warn(
        MissingCodeWarning,
        f"a value that lies far from the rest may be a code for a missing one, but counts as "
        f"data: in {listed}. If so, pass na_values={option}, with any others; "
        "na_values=[] says that it is real",
    )
