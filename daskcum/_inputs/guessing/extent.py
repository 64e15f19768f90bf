"""Find the lines of the wanted table, in a text file or a sheet."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple, Protocol

from daskcum._inputs.guessing.rows import Row, Rows
from daskcum._inputs.guessing.structure import Structure, find_structure
from daskcum._inputs.guessing.tables import End, Shape, after_end, find_ends, is_preamble
from daskcum._inputs.options import Reading
from daskcum._warnings import ReadingWarning, warn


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
    heading: Sequence[list[str]]  #: the header and the rows round it, which may come again


def with_line_of_header(reading: Reading, skipped: Skipped) -> Reading:
    """If line `header` is skipped, count it among the remaining lines instead, as pandas does."""
    header = reading.header
    if type(header) is not int or not skipped.has(header):
        return reading
    left = (line for line in range(10**7) if not skipped.has(line))
    return replace(reading, header=next(itertools.islice(left, header, None), header))


class _Tables(NamedTuple):
    """The tables found in a sample of lines. The first `preamble` of them are only metadata."""

    preamble: int  #: how many of them are none
    ends: list[End]  #: all that are in sight
    last: Shape | None


def _tables(rows: Rows, whole: bool, reading: Reading) -> _Tables:
    # A closing line makes the last table tell its shape.
    closing = Row(-1, ["the end of the sample"], "", 0)
    ends = list(find_ends([*rows, closing], reading.missing.words, joined=reading.table is None))
    shapes = [end.shape for end in ends]
    preamble = itertools.takewhile(lambda pair: is_preamble(*pair), itertools.pairwise(shapes))
    real = [end for end in ends if end.more or (whole and end.line >= 0)]
    return _Tables(len(list(preamble)), real, shapes[-1] if shapes else None)


def _first_line(source: Source, first: _Tables, whole: bool, reading: Reading, where: str) -> int:
    preamble, ends, _ = first
    wanted, starts = preamble + (reading.table or 0), [0, *(end.line for end in ends if end.more)]
    if wanted >= len(starts) and not whole:
        every = find_ends(source.rows(0), reading.missing.words)
        starts = [0, *itertools.islice((end.line for end in every if end.more), wanted)]
    if wanted >= len(starts):
        count = len(starts) - preamble
        raise ValueError(
            f"there is no table {reading.table}, as {where} holds {count} and they count from 0; "
            "header=, skiprows= and nrows= (--header, --skiprows, --nrows) choose any lines"
        )
    above = ends[preamble - 1].shape if preamble and not reading.table else None
    if above and above.n_rows > (1 if above.header else 3):
        warn(
            ReadingWarning,
            f"skipped the lines of {where} above line {starts[wanted] + 1} as a preamble; "
            "if they are the table, give its header's line from 0 with header= (--header)",
        )
    return starts[wanted]


def _without_repeats(rows: Rows, heading: Sequence[list[str]]) -> Rows:
    start = next((row.line for row in rows if heading and row.cells == heading[-1]), -1)
    return [row for row in rows if row.line <= start or row.cells not in heading]


def find_extent(source: Source, reading: Reading, where: str) -> Extent:
    header = reading.header if type(reading.header) is int else None
    start = header if header is not None and reading.table is None else 0
    rows, whole = source.sample(start)
    seen = None
    if header is None or reading.table is not None:
        seen = _tables(rows, whole, reading)
        if start := _first_line(source, seen, whole, reading, where):
            rows, whole = source.sample(start)
    if seen is None or start or header is not None:
        # A given header of numbers is no sample.
        below = [r for r in rows if r.line != header or any(map(str.isalpha, "".join(r.cells)))]
        seen = _tables(below, whole, reading)
    preamble, ends, shape = seen
    end = next(iter(ends[preamble if header is None else 0 :]), None)
    if header is not None and not start <= header < (end.line if end else header + 1):
        raise ValueError(
            f"header={header} is no line of table {reading.table}; pass only one of them"
        )
    stop = end.line if end else None
    own = end.shape if end else shape
    heading = own.heading if own else ()
    rows = [row for row in rows if not stop or row.line < stop]
    structure = find_structure(_without_repeats(rows, heading), reading, where)
    # Some lines of text above the first numbers may have turned out to be samples.
    above = [row.cells for row in rows if row.line < structure.first_line and row.cells in heading]
    heading = sorted(above, key=lambda cells: tuple(cells) != structure.header)
    if end and reading.table is None and len(structure.body) != reading.nrows:
        warn(ReadingWarning, after_end(end, where, f"line {end.line + (not end.more)}"))
    return Extent(structure, stop, None if end or whole else shape, heading)
