"""Short hashes that tell values apart, the same in every process; and names that none shares."""

from __future__ import annotations

import hashlib
import os
import random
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


# A generator of our own: users seed the global one, and `uuid` asks the system every time.
_names = random.Random()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_names.seed)


def unique_name(label: str) -> str:
    """Name some tasks, so that no others on any cluster have their keys."""
    return f"{label}-{_names.getrandbits(128):032x}"
