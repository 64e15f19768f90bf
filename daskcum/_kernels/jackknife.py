"""The jackknife: batches of rows, left out one at a time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskcum._kernels.jit import FLOAT, INT, compiled, reads, strided, writes
from daskcum._kernels.runs import Runs
from daskcum._layout import Floats, Ints

_MIXERS = np.array([0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93, 0xBF58476D1CE4E5B9], dtype=np.uint64)


class Batched(NamedTuple):
    """Runs cut into batches. The first lane axis covers only the non-empty `batches`."""

    runs: Runs
    batches: list[int]
    n_batches: int

    def weight_sums(self, power: int = 1) -> Floats:
        """Sum ``(weight / unit) ** power`` in every batch, with 0 for an empty one."""
        totals = np.zeros((self.n_batches, *self.runs.members))
        totals[self.batches] = self.runs.weight_sums(power)
        return totals


def cut_into_batches(
    runs: Runs, n_batches: int, total_weight: Any, n_samples: Any, repeats: Any
) -> Batched:
    """Cut each member's run into its parts of the batches, which hold equal shares of its weight.

    Where `repeats` is true, the member's weights are counts, and its rows are assigned to the
    batches round-robin instead: see `_dealt`.
    """
    if np.any(repeats):
        runs = runs.apart().runs
    edges = _edges(runs, n_batches, total_weight, n_samples)
    if np.any(repeats):
        runs, edges = _dealt(runs, edges, np.ravel(repeats))
    has_rows = np.diff(edges, axis=0).reshape(n_batches, -1).any(axis=1)
    cut = runs._replace(starts=edges[:-1][has_rows], stops=edges[1:][has_rows])
    return Batched(cut, np.flatnonzero(has_rows).tolist(), n_batches)


def replicate_weights(
    runs: Runs, n_batches: int, total_weight: Any, n_samples: Any, repeats: Any
) -> Floats:
    """Give a single result's row weights: for the full sample, then for each replicate."""
    n_rows = len(runs.values)
    weights = np.tile(np.ones(n_rows) if runs.weights is None else runs.weights, (n_batches + 1, 1))
    numbered = runs._replace(values=np.arange(n_rows))
    left_out, batches, _ = cut_into_batches(numbered, n_batches, total_weight, n_samples, repeats)
    owners = np.repeat(np.array(batches, dtype=np.int64), left_out.stops - left_out.starts)
    weights[owners + 1, left_out.values] -= 1.0 if left_out.weights is None else left_out.weights
    return weights


def _edges(runs: Runs, n_batches: int, total_weight: Any, n_samples: Any) -> Ints:
    """Give the row bounds of each member's batches. A row's cumulative weight sets its batch."""
    # The slack keeps rounding from moving a row that ends just on an edge.
    slack = 0.32 / max(32, n_batches) * total_weight / np.maximum(n_samples, 1)
    weight_at_edges = np.multiply.outer(np.arange(1, n_batches), total_weight / n_batches)
    within = weight_at_edges - runs.weight_before + slack
    if runs.weights is None:
        inner = runs.starts + np.clip(within, 0, runs.stops - runs.starts).astype(np.int64)
    else:
        inner = np.empty(within.shape, dtype=np.int64)
        flat = (each.reshape(n_batches - 1, -1) for each in (within, inner))
        _reach(runs.weights, runs.starts.ravel(), runs.stops.ravel(), *flat)
    return np.array([runs.starts, *inner, runs.stops])


@compiled(reads(FLOAT), reads(INT), reads(INT), reads(FLOAT, 2), writes(INT, 2))
def _reach(weights: Floats, starts: Ints, stops: Ints, targets: Floats, rows: Ints) -> None:
    """Find in each run the first row at which the cumulative weight reaches each target."""
    for run in range(len(starts)):
        row, running = starts[run], 0.0
        for edge in range(len(targets)):
            while row < stops[run] and running + weights[row] < targets[edge, run]:
                running += weights[row]
                row += 1
            rows[edge, run] = row


