"""Every kind of result as a polynomial in the central moments, and the way back."""

from __future__ import annotations

import numpy as np

from daskcum._algebra.entrywise import Entrywise, Vector, zeros_like
from daskcum._algebra.extraction import diagonal
from daskcum._algebra.polynomial import ByOrder, Term, polynomial, products
from daskcum._algebra.shifting import powers, shift
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.values import apply
from daskcum._layout import Floats
from daskcum._samples.summary import Summary, mean_of, mean_tensor
from daskcum._tensors.bundle import TensorBundle, check_mean, check_orders, check_shared_rows
from daskcum._tensors.kstats import kstat_terms
from daskcum._tensors.rounding import LAZILY, tolerance, with_losses
from daskcum._warnings import RoundingWarning, warn


def from_central(
    kind: str, central: ByOrder, mean: TensorRecipe | None, summary: Node
) -> dict[int, TensorRecipe]:
    """Give a kind from the central moments of orders two and up; with the mean, order one too."""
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
    """Give the shift that centres raw moments, unless their rounding would swamp the result."""
    mean = mean_of(summary)
    with np.errstate(all="ignore"):
        ratio = np.abs(mean) / np.sqrt(np.maximum(squares - mean**2, 0))
        eps = np.finfo(np.float32 if summary.single else np.float64).eps
        lost = eps * (1 + 2 * ratio) ** order > 10 * tolerance(summary.single)
    for k in np.flatnonzero(lost & (ratio > 1)):
        raise ValueError(
            f"variable {variables[k]!r} is constant, or its mean is so large beside its spread "
            f"that raw moments of order {order} have lost the digits that this needs; "
            f"compute central moments or cumulants from the data instead, or {LAZILY}"
            + ". Double precision would keep nine digits more"
            * summary.single
        )
    return -mean


def to_central(bundle: TensorBundle) -> dict[int, TensorRecipe]:
    """Give the central moments of orders two and up."""
    check_shared_rows(bundle, "centre or convert")
    higher = {d: tensor for d, tensor in bundle.values.items() if d > 1}
    if bundle.kind == "central_moment" or not higher:
        return higher
    if bundle.kind == "moment":
        order, squares = max(higher), diagonal(higher[2])
        back = apply("centre", _centring, bundle.summary, squares, bundle.variables, order)
        offset = Vector("centre", bundle.layout, back)
        raw = {1: mean_tensor(bundle.summary, bundle.layout), **higher}
        shifted = shift("central_moment", raw, offset, order)
        return {d: shifted[d] for d in higher}
    return from_cumulants(bundle.kind, higher, bundle.summary)


def from_cumulants(kind: str, higher: ByOrder, summary: Node) -> dict[int, TensorRecipe]:
    """Give the central moments from the cumulants or the k-statistics of orders two and up."""
    central: dict[int, TensorRecipe] = {}
    unbiased = kstat_terms(central, summary, inverse=True)
    for d, tensor in higher.items():
        plain = [Term(1, tensor), *products(1, higher, central, d)]
        central[d] = polynomial("central_moment", unbiased(tensor) if kind == "kstat" else plain)
    return central


def _check_entries(order: int, raw: Floats, central: Floats, of_means: Floats) -> Floats:
    """Warn of raw moments that are all but cancelled, as those of sparse variables can be."""
    if ((raw != 0) & (np.abs(raw) < 1e-9 * (np.abs(central) + np.abs(of_means)))).any():
        warn(
            RoundingWarning,
            f"rounding may leave few digits right in the smallest raw moments of order {order}, "
            f"which are far below the central ones; compute moments() instead, or {LAZILY}",
        )
    return raw


def convert(bundle: TensorBundle, kind: str) -> TensorBundle:
    """Give another kind of result for the same samples."""
    check_orders(bundle, "convert", () if kind == bundle.kind else None)
    if kind == bundle.kind:
        return bundle
    if "moment" in (kind, bundle.kind):
        check_mean(bundle, "convert raw moments")
    mean = mean_tensor(bundle.summary, bundle.layout) if bundle.has_mean else None
    central = to_central(bundle)
    if not central and mean is None:
        check_mean(bundle, "convert")
    values = from_central(kind, central, mean, bundle.summary)
    if mean is not None and kind == "moment":
        of_means = powers(mean, max(values))
        for d in central:
            values[d] = Entrywise(kind, _check_entries, d, values[d], central[d], of_means[d])
    result = bundle.derive("convert", kind, kind=kind, values=values)
    # Every kind comes from fresh central moments in this way, so that loses nothing.
    fresh = bundle.kind == "central_moment" and not bundle.losses
    return result if fresh else with_losses(bundle, result)
