"""A progress bar for people, which stays out of logs and pipes."""

from __future__ import annotations

import shutil
import sys
from collections.abc import Callable
from typing import Any, TextIO, TypeAlias

from daskcum._config import setting


def _screen() -> TextIO | None:
    """Find the stream that a person is watching, if any."""
    ipython = sys.modules.get("IPython")
    if ipython and hasattr(ipython.get_ipython(), "kernel"):
        return sys.stdout  # a notebook paints standard error red
    return sys.stderr if sys.stderr and sys.stderr.isatty() else None


class Progress:
    """Show the fraction done of some work."""

    def __init__(self, label: str | None) -> None:
        self._bar: Any = None
        screen = _screen() if label and setting("progress") else None
        if screen:
            from tqdm import tqdm

            delay = float(setting("progress-delay"))
            self._bar = tqdm(
                desc=label,
                total=1.0,
                file=screen,
                delay=delay,
                leave=not delay,
                miniters=0,
                smoothing=0,
                # Left to itself, tqdm shows nothing on a terminal that does not tell its size.
                ncols=min(72, shutil.get_terminal_size().columns - 1),
                nrows=20,
                bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
            )

    @property
    def shown(self) -> bool:
        return self._bar is not None

    def show(self, fraction: float) -> None:
        if self._bar is not None:
            self._bar.update(max(0.0, min(fraction, 1.0) - self._bar.n))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


#: Told the fraction of a graph's tasks that are done.
Report: TypeAlias = Callable[[float], None]
