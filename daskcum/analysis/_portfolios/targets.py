"""The targets of shrinkage: how each is fitted, and the tensors that its parameters describe.

Parameters have a first axis for the replicates. In a stack, those for the members follow it.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from functools import partial
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np

from daskcum._layout import Floats
from daskcum.analysis._portfolios.histories import Rows
from daskcum.analysis._portfolios.margins import (
    Margins,
    centred_moments,
    means_of,
    own_cumulants,
    powers_of,
)
from daskcum.analysis._portfolios.structured import Covariance, Own, Part, Product, Shared, squared

#: Each by its name and its order, which is 0 for one that serves all orders.
Parameters: TypeAlias = Mapping[tuple[str, int], Floats]

#: A variance this small, as a share of that on all rows, is rounding.
_NO_VARIANCE = 1e-12
_LAGUERRE = np.polynomial.laguerre.laggauss(48)


class Model(NamedTuple):
    kind: str
    products: Mapping[int, list[Product]]
    #: A fourth central moment is the cumulant, plus three times the square of the sum of these.
    paired: list[Part]

    def of(self, kind: str, order: int) -> list[Product]:
        products = self.products.get(order, [])
        if order < 4 or kind == self.kind:
            return products
        return products + squared(-3 if kind == "cumulant" else 3, self.paired)


class Target(ABC):
    #: Those that it says something of.
    orders: ClassVar[tuple[int, ...]] = (2, 3, 4)

    @abstractmethod
    def fit(self, margins: Margins) -> Parameters: ...

    @abstractmethod
    def model(self, parameters: Parameters) -> Model: ...


def _by_order(name: str, values: Mapping[int, Floats]) -> dict[tuple[str, int], Floats]:
    return {(name, order): each for order, each in values.items()}


def _named(name: str, parameters: Parameters) -> dict[int, Floats]:
    return {order: values for (own, order), values in parameters.items() if own == name}


@np.errstate(invalid="ignore")
def _mean_of_assets(values: Floats) -> Floats:
    counts = np.count_nonzero(~np.isnan(values), axis=-1, keepdims=True)
    return np.asarray(np.nansum(values, axis=-1, keepdims=True) / counts)


class Independent(Target):
    def fit(self, margins: Margins) -> Parameters:
        return _by_order("own", own_cumulants(margins.of_assets))

    def model(self, parameters: Parameters) -> Model:
        parts = {d: Own(d, values) for d, values in _named("own", parameters).items()}
        paired = Own(2, parameters["paired", 0]) if ("paired", 0) in parameters else parts[2]
        return Model("cumulant", {d: [Product(1, part)] for d, part in parts.items()}, [paired])


class Identical(Independent):
    """Independent assets with pooled cumulants. Order 4 pools the squares of the variances."""

    def fit(self, margins: Margins) -> Parameters:
        own = own_cumulants(margins.of_assets)
        pooled = {d: _mean_of_assets(values) + 0 * values for d, values in own.items()}
        scale = np.nanmax(own[2], initial=0.0) or 1.0
        paired = scale * np.sqrt(_mean_of_assets((own[2] / scale) ** 2)) + 0 * own[2]
        return {**_by_order("own", pooled), ("paired", 0): paired}


class _Overlaps(NamedTuple):
    """Moments on the rows that each asset shares with all factors, by replicate and asset."""

    factor_means: Floats
    factor_covariance: Floats
    mean: Floats
    covariances: Floats  #: with each factor
    variance: Floats

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, margins: Margins) -> _Overlaps:
        """Compute these moments for the standardised variables."""
        n, standardized = margins.n, margins.standardizer()
        k = len(margins.known) - n

        def sums(rows: Rows) -> Floats:
            values = standardized(rows.values)
            shared = ~np.isnan(values[:, :n] + values[:, n:].sum(axis=1, keepdims=True))
            assets = np.where(shared, values[:, :n], 0.0)
            design = np.vstack([np.ones(len(values)), np.nan_to_num(values[:, n:].T)])
            weighted = rows.shares[:, None] * design
            pairs = (weighted[:, :, None] * design).reshape(len(weighted), -1, len(values))
            squares = (rows.shares @ assets**2)[:, None]
            return np.hstack([pairs @ (1.0 * shared), weighted @ assets, squares])

        total = margins.history.total(sums).swapaxes(1, 2)
        total /= total[..., :1].copy()
        gram = total[..., : (k + 1) ** 2].reshape(*total.shape[:2], k + 1, k + 1)
        means, mean = gram[..., 0, 1:], total[..., (k + 1) ** 2]
        return cls(
            means,
            gram[..., 1:, 1:] - means[..., None] * means[..., None, :],
            mean,
            total[..., -k - 1 : -1] - mean[..., None] * means,
            total[..., -1] - mean**2,
        )


class Factors(Target):
    """The assets are sums of the factors, and of residuals that are independent of all else."""

    def fit(self, margins: Margins) -> Parameters:
        one = len(margins.known) == margins.n + 1
        loadings, cores, own = (self._of_one if one else self._of_several)(margins)
        return {("loadings", 0): loadings, **_by_order("core", cores), **_by_order("own", own)}

    @staticmethod
    @np.errstate(all="ignore")
    def _of_one(margins: Margins) -> tuple[Floats, dict[int, Floats], dict[int, Floats]]:
        """Fit one factor. Loadings come from correlations, so each asset keeps its own moments."""
        overlaps, deviations = _Overlaps.of(margins), margins.deviations
        variances = overlaps.variance, overlaps.factor_covariance[..., 0, 0]
        correlations = overlaps.covariances[..., 0] / np.sqrt(np.prod(variances, axis=0))
        varies = np.min(variances, axis=0) > _NO_VARIANCE
        loadings = np.where(varies, correlations, 0.0) * deviations[:, :-1]
        cumulants = own_cumulants(margins.central)
        of_factor = {
            d: np.nan_to_num(each[:, -1:] / deviations[:, -1:] ** d)
            for d, each in cumulants.items()
        }
        own = {d: cumulants[d][:, :-1] - each * loadings**d for d, each in of_factor.items()}
        cores = {d: each.reshape(-1, *[1] * d) for d, each in of_factor.items()}
        return loadings[:, None], cores, own

    @staticmethod
    def _of_several(margins: Margins) -> tuple[Floats, dict[int, Floats], dict[int, Floats]]:
        n, order, standardized = margins.n, margins.order, margins.standardizer()
        overlaps = _Overlaps(*map(np.nan_to_num, _Overlaps.of(margins)))
        inverses = np.linalg.pinv(overlaps.factor_covariance, _NO_VARIANCE, hermitian=True)
        slopes = np.einsum("rnab,rnb->ran", inverses, overlaps.covariances)
        intercepts = overlaps.mean - np.einsum("ran,rna->rn", slopes, overlaps.factor_means)

        def of_residuals(values: Floats) -> Iterator[Floats]:
            values = standardized(values)
            return powers_of(values[:, :n] - intercepts[:, None] - values[:, n:] @ slopes, order)

        scale = margins.deviations[0, :n]
        own = own_cumulants(centred_moments(means_of(margins.history, of_residuals)))
        own = {d: each * scale**d for d, each in own.items()}
        return slopes * scale, _joint_cumulants_of_factors(margins), own

    def model(self, parameters: Parameters) -> Model:
        parts: dict[int, list[Part]] = {
            d: [Shared(d, parameters["loadings", 0], parameters["core", d]), Own(d, values)]
            for d, values in _named("own", parameters).items()
        }
        products = {d: [Product(1, part) for part in each] for d, each in parts.items()}
        return Model("cumulant", products, parts[2])


def _joint_cumulants_of_factors(margins: Margins) -> dict[int, Floats]:
    """Give the dense cumulants of the standardised factors, from rows where none is missing."""
    n, history, standardized = margins.n, margins.history, margins.standardizer()

    def complete(values: Floats) -> Floats:
        factors = standardized(values)[:, n:]
        return np.asarray(factors + 0 * factors.sum(axis=1, keepdims=True))

    (mean,) = means_of(history, lambda values: [complete(values)])

    def outer_power(order: int, values: Floats) -> list[Floats]:
        power = centred = complete(values) - mean[:, None]
        for _ in range(order - 1):
            power = (power[..., None] * centred[..., None, :]).reshape(*centred.shape[:2], -1)
        return [power]

    cores = {
        d: means_of(history, partial(outer_power, d)).reshape(len(mean), *mean.shape[1:] * d)
        for d in range(2, margins.order + 1)
    }
    if 4 in cores:
        for pairing in ("rab,rcd", "rac,rbd", "rad,rbc"):
            cores[4] -= np.einsum(f"{pairing}->rabcd", cores[2], cores[2])
    return cores


class Elliptical(Target):
    """No skewness, and one kurtosis for every portfolio: the mean of the assets'."""

    orders = (3, 4)

    @np.errstate(all="ignore")
    def fit(self, margins: Margins) -> Parameters:
        moments = margins.of_assets
        kurtoses = moments.get(4, np.nan) / moments[2] ** 2 - 3
        return {("kurtosis", 0): np.nan_to_num(_mean_of_assets(kurtoses)[:, 0])}

    def model(self, parameters: Parameters) -> Model:
        covariance = Covariance()
        fourth = Product(parameters["kurtosis", 0], covariance, covariance)
        return Model("cumulant", {4: [fourth]}, [covariance])


