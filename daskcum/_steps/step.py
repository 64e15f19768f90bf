"""What a step is: a way from one result to another."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

from daskcum._algebra.polynomial import ByOrder
from daskcum._layout import Ints, Layout
from daskcum._samples.source import Source
from daskcum._tensors.bundle import Bundle
from daskcum._tensors.origin import Token
from daskcum._tensors.replicates import as_values, with_jackknife


class Step(ABC):
    """The same step serves a single result and a stack, whose blocks merely have more lanes."""

    #: Whether the new entries of some variables rest on the old entries of those alone.
    per_variable: ClassVar[bool] = False
    #: Whether it only picks entries, and so keeps every digit, and errors without replicates.
    exact: ClassVar[bool] = False

    @abstractmethod
    def token(self, bundle: Bundle) -> Token:
        """Return the step's identity. Stores hold a hash of it, so it must not change."""

    def check(self, bundle: Bundle) -> None:  # noqa: B027
        """Refuse a result that this step makes no sense for."""

    def layout(self, bundle: Bundle) -> Layout:
        """Give the layout of the new result."""
        return bundle.layout

    def risk(self, bundle: Bundle) -> str | None:
        """Name the way in which it can lose digits on the blocks, for `rounding.check`."""
        return None

    @abstractmethod
    def on_blocks(self, bundle: Bundle) -> Bundle:
        """Return the new tensors and their losses. The caller sets the origin and the source."""

    def on_replicates(self, bundle: Bundle) -> ByOrder:
        """Give the new replicates. By default they are just more lanes of the blocks."""
        return self.on_blocks(as_values(bundle)).values

    def with_errors(self, bundle: Bundle) -> Bundle:
        """Take the step on the blocks and on any replicates, whose spread gives the new errors."""
        after = self.on_blocks(bundle)
        if self.exact or not bundle.replicates:
            return after
        tensors = self.on_replicates(bundle)
        return with_jackknife(after, replace(bundle.replicates, tensors=tensors))

    def narrowed(self, chosen: Ints, n: int) -> tuple[Ints, Step] | None:
        """Return which of `n` old variables the `chosen` new ones need, and the step on those."""
        return None

    def on_rows(self, source: Source, order: int) -> Source | None:
        """Give the source of the new result, if it has one."""
        return None
