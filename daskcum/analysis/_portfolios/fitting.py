"""Fit the targets in each member, and estimate the intensities that are not given."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from daskcum._api.options import DEFAULT_BATCHES
from daskcum._layout import Floats, Index
from daskcum._planning.limits import check_memory
from daskcum._samples.linear_map import LinearMap
from daskcum._samples.source import Source
from daskcum._sums.estimate import Request, estimate
from daskcum._warnings import ShrinkageWarning, warn
from daskcum.analysis._blas import one_blas_thread
from daskcum.analysis._checks import short_histories, warn_of_short_histories
from daskcum.analysis._portfolios.histories import each_history
from daskcum.analysis._portfolios.influence import intensities_by_influence
from daskcum.analysis._portfolios.intensities import intensities_by_jackknife
from daskcum.analysis._portfolios.jets import Jet
from daskcum.analysis._portfolios.margins import Margins, means_of
from daskcum.analysis._portfolios.mixture import Mixture
from daskcum.analysis._portfolios.structured import Mixing
from daskcum.analysis._portfolios.targets import TARGETS

#: A change in the kurtosis of Gaussian data that deserves a warning.
_DISTORTION = 0.15


class _Fits:
    """The targets' fitted parameters for each member. They are NaN where it has too few rows."""

    def __init__(self, names: Sequence[str], shape: tuple[int, ...], n: int) -> None:
        self.targets, self.shape = [TARGETS[name] for name in names], shape
        self.parameters: list[dict[tuple[str, int], Floats]] = [{} for _ in names]
        self.largest_deviations = np.full(shape, np.nan)
        #: Over the assets that are known, and the variance that they give.
        self.equal_weights, self.variances = np.zeros((*shape, n)), np.full(shape, np.nan)

    def _store(
        self, parameters: dict[Any, Floats], name: Any, member: Index, values: Floats
    ) -> None:
        if name not in parameters:
            shape = (len(values), *self.shape, *values.shape[1:])
            check_memory(64 * math.prod(shape), "the fit of the targets", "take a longer step")
            parameters[name] = np.full(shape, np.nan)
        np.moveaxis(parameters[name], 0, len(member))[member] = values

    def add(self, member: Index, margins: Margins) -> None:
        for target, parameters in zip(self.targets, self.parameters, strict=True):
            for name, values in target.fit(margins).items():
                self._store(parameters, name, member, values)
        assets = np.flatnonzero(margins.known[: margins.n])
        self.largest_deviations[member] = margins.deviations[0, assets].max() or 1.0
        self.equal_weights[member][assets], mean = 1 / len(assets), margins.mean[assets]

        def squared_mean(values: Floats) -> list[Floats]:
            centred = values[:, assets] - mean
            means = np.nansum(centred, axis=1) / np.count_nonzero(~np.isnan(centred), axis=1)
            return [means[:, None] ** 2]

        self.variances[member] = means_of(margins.history, squared_mean)[0, 0, 0]


def _has_influence(source: Source, names: Sequence[str], n: int, order: int) -> bool:
    """Tell whether this order's intensity has a closed form, from influence functions."""
    simple = list(names) in (["independent"], ["identical"], ["factor"])
    one_factor = len(source.variables) <= n + 1
    central = source.kind == "central_moment" or order < 4
    return simple and one_factor and central and not source.pairwise


