"""The intensities of shrinkage, between the user's forms and one array.

That has the *share* of each target, by member, order from two, and target.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskcum._layout import Floats
from daskcum._results.operands import along_members
from daskcum._results.stack_arrays import over_members
from daskcum._tensors.bundle import Bundle
from daskcum.analysis._checks import number
from daskcum.analysis._portfolios.targets import TARGETS


def _lacks_targets(names: Sequence[str]) -> ValueError:
    return ValueError(
        f"intensity must have, by order, a share for each of the targets {list(names)}, "
        f"as in { {4: [0.25] * len(names)} }"
    )


def _of_one_order(given: Any, names: Sequence[str]) -> list[float]:
    """Read a number, a sequence in the order of the targets, or a mapping from their names."""
    if isinstance(given, Mapping | pd.Series):
        if set(dict(given)) != set(names):
            raise _lacks_targets(names)
        given = [given[name] for name in names]
    each = list(given) if np.ndim(given) else [given]
    if len(each) != len(names):
        raise _lacks_targets(names)
    return [number(share, "intensity", 0, 1) for share in each]


def _as_data_array(intensity: Any, names: Sequence[str], orders: Sequence[int]) -> Any:
    """Convert any accepted form of `intensity` to an array over ``order`` and ``target``."""
    if isinstance(intensity, xr.DataArray):
        if "target" not in intensity.dims and len(names) == 1:
            intensity = intensity.drop_vars("target", errors="ignore").expand_dims(
                target=list(names)
            )
        if "order" not in intensity.indexes or set(intensity.indexes.get("target", ())) != set(
            names
        ):
            raise _lacks_targets(names)
        return intensity.sel(target=list(names))
    if isinstance(intensity, pd.DataFrame):
        intensity = dict(intensity.iterrows())
    elif not isinstance(intensity, Mapping | pd.Series):
        intensity = {d: intensity for d in orders if d in TARGETS[names[0]].orders}
    rows = {order: _of_one_order(given, names) for order, given in intensity.items()}
    values = np.reshape(list(rows.values()), (len(rows), len(names)))
    return xr.DataArray(values, [("order", list(rows)), ("target", list(names))])


def given_shares(intensity: Any, names: Sequence[str], sample: Bundle) -> Floats:
    """Give the user's intensities by member, order and target, with NaN for those to estimate."""
    orders = list(sample.orders[1:])
    usable = np.array([[d in TARGETS[name].orders for name in names] for d in orders])
    shares = np.full((*sample.members.grid.shape, *usable.shape), np.nan)
    if intensity is not None:
        given = along_members(_as_data_array(intensity, names, orders), sample.members, "intensity")
        if odd := [order for order in given.indexes["order"] if order not in orders]:
            raise ValueError(f"intensity has the order {odd[0]!r}, which is not among {orders}")
        if given.ndim != shares.ndim:
            raise ValueError(f"intensity has the dimensions {given.dims}, which the result lacks")
        shares[...] = given.reindex(order=orders).transpose(..., "order", "target")
    if (shares < 0).any() or (shares.sum(axis=-1) > 1 + 1e-12).any():
        raise ValueError("intensity must be from 0 to 1, and so must the sum of an order's")
    for *_, row, column in np.argwhere((shares > 0) & ~usable):
        raise ValueError(
            f"the target {names[column]!r} says nothing of order {orders[row]}, so has no share"
        )
    shares[np.isnan(shares).any(axis=-1)] = np.nan
    return np.where(usable.any(axis=1, keepdims=True), shares, 0.0)


def as_intensity(shares: Floats, bundle: Bundle, names: Sequence[str] | None) -> Any:
    """Label the shares for the user, with an axis of targets only if `names` lists them."""
    orders = pd.Index(bundle.orders[1:], name="order")
    if bundle.is_stack and names:
        return over_members(bundle, "intensity", shares.copy(), order=orders, target=list(names))
    if bundle.is_stack:
        return over_members(bundle, "intensity", shares[..., 0].copy(), order=orders)
    if names:
        return pd.DataFrame(shares.copy(), orders, pd.Index(list(names), name="target"))
    return pd.Series(shares[:, 0].copy(), orders, name="intensity")
