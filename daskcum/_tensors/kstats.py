"""K-statistics from central moments, and the way back."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from daskcum._algebra.polynomial import ByOrder, Term, polynomial
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.values import apply
from daskcum._kernels.unbiased import Shape, coefficient, shapes
from daskcum._layout import Floats
from daskcum._refusals import KSTATS_OF_SHARES
from daskcum._samples.summary import Summary, count_of


def check_counts(whole_weights: bool) -> None:
    if not whole_weights:
        raise KSTATS_OF_SHARES.error()


def check_kstat(order: int, n_batches: int, summary: Summary) -> None:
    """Refuse fewer samples than the order, in the whole or with the longest batch left out."""
    check_counts(summary.whole_weights)
    fewest = count_of(summary, "convert k-statistics")
    if n_batches and order > 1 and fewest == summary.n_samples:
        fewest -= math.ceil(fewest / n_batches)
    if fewest < order:
        spare = "" if fewest == summary.total_weight else ", besides a batch for the errors"
        raise ValueError(
            f"too few samples: a k-statistic of order {order} needs at least {order}{spare}, "
            f"but there are {summary.total_weight:.0f}. To add these rows to others, merge their "
            "cumulants, and then call to_kstats()"
        )


def _kstat_scale(summary: Summary, shape: Shape, inverse: bool) -> Floats:
    """Return each lane's coefficient of the term `shape`; NaN if it has too few samples."""
    if summary.has_members:
        check_counts(bool(summary.whole_weights.all()))
    else:
        check_kstat(sum(shape), 0, summary)
    count = np.array(summary.total_weight)

    def scale(size: float) -> float:
        if size < sum(shape):
            return math.nan
        own, leading = coefficient(shape, size), coefficient((sum(shape),), size)
        return float(own if not inverse else 1 / leading if len(shape) == 1 else -own / leading)

    sizes, places = np.unique(count, return_inverse=True)
    return np.array([scale(size) for size in sizes.tolist()])[places].reshape(count.shape)


def kstat_terms(
    central: ByOrder, summary: Node, inverse: bool
) -> Callable[[TensorRecipe], list[Term]]:
    """Make a function from a leading tensor to the terms of a k-statistic, or of its inverse.

    With ``M[shape]`` the sum, over the set partitions with parts of those sizes, of the
    products of central moments, and `c` the exact coefficients::

        k_d = c[(d,)] * m_d + sum(c[shape] * M[shape])
        m_d = k_d / c[(d,)] - sum(c[shape] / c[(d,)] * M[shape])    # the inverse

    The last index lies in one part, of some size `s`. So ``M[shape]`` is the sum, over the
    distinct sizes, of the pointed product of ``m_s`` and ``M[shape without s]``.
    """

    def split(scale: float | Node, shape: Shape) -> list[Term]:
        rests = {size: shape[:k] + shape[k + 1 :] for k, size in enumerate(shape)}
        return [Term(scale, central[size], product(rest)) for size, rest in rests.items()]

    @cache
    def product(shape: Shape) -> TensorRecipe:
        return central[shape[0]] if len(shape) == 1 else polynomial("product", split(1, shape))

    def terms(leading: TensorRecipe) -> list[Term]:
        found = []
        for shape in shapes(leading.layout.order):
            scale = apply("coefficient", _kstat_scale, summary, shape, inverse)
            found += split(scale, shape) if len(shape) > 1 else [Term(scale, leading)]
        return found

    return terms
