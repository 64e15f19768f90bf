"""What a lazy result keeps of its samples, so that steps and questions can move down to them.

Every kind of result is multilinear in the variables. So the steps since the samples come to a
linear map of the rows, and a division by standard deviations, which can wait for the blocks.
Any blocks of the result, in any layout, can then be summed afresh.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from daskcum._algebra.entrywise import zeros_like
from daskcum._algebra.extraction import dense_matrix, diagonal
from daskcum._algebra.polynomial import ByOrder
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.values import after, apply
from daskcum._kernels.jackknife import REPLICATES
from daskcum._layout import Diagonal, Floats, Index, Ints, Layout
from daskcum._planning.limits import check_memory
from daskcum._planning.routes import whole_time
from daskcum._planning.sizes import block_entries, default_layout
from daskcum._samples.projection import Projection
from daskcum._samples.samples import Samples
from daskcum._samples.summary import mean_tensor
from daskcum._steps.standardizing import centred_summary, deviations_of, divided
from daskcum._steps.whitening import replicated_whitening, whitening
from daskcum._sums.jackknife import jackknife, replicates_of
from daskcum._sums.raw_moments import raw_moments
from daskcum._sums.sweep import can_sweep, moments_of
from daskcum._tensors import rounding
from daskcum._tensors.bundle import TensorBundle
from daskcum._tensors.conversion import from_central


def _chosen_deviations(deviations: Floats, chosen: Ints) -> Floats:
    return np.where(chosen < deviations.shape[-1], deviations.take(chosen, -1, mode="clip"), 1.0)


@np.errstate(all="ignore")
def _unless_lost(second: Floats, shifts: Floats, order: int, single: bool) -> Floats:
    """Give NaN for the replicates' variances, or covariances, that rounding has decided.

    Each is summed about the mean of all samples. If one group holds nearly all of a variable's
    spread, the rest are far from there, and their own moments cancel.
    """
    variances = second if second.ndim == 2 else np.diagonal(second, axis1=1, axis2=2)
    lost = shifts**2 > variances * (1e4 if single else 1e12) ** (2 / order)
    lost[0] = False
    return np.where(lost if second.ndim == 2 else lost[:, None], np.nan, second)


class View(NamedTuple):
    """The variables of a projection, over their deviations if they are standardised."""

    projection: Projection
    deviations: Node | None = None
    replicated: bool = False  #: whether it gives the jackknife's replicates

    def then(self, rows: Floats | Node, chosen: Ints) -> View:
        projection, deviations, replicated = self
        kept = deviations is not None and (chosen < len(projection.mixed)).any()
        return View(
            projection.then(rows, chosen, deviations, replicated),
            apply("scale", _chosen_deviations, deviations, chosen) if kept else None,
            replicated,
        )

    def for_sums(self, raw: bool) -> View:
        return self._replace(projection=self.projection.for_sums(raw))

    def series(self, kind: str, layout: Layout, centred: bool) -> dict[int, TensorRecipe]:
        """Give orders one and up, of any kind but raw moments."""
        passes = self.projection.passes
        if self.replicated:
            found = dict(replicates_of(kind, passes, layout, self.projection.replicated))
        else:
            central = moments_of(passes, layout, raw=False)
            mean = mean_tensor(passes.first_pass, layout)
            found = from_central(kind, central, mean, passes.first_pass)
        if centred:
            found[1] = zeros_like(found[1])
        return found if self.deviations is None else divided(found, self.deviations)

    def trusted(self, second: Node, first: Layout, order: int) -> Node:
        """Mark what replicates of order two cannot be divided by, for tensors up to `order`."""
        if not self.replicated:
            return second
        shifts = diagonal(self.series("cumulant", first, False)[1])
        return apply(
            "scale", _unless_lost, second, shifts, order, self.projection.first.checks.single
        )


@dataclass(frozen=True, eq=False)
class Source:
    kind: str
    variables: tuple[str, ...]
    view: View
    error_method: str | None = None
    #: For errors. Once it is centred, each replicate has its own deviations and matrices.
    replicas: View | None = None
    centred: bool = False
    whitening_loss: Node | float = 0.0  #: the relative error of any matrices of whitening
    #: The modes that are contracted. Their variables lead the others, which alone are the result's.
    pinned: Index = ()
    of_errors: bool = False  #: whether the result's values are the errors
    #: The time of the result's whole tensor, if its last step stayed on the blocks.
    blocks_time: float | None = None

    @property
    def samples(self) -> Samples:
        return self.view.projection.first.pieces.samples

    @property
    def single(self) -> bool:
        return self.view.projection.first.checks.single

    @property
    def _first_pass(self) -> Node:
        return Node(self.view.projection.first)

    @property
    def lead(self) -> int:
        return len(set(self.pinned))

    @property
    def replicates(self) -> int:
        return REPLICATES if self.error_method == "jackknife" else 1

    @property
    def raw(self) -> bool:
        return self.kind == "moment" and not self.centred

    @property
    def _central_kind(self) -> str:
        return "central_moment" if self.kind == "moment" else self.kind

    def whole_time(self, layout: Layout) -> float:
        """Estimate the time to sum a whole tensor from the samples."""
        projection = self.view.projection
        return projection.seconds + whole_time(layout, *projection.size)

    def sweeps(self, layout: Layout) -> bool:
        """Tell whether any block of a tensor takes the sums of all, and of the lower orders."""
        return (
            not self.blocks_time
            and not self.error_method
            and can_sweep(self.view.projection.passes, layout)
        )

    def without_errors(self) -> Source:
        return self if self.of_errors else replace(self, error_method=None, replicas=None)

    def then(self, rows: Floats, chosen: Ints, variables: tuple[str, ...]) -> Source:
        """Give the variables at the places `chosen`, among these `x` followed by ``rows @ x``."""
        view, replicas = self.view.then(rows, chosen), self.replicas
        if replicas and self.centred:
            replicas = replicas.then(rows, chosen)
        elif replicas:
            replicas = view._replace(replicated=True)
        return replace(self, variables=variables, view=view, replicas=replicas, blocks_time=None)

    def select(self, chosen: Ints) -> Source:
        names = tuple(self.variables[k] for k in chosen.tolist())
        return self.then(np.empty((0, len(self.variables))), chosen, names)

    def convert(self, kind: str) -> Source:
        source = replace(self.without_errors(), kind=kind, blocks_time=None)
        return replace(source, view=self.view.for_sums(source.raw))

    def _centre(self) -> Source:
        """Centre the variables. Raw moments are central then, and their errors the jackknife's."""
        view, method = self.view.for_sums(False), self.error_method and "jackknife"
        replicas = self.replicas if self.centred or not method else view._replace(replicated=True)
        changes = {"view": view, "replicas": replicas, "error_method": method}
        return replace(self, centred=True, blocks_time=None, **changes)  # type: ignore[arg-type]

    def diagonal_layout(self, order: int) -> Diagonal:
        n = len(self.variables)
        return Diagonal(n, order, min(n, block_entries(self.replicates)))

    def standardize(self, constant: str, order: int) -> Source:
        source = self._centre()

        def scaled(view: View) -> View:
            bare = view._replace(deviations=None)
            variances = diagonal(bare.series(self._central_kind, self.diagonal_layout(2), True)[2])
            variances = bare.trusted(variances, self.diagonal_layout(1), order)
            if view.deviations is not None:  # they cancel, but may have been refused
                variances = apply("scale", after, view.deviations, variances)
            deviations = apply("scale", deviations_of, variances, self.variables, constant)
            return view._replace(deviations=deviations)

        replicas = source.replicas and scaled(source.replicas)
        return replace(source, view=scaled(source.view), replicas=replicas)

    def _covariance(self, view: View) -> Node:
        n, copies = len(self.variables), REPLICATES if view.replicated else 1
        remedy = "leave some variables out" + ", or the errors" * view.replicated
        check_memory(8 * n * n * (2 * copies + 4), "whitening", remedy)
        return dense_matrix(view.series(self._central_kind, default_layout(n, 2, copies), True)[2])

    def whitening(self, rank: int | None) -> tuple[Node, Node]:
        """Give the nodes of the matrix and of its loss."""
        source = self._centre()
        covariance = self._covariance(source.view)
        matrix = apply("whitening", whitening, covariance, self.variables, rank, self._first_pass)
        earlier = source.losses(source.view, [2]).get(2, 0.0)
        return matrix, apply(
            "loss", rounding.loss_of_whitening, matrix, covariance, earlier, self.single
        )

    def whiten(self, rank: int | None, variables: tuple[str, ...], order: int) -> Source:
        source = self._centre()
        (matrix, loss), replicas = source.whitening(rank), source.replicas
        chosen = len(self.variables) + np.arange(len(variables))
        if replicas:
            covariances = replicas.trusted(
                self._covariance(replicas), self.diagonal_layout(1), order
            )
            matrices = apply(
                "whitening",
                replicated_whitening,
                covariances,
                self.variables,
                rank,
                self._first_pass,
            )
            replicas = replicas.then(matrices, chosen)
        view = source.view.then(matrix, chosen)
        return replace(
            source, variables=variables, view=view, replicas=replicas, whitening_loss=loss
        )

    def losses(self, view: View, orders: range | list[int]) -> dict[int, Node]:
        """Give what the sums of variables have lost, which is far less than on the blocks."""
        projection = view.projection
        if not projection.mixed.any():
            return {}
        powers = 2 if self.error_method in ("formula", "bound") else 1
        known = (projection.noise, projection.ranges, projection.size[0], projection.raw)
        return {
            d: apply("loss", rounding.loss_on_data, d, powers * d, *known, self.whitening_loss)
            for d in orders
        }

    def bundle(self, layout: Layout) -> TensorBundle:
        """Describe orders one and up, over all variables. Only what is asked for is computed."""
        view, kind = self.view, self._central_kind
        errors: ByOrder = {}
        if self.raw:
            values, errors = raw_moments(view.projection.passes, layout, self.error_method)
        elif self.replicas is None:
            values = view.series(kind, layout, self.centred)
        else:
            replicates = self.replicas.series(kind, layout, self.centred)
            values, errors = jackknife(kind, replicates, self.replicas.projection.passes)
            if self.replicas.projection.replicated:  # the values alone take far less
                values = view.series(kind, layout, self.centred)
            else:
                view = self.replicas
                if kind != "central_moment" and not self.centred:
                    values[1] = mean_tensor(view.projection.passes.first_pass, layout)
        summary = view.projection.passes.first_pass
        if self.centred:
            summary = apply("summary", centred_summary, summary, view.deviations or 0.0)
        losses = self.losses(view, range(2, layout.order + 1))
        bundle = TensorBundle(
            self.kind, self.variables, values, summary, errors, self.error_method, losses=losses
        )
        return replace(rounding.checked_when_computed(bundle, "data"), source=self)
