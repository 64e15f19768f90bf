"""Tensors of a few parameters: sums of products of simple parts.

Each stands for a polynomial in the weights `w`, which is the statistic of the portfolio. So it can
give that with no tensor, or the blocks of its tensor in any linear combinations of the variables.
The arrays of a part may have leading axes, for replicates and members.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from daskcum._algebra.entrywise import Vector
from daskcum._algebra.extraction import diagonal_places
from daskcum._algebra.polynomial import Term, polynomial
from daskcum._engine.recipe import Call, Node, TensorRecipe
from daskcum._engine.values import apply
from daskcum._layout import Diagonal, Floats, Index, Ints, Layout, entries
from daskcum._samples.linear_map import Stage
from daskcum.analysis._portfolios.jets import Jet

_SLAB = 2**22


@dataclass(frozen=True)
class Mixing:
    """The variables of a result, as linear functions of the `n` that were fitted."""

    stage: Stage
    n: int

    @cached_property
    def is_sum(self) -> NDArray[np.bool_]:
        return np.asarray(self.stage.chosen >= self.stage.rows.shape[1])

    def matrix(self, variables: Ints) -> Floats:
        chosen, is_sum = self.stage.chosen[variables], self.is_sum[variables]
        matrix = np.zeros((len(chosen), self.n))
        matrix[~is_sum, chosen[~is_sum]] = 1.0
        matrix[is_sum] = self.stage.rows[chosen[is_sum] - self.stage.rows.shape[1], : self.n]
        return matrix

    def of(self, values: Floats) -> Floats:
        """Map per-asset values to the result's variables. A NaN affects only the sums it is in."""
        mapped = values.take(self.stage.chosen, -1, mode="clip")
        if self.is_sum.any():
            mapped[..., self.is_sum] = _sums(values, self.matrix(np.flatnonzero(self.is_sum)))
        return mapped

    def back(self, weights: Floats) -> Floats:
        """Map weights on the result's variables back to weights on the fitted assets."""
        kept = np.bincount(self.stage.chosen[~self.is_sum], weights[~self.is_sum], self.n)
        return np.asarray(kept + weights[self.is_sum] @ self.matrix(np.flatnonzero(self.is_sum)))


def _sums(values: Floats, matrix: Floats) -> Floats:
    missing = np.isnan(values)
    sums = np.where(missing, 0.0, values) @ matrix.T
    return np.where(missing @ (matrix != 0).T, np.nan, sums) if missing.any() else sums


class Canvas(NamedTuple):
    """The layout, variables and lanes in which the parts build their tensors."""

    layout: Layout
    mixing: Mixing
    replicates: int
    node: Callable[[Floats], Node]  #: gives that of an array, with the lanes of the blocks
    covariance: TensorRecipe  #: the sample's


class Own(NamedTuple):
    """``sum(values * w**order)``: a tensor that has only a diagonal."""

    order: int
    values: Floats

    def jet(self, weights: Floats, mixing: Mixing, covariance: Jet) -> Jet:
        d, values, w = self.order, np.nan_to_num(self.values), mixing.back(weights)
        value, gradient = float(values @ w**d), mixing.of(d * values * w ** (d - 1))
        bends = d * (d - 1) * values * w ** max(0, d - 2)
        if not mixing.is_sum.any():
            return Jet(value, gradient, diagonal=mixing.of(bends))
        matrix = mixing.matrix(np.arange(len(weights))).T
        return Jet(value, gradient, pairs=((0.5, bends[:, None] * matrix, matrix),))

    def tensor(self, canvas: Canvas) -> TensorRecipe:
        return _MappedDiagonal(self.order, canvas, canvas.node(self.values))


class _MappedDiagonal(TensorRecipe):
    def __init__(self, order: int, canvas: Canvas, values: Node) -> None:
        super().__init__("own", canvas.layout.with_order(order), canvas.replicates)
        self.mixing, self.values = canvas.mixing, values

    def call(self, index: Index) -> Call:
        return _diagonal_block, self.layout, index, self.mixing, self.values


