"""Detect data that must not be sent to another process."""

from __future__ import annotations

import contextlib
import io
import sys
from typing import Any

import cloudpickle
import numpy as np

from daskcum._extras import is_a


class Unshared:
    """An array in a Zarr `ZipStore` that is open for writing. Unpickling one empties its file."""

    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.dtype, self.ndim = array, array.shape, array.dtype, array.ndim

    def __getitem__(self, region: Any) -> Any:
        return self.array[region]

    def __dask_tokenize__(self) -> int:
        return id(self)

    def __reduce__(self) -> Any:
        raise TypeError("a ZipStore that is open for writing cannot be sent; open it with mode='r'")


class _Search(cloudpickle.Pickler):  # type: ignore[misc]
    found = False

    def persistent_id(self, value: Any) -> Any:
        zipped = is_a(value, "zarr.storage", "ZipStore")
        self.found |= isinstance(value, Unshared) or (zipped and value._zmode != "r")
        return 0 if self.found or isinstance(value, np.ndarray | bytes) else None


def must_stay(value: Any) -> bool:
    """Check whether a graph or an array refers to a `ZipStore` that is open for writing."""
    if "zarr.storage" not in sys.modules:
        return False
    search = _Search(io.BytesIO())
    with contextlib.suppress(Exception):  # Dask says what cannot be pickled, if it must be
        search.dump(value)
    return search.found
