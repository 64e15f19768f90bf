"""What `SymmetricTensor` and `TensorSet` share, as results for one set of samples."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from daskcum._engine.session import Session
from daskcum._layout import Floats
from daskcum._names import find_variables
from daskcum._results import conversion, entries
from daskcum._results.collection import Collection
from daskcum._results.entries import packed
from daskcum._samples.summary import Summary
from daskcum._steps.questions import one_order
from daskcum._tensors.bundle import Bundle

if TYPE_CHECKING:
    import pandas as pd


class Result(Collection):
    @cached_property
    def _summary(self) -> Summary:
        summary: Summary = Session().value(self._bundle.summary, "daskcum: reading")
        return summary

    @property
    def block_size(self) -> int:
        """The number of variables along each side of a block."""
        return self._bundle.layout.block_size

    @property
    def nbytes(self) -> int:
        """The bytes that the unique entries take, without standard errors."""
        return sum(tensor.layout.nbytes for tensor in self._bundle.values.values())

    def entry(self, *variables: Any) -> float:
        """Give one entry.

        Parameters
        ----------
        *variables : str or int
            A name or a position for each mode. Their number is the order.

        Examples
        --------
        >>> dc.moments({"a": [1, 3], "b": [2, 4]}).entry("b", "a", "a")
        19.0
        """
        places = tuple(find_variables([each], self.variables)[0] for each in variables)
        return float(entries.select(self._one_order(len(variables)), places))

    def diagonal(self, order: int | None = None) -> Floats:
        """Give ``t[i, ..., i]`` for each variable `i`: its own statistic of an order.

        Parameters
        ----------
        order : int, optional
            By default, the highest.

        Examples
        --------
        >>> dc.moment([[1, 2], [3, 4]], 3).diagonal()
        array([14., 36.])
        >>> dc.moments([[1, 2], [3, 4]]).diagonal(2)
        array([ 5., 10.])
        """
        return entries.diagonal_of(self._one_order(order))

    def to_pandas(self, order: int | None = None) -> pd.DataFrame:
        """Give a row for each unique entry: variables, ``value``, any ``stderr`` or ``count``.

        Parameters
        ----------
        order : int, optional
            By default, the highest.

        Examples
        --------
        >>> dc.moment({"a": [1, 3], "b": [2, 4]}, 2).to_pandas()
          i1 i2  value
        0  a  a    5.0
        1  a  b    7.0
        2  b  b   10.0
        """
        return conversion.to_pandas(self._one_order(order))

    def _one_order(self, order: int | None) -> Bundle:
        order = self._order(order)
        return self._bundle if len(self._bundle.orders) == 1 else one_order(self._bundle, order)

    def __eq__(self, other: object) -> bool:
        """Compare kinds, variables and every entry. This computes lazy results."""
        if type(other) is not type(self):
            return NotImplemented
        mine, theirs = self._bundle, other._bundle
        if (mine.kind, mine.variables) != (theirs.kind, theirs.variables):
            return False
        if list(mine.values) != list(theirs.values):
            return False
        mine.check_whole()
        return all(
            np.array_equal(packed(tensor), packed(theirs.values[order]), equal_nan=True)
            for order, tensor in mine.values.items()
        )

    __hash__ = None  # type: ignore[assignment]
