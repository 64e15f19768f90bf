"""Runs of rows, one for each lane, and the driver that chooses the kernel to sum them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskcum._kernels.diagonals import power_sums
from daskcum._kernels.members import member_means, member_powers, member_sums
from daskcum._kernels.moments import moment_sums
from daskcum._kernels.piece import Piece
from daskcum._kernels.scan import rounded_sum, run_totals
from daskcum._layout import Block, Diagonal, Factors, Floats, Ints, n_entries

#: So many members, each with fewer multiply-adds than this, would only lose by single precision.
_MANY_MEMBERS, _LITTLE_WORK = 1000, 10**6


class Runs(NamedTuple):
    """Rows of data, with the range of them, from `starts` to `stops`, that each lane sums.

    The lane axes are the batches, if any, then the members, if any. A member's batches are
    adjacent, but the runs of different members may overlap.
    """

    values: NDArray[Any]  #: rows by variables: float64, or wide numbers
    weights: Floats | None
    starts: Ints
    stops: Ints
    #: What products are taken about, for each member, in two rows as a mean is.
    centre: Floats
    #: What each member's weights are divided by.
    unit: Any = 1.0
    #: What has been subtracted from the values, in the shape of `centre`.
    origin: Floats | None = None
    #: The rows and the weight that each member has in earlier pieces.
    rows_before: Any = 0
    weight_before: Any = 0.0
    #: For members, gives the numbers in the data of the rows that lie so far into each one's run.
    locate: Callable[[Ints], Ints] | None = None

    @property
    def members(self) -> tuple[int, ...]:
        """The shape of the members, which is empty for a single result."""
        return self.centre.shape[1:-1]

    @property
    def subtracted(self) -> Floats:
        """The part of `centre` that has yet to be subtracted from the values."""
        return self.centre if self.origin is None else self.centre - self.origin

    def rows_at(self, rows: Ints) -> NDArray[Any]:
        """Take rows of the values, and keep their order in memory."""
        if self.values.flags.c_contiguous:
            return self.values.take(rows, 0)
        return self.values.T.take(rows, 1).T

    def about_zero(self, values: NDArray[Any]) -> Runs:
        """Give the same runs over other `values`, with a centre of zero."""
        centre = np.zeros((2, *self.members, values.shape[1]))
        return self._replace(values=values, centre=centre, origin=None)

    def apart(self) -> Apart:
        """Give each lane its own copy of its rows, one lane after another."""
        starts, stops = self.starts.T.ravel(), self.stops.T.ravel()
        ends = np.cumsum(stops - starts)
        lanes = np.repeat(np.arange(len(ends)), stops - starts)
        rows = np.arange(len(lanes))
        if len(rows) == len(self.values) and np.array_equal(ends, stops):
            return Apart(self, rows, lanes)
        rows += (stops - ends)[lanes]
        new_stops = self.in_lanes(ends)
        copies = self._replace(
            values=self.rows_at(rows),
            weights=None if self.weights is None else self.weights[rows],
            starts=new_stops - (self.stops - self.starts),
            stops=new_stops,
        )
        return Apart(copies, rows, lanes)

    def by_variable(self) -> Runs:
        """Make each variable of each member a member of its own, with one variable."""
        n_rows, n = self.values.shape
        firsts = n_rows * np.arange(n)
        batches = self.starts.shape[: self.starts.ndim - len(self.members)]

        def each(per_member: Any) -> NDArray[Any]:
            return np.broadcast_to(per_member, self.members).repeat(n)

        return Runs(
            self.values.T.reshape(-1, 1),
            None if self.weights is None else np.tile(self.weights, n),
            (self.starts[..., None] + firsts).reshape(*batches, math.prod(self.members) * n),
            (self.stops[..., None] + firsts).reshape(*batches, math.prod(self.members) * n),
            self.centre.reshape(2, -1, 1),
            each(self.unit),
            None if self.origin is None else self.origin.reshape(2, -1, 1),
        )

    def in_lanes(self, flat: NDArray[Any]) -> NDArray[Any]:
        """Unflatten the last axis, ordered by member and then by batch, into leading lane axes."""
        return flat.reshape((*flat.shape[:-1], *reversed(self.starts.shape))).T

    def for_kernel(self) -> tuple[Floats, Floats, Floats, Ints, Ints]:
        """Give kernel arguments: values and remainders by variable, weights, starts and stops."""
        columns = self.values.T
        nearest = np.ascontiguousarray(columns.real, dtype=np.float64)
        fine = columns.imag if columns.dtype.kind == "c" else np.empty((0, 0))
        weights = np.empty(0) if self.weights is None else self.weights
        runs = self.starts.T.ravel(), self.stops.T.ravel()
        return nearest, np.ascontiguousarray(fine, np.float64), weights, *runs

    def weight_sums(self, power: int = 1) -> Floats:
        """Sum ``(weight / unit) ** power`` within each lane."""
        if self.weights is None or not power:
            return np.asarray((self.stops - self.starts) / self.unit**power)
        units = np.full(self.starts.shape, self.unit, dtype=np.float64)
        starts, stops = self.starts.T.ravel(), self.stops.T.ravel()
        return self.in_lanes(run_totals(self.weights, power, starts, stops, units.T.ravel()))

    def means(self) -> tuple[Floats, Floats]:
        """Give each member's total weight, and the mean of its values. An empty one has NaN."""
        totals, means = member_means(*self.for_kernel())
        return totals, rounded_sum(*means.swapaxes(1, 2))


