"""Separate independent sources, by the JADE of Cardoso and Souloumiac (1993)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from daskcum._kernels.rotations import sweep
from daskcum._layout import Floats
from daskcum._refusals import PAIRWISE_TRANSFORM
from daskcum._results.tensor_set import TensorSet
from daskcum._tensors.bundle import check_orders, check_shared_rows
from daskcum._warnings import FitWarning, warn
from daskcum.analysis._checks import as_cumulants, tensor_set
from daskcum.analysis._signals.flattening import flattened, places, roots

_SWEEPS, _LEAST_ANGLE = 1000, 1e-9


class Separation(NamedTuple):
    """What `jade` found. The sources are ``(x - mean) @ unmixing.T``, and have variance 1.

    Attributes
    ----------
    unmixing : ndarray of shape (rank, n)
        Each row has a positive sum.
    mixing : ndarray of shape (n, rank)
        Each source's share in the variables.
    kurtosis : ndarray of shape (rank,)
        The excess kurtosis of the sources, which falls.

    Examples
    --------
    >>> dc.analysis.jade(dc.cumulants([-2, 2]))
    Separation(unmixing=array([[0.5]]), mixing=array([[2.]]), kurtosis=array([-2.]))
    """

    unmixing: Floats
    mixing: Floats
    kurtosis: Floats

    def _dims(self) -> dict[str, tuple[str, ...]]:
        """Name the axes, for `TensorStack.map`."""
        rows = ("source", "variable")
        return {"unmixing": rows, "mixing": rows[::-1], "kurtosis": ("source",)}


def jade(result: TensorSet, rank: int | None = None) -> Separation:
    """Find the linear mixes of the variables that are most nearly independent.

    It whitens, and then turns the slices of the fourth cumulant until they are nearly diagonal.
    Sources whose kurtosis is near zero are separated from the rest, but not from each other.

    Parameters
    ----------
    result : TensorSet
        With orders 2 and 4; computed, lazy, merged or stored. Moments are converted to cumulants.
        For the members of a stack, call ``stack.map(jade)``.
    rank : int, optional
        Keep only so many principal directions first. A lazy result then makes no larger tensor.

    Examples
    --------
    >>> sources = np.array([[a, b] for a in (0, 0, 0, 4) for b in (-1, 1)])
    >>> found = dc.analysis.jade(dc.cumulants(sources @ [[2, 1], [1, 3]]))
    >>> (found.mixing[1] / found.mixing[0]).round(3), found.kurtosis.round(3)
    (array([0.5, 3. ]), array([-0.667, -2.   ]))
    """
    check_orders(tensor_set(result)._bundle, "separate the sources of", (2, 4))
    check_shared_rows(result._bundle, PAIRWISE_TRANSFORM, "separate the sources of")
    cumulants = as_cumulants(result)
    whitening, covariance = cumulants.whitening(rank), cumulants[2].to_numpy()
    n, white = len(whitening), cumulants[4].transform(whitening)
    stack, rows, rotation = flattened(white, 2, "pass a lower rank"), places(n, 1, 1), np.eye(n)
    noise = 1e-15 * max(1.0, float(np.abs(stack).max())) ** 2
    if all(sweep(stack, rows, rotation, _LEAST_ANGLE, noise) for _ in range(_SWEEPS)):
        warn(
            FitWarning,
            f"the rotation has not settled in {_SWEEPS} sweeps, as happens if several sources are "
            "Gaussian; those are not separated, and a lower rank may leave them out",
        )

    # The rows of the stack have been turned; its columns are still those of the white variables.
    first, second = np.triu_indices(n)
    squares = rotation[:, first] * rotation[:, second] * roots(n, 2)
    kurtosis = (stack[np.diag(rows)] * squares).sum(axis=1)
    order = np.argsort(-kurtosis, kind="stable")
    unmixing = rotation[order] @ whitening
    unmixing *= np.where(unmixing.sum(axis=1, keepdims=True) < 0, -1, 1)
    return Separation(unmixing, covariance @ unmixing.T, kurtosis[order])
