"""Partial sums as bytes that can be checked, and that run no code when they are read."""

from __future__ import annotations

import dataclasses
import hashlib
import io
import json
import sys
from typing import Any

import numpy as np

_HASH = hashlib.sha256().digest_size


def _fields(item: Any) -> dict[str, Any] | None:
    """Give the fields of a record: a named tuple or a dataclass."""
    if dataclasses.is_dataclass(item):
        return {each.name: getattr(item, each.name) for each in dataclasses.fields(item)}
    return item._asdict() if hasattr(item, "_asdict") else None


def _record_type(module: str, name: str) -> Any:
    """Look up a record class of daskcum, and refuse anything else that a file may name."""
    kind = getattr(sys.modules.get(module), name, None) if module.startswith("daskcum.") else None
    if not (
        isinstance(kind, type) and (dataclasses.is_dataclass(kind) or hasattr(kind, "_fields"))
    ):
        raise TypeError(f"{module}.{name} is no record of sums")
    return kind


def dumps(facts: Any, value: Any) -> bytes:
    """Serialise JSON `facts` and nested records or containers of arrays, with a checksum."""
    arrays: list[Any] = []

    def shape(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic):
            arrays.append(np.asarray(item))
            return {"array": isinstance(item, np.ndarray)}
        if (fields := _fields(item)) is not None:
            return {"record": [type(item).__module__, type(item).__name__, shape(fields)]}
        if isinstance(item, dict):
            return {"dict": [[shape(key), shape(each)] for key, each in item.items()]}
        if isinstance(item, tuple):
            return {"tuple": list(map(shape, item))}
        return list(map(shape, item)) if isinstance(item, list) else item

    file = io.BytesIO()
    file.write(json.dumps([facts, shape(value)], default=int).encode() + b"\n")
    for array in arrays:
        np.lib.format.write_array(file, array, allow_pickle=False)
    return hashlib.sha256(file.getbuffer()).digest() + file.getvalue()


def loads(content: bytes | None) -> tuple[Any, Any] | None:
    """Give the `facts` and `value` of `dumps`, or None if damaged or of another version."""
    if not content or hashlib.sha256(memoryview(content)[_HASH:]).digest() != content[:_HASH]:
        return None
    file = io.BytesIO(content)
    file.seek(_HASH)

    def filled(item: Any) -> Any:
        match item:
            case {"array": is_array}:
                array = np.lib.format.read_array(file, allow_pickle=False)
                return array if is_array else array[()]
            case {"record": [module, name, fields]}:
                return _record_type(module, name)(**filled(fields))
            case {"dict": pairs}:
                return {filled(key): filled(each) for key, each in pairs}
            case {"tuple": items}:
                return tuple(map(filled, items))
        return list(map(filled, item)) if isinstance(item, list) else item

    facts, shape = json.loads(file.readline())
    try:
        return facts, filled(shape)
    except TypeError:  # another version wrote it
        return None
