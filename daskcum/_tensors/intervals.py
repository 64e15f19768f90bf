"""Intervals and tests from the jackknife, by Student's t and Hall's correction for skew.

An estimate of skewness or kurtosis tends to be too low just when its error is too small, so
``T = (estimate - truth) / error`` is skewed. Hall's (1992) transformation takes that out::

    g(T) = T + a T**2 + a**2 T**3 / 3 + a / 2

Each side of an interval is the wider of those from `T` and from ``g(T)``.
"""

from __future__ import annotations

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from daskcum._layout import Floats
from daskcum._tensors.batches import Batches, changes

DEFAULT_LEVEL = 0.95


def check_level(level: Any) -> float:
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must be a number between 0 and 1, such as 0.95, not {level!r}")
    return float(level)


def _student_quantile(degrees: Floats, chance_above: float) -> Floats:
    from scipy.special import stdtrit

    distinct, places = np.unique(degrees, return_inverse=True)
    return np.asarray(-stdtrit(distinct, chance_above)[places].reshape(np.shape(degrees)))


def student_pvalues(scores: Floats, degrees: Floats) -> Floats:
    """Return the two-sided p-values of t statistics."""
    from scipy.special import stdtr

    return np.asarray(2 * stdtr(degrees, -np.abs(scores)))


class Spread(NamedTuple):
    """The sampling distribution of each estimate: standard error, skew and degrees of freedom."""

    stderr: Floats
    skew: Floats  #: Hall's `a`, a third of the estimate's skewness
    degrees: Floats  #: of freedom

    @classmethod
    @np.errstate(invalid="ignore", divide="ignore")
    def of(cls, table: Floats, replicates: Floats, own_batches: bool = False) -> Spread:
        """Estimate the distribution from the jackknife replicates.

        With `own_batches`, only batches that change an estimate count in its degrees of freedom.
        """
        batches, parts = Batches.of(table), changes(table, replicates)
        largest = np.abs(parts).max(axis=0)
        scaled = parts / np.where(largest > 0, largest, 1.0)
        squares = scaled * scaled
        variance = squares.sum(axis=0)

        # A row that was dealt alone stands for its whole count. Among several, the skew is lost.
        root_count = batches.share * batches.effective_size
        of_counts = np.where(batches.rows == 1, 1 / root_count, 0.0)
        weights = np.where(batches.dealt, of_counts, 1.0)[..., None]
        skew = (weights * squares * scaled).sum(axis=0) / (3 * variance**1.5)

        n_used = np.count_nonzero(batches.used, axis=0)[..., None]
        if own_batches:
            sizes = np.abs(replicates[1:] - replicates[0])
            n_changed = np.count_nonzero(sizes > 1e-7 * sizes.max(axis=0), axis=0)
            n_used = np.where(n_changed > 1, np.minimum(n_changed, n_used), n_used)
        n_samples = np.minimum(batches.effective_size, len(batches.rows))[..., None]
        degrees = np.where(batches.dealt[0][..., None], n_samples, n_used) - 1.0

        # Replicates that are all off alike, as for the kurtosis of four rows, tell nothing.
        offset = np.abs(replicates[-1] - replicates[0])
        alike = (largest < 1e-7 * offset) & (offset > 1e-7 * np.abs(replicates[0]))
        stderr = np.where((degrees > 0) & ~alike, largest * np.sqrt(variance), np.nan)
        return cls(stderr, np.where(variance > 0, skew, 0.0), degrees)

    def where_known(self, values: Floats) -> Spread:
        return self._replace(stderr=np.where(np.isnan(values), np.nan, self.stderr))

    def _corrected(self, scores: Floats) -> Floats:
        a = self.skew
        return np.asarray(scores + a * scores**2 + a**2 * scores**3 / 3 + a / 2)

    def _uncorrected(self, corrected: Floats) -> Floats:
        """Invert `g`. This is ``(root - 1) / a``, in a form that holds at ``a = 0`` too."""
        shifted = corrected - self.skew / 2
        root = np.cbrt(1 + 3 * self.skew * shifted)
        return np.asarray(3 * shifted / (root**2 + root + 1))

    def interval(self, values: Floats, level: float, n_at_once: float = 1) -> Floats:
        """Return lower and upper confidence limits, Bonferroni-adjusted for `n_at_once`."""
        quantile = _student_quantile(self.degrees, (1 - level) / (2 * n_at_once))
        below = np.maximum(quantile, self._uncorrected(quantile))
        above = np.maximum(quantile, -self._uncorrected(-quantile))
        return np.array([values - below * self.stderr, values + above * self.stderr])

    @np.errstate(invalid="ignore", over="ignore")
    def pvalues(self, scores: Floats) -> Floats:
        """Return the two-sided p-values of t statistics, consistent with `interval`."""
        corrected = np.where(np.isinf(scores), scores, self._corrected(scores))
        agreeing = np.maximum(corrected * np.sign(scores), 0)
        return student_pvalues(np.minimum(np.abs(scores), agreeing), self.degrees)