def _dealt(runs: Runs, edges: Ints, repeats: NDArray[np.bool_]) -> tuple[Runs, Ints]:
    """Assign rows with counts to batches round-robin, each with the weight ``+-sqrt(count)``.

    That is the Poisson standard deviation of a count. The signs are pseudo-random, so the squared
    changes of an estimate add up to its variance in whatever order the rows are. They depend only
    on the row's position in its member. The runs must come from `Runs.apart`.
    """
    assert runs.weights is not None
    n_batches, lengths = len(edges) - 1, np.diff(edges, axis=0).T.ravel()
    members, batches = np.divmod(np.repeat(np.arange(len(lengths)), lengths), n_batches)
    positions = np.arange(len(members)) + np.ravel(runs.rows_before - runs.starts)[members]
    is_dealt = repeats[members]
    weights = np.where(is_dealt, signs(positions) * np.sqrt(runs.weights), runs.weights)
    lanes = n_batches * members + np.where(is_dealt, positions % n_batches, batches)

    rows = np.argsort(lanes.astype(np.min_scalar_type(len(lengths))), kind="stable")
    stops = np.cumsum(np.bincount(lanes, minlength=len(lengths))).reshape(*runs.members, -1)
    dealt = runs._replace(values=runs.rows_at(rows), weights=weights[rows])
    return dealt, np.array([runs.starts, *stops.T])


def signs(positions: Ints) -> Floats:
    """Give a pseudo-random sign, 1 or -1, for each position, by hashing it."""
    bits = (positions + 1).astype(np.uint64)
    for mixer in _MIXERS:
        bits = (bits ^ (bits >> np.uint64(32))) * mixer
    return np.where(bits >> np.uint64(63), 1.0, -1.0)


def leave_out(
    batches: Sequence[int],
    sums: Floats,
    whole: Floats | None,
    weights: Floats,
    dealt: NDArray[np.bool_],
) -> Floats:
    """Give the full-sample mean, then each leave-one-batch-out mean, from the batches' `sums`.

    `sums` covers only the listed `batches`. `weights` has the total weight, then that of every
    batch. The batches of a `dealt` member (see `_dealt`) do not add up to its full-sample sums, so
    those are passed as `whole`.
    """
    n_members, replicates, size = len(dealt), len(weights), sums.shape[-1]
    places, flags = np.array(batches, dtype=np.int64), dealt.astype(np.int64)
    weights = weights.reshape(replicates, n_members)
    divisors, ones = np.empty((n_members, replicates)), np.ones((n_members, replicates))
    every = np.arange(replicates - 1)
    _leave_out(weights[1:].T, every, np.ascontiguousarray(weights[0]), flags, ones, divisors)

    out = np.empty((size * n_members, replicates))
    wholes = np.empty(0) if whole is None else whole.T.ravel()
    _leave_out(sums.T.reshape(len(out), len(places)), places, wholes, flags, divisors, out)
    return out.reshape(size, *sums.shape[1:-1], replicates).T


@compiled(
    strided(FLOAT, 2), reads(INT), reads(FLOAT), reads(INT), reads(FLOAT, 2), writes(FLOAT, 2)
)
def _leave_out(
    sums: Floats, batches: Ints, wholes: Floats, dealt: Ints, divisors: Floats, out: Floats
) -> None:
    replicates, member = out.shape[1], 0
    own, without = np.zeros(replicates), np.empty(replicates)
    for at in range(len(out)):
        for k in range(len(batches)):
            own[np.uint64(batches[k] + 1)] = sums[at, k]
        if dealt[member]:
            for k in range(replicates):
                without[k] = wholes[at] - own[k]
        else:  # the sums before and after a batch: subtracting it could cancel all digits
            before = after = 0.0
            for k in range(replicates):
                without[k] = before
                before += own[k]
            for k in range(replicates):
                back = np.uint64(replicates - 1 - k)
                without[back] += after
                after += own[back]
        for k in range(replicates):
            out[at, k] = without[k] / divisors[member, k]
        member = member + 1 if member + 1 < len(dealt) else 0


