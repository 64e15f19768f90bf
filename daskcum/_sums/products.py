"""What a second pass sums for each block, when the totals of the rows are known."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

from daskcum._algebra.entrywise import OneBlock
from daskcum._algebra.polynomial import ByOrder
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.reduce import Accumulator
from daskcum._kernels.piece import Piece
from daskcum._kernels.runs import Runs, block_sums
from daskcum._layout import Block, Floats, Layout
from daskcum._planning.sizes import MULTIPLY_ADD_TIME
from daskcum._samples.first_pass import KnownTotals
from daskcum._sums.dependence import DependenceCheck


@dataclass(frozen=True)
class RunsAccumulator(Accumulator):
    """A statistic of each lane's rows. The same one serves a single result and a stack."""

    def partial(self, piece: Piece, number: int, *known: Any) -> Any:
        (totals,) = known
        return self.sum_runs(totals.runs(piece, number), totals)

    def finish(self, total: Any, *known: Any) -> Any:
        return self.estimate(total, *known)

    @abstractmethod
    def sum_runs(self, runs: Runs, totals: KnownTotals) -> Any: ...

    @abstractmethod
    def estimate(self, total: Any, totals: KnownTotals) -> Any: ...


@dataclass(frozen=True)
class BlockAccumulator(RunsAccumulator):
    """An accumulator whose result is a block of a tensor."""

    #: Whether it can sum all orders as one block.
    all_orders: ClassVar[bool] = True
    block: Block = field(default=Block(Layout(1, 1, 1), (0,)), kw_only=True)

    @property
    def replicates(self) -> int:
        return 1

    def of(self, block: Block) -> Self:
        return replace(self, block=block)

    def footprint(self, live_partials: int) -> int:
        return 8 * self.block.size * (live_partials + 2 * (self.replicates - 1))

    def seconds(self, n_rows: float) -> float:
        return n_rows * self.block.size * MULTIPLY_ADD_TIME


@dataclass(frozen=True)
class Products(BlockAccumulator):
    """Accumulates the moments about the centre: the mean of each product of centred variables."""

    label = "central_moment"
    always_double: bool = False

    def sum_runs(self, runs: Runs, totals: KnownTotals) -> Floats:
        return block_sums(runs, self.block, totals.single and not self.always_double)

    def estimate(self, total: Floats, totals: KnownTotals) -> Floats:
        return totals.averaged(total)


class Summation(ABC):
    """The passes over the rows of a single result, or over those of each member of a stack."""

    #: The `KnownTotals` that a second pass is given.
    totals: Node
    #: The `Summary` of the result.
    summary: Node

    @abstractmethod
    def dependence_check(self) -> DependenceCheck:
        """Return the check for trends and dependence among the batches."""

    @abstractmethod
    def moments(self, layout: Layout) -> ByOrder:
        """Give the central moments of orders two and up."""

    @abstractmethod
    def raw_moments(self, layout: Layout) -> ByOrder:
        """Give the raw moments of orders two and up."""

    @abstractmethod
    def second_pass(
        self,
        layout: Layout,
        tensors: Sequence[BlockAccumulator],
        small: Sequence[RunsAccumulator] = (),
    ) -> tuple[list[dict[int, TensorRecipe]], list[Node]]:
        """Give orders one and up for each of `tensors`, and a node for each of `small`."""


def each_order(sums: Node, block: Block, replicates: int = 1) -> dict[int, TensorRecipe]:
    """Cut the sums of all orders into a tensor for each."""
    layouts = {d: block.layout.with_order(d) for d in range(1, block.layout.order + 1)}
    return {
        d: OneBlock("one_order", layout, block.order, d, sums, replicates=replicates)
        for d, layout in layouts.items()
    }
