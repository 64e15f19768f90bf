"""Central moments: a partial sum for each block and piece, then a tree reduction."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from dask.task_spec import GraphNode, Task, TaskRef

from daskcum._engine.recipe import Node, TensorRecipe, reduction_tree
from daskcum._kernels.diagonals import power_sums
from daskcum._kernels.moments import moment_sums
from daskcum._kernels.piece import Piece
from daskcum._layout import Diagonal, Floats, Index, Ints, Layout
from daskcum._planning.sizes import MULTIPLY_ADD_TIME, live_partials
from daskcum._samples.first_pass import FirstPass
from daskcum._samples.passes import Passes


def weight_unit(first_pass: FirstPass) -> float:
    """Give a power of two near the mean weight: dividing by it is exact, and keeps range."""
    return math.ldexp(1.0, math.frexp(first_pass.total_weight / (first_pass.n_samples or 1))[1] - 1)


def piece_sums(
    first_pass: FirstPass,
    piece: Piece,
    layout: Layout,
    index: Index,
    constant: bool = False,
    edges: Ints | None = None,
) -> Floats:
    """Sum one block. `constant` and `edges` are as for `moment_sums`."""
    values, centre = piece.centred(first_pass.centre)
    weights = None if piece.weights is None else piece.weights / weight_unit(first_pass)
    if isinstance(layout, Diagonal):
        return power_sums(values, weights, centre, layout.span(index[0]), layout.order, edges)
    variables = np.maximum(layout.variables(index) - constant, 0)
    single = first_pass.single and layout.order > 1  # the jackknife's means must be exact
    factors = layout.factors(index)
    return moment_sums(values, weights, centre, variables, factors, constant, single, edges)


class Moment(TensorRecipe):
    """The mean over samples of each product of the variables less the first pass's centre.

    Subclasses sum something else by replacing the three steps.
    """

    label = "central_moment"

    def __init__(self, passes: Passes, layout: Layout, replicates: int = 1) -> None:
        super().__init__(self.label, layout, replicates)
        self.passes = passes

    @staticmethod
    def partial(
        first_pass: FirstPass, piece: Piece, number: int, layout: Layout, index: Index
    ) -> Any:
        return piece_sums(first_pass, piece, layout, index)

    @staticmethod
    def add(*partials: Any) -> Any:
        total = partials[0] + partials[1]
        for partial in partials[2:]:
            total += partial
        return total

    @staticmethod
    def finish(first_pass: FirstPass, total: Any) -> Floats:
        return np.asarray(total / (first_pass.total_weight / weight_unit(first_pass) or math.nan))

    def inputs(self, index: Index) -> list[Node]:
        return [self.passes.first_pass, self.passes.pieces]

    def tasks(self, index: Index) -> Iterable[GraphNode]:
        first_pass = TaskRef(self.passes.first_pass.key)
        name = f"partial_{self.name}"
        level = [
            Task((name, *index, k), self.partial, first_pass, TaskRef(key), k, self.layout, index)
            for k, key in enumerate(self.passes.pieces.recipe.keys(()))
        ]
        tasks = reduction_tree((f"reduce_{self.name}", *index), self.add, level)
        return [*tasks, Task((self.name, *index), self.finish, first_pass, tasks[-1].ref())]

    def footprint(self, index: Index, threads: int) -> int:
        copies = live_partials(self.passes.n_pieces, threads) + 2 * (self.replicates - 1)
        return 8 * copies * self.layout.size(index)

    def seconds(self, index: Index) -> float:
        return self.passes.n_rows * self.layout.size(index) * MULTIPLY_ADD_TIME
