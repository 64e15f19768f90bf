"""The jackknife of any function of a result: call it on the result without each batch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from daskcum._layout import Floats, Ints
from daskcum._planning.limits import check_memory
from daskcum._results import member_batches
from daskcum._results.forms import Form, form_of
from daskcum._steps.route import from_source
from daskcum._sums.estimate import bundle_of
from daskcum._tensors.batches import Batches, changes
from daskcum._tensors.bundle import Bundle
from daskcum._tensors.intervals import Spread, check_level
from daskcum._tensors.replicates import as_replicate, replicates_of
from daskcum._tuning import tuning


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A function of a result with its uncertainty, as ``jackknife`` gives it.

    The first four attributes have the form that the function gave: a number, an array, or a
    labelled object of pandas or xarray.

    Attributes
    ----------
    value
        The function of the result for all rows.
    stderr
        Its standard error.
    low
        The lower end of its confidence interval.
    high
        The upper end.
    level : float
        The chance that each interval covers the true value.

    Examples
    --------
    >>> result = dc.cumulants(np.random.default_rng(0).normal(size=10_000), errors=True)
    >>> deviation = result.jackknife(lambda c: c.entry(0, 0) ** 0.5)
    >>> round(deviation.value, 2), round(deviation.stderr, 2)
    (1.0, 0.01)
    """

    value: Any
    stderr: Any
    low: Any
    high: Any
    level: float
    _changes: Floats = field(kw_only=True)  #: by batch and number
    _form: Form = field(kw_only=True)
    _misaligned: Sequence[str] = field(kw_only=True)  #: see `member_batches`

    def covariance(self) -> Any:
        """Give the covariance of each number of `value` with each other.

        It rests on one change for each batch, so its rank is below their number. Use more
        ``batches`` before you invert it. It warns for members of a stack that share rows but
        not batches, as windows that overlap do.

        Returns
        -------
        float, ndarray, DataFrame or DataArray
            With the axes of `value` twice. A `DataArray` has ``_2`` after the second of each.

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(1000, 3))
        >>> result = dc.cumulants(x, errors=True)
        >>> result.jackknife(lambda c: c.diagonal(2)).covariance().shape
        (3, 3)
        """
        size = self._changes.shape[1]
        check_memory(8 * size**2, "the covariance", "let the function give fewer numbers")
        for dim in self._misaligned if size > 1 else ():
            member_batches.warn_of_misaligned(dim)
        return self._form.of_pairs(self._changes.T @ self._changes)

    def __repr__(self) -> str:
        title = f"<daskcum.Estimate, with {100 * self.level:g}% intervals>"
        columns = {name: getattr(self, name) for name in ("value", "stderr", "low", "high")}
        return f"{title}\n{self._form.table(columns)}"


def _tables_if_left_lazy(bundle: Bundle) -> Floats | None:
    """Return the batch tables if the replicates are too large to compute at once, else None."""
    source = bundle.source
    if source is None or source.part != "value" or bundle.replicate_bytes <= tuning.jackknife_bytes:
        return None
    if source.waiting:
        source = source.before_waiting()
    tables = member_batches.tables(bundle_of(source, source.summable(source.diagonal_layout(1))))
    # Members whose rows were dealt must be shuffled apart, which is done on the blocks.
    return None if bundle.is_stack and Batches.of(tables).dealt.any() else tables


def _lazy_replicate(bundle: Bundle, numbers: Ints) -> Bundle:
    assert bundle.source is not None
    of_all = np.zeros(bundle.source.shape, dtype=np.int64)
    of_all.flat[bundle.source.member_numbers()] = numbers
    source = replace(bundle.source, replicate=of_all, blocks_time=None)
    origin = bundle.origin.then("replicate", "replicate", numbers)
    return replace(from_source(bundle, source, bundle.layout, origin), n_samples=None)


def _on_each_replicate(
    function: Callable[[Bundle], Floats],
    replicate: Callable[[Any], Bundle],
    whole: Floats,
    count: int,
) -> Floats:
    replicates = np.empty((count, *whole.shape))
    replicates[0] = whole
    for number in range(1, count):
        try:
            replicates[number] = function(replicate(number))
        except Exception as error:
            error.add_note(f"in the jackknife, without batch {number} of {count - 1}")
            raise
    return replicates


def _spread(table: Floats, replicates: Floats, own_batches: bool) -> tuple[Spread, Floats]:
    return Spread.of(table, replicates, own_batches), changes(table, replicates)


def _spread_in_stack(
    tables: Floats, replicates: Floats, by_member: bool, pairwise: bool
) -> tuple[Spread, Floats]:
    """Return the `Spread` and the `changes` of a function of a stack.

    An output that depends on one member alone uses its batches; any other uses `common_table`.
    """
    if not by_member:
        return _spread(member_batches.common_table(tables), replicates, own_batches=True)
    spread, parts = _spread(tables, replicates, pairwise)
    changed = ~np.isclose(replicates[1:], replicates[0], rtol=1e-12, atol=0, equal_nan=True)
    mixed = (changed & ~Batches.of(tables).used[..., None]).any(axis=0) & ~np.isnan(spread.stderr)
    if not mixed.any():
        return spread, parts
    flat = replicates.reshape(len(replicates), -1)
    common, common_parts = _spread_in_stack(tables, flat, False, pairwise)
    chosen = (
        np.where(mixed, of_all.reshape(mixed.shape), own)
        for of_all, own in zip(common, spread, strict=True)
    )
    return Spread(*chosen), np.where(mixed, common_parts.reshape(parts.shape), parts)


def jackknife(bundle: Bundle, function: Callable[[Bundle], Any], level: float) -> Estimate:
    level, count = check_level(level), replicates_of(bundle, "take the jackknife").count
    bundle, tables = bundle.with_replicates_wanted(), _tables_if_left_lazy(bundle)
    lazy = tables is not None
    if tables is None:
        apart = member_batches.with_members_apart(bundle) if bundle.is_stack else bundle
        bundle = apart.computed()
        tables = member_batches.tables(bundle)
    form, whole = form_of(function(bundle.without_errors()), bundle.members)

    def numbers(result: Bundle) -> Floats:
        return form.numbers(function(result))

    def replicate(number: int | Ints) -> Bundle:
        each = np.broadcast_to(number, bundle.members.grid.shape)
        return _lazy_replicate(bundle, each) if lazy else as_replicate(bundle, each).computed(None)

    replicates = _on_each_replicate(numbers, replicate, whole, count)
    if bundle.is_stack:
        spread, parts = _spread_in_stack(tables, replicates, form.by_member, bundle.pairwise)
    else:
        spread, parts = _spread(tables, replicates, bundle.pairwise)

    misaligned = member_batches.misaligned_axes(bundle.members, tables)
    for axis, dim in misaligned.items():
        positions = np.indices(bundle.members.grid.shape)[axis]
        if member_batches.mixes_members(
            lambda some: numbers(replicate(some * (count - 1))), positions
        ):
            member_batches.warn_of_misaligned(dim)

    spread = spread.where_known(whole)
    low, high = spread.interval(whole, level)
    parts = np.where(np.isnan(spread.stderr), np.nan, parts)
    return Estimate(
        form.labelled(whole),
        form.labelled(spread.stderr),
        form.labelled(low),
        form.labelled(high),
        level,
        _changes=np.array(list(map(form.flat, parts))),
        _form=form,
        _misaligned=list(misaligned.values()),
    )
