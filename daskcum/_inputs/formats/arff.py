"""Read the names and the types of columns from the head of an ARFF file."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

_ATTRIBUTE = re.compile(r"""(?i)@attribute\s+(?:'((?:\\.|[^'])*)'|"([^"]*)"|([^\s{]+))\s*(.*)""")


class Attributes(NamedTuple):
    names: list[str]
    left_out: dict[int, str]
    n_lines: int  #: above the data


def arff_attributes(lines: Iterable[str], where: str) -> Attributes | None:
    """Parse an ARFF header, or give None as soon as a line shows that the file is not ARFF."""
    names: list[str] = []
    left_out, n_lines = {}, 0
    for number, line in enumerate(map(str.strip, lines)):
        if not line or line.startswith("%"):
            continue
        if n_lines and line.startswith("{"):
            raise ValueError(
                f"{where} is sparse ARFF, which daskcum does not read; save it as dense"
            )
        if n_lines and re.sub(r'"[^"]*"', "", line).rstrip(",").count(",") >= len(names) > 1:
            raise ValueError(
                f"line {number + 1} of {where} has more commas than its attributes need, as in "
                "quoted text or before a weight; in Python, pass scipy.io.arff.loadarff(path)[0]"
            )
        if n_lines or not line.startswith("@"):
            break
        if line.lower() == "@data":
            n_lines = number + 1
        elif found := _ATTRIBUTE.fullmatch(line):
            *spellings, kind = found.groups("")
            if not kind.lower().startswith(("numeric", "real", "integer")):
                left_out[len(names)] = "dates" if kind.lower().startswith("date") else "labels"
            names.append(re.sub(r"\\(.)", r"\1", "".join(spellings)))
    return Attributes(names, left_out, n_lines) if n_lines and names else None


def plain_labels(part: Any) -> Any:
    """Strip quotes and comments from labels. A question mark is a missing label."""
    if isinstance(part, list):
        return list(map(plain_labels, part))
    bare = part.astype(str).str.replace(
        r"^'(.*)'\s*(?:%.*)?$|^([^%]*?)\s*%.*$", r"\1\2", regex=True
    )
    return bare.mask(bare == "?", "")
