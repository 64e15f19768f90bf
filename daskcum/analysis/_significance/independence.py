"""Test that groups of variables are independent, by the cumulants that mix them."""

from __future__ import annotations

from typing import Any

import numpy as np

from daskcum._layout import Floats, Ints
from daskcum._names import find_variables, listing
from daskcum._steps.route import take_step
from daskcum._steps.subset import Subset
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


def _scores(
    indices: Ints, owners: Ints, pairwise: bool, table: Floats, values: Floats, replicates: Floats
) -> Scores:
    spread = Spread.of(table, replicates, pairwise)
    mixed = (owners[indices] != owners[indices[:, :1]]).any(axis=1)
    statistic = np.where(mixed, values / spread.stderr, np.nan)
    return Scores(values, spread.stderr, statistic, student_pvalues(statistic, spread.degrees))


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
    if max(bundle.orders) < 2:
        raise ValueError(f"cannot {action}: that needs a result of order 2 or more")
    places = _groups_of(groups, bundle.variables)
    owners = {place: number for number, group in enumerate(places) for place in group}
    used = sorted(owners)
    if len(used) < len(bundle.variables):
        bundle = take_step(bundle, Subset(used))
    bundle = as_cumulants(bundle)

    replicates = replicates_of(bundle, action)
    known = (np.array([owners[place] for place in used]), bundle.pairwise, replicates.batches)
    tests = {
        order: OrderTest(_scores, (*known, values, replicates.tensors[order]))
        for order, values in bundle.values.items()
        if order > 1
    }
    return significance("independence", bundle, tests)
