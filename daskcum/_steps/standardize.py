"""The result for variables of mean 0 and variance 1."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskcum._algebra.entrywise import zeros_like
from daskcum._algebra.extraction import diagonal
from daskcum._algebra.polynomial import ByOrder
from daskcum._algebra.shifting import divided
from daskcum._engine.recipe import Node
from daskcum._engine.values import after, apply
from daskcum._layout import Floats
from daskcum._names import flagged, listing
from daskcum._refusals import PAIRWISE_CONVERT
from daskcum._samples.source import Source, View
from daskcum._samples.summary import centred_summary
from daskcum._steps.step import Step
from daskcum._sums.estimate import tensors_in
from daskcum._tensors.bundle import Bundle, check_mean, check_orders, check_shared_rows
from daskcum._tensors.conversion import to_central
from daskcum._tensors.origin import Token
from daskcum._tensors.replicates import as_values, central_replicates, unless_lost
from daskcum._tensors.rounding import with_losses
from daskcum._tensors.withholding import withholding


def centred(bundle: Bundle, action: str) -> Bundle:
    """Give the result of the same kind for the data less its mean."""
    check_orders(bundle, action, [2])
    values = dict(bundle.values)
    if 1 in values:
        values[1] = zeros_like(values[1])
    summary = apply("summary", centred_summary, bundle.summary)
    result = replace(bundle.without_errors(), values=values, summary=summary)
    if bundle.kind != "moment":
        return result
    check_orders(bundle, action)
    check_mean(bundle, f"{action} raw moments")
    central = to_central(bundle)
    return with_losses(bundle, withholding(replace(result, values=values | central), central))


def centred_replicates(bundle: Bundle) -> Bundle:
    """Give a result whose values are the replicates, each less its own mean."""
    replicates = as_values(bundle)
    values = {**replicates.values, 1: zeros_like(replicates.values[1])}
    if bundle.kind != "moment":
        return replace(replicates, values=values)
    return replace(replicates, kind="central_moment", values=values | central_replicates(bundle))


def trusted_on_blocks(bundle: Bundle, second: Node) -> Node:
    """Set to NaN the replicates' variances, or covariances, that are lost to cancellation."""
    shifts = diagonal(bundle.replicate_tensors[1])
    return apply("scale", unless_lost, second, shifts, bundle.layout.order, bundle.summary)


def check_varying(variances: Floats, variables: Sequence[str], action: str, way_out: str) -> None:
    if constant := listing(flagged(variables, variances <= 0)):
        raise ValueError(
            f"cannot {action}: the variance of {constant} is zero, so the covariance "
            f"is singular; leave constant variables out, with subset() or columns={way_out}"
        )


def _deviations(variances: Floats, variables: Sequence[str], refused: Any) -> Floats:
    """Return standard deviations. A constant raises in the lanes `refused`, else gives NaN."""
    if refused is not None:
        check_varying(variances[refused], variables, "standardize", ", or pass constant='nan'")
    return np.sqrt(np.where(variances > 0, variances, np.nan))


def trusted_on_rows(source: Source, view: View, second: Node, order: int) -> Node:
    """Set to NaN the replicates' (co)variances lost to cancellation, for a source's view."""
    if not view.replicated:
        return second
    shifts = diagonal(tensors_in(source, view, source.diagonal_layout(1), False)[1])
    return apply("scale", unless_lost, second, shifts, order, Node(view.projection.first))


@dataclass(frozen=True)
class Standardize(Step):
    per_variable = True
    constant: str

    def token(self, bundle: Bundle) -> Token:
        default = self.constant == ("nan" if bundle.is_stack else "raise")
        return Token("standardize", () if default else ("standardize", self.constant))

    def check(self, bundle: Bundle) -> None:
        if self.constant not in ("raise", "nan"):
            raise ValueError(f"constant must be 'raise' or 'nan', not {self.constant!r}")
        check_orders(bundle, "standardize", [2])
        if bundle.kind == "moment":
            check_shared_rows(bundle, PAIRWISE_CONVERT, "centre or convert")

    def risk(self, bundle: Bundle) -> str | None:
        return "convert" if bundle.kind == "moment" else None

    def _deviations(self, variances: Node, variables: Sequence[str], replicated: bool) -> Node:
        """Return the node of the standard deviations. Only replicate 0 raises for a constant."""
        refused = None if self.constant == "nan" else 0 if replicated else ...
        return apply("scale", _deviations, variances, variables, refused)

    def on_blocks(self, bundle: Bundle) -> Bundle:
        bundle = centred(bundle, "standardize")
        deviations = self._deviations(diagonal(bundle.values[2]), bundle.variables, False)
        return replace(
            bundle,
            values=divided(bundle.values, deviations),
            withheld=divided(bundle.withheld, deviations) if bundle.withheld else {},
            summary=apply("summary", centred_summary, bundle.summary, deviations),
        )

    def on_replicates(self, bundle: Bundle) -> ByOrder:
        tensors = centred_replicates(bundle).values
        variances = trusted_on_blocks(bundle, diagonal(tensors[2]))
        return divided(tensors, apply("scale", _deviations, variances, bundle.variables, None))

    def on_rows(self, source: Source, order: int) -> Source:
        if not source.scales_on_rows:
            return source.then_wait(self)
        source = source.centre()

        def scaled(view: View) -> View:
            bare = view._replace(deviations=None)
            second = tensors_in(source, bare, source.diagonal_layout(2), True)[2]
            variances = trusted_on_rows(source, bare, diagonal(second), order)
            if view.deviations is not None:  # they cancel, but may have been refused
                variances = apply("scale", after, view.deviations, variances)
            deviations = self._deviations(variances, source.variables, view.replicated)
            return view._replace(deviations=deviations)

        replicas = source.replicas and scaled(source.replicas)
        return replace(source, view=scaled(source.view), replicas=replicas)
