"""The standard errors of raw moments, by the paper's formula."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from daskcum._algebra.entrywise import Entrywise
from daskcum._algebra.polynomial import ByOrder, polynomial
from daskcum._algebra.shifting import powers, shift, shift_terms
from daskcum._engine.values import after, apply
from daskcum._kernels.runs import Runs, block_sums
from daskcum._layout import Block, Floats, Layout
from daskcum._samples.first_pass import KnownTotals
from daskcum._sums.jackknife import BatchProducts, BatchTable, raw_replicates
from daskcum._sums.products import Products, RunsAccumulator, Summation
from daskcum._sums.whole import centre_and_mean
from daskcum._tensors.bundle import Replicates

#: The values whose squares are made at once.
_SLAB = 2**18


@dataclass(frozen=True)
class Squares(Products):
    """Moments of ``x**2 - centre**2``, which keep their digits when the centre is large."""

    label = "square_moment"

    def sum_runs(self, runs: Runs, totals: KnownTotals) -> Floats:
        if runs.members:
            runs, _, members = runs.apart()
            return self._sums(runs, runs.subtracted[:, members], runs.centre[0, members], totals)
        total = np.zeros(self.block.size)
        step = max(1024, _SLAB // self.block.layout.n)
        for start in range(0, len(runs.values), step):
            values = runs.values[start : start + step]
            weights = None if runs.weights is None else runs.weights[start : start + step]
            slab = runs._replace(values=values, weights=weights, stops=np.array(len(values)))
            total += self._sums(slab, runs.subtracted, runs.centre[0], totals)
        return total

    def _sums(self, runs: Runs, subtracted: Floats, centre: Floats, totals: KnownTotals) -> Floats:
        block, single = self.block, totals.single and not self.always_double
        centred = np.asarray((runs.values - subtracted[0]) - subtracted[1], dtype=np.float64)
        # At order 1 the term in the centre averages to zero, and only its rounding would remain.
        linear = 2 * centre * (block.layout.order > 1)
        sums = block_sums(runs.about_zero(centred * (centred + linear)), block, single)
        if block.all_orders and block.layout.order > 1:
            first = Block.up_to(block.layout.with_order(1))
            sums[..., : first.size] = block_sums(runs.about_zero(centred**2), first)
        return sums


@dataclass(frozen=True)
class EffectiveSize(RunsAccumulator):
    """The number of samples, or for relative weights ``sum(w)**2 / sum(w**2)``."""

    label = "effective_size"

    def sum_runs(self, runs: Runs, totals: KnownTotals) -> Floats:
        return runs.weight_sums(power=2)

    @np.errstate(invalid="ignore")
    def estimate(self, total: Floats, totals: KnownTotals) -> Floats:
        of_shares = (totals.total_weight / totals.weight_unit) ** 2 / total
        counted = totals.whole_weights & (totals.n_samples > 0)
        return np.expand_dims(np.where(counted, totals.total_weight, of_shares), -1)


def _raw_error(
    size: float | Floats,
    bound: bool,
    power: Floats,
    of_squares: Floats,
    of_values: Floats,
) -> Floats:
    # M_2d = power**2 + of_squares and M_d = power + of_values, with power = prod(centre).
    taken = -(power**2) if bound else of_values * (2 * power + of_values)
    return np.asarray(np.sqrt(np.maximum(of_squares - taken, 0) / size))


def with_raw_errors(
    summation: Summation, layout: Layout, bound: bool
) -> tuple[ByOrder, ByOrder, Replicates]:
    """Give raw moments, their errors, and the replicates for further steps.

    The errors are ``sqrt((M_2d - M_d**2) / t)``, or as a `bound`, ``sqrt(M_2d / t)``.
    """
    check = replace(summation.dependence_check(), by_formula=True)
    # The errors are small differences, which single precision would spoil. Their bound is none.
    accumulators = [
        Products(always_double=not bound),
        Squares(always_double=not bound),
        BatchProducts(check.n_batches),
    ]
    (about, squares, without_each), (size, batches) = summation.second_pass(
        layout, accumulators, [EffectiveSize(), BatchTable(check)]
    )
    size = apply("size", after, batches, size)  # so the rows are checked
    centre, about[1] = centre_and_mean(summation.totals, layout)
    centres = powers(centre, max(about))
    square_centres = powers(Entrywise("square", np.square, centre), max(about))
    errors = {
        d: Entrywise(
            "stderr",
            _raw_error,
            size,
            bound,
            centres[d],
            polynomial("square_moment", shift_terms(squares, square_centres, d)),
            polynomial("moment", shift_terms(about, centres, d)),
        )
        for d in sorted(about)
    }
    values = shift("moment", about, centre, layout.order)
    return values, errors, raw_replicates(summation, without_each, batches)
