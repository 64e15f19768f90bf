"""A result of each sort that release 0.2.0 was the first to store."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

import daskcum as dc
from tests.release import stores_0_1
from tests.release.stores_0_1 import COUNTS, FRACTIONS, GAPPY, NAMES, X

DATES = pd.date_range("2020-01-06", periods=48, freq="5D", name="date", unit="us")
#: Two large groups, and one that is too short for k-statistics.
SITES = np.array(["north", "south", "north"] * 15 + ["south", "isle", "isle"])
#: NaN where a value is missing, and 0 elsewhere. Two variables share only some rows.
GAPS = 0 * GAPPY + np.where((np.arange(48)[:, None] < 13) & (np.arange(3) == 2), np.nan, 0)
MATRIX = [[1, 2, 0], [0, 1, -1]]


def cube(x):
    """Give 12 times of 2 by 2 cells."""
    arrays = {
        name: (("time", "lat", "lon"), x[:, k].reshape(12, 2, 2)) for k, name in enumerate(NAMES)
    }
    labels = {"time": DATES[::4].rename("time"), "lat": [10.0, 20.0], "lon": [0, 5]}
    return xr.Dataset(arrays, labels).assign_coords(height=(("lat", "lon"), [[1, 2], [3, 4]]))


def frame(x):
    return pd.DataFrame(x, DATES, list(NAMES))


def _lazy(function, x, **options):
    return function(da.from_array(x, (20, 3)), 3, **options)


def _groups(function, x, **options):
    return _lazy(function, x, by=SITES, **options)


def _cells(x, **options):
    return dc.cumulants(cube(x).chunk(time=5), 3, dim="time", keep=("lat", "lon"), **options)


def _pairwise(function, x, **options):
    return _lazy(function, x + GAPS, nan_policy="pairwise", block_size=2, **options)


#: For each store, a function that makes the result from data.
RESULTS = {
    "groups": lambda x: _groups(dc.cumulants, x),
    "groups-of-moments": lambda x: _groups(dc.moments, x, errors=True),
    "groups-with-a-bound": lambda x: _groups(dc.moments, x, errors="bound"),
    "groups-of-central-moments": lambda x: _groups(dc.moments, x, central=True, min_samples=5),
    "groups-of-kstats": lambda x: _groups(dc.kstats, x),
    "groups-with-errors": lambda x: _groups(dc.cumulants, x, errors=True, min_samples=5),
    "groups-with-counts": lambda x: _groups(dc.kstats, x, weights=COUNTS, errors=True),
    "groups-with-fractions": lambda x: _groups(dc.cumulants, x, weights=FRACTIONS, errors=True),
    "groups-with-gaps": lambda x: _groups(dc.cumulants, x + GAPS, nan_policy="omit"),
    "groups-of-one-order": lambda x: _groups(dc.cumulant, x, errors=True, block_size=2),
    "periods": lambda x: dc.cumulants(frame(x), 3, by=DATES.to_period("Q"), lazy=True),
    "cells": lambda x: _cells(x),
    "cells-by-season": lambda x: _cells(x, by="time.season"),
    "windows": lambda x: _lazy(dc.cumulants, x, window=20, step=7, errors=True),
    "windows-of-days": lambda x: dc.kstats(frame(x), 3, window="90D", step="ME", lazy=True),
    "decaying": lambda x: _lazy(dc.cumulants, x, halflife=9, step=12),
    "chosen": lambda x: _cells(x).sel(lat=20),
    "member": lambda x: _groups(dc.cumulants, x, errors=True).sel(group="north"),
    "pooled": lambda x: _cells(x).pool("lon"),
    "merged": lambda x: dc.merge(_groups(dc.kstats, x), _groups(dc.kstats, x[::-1])),
    "standardized": lambda x: _groups(dc.cumulants, x).standardize(),
    "transformed": lambda x: _groups(dc.kstats, x).transform(MATRIX),
    "converted": lambda x: _groups(dc.cumulants, x).to_kstats(),
    "subset": lambda x: _groups(dc.cumulants, x, errors=True).subset(["2", "0"]),
    "errors-alone": lambda x: _groups(dc.cumulants, x, errors=True).stderr,
    "pairwise": lambda x: _pairwise(dc.cumulants, x),
    "pairwise-kstats": lambda x: _pairwise(dc.kstats, x, weights=COUNTS),
    "pairwise-moments": lambda x: _pairwise(dc.moments, x),
    "pairwise-standardized": lambda x: _pairwise(dc.cumulants, x).standardize(),
    "pairwise-whitened": lambda x: _pairwise(dc.cumulants, x).whiten(),
    # These are in format 1.
    "single-precision": lambda x: _lazy(dc.cumulants, x, precision="single"),
    "stepped-errors": lambda x: _lazy(dc.cumulants, x, errors=True).standardize(),
    "lost-digits": lambda x: _lazy(dc.cumulants, x).compute().transform(MATRIX),
    "lags": lambda x: _lazy(dc.cumulants, x, lags=1, columns=[0, 2]),
}


def write(name, store, x=X, **options):
    with warnings.catch_warnings(action="ignore"):
        RESULTS[name](x).to_zarr(store, **options)


def held(result):
    """Give all that a result holds, as plain values."""
    if not isinstance(result, dc.TensorStack):
        counts = result.counts or {}
        return {**stores_0_1.held(result), "counts": {d: t.packed() for d, t in counts.items()}}
    facts = {
        name: getattr(result, name) for name in ("kind", "variables", "orders", "dims", "shape")
    }
    labels = {name: each.to_numpy().astype(str) for name, each in result.coords.items()}
    for name, index in result.coords.indexes.items():
        labels[name] = [str(label) for label in index]
    with warnings.catch_warnings(action="ignore"):
        arrays = result.compute().to_xarray()
    # The remainder of a mean and the estimates of lost digits depend on the order of the sums.
    names = sorted(name for name in arrays if not name.startswith(("mean_", "rounding_")))
    return {**facts, "labels": labels, **{name: arrays[name].to_numpy().ravel() for name in names}}
