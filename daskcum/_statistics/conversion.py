"""Every kind of result as a polynomial in the central moments, and the way back."""

from __future__ import annotations

import numpy as np

from daskcum._algebra.entrywise import Vector, zeros_like
from daskcum._algebra.extraction import diagonal
from daskcum._algebra.polynomial import ByOrder, Term, polynomial, products
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.values import apply
from daskcum._layout import Floats
from daskcum._statistics.bundle import TensorBundle, check_all_orders
from daskcum._statistics.kstats import kstat_terms
from daskcum._statistics.shifting import shift
from daskcum._statistics.summary import Summary, mean_of, mean_tensor

#: The largest relative error with which raw moments are still converted.
_RAW_TOLERANCE = 1e-5


def from_central(
    kind: str, central: ByOrder, mean: TensorRecipe, summary: Node
) -> dict[int, TensorRecipe]:
    """Give orders one and up of a kind, from the central moments of orders two and up."""
    if kind == "moment":
        return shift("moment", central, mean, max(central, default=1))
    if kind == "central_moment":
        return {1: zeros_like(mean), **central}
    found: dict[int, TensorRecipe] = {}
    unbiased = kstat_terms(central, summary, inverse=False)
    for d, moment in central.items():
        # k[S] = m[S] - sum(k[T] * m[S - T]), where no part has size one.
        plain = [Term(1, moment), *products(-1, found, central, d)]
        found[d] = polynomial(kind, unbiased(moment) if kind == "kstat" else plain)
    return {1: mean, **found}


def _centring(summary: Summary, squares: Floats, variables: tuple[str, ...], order: int) -> Floats:
    """Give the shift that centres raw moments, unless their rounding would swamp the result."""
    mean = mean_of(summary)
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
    unbiased = kstat_terms(central, bundle.summary, inverse=True)
    for d, tensor in higher.items():
        plain = [Term(1, tensor), *products(1, higher, central, d)]
        central[d] = polynomial(
            "central_moment", unbiased(tensor) if bundle.kind == "kstat" else plain
        )
    return central


def convert(bundle: TensorBundle, kind: str) -> TensorBundle:
    """Give another kind of result for the same samples."""
    check_all_orders(bundle, "convert")
    if kind == bundle.kind:
        return bundle
    mean = mean_tensor(bundle.summary, bundle.layout)
    values = from_central(kind, to_central(bundle), mean, bundle.summary)
    return bundle.derive("convert", kind, kind=kind, values=values)
