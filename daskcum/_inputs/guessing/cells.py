"""Tell numbers from words in cells of text, and convert them with Arrow."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from daskcum._kernels.piece import real_array
from daskcum._layout import Floats
from daskcum._names import abridged
from daskcum._warnings import ReadingWarning, warn

#: "numbers", "booleans" or "text"; or the one of `SIGNS` that a column's numbers carry.
Holds: TypeAlias = str
SIGNS = "%$€£¥₹₩₽"

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none"}
    | {"missing", "\\n", "?", ".", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}
    | {"#n/a n/a", "1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan"}
)
_MINUS = "\N{MINUS SIGN}"
_GAPS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_OTHER = {".": ",", ",": "."}
# A number with a sign of currency or per cent, or in an accountant's brackets.
_DECORATED = re.compile(rf"[-+(<>'{_MINUS}{SIGNS}\s]*\.?\d[\d.,{_GAPS}]*[-){SIGNS}\s]*")
_BRACKETS = r"^\(\s*([0-9.,][^()]*?)\s*\)$"
_DOTTED_DATE = re.compile(r"\d+\.\d{1,2}\.\d+\.?")


def _pattern(decimal: str, grouping: str) -> str:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}([{grouping}][0-9]{{3}})+"
    digits = rf"({whole})([{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return rf"^[-+]?(({digits})([ed][-+]?[0-9]+)?|inf|infinity)$"


_NUMBER = {mark: re.compile(_pattern(mark, _OTHER[mark] + _GAPS)) for mark in _OTHER}


def _doubtful(marks: str) -> str:
    return rf"^[-+]?[1-9][0-9]{{0,2}}[{marks}][0-9]{{3}}$"


@lru_cache(maxsize=2**16)
def decimal_marks(cell: str) -> str:
    """Give the decimal marks under which a cell is a number."""
    text = cell.strip().lower().replace(_MINUS, "-")
    return "".join(mark for mark, pattern in _NUMBER.items() if pattern.match(text))


def bare(cell: str, signs: str = SIGNS) -> str:
    """Give a number without its sign of currency or per cent, and with a minus for its brackets."""
    if decimal_marks(cell) or not _DECORATED.fullmatch(cell):
        return cell
    plain = re.sub(rf"\s*[{signs}]\s*", "", cell, count=1) if signs else cell
    plain = re.sub(_BRACKETS, r"-\1", plain.strip())
    return plain if decimal_marks(plain) else cell


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number, allowing a currency or per cent sign, or brackets."""
    return bool(decimal_marks(bare(cell)))


def rough_value(cell: str) -> float:
    """Read a cell that is a number, by the first decimal mark that fits it."""
    text = cell.strip().lower().replace(_MINUS, "-")
    text = re.sub(f"[{_OTHER[decimal_marks(cell)[0]]}{_GAPS}]", "", text)
    return float(text.replace(",", ".").replace("d", "e"))


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_word(cell: str) -> bool:
    return not decimal_marks(cell) and not is_missing(cell)


def what_it_holds(cells: Iterable[str]) -> Holds:
    """Infer a column's type. A few words among numbers leave it numeric, so they raise later."""
    present = [cell.strip() for cell in cells if not is_missing(cell)]
    if present and all(cell.lower() in ("true", "false") for cell in present):
        return "booleans"
    words = [
        cell
        for cell in present
        if not decimal_marks(cell)
        and (not _DECORATED.fullmatch(cell) or _DOTTED_DATE.fullmatch(cell))
    ]
    few = 2 * len(words) <= len(present) or 2 * len(set(words)) <= len(set(present))
    odd = "".join(cell for cell in present if not decimal_marks(cell))
    sign = max(SIGNS, key=odd.count)
    if not few or sign not in odd:
        return "numbers" if few else "text"
    nonzero = sum(bool(re.search("[1-9]", cell)) for cell in present)
    return sign if 2 * odd.count(sign) > nonzero else "numbers"


def warn_of_signs(holds: Mapping[str, Holds], where: str = "") -> None:
    if signed := [f"{column} ({sign})" for column, sign in holds.items() if sign in SIGNS]:
        scale = ", so 5% is 5, not 0.05" * ("%" in holds.values())
        warn(
            ReadingWarning,
            f"read the numbers as written, less the symbol{scale}: {abridged(signed, 20)}{where}",
        )


class Numerals(NamedTuple):
    """How a file writes its numbers."""

    decimal: str = "."
    #: Marks that may be decimal or may group thousands, as in 1,234.
    doubtful: str = ","