class Simaan(Target):
    """All skewness is that of one common shock."""

    orders = (3,)

    def fit(self, margins: Margins) -> Parameters:
        moments = margins.of_assets
        return {("roots", 0): np.cbrt(moments.get(3, 0 * moments[2]))}

    def model(self, parameters: Parameters) -> Model:
        return Model("cumulant", {3: [Product(1, Shared.power(3, parameters["roots", 0]))]}, [])


class ConstantCorrelation(Target):
    """An entry is the scale of its variables, times one correlation for its pattern of indices.

    With ``s``, ``q`` and ``h`` the square root of a variable's second moment, the fourth root of
    its fourth, and the square root of its sixth, the scales are::

        ij    s s         iiij  h s           iijl  q**2 q q
        iij   q**2 s      iijj  q**2 q**2     ijlm  q q q q
        ijl   (s q q + q s q + q q s) / 3

    Sums over distinct indices are polynomials in power sums, by Newton's identities.
    """

    _PATTERNS: ClassVar = ("ij", "iij", "ijl", "iiij", "iijj", "iijl", "ijlm")

    @np.errstate(all="ignore")
    def fit(self, margins: Margins) -> Parameters:
        n, history, standardized = margins.n, margins.history, margins.standardizer()
        unit = margins.deviations[0, :n]
        raw = means_of(history, lambda values: powers_of(standardized(values)[:, :n], 6))
        moments = {d: np.where(unit > 0, each, np.nan) for d, each in centred_moments(raw).items()}
        s, q, h = moments[2] ** (1 / 2), moments[4] ** (1 / 4), moments[6] ** (1 / 2)

        def sums(rows: Rows) -> Floats:
            centred = standardized(rows.values)[:, :n] - raw[0][:, None]
            by_row = _sums_by_pattern(centred, s, q, h)
            return np.asarray((rows.shares * by_row).sum(axis=-1))

        correlations = np.nan_to_num(np.divide(*history.total(sums)))
        return {
            **{(name, 0): each for name, each in zip(self._PATTERNS, correlations, strict=True)},
            ("s", 0): np.nan_to_num(s) * unit,
            ("q", 0): np.nan_to_num(q) * unit,
            ("h", 0): np.nan_to_num(h) * unit**3,
            **_by_order("own", margins.of_assets),
        }

    def model(self, parameters: Parameters) -> Model:
        s, q, h = (parameters[name, 0] for name in "sqh")
        ij, iij, ijl, iiij, iijj, iijl, ijlm = (parameters[p, 0][..., None] for p in self._PATTERNS)
        third = parameters.get(("own", 3), 0 * s)
        sum_of_s, sum_of_q, squares = Own(1, s), Own(1, q), Own(2, q**2)
        square_of_q = Shared.power(2, q)

        paired: list[Part] = [
            Shared(2, s[..., None, :], ij[..., None]),
            Own(2, (1 - ij) * s**2),
        ]
        of_three = [
            Product(ijl[..., 0], square_of_q, sum_of_s),
            Product(-2 * ijl[..., 0], Own(2, s * q), sum_of_q),
            Product((3 * iij - ijl)[..., 0], squares, sum_of_s),
            Product(1, Own(3, third + (2 * ijl - 3 * iij) * s * q**2)),
        ]
        of_four = [
            Product(ijlm[..., 0], Shared.power(4, q)),
            Product(6 * (iijl - ijlm)[..., 0], squares, square_of_q),
            Product(3 * (ijlm - 2 * iijl + iijj)[..., 0], squares, squares),
            Product((8 * ijlm - 12 * iijl)[..., 0], Own(3, q**3), sum_of_q),
            Product(4 * iiij[..., 0], Own(3, h), sum_of_s),
            Product(1, Own(4, (1 - 6 * ijlm + 12 * iijl - 3 * iijj) * q**4 - 4 * iiij * h * s)),
        ]
        products = {2: [Product(1, part) for part in paired], 3: of_three, 4: of_four}
        return Model("central_moment", products, paired)


