"""What the first pass learns about the samples, and the checks that rest on it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskcum._hashing import digest
from daskcum._kernels.piece import Piece
from daskcum._kernels.runs import Runs
from daskcum._kernels.scan import Checksum, exact_ratio, exact_sum
from daskcum._kernels.wide import rounded_off
from daskcum._layout import Floats, Ints
from daskcum._samples.codes import warn_of_codes
from daskcum._samples.summary import PerMember, Summary
from daskcum._samples.totals import PieceTotals
from daskcum._samples.weighting import Weighting, check_not_negative

_LOG_HUGE, _LOG_TINY = math.log(1e308), math.log(1e-295)
_MODERATE = 1e150


@dataclass(frozen=True, kw_only=True)
class KnownTotals(Summary, ABC):
    """The first-pass totals that a second pass needs, for a single result or by member."""

    mean: Floats = field()
    #: The point that moments are summed about, in two rows as the mean is.
    centre: Floats
    #: The rows and the weight that come before each piece.
    rows_before: Ints
    weight_before: Floats
    #: Whether any weight is not one.
    weighted: PerMember
    n_rows: int  #: that the rows of a lane are numbered among

    @abstractmethod
    def runs(self, piece: Piece, number: int) -> Runs:
        """Find the rows of each lane in a piece."""

    @property
    def repeats_rows(self) -> PerMember:
        """Whether the weights are counts, and not all of them one."""
        return self.whole_weights & self.weighted

    @cached_property
    def weight_unit(self) -> PerMember:
        """A power of two near the mean weight: dividing by it is exact, and keeps range."""
        mean_weight = self.total_weight / (self.n_samples + (self.n_samples == 0))
        return np.ldexp(1.0, np.frexp(mean_weight)[1] - 1)

    @np.errstate(invalid="ignore")
    def averaged(self, sums: Floats) -> Floats:
        """Divide the sums of a block by the total weight."""
        return np.asarray(sums / np.asarray(self.total_weight / self.weight_unit)[..., None])


@dataclass(frozen=True, kw_only=True)
class FirstPass(KnownTotals):
    """The totals of all the samples."""

    checksums: list[tuple[Checksum, Checksum]]
    #: The lowest values, and the highest.
    ranges: Floats

    def runs(self, piece: Piece, number: int) -> Runs:
        number, rows, weight = piece.within or (number, 0, 0.0)
        return Runs(
            piece.values,
            piece.weights,
            np.array(0),
            np.array(len(piece.values)),
            self.centre,
            self.weight_unit,
            piece.origin,
            self.rows_before[number] + rows,
            self.weight_before[number] + weight,
        )


class SampleChecks(NamedTuple):
    """What a request needs of the samples."""

    nan_policy: str
    power: int  #: products of this many values must stay within float64
    raw: bool = False  #: also when they are not centred
    allow_empty: bool = False
    check: Callable[[FirstPass], None] | None = None  #: any further test, which raises
    weighting: Weighting = Weighting()
    single: bool = False  #: whether the products are made in single precision
    n_batches: int = 0  #: that the rows are cut into, for errors
    checks_rows: bool = True  #: whether to warn of rows that the errors do not suit


@np.errstate(all="ignore")
def out_of_range(
    ranges: Floats, power: int, raw: bool, n_samples: float
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Return masks of the variables whose powers would overflow, and underflow, float64."""
    low, high = ranges
    spread = np.log(rounded_off(high - low))
    size = np.log(np.maximum(-low.real, high.real)) if raw else spread
    # Room for the sum over samples, and for the terms of the recursion.
    room = math.log(n_samples or 1) + math.lgamma(power + 1)
    too_large = power * np.maximum(size, spread) + room > _LOG_HUGE
    return too_large, (low != high) & (power * spread < _LOG_TINY) & (power > 1)


def _is_moderate(ranges: Floats, power: int) -> bool:
    """Check cheaply that all powers are far from overflow and underflow, as is usual."""
    (low, high), edge = ranges.real, _MODERATE ** (1 / power)
    return bool(-edge < low.min() and high.max() < edge and (high - low).min() > 1 / edge)


def _check_range(
    variables: Sequence[str],
    checks: SampleChecks,
    sound: NDArray[np.bool_],
    mean: Floats,
    ranges: Floats,
    n_samples: int,
) -> None:
    (low, high), power = ranges.real, checks.power
    too_large, too_small = out_of_range(ranges, power, checks.raw, n_samples)
    too_large |= ~np.isfinite(mean)
    for column in np.flatnonzero(sound & (too_large | too_small)).tolist():
        raise ValueError(
            f"variable {variables[column]!r} runs from {low[column]:.3g} to {high[column]:.3g}, "
            f"and its powers of order {power} {'overflow' if too_large[column] else 'underflow'} "
            "float64; rescale it"
        )


