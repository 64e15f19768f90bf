"""What `SymmetricTensor` and `TensorSet` share: their facts, linear steps, and being stored."""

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
from daskcum._statistics import steps
from daskcum._statistics.summary import Summary


class Result(Collection):
    def __init__(self) -> None:
        raise TypeError(
            f"a {type(self).__name__} is not made directly; use cumulants(), open_zarr(), "
            "SymmetricTensor.from_dense() and the like"
        )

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
    def variables(self) -> tuple[str, ...]:
        """The names of the variables; "0", "1" and so on if the data had none."""
        return self._bundle.variables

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

    def compute(self, **kwargs: Any) -> Self:
        """Compute all blocks, in waves that fit memory, and give a result that holds them.

        Parameters
        ----------
        **kwargs
            As for `dask.compute`. With any of them, the work is one Dask graph.

        Examples
        --------
        >>> import dask.array as da
        >>> dc.cumulants(da.arange(4, chunks=2), 2).compute()[2][0, 0]
        1.25
        """
        if not kwargs:
            return self._of(self._bundle.computed())
        self._bundle.check_fits()
        result: Self = super().compute(**kwargs)  # type: ignore[no-untyped-call]
        return result

    def subset(self, variables: Any) -> Self:
        """Keep some variables, in the given order. Standard errors are kept too.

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

    def to_zarr(
        self,
        store: Any,
        *,
        layout: str = "sorted",
        overwrite: bool = False,
        resume: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write a Zarr group. A lazy result is computed and written by the tasks.

        Parameters
        ----------
        store : path, URL or zarr store
        layout : {"sorted", "full"}
            Whether to write only the entries with sorted indices, or every permutation.
        overwrite : bool
            Replace a daskcum store. Nothing else is ever deleted.
        resume : bool
            Compute only the blocks that the store lacks. The data and the options must
            be those that it was begun with. With no store there, start afresh.
        storage_options : dict, optional
            Passed to fsspec for a URL.

        Raises
        ------
        FileExistsError
            If the path is taken, or another process is writing it.
        ValueError
            If the store to resume was begun with other data or options.

        Examples
        --------
        >>> dc.cumulants([0, 0, 0, 4]).to_zarr("z.zarr")
        >>> dc.open_zarr("z.zarr")[4][0, 0, 0, 0]
        -6.0
        """
        from daskcum._store.writing import write_store  # zarr is slow to import

        write_store(self._bundle, store, layout, overwrite, resume, storage_options)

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
