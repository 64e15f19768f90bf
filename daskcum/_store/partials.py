"""Partial sums as bytes that can be checked, and that run no code when they are read."""

from __future__ import annotations

import hashlib
import io
import json
from typing import Any

import numpy as np

_HASH = hashlib.sha256().digest_size


def dumps(facts: Any, value: Any) -> bytes:
    """Write any nest of dicts, lists and tuples of arrays, after `facts` that JSON can hold."""
    arrays: list[Any] = []

    def shape(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            arrays.append(item)
            return {"array": len(arrays) - 1}
        if isinstance(item, dict):
            return {"dict": [[key, shape(each)] for key, each in item.items()]}
        return list(map(shape, item)) if isinstance(item, list | tuple) else item

    file = io.BytesIO()
    file.write(json.dumps([facts, shape(value)], default=int).encode() + b"\n")
    for array in arrays:
        np.lib.format.write_array(file, array, allow_pickle=False)
    return hashlib.sha256(file.getbuffer()).digest() + file.getvalue()


def loads(content: bytes | None) -> tuple[Any, Any] | None:
    """Give the facts and the value, or None if the bytes are not those that were written."""
    if not content or hashlib.sha256(memoryview(content)[_HASH:]).digest() != content[:_HASH]:
        return None
    file = io.BytesIO(content)
    file.seek(_HASH)

    def filled(item: Any) -> Any:
        if isinstance(item, dict) and "array" in item:
            return np.lib.format.read_array(file, allow_pickle=False)
        if isinstance(item, dict):
            return {key: filled(each) for key, each in item["dict"]}
        return list(map(filled, item)) if isinstance(item, list) else item

    facts, shape = json.loads(file.readline())
    return facts, filled(shape)
