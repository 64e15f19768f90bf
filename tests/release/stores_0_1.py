"""A result of each kind that release 0.1.0 stores, all in format 1."""

import dask.array as da
import numpy as np

import daskcum as dc

# Whole numbers and eighths, by a formula, so that no library's version can change them.
ROWS = np.arange(48)[:, None]
X = ((ROWS * [7, 11, 5] + [1, 4, 2]) ** 2 % [23, 19, 29]) ** 2 / 8 + [0, 1000, -3]
GAPPY = np.where((ROWS % 11 == 3) & (np.arange(3) == 1), np.nan, X)
COUNTS = np.arange(48) % 4
FRACTIONS = (np.arange(48) % 5 + 1) / 8
NAMES = ("a", "b", "é")


def _lazy(x):
    return da.from_array(x, (20, 3))


def _estimate(function, x=X, **options):
    return function(_lazy(x), 3, block_size=2, **options)


#: For each store, a function that makes the result from data.
RESULTS = {
    "cumulants": lambda x: _estimate(dc.cumulants, x),
    "moments": lambda x: _estimate(dc.moments, x),
    "central-moments": lambda x: _estimate(dc.moments, x, central=True),
    "kstats": lambda x: _estimate(dc.kstats, x),
    "named": lambda x: dc.cumulants(dict(zip(NAMES, x.T, strict=True)), 3, block_size=2),
    "counts": lambda x: _estimate(dc.kstats, x, weights=COUNTS),
    "fractions": lambda x: _estimate(dc.cumulants, x, weights=FRACTIONS),
    "jackknife": lambda x: _estimate(dc.cumulants, x, errors=True),
    "weighted-jackknife": lambda x: _estimate(dc.cumulants, x, weights=COUNTS, errors=True),
    "formula": lambda x: _estimate(dc.moments, x, errors=True),
    "bound": lambda x: _estimate(dc.moments, x, errors="bound"),
    "omitted": lambda x: _estimate(dc.cumulants, x + 0 * GAPPY, nan_policy="omit"),
    "propagated": lambda x: _estimate(dc.cumulants, x + 0 * GAPPY, nan_policy="propagate"),
    "full": lambda x: _estimate(dc.cumulants, x, errors=True),
    "one-order": lambda x: _estimate(dc.cumulant, x),
    "arithmetic": lambda x: 2 * _estimate(dc.moment, x, central=True),
    "packed": lambda x: dc.SymmetricTensor.from_packed(x[:10, 0], 3, 3, block_size=2),
    "standardized": lambda x: _estimate(dc.cumulants, x).standardize(),
    "whitened": lambda x: _estimate(dc.cumulants, x).whiten(),
    "transformed": lambda x: _estimate(dc.cumulants, x).transform([[1, 2, 0], [0, 1, -1]]),
    "subset": lambda x: _estimate(dc.cumulants, x).subset(["2", "0"]),
    "merged": lambda x: dc.merge(*(_estimate(dc.cumulants, part) for part in (x[:30], x[30:]))),
}


def write(name, store, x=X, **options):
    RESULTS[name](x).to_zarr(store, layout="full" if name == "full" else "sorted", **options)


def held(result):
    """Give all that an opened store holds, as plain values."""
    errors = result.stderr or {}
    facts = ["kind", "variables", "block_size", "n_samples", "n_omitted", "total_weight"]
    return {
        **{name: getattr(result, name) for name in facts},
        "values": {order: tensor.packed() for order, tensor in result.items()},
        "errors": {order: tensor.packed() for order, tensor in errors.items()},
    }
