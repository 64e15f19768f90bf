"""What the first pass learns about the samples, and the checks that rest on it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np

from daskcum._hashing import digest
from daskcum._kernels.jackknife import group_edges
from daskcum._kernels.piece import Piece
from daskcum._kernels.scan import Checksum, ColumnTotals, exact_ratio, exact_sum, scan
from daskcum._layout import Floats
from daskcum._statistics.summary import Summary

_LOG_HUGE, _LOG_TINY = math.log(1e308), math.log(1e-295)


class PieceTotals(NamedTuple):
    n_samples: int
    n_omitted: int
    columns: ColumnTotals
    weights: ColumnTotals  #: of one column; all ones if there are no weights
    whole_weights: bool
    weight_norm: float

    @property
    def checksums(self) -> tuple[Checksum, Checksum]:
        return self.columns.checksum, self.weights.checksum


@dataclass(frozen=True, kw_only=True)
class FirstPass(Summary):
    """A summary with what the second pass needs to know."""

    mean: Floats = field()
    total_weight: float = field()
    effective_size: float
    checksums: list[tuple[Checksum, Checksum]]
    #: Where each piece starts, and the last ends. Whole weights count as repeated rows.
    starts: Floats

    @property
    def group_edges(self) -> Floats:
        """Where the jackknife's groups start, and the last ends."""
        return group_edges(int(self.starts[-1]))


def total_piece(piece: Piece, variables: Sequence[str], allow_nan: bool) -> PieceTotals:
    values, weights = piece.values, piece.weights
    if values.shape[1] != len(variables):
        raise ValueError(
            f"a chunk has {values.shape[1]} columns, not the declared {len(variables)}"
        )
    with np.errstate(all="ignore"):
        nearest = values.astype(np.float64, copy=False)
        columns = scan(nearest, weights)
        if nearest is not values and len(values):
            rest = scan((values - nearest).astype(np.float64), weights)
            total = exact_sum(np.vstack([columns.total, rest.total]))
            checksum = columns.checksum.then(rest.checksum)
            columns = ColumnTotals(total, values.min(axis=0), values.max(axis=0), checksum)
    for column in np.flatnonzero(~np.isfinite(columns.total[0])).tolist():
        _explain(values[:, column], variables[column], allow_nan)

    if weights is None:
        one = np.ones(1)
        unit = ColumnTotals(np.array([[len(values)], [0.0]]), one, one, Checksum())
        return PieceTotals(len(values), piece.n_omitted, columns, unit, True, len(values) ** 0.5)
    whole = bool((weights == np.rint(weights)).all())
    top = weights.max(initial=0.0)
    norm = float(top * np.sqrt(np.square(weights / top).sum()))
    return PieceTotals(len(values), piece.n_omitted, columns, scan(weights[:, None]), whole, norm)


def _explain(column: Floats, name: str, allow_nan: bool) -> None:
    """Say why a column's sum is not finite, unless NaN is to propagate."""
    if np.isinf(column).any():
        raise ValueError(f"variable {name!r} has an infinite value; remove it, or make it NaN")
    if not np.isnan(column).any():
        raise ValueError(f"the sum of variable {name!r} overflows float64; rescale it")
    if not allow_nan:
        raise ValueError(
            f"variable {name!r} has missing values (NaN); pass nan_policy='omit' to drop "
            "incomplete rows, or nan_policy='propagate' to spoil only that variable's entries"
        )


class SampleChecks(NamedTuple):
    """What a request needs of the samples."""

    nan_policy: str
    power: int  #: products of this many values must stay within float64
    raw: bool = False  #: also when they are not centred
    allow_empty: bool = False
    check: Callable[[FirstPass], None] | None = None  #: any further test, which raises


@np.errstate(all="ignore")
def finish_first_pass(
    variables: Sequence[str], checks: SampleChecks, *parts: PieceTotals
) -> FirstPass:
    """Combine the pieces, and refuse data that fails the checks."""
    _, power, raw, allow_empty, check = checks
    n_samples, n_omitted = sum(p.n_samples for p in parts), sum(p.n_omitted for p in parts)
    if not n_samples and not allow_empty:
        if n_omitted:
            raise ValueError(
                f"no samples are left: all {n_omitted} rows have a missing value. Leave out any "
                "empty column with columns= (--columns); nan_policy='raise' names the first"
            )
        raise ValueError("there are no samples: the data is empty, or all its weights are zero")
    weight = exact_sum(np.vstack([part.weights.total for part in parts]))
    if not np.isfinite(weight[0, 0]):
        raise ValueError("the sum of the weights overflows float64; rescale them")
    totals = np.vstack([part.columns.total for part in parts])
    mean = exact_ratio(exact_sum(totals), weight)
    low = np.min([part.columns.low for part in parts], axis=0)
    high = np.max([part.columns.high for part in parts], axis=0)

    sound = ~np.isnan(totals).any(axis=0) & (n_samples > 0)
    constant = sound & (low == high)
    mean[0, constant] = low[constant]
    mean[1, constant] = low[constant] - mean[0, constant]
    spread = np.log((high - low).astype(np.float64))
    size = np.log(np.maximum(-low, high).astype(np.float64)) if raw else spread
    # Room for the sum over samples, and for the terms of the recursion.
    room = math.log(n_samples or 1) + math.lgamma(power + 1)
    too_large = ~np.isfinite(mean[0]) | (power * np.maximum(size, spread) + room > _LOG_HUGE)
    too_small = ~constant & (power * spread < _LOG_TINY) & (power > 1)
    for column in np.flatnonzero(sound & (too_large | too_small)).tolist():
        raise ValueError(
            f"variable {variables[column]!r} runs from {low[column]:.3g} to {high[column]:.3g}, "
            f"and its powers of order {power} {'overflow' if too_large[column] else 'underflow'} "
            "float64; rescale it"
        )

    whole = all(part.whole_weights for part in parts)
    total_weight = float(weight[0, 0])
    lengths = [part.weights.total[0, 0] if whole else part.n_samples for part in parts]
    checksums = [part.checksums for part in parts]
    first_pass = FirstPass(
        fingerprint=digest(*(reduce(Checksum.then, run) for run in zip(*checksums, strict=True))),
        n_samples=n_samples,
        n_omitted=n_omitted,
        total_weight=total_weight,
        whole_weights=whole,
        mean=mean,
        effective_size=(
            total_weight
            if whole
            else (total_weight / math.hypot(*(part.weight_norm for part in parts))) ** 2
        ),
        checksums=checksums,
        starts=np.concatenate([[0.0], np.cumsum(lengths, dtype=np.float64)]),
    )
    if check:
        check(first_pass)
    return first_pass