def _diagonal_block(layout: Layout, index: Index, mixing: Mixing, values: Floats) -> Floats:
    variables, thin = layout.variables(index), isinstance(layout, Diagonal)
    block = np.zeros((*values.shape[:-1], layout.size(index)), order="F")
    is_sum, chosen = mixing.is_sum[variables], mixing.stage.chosen[variables]
    if not is_sum.any():
        if index[0] == index[-1]:
            places = slice(None) if thin else diagonal_places(len(variables), layout.order)
            block[..., places] = values[..., chosen]
        return block

    matrix, local = mixing.matrix(variables), np.arange(len(variables))[:, None]
    local = local.repeat(layout.order, 1) if thin else entries(layout.factors(index))
    # An entry with one of the fitted variables among its own has a single term.
    single = np.flatnonzero(~is_sum[local].all(axis=1))
    terms = chosen[local[single, is_sum[local[single]].argmin(axis=1)]]
    factors = matrix[local[single], terms[:, None]].prod(axis=1)
    block[..., single] = np.where(factors == 0, 0.0, factors * values[..., terms])
    summed, step = (
        np.flatnonzero(is_sum[local].all(axis=1)),
        max(1, _SLAB // layout.order // mixing.n),
    )
    for start in range(0, len(summed), step):
        some = summed[start : start + step]
        block[..., some] = _sums(values, matrix[local[some]].prod(axis=1))
    return block


class Shared(NamedTuple):
    """A small tensor of some factors, contracted in every mode with ``loadings @ w``."""

    order: int
    loadings: Floats  #: by factor and variable
    core: Floats  #: dense, with an axis of factors for each mode

    @classmethod
    def power(cls, order: int, vector: Floats) -> Shared:
        """Give ``(vector @ w)**order``."""
        return cls(order, vector[..., None, :], np.ones((*vector.shape[:-1], *[1] * order)))

    def jet(self, weights: Floats, mixing: Mixing, covariance: Jet) -> Jet:
        d, loadings = self.order, mixing.of(np.nan_to_num(self.loadings))
        exposures = loadings @ weights
        matrix = reduce(np.matmul, [exposures] * (d - 2), np.nan_to_num(self.core))
        slopes, pair = matrix @ exposures, (d * (d - 1) / 2, matrix @ loadings, loadings)
        return Jet(float(slopes @ exposures), d * slopes @ loadings, pairs=(pair,))

    def tensor(self, canvas: Canvas) -> TensorRecipe:
        """Build the tensor a mode at a time: ``T[i, rest] = sum(L[a, i] * T_a[rest])``."""
        loadings, core = (
            apply("loadings", canvas.mixing.of, canvas.node(self.loadings)),
            canvas.node(self.core),
        )
        factors = range(self.loadings.shape[-2])

        def vector(*call: Any) -> TensorRecipe:
            return Vector("shared", canvas.layout, apply("shared", *call), canvas.replicates)

        of_factor = [vector(np.take, loadings, a, -2) for a in factors]

        @cache
        def with_fixed(fixed: Index) -> TensorRecipe:
            if len(fixed) == self.order - 1:
                return vector(_last_mode, core, fixed, loadings)
            terms = [Term(1, of_factor[a], with_fixed(tuple(sorted((*fixed, a))))) for a in factors]
            return polynomial("shared", terms)

        return with_fixed(())


def _last_mode(core: Floats, fixed: Index, loadings: Floats) -> Floats:
    for factor in fixed:
        core = core[..., factor]
    return np.asarray(np.einsum("...a,...an->...n", core, loadings))


class Covariance(NamedTuple):
    """The sample's own ``w @ S @ w``."""

    order: int = 2

    def jet(self, weights: Floats, mixing: Mixing, covariance: Jet) -> Jet:
        return covariance

    def tensor(self, canvas: Canvas) -> TensorRecipe:
        return canvas.covariance


Part: TypeAlias = Own | Shared | Covariance


class Product(NamedTuple):
    scale: Floats | float
    first: Part
    second: Part | None = None

    def jet(self, weights: Floats, mixing: Mixing, covariance: Jet) -> Jet:
        jet = self.first.jet(weights, mixing, covariance)
        if self.second:
            jet *= self.second.jet(weights, mixing, covariance)
        return float(self.scale) * jet


def squared(scale: float, parts: Sequence[Part]) -> list[Product]:
    """Give a multiple of the square of a sum of parts."""
    return [
        Product(scale * (1 if i == j else 2), parts[i], parts[j])
        for j in range(len(parts))
        for i in range(j + 1)
    ]


def terms_of(products: Sequence[Product], share: Floats, canvas: Canvas) -> list[Term]:
    """List the terms of the tensor of a sum of products, times each lane's share."""
    tensors: dict[int, TensorRecipe] = {}

    def tensor(part: Part) -> TensorRecipe:
        if id(part) not in tensors:
            tensors[id(part)] = part.tensor(canvas)
        return tensors[id(part)]

    terms = []
    for scale, first, second in products:
        scale = np.where(share == 0, 0.0, share * scale)
        if second is None:
            terms.append(Term(canvas.node(scale), tensor(first)))
            continue
        # The mean over the ways to share out the modes. The last is in one part, or in the other.
        each = scale / math.comb(first.order + second.order, first.order)
        if first is second:
            terms.append(Term(canvas.node(2 * each), tensor(first), tensor(first)))
            continue
        node = canvas.node(each)
        terms += [
            Term(node, tensor(first), tensor(second)),
            Term(node, tensor(second), tensor(first)),
        ]
    return terms
