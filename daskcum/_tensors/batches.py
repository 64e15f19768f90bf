"""The batches of rows behind a result, and what the estimates without each one say of its error.

*Replicates* are the estimate from all rows, and then that without each batch, along a first axis.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskcum._kernels.jackknife import standard_error
from daskcum._kernels.scan import rounded_sum
from daskcum._layout import Floats
from daskcum._samples.summary import Summary


class Batches(NamedTuple):
    """Row counts and weight shares, by batch and then member. The weights' scale cancels.

    A batch is a run of rows, unless the weights are counts. Those rows are *dealt* to the batches
    in turn, each with the weight ``+-sqrt(count)``, which is how much a count varies by chance.
    """

    rows: Floats
    share: Floats  #: of the total weight; it has either sign if the rows were dealt
    squares: Floats  #: the sum of the squares of the rows' shares
    dealt: NDArray[np.bool_]
    place: Floats  #: where in the data the middle of a run lies, from 0 to 1

    @classmethod
    def of(cls, table: Floats) -> Batches:
        """Invert `table`. An absent member, which is NaN in the table, gets zero rows."""
        fields = np.moveaxis(np.where(np.isnan(table), 0.0, table)[1:], -1, 0)
        rows, share, squares, dealt, place = fields
        return cls(rows, share, squares, dealt > 0, place)

    def table(self) -> Floats:
        """Pack the fields along a last axis, with a row per replicate for the batch it omits."""
        table = np.zeros((len(self.rows) + 1, *self.rows.shape[1:], len(self)), order="F")
        for column, field in enumerate(self):
            table[1:, ..., column] = field
        return table

    @property
    def used(self) -> NDArray[np.bool_]:
        return np.where(self.dealt, self.rows > 0, self.share > 0)

    @property
    def rest(self) -> Floats:
        """The share of the weight that is left without each batch, even if that is tiny."""
        dominant = (self.share > 0.5) & ~self.dealt
        return np.where(dominant, self.share.sum(axis=0, where=~dominant), 1 - self.share)

    def out_of_line(self, axis: int) -> bool:
        """Return whether matching batches of members along `axis` are over half a batch apart."""
        runs = self.used & ~self.dealt

        def span(along: int | tuple[int, int]) -> Floats:
            last = self.place.max(along, where=runs, initial=0.0, keepdims=True)
            first = self.place.min(along, where=runs, initial=1.0, keepdims=True)
            return np.asarray(np.maximum(last - first, 0))

        return bool((span(axis + 1) > span((0, axis + 1)) / len(runs) / 2).any())

    @property
    @np.errstate(divide="ignore")
    def effective_size(self) -> Floats:
        """The effective sample size: ``sum(w)`` for counts, else ``sum(w)**2 / sum(w**2)``."""
        return np.asarray(1 / self.squares.sum(axis=0))


class ErrorTerms(NamedTuple):
    """The coefficients of the jackknife variance.

    That is ``sum(factor * (c - leverage * sum(rest * c))**2)``, where `c` is the estimate less
    each replicate.
    """

    rest: Floats
    leverage: Floats
    factor: Floats


@np.errstate(invalid="ignore", divide="ignore")
def error_terms(table: Floats) -> ErrorTerms:
    """Compute each batch's coefficients in the jackknife variance.

    Runs extend the jackknife for unequal batches (Busing, Meijer and van der Leeden, 1999) to
    weights. A batch has the share `p` of the weights and `q` of their squares. Its change, once
    centred, has ``u = q + (1 - q) * (p / (1 - p)) ** 2`` times the estimate's variance. The
    batches' ``c**2 / u`` are averaged by ``q / p``, with a cap so that none of them dominates.

    The squared changes of batches that were dealt simply add up to the variance.
    """
    batches = Batches.of(table)
    used, rest, size = batches.used, batches.rest, batches.effective_size
    p, q = batches.share, batches.squares * size
    n_used = np.count_nonzero(used, axis=0, keepdims=True)

    ranked = np.sort(np.where(used, q / p, np.nan), axis=0)
    twice_median = sum(np.take_along_axis(ranked, k // 2, axis=0) for k in (n_used - 1, n_used))
    votes = np.where(used, np.minimum(q / p, twice_median), 0.0)
    variance_ratio = q + (1 - q) * (p / rest) ** 2
    of_runs = np.where(n_used > 1, votes / votes.sum(axis=0) / variance_ratio, np.nan)

    centred = used & ~batches.dealt
    factor = np.where(batches.dealt, size / (size - 1), of_runs)
    return ErrorTerms(
        np.where(centred, rest, 0.0), np.where(centred, p / rest, 0.0), np.where(used, factor, 0.0)
    )


def terms_by_member(table: Floats) -> Floats:
    """Lay the `ErrorTerms` out for `standard_errors`."""
    terms = np.array(error_terms(table))
    return terms.reshape(*terms.shape[:2], -1).transpose(2, 0, 1).copy()


def standard_errors(terms: Floats, values: Floats, replicates: Floats) -> Floats:
    """Return the root sum of squares of `changes`, by a kernel; NaN where the value is NaN."""
    return np.where(np.isnan(values), np.nan, standard_error(terms, replicates))


@np.errstate(invalid="ignore")
def changes(table: Floats, replicates: Floats) -> Floats:
    """Return each batch's term in each entry's error. Their squares sum to the variance.

    With `B` equal runs, those are the centred pseudo-values over ``sqrt(B * (B - 1))``.
    """
    rest, leverage, factor = (each[..., None] for each in error_terms(table))
    raw = np.where(factor != 0, replicates[0] - replicates[1:], 0.0)
    centred = raw - leverage * (rest * raw).sum(axis=0)
    return np.asarray(np.sqrt(factor) * centred)


def replicate_summary(summary: Summary, table: Floats, shifts: Floats | None = None) -> Summary:
    """Describe the rows of each replicate, whose mean is that of all rows plus any `shifts`.

    Batches that were dealt stand for chance in the counts, and leave their sum as it is.
    """
    batches = Batches.of(table)

    def after_whole(whole: float, without_each: Floats) -> Floats:
        return np.insert(np.where(batches.dealt, whole, without_each), 0, whole, axis=0)

    n_samples = summary.n_samples - after_whole(0, batches.rows).astype(np.int64)
    unweighted = summary.whole_weights & (summary.total_weight == summary.n_samples)
    weight = np.where(unweighted, n_samples, summary.total_weight * after_whole(1, batches.rest))
    mean = summary.mean
    if mean is not None:
        mean = None if shifts is None else rounded_sum(mean[0], mean[1] + shifts)
    return replace(
        summary.with_mean(mean),
        n_samples=n_samples,
        total_weight=weight,
        whole_weights=np.broadcast_to(summary.whole_weights, n_samples.shape),
    )
