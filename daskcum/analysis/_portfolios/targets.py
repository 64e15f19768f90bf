"""The targets of shrinkage: central moments of a few parameters, and each row's influence on them.

All are of one form. Their cumulant of order `d` is the factor's own times the outer power of the
loadings, plus a diagonal that gives each variable the moments that it should have. With no factor
the loadings are zero.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from daskcum._algebra.entrywise import Vector, WithDiagonal
from daskcum._algebra.polynomial import Polynomial, Term
from daskcum._algebra.shifting import powers
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.values import Constant
from daskcum._layout import Floats, Layout

TARGETS = ("independent", "identical", "factor")
#: For no factor, any moments will do.
GAUSSIAN = {1: 0.0, 2: 1.0, 3: 0.0, 4: 3.0}


@dataclass(frozen=True)
class Target:
    identical: bool
    own: Mapping[int, Floats]  #: each variable's central moments, from order one
    loadings: Floats  #: on the factor, which is standardised
    factor: Mapping[int, float]  #: its central moments

    def over(self, unit: float) -> Target:
        own = {d: moments / unit**d for d, moments in self.own.items()}
        return replace(self, own=own, loadings=self.loadings / unit)

    def pooled(self, values: Floats) -> Floats:
        """Give each variable the mean of all, if they are identical."""
        if not self.identical:
            return values
        return np.broadcast_to(values.mean(axis=-1, keepdims=True), values.shape)

    @property
    def paired(self) -> Floats:
        """The variances whose products make order 4. It is their squares that are pooled."""
        scale = self.own[2].max() or 1.0
        return (
            scale * np.sqrt(self.pooled((self.own[2] / scale) ** 2))
            if self.identical
            else self.own[2]
        )

    def cumulant(self, order: int) -> float:
        return self.factor[order] - 3 * (order == 4)

    def tensor(self, layout: Layout) -> TensorRecipe:
        order = layout.order
        outer = powers(Vector("loadings", layout, Node(Constant("known", self.loadings))), order)
        terms = [Term(self.cumulant(order), outer[1], outer[order - 1])]
        if order == 4:
            covariance = WithDiagonal(outer[2], self.paired)
            terms.append(Term(1, covariance, covariance))
        return WithDiagonal(Polynomial("target", terms), self.pooled(self.own[order]))


def _raised(values: Floats, order: int) -> dict[int, Floats]:
    found = {1: values}
    for d in range(2, order + 1):
        found[d] = found[d - 1] * values
    return found


def _dots(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("tn,tn->t", first, second))


class Influences:
    """The derivative `dT` of a target as weight moves to each of some centred rows `z`."""

    def __init__(self, target: Target, z: Floats, factor: Floats) -> None:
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
        """Take the factor's share from the influence on the diagonal of a cumulant."""
        beta, kappa = self.target.loadings, self.target.cumulant(order)
        of_shared = np.outer(self.of_cumulant[order], beta**order)
        return of_diagonal - of_shared - order * kappa * beta ** (order - 1) * self.of_loadings

    def _on_rows(self, order: int, of_rest: Floats) -> Floats:
        """Contract the influence on a cumulant with the row, in every mode."""
        along = self.of_cumulant[order] * self.y + order * self.target.cumulant(order) * self.of_y
        return math.prod([self.y] * (order - 1), start=along) + _dots(of_rest, self.z[order])

    def _on_lower(self, order: int, of_rest: Floats, left: Floats, diagonal: Floats) -> Floats:
        """Contract it with the row in one mode, and with a tensor in the others.

        `left` is that tensor contracted with the loadings in all modes but one.
        """
        kappa, whole = self.target.cumulant(order), left @ self.target.loadings
        shared = (self.of_cumulant[order] * self.y + kappa * self.of_y) * whole
        shared += (order - 1) * kappa * self.y * (self.of_loadings @ left)
        return shared + (of_rest * self.z[1]) @ diagonal

    def products(self, order: int, lower: Floats, along: Floats) -> Floats:
        """Give ``<z**d - d * z K, dT>`` for each row, for the sample's `K` of one order less.

        `lower` is `K`, and `along` is that contracted once with the loadings.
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
        variances, left, squares = target.paired, along @ beta, np.einsum("abb->ab", lower)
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
