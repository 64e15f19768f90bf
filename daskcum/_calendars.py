"""Decode times that are given as in "days since 2000-01-01"."""

from __future__ import annotations

import re
from typing import Any


def decoded_times(variable: Any, unit: Any = "ns") -> Any:
    """Give NumPy's dates, or cftime's where those cannot hold them.

    Left to choose, xarray would warn of that, and of a year with fewer than four digits.
    """
    import xarray as xr

    units = re.sub(
        r"(?<=since )\d{1,3}(?=-)", lambda year: year[0].zfill(4), variable.attrs["units"]
    )
    variable = variable.copy(deep=False)
    variable.attrs["units"] = units
    try:
        return xr.coders.CFDatetimeCoder(use_cftime=False, time_unit=unit).decode(variable).load()
    except (ValueError, OverflowError):
        return xr.coders.CFDatetimeCoder(use_cftime=True).decode(variable).load()


def has_times(variable: Any) -> bool:
    return " since " in str(variable.attrs.get("units", ""))
