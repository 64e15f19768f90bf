"""Every kind of result as a polynomial in the central moments, and the way back."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from daskcum._algebra.entrywise import Entrywise, Vector, zeros_like
from daskcum._algebra.extraction import diagonal
from daskcum._algebra.polynomial import ByOrder, Term, polynomial, products
from daskcum._algebra.shifting import powers, shift
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.values import apply
from daskcum._layout import Floats
from daskcum._refusals import PAIRWISE_CONVERT
from daskcum._samples.summary import Summary, mean_of, mean_tensor
from daskcum._tensors.bundle import Bundle, check_shared_rows
from daskcum._tensors.kstats import kstat_terms
from daskcum._tensors.rounding import LAZILY, is_constant, tolerance
from daskcum._tensors.withholding import with_withheld, withholding


def from_central(
    kind: str, central: ByOrder, mean: TensorRecipe | None, summary: Node
) -> dict[int, TensorRecipe]:
    """Convert central moments of orders two and up to `kind`. A `mean` adds order one."""
    if kind == "moment":
        assert mean is not None
        return shift("moment", central, mean, max(central, default=1))
    first = {} if mean is None else {1: zeros_like(mean) if kind == "central_moment" else mean}
    if kind == "central_moment":
        return {**first, **central}
    if kind == "cumulant":
        return {**first, **cumulants_of(central)}
    unbiased = kstat_terms(central, summary, inverse=False)
    return {**first, **{d: polynomial(kind, unbiased(moment)) for d, moment in central.items()}}


def cumulants_of(moments: ByOrder) -> dict[int, TensorRecipe]:
    """Give ``k[S] = m[S] - sum(k[T] * m[S - T])``. Central moments need no order one."""
    found: dict[int, TensorRecipe] = {}
    for d, moment in moments.items():
        found[d] = polynomial("cumulant", [Term(1, moment), *products(-1, found, moments, d)])
    return found


def _centring(summary: Summary, squares: Floats, variables: tuple[str, ...], order: int) -> Floats:
    """Return minus the mean, to centre raw moments. Raise if that would cancel too many digits."""
    mean = mean_of(summary)
    with np.errstate(all="ignore"):
        ratio = np.abs(mean) / np.sqrt(np.maximum(squares - mean**2, 0))
        eps = np.finfo(np.float32 if summary.single else np.float64).eps
        lost = eps * (1 + 2 * ratio) ** order > 10 * tolerance(summary.single)
    lost, cause = lost & (ratio > 1), "is constant, or its mean is"
    if summary.has_members:  # a constant member, such as one of a single row, is no fault
        lost = np.asarray((lost & ~is_constant(squares, summary)).any(axis=0))
        cause = "has a member whose mean is"
    for k in np.flatnonzero(lost):
        raise ValueError(
            f"variable {variables[k]!r} {cause} so large beside its spread "
            f"that raw moments of order {order} have lost the digits that this needs; "
            f"compute central moments or cumulants from the data instead, or {LAZILY}"
            + ". Double precision would keep nine digits more"
            * summary.single
        )
    return -mean


def moments_behind(bundle: Bundle) -> dict[int, TensorRecipe]:
    """Return the mergeable moments of orders two and up: raw if the kind is, else central."""
    check_shared_rows(bundle, PAIRWISE_CONVERT, "centre or convert")
    higher = {d: tensor for d, tensor in bundle.values.items() if d > 1}
    if bundle.kind in ("cumulant", "kstat"):
        higher = from_cumulants(bundle.kind, higher, bundle.summary)
    return with_withheld(bundle, higher)


def from_moments(like: Bundle, moments: ByOrder) -> Bundle:
    """Invert `moments_behind`, taking the kind, the summary and the members from `like`."""
    mean = mean_tensor(like.summary, like.layout)
    if like.kind == "moment":
        values = {1: mean, **moments}
    else:
        values = from_central(like.kind, moments, mean, like.summary)
    return withholding(replace(like, values=values), moments)


def _varies(squares: Floats, summary: Summary) -> Floats:
    return np.where(is_constant(squares, summary), 0.0, 1.0)


def to_central(bundle: Bundle) -> dict[int, TensorRecipe]:
    """Give the central moments of orders two and up."""
    moments, summary, layout = moments_behind(bundle), bundle.summary, bundle.layout
    if bundle.kind != "moment" or not moments:
        return moments
    order, squares = max(moments), diagonal(moments[2])
    back = apply("centre", _centring, summary, squares, bundle.variables, order)
    raw = {1: mean_tensor(summary, layout), **moments}
    shifted = shift("central_moment", raw, Vector("centre", layout, back), order)
    if not bundle.is_stack:
        return {d: shifted[d] for d in moments}
    # One member stops no other. The losses tell of those that lack digits, and constants are 0.
    varies = powers(Vector("varies", layout, apply("varies", _varies, squares, summary)), order)
    return {d: Entrywise("central_moment", np.multiply, shifted[d], varies[d]) for d in moments}


def from_cumulants(kind: str, higher: ByOrder, summary: Node) -> dict[int, TensorRecipe]:
    """Give the central moments from the cumulants or the k-statistics of orders two and up."""
    central: dict[int, TensorRecipe] = {}
    unbiased = kstat_terms(central, summary, inverse=True)
    for d, tensor in higher.items():
        plain = [Term(1, tensor), *products(1, higher, central, d)]
        central[d] = polynomial("central_moment", unbiased(tensor) if kind == "kstat" else plain)
    return central
