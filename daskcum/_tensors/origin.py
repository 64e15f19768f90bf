"""Where a result came from: its samples, its request and the steps since.

This one description gives a result's Dask token and its fingerprint. They differ only in what
stands for the samples: the names of lazy arrays, or the checksum of their content.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from daskcum._hashing import digest

_SCALINGS = {"standardize": "standardized", "whiten": "whitened"}
_KEEP_THE_SCALE = {"subset", "select", "member", "convert", "stderr", "low", "high", "replicate"}


class Token(NamedTuple):
    """The name and the arguments that identify a step."""

    name: str
    arguments: tuple[Any, ...] = ()


@dataclass(frozen=True, eq=False)
class Origin:
    #: Names the samples while they are not yet read.
    samples: str = ""
    #: What was asked of them. That of several results covers all their requests.
    request: str = ""
    steps: tuple[Token, ...] = ()
    first_scaling: str | None = None  #: before the steps, as a store tells it

    def then(self, name: str, *arguments: Any) -> Origin:
        return replace(self, steps=(*self.steps, Token(name, arguments)))

    @property
    def scaling(self) -> str | None:
        """Say "standardized" or "whitened", if the variables still are."""
        for name, _ in reversed(self.steps):
            if name not in _KEEP_THE_SCALE:
                return _SCALINGS.get(name)
        return self.first_scaling

    def trail(self, samples: str) -> str:
        """Hash the steps, from a hash of the samples. Stores hold this, so it must not change."""
        for step in self.steps:
            samples = digest(samples, *(step.arguments or [step.name]))
        return samples

    def identity(self, samples: str) -> str:
        return digest(self.trail(samples), self.request)


def joint_fingerprint(name: str, origins: Sequence[Origin | float], *summaries: Any) -> str:
    """Give the fingerprint of the samples behind several results, and any plain numbers."""
    remaining = iter(summaries)
    parts = (o.trail(next(remaining).fingerprint) if isinstance(o, Origin) else o for o in origins)
    return digest(name, *parts)
