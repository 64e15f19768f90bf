"""`SymmetricTensor`: one tensor, with each unique entry held once."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from dask.delayed import Delayed

from daskcum._extras import da
from daskcum._layout import Floats
from daskcum._names import find
from daskcum._results import construction, conversion, entries
from daskcum._results.algebra import Algebra

if TYPE_CHECKING:
    import xarray as xr


class SymmetricTensor(Algebra):
    """A tensor that no permutation of its indices changes, held in blocks.

    Index it as a NumPy array, with the indices in any order. It is a Dask collection:
    if it is lazy, reading entries computes only what they need.

    Examples
    --------
    >>> t = dc.moment([[1, 2], [3, 4]], 3)
    >>> t[1, 0, 0], t[0, 0, 1]
    (19.0, 19.0)
    >>> t[0, :, :]
    array([[14., 19.],
           [19., 26.]])
    """

    @classmethod
    def from_dense(
        cls, array: Any, *, variables: Iterable[Any] | None = None, block_size: int | None = None
    ) -> SymmetricTensor:
        """Make a tensor from a dense array.

        Parameters
        ----------
        array : array_like of shape (n, ..., n)
        variables : sequence of str, optional
        block_size : int, optional

        Raises
        ------
        ValueError
            If the array is not symmetric, beyond rounding.

        Examples
        --------
        >>> dc.SymmetricTensor.from_dense([[1, 2], [2, 3]]).packed()
        array([1., 2., 3.])
        """
        return cls._of(construction.from_dense(array, variables, block_size))

    @classmethod
    def from_packed(
        cls,
        values: Any,
        n: int,
        order: int,
        *,
        variables: Iterable[Any] | None = None,
        block_size: int | None = None,
    ) -> SymmetricTensor:
        """Make a tensor from its unique entries, in the order of `packed`.

        Parameters
        ----------
        values : array_like of length ``C(n + order - 1, order)``
        n : int
            Number of variables.
        order : int
        variables : sequence of str, optional
        block_size : int, optional

        Examples
        --------
        >>> dc.SymmetricTensor.from_packed([1, 2, 3], n=2, order=2)[1, 0]
        2.0
        """
        return cls._of(construction.from_packed(values, n, order, variables, block_size))

    @property
    def order(self) -> int:
        """The number of modes."""
        return self._tensor.layout.order

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense tensor."""
        return (len(self.variables),) * self.order

    def __getitem__(self, key: Any) -> Any:
        return entries.select(self._bundle, key)

    def sel(self, *variables: Any) -> Any:
        """Read an entry by the names of its variables.

        Parameters
        ----------
        *variables : str or slice
            A name for each mode. Modes that get a slice, or nothing, stay in the result.

        Returns
        -------
        float or ndarray

        Examples
        --------
        >>> dc.moment({"a": [1, 3], "b": [2, 4]}, 3).sel("b", "a", "a")
        19.0
        """
        return self[
            tuple(v if isinstance(v, slice) else find(v, self.variables) for v in variables)
        ]

    def packed(self) -> Floats:
        """Give the unique entries as a vector.

        Their order is that of ``itertools.combinations_with_replacement(range(n), order)``,
        which is also the vector form of R's PerformanceAnalytics.

        Examples
        --------
        >>> dc.moment([[1, 2], [3, 4]], 3).packed()
        array([14., 19., 26., 36.])
        """
        return entries.packed(self._tensor)

    def block(self, block_index: Sequence[int]) -> Floats:
        """Give one dense block.

        Parameters
        ----------
        block_index : sequence of int
            The block's place along each mode, sorted or not.

        Examples
        --------
        >>> dc.moment([[1, 2, 3]], 2, block_size=2).block((0, 1))
        array([[3.],
               [6.]])
        """
        layout = self._tensor.layout
        if len(block_index) != self.order:
            raise entries.BadIndexError(
                f"a block multi-index of this tensor has {self.order} parts, not {len(block_index)}"
            )
        places = (entries.position(j, layout.side, "index of a block") for j in block_index)
        return entries.dense(self._tensor, [layout.span(j) for j in places])

    def to_delayed(self) -> dict[tuple[int, ...], Delayed]:
        """Map each sorted block multi-index to the `dask.delayed` object of its dense block.

        Examples
        --------
        >>> blocks = dc.moment([[1, 2, 3]], 2, block_size=2).to_delayed()
        >>> list(blocks), blocks[1, 1].compute()
        ([(0, 0), (0, 1), (1, 1)], array([[9.]]))
        """
        return conversion.to_delayed(self._tensor)

    def unfold(self) -> Floats:
        """Give the dense ``n`` by ``n ** (order - 1)`` matrix.

        Examples
        --------
        >>> dc.moment([[1, 2], [3, 4]], 3).unfold()
        array([[14., 19., 19., 26.],
               [19., 26., 26., 36.]])
        """
        return self.to_numpy().reshape(len(self.variables), -1)

    def to_numpy(self) -> Floats:
        """Give the dense tensor, as ``np.asarray`` also does.

        Raises
        ------
        ValueError
            If it would not fit in memory.

        Examples
        --------
        >>> dc.moment([[1, 2], [3, 4]], 3).to_numpy().shape
        (2, 2, 2)
        """
        return entries.dense(self._tensor, [range(size) for size in self.shape])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        if copy is False:
            raise ValueError("the dense form of a SymmetricTensor is always a copy")
        return self.to_numpy().astype(dtype, copy=False)

    def to_dask(self) -> da.Array:
        """Give the dense tensor as a lazy dask array.

        Examples
        --------
        >>> float(dc.moment([[1, 2], [3, 4]], 3).to_dask().sum())
        185.0
        """
        return conversion.to_dask(self._tensor)

    def to_xarray(self) -> xr.DataArray:
        """Give the dense tensor, labelled along ``i1``, ``i2``, ...; lazy if this one is.

        Examples
        --------
        >>> t = dc.moment({"a": [1, 3], "b": [2, 4]}, 2)
        >>> float(t.to_xarray().sel(i1="b", i2="a"))
        7.0
        """
        dataset = conversion.to_xarray(self._bundle.without_errors())
        return next(iter(dataset.data_vars.values()))
