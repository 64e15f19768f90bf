"""The intensity toward at most one factor, from the influence of each row on the central moments.

It is ``(V - C) / |T - M|**2``, where `V` is the sum of the variances of the entries of the sample's
`M`, and `C` that of their covariances with those of the target `T`. The influence of a centred row
`z` on `M` of order `d` is ``z**d - M - d * z K``, symmetrised, with `K` one order less. So, with
`S` the covariance and `t` the effective number of rows::

    t V = mean(|z|**(2 d) - 2 d |z|**2 K(z, ..., z)) - |M|**2 + d tr(S) |K|**2 + d (d - 1) <S, K K'>
    t C = mean(<z**d - d * z K, dT>)
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from daskcum._kernels.positions import multiplicities
from daskcum._kernels.runs import Runs, block_sums
from daskcum._layout import Block, Floats
from daskcum._planning.limits import check_whole
from daskcum._planning.sizes import default_layout
from daskcum.analysis._portfolios.histories import History, Rows
from daskcum.analysis._portfolios.margins import Margins, powers_of

#: Gives the centred assets of some rows, in one unit.
Centring: TypeAlias = Callable[[Floats], Floats]

#: For no factor, any moments will do.
_GAUSSIAN = {1: 0.0, 2: 1.0, 3: 0.0, 4: 3.0}
#: A target whose squared distance is below this share of the sample's squared norm is the sample.
_SAME = 1e-13
#: So many pairs of rows are worked on at once.
_PAIRS = 2**18


@dataclass(frozen=True)
class _OneFactor:
    """A one-factor target.

    Its cumulant is the factor's times the outer power of the loadings, plus a diagonal.
    """

    identical: bool
    own: Mapping[int, Floats]  #: each variable's central moments, from order one
    loadings: Floats  #: on the factor, which is standardised
    factor: Mapping[int, float]  #: its central moments

    def pooled(self, values: Floats) -> Floats:
        """Replace the values by their mean over the variables, if the target is `identical`."""
        if not self.identical:
            return values
        return np.broadcast_to(values.mean(axis=-1, keepdims=True), values.shape)

    @property
    def paired(self) -> Floats:
        """The variances in the pairings of order 4: their root mean square, if `identical`."""
        scale = self.own[2].max() or 1.0
        return (
            scale * np.sqrt(self.pooled((self.own[2] / scale) ** 2))
            if self.identical
            else self.own[2]
        )

    def cumulant(self, order: int) -> float:
        return self.factor[order] - 3 * (order == 4)

    def residual(self, order: int) -> Floats:
        """Give the residuals' cumulants: each variable's own, less the part due to the factor."""
        own = self.pooled(self.own[order]) - 3 * self.paired**2 * (order == 4)
        return np.asarray(own - self.cumulant(order) * self.loadings**order)

    def on_rows(self, order: int, z: Mapping[int, Floats]) -> Floats:
        """Contract the target's central moment with each row. `z` has the rows' powers."""
        y = z[1] @ self.loadings
        values = self.cumulant(order) * y**order + z[order] @ self.residual(order)
        if order == 4:
            values += 3 * (y**2 + z[2] @ (self.paired - self.loadings**2)) ** 2
        return np.asarray(values)

    def squared_norm(self, order: int) -> float:
        beta, kappa, residual = self.loadings, self.cumulant(order), self.residual(order)
        total = kappa**2 * (beta @ beta) ** order + (2 * kappa * beta**order + residual) @ residual
        if order < 4:
            return float(total)
        covariance = np.outer(beta, beta) + np.diag(self.paired - beta**2)
        square = covariance @ covariance
        with_cumulant = kappa * (beta @ covariance @ beta) ** 2 + residual @ self.paired**2
        return float(
            total + 6 * with_cumulant + 3 * np.trace(square) ** 2 + 6 * np.vdot(square, square)
        )


def _raised(values: Floats, order: int) -> dict[int, Floats]:
    return dict(enumerate(powers_of(values, order), 1))


def _dots(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("tn,tn->t", first, second))


class _Influences:
    """The derivative `dT` of a target as weight moves to each of some centred rows `z`."""

    def __init__(self, target: _OneFactor, z: Floats, factor: Floats) -> None:
        self.target, order = target, max(target.own)
        self.z, f = _raised(z, order), _raised(factor, order)
        own, known, orders = target.own, target.factor, range(2, order + 1)
        self.of_own = {d: self.z[d] - own[d] - d * own[d - 1] * z for d in orders}
        self.of_cumulant = {d: f[d] - known[d] - d * known[d - 1] * factor for d in orders}
        if order == 4:
            self.of_cumulant[4] -= 6 * self.of_cumulant[2]
        self.of_loadings = factor[:, None] * (z - np.outer(factor, target.loadings))
        self.y, self.of_y = z @ target.loadings, _dots(z, self.of_loadings)

    def _of_rest(self, order: int, of_diagonal: Floats) -> Floats:
        """Give the influence on the residuals' cumulants: the diagonal's, less the factor's."""
        beta, kappa = self.target.loadings, self.target.cumulant(order)
        of_shared = np.outer(self.of_cumulant[order], beta**order)
        return of_diagonal - of_shared - order * kappa * beta ** (order - 1) * self.of_loadings

    def _on_rows(self, order: int, of_rest: Floats) -> Floats:
        """Contract the influence on a cumulant with the row, in every mode."""
        along = self.of_cumulant[order] * self.y + order * self.target.cumulant(order) * self.of_y
        return math.prod([self.y] * (order - 1), start=along) + _dots(of_rest, self.z[order])

    def _on_lower(self, order: int, of_rest: Floats, left: Floats, diagonal: Floats) -> Floats:
        """Contract the influence on a cumulant with the row in one mode, and a tensor in the rest.

        `left` is that tensor contracted with the loadings in all modes but one.
        """
        kappa, whole = self.target.cumulant(order), left @ self.target.loadings
        shared = (self.of_cumulant[order] * self.y + kappa * self.of_y) * whole
        shared += (order - 1) * kappa * self.y * (self.of_loadings @ left)
        return shared + (of_rest * self.z[1]) @ diagonal

    def products(self, order: int, along: Floats, squares: Floats) -> Floats:
        """Give ``<z**d - d * z K, dT>`` for each row, for the sample's `K` of one order less.

        `along` is `K` contracted once with the loadings, and `squares` has its entries ``abb``.
        """
        target, beta = self.target, self.target.loadings
        of_diagonal = target.pooled(self.of_own[order])
        if order < 4:
            of_rest = self._of_rest(order, of_diagonal)
            rows = self._on_rows(order, of_rest)
            return (
                rows if order == 2 else rows - 3 * self._on_lower(3, of_rest, along, target.own[2])
            )

        # Order 4 is its cumulant, plus three products of a covariance with itself.
        variances, left = target.paired, along @ beta
        halved = target.pooled(target.own[2] * self.of_own[2])
        of_rest = self._of_rest(4, of_diagonal - 6 * halved)
        of_second = self._of_rest(2, halved / np.where(variances > 0, variances, 1.0))
        rest = variances - beta**2
        mapped = np.outer(self.y, beta) + rest * self.z[1]  # the covariance times the row
        traced = left + squares @ rest  # K contracted with the covariance
        on_rows = self._on_rows(4, of_rest) + 6 * _dots(mapped, self.z[1]) * self._on_rows(
            2, of_second
        )
        on_pairs = (
            self._on_lower(2, of_second, traced, traced)
            + self.of_cumulant[2] * (mapped @ left)
            + 2 * _dots(mapped @ along, self.of_loadings)
            + _dots(mapped @ squares, of_second)
        )
        return on_rows - 4 * (self._on_lower(4, of_rest, left, target.own[3]) + 3 * on_pairs)


