"""`TensorStack`: a result for each group, cell or window."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from daskcum._algebra.extraction import diagonal_places
from daskcum._layout import rank
from daskcum._names import BadNameError, find, find_variables
from daskcum._results import html, operands, stack_arrays, stack_labels, text
from daskcum._results.collection import Collection
from daskcum._results.tensor import SymmetricTensor
from daskcum._results.tensor_set import TensorSet
from daskcum._sums.stacks import regrouping, steps
from daskcum._sums.stacks.bundle import StackBundle
from daskcum._tensors.bundle import check_kind_and_orders

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class TensorStack(Collection[StackBundle]):
    """The results for many groups, cells or windows, and a Dask collection.

    An estimator gives one with `by`, `keep`, `window` or `halflife`. A member that is empty,
    or too short, is NaN.

    Examples
    --------
    >>> s = dc.cumulants({"x": [0, 4, 1, 3], "site": list("aabb")}, order=2, by="site")
    >>> s.dims, s.shape
    (('site',), (2,))
    >>> s.entry("x", "x").values
    array([4., 1.])
    >>> s.sel(site="b")[1][0]
    2.0
    """

    def __repr__(self) -> str:
        return text.describe("TensorStack", self._bundle)

    def _repr_html_(self) -> str:
        return html.card("TensorStack", text.state(self._bundle), text.facts(self._bundle))

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the dimensions: any groups or windows, then those that were kept."""
        return self._bundle.dims

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of members along each dimension."""
        return self._bundle.grid.shape

    @property
    def coords(self) -> xr.Coordinates:
        """The labels of the members."""
        return self._bundle.coords.copy().coords  # type: ignore[no-any-return]

    @property
    def kind(self) -> str:
        """One of "cumulant", "moment", "central_moment" and "kstat"; "tensor" for errors."""
        return self._bundle.kind

    @property
    def orders(self) -> tuple[int, ...]:
        """The orders that each member has."""
        return self._bundle.orders

    @property
    def stderr(self) -> TensorStack | None:
        """The stack of standard errors if ``errors`` was asked for and kept, else None."""
        return self._then(steps.errors(self._bundle)) if self._bundle.error_method else None

    @cached_property
    def _n_samples(self) -> xr.DataArray:
        return stack_arrays.labelled(self._bundle, "n_samples", ..., "n_samples")

    @property
    def n_samples(self) -> xr.DataArray:
        """The number of rows in each member. For lazy data, this reads it once."""
        return self._n_samples.copy()

    def _order(self, order: int | None) -> int:
        if order is not None and (isinstance(order, bool) or order not in self.orders):
            raise BadNameError(f"no order {order!r}; this stack has orders {list(self.orders)}")
        return max(self.orders) if order is None else int(order)

    def entry(self, *variables: Any) -> xr.DataArray:
        """Give one entry of each member.

        Parameters
        ----------
        *variables : str or int
            A name or a position for each mode. Their number is the order.

        Examples
        --------
        >>> dc.moments([[1, 2], [3, 4]], window=1).entry(0, 1, 1).values
        array([ 4., 48.])
        """
        order, n = self._order(len(variables)), len(self.variables)
        chosen = sorted(find_variables([each], self.variables)[0] for each in variables)
        place = int(rank(((n, order),), np.array([chosen]))[0])
        return stack_arrays.labelled(self._bundle, f"value_{order}", place, f"{self.kind}_{order}")

    def diagonal(self, order: int | None = None) -> xr.DataArray:
        """Give each variable's own statistic of an order, along a last dimension ``variable``.

        Parameters
        ----------
        order : int, optional
            By default, the highest.

        Examples
        --------
        >>> dc.moments([[1, 2], [3, 4]], window=1).diagonal(2).values
        array([[ 1.,  4.],
               [ 9., 16.]])
        """
        order = self._order(order)
        places = diagonal_places(len(self.variables), order)
        return stack_arrays.labelled(self._bundle, f"value_{order}", places, f"{self.kind}_{order}")

    def _then(self, stack: StackBundle) -> Any:
        """Give a step's result: lazy if this stack is, and a single one if it has no dimension."""
        found = stack if stack.dims else regrouping.member(stack, stack.batches)
        cls: Any = TensorStack if stack.dims else SymmetricTensor if stack.lone else TensorSet
        return cls._of(found if self._bundle.lazy else found.computed())

    def sel(self, labels: Mapping[str, Any] | None = None, /, **more: Any) -> Any:
        """Choose members by their labels, as in xarray.

        Parameters
        ----------
        labels, **more
            For some dimensions, a label, a list or a slice; also xarray's ``method`` and
            ``tolerance``.

        Returns
        -------
        TensorStack or TensorSet
            A single result once every dimension is fixed; of `cumulant` and `moment`,
            a `SymmetricTensor`.

        Examples
        --------
        >>> dc.cumulants([0, 2, 4, 9], by=[7, 7, 8, 8]).sel(group=8)[1][0]
        6.5
        """
        return self._then(stack_labels.chosen(self._bundle, "sel", {**(labels or {}), **more}))

    def isel(self, positions: Mapping[str, Any] | None = None, /, **more: Any) -> Any:
        """Choose members by their positions. It gives what `sel` does.

        Examples
        --------
        >>> dc.cumulants([0, 2, 4, 9], window=2).isel(window=-1)[1][0]
        6.5
        """
        return self._then(stack_labels.chosen(self._bundle, "isel", {**(positions or {}), **more}))

    def pool(self, dim: Any = None) -> Any:
        """Merge the members along some dimensions, as `merge` does. Errors are dropped.

        Parameters
        ----------
        dim : str or sequence of str, optional
            By default, all.

        Returns
        -------
        TensorStack or TensorSet

        Raises
        ------
        ValueError
            For windows that overlap or decay.

        Examples
        --------
        >>> dc.cumulants([0, 0, 0, 4], by=[7, 7, 8, 8]).pool("group")[4].packed()
        array([-6.])
        """
        names = self.dims if dim is None else [dim] if isinstance(dim, str) else list(dim)
        check_kind_and_orders(self.kind, self.orders, "pool")
        axes = sorted({find(name, self.dims, "dimension") for name in names})
        if self._bundle.overlapping and "window" in names:
            raise ValueError(
                "cannot pool windows that overlap or decay, as rows would count unequally; "
                "group the rows with by=, or use a step as long as the window"
            )
        return self._then(regrouping.pool(self._bundle, axes))

    def _step(self, stack: StackBundle) -> TensorStack:
        return self._then(stack)  # type: ignore[no-any-return]

    def standardize(self) -> TensorStack:
        """Standardise each member. A constant variable gives NaN, and errors are dropped.

        Examples
        --------
        >>> dc.cumulants([0, 0, 0, 4], window=3).standardize().entry(0, 0, 0).values.round(3)
        array([  nan, 0.707])
        """
        return self._step(steps.standardize(self._bundle))

    def subset(self, variables: Any) -> TensorStack:
        """Keep some variables, by name or position, and their errors.

        Examples
        --------
        >>> dc.cumulants({"a": [1, 3], "b": [2, 4]}, window=2).subset(["b"]).variables
        ('b',)
        """
        return self._step(steps.subset(self._bundle, find_variables(variables, self.variables)))

    def transform(self, matrix: Any) -> TensorStack:
        """Give each member for ``x @ matrix.T``, as `TensorSet.transform` does.

        Examples
        --------
        >>> dc.moments([[1, 2], [3, 4]], window=1).transform([[1, 1]]).entry(0, 0).values
        array([ 9., 49.])
        """
        values = operands.per_variable(matrix, self.variables, 2, "the matrix")
        names = operands.new_variables(matrix, len(values))
        return self._step(steps.transform(self._bundle, values, names))

    def to_moments(self, central: bool = False) -> TensorStack:
        """Give each member's raw or central moments.

        Examples
        --------
        >>> dc.cumulants([1, 3, 5], window=2).to_moments().entry(0, 0).values
        array([ 5., 17.])
        """
        return self._step(steps.convert(self._bundle, "central_moment" if central else "moment"))

    def to_cumulants(self) -> TensorStack:
        """Give each member's plain cumulants.

        Examples
        --------
        >>> dc.moments([1, 3, 7], window=2).to_cumulants().entry(0, 0).values
        array([1., 4.])
        """
        return self._step(steps.convert(self._bundle, "cumulant"))

    def to_kstats(self) -> TensorStack:
        """Give each member's k-statistics, which are NaN at orders above its number of rows.

        Examples
        --------
        >>> dc.cumulants([1, 3, 7], window=2).to_kstats().entry(0, 0).values
        array([2., 8.])
        """
        return self._step(steps.convert(self._bundle, "kstat"))

    def to_xarray(self) -> xr.Dataset:
        """Give the arrays of the store, with the unique entries last; lazy if this stack is.

        Examples
        --------
        >>> dc.cumulants([[1, 2], [3, 4]], window=1).to_xarray().cumulant_2.dims
        ('window', 'entry_2')
        """
        return stack_arrays.to_xarray(self._bundle)

    def to_pandas(self, order: int | None = None) -> pd.DataFrame:
        """Give a row for each member and unique entry of an order, by default the highest.

        Examples
        --------
        >>> dc.moments({"a": [1, 3], "site": ["x", "y"]}, by="site").to_pandas(2)
          site i1 i2  value
        0    x  a  a    1.0
        1    y  a  a    9.0
        """
        return stack_arrays.to_pandas(self._bundle, self._order(order))