def find_numerals(cells: Sequence[str], decimal: str | None, sep: str) -> Numerals:
    """Take the decimal mark from the user, or from cells that can be read one way only."""
    if decimal is not None:
        return Numerals(decimal, "")
    marks = list(map(decimal_marks, cells))
    points, commas = marks.count("."), marks.count(",")
    if points and commas:  # the rarer form raises when it is met
        return Numerals(".", ",") if points >= commas else Numerals(",", ".")
    if points or commas:
        return Numerals("." if points else ",", "")
    return Numerals(".", ",." if sep == ";" else ",")


class CellError(ValueError):
    """A fault in a row, whose line is found only once it is needed."""

    def __init__(self, message: str, cell: str = "", fits: Callable[[Any], bool] = bool) -> None:
        super().__init__(message)
        self.cell, self.fits = cell, fits

    def on_line(self, line: int | None) -> str:
        return str(self) if line is None else f"line {line + 1}: {self}"


def to_numbers(
    cells: Any, numerals: Numerals, holds: Holds, where: str, words: frozenset[str] = frozenset()
) -> Floats:
    """Convert an Arrow column of strings, with NaN for missing values and for `words`."""
    if words:
        text = pc.utf8_lower(pc.utf8_trim_whitespace(cells))
        cells = pc.if_else(pc.is_in(text, pa.array(sorted(words))), None, cells)
    if holds in ("numbers", "text") and numerals.decimal == "." and "." not in numerals.doubtful:
        try:
            return _floats(cells)
        except pa.ArrowInvalid:
            pass
    trimmed = pc.utf8_trim_whitespace(cells)
    text = pc.replace_substring(pc.ascii_lower(trimmed), _MINUS, "-")
    text = pc.if_else(pc.is_in(text, pa.array(sorted(MISSING))), None, text)

    def refuse(bad: Any, problem: str) -> None:
        if pc.any(bad).as_py():
            value = pc.filter(trimmed, bad)[0].as_py()
            fault = problem.replace("VALUE", repr(value)[:80])
            raise CellError(f"{where} holds {value!r:.80}, which {fault}", value)

    stray = (
        "is not a number. If it means missing, pass na_values=VALUE; else leave the column out "
        "with columns= (--columns), or other text with skiprows=, nrows= or comment= (--skiprows, "
        "--nrows, --comment)"
    )
    if holds == "booleans":
        valid = pc.match_substring_regex(text, "^(true|false|0|1)$")
        refuse(pc.invert(valid), "is neither true nor false")
        return _floats(pc.cast(text, pa.bool_()))
    if holds in SIGNS:
        unsigned = pc.invert(pc.match_substring(text, holds))
        if holds == "%":
            nonzero = pc.match_substring_regex(text, "^[-+0.,]*[1-9][0-9.,]*$")
            refuse(pc.and_(unsigned, nonzero), "lacks the % of the others, so its scale is unknown")
        gap = rf"[\s{_GAPS[2:5]}]*"
        text = pc.replace_substring_regex(text, f"{gap}[{holds}]{gap}", "", max_replacements=1)
    if pc.any(pc.match_substring_regex(text, _BRACKETS)).as_py():
        warn(ReadingWarning, f"read the numbers in brackets as negative, as in accounts: {where}")
        text = pc.replace_substring_regex(text, _BRACKETS, r"-\1")
    settle = "say which mark is the decimal one with decimal='.' or decimal=',' (--decimal)"
    if numerals.doubtful:
        doubtful = pc.match_substring_regex(text, _doubtful(numerals.doubtful))
        refuse(doubtful, f"is ambiguous: the mark may be decimal or group thousands; {settle}")
    other = _OTHER[numerals.decimal]
    bad = pc.invert(pc.match_substring_regex(text, _NUMBER[numerals.decimal].pattern))
    if pc.any(bad).as_py():
        foreign = pc.and_(bad, pc.match_substring_regex(text, _NUMBER[other].pattern))
        refuse(pc.and_not(bad, foreign), stray)
        refuse(foreign, f"is not a number with the decimal mark {numerals.decimal!r}; {settle}")
    text = pc.replace_substring_regex(text, f"[{other}{_GAPS}]", "")
    return _floats(pc.replace_substring(pc.replace_substring(text, ",", "."), "d", "e"))


def may_be_rounded(values: Floats) -> NDArray[np.bool_]:
    """Give a mask of the values that may be 64-bit integers too large for float64 to hold."""
    sizes = np.abs(values)
    return np.asarray((sizes >= 2.0**53) & (sizes <= 2.0**64))


def _floats(column: Any) -> NDArray[Any]:
    values = np.asarray(pc.cast(column, pa.float64()).to_numpy(zero_copy_only=False))
    if not (large := may_be_rounded(values)).any():
        return values
    exact, cells = values.astype(object), pc.filter(column, large).to_pylist()
    exact[large] = [int(cell) if cell.lstrip("+-").isdigit() else float(cell) for cell in cells]
    return real_array(exact)