class _HigherNorms(NamedTuple):
    """The terms that need the moments `K` of order 3 and `M` of order 4, or all pairs of rows."""

    third: float  #: ``|K|**2``
    fourth: float  #: ``|M|**2``
    with_lengths: float  #: ``mean(|z|**2 K(z, z, z))``
    with_covariance: float  #: ``<S, K K'>``


def _from_pairs_of_rows(z: Floats, shares: Floats, covariance: Floats) -> _HigherNorms:
    total, step = np.zeros(4), max(64, _PAIRS // len(z))
    for start in range(0, len(z), step):
        some, own = z[start : start + step], shares[start : start + step]
        products = some @ z.T
        power = products * products * shares
        with_covariance = _dots(power @ z, some @ covariance)
        power *= products
        third, fourth = power.sum(axis=1), _dots(power, products)
        total += np.array([third, fourth, third * _dots(some, some), with_covariance]) @ own
    return _HigherNorms(*total)


def _block_moments(centred: Centring, block: Block, rows: Rows) -> Floats:
    """Give a block of moments, and at order three a second one weighted by ``|z|**2``."""
    z, shares = centred(rows.values), np.ascontiguousarray(rows.shares[0])
    runs = Runs(z, shares, np.array(0), np.array(len(z)), np.zeros((2, z.shape[1])))
    each = [runs, runs._replace(weights=shares * _dots(z, z))][: 5 - block.layout.order]
    return np.array([block_sums(one, block) for one in each])


def _from_tensors(
    history: History, centred: Centring, covariance: Floats, order: int
) -> _HigherNorms:
    """Compute the norms by blocks, rotated to the principal axes, which leaves them unchanged."""
    variances, axes = np.linalg.eigh(covariance)
    total = np.zeros(4)
    for d in range(3, order + 1):
        check_whole(layout := default_layout(len(axes), d))
        for index in layout.indices():
            of_rows = partial(_block_moments, lambda x: centred(x) @ axes, Block(layout, index))
            block, *with_lengths = history.total(of_rows)
            counted = multiplicities(layout.factors(index)) * block
            total[d - 3] += counted @ block
            if with_lengths:
                scales = variances[layout.entries(index)].mean(axis=1)
                total[2:] += counted @ with_lengths[0], counted @ (block * scales)
    return _HigherNorms(*total)


def _higher_norms(
    history: History, centred: Centring, covariance: Floats, order: int
) -> _HigherNorms:
    n = len(covariance)
    if order > 2 and history.held and history.n_samples * (3 * n + 100) < math.comb(n + 3, order):
        return _from_pairs_of_rows(centred(history.rows.values), history.rows.shares[0], covariance)
    return _from_tensors(history, centred, covariance, order)


def intensities_by_influence(
    margins: Margins, identical: bool, loadings: Floats | None, orders: Sequence[int]
) -> list[float]:
    """Estimate each order's intensity from complete rows. `loadings` is None with no factor."""
    history, mean, assets = (
        margins.history,
        margins.mean,
        np.flatnonzero(margins.known[: margins.n]),
    )
    unit, deviation = margins.deviations[0, assets].max() or 1.0, margins.deviations[0, -1]
    own = {d: moments[0, assets] / unit**d for d, moments in margins.central.items()}
    target = _OneFactor(identical, own, np.zeros(len(assets)), _GAUSSIAN)
    if loadings is not None:
        factor = {d: moments[0, -1] / deviation**d for d, moments in margins.central.items()}
        target = _OneFactor(identical, own, loadings[assets] / unit, factor)

    def centred(values: Floats) -> Floats:
        return np.asarray((values.take(assets, axis=1) - mean[assets]) / unit)

    def matrices(rows: Rows) -> Floats:
        z = centred(rows.values)
        weighted = z.T * rows.shares[0]
        return np.array([weighted @ z, weighted * (z @ target.loadings) @ z, weighted @ z**2])

    covariance, along, squares = history.total(matrices)
    alongs = {2: target.loadings, 3: covariance @ target.loadings, 4: along}

    def means(rows: Rows) -> Floats:
        z = centred(rows.values)
        f = np.zeros(len(z)) if loadings is None else (rows.values[:, -1] - mean[-1]) / deviation
        influences, lengths = _Influences(target, z, f), _dots(z, z)
        of_order = [
            [
                lengths**d - influences.products(d, alongs[d], squares),
                target.on_rows(d, influences.z),
            ]
            for d in orders
        ]
        of_order.append([lengths * _dots(z @ covariance, z)] * 2)
        return np.asarray(np.array(of_order) @ rows.shares[0])

    *by_order, (with_lengths, _) = history.total(means)
    higher = _higher_norms(history, centred, covariance, max(orders))
    norms = {1: 0.0, 2: np.vdot(covariance, covariance), 3: higher.third, 4: higher.fourth}
    of_lengths = {2: 0.0, 3: with_lengths, 4: higher.with_lengths}
    of_covariance = {
        2: 0.0,
        3: np.vdot(covariance @ covariance, covariance),
        4: higher.with_covariance,
    }

    intensities = []
    for d, (of_rows, with_target) in zip(orders, by_order, strict=True):
        of_centring = d * np.trace(covariance) * norms[d - 1] + d * (d - 1) * of_covariance[d]
        gain = (of_rows - 2 * d * of_lengths[d] - norms[d] + of_centring) / history.effective_size
        distance = norms[d] - 2 * with_target + target.squared_norm(d)
        best = gain / distance if distance > _SAME * norms[d] else 0.0
        intensities.append(float(np.clip(best, 0, 1)))
    return intensities