def stays_near_mean(mean: Floats, low: Floats, high: Floats) -> NDArray[np.bool_]:
    """Return a mask of the variables whose range is at most an eighth of their absolute mean.

    Raw moments centre only those, as moving their moments back to zero cancels nothing. For any
    other variable it could, and a raw moment that is small beside its neighbours would be lost.
    """
    return np.asarray(8 * rounded_off(high - low) <= np.abs(mean[0]))


def raw_centre(mean: Floats, low: Floats, high: Floats) -> Floats:
    return np.where(stays_near_mean(mean, low, high), mean, 0.0)


@np.errstate(invalid="ignore")
def with_centre(first_pass: FirstPass, raw: bool) -> FirstPass:
    """Choose the point to sum about, for raw moments or for any other kind."""
    mean = first_pass.mean
    return replace(first_pass, centre=raw_centre(mean, *first_pass.ranges) if raw else mean)


def exact_mean(total: Floats, weight: Floats, ranges: Floats) -> Floats:
    """Divide totals by the weight in twice the precision. A constant's mean is its exact value."""
    mean, (low, high) = exact_ratio(total, weight), ranges
    constant = ~np.isnan(total[0]) & (low == high)
    if constant.any():
        mean[:, constant] = low[constant].real, low[constant].imag
    return mean


def joint_range(*ranges: Floats) -> Floats:
    lows, highs = np.swapaxes(ranges, 0, 1)
    return np.array([lows.min(axis=0), highs.max(axis=0)])


def _no_complete_row(variables: Sequence[str], n_rows: int, parts: Sequence[PieceTotals]) -> str:
    counts = sum((part.missing for part in parts), np.zeros(len(variables), dtype=np.int64))
    worst = [k for k in np.argsort(-counts, kind="stable").tolist() if counts[k]]
    listed = ", ".join(f"{variables[k]!r} lacks {counts[k]:,}" for k in worst[:20])
    more = f", and {len(worst) - 20:,} more variables lack some" if len(worst) > 20 else ""
    return (
        f"no samples are left: all {n_rows} rows have a missing value ({listed or 'in the weights'}"
        f"{more}). Leave the emptiest variables out with columns= (--columns), or pass "
        "nan_policy='pairwise' to give each entry its own rows, or nan_policy='propagate' to spoil "
        "only the entries of those that lack any"
    )


@np.errstate(all="ignore")
def finish_first_pass(
    variables: Sequence[str], checks: SampleChecks, parts: Sequence[PieceTotals]
) -> FirstPass:
    """Combine the pieces, and refuse data that fails the checks."""
    n_samples, n_omitted = sum(p.n_samples for p in parts), sum(p.n_omitted for p in parts)
    largest = max(float(part.weights.high[0]) for part in parts)
    whole = checks.weighting.are_counts(all(part.whole_weights for part in parts), largest)
    check_not_negative(min(part.lowest_weight for part in parts), max(largest, 0), whole)
    if not n_samples and not checks.allow_empty:
        if n_omitted:
            raise ValueError(_no_complete_row(variables, n_omitted, parts))
        raise ValueError("there are no samples: the data is empty, or all its weights are zero")
    weight = exact_sum(np.concatenate([part.weights.total for part in parts]))
    if not math.isfinite(total_weight := float(weight[0, 0])):
        raise ValueError("the sum of the weights overflows float64; rescale them")
    totals = np.concatenate([part.columns.total for part in parts])
    lows = np.array([part.columns.low for part in parts])
    highs = np.array([part.columns.high for part in parts])
    ranges = np.array([lows.min(axis=0), highs.max(axis=0)])
    warn_of_codes(variables, [part.codes for part in parts], lows.real, highs.real)

    present = [part.present for part in parts if part.present is not None]
    own = exact_sum(np.vstack(present)) if present else weight
    mean = exact_mean(exact_sum(totals), own, ranges)
    if not (_is_moderate(ranges, checks.power) and total_weight < _MODERATE):
        sound = ~np.isnan(totals).any(axis=0) & (n_samples > 0) & (own[0] > 0)
        _check_range(variables, checks, sound, mean[0], ranges, n_samples)

    checksums = [part.checksums for part in parts]
    first_pass = FirstPass(
        fingerprint=digest(*(reduce(Checksum.then, run) for run in zip(*checksums, strict=True))),
        n_samples=n_samples,
        n_omitted=n_omitted,
        total_weight=total_weight,
        whole_weights=whole,
        mean=mean,
        single=checks.single,
        weighted=total_weight != n_samples or largest > 1,
        n_rows=n_samples,
        checksums=checksums,
        centre=mean,
        ranges=ranges,
        rows_before=np.array([0, *accumulate(part.n_samples for part in parts[:-1])]),
        weight_before=np.array([0.0, *accumulate(p.weights.total[0, 0] for p in parts[:-1])]),
    )
    if checks.check:
        checks.check(first_pass)
    return with_centre(first_pass, raw=True) if checks.raw else first_pass
