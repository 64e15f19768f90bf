"""Warn when the rows are not as the errors assume: batches that are alike, and nearly independent.

The checks look at the means and the mean squares of the batches, and of four *stretches* in each.
They go by ranks, so no distribution is assumed, and by Bonferroni's rule over the variables and
the members, so that good data of any width is rarely accused.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from daskcum._kernels.jackknife import stretch_sums
from daskcum._kernels.runs import Runs
from daskcum._layout import Floats, Ints
from daskcum._names import flagged, listing
from daskcum._samples.first_pass import KnownTotals
from daskcum._samples.passes import FirstPassRecipe
from daskcum._tensors.batches import Batches
from daskcum._warnings import DependenceWarning, WeightWarning, warn

_STRETCHES_IN_A_BATCH, _FEWEST_STRETCHES = 4, 32
#: The chance that each check accuses a result whose rows are independent and alike.
_FALSE_TREND, _FALSE_DEPENDENCE = 0.012, 0.003
#: Neighbouring stretches that are less correlated than this leave the errors within about 5%.
_HARMLESS_CORRELATION = 0.3
#: In stretches of fewer rows than this, a memory of just a few rows shows. It is let pass up to a
#: correlation that leaves the errors within their own uncertainty, of about 13%.
_SHORT_STRETCH, _HARMLESS_IF_SHORT = 32, 0.55
#: Of three independent values, the middle one is the highest or the lowest with this chance.
_TURNING_RATE = 2 / 3
#: That rate for rows with a correlation of about 0.15.
_HARMLESS_TURNING_RATE = 0.64
#: Of a larger stack, only about so many members are looked at, evenly spread.
_MOST_MEMBERS = 128


@np.errstate(invalid="ignore")
def _centred_ranks(series: Floats) -> tuple[Floats, Ints]:
    """Rank each series along the last axis, with its gaps closed up, and count its values.

    Values that differ only by rounding tie. The ranks have mean 0, and zeros follow them.
    """
    series = np.take_along_axis(series, np.isnan(series).argsort(kind="stable"), axis=-1)
    present = ~np.isnan(series)
    size = np.abs(series).max(axis=-1, keepdims=True, where=present, initial=1e-300)
    rounded = np.rint(1e10 * (series / size))
    up, down = (each.argsort(kind="stable").argsort() for each in (rounded, -rounded))
    return np.where(present, (up - down) / 2, 0.0), present.sum(axis=-1)


@np.errstate(invalid="ignore", divide="ignore")
def _trend_scores(series: Floats) -> Floats:
    """Return the z-score of Spearman's correlation of each series with time."""
    ranks, count = _centred_ranks(series)
    covariance = ranks @ np.arange(series.shape[-1])
    variance = (ranks**2).sum(axis=-1) * count * (count + 1) / 12
    return np.asarray(covariance / np.sqrt(variance))


@np.errstate(invalid="ignore", divide="ignore")
def _neighbour_scores(series: Floats, harmless: Floats | float) -> Floats:
    """Return the z-score of the lag-1 rank autocorrelation; 0 if that is at most `harmless`."""
    ranks, count = _centred_ranks(series)
    spread = (ranks**2).sum(axis=-1)
    correlation = (ranks[..., 1:] * ranks[..., :-1]).sum(axis=-1) / spread
    # Where most values tie, as in sparse data, two neighbours by chance would decide.
    mostly_ties = spread < 0.7 * (count**3 - count) / 12
    matters = (correlation > harmless) & ~mostly_ties
    return np.where(matters, correlation * np.sqrt(count), 0.0)


@np.errstate(invalid="ignore", divide="ignore")
def _smoothness_scores(triples: Floats, turns: Floats) -> Floats:
    """Return the z-score of the turning-point test: positive for too few turns, 0 if harmless."""
    score = (_TURNING_RATE * triples - turns) / np.sqrt(triples / 4)
    return np.where(turns < _HARMLESS_TURNING_RATE * triples, score, 0.0)


@np.errstate(invalid="ignore", divide="ignore")
def _means_and_squares(counts: Floats, sums: Floats, squares: Floats) -> Floats:
    """Return two series: the means, and the mean squares about the grand mean."""
    mean = sums.sum(axis=-1, keepdims=True) / counts.sum(axis=-1, keepdims=True)
    means = sums / counts
    return np.array([means, squares / counts - 2 * mean * means + mean**2])


