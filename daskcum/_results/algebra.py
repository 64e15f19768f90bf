"""The algebra of one symmetric tensor, block by block."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from daskcum._algebra import reductions
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.values import Constant
from daskcum._layout import Floats
from daskcum._names import numbered
from daskcum._planning.limits import check_memory, fits_memory, whole_number
from daskcum._results import arithmetic, conversion, entries, operands
from daskcum._results.result import Result
from daskcum._steps import questions
from daskcum._steps.contract import Contraction, contract_members
from daskcum._steps.route import computed_unless_lazy
from daskcum._steps.transform import apply_matrix
from daskcum._steps.whiten import signed
from daskcum._tensors.bundle import Bundle

if TYPE_CHECKING:
    import pandas as pd


class Algebra(Result):
    __array_priority__ = 100  # so that NumPy's scalars leave arithmetic to this class

    @property
    def _tensor(self) -> TensorRecipe:
        return self._bundle.tensors[0]

    @cached_property
    def _contraction(self) -> Contraction:
        return Contraction(self._bundle)

    def _arithmetic(self, function: Callable[..., Any], left: Any, right: Any) -> Self:
        found: list[Bundle | float] = []
        for each in (left, right):
            if isinstance(each, Algebra):
                found.append(each._bundle)
            elif isinstance(each, Real) or (
                np.ndim(each) == 0 and np.asarray(each).dtype.kind in "biuf"
            ):
                found.append(float(each))
            else:
                raise TypeError(
                    "arithmetic takes a real number or a SymmetricTensor of the same shape, "
                    f"not {type(each).__name__}"
                )
        return self._of(arithmetic.entrywise(function, *found))

    def __add__(self, other: Self | float) -> Self:
        return self._arithmetic(np.add, self, other)

    def __radd__(self, other: float) -> Self:
        return self._arithmetic(np.add, other, self)

    def __sub__(self, other: Self | float) -> Self:
        return self._arithmetic(np.subtract, self, other)

    def __rsub__(self, other: float) -> Self:
        return self._arithmetic(np.subtract, other, self)

    def __mul__(self, other: Self | float) -> Self:
        return self._arithmetic(np.multiply, self, other)

    def __rmul__(self, other: float) -> Self:
        return self._arithmetic(np.multiply, other, self)

    def __truediv__(self, other: Self | float) -> Self:
        return self._arithmetic(np.divide, self, other)

    def __rtruediv__(self, other: float) -> Self:
        return self._arithmetic(np.divide, other, self)

    def __neg__(self) -> Self:
        return self._of(arithmetic.entrywise(np.negative, self._bundle))

    def __abs__(self) -> Self:
        return self._of(arithmetic.entrywise(np.absolute, self._bundle))

    def contract(self, vector: Any, times: int | None = None) -> Any:
        """Multiply some modes by a vector, and sum over them.

        Parameters
        ----------
        vector : array_like of shape (n,), Series or dict
            Labels are matched to the variables.
        times : int, optional
            The number of modes; by default, all.

        Returns
        -------
        float or SymmetricTensor
            With all modes, the statistic of ``x @ vector``. Otherwise a tensor of order
            ``order - times``, which is computed unless it is too large and this one is lazy.

        Warns
        -----
        UserWarning
            If rounding may leave fewer than six digits, as in a close hedge.

        Examples
        --------
        >>> t = dc.moment([[1, 2], [3, 4]], 3)
        >>> t.contract([1, 1]), t.contract([1, 1], times=2).packed()
        (185.0, array([ 78., 107.]))
        """
        layout = self._tensor.layout
        times = layout.order if times is None else whole_number(times, "times", 0, layout.order)
        values = operands.per_variable(vector, self.variables, 1, "the vector")
        if not times:
            return self.compute()
        left = layout.with_order(layout.order - times)
        if self._bundle.source and self._bundle.source.stacking:
            of_member = self._of(contract_members(self._bundle, values, times).computed())
            return of_member if left.order else of_member.entry(*[0] * times)
        if source := questions.along(self._bundle, values, left.order):
            if not left.order:
                return questions.contractions(source, [layout.order], 0)[layout.order]
            lazy = questions.contracted(self._bundle, source, values, times)
            return self._of(lazy.computed() if fits_memory(lazy.nbytes) else lazy)
        check_memory(left.nbytes, "the contracted tensor", "contract more modes")
        found = self._contraction(values, times)
        return self._of(found) if isinstance(found, Bundle) else found

    def norm(self, p: float = 2) -> float:
        """Give the `p`-norm of all ``n ** order`` entries.

        Parameters
        ----------
        p : float
            Positive; ``math.inf`` gives the largest size.

        Examples
        --------
        >>> dc.SymmetricTensor.from_dense([[1, 2], [2, 4]]).norm()
        5.0
        """
        return reductions.norm(self._tensor, operands.norm_power(p))

    def gram(self) -> Floats:
        """Give ``unfold() @ unfold().T``, an `n` by `n` matrix.

        Examples
        --------
        >>> dc.SymmetricTensor.from_dense([[1, 2], [2, 4]]).gram()
        array([[ 5., 10.],
               [10., 20.]])
        """
        entries.check_dense([len(self.variables)] * 2)
        with np.errstate(over="ignore", invalid="ignore"):
            matrix = reductions.gram(self._tensor)
        if np.isinf(matrix).any():
            raise ValueError("the squares of the entries overflow float64; standardize first")
        return matrix

    def hosvd(self, rank: int) -> tuple[Self, Floats]:
        """Truncate the higher-order singular value decomposition.

        Parameters
        ----------
        rank : int
            From 1 to `n`.

        Returns
        -------
        core : SymmetricTensor
            Over `rank` variables; ``core.transform(factors)`` approximates this tensor.
        factors : ndarray of shape (n, rank)
            The leading eigenvectors of `gram`, each with its largest component positive.

        Examples
        --------
        >>> core, factors = dc.SymmetricTensor.from_dense([[1, 0], [0, 3]]).hosvd(1)
        >>> core.packed(), factors.T
        (array([3.]), array([[0., 1.]]))
        """
        rank = whole_number(rank, "rank", 1, len(self.variables))
        matrix = self.gram()
        if np.isnan(matrix).any():
            raise ValueError("the tensor has NaN entries; leave their variables out with subset()")
        squares, vectors = np.linalg.eigh(matrix)
        directions = vectors.T[::-1]
        if squares[-rank] < 1e-8 * squares[-1]:  # squaring has cost these their digits
            directions = np.linalg.svd(reductions.gram_root(self._tensor))[2]
        directions = signed(directions[:rank])
        # The core is an approximation, whose small entries count only beside its large ones.
        core = apply_matrix(self._bundle, Node(Constant("matrix", directions)), numbered(rank))
        core = core.derive("transform", directions, losses={})
        return self._of(computed_unless_lazy(self._bundle, core)), directions.T.copy()

    def top(self, k: int = 10) -> pd.DataFrame:
        """Give the `k` unique entries that are largest in size, the largest first.

        Returns
        -------
        DataFrame
            With the columns of `to_pandas`. Entries that are NaN are left out.

        Examples
        --------
        >>> dc.moment({"a": [1, 3], "b": [2, -4]}, 2).top(2)
          i1 i2  value
        0  b  b   10.0
        1  a  a    5.0
        """
        indices, values = reductions.top(self._tensor, whole_number(k, "k"))
        table = conversion.entry_table(self.variables, indices, value=values)
        for errors in self._bundle.errors.values():
            table["stderr"] = entries.at(errors, indices)
        return table