def _sums_by_pattern(z: Floats, s: Floats, q: Floats, h: Floats) -> Floats:
    """Give, by row and pattern of indices, the sum of the scaled products and their number."""
    present = ~np.isnan(z + s[:, None]) & (s[:, None] > 0)
    z1, z2, z3, z4 = powers_of(np.where(present, z, 0.0), 4)

    def over(power: Floats, scale: Floats) -> Floats:
        return np.asarray((power @ np.where(scale > 0, 1 / scale, 0.0)[..., None])[..., 0])

    p1, p2, p3, p4 = (over(power, q**d) for d, power in enumerate((z1, z2, z3, z4), 1))
    of_s = over(z1, s)
    sums = [
        of_s**2 - over(z2, s**2),
        p2 * of_s - over(z3, q**2 * s),
        _over_mean_scales((z1, z2, z3), s, q),
        over(z3, h) * of_s - over(z4, h * s),
        p2**2 - p4,
        p2 * p1**2 - p2**2 - 2 * p3 * p1 + 2 * p4,
        p1**4 - 6 * p1**2 * p2 + 3 * p2**2 + 8 * p1 * p3 - 6 * p4,
    ]
    count = 1.0 * present.sum(axis=-1)
    counts = [math.prod(count - k for k in range(size)) for size in (2, 2, 3, 2, 2, 3, 4)]
    return np.array([np.where(counts, sums, 0.0), counts])


def _over_mean_scales(powers: tuple[Floats, ...], s: Floats, q: Floats) -> Floats:
    """Sum ``z z z / (q q q mean(r))`` over three distinct variables, where ``r = s / q``.

    That is a sum of products, as ``1 / sum(r)`` is the integral of ``prod(exp(-u * r))``.
    """
    ratios, inverse = np.nan_to_num(s / q, nan=1.0), np.where(q > 0, 1 / q, 0.0)
    typical = 3 * np.sqrt(ratios.min() * ratios.max())
    nodes, weights = _LAGUERRE
    factors = inverse[..., None] * np.exp(-ratios[..., None] * nodes / typical)
    p1, p2, p3 = (z @ factor for z, factor in zip(powers, powers_of(factors, 3), strict=True))
    return np.asarray((p1 * (p1 * p1 - 3 * p2) + 2 * p3) @ (weights * np.exp(nodes)) * 3 / typical)


TARGETS: Mapping[str, Target] = {
    "independent": Independent(),
    "identical": Identical(),
    "factor": Factors(),
    "elliptical": Elliptical(),
    "constant_correlation": ConstantCorrelation(),
    "simaan": Simaan(),
}
