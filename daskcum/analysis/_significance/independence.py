"""Test that groups of variables are independent, by the cumulants that mix them."""

from __future__ import annotations

from typing import Any

import numpy as np

from daskcum._algebra.extraction import diagonal
from daskcum._algebra.subtensor import reblock
from daskcum._engine.boxes import whole_block
from daskcum._engine.values import apply
from daskcum._layout import Floats, Ints, entries, rank
from daskcum._names import find_variables, listing
from daskcum._steps.route import take_step
from daskcum._steps.subset import Subset
from daskcum._tensors.batches import Batches
from daskcum._tensors.bundle import check_orders
from daskcum._tensors.intervals import Spread, student_pvalues
from daskcum._tensors.replicates import replicates_of
from daskcum.analysis._significance.significance import (
    OrderTest,
    Scores,
    Significance,
    as_cumulants,
    bundle_in,
    significance,
)


def _groups_of(groups: tuple[Any, ...], variables: tuple[str, ...]) -> list[list[int]]:
    places = [find_variables(group, variables) for group in groups]
    named = [place for group in places for place in group]
    if twice := listing(dict.fromkeys(variables[k] for k in named if named.count(k) > 1)):
        raise ValueError(f"a variable can be in only one group, but {twice} is in several")
    others = [place for place in range(len(variables)) if place not in named]
    if not places:
        places = [[place] for place in others]
    elif len(places) == 1 and others:
        places.append(others)
    if len(places) < 2:
        raise ValueError(
            "independence takes two groups of variables or more, each as an argument of its own, "
            "as in independence_test(result, ['a', 'b'], 'c')"
        )
    return places


@np.errstate(all="ignore")
def _row_variances(table: Floats, variances: Floats, *errors: Floats) -> list[Floats]:
    """Give, from order one up, the variance of one row's contribution to each entry.

    That is `t` times its squared error, but for what dependence between the rows adds. The means
    of its variables show how much that is.
    """
    size, n = Batches.of(table).effective_size[..., None], variances.shape[-1]
    inflation = np.fmax(size * errors[0] ** 2 / variances, 1)
    higher = (
        size * own**2 / inflation[..., entries(((n, order),))].max(axis=-1)
        for order, own in enumerate(errors[1:], 2)
    )
    return [variances, *higher]


def _variances_if_independent(owners: Ints, indices: Ints, by_order: list[Floats]) -> Floats:
    """Give a mixed entry's per-row variance under independence: a product over its groups."""
    n, product = by_order[0].shape[-1], np.ones((*by_order[0].shape[:-1], len(indices)))
    for mode in range(indices.shape[1]):
        in_group = owners == owners[:, [mode]]
        is_first = ~in_group[:, :mode].any(axis=1)
        for order in range(1, indices.shape[1]):
            chosen = is_first & (in_group.sum(axis=1) == order)
            parts = indices[chosen][in_group[chosen]].reshape(-1, order)
            product[..., chosen] *= by_order[order - 1][..., rank(((n, order),), parts)]
    return product


def _scores(
    indices: Ints,
    owners: Ints,
    pairwise: bool,
    table: Floats,
    row_variances: list[Floats],
    values: Floats,
    replicates: Floats,
) -> Scores:
    """Score the mixed entries, with errors no smaller than independent groups would give.

    In sparse or skewed data, a sample often has no row in which two variables are large together.
    The jackknife alone would then take a slightly negative entry for a very precise one.
    """
    spread, owners = Spread.of(table, replicates, pairwise), owners[indices]
    variances = _variances_if_independent(owners, indices, row_variances)
    least = np.sqrt(variances / Batches.of(table).effective_size[..., None])
    stderr = np.where(least > spread.stderr, least, spread.stderr)
    statistic = np.where((owners != owners[:, :1]).any(axis=1), values / stderr, np.nan)
    return Scores(values, stderr, statistic, student_pvalues(statistic, spread.degrees))


def independence_test(result: Any, *groups: Any) -> Significance:
    """Test that groups of variables are independent, as far as the orders of a result show.

    A cumulant vanishes if it has variables of two independent groups. Each such entry is held
    against its error by Student's t, and all of them together by Bonferroni's rule. So this finds
    dependence that leaves no correlation, and allows for rows that depend on their neighbours.

    Parameters
    ----------
    result : TensorSet or TensorStack
        With ``errors=True``. Moments are converted to cumulants.
    *groups : str, int, or sequence of them
        The variables of each group. With one group, the other variables are the second. By
        default, each variable is a group.

    Returns
    -------
    Significance
        Its statistic is the largest size of an entry over its error.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> size, sign, other = rng.normal(size=(3, 5000))
    >>> x = {"a": size, "b": size * np.sign(sign), "c": other}  # a and b have no correlation
    >>> test = dc.analysis.independence_test(dc.cumulants(x, errors=True))
    >>> test.pvalue < 0.001, test.entries(1).iloc[0, 1:5].tolist()
    (True, ['a', 'a', 'b', 'b'])
    """
    bundle, action = bundle_in(result), "test for independence"
    replicates_of(bundle, action)
    check_orders(bundle, action, range(1, max(2, *bundle.orders) + 1))
    places = _groups_of(groups, bundle.variables)
    owners = {place: number for number, group in enumerate(places) for place in group}
    used = sorted(owners)
    if len(used) < len(bundle.variables):
        bundle = take_step(bundle, Subset(used))
    bundle = as_cumulants(bundle)

    replicates = replicates_of(bundle, action)
    table, n = replicates.batches, len(used)
    lower = (whole_block(reblock(bundle.errors[order], n)) for order in bundle.orders[:-1])
    variances = apply("variances", _row_variances, table, diagonal(bundle.values[2]), *lower)
    known = (np.array([owners[place] for place in used]), bundle.pairwise, table, variances)
    tests = {
        order: OrderTest(_scores, (*known, values, replicates.tensors[order]))
        for order, values in bundle.values.items()
        if order > 1
    }
    return significance("independence", bundle, tests)
