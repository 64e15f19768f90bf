"""Names of variables: making them, checking them and finding them."""

from __future__ import annotations

import difflib
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence, Sized
from numbers import Integral
from typing import Any

import numpy as np

from daskcum._warnings import LabelWarning, warn


class BadNameError(KeyError, ValueError):
    """A variable or an order that is not there."""

    def __str__(self) -> str:
        return str(self.args[0])


def as_name(label: Any) -> str:
    """Give a label as text. Accents compare equal however they were typed."""
    if isinstance(label, tuple):
        return "/".join(map(as_name, label))
    text = label.decode(errors="backslashreplace") if isinstance(label, bytes) else str(label)
    return unicodedata.normalize("NFC", text)


def numbered(n: int) -> tuple[str, ...]:
    return tuple(map(str, range(n)))


def abridged(items: Sequence[str], most: int) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def listing(names: Iterable[str], most: int = 40) -> str:
    return abridged(list(map(repr, names)), most)


def flagged(variables: Sequence[str], flags: Any) -> list[str]:
    """Give the variables that are flagged, along a last axis, in any lane."""
    lanes = np.reshape(flags, (-1, len(variables)))
    return [variables[k] for k in np.flatnonzero(lanes.any(axis=0)).tolist()]


def check_distinct(names: Sequence[str], where: str, way_out: str = "each must be unique") -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"duplicate names in {where}: {listing(repeated)}; {way_out}")


def variable_names(labels: Iterable[Any] | None, n: int) -> tuple[str, ...]:
    if labels is None:
        return numbered(n)
    names = tuple(map(as_name, [labels] if isinstance(labels, str) else labels))
    if len(names) != n:
        raise ValueError(f"there are {n} variables, but {len(names)} names")
    check_distinct(names, "the variables")
    return names


def find(label: Any, names: Sequence[str], what: str = "variable", where: str = "") -> int:
    name = as_name(label)
    if name not in names:
        close = difflib.get_close_matches(name, names[:5000], n=1)
        guess = f" (did you mean {close[0]!r}?)" if close else ""
        raise BadNameError(f"no {what} {name!r}{where}{guess}; choose from {listing(names)}")
    return names.index(name)


def find_all(
    labels: Any, names: Sequence[str], what: str = "variable", where: str = ""
) -> list[int]:
    """Find names. Integers are positions, unless all of them are names. Booleans are a mask."""
    if getattr(labels, "dtype", None) == "bool" and hasattr(labels, "iloc"):
        labels = labels.index[labels]
    labels = [labels] if isinstance(labels, str | Integral) else list(labels)
    if any(mask := [type(label).__name__ == "bool" for label in labels]):
        if not all(mask) or len(mask) != len(names):
            raise TypeError(
                f"to choose {what}s by True and False, give one of them for each of the "
                f"{len(names)}{where}"
            )
        if any(labels):
            return [at for at, wanted in enumerate(labels) if wanted]
    if not labels or any(mask):
        raise ValueError(f"choose at least one {what}")
    repeated = {name for name, count in Counter(names).items() if count > 1}
    known = {name: at for at, name in reversed(list(enumerate(names)))}
    by_name = all(as_name(label) in known for label in labels)
    found = []
    for label in labels:
        if not by_name and isinstance(label, Integral) and -len(names) <= int(label) < len(names):
            if known.get(as_name(label), int(label)) != int(label):
                raise ValueError(
                    f"{label} is ambiguous: it is the name of one {what} and the position of "
                    f"another{where}; choose by name, from {listing(names)}"
                )
            found.append(int(label) % len(names))
        else:
            name = as_name(label)
            if name in repeated:
                places = [at for at, each in enumerate(names) if each == name]
                raise ValueError(
                    f"duplicate {what}s {name!r}{where}; choose one by position, from {places}"
                )
            found.append(known[name] if name in known else find(label, names, what, where))
    if len(set(found)) < len(found):
        masks = all(isinstance(label, Integral) and label in (0, 1) for label in labels)
        way_out = "numbers are positions, so write a mask with booleans, True and False"
        chosen = [names[at] for at in found]
        check_distinct(chosen, f"the chosen {what}s", way_out if masks else "choose each once")
    return found


def find_label(label: Any, labels: Sequence[Hashable], what: str, where: str) -> Hashable:
    return labels[find(label, list(map(as_name, labels)), what, f" in {where}")]


def find_variables(labels: Any, names: Sequence[str]) -> list[int]:
    """Find the variables of a result, and warn of a number that could mean another one."""
    labels = [labels] if isinstance(labels, str | Integral) else labels
    labels = labels if isinstance(labels, Sized) else list(labels)
    found = find_all(labels, names)
    numbers = [int(k) for k in labels if isinstance(k, Integral) and not isinstance(k, bool)]
    if all(0 <= number < len(names) for number in numbers):
        for number in (k for k in numbers if str(k) in names and names[k] != str(k)):
            warn(
                LabelWarning,
                f"{number} is taken as the name of a variable, but is also the position of "
                f"{names[number]!r}; pass '{number}' for the name, or variables[{number}] for "
                "the position",
            )
            break
    return found