@dataclass(frozen=True)
class DependenceCheck:
    variables: tuple[str, ...]
    n_batches: int
    n_boxes: int = 1
    n_members: int = 1  #: in all the boxes
    #: Whether the errors are the formula's, which takes every row to be independent.
    by_formula: bool = False
    #: Whether there are weights that have not been said to be counts, nor relative.
    untyped_weights: bool = False
    #: The last rows of a member, which have nearly all of its weight if that decays.
    recent_rows: float = math.inf
    warns: bool = True

    @classmethod
    def of(cls, variables: tuple[str, ...], first: FirstPassRecipe) -> DependenceCheck:
        untyped = first.samples.weights is not None and not first.checks.weighting.weight_type
        checks = first.checks
        return cls(variables, checks.n_batches, untyped_weights=untyped, warns=checks.checks_rows)

    @property
    def _stretches_in_a_batch(self) -> int:
        return max(_STRETCHES_IN_A_BATCH, math.ceil(_FEWEST_STRETCHES / self.n_batches))

    def _examined(self, n_members: int) -> Ints:
        count = min(n_members, math.ceil(_MOST_MEMBERS / self.n_boxes))
        return (2 * np.arange(count) + 1) * n_members // (2 * count)

    def _beyond_chance(self, scores: Floats, chance: float) -> list[str]:
        """Name the variables whose z-score is significant at level `chance`, after Bonferroni."""
        n_members = min(self.n_members, _MOST_MEMBERS + self.n_boxes)
        n_scores = 2 * n_members * len(self.variables)
        return flagged(self.variables, scores > -NormalDist().inv_cdf(chance / n_scores))

    def sum_runs(self, runs: Runs, totals: KnownTotals) -> Floats:
        """Give the `stretch_sums` of the members that are examined."""
        members = self._examined(math.prod(runs.members))

        def of_members(each: Any) -> Ints:
            return np.broadcast_to(each, runs.members).ravel()[members].astype(np.int64)

        lengths = np.minimum(totals.n_samples, self.recent_rows)
        positions = runs.rows_before - (totals.n_samples - lengths)
        values = runs.values if runs.values.ndim == 2 else runs.values[:, 0]
        centres = runs.subtracted[0].reshape(-1, values.shape[1])[members]
        if (n := len(self.variables)) < values.shape[1]:  # the others are the powers of time
            values, centres = values[:, :n], np.ascontiguousarray(centres[:, :n])
        starts, stops, positions, lengths = map(
            of_members, (runs.starts, runs.stops, positions, lengths)
        )
        n_stretches = self._stretches_in_a_batch * self.n_batches
        return stretch_sums(
            values, centres, starts, stops, positions, lengths, n_stretches, self.by_formula
        )

    def check_rows(self, sums: Floats, batches: Batches, total_weight: Floats) -> None:
        """Warn of doubtful weights, trends or dependence. Dealt rows may be in any order."""
        if not self.warns:
            return
        if self.untyped_weights and _are_like_counts(batches, total_weight):
            warn(
                WeightWarning,
                "the errors take these weights as relative, and so count only a few rows. If they "
                "are numbers of samples, as in a reweighted histogram, pass weight_type='counts'; "
                "else pass weight_type='relative'",
            )
            return
        if np.any(batches.dealt[0] & (total_weight < 2) & (batches.rows.sum(axis=0) > 2)):
            warn(
                WeightWarning,
                "these counts add up to fewer than two samples, so they give no errors; pass the "
                "numbers of samples, not their shares",
            )
        dealt = batches.dealt[0].ravel()
        sums = sums[:, ~dealt[self._examined(len(dealt))]]
        stretches, (triples, turns) = sums[:3], sums[3:].sum(axis=-1)
        in_batches = stretches.reshape(
            *stretches.shape[:-1], self.n_batches, self._stretches_in_a_batch
        )
        by_batch = _means_and_squares(*in_batches.sum(axis=-1))
        if names := self._beyond_chance(_smoothness_scores(triples, turns), _FALSE_DEPENDENCE):
            warn(
                DependenceWarning,
                f"neighbouring rows of {listing(names, 5)} are dependent, so the formula for the "
                "errors of raw moments does not hold; pass batches=32 for the jackknife",
            )
        else:
            is_short = stretches[0].mean(axis=-1) < _SHORT_STRETCH
            harmless = np.where(is_short, _HARMLESS_IF_SHORT, _HARMLESS_CORRELATION)
            self._warn_of_series(by_batch, _means_and_squares(*stretches), harmless)

    @np.errstate(invalid="ignore", divide="ignore")
    def check_replicates(self, table: Floats, *diagonals: Floats) -> Floats:
        """Warn of trends or dependence in joined batches, and return `table` unchanged.

        The `diagonals` are the replicates' moments, all about one point.
        """
        n = len(self.variables)
        members = self._examined(table[0, ..., 0].size)
        batches = Batches.of(table.reshape(len(table), -1, table.shape[-1])[:, members])
        moments = np.array([each.reshape(len(table), -1, n)[:, members] for each in diagonals])
        share = np.where(batches.used & ~batches.dealt, batches.share, np.nan)
        own = (moments[:, :1] - moments[:, 1:]) * (batches.rest / share)[..., None]
        by_batch = np.moveaxis(own, 1, -1)
        self._warn_of_series(by_batch, by_batch, _HARMLESS_CORRELATION)
        return table

    def _warn_of_series(
        self, by_batch: Floats, by_stretch: Floats, harmless: Floats | float
    ) -> None:
        trending = self._beyond_chance(np.abs(_trend_scores(by_batch)), _FALSE_TREND / 2)
        dependent = self._beyond_chance(_neighbour_scores(by_stretch, harmless), _FALSE_DEPENDENCE)
        where = " in some members" * (self.n_members > 1)
        remedy = "pass batches=32 for the jackknife" if self.by_formula else "use fewer batches="
        if trending:
            warn(
                DependenceWarning,
                f"the mean or the variance of {listing(trending, 5)} drifts along the rows{where}, "
                "so the errors mean little. Shuffle rows that are sorted, remove a trend, or take "
                "each regime apart with by="
                + ". If the weights count samples, pass weight_type='counts'"
                * self.untyped_weights,
            )
        elif dependent:
            warn(
                DependenceWarning,
                f"the rows of {listing(dependent, 5)} are dependent over long stretches{where}, so "
                "the errors may be far from right. Remove cycles and slow changes, take "
                f"differences, or {remedy}",
            )


def _are_like_counts(batches: Batches, total_weight: Floats) -> bool:
    """Return whether relative weights have a large sum but a small effective sample size."""
    size = batches.effective_size
    few = (size < len(batches.rows)) & (total_weight > 10 * size) & (total_weight > 100)
    return bool(np.any(few & ~batches.dealt[0]))
