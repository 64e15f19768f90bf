"""The result for some of the variables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskcum._algebra.subtensor import Subtensor
from daskcum._engine.recipe import TensorRecipe
from daskcum._engine.values import apply
from daskcum._layout import Ints, Layout
from daskcum._planning.sizes import default_layout
from daskcum._samples.source import Source
from daskcum._samples.summary import Summary
from daskcum._steps.step import Step
from daskcum._tensors.bundle import Bundle
from daskcum._tensors.origin import Token


def _chosen_summary(summary: Summary, chosen: Ints) -> Summary:
    return summary.with_mean(None if summary.mean is None else summary.mean[..., chosen])


@dataclass(frozen=True, eq=False)
class Subset(Step):
    exact = True
    variables: Sequence[int]
    block_size: int | None = None

    @property
    def _chosen(self) -> Ints:
        return np.array(self.variables, dtype=np.int64)

    def token(self, bundle: Bundle) -> Token:
        return Token("subset", (self._chosen,))

    def layout(self, bundle: Bundle) -> Layout:
        layout = default_layout(len(self.variables), bundle.layout.order)
        return layout.with_block_size(
            layout.n if bundle.is_stack else self.block_size or layout.block_size
        )

    def on_blocks(self, bundle: Bundle) -> Bundle:
        chosen, block_size = self._chosen, self.layout(bundle).block_size

        def select(tensor: TensorRecipe) -> TensorRecipe:
            few = 2**tensor.layout.order * len(chosen) < tensor.layout.n
            return Subtensor(tensor.finest() if few else tensor, chosen, block_size)

        return replace(
            bundle.map(select),
            variables=tuple(bundle.variables[k] for k in self.variables),
            summary=apply("summary", _chosen_summary, bundle.summary, chosen),
            losses={
                d: apply("loss", np.take, each, chosen, -1) for d, each in bundle.losses.items()
            },
        )

    def on_rows(self, source: Source, order: int) -> Source:
        narrowed = source.narrowed(np.append(np.arange(source.lead), self._chosen + source.lead))
        names = tuple(source.variables[k] for k in self.variables)
        return narrowed or source.then_wait(self, variables=names)
