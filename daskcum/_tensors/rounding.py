"""Follow the rounding of a result through its steps, and say when too few digits are left.

At order `d`, each variable `i` has a *size* ``s[i]``, and the entry at `S` is of the magnitude
``prod(s[S])``. Its rounding error is about ``prod(e[S])``, and `e` is the *noise*. The *loss*
``(e / s) ** d`` is the relative error. It starts near the precision of float64.

A step makes new variables as sums of old ones. Their sizes may cancel, but their noises add up
as independent errors do. So a hedge that is 100 times smaller than its parts has ``100 ** d``
times their loss.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskcum._algebra.entrywise import Entrywise
from daskcum._algebra.extraction import diagonal
from daskcum._engine.boxes import known_values
from daskcum._engine.recipe import Keep, Node
from daskcum._engine.values import after, apply, known_value
from daskcum._kernels.wide import rounded_off
from daskcum._layout import Floats
from daskcum._names import flagged, listing
from daskcum._samples.first_pass import out_of_range
from daskcum._samples.summary import Summary, exact_mean_of, mean_of
from daskcum._tensors.bundle import Bundle, leans_on_variance
from daskcum._warnings import RoundingWarning, warn

#: The error of an entry that was summed from the samples, as a share of its magnitude.
_FRESH, _FRESH_SINGLE = (8 * float(np.finfo(kind).eps) for kind in (np.float64, np.float32))
_TINY, _HUGE, _TOTAL_LOSS = 1e-305, float(np.finfo(float).max), 1e100


def tolerance(single: bool) -> float:
    """Return the largest relative error that gives no warning."""
    return 1e-3 if single else 1e-6


@cache
def fresh_loss(n: int, order: int, single: bool = False) -> float:
    """Give the loss before any step. One unique entry's error repeats in all its permutations."""
    times, more = divmod(order, n)
    repeats = math.factorial(times) ** n * (times + 1) ** more
    return (_FRESH_SINGLE if single else _FRESH) * math.sqrt(math.factorial(order) / repeats)


