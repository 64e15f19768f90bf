"""`TensorStack`: a result for each group, cell or window."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from daskcum._algebra.extraction import diagonal
from daskcum._algebra.reductions import lane_norms
from daskcum._engine.boxes import whole_block
from daskcum._engine.values import apply
from daskcum._layout import rank
from daskcum._names import find, find_variables
from daskcum._planning.limits import whole_number
from daskcum._results import operands, stack_arrays, stack_labels
from daskcum._results.collection import Collection
from daskcum._results.tensor import SymmetricTensor
from daskcum._results.tensor_set import TensorSet
from daskcum._samples.summary import NO_COUNTS, Summary
from daskcum._steps import description, questions
from daskcum._steps.contract import contract_members
from daskcum._steps.pool import pool
from daskcum._steps.residuals import Residuals
from daskcum._steps.route import computed_unless_lazy, convert
from daskcum._steps.standardize import Standardize
from daskcum._steps.whiten import Whiten
from daskcum._tensors.bundle import Bundle
from daskcum._tensors.dataset import attributes_of_values

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def _counts_of(summary: Summary) -> dict[str, Any]:
    return {name: getattr(summary, name) for name in NO_COUNTS}


class TensorStack(Collection):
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

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the dimensions, with any groups or windows before those that were kept."""
        return self._bundle.members.dims

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of members along each dimension."""
        return self._bundle.members.grid.shape

    @property
    def coords(self) -> xr.Coordinates:
        """The labels of the members."""
        return self._bundle.members.coords.copy().coords  # type: ignore[no-any-return]

    @property
    def kind(self) -> str:
        """One of "cumulant", "moment", "central_moment" and "kstat"; "tensor" for errors."""
        return self._bundle.kind

    @property
    def orders(self) -> tuple[int, ...]:
        """The orders that each member has."""
        return self._bundle.orders

    @cached_property
    def _counts(self) -> xr.Dataset:
        stack = questions.up_to(self._bundle, 1)
        counts = apply("counts", _counts_of, stack.summary)
        arrays = stack.gathered(counts, len(NO_COUNTS))
        return stack_arrays.as_dataset(stack, {f"_{name}": each for name, each in arrays.items()})

    @property
    def n_samples(self) -> xr.DataArray:
        """The number of rows in each member. For lazy data, this reads it once."""
        return self._counts["_n_samples"].copy().rename("n_samples")

    @property
    def n_omitted(self) -> xr.DataArray:
        """The number of incomplete rows that ``nan_policy="omit"`` dropped from each member."""
        return self._counts["_n_omitted"].copy().rename("n_omitted")

    @property
    def total_weight(self) -> xr.DataArray:
        """The sum of each member's weights, which is `n_samples` if there are none."""
        return self._counts["_total_weight"].copy().rename("total_weight")

    def __getitem__(self, order: int) -> TensorStack:
        """Give the stack of one order's tensors."""
        return self._of(questions.one_order(self._bundle, self._order(order)))

    def __iter__(self) -> Iterator[int]:
        return iter(self.orders)

    def describe(self, level: float | None = None) -> xr.Dataset:
        """Give each member's ``mean``, ``std``, ``skewness`` and excess ``kurtosis``, by variable.

        As for `TensorSet.describe`, only the diagonals are computed, and a `level` adds the error
        and the interval of each.

        Examples
        --------
        >>> dc.cumulants([0, 0, 0, 4, 4], window=4).describe().skewness.values.round(3)
        array([[1.155],
               [0.   ]])
        """
        return stack_arrays.as_dataset(self._bundle, description.describe(self._bundle, level))

    def contract(self, vector: Any, times: int | None = None) -> Any:
        """Contract each member's highest order, as `SymmetricTensor.contract` does.

        Returns
        -------
        DataArray or TensorStack
            With all modes, each member's statistic of ``x @ vector``. Otherwise a stack of
            tensors of order ``order - times``.

        Examples
        --------
        >>> dc.moments([[1, 2], [3, 4]], window=1)[2].contract([1, 1]).values
        array([ 9., 49.])
        """
        order = self._order(None)
        times = order if times is None else whole_number(times, "times", 0, order)
        values = operands.per_variable(vector, self.variables, 1, "the vector")
        if not times:
            return self[order]
        left = self._of(contract_members(self[order]._bundle, values, times))
        return left.entry(*[0] * order) if times == order else left

    def norm(self, p: float = 2) -> xr.DataArray:
        """Give the `p`-norm of each member's highest order, as `SymmetricTensor.norm` does.

        Examples
        --------
        >>> dc.moments([[1, 2], [3, 4]], window=1)[2].norm().values
        array([ 5., 25.])
        """
        tensor = self._bundle.values[self._order(None)]
        node = apply("norm", lane_norms, whole_block(tensor), tensor.layout, operands.norm_power(p))
        return stack_arrays.labelled(self._bundle, "norm", node)

    def map(self, function: Callable[[Any], Any]) -> Any:
        """Apply any function to each member, with only a few of them in memory at a time.

        Parameters
        ----------
        function : callable
            It takes a computed member, as `sel` gives it. It gives a number, an array, a Series,
            a frame or a `DataArray`, of one shape for all members. Or it gives several of those:
            in a dict, a `Dataset`, or a named tuple of unlike arrays, as `analysis.jade` does.

        Returns
        -------
        DataArray or Dataset
            Over the stack's dimensions, and then those of the values. A member that is all NaN
            is not passed to `function`, and gives NaN.

        Examples
        --------
        >>> stack = dc.moments([[1, 2], [3, 4]], 2, window=1)
        >>> stack.map(lambda member: np.trace(member[2])).values
        array([ 5., 25.])
        """
        if not callable(function):
            raise TypeError(f"map takes a function of one member, not {function!r:.80}")
        cls = self._member_class()
        return stack_arrays.mapped(self._bundle, lambda member: function(cls._of(member)))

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
        order = self._order(len(variables))
        chosen = [find_variables([each], self.variables)[0] for each in variables]
        stack, places = questions.narrowed(questions.one_order(self._bundle, order), chosen)
        place = rank(((stack.layout.n, order),), np.sort(places))
        node = apply("entry", np.take, whole_block(stack.values[order]), place, -1)
        return self._named(stack_arrays.labelled(stack, "entry", node), order)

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
        stack = questions.diagonals(questions.one_order(self._bundle, order))
        node = diagonal(stack.values[order])
        return self._named(stack_arrays.labelled(stack, "entry", node, len(self.variables)), order)

    def _named(self, array: xr.DataArray, order: int) -> xr.DataArray:
        scaling = self._bundle.origin.scaling
        name = "_".join(filter(None, [scaling, self.kind, str(order)]))
        return array.rename(name).assign_attrs(attributes_of_values(self._bundle, order))

    def _member_class(self) -> type[SymmetricTensor | TensorSet]:
        return SymmetricTensor if self._bundle.members.one_order else TensorSet

    def _then(self, bundle: Bundle) -> Any:
        """Give a stack, or a single result if no dimension is left. It is lazy if this one is."""
        cls = TensorStack if bundle.is_stack else self._member_class()
        return cls._of(computed_unless_lazy(self._bundle, bundle))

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
        """Merge the members along some dimensions, as `merge` does, with any errors.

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
        axes = sorted({find(name, self.dims, "dimension") for name in names})
        return self._then(pool(self._bundle, axes))

    def standardize(self, constant: str = "nan") -> TensorStack:
        """Standardise each member, as `TensorSet.standardize` does.

        Parameters
        ----------
        constant : {"nan", "raise"}
            Whether a variable that is constant in some member gives NaN there, or is refused.

        Examples
        --------
        >>> dc.cumulants([0, 0, 0, 4], window=3).standardize().entry(0, 0, 0).values.round(3)
        array([  nan, 0.707])
        """
        return self._after(Standardize(constant))

    def whiten(self, rank: int | None = None) -> TensorStack:
        """Whiten each member, as `TensorSet.whiten` does. A singular one is NaN.

        Examples
        --------
        >>> stack = dc.cumulants([[0, 1], [1, 0], [4, 4], [7, 8]], 2, window=3)
        >>> stack.whiten().diagonal().values
        array([[ 1.,  1.],
               [nan, nan]])
        """
        return self._after(Whiten.of(rank, self.variables))

    def residuals(self, on: Any) -> TensorStack:
        """Regress within each member, as `TensorSet.residuals` does.

        Examples
        --------
        >>> data = {"y": [1, 1, 3, 7, 0, 4, 0, 4], "x": [0, 1, 2, 3, 0, 0, 1, 1]}
        >>> dc.cumulants(data, window=4, step=4).residuals("x").entry("y", "y").values
        array([1., 4.])
        """
        return self._after(Residuals.of(on, self.variables))

    def to_moments(self, central: bool = False) -> TensorStack:
        """Give each member's raw or central moments.

        Examples
        --------
        >>> dc.cumulants([1, 3, 5], window=2).to_moments().entry(0, 0).values
        array([ 5., 17.])
        """
        return self._of(convert(self._bundle, "central_moment" if central else "moment"))

    def to_cumulants(self) -> TensorStack:
        """Give each member's plain cumulants.

        Examples
        --------
        >>> dc.moments([1, 3, 7], window=2).to_cumulants().entry(0, 0).values
        array([1., 4.])
        """
        return self._of(convert(self._bundle, "cumulant"))

    def to_kstats(self) -> TensorStack:
        """Give each member's k-statistics, which are NaN at orders above its number of rows.

        Examples
        --------
        >>> dc.cumulants([1, 3, 7], window=2).to_kstats().entry(0, 0).values
        array([2., 8.])
        """
        return self._of(convert(self._bundle, "kstat"))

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
        return stack_arrays.to_pandas(questions.one_order(self._bundle, self._order(order)))