def standard_error(terms: Floats, replicates: Floats) -> Floats:
    """Give the jackknife standard errors of ``replicates[0]``, from the spread of the others."""
    by_entry = np.ascontiguousarray(replicates.T)
    out = np.empty(by_entry.shape[:-1])
    lanes = by_entry.reshape(len(out), -1, len(replicates))
    _standard_error(lanes, terms, out.reshape(len(out), -1))
    return out.T


@compiled(reads(FLOAT, 3), reads(FLOAT, 3), writes(FLOAT, 2), any_order=True)
def _standard_error(replicates: Floats, terms: Floats, out: Floats) -> None:
    n_batches = terms.shape[2]
    changes = np.empty(n_batches)
    for member in range(len(terms)):
        rest, leverage, factor = terms[member, 0], terms[member, 1], terms[member, 2]
        for entry in range(len(out)):
            whole, without = replicates[entry, member, 0], replicates[entry, member, 1:]
            scale = centre = variance = 0.0
            for batch in range(n_batches):
                change = whole - without[batch]
                changes[batch] = change if factor[batch] != 0 else 0.0
            for batch in range(n_batches):
                scale += abs(changes[batch])
                centre += rest[batch] * changes[batch]
            # Squares of the changes could leave the range of float64.
            unit = 1 / (scale + 1e-307)
            for batch in range(n_batches):
                changes[batch] = (changes[batch] - leverage[batch] * centre) * unit
            for batch in range(n_batches):
                variance += factor[batch] * changes[batch] ** 2
            out[entry, member] = np.sqrt(variance) * (scale + 1e-307)


def stretch_sums(
    values: NDArray[Any],
    centres: Floats,
    starts: Ints,
    stops: Ints,
    positions: Ints,
    lengths: Ints,
    n_stretches: int,
    count_turns: bool,
) -> Floats:
    """Give unweighted sums over equal stretches of each member, by member, variable and stretch.

    The sums are of 1, of the centred values and of their squares. With `count_turns`, two more
    count the triples of distinct consecutive values, and the turning points among them. A member
    has `lengths` rows in all, and its run here starts `positions` rows into them.
    """
    sums = np.zeros((len(starts), n_stretches, 5, values.shape[1]))
    nearest, centres = np.asarray(values.real, dtype=np.float64), np.ascontiguousarray(centres)
    _stretch_sums(nearest, centres, starts, stops, positions, lengths, int(count_turns), sums)
    return sums.transpose(2, 0, 3, 1)


@compiled(strided(FLOAT, 2), reads(FLOAT, 2), *[reads(INT)] * 4, INT, writes(FLOAT, 4))
def _stretch_sums(
    values: Floats,
    centres: Floats,
    starts: Ints,
    stops: Ints,
    positions: Ints,
    lengths: Ints,
    count_turns: int,
    sums: Floats,
) -> None:
    n_stretches, n = sums.shape[1], values.shape[1]
    slab = max(8, 4096 // n)  # so many rows stay in the cache while each variable has its turn
    for member in range(len(starts)):
        first = starts[member] - positions[member]
        for stretch in range(n_stretches):
            low = max(starts[member], first + stretch * lengths[member] // n_stretches)
            high = min(stops[member], first + (stretch + 1) * lengths[member] // n_stretches)
            for top in range(low, high, slab):
                bottom, out = min(top + slab, high), sums[member, stretch]
                for k in range(n):
                    count = total = squares = 0.0
                    for row in range(np.uint64(top), np.uint64(bottom)):
                        centred = values[row, k] - centres[member, k]
                        if centred == centred:
                            count += 1.0
                            total += centred
                            squares += centred * centred
                    out[0, k] += count
                    out[1, k] += total
                    out[2, k] += squares
                    for row in range(max(top, starts[member] + 2), bottom if count_turns else 0):
                        a, b, c = values[row - 2, k], values[row - 1, k], values[row, k]
                        distinct = (abs(a - b) > 0) & (abs(b - c) > 0) & (abs(a - c) > 0)
                        out[3, k] += distinct
                        out[4, k] += distinct & ((a < b) == (c < b))
