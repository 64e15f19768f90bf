"""The intensities toward any targets, from a jackknife over batches of rows.

The estimate ``M + sum(x[a] * (T[a] - M))`` has the least expected squared error where `x` minimises
``x' A x / 2 - b' x``, with ``x >= 0`` and ``sum(x) <= 1``. Summed over the entries::

    A[a, c] = (T[a] - M) (T[c] - M)        b[a] = Var(M) - Cov(M, T[a])

Where a tensor is too large, those sums are estimated from the entries within groups of variables.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from daskcum._engine.recipe import Node
from daskcum._engine.values import apply
from daskcum._hashing import digest
from daskcum._kernels.positions import multiplicities
from daskcum._layout import Factors, Floats, Ints, entries, n_unique
from daskcum._planning.sizes import default_layout
from daskcum._samples.source import Source
from daskcum._sums.estimate import bundle_of
from daskcum._tensors.batches import standard_errors, terms_by_member
from daskcum._tensors.bundle import Bundle
from daskcum._tuning import tuning
from daskcum.analysis._portfolios.mixture import Mixture

#: A target this near the sample's tensor, as a share of its norm, is that tensor.
_SAME = 1e-12


def _n_groups(n: int, order: int) -> int:
    """Count the groups of variables: one if all entries fit the budget, else enough to fit half."""
    if n_unique(n, order) <= tuning.intensity_entries:
        return 1
    most = max(1, n // (2 * order))
    for count in range(2, most):
        if count * n_unique(math.ceil(n / count), order) <= tuning.intensity_entries / 2:
            return count
    return most


def _groups(variables: Sequence[str], count: int) -> list[Ints]:
    """Split the variables into pseudo-random groups by a hash of their names, not by position."""
    shuffled = np.argsort([digest(name) for name in variables])
    return [np.sort(group) for group in np.array_split(shuffled, count)]


def _chances(groups: Sequence[Ints], order: int) -> tuple[float, ...]:
    """Give the probability that `k` distinct variables all fall in one group, for `k` from 1."""
    n = sum(map(len, groups))
    sizes = range(1, min(order, n) + 1)
    return tuple(sum(math.comb(len(group), k) for group in groups) / math.comb(n, k) for k in sizes)


@lru_cache(maxsize=16)
def _counts(factors: Factors, chances: tuple[float, ...]) -> Floats:
    """Give how many entries of the dense tensor each entry of a block stands for."""
    if chances[-1] == 1:
        return np.asarray(multiplicities(factors))
    changes = np.count_nonzero(np.diff(entries(factors), axis=1), axis=1)
    return np.asarray(multiplicities(factors) / np.take(chances, changes))


@np.errstate(all="ignore")
def _block_sums(
    factors: Factors,
    chances: tuple[float, ...],
    unit: Floats,
    terms: Floats,
    sample: Floats,
    *targets: Floats,
) -> Floats:
    """Give the rows of `A`, then `b`, then ``|M|**2``, from the replicates of one block."""
    unit, counts = unit[..., None], _counts(factors, chances)

    def variance(replicates: Floats) -> Floats:
        return np.square(standard_errors(terms, replicates[0], replicates) / unit)

    own = variance(sample)
    gains = np.array([(own + variance(sample - each) - variance(each)) / 2 for each in targets])
    gaps = np.array([(each[0] - sample[0]) / unit for each in targets])
    known = np.isfinite(gains + gaps).all(axis=0)
    gains, gaps, values = (np.where(known, each, 0.0) for each in (gains, gaps, sample[0] / unit))
    rows = [(gaps * gap) @ counts for gap in gaps]
    size = np.broadcast_to(values**2 @ counts, rows[0].shape)
    return np.moveaxis(np.array([*rows, gains @ counts, size]), (0, 1), (-2, -1))


def _by_order(orders: Sequence[int], *parts: Floats) -> dict[str, Floats]:
    totals: dict[str, Any] = defaultdict(float)
    for order, part in zip(orders, parts, strict=True):
        totals[str(order)] += part
    return dict(totals)


def _sums_within(
    source: Source, mixture: Mixture, units: Floats, chances: Mapping[int, tuple[float, ...]]
) -> tuple[Bundle, list[tuple[int, Node]]]:
    """Give the bundle of a source, and an order and a node of `_block_sums` for each block."""
    layout = source.summable(default_layout(len(source.variables), max(chances)))
    bundle = bundle_of(source, layout)
    assert bundle.replicates is not None
    sample, given = bundle.replicates.tensors, bundle.given_arrays()
    terms = apply("terms", terms_by_member, bundle.replicates.batches)
    alone = (np.broadcast_to(row, mixture.shares.shape) for row in np.eye(len(mixture.targets)))
    targets = [mixture.target_tensors(source, given, sample, shares) for shares in alone]
    sums = []
    for d in chances:
        unit = given.node(np.asarray(units**d))
        for index in sample[d].indices():
            blocks = (Node(tensors[d], index) for tensors in (sample, *targets))
            known = (layout.factors(index), chances[d], unit, terms)
            sums.append((d, apply("intensity", _block_sums, *known, *blocks)))
    return bundle, sums


def _summed(
    source: Source, mixture: Mixture, units: Floats, orders: Sequence[int]
) -> dict[int, Floats]:
    by_count = defaultdict(list)
    for order in orders:
        by_count[_n_groups(mixture.n, order)].append(order)
    requests = []
    for count, alike in by_count.items():
        groups = _groups(source.variables, count)
        chances = {d: _chances(groups, d) for d in alike}
        requests += [_sums_within(source.select(each), mixture, units, chances) for each in groups]
    if not source.stacking:  # they can share one reading of the data
        requests = [(requests[0][0], [each for _, sums in requests for each in sums])]

    totals: dict[int, Any] = defaultdict(float)
    for bundle, sums in requests:
        own_orders, nodes = zip(*sums, strict=True)
        node = apply("intensity", _by_order, own_orders, *nodes)
        for name, total in bundle.gathered(node, 3 * (len(mixture.targets) + 2) ** 2).items():
            totals[int(name)] += total
    return totals


def _best_shares(sums: Floats, usable: Sequence[bool]) -> Floats:
    distances, gains, size = sums[:-2], sums[-2], sums[-1, 0]
    shares, used = np.zeros(len(gains)), (np.diag(distances) > _SAME**2 * size) & usable
    distances, gains = distances[np.ix_(used, used)], gains[used]
    if len(gains) < 2:
        shares[used] = np.clip(gains / np.diag(distances), 0, 1)
        return shares

    from daskcum.analysis._portfolios import (
        minimizing,
        region,
    )  # SciPy's optimisers are slow to import

    def error(x: Floats, times: int) -> Any:
        return (x @ distances @ x / 2 - gains @ x, distances @ x - gains, distances)[times]

    ones = np.ones((1, len(gains)))
    simplex = region.Region(0 * ones[0], ones[0], ones, np.array([-np.inf]), np.ones(1), ("",))
    shares[used] = minimizing.minimum(error, simplex, ones[0] / (len(gains) + 1))
    return shares


def intensities_by_jackknife(
    source: Source, mixture: Mixture, units: Floats, orders: Sequence[int]
) -> Floats:
    """Estimate the intensities by member, order and target.

    `units` has a typical standard deviation for each member.
    """
    sums = _summed(source, mixture, units, orders)
    shares = np.full((*units.shape, len(orders), len(mixture.targets)), np.nan)
    for member in np.ndindex(units.shape):
        for k, order in enumerate(orders if np.isfinite(units[member]) else ()):
            usable = [order in target.orders for target in mixture.targets]
            shares[member][k] = _best_shares(sums[order][member], usable)
    return shares
