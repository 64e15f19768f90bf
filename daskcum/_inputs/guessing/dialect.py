"""Find a text file's encoding and separator from its start."""

from __future__ import annotations

import codecs
import csv
import re
from collections.abc import Iterable, Iterator, Sequence

from daskcum._inputs.guessing.cells import decimal_marks, is_number, is_word
from daskcum._inputs.guessing.rows import Comments, Row, make_row
from daskcum._inputs.options import Reading
from daskcum._planning.limits import whole_number

#: The separator that stands for any run of spaces and tabs.
WHITESPACE = " "
#: The code page that is tried when a file is not Unicode.
FALLBACK = "cp1252"
LINE_END = r"\r\n|\r|\n"

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TOUCHING = re.compile(r"(?<!\S)-?(\d*\.\d+(-\d*\.?\d+)+|\d+(-9{3,}(\.\d*)?)+)(?!\S)")
_ALIASES = {"\\t": "\t", "tab": "\t", "\\s+": WHITESPACE, "space": WHITESPACE}


def check_options(reading: Reading) -> None:
    sep, header = reading.sep, reading.header
    if (
        sep is not None
        and sep not in _ALIASES
        and not re.fullmatch(r"[^\w\"\r\n.]", str(sep), re.A)
    ):
        raise ValueError(f"sep must be one character, such as ',', ';', '\\t' or ' ', not {sep!r}")
    if reading.decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {reading.decimal!r}")
    if header is not None and (not isinstance(header, int) or header < 0):
        raise ValueError(f"header must be True, False or a line number from 0, not {header!r}")
    if reading.comment is not None and not isinstance(reading.comment, str):
        raise ValueError(f"comment must be a mark such as '#' or '//', not {reading.comment!r}")
    for name, lowest in (("nrows", 1), ("table", 0)):
        if getattr(reading, name) is not None:
            whole_number(getattr(reading, name), name, lowest)
    try:
        "".encode(reading.encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {reading.encoding!r}; try 'cp1252'") from None


def find_encoding(start: bytes, encoding: str | None, where: str) -> str:
    """Detect a file's encoding from its first bytes, or check the one that is given."""
    found = encoding or next((e for mark, e in _MARKS.items() if start.startswith(mark)), None)
    if not found and start[:200].count(0) > len(start[:200]) / 4:
        found = "utf-16-le" if start[1:200:2].count(0) > start[:200:2].count(0) else "utf-16-be"
    try:
        text = codecs.getincrementaldecoder(found or "utf-8")().decode(start)
    except UnicodeError as error:
        if encoding:
            raise ValueError(f"{where} is not in the encoding {encoding!r}: {error}") from None
        found = found or FALLBACK
        text = start.decode(found, "replace")
    if re.search("[\0-\x08]", text):
        raise ValueError(
            f"{where} is not text in the encoding {found or 'utf-8'!r}, nor a format that daskcum "
            "reads (CSV, xlsx, Parquet, npy, npz, mat, Zarr, NetCDF, HDF5); "
            "encoding= (--encoding) sets another"
        )
    return codecs.lookup(found or "utf-8").name


def split_rows(lines: Iterable[str], sep: str, comments: Comments, first: int = 0) -> Iterator[Row]:
    """Split lines, of which the first has the number `first`."""
    remarks: dict[int, tuple[str, str]] = {}

    def prepared() -> Iterator[str]:
        for number, line in enumerate(lines):
            if mark := comments.start(line):
                remarks[number], line = (mark.strip(), line[len(mark) :]), ""
            elif comments.mark:
                line = comments.removed(line.encode()).decode()
            yield f"{spaced(line)}\n"

    def spaced(line: str) -> str:
        return line.replace("\t", " ").strip() if sep == WHITESPACE else line

    reader, line = csv.reader(prepared(), delimiter=sep, skipinitialspace=True), 0
    for cells in reader:
        mark, text = remarks.pop(line, ("", ""))
        if mark:
            cells = next(csv.reader([spaced(text.strip())], delimiter=sep, skipinitialspace=True))
        yield make_row(first + line, cells, mark)
        line = reader.line_num


def find_separator(lines: Sequence[str], reading: Reading, comments: Comments, where: str) -> str:
    """Choose the separator that leaves the most digits in cells that are numbers."""
    if reading.sep is not None:
        return _ALIASES.get(reading.sep, reading.sep)
    lines = [line for line in lines if line.strip(" \t,;") and not comments.start(line)][:200]
    lines = [comments.removed(line.encode()).decode() for line in lines]
    data = [line for line in lines if re.search(r"\d", line)]
    data = data[len(data) // 2 :]
    scores: dict[str, tuple[int, bool]] = {}
    for sep in ["\t", ";", "|", ",", WHITESPACE]:
        try:
            rows = list(split_rows(data, sep, comments))
        except csv.Error:  # it leaves a wide row in one cell, which is too long
            continue
        numbers = [cell for row in rows for cell in row.cells if is_number(cell)]
        splits = 2 * sum(row.width > 1 for row in rows) > len(rows)
        if sep == WHITESPACE and any(score for score, does in scores.values() if does):
            # Labels have spaces too, so these must clearly part numbers.
            heads = [line for line in lines if not re.search(r"\d", line)]
            if _has_spaced_labels(data, max(scores, key=scores.__getitem__), comments):
                continue
            if len(numbers) < 2 * len(rows) or (heads and re.search("[,;|]", heads[-1])):
                continue
        scores[sep] = (sum(c.isdigit() for cell in numbers for c in cell), splits)
    sep = max(scores, key=scores.__getitem__, default=",")
    if sep == "," and _is_one_column(lines, reading, where):
        return "\t"
    return sep


def refuse_fixed_widths(lines: Sequence[str], comments: Comments, where: str) -> None:
    """Raise for fixed-width lines whose numbers touch, unless they are ranges such as 0.5-1.0."""
    data = [line.rstrip() for line in lines if re.search(r"\d", line) and not comments.start(line)]
    if len(set(map(len, data[len(data) // 4 :]))) != 1:
        return
    data = [line for line in data if len(line) == len(data[-1])]
    touching = [found[0] for line in data for found in _TOUCHING.finditer(line)]
    ends = ([float(each) for each in re.split(r"(?<=\d)-", cell)] for cell in touching)
    ranges = all(len(pair) == 2 and pair[0] < pair[1] for pair in ends)
    if touching and not (ranges and len({len(line.split()) for line in data}) == 1):
        raise ValueError(
            f"{where} has columns of fixed widths, whose numbers touch, as in {touching[0]!r}; "
            "in Python, pass pandas.read_fwf(path, widths=...)"
        )


def _has_spaced_labels(lines: Sequence[str], sep: str, comments: Comments) -> bool:
    """Tell whether `sep` gives rows of one width, with spaces only in labels like "1 Jan 2020"."""
    rows = list(split_rows(lines, sep, comments))
    spaced = [cell for row in rows for cell in row.cells if re.search(r"\s", cell)]
    regular = len({row.width for row in rows}) == 1 and rows[0].width > 1
    labels = (any(map(is_word, cell.split())) for cell in spaced)
    return regular and bool(spaced) and all(labels)


def _is_one_column(lines: Sequence[str], reading: Reading, where: str) -> bool:
    """Tell whether lines such as 1,5 are one column with decimal commas, not two of integers."""
    start = next((k for k, line in enumerate(lines) if decimal_marks(line)), len(lines))
    values = [line.strip() for line in lines[start:] if decimal_marks(line)]
    if 10 * len(values) < 9 * len(lines[start:]) or not values:
        return False
    if reading.decimal == ",":
        return True
    named = start > 0 and "," not in lines[start - 1] and is_word(lines[start - 1])
    if not named or reading.header is False:
        return False
    if reading.decimal == "." or any(re.search(r",0\d|^-0,|^[^,]*$", value) for value in values):
        return True
    raise ValueError(
        f"{where} is ambiguous: {values[0]!r} may be one number or two; "
        "pass decimal=',' for one, or sep=',' for two (--decimal, --sep)"
    )
