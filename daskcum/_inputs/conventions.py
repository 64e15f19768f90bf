"""Decode an array by the attributes of NetCDF's conventions, as netCDF4-python does."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from daskcum._kernels.piece import real_array
from daskcum._names import listing
from daskcum._warnings import ConventionWarning, warn

_MASKS = ("_FillValue", "missing_value")
_UNITS = ("scale_factor", "add_offset", "valid_range", "valid_min", "valid_max")


class Packing(NamedTuple):
    """How values are stored: each is ``stored * scale + offset``."""

    dtype: np.dtype[Any]
    scale: Any = 1
    offset: Any = 0

    @property
    def scaled(self) -> bool:
        return bool(self.scale != 1 or self.offset != 0)

    def span(self, stored: Any) -> tuple[Any, Any]:
        """Give the range that holds the value of a stored number, and of no other."""
        if self.dtype.kind == "f":
            with np.errstate(over="ignore"):
                stored = self.dtype.type(stored)
        if not self.scaled:
            return np.longdouble(stored), np.longdouble(stored)
        value = float(stored) * float(self.scale) + float(self.offset)
        if self.dtype.kind == "f":
            slack = 2 * np.finfo(self.dtype).eps * (abs(value) + abs(self.offset))
        else:
            slack = abs(self.scale) / 2 * float(stored).is_integer()
        return value - slack, value + slack


class Conventions(NamedTuple):
    packing: Packing
    unpack: bool  #: false if xarray has done so
    missing: tuple[Any, ...]  #: as stored
    valid: tuple[Any, Any]  #: the lowest and the highest value, once unpacked

    def _decode(self, chunk: Any) -> NDArray[Any]:
        stored = np.asanyarray(chunk)
        if self.unpack and stored.dtype.kind == "i":
            stored = stored.astype(self.packing.dtype, copy=False)
        values = stored
        if self.unpack and self.packing.scaled:
            values = stored * self.packing.scale + self.packing.offset
        values = real_array(values)
        missing = (
            np.isin(stored, self.missing) | (values < self.valid[0]) | (values > self.valid[1])
        )
        return np.where(missing, np.nan, values) if missing.any() else values

    def decode(self, array: Any) -> Any:
        """Decode a NumPy array now, or a dask array lazily."""
        changes = self.missing or np.isfinite(self.valid).any()
        if not changes and not (self.unpack and self.packing != Packing(_native(array.dtype))):
            return array
        if isinstance(array, da.Array):
            return array.map_blocks(self._decode, meta=np.empty((0,) * array.ndim))
        return self._decode(array)


def _native(dtype: Any) -> np.dtype[Any]:
    native: np.dtype[Any] = np.dtype(dtype).newbyteorder("=")
    return native


def _numbers(attributes: Mapping[str, Any], name: str, where: str) -> NDArray[Any]:
    values = np.ravel(attributes.get(name, []))
    if values.dtype.kind in "biuf":
        return values
    with contextlib.suppress(ValueError, TypeError):
        return values.astype(float)
    warn(
        ConventionWarning, f"the attribute {name} of {where} is not a number, so it is not applied"
    )
    return np.empty(0)


def find_conventions(
    dtype: Any,
    attributes: Mapping[str, Any],
    where: str,
    encoding: Mapping[str, Any] | None = None,
) -> Conventions:
    """Read an array's attributes. An `encoding` of xarray's tells what it has applied."""
    dtype = _native(dtype) if isinstance(dtype, np.dtype) else np.dtype(object)
    if dtype.kind not in "iuf":
        return Conventions(Packing(dtype), False, (), (-np.inf, np.inf))
    found = {name: _numbers(attributes, name, where) for name in (*_MASKS, *_UNITS)}
    if encoding is not None and "source" not in encoding and dtype.kind == "f":
        # xarray keeps attributes through arithmetic, after which these are no longer true.
        neutral = {"scale_factor": 1, "add_offset": 0}
        if stale := [name for name in _UNITS if (found[name] != neutral.get(name, np.nan)).any()]:
            warn(
                ConventionWarning,
                f"{where} has the attributes {listing(stale)}, which are not applied, as its "
                "floats may be decoded already. Apply them, as xarray.decode_cf does for scales, "
                "or remove them with drop_attrs()",
            )
        found.update(dict.fromkeys(_UNITS, np.empty(0)))

    unpack = not (encoding or {}).keys() & {"scale_factor", "add_offset"}
    held: Any = attributes if unpack else encoding
    signed = dtype if unpack else _native(held.get("dtype", dtype))
    unsigned = signed.kind == "i" and "true" in str(held.get("_Unsigned")).lower()
    stored = np.dtype(f"u{signed.itemsize}") if unsigned else signed
    scale, offset = (found[n] if unpack else _numbers(held, n, where) for n in _UNITS[:2])
    packing = Packing(stored, _first_float(scale, 1.0), _first_float(offset, 0))

    def as_stored(value: Any) -> Any:
        """Give an attribute in the type of the data, or None if that cannot hold it."""
        with np.errstate(all="ignore"):
            cast = value.astype(signed).astype(stored)
        return cast if stored.kind == "f" or value in (cast, cast.astype(signed)) else None

    def bound(values: NDArray[Any], side: int) -> Any:
        if not len(values):
            return (-np.inf, np.inf)[side] * np.sign(packing.scale)
        # A bound that the stored type cannot hold is meant for the unpacked values.
        limit = as_stored(values[0])
        return values[0] if limit is None else packing.span(limit)[side ^ bool(packing.scale < 0)]

    both = found["valid_range"]
    limits = (both[:1], both[1:]) if len(both) == 2 else (found["valid_min"], found["valid_max"])
    low, high = sorted(float(bound(values, side)) for side, values in enumerate(limits))
    codes = (as_stored(value) for name in _MASKS for value in found[name] if not np.isnan(value))
    missing = tuple(code for code in codes if code is not None and unpack)
    return Conventions(packing, unpack, missing, (low, high))


def _first_float(values: NDArray[Any], default: float) -> Any:
    """Keep a float's own precision, which that of the result follows."""
    if not len(values):
        return default
    return values[0] if values.dtype.kind == "f" else np.float64(values[0])
