"""Short hashes that tell values apart, the same in every process."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np


def digest(*parts: Any) -> str:
    """Hash arrays by their content and anything else by its repr."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(repr(part.shape).encode())
            state.update(np.ascontiguousarray(part).data)
        else:
            state.update(repr(part).encode() + b"\0")
    return state.hexdigest()[:32]
