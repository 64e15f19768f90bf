"""`TensorSet`: the tensors of several orders for one set of samples."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

from daskcum._engine.session import Session
from daskcum._layout import Floats
from daskcum._names import BadNameError
from daskcum._results import assembly, conversion
from daskcum._results.result import Result
from daskcum._results.tensor import SymmetricTensor
from daskcum._steps import description, questions
from daskcum._steps.residuals import Residuals
from daskcum._steps.route import convert
from daskcum._steps.standardize import Standardize
from daskcum._steps.whiten import Whiten

if TYPE_CHECKING:
    import pandas as pd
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

    @classmethod
    def from_tensors(
        cls,
        tensors: Mapping[int, Any],
        kind: str = "cumulant",
        *,
        mean: Any = None,
        n_samples: int | None = None,
    ) -> TensorSet:
        """Make a set of given tensors. A step that needs what is absent is refused.

        Parameters
        ----------
        tensors : mapping of int to SymmetricTensor or array_like
            By order, over the same variables, which are matched by any labels.
            The set is lazy if any of them is.
        kind : {"cumulant", "moment", "central_moment", "kstat"}
        mean : array_like of shape (n,), Series or dict, optional
            Raw moments and merging need it. By default it is order 1, but for central moments.
        n_samples : int, optional
            K-statistics and merging need it.

        Examples
        --------
        >>> gaussian = dc.TensorSet.from_tensors({2: [[4]], 3: [[[0]]], 4: [[[[0]]]]}, mean=[1])
        >>> gaussian.to_moments()[4].packed()
        array([73.])
        """
        if not isinstance(tensors, Mapping) or not tensors:
            raise ValueError("tensors must map at least one order to its tensor, as in {2: matrix}")
        given = {
            order: t._bundle if isinstance(t, SymmetricTensor) else assembly.from_labelled(t)
            for order, t in tensors.items()
        }
        return cls._of(assembly.assemble(given, kind, mean, n_samples))

    @property
    def kind(self) -> str:
        """One of "cumulant", "moment", "central_moment" and "kstat"; else "tensor"."""
        return self._bundle.kind

    @property
    def orders(self) -> tuple[int, ...]:
        """The orders of its tensors, which are also its keys."""
        return self._bundle.orders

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
        return self._tensors[order]

    @cached_property
    def _tensors(self) -> dict[int, SymmetricTensor]:
        return {
            order: SymmetricTensor._of(questions.one_order(self._bundle, order)) for order in self
        }

    def __iter__(self) -> Iterator[int]:
        return iter(self._bundle.values)

    def __len__(self) -> int:
        return len(self._bundle.values)

    def describe(self, level: float | None = None) -> pd.DataFrame:
        """Give each variable's ``mean``, ``std``, ``skewness`` and excess ``kurtosis``.

        Only the diagonals are computed, as far as the orders allow. The values are adjusted for
        the number of samples, as in pandas, only for k-statistics. A constant variable has NaN
        for the last two.

        Parameters
        ----------
        level : float, optional
            Such as 0.95. Each column is then followed by its error and its interval, as in
            ``skewness_stderr``, ``skewness_low`` and ``skewness_high``. That needs ``errors=True``.

        Examples
        --------
        >>> dc.kstats({"a": [0, 0, 0, 4], "b": [1, 1, 1, 1]}).describe()
           mean  std  skewness  kurtosis
        a   1.0  2.0       2.0       4.0
        b   1.0  0.0       NaN       NaN
        >>> x = np.random.default_rng(0).exponential(size=10_000)
        >>> dc.cumulants(x, errors=True).describe(level=0.95).filter(like="skew").round(1)
           skewness  skewness_stderr  skewness_low  skewness_high
        0       2.0              0.1           1.9            2.1
        """
        import pandas as pd

        return pd.DataFrame(description.describe(self._bundle, level), list(self.variables))

    def to_moments(self, central: bool = False) -> TensorSet:
        """Give the raw or the central moments of the same samples.

        Examples
        --------
        >>> dc.cumulants([0, 0, 0, 4]).to_moments(central=True)[4].packed()
        array([21.])
        """
        return self._convert("central_moment" if central else "moment")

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
        return self._convert("cumulant")

    def to_kstats(self) -> TensorSet:
        """Give the k-statistics of the same samples.

        Raises
        ------
        ValueError
            If there are fewer samples than the order, or the weights are not counts.

        Examples
        --------
        >>> dc.merge(dc.kstats([3, 3, 4], 3).to_cumulants(), dc.cumulants([8], 3)).to_kstats()[3][0]
        array([[24.]])
        """
        return self._convert("kstat")

    def _convert(self, kind: str) -> TensorSet:
        return self._of(convert(self._bundle, kind))

    def standardize(self, constant: str = "raise") -> TensorSet:
        """Give the result for variables of mean 0 and variance 1.

        For cumulants, order 2 is then the correlation, and the diagonals of orders
        3 and 4 are the skewness and the excess kurtosis.

        Parameters
        ----------
        constant : {"raise", "nan"}
            Whether a constant variable is refused, or gives NaN in its own entries.

        Examples
        --------
        >>> round(dc.cumulants([0, 0, 0, 4]).standardize()[3][0, 0, 0], 4)
        1.1547
        """
        return self._after(Standardize(constant))

    def whiten(self, rank: int | None = None) -> TensorSet:
        """Give the result for variables of mean 0 whose covariance is the identity.

        Parameters
        ----------
        rank : int, optional
            Keep only this many principal directions, the largest first, named "0", "1" and
            so on. By default the matrix is the symmetric inverse square root of the covariance,
            so each new variable stays close to the old one, and keeps its name.

        Raises
        ------
        ValueError
            If the covariance is singular, or has a lower rank than `rank`.

        Warns
        -----
        UserWarning
            If rounding may leave fewer than six digits, as for nearly collinear variables.

        Examples
        --------
        >>> dc.cumulants([[0, 1], [1, 0], [4, 4]], 2).whiten()[2].diagonal()
        array([1., 1.])
        """
        return self._after(Whiten.of(rank, self.variables))

    def residuals(self, on: Any) -> TensorSet:
        """Give the result for what least squares on some variables leaves of the others.

        The fit has an intercept, so the residuals have mean 0. Their standard errors allow for
        the uncertainty of the slopes.

        Parameters
        ----------
        on : str, int, or sequence of them
            The regressors, which the new result lacks. They may be collinear or constant.

        Warns
        -----
        UserWarning
            If rounding may leave fewer than six digits, as the fit is nearly exact.

        Examples
        --------
        >>> c = dc.cumulants({"stock": [1, 1, 3, 7], "market": [0, 1, 2, 3]})
        >>> c.residuals("market").describe().round(6)
               mean  std  skewness  kurtosis
        stock   0.0  1.0       0.0      -2.0
        """
        return self._after(Residuals.of(on, self.variables))

    def whitening(self, rank: int | None = None) -> Floats:
        """Give the matrix of `whiten`: the new variables are ``(x - mean) @ matrix.T``.

        Parameters
        ----------
        rank : int, optional
            As for `whiten`. Each direction has its largest component positive.

        Returns
        -------
        ndarray of shape (rank, n), or (n, n)

        Examples
        --------
        >>> dc.cumulants([[0, 0], [6, 8]], 2).whitening(rank=1)
        array([[0.12, 0.16]])
        """
        node = Whiten.of(rank, self.variables).matrix(self._bundle)
        matrix: Floats = Session().value(node, "daskcum")
        return matrix

    def to_xarray(self) -> xr.Dataset:
        """Give the dense tensors, named as in the store; lazy if this result is.

        Examples
        --------
        >>> list(dc.cumulants([0, 0, 0, 4], order=2).to_xarray())
        ['cumulant_1', 'cumulant_2']
        """
        return conversion.to_xarray(self._bundle)
