"""The result for what least squares on some variables, or on time, leaves of the others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from daskcum._algebra.extraction import dense_matrix
from daskcum._algebra.regression import covariances_with, others_than, regression, residual_lanes
from daskcum._engine.boxes import whole_block
from daskcum._engine.recipe import Node
from daskcum._engine.values import apply
from daskcum._layout import Floats, Index, Ints
from daskcum._names import find_variables
from daskcum._refusals import PAIRWISE_RESIDUALS
from daskcum._samples.grouping import Stacking
from daskcum._samples.samples import Samples
from daskcum._samples.source import Source
from daskcum._samples.summary import Summary
from daskcum._steps.fitted import FittedStep
from daskcum._steps.route import from_source
from daskcum._steps.transform import apply_matrix
from daskcum._sums.estimate import Request, estimate, losses_in
from daskcum._tensors.bundle import Bundle, check_orders, check_shared_rows
from daskcum._tensors.origin import Token
from daskcum._tensors.rounding import fresh_loss
from daskcum._tensors.withholding import with_withheld


@np.errstate(all="ignore")
def _loss(matrix: Floats, covariance: Floats, earlier: Floats | float, single: bool) -> float:
    """Return the worst relative error at order two from slopes fitted to a rounded covariance."""
    fresh, variances = fresh_loss(1, 2, single), np.nan_to_num(np.diag(covariance))
    parts = np.square(matrix) @ variances
    left = np.maximum((matrix @ np.nan_to_num(covariance) * matrix).sum(axis=1), fresh * parts)
    return float(2 * fresh * np.sqrt(np.fmax.reduce(parts / left, initial=0)) + np.max(earlier))


@dataclass(frozen=True)
class Residuals(FittedStep):
    action, label = "take the residuals of", "regression"
    on: Index  #: the places of the regressors

    @classmethod
    def of(cls, on: Any, variables: Sequence[str]) -> Residuals:
        regressors = find_variables(on, variables)
        if len(regressors) == len(variables):
            raise ValueError("residuals needs a variable besides those that it regresses on")
        return cls(tuple(sorted(regressors)))

    def token(self, bundle: Bundle) -> Token:
        return Token("residuals", ("residuals", *self.on))

    def check(self, bundle: Bundle) -> None:
        check_orders(bundle, self.action, [2])
        check_shared_rows(bundle, PAIRWISE_RESIDUALS, self.action)

    def risk(self, bundle: Bundle) -> str:
        return "residuals"

    def variables_after(self, old: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(old[k] for k in others_than(self.on, len(old)))

    def _matrices(self, with_regressors: Floats, summary: Summary) -> Floats:
        """Return each lane's matrix from variables to residuals; zero if the fit is saturated."""
        *lanes, n, _ = with_regressors.shape
        fit, others = regression(with_regressors, self.on, summary.single), others_than(self.on, n)
        matrices = np.zeros((*lanes, len(others), n), order="F")
        matrices[..., np.arange(len(others)), others] = 1.0
        matrices[..., self.on] = -fit.slopes
        if summary.n_samples is not None:
            matrices[summary.n_samples <= fit.rank + 1] *= 0.0
        return matrices

    def matrices_of_replicates(self, covariances: Floats, summary: Summary) -> Floats:
        return self._matrices(covariances[..., self.on], summary)

    def _matrix(self, covariance: Floats, summary: Summary) -> Floats:
        return np.ascontiguousarray(self._matrices(covariance[:, self.on], summary))

    def matrix_of_blocks(self, bundle: Bundle) -> Node:
        if not bundle.is_stack:
            return apply(self.label, self._matrix, dense_matrix(bundle.values[2]), bundle.summary)
        second = whole_block(with_withheld(bundle, {2: bundle.values[2]})[2])
        columns = apply("columns", covariances_with, self.on, len(bundle.variables), second)
        return apply(self.label, self._matrices, columns, bundle.summary)

    def matrix_of_rows(self, source: Source) -> tuple[Node, Node]:
        covariance = self.covariance_of_rows(source, source.view)
        matrix = apply(self.label, self._matrix, covariance, Node(source.view.projection.first))
        earlier = losses_in(source, source.view, [2]).get(2, 0.0)
        return matrix, apply("loss", _loss, matrix, covariance, earlier, source.checks.single)

    def applied(self, bundle: Bundle, matrix: Node) -> Bundle:
        in_lanes = partial(residual_lanes, matrix=matrix, on=self.on)
        return apply_matrix(bundle, matrix, self.variables_after(bundle.variables), in_lanes)

    def narrowed(self, chosen: Ints, n: int) -> tuple[Ints, Residuals]:
        needed = np.append(others_than(self.on, n)[chosen], self.on)
        return needed, replace(self, on=tuple(range(len(chosen), len(needed))))


def estimate_detrended(
    samples: Samples, request: Request, stacking: Stacking | None = None, allow_empty: bool = False
) -> Bundle:
    """Build the lazy bundle, with any polynomial trend regressed out.

    The powers of time are the last variables of the samples.
    """
    joint = estimate(samples, request, stacking, allow_empty)
    if not samples.n_powers:
        return joint
    assert joint.source is not None
    n, layout = len(samples.variables) - samples.n_powers, request.layout
    step = Residuals(tuple(range(n, len(samples.variables))))
    source = step.on_rows(joint.source, layout.order)
    layout = replace(layout, n=n).with_block_size(layout.block_size)
    return from_source(joint, source, layout, joint.origin.then("detrend"))
