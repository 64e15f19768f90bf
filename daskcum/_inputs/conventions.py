"""Decode an array by the attributes of NetCDF's conventions, as netCDF4-python does."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskcum._engine.dask_internals import meta_of
from daskcum._extras import is_dask_array
from daskcum._kernels.piece import real_array
from daskcum._kernels.wide import rounded_off, wide_sum
from daskcum._names import listing
from daskcum._warnings import ConventionWarning, warn

#: What can mark a value as missing. "valid_range" stands for "valid_min" and "valid_max" too.
MASKS = ("_FillValue", "missing_value", "valid_range", "mask")
_FILLS = ("_FillValue", "missing_value")
_UNITS = ("scale_factor", "add_offset", "valid_range", "valid_min", "valid_max")


class Packing(NamedTuple):
    """How values are stored: each is ``stored * scale + offset``."""

    dtype: np.dtype[Any]
    scale: Any = 1
    offset: Any = 0

    @property
    def scaled(self) -> bool:
        return bool(self.scale != 1 or self.offset != 0)

    def unpacked(self, stored: NDArray[Any]) -> NDArray[Any]:
        """Apply the scale and offset. Integers too large for float64 are first centred, exactly."""
        wide = (
            real_array(stored)
            if stored.dtype.itemsize > 4 and stored.dtype.kind in "iu"
            else stored
        )
        if wide.dtype.kind != "c":
            values: NDArray[Any] = stored * self.scale + self.offset
            return values
        middle = float(np.nan_to_num(np.nanmedian(wide.real)))
        exact = Fraction(middle) * Fraction(float(self.scale)) + Fraction(float(self.offset))
        rest = float(exact - Fraction(float(exact))) + rounded_off(wide - middle) * self.scale
        return wide_sum(rest, np.array(float(exact)))

    def span(self, stored: Any) -> tuple[Any, Any]:
        """Give the interval of unpacked values that stand for this stored number alone."""
        if self.dtype.kind == "f":
            with np.errstate(over="ignore"):
                stored = self.dtype.type(stored)
        if not self.scaled:
            return stored, stored
        value = float(stored) * float(self.scale) + float(self.offset)
        if self.dtype.kind == "f":
            slack = 2 * np.finfo(self.dtype).eps * (abs(value) + abs(self.offset))
        else:
            slack = abs(self.scale) / 2 * float(stored).is_integer()
        return value - slack, value + slack


class Masks(NamedTuple):
    """Which conventions mark values as missing, and whether to warn when they do."""

    applied: frozenset[str] = frozenset(MASKS)
    #: By default, those that are often not meant: a valid range, and a fill value of zero.
    warn: bool | None = None

    @classmethod
    def of(cls, given: Any) -> Masks:
        if given is None or isinstance(given, bool | np.bool_):
            return cls() if given is None else cls(frozenset(MASKS if given else ()), False)
        names = list(given) if isinstance(given, list | tuple | set | frozenset) else [given]
        if names == ["warn"]:
            return cls(warn=True)
        if not all(isinstance(name, str) and name in MASKS for name in names):
            raise ValueError(
                f"masks must be True, False, 'warn' or some of {listing(MASKS)}, not {given!r:.80}"
            )
        return cls(frozenset(names), False)


class Conventions(NamedTuple):
    packing: Packing
    unpack: bool = False  #: false if xarray has done so
    missing: tuple[tuple[str, Any], ...] = ()  #: each attribute, with its value as stored
    valid: tuple[Any, Any] = (-np.inf, np.inf)  #: the lowest and the highest value, once unpacked
    range_text: str = ""  #: the same, as it is written
    masks: Masks = Masks()
    where: str = ""
    #: What has made values missing before daskcum saw them.
    earlier: tuple[str, ...] = ()

    @property
    def causes(self) -> str:
        """Say what can make a value missing, for a message about one."""
        causes = [f"{name} of {code!s}" for name, code in self.missing]
        causes += filter(None, [self.range_text, *self.earlier])
        if not causes:
            return ""
        which = ", and masks='warn' tells which did" * (len(causes) > 1)
        return (
            f". In {self.where}, values are masked by its {' and its '.join(causes)}; masks=False "
            f"reads them as they are{which}"
        )

    def _report(self, cause: str, removed: NDArray[np.bool_], doubtful: bool) -> NDArray[np.bool_]:
        if (doubtful if self.masks.warn is None else self.masks.warn) and removed.any():
            warn(
                ConventionWarning,
                f"the {cause} makes values of {self.where} missing. masks=True confirms this, "
                "masks=False reads them as they are, and masks=['_FillValue'] applies only that",
            )
        return removed

    @np.errstate(invalid="ignore")
    def _decode(self, chunk: Any) -> NDArray[Any]:
        stored = np.asanyarray(chunk)
        if "mask" in self.masks.applied:
            self._report("mask", np.ma.getmask(stored), False)
        else:
            stored = np.ma.getdata(stored)
        if self.unpack and stored.dtype.kind == "i":
            stored = stored.astype(self.packing.dtype, copy=False)
        values = stored
        if self.unpack and self.packing.scaled:
            values = self.packing.unpacked(stored)
        values = real_array(values)

        missing = np.zeros(values.shape, dtype=bool)
        for name, code in self.missing:
            missing |= self._report(f"{name} of {code!s}", np.asarray(stored) == code, code == 0)
        outside = (values.real < self.valid[0]) | (values.real > self.valid[1])
        missing |= self._report(self.range_text, outside & ~missing, True)
        return np.where(missing, np.nan, values) if missing.any() else values

    def decode(self, array: Any) -> Any:
        """Decode a NumPy array now, or a dask array lazily."""
        unmasks = "mask" in self.earlier and self.masks.warn
        changes = self.missing or self.range_text or unmasks
        changes = changes or (is_masked(array) and "mask" not in self.masks.applied)
        if not changes and not (self.unpack and self.packing != Packing(_native(array.dtype))):
            return array
        if is_dask_array(array):
            return array.map_blocks(self._decode, meta=np.empty((0,) * array.ndim))
        return self._decode(array)


def is_masked(array: Any) -> bool:
    return isinstance(meta_of(array) if is_dask_array(array) else array, np.ma.MaskedArray)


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


def _applied_by_xarray(
    encoding: Mapping[str, Any] | None, masks: Masks, where: str
) -> tuple[str, ...]:
    causes = []
    for name in _FILLS:
        code = (encoding or {}).get(name)
        if code is None or not np.all(code == code):  # NaN hides no number
            continue
        if name not in masks.applied or masks.warn:
            raise ValueError(
                f"masks= does not apply to {where}, as xarray has applied its {name} already; open "
                "it with mask_and_scale=False, or pass its path"
            )
        causes.append(f"{name} of {code!s}")
    return tuple(causes)


def find_conventions(
    dtype: Any,
    attributes: Mapping[str, Any],
    where: str,
    encoding: Mapping[str, Any] | None = None,
    masks: Masks | None = None,
    masked: bool = False,
) -> Conventions:
    """Read an array's conventions from its attributes. `encoding` shows what xarray has applied."""
    dtype = _native(dtype) if isinstance(dtype, np.dtype) else np.dtype(object)
    masks = masks or Masks()
    earlier = ("mask",) * (masked and "mask" in masks.applied) + _applied_by_xarray(
        encoding, masks, where
    )
    if dtype.kind not in "iuf" or not (attributes or encoding):
        return Conventions(Packing(dtype), masks=masks, where=where, earlier=earlier)
    found = {name: _numbers(attributes, name, where) for name in (*_FILLS, *_UNITS)}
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

    unpack = not (encoding or {}).keys() & {"scale_factor", "add_offset", "_Unsigned"}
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

    valid, written = [-np.inf, np.inf], ["-inf", "inf"]
    names = ["valid_range"] * 2 if len(found["valid_range"]) == 2 else ["valid_min", "valid_max"]
    for side, name in enumerate(names if "valid_range" in masks.applied else ()):
        if not len(found[name]):
            continue
        given = found[name][side if name == "valid_range" else 0]
        written[side] = str(given)
        # A bound is for the unpacked values if it is a float for integers, or cannot be stored.
        floats = np.asarray(attributes[name]).dtype.kind == "f"
        if (floats and packing.scaled and stored.kind != "f") or as_stored(given) is None:
            rounding = abs(packing.scale) / 100 * (packing.scaled and stored.kind != "f")
            valid[side] = float(given) + (rounding if side else -rounding)
        else:
            written[side] = str(as_stored(given))
            side ^= bool(packing.scale < 0)
            valid[side] = float(packing.span(as_stored(given))[side])

    fills = (name for name in _FILLS if name in masks.applied and unpack)
    codes = ((name, as_stored(v)) for name in fills for v in found[name] if not np.isnan(v))
    missing = tuple((name, code) for name, code in codes if code is not None)
    range_text = f"valid_range of {' to '.join(written)}" * bool(np.isfinite(valid).any())
    bounds = min(valid), max(valid)
    return Conventions(packing, unpack, missing, bounds, range_text, masks, where, earlier)


def _first_float(values: NDArray[Any], default: float) -> Any:
    """Give the first value, or `default`. A float keeps its dtype, which sets the result's."""
    if not len(values):
        return default
    return values[0] if values.dtype.kind == "f" else np.float64(values[0])