def _fit_members(
    source: Source, names: Sequence[str], n: int, shares: Floats, n_batches: int
) -> _Fits:
    """Fit the targets in each member, and fill in the `shares` that influence functions give."""
    fits, orders = _Fits(names, source.shape, n), range(2, shares.shape[-2] + 2)
    by_influence = [d for d in orders if _has_influence(source, names, n, d)]
    short: set[str] = set()
    cause = "no asset has enough rows"
    for member, history in each_history(source):
        least = history.n_samples if source.checks.nan_policy == "propagate" else source.min_samples
        margins = Margins(history.with_batches(n_batches), n, orders[-1], least)
        if idle := list(compress(source.variables[n:], ~(margins.deviations[0, n:] > 0))):
            cause = f"{idle[0]} does not vary, or lacks values"
        if idle or not margins.known[:n].any():
            continue
        fits.add(member, margins)
        short.update(
            compress(source.variables[:n], short_histories(margins.counts) & margins.known)
        )
        if wanted := [d for d in by_influence if np.isnan(shares[member][d - 2, 0])]:
            loadings = fits.parameters[0].get(("loadings", 0))
            own = None if loadings is None else loadings[0][member][0]
            intensities = intensities_by_influence(margins, "identical" in names, own, wanted)
            shares[member][np.subtract(wanted, 2), 0] = intensities
    if np.isnan(fits.variances).all():
        raise ValueError(f"cannot shrink: {'in every member, ' * bool(source.stacking)}{cause}")
    warn_of_short_histories(short)
    return fits


def _gaussian_kurtosis(mixture: Mixture, fits: _Fits, member: Index) -> float:
    """Give the kurtosis, after shrinkage, of the equal-weight portfolio of Gaussian data."""
    weights, variance = fits.equal_weights[member], float(fits.variances[member])
    arguments = (weights, Mixing(LinearMap.identity(mixture.n).whole, mixture.n), Jet(variance))
    models = mixture.models(0, *member)
    of_targets = [sum(part.jet(*arguments).value for part in each.paired) for each in models]
    ratios = np.array(of_targets) / variance
    second, _, fourth = mixture.shares[member]
    return float(3 * (1 + fourth @ (ratios**2 - 1)) / (1 + second @ (ratios - 1)) ** 2)


def _warn_of_kurtosis(source: Source, mixture: Mixture, fits: _Fits) -> None:
    members = [tuple(each) for each in np.argwhere(fits.variances > 0).tolist()]
    kurtoses = [_gaussian_kurtosis(mixture, fits, member) for member in members]
    worst = max(kurtoses, key=lambda kurtosis: abs(kurtosis - 3), default=3)
    if abs(worst - 3) > _DISTORTION:
        warn(
            ShrinkageWarning,
            f"shrinking central moments {'thins' if worst < 3 else 'fattens'} the tails "
            f"{'of some members' if source.stacking else 'here'}: with these intensities, equal "
            f"weights of Gaussian data would get a kurtosis of {worst:.2f} in place of 3. Pass "
            "kind='cumulant'",
        )


def _with_batches(source: Source, request: Request, n_batches: int) -> Source:
    request = replace(
        request, error_method="jackknife", n_batches=n_batches, keep_batches=True, checks_rows=False
    )
    batched = estimate(source.samples, request, source.stacking).source
    assert batched is not None
    return batched


def fitted_mixture(
    source: Source, request: Request, names: Sequence[str], n: int, given: Floats
) -> Mixture:
    """Fit the targets to the first `n` variables, and estimate the `given` shares that are NaN."""
    shares, orders = given.copy(), range(2, request.layout.order + 1)
    wanted = [d for d in orders if np.isnan(shares[..., d - 2, :]).any()]
    by_jackknife = [d for d in wanted if not _has_influence(source, names, n, d)]
    n_batches = request.n_batches or DEFAULT_BATCHES * bool(by_jackknife)
    with one_blas_thread():
        fits = _fit_members(source, names, n, shares, n_batches)
    mixture = Mixture(source.kind, n, fits.targets, fits.parameters, shares.copy())

    if by_jackknife:
        assets = _with_batches(source, request, n_batches).select(np.arange(n))
        estimated = intensities_by_jackknife(assets, mixture, fits.largest_deviations, by_jackknife)
        rows = np.subtract(by_jackknife, 2)
        shares[..., rows, :] = np.where(
            np.isnan(given[..., rows, :]), estimated, given[..., rows, :]
        )
    shares[np.isnan(fits.variances)] = np.nan
    mixture = replace(mixture, shares=shares)
    if source.kind == "central_moment" and 4 in orders:
        _warn_of_kurtosis(source, mixture, fits)
    return mixture
