"""Another kind of result for the same samples."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from daskcum._algebra.entrywise import Entrywise
from daskcum._algebra.polynomial import ByOrder
from daskcum._algebra.shifting import powers
from daskcum._layout import Floats
from daskcum._refusals import PAIRWISE_CONVERT
from daskcum._samples.source import Source
from daskcum._samples.summary import mean_tensor
from daskcum._steps.step import Step
from daskcum._tensors.bundle import Bundle, check_mean, check_orders, check_shared_rows
from daskcum._tensors.conversion import from_central, to_central
from daskcum._tensors.origin import Token
from daskcum._tensors.replicates import converted_replicates
from daskcum._tensors.rounding import LAZILY, with_losses
from daskcum._tensors.withholding import withholding
from daskcum._warnings import RoundingWarning, warn


def _check_entries(order: int, raw: Floats, central: Floats, of_means: Floats) -> Floats:
    """Warn if raw moments have nearly cancelled to zero, as those of sparse variables can."""
    if ((raw != 0) & (np.abs(raw) < 1e-9 * (np.abs(central) + np.abs(of_means)))).any():
        warn(
            RoundingWarning,
            f"rounding may leave few digits right in the smallest raw moments of order {order}, "
            f"which are far below the central ones; compute moments() instead, or {LAZILY}",
        )
    return raw


@dataclass(frozen=True)
class Convert(Step):
    per_variable = True
    kind: str

    def token(self, bundle: Bundle) -> Token:
        return Token("convert", (self.kind,))

    def check(self, bundle: Bundle) -> None:
        check_shared_rows(bundle, PAIRWISE_CONVERT, "centre or convert")

    def risk(self, bundle: Bundle) -> str:
        return "convert"

    def on_blocks(self, bundle: Bundle) -> Bundle:
        kind = self.kind
        if kind == bundle.kind:
            return bundle
        check_orders(bundle, "convert")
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
        result = replace(bundle.without_errors(), kind=kind, values=values)
        result = withholding(result, values if kind == "moment" else central)
        # Every kind comes from fresh central moments in this way, so that loses nothing.
        fresh = bundle.kind == "central_moment" and not bundle.losses and not bundle.is_stack
        return result if fresh else with_losses(bundle, result)

    def on_replicates(self, bundle: Bundle) -> ByOrder:
        return converted_replicates(bundle, self.kind)

    def on_rows(self, source: Source, order: int) -> Source:
        return (
            source.then_wait(self, kind=self.kind) if source.waiting else source.convert(self.kind)
        )
