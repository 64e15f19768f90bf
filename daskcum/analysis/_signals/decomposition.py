"""Write a symmetric tensor as a sum of weighted outer powers."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from daskcum._layout import Floats, n_unique
from daskcum._planning.limits import whole_number
from daskcum._results.tensor import SymmetricTensor
from daskcum._steps.whiten import signed
from daskcum._warnings import FitWarning, warn
from daskcum.analysis._signals.flattening import flattened
from daskcum.analysis._signals.power_method import Factors, Powers, find_vectors

_ATTEMPTS = 4
#: Shares of the tensor's norm: what is only rounding, and what a poor fit leaves.
_ROUNDING, _POOR = 1e-12, 0.1


class Decomposition(NamedTuple):
    """What `decompose` found. The outer powers of the vectors, so weighted, sum to the fit.

    Attributes
    ----------
    weights : ndarray of shape (rank,)
        Of either sign, the largest in size first.
    vectors : ndarray of shape (n, rank)
        Of length 1, each with its largest component positive.

    Examples
    --------
    >>> weights, vectors = dc.analysis.decompose(dc.moment([[-3, -4]], 3), 1)
    >>> weights.round(9), vectors.T.round(9)
    (array([-125.]), array([[0.6, 0.8]]))
    """

    weights: Floats
    vectors: Floats

    def _dims(self) -> dict[str, tuple[str, ...]]:
        """Name the axes, for `TensorStack.map`."""
        return {"weights": ("term",), "vectors": ("variable", "term")}


def _most_terms(n: int, order: int) -> int:
    """Give the highest identifiable rank: the most terms whose span holds no other outer power."""
    if n < 3:
        return (order + 1) // 2 if n == 2 else 1
    return min(n_unique(n, (order + 1) // 2) - n, n_unique(n, order // 2))


def _fit(matrix: Floats, rows: Powers, columns: Powers, n: int, rank: int) -> Decomposition:
    """Fit `rank` terms to a flattened tensor of norm 1, and warn of the first problem found."""
    from daskcum.analysis._signals.fitting import Fitter  # SciPy's solvers are slow to import

    left, sizes, right = Factors.of(matrix, rank + 1)
    count = min(rank, int((sizes > _ROUNDING).sum()))
    leading = Factors(left[:, :count], sizes[:count], right[:, :count])
    least = math.sqrt(max(0, 1 - np.square(leading.sizes).sum()))  # no fit leaves less
    fitter, fits = Fitter(matrix, rows, columns), []
    for seed in range(_ATTEMPTS):
        fits.append(fitter.refined(find_vectors(leading, rows, columns, n, seed)))
        best, *others = sorted(fits, key=lambda fit: fit.misfit)
        found_twice = others and others[0].misfit < (1 + 1e-6) * best.misfit
        if best.misfit < 1e-10 + 1.5 * least or found_twice:
            break

    unknown = f"a rank of {rank} cannot be identified"
    if best.misfit > _POOR:
        warn(
            FitWarning,
            f"the fit is poor: it leaves {best.misfit:.0%} of the tensor's norm. The tensor is "
            "noisy, or has more terms",
        )
    elif count < rank:
        warn(
            FitWarning,
            f"{unknown}: the flattened tensor has rank {count}, so the further weights are zero; "
            f"the {count} terms leave {best.misfit:.1g} of its norm",
        )
    elif (len(sizes) > rank and sizes[rank] > 0.7 * sizes[rank - 1]) or fitter.fits_noise(best):
        warn(
            FitWarning,
            f"{unknown}: the last terms are no larger than what is left over; try another rank",
        )
    elif np.abs(best.weights).max() > 100 or not fitter.is_isolated(best.vectors):
        warn(
            FitWarning,
            f"{unknown}: the terms cancel each other, or other vectors fit nearly as well",
        )
    spare = rank - count
    vectors = np.hstack([best.vectors, np.eye(n)[:, [0] * spare]])
    return Decomposition(np.append(best.weights, np.zeros(spare)), vectors)


def decompose(tensor: SymmetricTensor, rank: int) -> Decomposition:
    """Find the weighted outer powers of `rank` vectors that come nearest to a tensor.

    The vectors need not be orthogonal. For a cumulant of mixed independent sources, they are the
    columns of the mixing matrix. The same tensor always gives the same answer.

    Parameters
    ----------
    tensor : SymmetricTensor
        Of order 3 or more. Its unique entries are held in memory, a few times over.
    rank : int
        Up to `n` at order 3, ``n * (n - 1) / 2`` at order 4, and more at higher ones.

    Warns
    -----
    UserWarning
        If the fit leaves over a tenth of the tensor's norm, or does not determine so many terms.

    Examples
    --------
    >>> vectors = np.array([[1, 0], [0.6, 0.8]])
    >>> tensor = 3 * dc.moment(vectors[:1], 4) - 2 * dc.moment(vectors[1:], 4)
    >>> dc.analysis.decompose(tensor, 2).weights.round(9)
    array([ 3., -2.])
    """
    if not isinstance(tensor, SymmetricTensor):
        raise TypeError(
            f"this takes a SymmetricTensor, such as result[4] or SymmetricTensor.from_dense(array),"
            f" not a {type(tensor).__name__}"
        )
    n, order, rank = len(tensor.variables), tensor.order, whole_number(rank, "rank")
    if order < 3:
        raise ValueError("terms can be identified only from order 3; for a matrix, use hosvd()")
    if rank > (most := _most_terms(n, order)):
        raise ValueError(
            f"a rank of {rank} cannot be identified: for {n} variables at order {order}, this "
            f"method finds at most {most} terms. A higher order allows more"
        )
    matrix = flattened(tensor, (order + 1) // 2, "narrow it with subset() or hosvd() first")
    rows, columns = Powers(n, (order + 1) // 2), Powers(n, order // 2)
    if not (scale := np.abs(matrix).max()):
        raise ValueError("the tensor is zero, so it has no terms to identify")
    matrix *= rows.roots / scale
    norm = np.linalg.norm(matrix)
    matrix /= norm
    weights, vectors = _fit(matrix, rows, columns, n, rank)

    turned, largest = signed(vectors.T).T, np.argsort(-np.abs(weights), kind="stable")
    weights = weights * np.sign((turned * vectors).sum(axis=0)) ** order * norm * scale
    return Decomposition(weights[largest], turned[:, largest])
