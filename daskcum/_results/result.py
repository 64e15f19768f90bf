"""What `SymmetricTensor` and `TensorSet` share: their facts, and linear steps."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from daskcum._engine.session import Session
from daskcum._names import find_variables
from daskcum._planning.limits import check_tensor
from daskcum._results import html, operands, text
from daskcum._results.collection import Collection
from daskcum._results.entries import packed
from daskcum._samples.summary import Summary
from daskcum._steps import steps
from daskcum._tensors.bundle import TensorBundle


class Result(Collection[TensorBundle]):
    def __repr__(self) -> str:
        return text.describe(type(self).__name__, self._bundle)

    def _repr_html_(self) -> str:
        bundle = self._bundle
        return html.card(type(self).__name__, text.state(bundle), text.facts(bundle), bundle.layout)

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

    @property
    def stderr(self) -> Self | None:
        """The standard error of each entry if ``errors`` was asked for and kept, else None."""
        bundle = self._bundle
        if not bundle.errors:
            return None
        return self._of(replace(bundle.only_errors(), origin=bundle.origin.then("stderr")))

    @property
    def counts(self) -> Self | None:
        """The number of rows behind each entry with ``nan_policy="pairwise"``, else None."""
        bundle = self._bundle
        if not bundle.counts:
            return None
        return self._of(replace(bundle.only_counts(), origin=bundle.origin.then("counts")))

    def subset(self, variables: Any) -> Self:
        """Keep some variables, in the given order. Standard errors and counts are kept too.

        Parameters
        ----------
        variables : sequence of str or int
            Names or positions. Whole numbers are names if all of them are; where that is in
            doubt, pass ``"1"`` for the name, or ``result.variables[1]`` for the position.

        Examples
        --------
        >>> dc.moment({"a": [1, 3], "b": [2, 4]}, 2).subset(["b"]).packed()
        array([10.])
        """
        return self._of(steps.subset(self._bundle, find_variables(variables, self.variables)))

    def transform(self, matrix: Any) -> Self:
        """Apply a matrix to every mode, which gives the result for ``x @ matrix.T``.

        Parameters
        ----------
        matrix : array_like of shape (m, n), or DataFrame
            A frame's columns are matched to the variables, and its index names the new ones.

        Warns
        -----
        UserWarning
            If rounding may leave fewer than six digits, as in a close hedge.

        Examples
        --------
        >>> dc.moment([[1, 2], [3, 4]], 2).transform([[1, 1]]).packed()
        array([29.])
        """
        values = operands.per_variable(matrix, self.variables, 2, "the matrix")
        check_tensor(len(values), 1 if self._bundle.source else self._bundle.layout.order)
        names = operands.new_variables(matrix, len(values))
        return self._of(steps.transform(self._bundle, values, names))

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
