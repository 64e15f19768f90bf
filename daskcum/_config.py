"""Settings, under the key ``daskcum`` of Dask's configuration."""

from __future__ import annotations

from typing import Any

import dask

_DEFAULTS = {
    "batches-size": "64 MiB",
    "checkpoint-interval": "3 minutes",
    "progress": True,
    "progress-delay": 1.0,
    "wave-size": "256 MiB",
    "worker-timeout": None,
}


def setting(name: str) -> Any:
    return dask.config.get(f"daskcum.{name}", _DEFAULTS[name])
