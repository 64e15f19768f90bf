"""A shrunk result: the sample's tensors, mixed with those of some targets."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from daskcum._algebra.entrywise import Entrywise, zeros_like
from daskcum._algebra.polynomial import ByOrder, Polynomial, Term
from daskcum._algebra.shifting import powers
from daskcum._engine.boxes import GivenArrays
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._layout import Floats, Index, Layout
from daskcum._samples.linear_map import LinearMap
from daskcum._samples.source import Source
from daskcum._steps.convert import Convert
from daskcum._sums.estimate import bundle_of
from daskcum._tensors.bundle import Bundle
from daskcum._tensors.replicates import with_jackknife
from daskcum.analysis._portfolios.jets import Jet, total_of
from daskcum.analysis._portfolios.structured import Canvas, Mixing, terms_of
from daskcum.analysis._portfolios.targets import Model, Parameters, Target


@np.errstate(all="ignore")
def _mixed(share: Floats, sample: Floats, targets: Floats, blank: Floats | None) -> Floats:
    """Mix a block of the sample with the targets' block, already scaled by their shares.

    With `blank`, which is NaN for variables with no rows, missing entries take the targets' value.
    """
    mixed = (1 - share[..., None]) * sample + targets
    if blank is not None:
        mixed = np.where(np.isnan(sample), targets / share[..., None] + blank, mixed)
    return np.asfortranarray(mixed)


@dataclass(frozen=True, eq=False)
class Mixture:
    kind: str
    n: int  #: the assets, which are the first of the samples' variables
    targets: Sequence[Target]
    parameters: Sequence[Parameters]
    #: By member, order from two, and target.
    shares: Floats

    def models(self, *lanes: int | slice) -> list[Model]:
        """Give the targets' models. `lanes` selects the replicates, then optionally a member."""
        return [
            target.model({name: values[lanes] for name, values in parameters.items()})
            for target, parameters in zip(self.targets, self.parameters, strict=True)
        ]

    def mixing(self, source: Source) -> Mixing:
        identity = LinearMap.identity(len(source.samples.variables))
        return Mixing((source.view.projection.given_map or identity).whole, self.n)

    def target_tensors(
        self, source: Source, given: GivenArrays, sample: ByOrder, shares: Floats
    ) -> dict[int, TensorRecipe]:
        """Give the sum of the targets times their shares, with the lanes of `sample`."""
        second, higher = sample[2], {d: tensor for d, tensor in sample.items() if d > 1}
        replicated = second.replicates > 1
        node = partial(given.node, axis=int(replicated))
        canvas = Canvas(second.layout, self.mixing(source), second.replicates, node, second)
        models = self.models(slice(None) if replicated else 0)
        lanes = np.ones((second.replicates, *shares.shape[:-2]))[slice(None) if replicated else 0]
        tensors: dict[int, TensorRecipe] = {}
        for order, tensor in higher.items():
            terms: list[Term] = []
            for model, share in zip(
                models, np.moveaxis(shares[..., order - 2, :], -1, 0), strict=True
            ):
                if share.any():
                    terms += terms_of(model.of(self.kind, order), lanes * share, canvas)
            tensors[order] = Polynomial("target", terms or [Term(0, tensor)])
        return tensors

    def _shrunk(self, source: Source, bundle: Bundle, sample: ByOrder) -> ByOrder:
        given = bundle.given_arrays()
        blanks = powers(zeros_like(bundle.values[1]), max(sample)) if bundle.pairwise else {}

        def mixed(order: int, targets: TensorRecipe) -> TensorRecipe:
            share: Node = given.node(self.shares[..., order - 2, :].sum(axis=-1))
            parts = (share, sample[order], targets, blanks.get(order))
            return Entrywise("shrunk", _mixed, *parts, replicates=targets.replicates)

        targets = self.target_tensors(source, given, sample, self.shares)
        return {**sample, **{order: mixed(order, tensor) for order, tensor in targets.items()}}

    def bundle_of(self, source: Source, layout: Layout) -> Bundle:
        """Make the lazy bundle of the shrunk result, converted to the kind of the source."""
        plain = replace(source, shrinking=None, selections=(), replicate=None, keep_batches=None)
        bundle = bundle_of(plain if plain.kind == self.kind else plain.convert(self.kind), layout)
        if layout.order > 1:
            bundle = replace(bundle, values=self._shrunk(source, bundle, bundle.values), counts={})
        if layout.order > 1 and bundle.replicates:
            tensors = self._shrunk(source, bundle, bundle.replicates.tensors)
            bundle = with_jackknife(bundle, replace(bundle.replicates, tensors=tensors))
        return bundle if source.kind == self.kind else Convert(source.kind).with_errors(bundle)

    def of_portfolios(
        self, source: Source, member: Index, replicate: int
    ) -> Callable[[Mapping[int, Jet], Floats], dict[int, Jet]]:
        """Give a function that shrinks the central moments of a portfolio with some weights."""
        models, mixing = self.models(replicate, *member), self.mixing(source)
        by_order = dict(enumerate(self.shares[member].tolist(), 2))

        def shrunk(central: Mapping[int, Jet], weights: Floats) -> dict[int, Jet]:
            jets, by_cumulants = dict(central), self.kind == "cumulant" and 4 in central
            if by_cumulants:
                jets[4] += -3.0 * (central[2] * central[2])
            for order, sample in jets.items():
                targets = (
                    share * product.jet(weights, mixing, central[2])
                    for model, share in zip(models, by_order[order], strict=True)
                    for product in (model.of(self.kind, order) if share else ())
                )
                jets[order] = (1 - sum(by_order[order])) * sample + total_of(targets)
            if by_cumulants:
                jets[4] += 3.0 * (jets[2] * jets[2])
            return jets

        return shrunk
