"""Put the layers together: from samples to the recipes of a result."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

from daskcum._hashing import digest
from daskcum._layout import Layout
from daskcum._planning.sizes import cut_samples, with_masks
from daskcum._samples.first_pass import SampleChecks
from daskcum._samples.passes import FirstPassRecipe, Pieces
from daskcum._samples.projection import Projection
from daskcum._samples.samples import Samples
from daskcum._samples.weighting import Weighting
from daskcum._steps.source import Source, View
from daskcum._sums.pairwise import pairwise
from daskcum._tensors.bundle import TensorBundle
from daskcum._tensors.kstats import check_kstat
from daskcum._tensors.origin import Origin


@dataclass(frozen=True)
class Request:
    kind: str
    layout: Layout  #: of the highest order
    nan_policy: str
    error_method: str | None  #: "jackknife", "formula" or "bound"
    weight_type: str | None = None
    single: bool = False


def sample_checks(samples: Samples, request: Request) -> SampleChecks:
    kind, order, method = request.kind, request.layout.order, request.error_method
    power = order * (2 if method in ("formula", "bound") else 1)
    least = 1 if request.nan_policy == "pairwise" else order  # an entry that is too short is NaN
    check = partial(check_kstat, least, method is not None) if kind == "kstat" else None
    # K-statistics take any whole weights as counts.
    dtype = None if samples.weights is None or kind == "kstat" else samples.weights.dtype
    weighting = Weighting.of(request.weight_type, dtype)
    return SampleChecks(
        request.nan_policy, power, kind == "moment", False, check, weighting, request.single
    )


def origin_of(samples: Samples, request: Request, weighting: Weighting) -> Origin:
    weights = None if samples.weights is None else samples.weights.name
    # The checksum of the weights does not tell what they mean, but their errors depend on it.
    narrow = weighting.fraction_limit < 2**52 and weighting.fraction_limit
    asked = digest(
        request.kind,
        request.error_method,
        request.weight_type,
        narrow,
        *["single"] * request.single,
        *["pairwise"] * (request.nan_policy == "pairwise"),
    )
    return Origin(digest(samples.data.name, weights, request.nan_policy, weighting), asked)


def estimate(samples: Samples, request: Request) -> TensorBundle:
    """Describe orders one and up. Only those that are asked for later are computed."""
    layout, method, checks = request.layout, request.error_method, sample_checks(samples, request)
    if request.nan_policy == "pairwise":
        pieces = Pieces(samples, cut_samples(samples.chunk_rows, with_masks(layout)), "weights")
        passes = Projection.of(FirstPassRecipe(pieces, checks)).passes
        bundle = pairwise(request.kind, samples.variables, passes, layout)
    else:
        cuts, omit = cut_samples(samples.chunk_rows, layout), request.nan_policy == "omit"
        view = View(Projection.of(FirstPassRecipe(Pieces(samples, cuts, omit), checks)))
        replicas = view._replace(replicated=True) if method == "jackknife" else None
        bundle = Source(request.kind, samples.variables, view, method, replicas).bundle(layout)
    rows = samples.data.shape[0]
    counted = isinstance(rows, int) and samples.weights is None and request.nan_policy != "omit"
    origin = origin_of(samples, request, checks.weighting)
    return replace(bundle, n_samples=rows if counted else None, origin=origin)