class Apart(NamedTuple):
    runs: Runs
    rows: Ints  #: the row that each is a copy of
    lanes: Ints  #: the lane of each row, counted through each member's batches in turn


def block_sums(runs: Runs, block: Block, single: bool = False) -> Floats:
    """Sum ``weight / unit * prod(x[i] - centre[i])`` in each lane, for each entry of a block."""
    layout, order = block.layout, block.layout.order
    if not runs.starts.size:
        return np.zeros((*runs.starts.shape, block.size))
    if isinstance(layout, Diagonal):
        return _diagonal_sums(runs, block)
    single = single and order > 1  # the jackknife's means must be exact
    variables = layout.variables(block.at)
    if not block.all_orders:
        return product_sums(runs, variables, layout.factors(block.at), False, single)
    sums = product_sums(runs, variables, ((layout.n + 1, order),), True, single)
    if single and runs.members:
        means = Block.up_to(Diagonal(layout.n, 1, layout.n))
        sums[..., : means.size] = _diagonal_sums(runs, means)
    return sums


def product_sums(
    runs: Runs, variables: Ints, factors: Factors, constant: bool = False, single: bool = False
) -> Floats:
    """Sum a block's products of `variables`. With `constant`, a variable of ones comes first."""
    if not runs.members:
        return _by_tiles(runs, variables, factors, constant, single)
    if not np.array_equal(variables, np.arange(runs.values.shape[1])):
        runs = runs._replace(
            values=runs.values.T[variables].T, centre=runs.subtracted[..., variables], origin=None
        )
    (n_members,) = runs.members
    work = (runs.stops - runs.starts).sum() / n_members * n_entries(factors)
    if single and (n_members < _MANY_MEMBERS or work > _LITTLE_WORK):
        sums = np.empty((*runs.starts.shape, n_entries(factors)), order="F")
        for k in range(n_members):  # each has its own scales
            own = _member(runs, k)
            sums[..., k, :] = _by_tiles(own, np.arange(len(variables)), factors, constant, True)
        return sums
    return runs.in_lanes(member_sums(*runs.for_kernel(), *_per_member(runs), factors, constant))


def _per_member(runs: Runs) -> tuple[Floats, Floats]:
    centres = np.ascontiguousarray(runs.subtracted.swapaxes(1, 2))
    return centres, np.full(runs.members, runs.unit, dtype=np.float64)


def _member(runs: Runs, k: int) -> Runs:
    starts, stops = runs.starts[..., k], runs.stops[..., k]
    rows = slice(starts.min(), stops.max())
    return Runs(
        runs.values[rows],
        None if runs.weights is None else runs.weights[rows],
        starts - rows.start,
        stops - rows.start,
        runs.subtracted[:, k],
        np.broadcast_to(runs.unit, runs.members)[k],
    )


def _adjoining(runs: Runs) -> tuple[Floats, Floats | None, Floats, Ints]:
    """Give the values, the weights, the centre and the edges of a single result's runs."""
    values, centre = Piece(runs.values, None).centred(runs.subtracted)
    weights = None if runs.weights is None else runs.weights / runs.unit
    edges = np.array([*runs.starts.flat, runs.stops.flat[-1]])
    return values, weights, np.ascontiguousarray(centre), edges


def _by_tiles(
    runs: Runs, variables: Ints, factors: Factors, constant: bool, single: bool
) -> Floats:
    values, weights, centre, edges = _adjoining(runs)
    variables = np.concatenate([[0], variables]) if constant else variables
    sums = moment_sums(values, weights, centre, variables, factors, constant, single, edges)
    if weights is None and runs.unit != 1:
        sums /= runs.unit
    return sums.reshape(*runs.starts.shape, -1)


def _diagonal_sums(runs: Runs, block: Block) -> Floats:
    layout = block.layout
    if runs.members:
        assert block.all_orders
        return runs.in_lanes(member_powers(*runs.for_kernel(), *_per_member(runs), layout.order))
    values, weights, centre, edges = _adjoining(runs)
    span = layout.span(block.at[0])
    sums = power_sums(np.ascontiguousarray(values), weights, centre, span, layout.order, edges)
    return sums.reshape(*runs.starts.shape, -1)
