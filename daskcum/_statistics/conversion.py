"""Every kind of result as a polynomial in the central moments, and the way back."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from daskcum._algebra.polynomial import ByOrder, Term, Vector, polynomial, products, zeros_like
from daskcum._algebra.subtensor import diagonal
from daskcum._engine.recipe import Node, TensorRecipe, apply
from daskcum._kernels.jackknife import replicate_sizes
from daskcum._kernels.summary import FirstPass, Summary
from daskcum._kernels.unbiased import Shape, coefficient, shapes
from daskcum._layout import Floats, Layout
from daskcum._statistics.bundle import KINDS, TensorBundle

#: The largest relative error with which raw moments are still converted.
_RAW_TOLERANCE = 1e-5


def _mean_of(summary: Summary) -> Floats:
    assert summary.mean is not None
    return np.asarray(summary.mean[0])


def mean_tensor(summary: Node, layout: Layout) -> TensorRecipe:
    return Vector("mean", layout, apply("mean", _mean_of, summary))


def powers(vector: TensorRecipe, order: int) -> dict[int, TensorRecipe]:
    """Give the outer powers of a vector."""
    found = {1: vector}
    for d in range(2, order + 1):
        found[d] = polynomial("power", [Term(1, vector, found[d - 1])])
    return found


def shift_terms(moments: ByOrder, offsets: ByOrder, order: int) -> list[Term]:
    """List the binomial terms of a moment of ``x + offset``, but for the offset's own power."""
    terms = [Term(1, moments[order])] if order in moments else []
    return terms + products(1, moments, offsets, order) + products(1, offsets, moments, order)


def shift(
    label: str, moments: ByOrder, offset: TensorRecipe, order: int
) -> dict[int, TensorRecipe]:
    """Give the moments of ``x + offset`` from those of `x`."""
    offsets = powers(offset, order)
    return {
        d: polynomial(
            label, [*shift_terms(moments, offsets, d), Term(1, offset, offsets.get(d - 1))]
        )
        for d in range(1, order + 1)
    }


def _sample_sizes(summary: Summary, replicated: bool) -> list[int]:
    if replicated and isinstance(summary, FirstPass):
        return replicate_sizes(summary)
    return [int(summary.total_weight or 0)]


def check_kstat(order: int, replicated: bool, summary: Summary) -> None:
    if not summary.whole_weights:
        raise ValueError(
            "k-statistics need weights that are whole numbers, which count repeated rows; "
            "no unbiased formula holds for others. Use cumulants instead"
        )
    if (fewest := min(_sample_sizes(summary, replicated and order > 1))) < order:
        spare = "" if fewest == summary.total_weight else ", besides a group for the errors"
        raise ValueError(
            f"too few samples: a k-statistic of order {order} needs at least {order}{spare}, "
            f"but there are {summary.total_weight:.0f}"
        )


def _kstat_scale(summary: Summary, shape: Shape, replicated: bool, inverse: bool) -> Floats:
    sizes = _sample_sizes(summary, replicated)
    found = [coefficient(shape, size) for size in sizes]
    if inverse:
        leading = coefficient((sum(shape),), sizes[0])
        found = [1 / leading if len(shape) == 1 else -found[0] / leading]
    return np.array(found, dtype=np.float64)


def _kstat_terms(
    central: ByOrder, summary: Node, inverse: bool
) -> Callable[[TensorRecipe], list[Term]]:
    """Make a function from a leading tensor to the terms of a k-statistic, or of its inverse."""

    def split(scale: float | Node, shape: Shape) -> list[Term]:
        rests = {size: shape[:k] + shape[k + 1 :] for k, size in enumerate(shape)}
        return [Term(scale, central[size], product(rest)) for size, rest in rests.items()]

    @cache
    def product(shape: Shape) -> TensorRecipe:
        return central[shape[0]] if len(shape) == 1 else polynomial("product", split(1, shape))

    def terms(leading: TensorRecipe) -> list[Term]:
        found = []
        for shape in shapes(leading.layout.order):
            replicated = leading.replicates > 1
            scale = apply("coefficient", _kstat_scale, summary, shape, replicated, inverse)
            found += split(scale, shape) if len(shape) > 1 else [Term(scale, leading)]
        return found

    return terms


def from_central(
    kind: str, central: ByOrder, mean: TensorRecipe, summary: Node
) -> dict[int, TensorRecipe]:
    """Give orders one and up of a kind, from the central moments of orders two and up."""
    if kind == "moment":
        return shift("moment", central, mean, max(central, default=1))
    if kind == "central_moment":
        return {1: zeros_like(mean), **central}
    found: dict[int, TensorRecipe] = {}
    unbiased = _kstat_terms(central, summary, inverse=False)
    for d, moment in central.items():
        # k[S] = m[S] - sum(k[T] * m[S - T]), where no part has size one.
        plain = [Term(1, moment), *products(-1, found, central, d)]
        found[d] = polynomial(kind, unbiased(moment) if kind == "kstat" else plain)
    return {1: mean, **found}


def _centring(summary: Summary, squares: Floats, variables: tuple[str, ...], order: int) -> Floats:
    """Give the shift that centres raw moments, unless their rounding would swamp the result."""
    mean = _mean_of(summary)
    with np.errstate(all="ignore"):
        ratio = np.abs(mean) / np.sqrt(np.maximum(squares - mean**2, 0))
        lost = np.finfo(float).eps * (1 + 2 * ratio) ** order > _RAW_TOLERANCE
    for k in np.flatnonzero(lost & (ratio > 1)):
        raise ValueError(
            f"variable {variables[k]!r} is constant, or its mean is so large beside its spread "
            f"that raw moments of order {order} have lost the digits that this needs; "
            "compute central moments or cumulants from the data instead"
        )
    return -mean


def check_series(bundle: TensorBundle, action: str) -> None:
    if bundle.kind not in KINDS:
        raise ValueError(f"cannot {action} these tensors: they are not moments or cumulants")
    if list(bundle.values) != list(range(1, max(bundle.values) + 1)):
        raise ValueError(
            f"cannot {action} a result with only the orders {list(bundle.values)}: "
            "that needs every order from 1 up"
        )


def to_central(bundle: TensorBundle) -> dict[int, TensorRecipe]:
    """Give the central moments of orders two and up."""
    higher = {d: tensor for d, tensor in bundle.values.items() if d > 1}
    if bundle.kind == "central_moment" or not higher:
        return higher
    if bundle.kind == "moment":
        order, squares = max(higher), diagonal(higher[2])
        back = apply("centre", _centring, bundle.summary, squares, bundle.variables, order)
        offset = Vector("centre", bundle.layout, back)
        shifted = shift("central_moment", bundle.values, offset, order)
        return {d: shifted[d] for d in higher}
    central: dict[int, TensorRecipe] = {}
    unbiased = _kstat_terms(central, bundle.summary, inverse=True)
    for d, tensor in higher.items():
        plain = [Term(1, tensor), *products(1, higher, central, d)]
        central[d] = polynomial(
            "central_moment", unbiased(tensor) if bundle.kind == "kstat" else plain
        )
    return central


def convert(bundle: TensorBundle, kind: str) -> TensorBundle:
    """Give another kind of result for the same samples."""
    check_series(bundle, "convert")
    if kind == bundle.kind:
        return bundle
    mean = mean_tensor(bundle.summary, bundle.layout)
    values = from_central(kind, to_central(bundle), mean, bundle.summary)
    return bundle.derive(kind, kind=kind, values=values)
