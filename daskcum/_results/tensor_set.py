"""`TensorSet`: the tensors of several orders for one set of samples."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from daskcum._names import BadNameError
from daskcum._results import conversion
from daskcum._results.result import Result
from daskcum._results.tensor import SymmetricTensor
from daskcum._statistics import standardizing, whitening
from daskcum._statistics.conversion import convert

if TYPE_CHECKING:
    import xarray as xr


class TensorSet(Result, Mapping[int, SymmetricTensor]):
    """A read-only mapping from order to `SymmetricTensor`, and a Dask collection.

    Examples
    --------
    >>> c = dc.cumulants([0, 0, 0, 4], order=4)
    >>> c.kind, c.n_samples, list(c)
    ('cumulant', 4, [1, 2, 3, 4])
    >>> c[3][0, 0, 0]
    6.0
    """

    @property
    def kind(self) -> str:
        """One of "cumulant", "moment", "central_moment" and "kstat"; else "tensor"."""
        return self._bundle.kind

    @property
    def n_samples(self) -> int | None:
        """The number of rows used; None for tensors that did not come from samples.

        If lazy data does not tell it, this reads the data once.
        """
        return self._bundle.n_samples or self._summary.n_samples

    @property
    def n_omitted(self) -> int:
        """The number of incomplete rows that ``nan_policy="omit"`` dropped."""
        return 0 if self._bundle.n_samples else self._summary.n_omitted

    @property
    def total_weight(self) -> float | None:
        """The sum of the weights, which is `n_samples` if there are none."""
        known = self._bundle.n_samples
        return float(known) if known else self._summary.total_weight

    def __getitem__(self, order: int) -> SymmetricTensor:
        if order not in self._bundle.values:
            raise BadNameError(f"no order {order!r}; this result has orders {list(self)}")
        return SymmetricTensor._of(self._bundle.only(int(order)))

    def __iter__(self) -> Iterator[int]:
        return iter(self._bundle.values)

    def __len__(self) -> int:
        return len(self._bundle.values)

    def to_moments(self, central: bool = False) -> TensorSet:
        """Give the raw or the central moments of the same samples.

        Examples
        --------
        >>> dc.cumulants([0, 0, 0, 4]).to_moments(central=True)[4].packed()
        array([21.])
        """
        return self._then(convert(self._bundle, "central_moment" if central else "moment"))

    def to_cumulants(self) -> TensorSet:
        """Give the plain cumulants of the same samples, also from k-statistics.

        Raises
        ------
        ValueError
            If raw moments have lost the needed digits to a large mean.

        Examples
        --------
        >>> dc.moments([0, 0, 0, 4]).to_cumulants()[4].packed()
        array([-6.])
        """
        return self._then(convert(self._bundle, "cumulant"))

    def standardize(self) -> TensorSet:
        """Give the result for variables of mean 0 and variance 1.

        For cumulants, order 2 is then the correlation, and the diagonals of orders
        3 and 4 are the skewness and the excess kurtosis.

        Raises
        ------
        ValueError
            If a variable is constant.

        Examples
        --------
        >>> round(dc.cumulants([0, 0, 0, 4]).standardize()[3][0, 0, 0], 4)
        1.1547
        """
        return self._then(standardizing.standardize(self._bundle))

    def whiten(self) -> TensorSet:
        """Give the result for variables of mean 0 whose covariance is the identity.

        The matrix is the symmetric inverse square root of the covariance, so each new
        variable stays close to the old one, and keeps its name.

        Raises
        ------
        ValueError
            If the covariance is singular.

        Examples
        --------
        >>> dc.cumulants([[0, 1], [1, 0], [4, 4]], 2).whiten()[2].diagonal()
        array([1., 1.])
        """
        return self._then(whitening.whiten(self._bundle))

    def to_xarray(self) -> xr.Dataset:
        """Give the dense tensors, named as in the store; lazy if this result is.

        Examples
        --------
        >>> list(dc.cumulants([0, 0, 0, 4], order=2).to_xarray())
        ['cumulant_1', 'cumulant_2']
        """
        return conversion.to_xarray(self._bundle)