def _root(values: Floats, order: int) -> Floats:
    """Take a root. For the many members of a stack, square roots are far quicker than powers."""
    if order % 2 == 0:
        return _root(np.sqrt(values), order // 2)
    return values if order == 1 else np.asarray(values ** (1 / order))


def sizes_of(kind: str, order: int, own: Floats, variances: Floats | None) -> Floats:
    """Give the sizes, from the diagonals of this order and of order two. NaN counts as zero.

    A cumulant is a difference of moments, which are at least about those of a Gaussian.
    """
    sizes = _root(np.abs(own), order)
    if variances is not None:
        pairings = math.prod(range(order - 1, 0, -2)) if kind in ("cumulant", "kstat") else 1
        sizes = np.maximum(sizes, np.sqrt(np.abs(variances)) * pairings ** (1 / order))
    return np.where(np.isnan(sizes), 0.0, sizes)


@np.errstate(invalid="ignore")
def is_constant(squares: Floats, summary: Summary) -> NDArray[np.bool_]:
    """Return a mask of the constants: variance within rounding of 0, and no mean remainder."""
    mean, remainder = exact_mean_of(summary)
    return np.asarray((np.abs(squares - mean**2) <= fresh_loss(1, 2) * squares) & (remainder == 0))


class Magnitudes(NamedTuple):
    """The size and the rounding noise of each variable of one tensor, before a step."""

    order: int
    sizes: Floats
    noise: Floats

    def noise_of(self, matrix: Floats) -> Floats:
        """Return the noise of the linear combinations ``matrix @ x``."""
        if matrix.ndim > 2:  # one for each of many members, where `hypot` would be slow
            terms = matrix.T * self.noise.T[:, None]
            return np.asarray(np.sqrt(np.einsum("nml,nml->ml", terms, terms)).T)
        noise = self.noise[..., None, :] if matrix.ndim > 1 else self.noise
        return np.asarray(np.hypot.reduce(matrix * noise, axis=-1, initial=0.0))


def _magnitudes(
    kind: str,
    order: int,
    own: Floats,
    variances: Floats | None,
    summary: Summary,
    recentred: bool,
    *losses: Floats,
) -> Magnitudes:
    sizes = sizes_of(kind, order, own, variances)
    fresh = np.full(own.shape, fresh_loss(own.shape[-1], order, summary.single))
    if variances is None and leans_on_variance(kind, order):
        # The diagonal may be mere sampling noise, which is this much below the magnitude.
        fresh *= np.sqrt(1e4 if summary.n_samples is None else summary.n_samples)[..., None]
    loss = np.max([fresh, *losses], axis=0)
    summed = np.hypot(sizes, np.nan_to_num(mean_of(summary))) if recentred else sizes
    if recentred and summary.has_members:
        summed[is_constant(own if variances is None else variances, summary)] = 0.0
    return Magnitudes(order, sizes, summed * _root(loss, order))


def _diagonals(bundle: Bundle, order: int) -> tuple[Node, Node | None]:
    second = bundle.order_two if order > 2 and bundle.kind != "tensor" else None
    return diagonal(bundle.values[order]), diagonal(second) if second else None


def is_given(bundle: Bundle) -> bool:
    """Return whether a tensor's entries came from the user, rather than from samples."""
    return bundle.kind == "tensor" and not bundle.losses


def magnitudes(bundle: Bundle, order: int, recentred: bool = False) -> Node:
    """Return the node of the `Magnitudes`. Lower orders' losses count, as conversions use them."""
    losses = (loss for d, loss in bundle.losses.items() if d <= order)
    diagonals = _diagonals(bundle, order)
    return apply(
        "magnitudes",
        _magnitudes,
        bundle.kind,
        order,
        *diagonals,
        bundle.summary,
        recentred,
        *losses,
    )


@np.errstate(all="ignore")
def loss_of(order: int, noise: Floats, sizes: Floats, given: bool) -> Floats:
    """Return the relative error. With `given` (exact entries), a result of 0 counts as exact."""
    least_noise, most_noise = _TINY ** (1 / order), _HUGE ** (1 / order)
    out_of_range = (sizes == math.inf) | (noise > most_noise)
    share = np.maximum(noise, least_noise) / sizes
    loss = math.prod([share] * order)  # which is quicker than a power
    exact = (noise == 0) | (given & (sizes == 0) & (noise > least_noise))
    return np.where(exact, 0.0, np.where(out_of_range, _TOTAL_LOSS, np.fmin(loss, _TOTAL_LOSS)))


def _loss_after(
    before: Magnitudes,
    matrix: Floats | None,
    given: bool,
    kind: str,
    own: Floats,
    variances: Floats | None,
    summary: Summary,
) -> Floats:
    noise = before.noise if matrix is None else before.noise_of(matrix)
    sizes = sizes_of(kind, before.order, own, variances)
    loss = loss_of(before.order, noise, sizes, given)
    # NaN that the data or a constant variable brought is plain to see, and needs no warning.
    missing = np.isnan(own) if summary.mean is None else np.isnan(summary.mean[0])
    if summary.has_members:  # and so is a member that is too short, or has a single row
        missing |= (np.isnan(own) & ~np.isinf(noise)) | (summary.n_samples < 2)[:, None]
    return np.where(missing, 0.0, np.where(np.isnan(own), _TOTAL_LOSS, loss))


def with_losses(source: Bundle, result: Bundle, matrix: Node | None = None) -> Bundle:
    """Give `result` its losses, if a `matrix` or a conversion made it from `source`."""
    recentred = source.kind == "moment" and matrix is None
    losses = {
        d: apply(
            "loss",
            _loss_after,
            magnitudes(source, d, recentred),
            matrix,
            is_given(source),
            result.kind,
            *_diagonals(result, d),
            result.summary,
        )
        for d in result.values
        if d > 1 or result.kind == "tensor"  # a mean is carried in twice the precision
    }
    return replace(result, losses=losses)


@np.errstate(all="ignore")
def loss_on_data(
    order: int,
    power: int,
    noise: Floats,
    ranges: Floats,
    n_samples: float,
    raw: bool,
    matrix_loss: float,
) -> Floats:
    """Give the loss of variables that were made row by row, with `noise` in each value.

    Here a hedge that is 100 times smaller than its parts has only ``100 * d`` times their loss.
    Products of up to `power` values must stay within the range of float64. A noise of NaN
    marks missing values, which are plain to see.
    """
    low, high = ranges
    sizes = rounded_off(np.maximum(-low, high) if raw else high - low)
    loss = order * (np.where(noise == 0, 0.0, noise / sizes) + matrix_loss / 2)
    loss[np.any(out_of_range(ranges, power, raw, n_samples), axis=0)] = _TOTAL_LOSS
    return np.where(np.isnan(noise), 0.0, np.fmin(loss, _TOTAL_LOSS))


def loss_of_whitening(
    matrix: Floats, covariance: Floats, earlier: Floats | float, single: bool
) -> float:
    """Return the worst relative error at order two from whitening by a rounded covariance."""
    fresh = np.sqrt(np.diag(covariance) * fresh_loss(len(covariance), 2, single))
    return float(np.square(matrix * fresh).sum(axis=1).max() + np.max(earlier))


def _largest(*losses: Floats) -> Floats:
    return np.asarray(np.max(losses, axis=0))


def joint_losses(parts: Sequence[Bundle]) -> dict[int, Node]:
    """Give the losses of a sum of results over the same variables."""
    orders = sorted({d for part in parts for d in part.losses})
    return {
        d: apply("loss", _largest, *(part.losses[d] for part in parts if d in part.losses))
        for d in orders
    }


LAZILY = "pass lazy=True to the estimator, which moves this step down to data that is not pairwise"
_REMEDIES = {
    "transform": "The new variables are small differences of the old, or their powers leave the "
    f"range of float64; {LAZILY}, or compute the result from `x @ matrix.T`",
    "whiten": f"The variables are nearly collinear; {LAZILY}, or keep fewer directions "
    "with whiten(rank=)",
    "residuals": "The regressors, or the trend, explain nearly all of these variables; leave "
    "them out, or for the residuals of a single result, pass lazy=True to the estimator",
    "contract": "The weighted sum is a small difference of its parts, or its powers leave the "
    f"range of float64; {LAZILY}, or compute the result from `x @ weights`",
    "data": "Even on the data, the variables are too nearly collinear, with each other or with a "
    "trend, or the new ones' powers leave the range of float64; leave some out, or "
    "rescale them",
    "whitening": "The variables are nearly collinear; leave some out with subset(), or keep "
    "fewer directions with whiten(rank=)",
    "convert": "The terms of the conversion cancel, as raw moments do if the mean is large beside "
    f"the spread; compute cumulants or central moments from the data instead, or {LAZILY}",
    "range": "In some members, they vary so little that their powers leave the range of float64; "
    "rescale them",
    "open": "It lost them in a step before it was stored; do that step on a lazy result "
    "(lazy=True), which moves it down to the data",
}


def check(
    step: str,
    order: int,
    loss: Floats,
    variables: Sequence[str] = (),
    summary: Summary | None = None,
) -> None:
    """Warn if a step has left fewer than about six digits, or three in single precision."""
    single = summary is not None and summary.single
    if (worst := float(np.max(loss))) <= (limit := tolerance(single)):
        return
    digits = int(-math.log10(worst)) if worst < 0.1 else 0
    left = f"only about {digits} digit{'s' * (digits > 1)}" if digits else "no digit"
    names = f" for {listing(flagged(variables, loss > limit), 5)}" if variables else ""
    names += ", in some members" * (np.ndim(loss) > 1)
    remedy = _REMEDIES[step] + ". Double precision would keep nine digits more" * single
    warn(RoundingWarning, f"rounding may leave {left} of order {order} right{names}. {remedy}")


def check_worst(
    step: str, losses: Mapping[int, Floats], variables: Sequence[str], summary: Summary
) -> None:
    if losses:
        order = max(losses, key=lambda d: losses[d].max())
        check(step, order, losses[order], variables, summary)


def check_now(bundle: Bundle, step: str) -> None:
    """Warn now if the order with the largest loss has too few digits. The losses must be known."""
    losses = {order: np.concatenate(known_values(node)) for order, node in bundle.losses.items()}
    check_worst(step, losses, bundle.variables, known_value(bundle.overall))


def checked_when_computed(bundle: Bundle, step: str) -> Bundle:
    """Make each block of a lazy result wait for the check of its order."""
    values, errors = dict(bundle.values), dict(bundle.errors)
    for order, loss in bundle.losses.items():
        passed = apply("check", check, step, order, loss, bundle.variables, bundle.summary)
        for tensors in (each for each in (values, errors) if order in each):
            tensors[order] = Entrywise("checked", after, passed, tensors[order])
            tensors[order].keep = Keep.NEVER
    return replace(bundle, values=values, errors=errors)
