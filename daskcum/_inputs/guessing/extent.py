"""Find the lines of the wanted table, in a text file or a sheet."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Container, Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple, Protocol

from daskcum._inputs.guessing.rows import Row, Rows, without_words
from daskcum._inputs.guessing.structure import Structure, find_structure
from daskcum._inputs.guessing.tables import End, Shape, after_end, find_ends, is_preamble
from daskcum._inputs.options import Reading
from daskcum._warnings import warn


class Skipped(NamedTuple):
    """The lines that `skiprows` leaves out."""

    lines: Container[int] | Callable[[int], Any] = ()
    stop: float = 0  #: none is skipped from here on

    @classmethod
    def of(cls, skiprows: Any) -> Skipped:
        if callable(skiprows):
            return cls(skiprows, float("inf"))
        lines = range(int(skiprows)) if isinstance(skiprows, Integral) else skiprows
        lines = () if lines is None else lines
        listed = hasattr(lines, "__len__") and all(
            isinstance(k, Integral) and int(k) >= 0 for k in lines
        )
        if (
            not listed
            or isinstance(skiprows, bool)
            or (isinstance(skiprows, Integral) and int(skiprows) < 0)
        ):
            raise ValueError(f"skiprows must be a count, or lines from 0, not {skiprows!r:.80}")
        return cls(
            lines if isinstance(lines, range) else frozenset(lines), max(lines, default=-1) + 1
        )

    def has(self, line: int) -> bool:
        return bool(self.lines(line) if callable(self.lines) else line in self.lines)


class Source(Protocol):
    """Rows by their lines, with those that are skipped left empty."""

    def sample(self, first_line: int) -> tuple[Rows, bool]:
        """Give some rows from a line on, and whether they are all that is left."""

    def rows(self, first_line: int) -> Iterator[Row]:
        """Give all rows from a line on."""


class Extent(NamedTuple):
    structure: Structure
    stop_line: int | None  #: the first after the table, if that is in sight
    #: If the table runs beyond the sample: what its rows are like, to tell its end by.
    shape: Shape | None


def with_line_of_header(reading: Reading, skipped: Skipped) -> Reading:
    """Count a header among the lines that are left, as pandas does, if its own is skipped."""
    header = reading.header
    if type(header) is not int or not skipped.has(header):
        return reading
    left = (line for line in range(10**7) if not skipped.has(line))
    return replace(reading, header=next(itertools.islice(left, header, None), header))


def _ends(rows: Rows, whole: bool, reading: Reading) -> tuple[int, list[End], Shape | None]:
    """Count the blocks of a preamble, and give all ends in sight and the last table's shape."""
    # A closing line makes the last table tell its shape.
    closing = Row(-1, ["the end of the sample"], "", 0)
    known = (without_words(row, reading.missing.words) for row in rows)
    ends = list(find_ends(itertools.chain(known, [closing])))
    shapes = [end.shape for end in ends]
    preamble = itertools.takewhile(lambda pair: is_preamble(*pair), itertools.pairwise(shapes))
    real = [end for end in ends if end.more or (whole and end.line >= 0)]
    return len(list(preamble)), real, shapes[-1] if shapes else None


def _first_line(source: Source, rows: Rows, whole: bool, reading: Reading, where: str) -> int:
    preamble, ends, _ = _ends(rows, whole, reading)
    wanted, starts = preamble + (reading.table or 0), [0, *(end.line for end in ends if end.more)]
    if wanted >= len(starts) and not whole:
        known = (without_words(row, reading.missing.words) for row in source.rows(0))
        starts = [0, *itertools.islice((end.line for end in find_ends(known) if end.more), wanted)]
    if wanted >= len(starts):
        count = len(starts) - preamble
        raise ValueError(
            f"there is no table {reading.table}, as {where} holds {count} and they count from 0; "
            "header=, skiprows= and nrows= (--header, --skiprows, --nrows) choose any lines"
        )
    above = ends[preamble - 1].shape if preamble and not reading.table else None
    if above and above.n_rows > (1 if above.header else 3):
        warn(
            f"skipped the lines of {where} above line {starts[wanted] + 1} as a preamble; "
            "if they are the table, give its header's line from 0 with header= (--header)"
        )
    return starts[wanted]


def find_extent(source: Source, reading: Reading, where: str) -> Extent:
    header = reading.header if type(reading.header) is int else None
    start = header if header is not None and reading.table is None else 0
    rows, whole = source.sample(start)
    searched = header is None or reading.table is not None
    if searched and (start := _first_line(source, rows, whole, reading, where)):
        rows, whole = source.sample(start)

    below = [row for row in rows if row.line != header or any(map(str.isalpha, "".join(row.cells)))]
    preamble, ends, shape = _ends(below, whole, reading)
    end = next(iter(ends[preamble if header is None else 0 :]), None)
    if header is not None and not start <= header < (end.line if end else header + 1):
        raise ValueError(
            f"header={header} is no line of table {reading.table}; pass only one of them"
        )
    stop = end.line if end else None
    structure = find_structure([row for row in rows if not stop or row.line < stop], reading, where)
    if end and reading.table is None and len(structure.body) != reading.nrows:
        warn(after_end(end, where, f"line {end.line + (not end.more)}"))
    return Extent(structure, stop, None if end or whole else shape)
