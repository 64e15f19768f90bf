"""Take pandas' `Rolling`, `Expanding` and `ewm` objects apart, into data and windows."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import pandas as pd
from pandas.api.typing import ExponentialMovingWindow, Rolling

from daskcum._inputs.options import Keys
from daskcum._inputs.stacking.groups import pandas_keys, selected_columns
from daskcum._inputs.stacking.windows import Windows
from daskcum._names import as_name

_AS_OURS: dict[str, list[Any]] = {"center": [False], "win_type": [None], "closed": [None, "right"]}
_AS_OURS_DECAYING = {"adjust": [True], "ignore_na": [False]}


class Unrolled(NamedTuple):
    frame: Any
    windows: Windows
    min_periods: int
    by: Keys | None
    columns: list[str] | None


def _halflife(decaying: Any) -> Any:
    if decaying.halflife is not None:
        return decaying.halflife
    if decaying.alpha is not None:
        alpha = decaying.alpha
    else:
        alpha = 2 / (decaying.span + 1) if decaying.com is None else 1 / (1 + decaying.com)
    if alpha >= 1:
        raise ValueError("with alpha=1, only the last row has any weight; pass window=1")
    return -math.log(2) / math.log1p(-alpha)


def unrolled(rolling: Any) -> Unrolled:
    decays, frame = isinstance(rolling, ExponentialMovingWindow), rolling.obj
    for option, allowed in (_AS_OURS_DECAYING if decays else _AS_OURS).items():
        if (given := getattr(rolling, option)) not in allowed:
            raise ValueError(
                f"a window ends on its label's row, and only a halflife weighs its rows, so it "
                f"takes no {option}={given!r}; leave that out"
            )

    by, columns = None, selected_columns(rolling)
    if "_grouper" in vars(rolling):
        frame, by = pandas_keys(rolling._grouper, frame)
    if decays and rolling.times is not None:
        frame = frame.set_axis(pd.Index(rolling.times))
    elif rolling.on is not None:
        frame = frame.set_axis(rolling._on)
        frame = frame.drop(columns=rolling._on.name, errors="ignore") if frame.ndim > 1 else frame
        columns = columns and [column for column in columns if column != as_name(rolling._on.name)]

    length = rolling.window if isinstance(rolling, Rolling) else None
    windows = Windows.of(length, rolling.step, _halflife(rolling) if decays else None)
    least = rolling.min_periods
    if least is None:
        least = windows.length if isinstance(windows.length, int) else 1
    least = max(1, least)
    return Unrolled(frame, windows._replace(from_start=least), least, by, columns)
