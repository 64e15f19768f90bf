"""What the tests share: score each entry, block by block, and sum up each order and all of them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.values import Apply
from daskcum._layout import Floats, Index, Ints, Layout, dimension_names
from daskcum._planning.limits import whole_number
from daskcum._results.collection import Collection
from daskcum._results.conversion import entry_table
from daskcum._results.stack_arrays import as_dataset, member_labels
from daskcum._steps.route import convert
from daskcum._tensors.bundle import Bundle
from daskcum._tensors.dataset import check_free

_USUAL_ENTRIES = 10


class Scores(NamedTuple):
    """What a test finds for the entries of one block. One that is not tested has a NaN `pvalue`."""

    value: Floats
    stderr: Floats
    statistic: Floats
    pvalue: Floats
    #: Arrays to add up over the blocks, for a test of the order as a whole.
    sums: tuple[Floats, ...] = ()


_COLUMNS = Scores._fields[:4]


class Verdict(NamedTuple):
    statistic: Floats
    pvalue: Floats


class OrderTest(NamedTuple):
    """How one order is tested. Any tensors among the `arguments` stand for their blocks."""

    #: Gives the `Scores` of a block, from its multi-indices and the arguments.
    score: Callable[..., Scores]
    arguments: Sequence[Any]
    #: Gives the order's `Verdict`, from that on its entries, its sums, and the arguments that are
    #: no tensors. By default, the verdict on its entries stands.
    verdict: Callable[..., Verdict] | None = None


class _Findings(NamedTuple):
    n_tested: Ints
    leading: Floats  #: by member, then entry: the `_COLUMNS` and the multi-index
    sums: tuple[Floats, ...]


def _ranked(statistic: Floats, pvalue: Floats, k: int) -> Ints:
    return np.lexsort([-np.abs(statistic), pvalue])[..., :k]


def _leading(rows: Floats, k: int) -> Floats:
    """Keep each member's `k` rows with the smallest p-values."""
    return np.take_along_axis(rows, _ranked(rows[..., 2], rows[..., 3], k)[..., None], axis=-2)


@np.errstate(all="ignore")
def _in_block(
    score: Callable[..., Scores], k: int, layout: Layout, index: Index, *arguments: Any
) -> _Findings:
    indices = layout.entries(index)
    scores = score(indices, *arguments)
    places = _ranked(scores.statistic, scores.pvalue, k)
    columns = [np.take_along_axis(each, places, axis=-1) for each in scores[:4]]
    rows = np.concatenate([np.stack(columns, axis=-1), indices[places]], axis=-1)
    return _Findings(np.sum(~np.isnan(scores.pvalue), axis=-1), rows, scores.sums)


def _in_order(k: int, *blocks: _Findings) -> _Findings:
    counts, rows, sums = zip(*blocks, strict=True)
    totals = tuple(np.sum(each, axis=0) for each in zip(*sums, strict=True))
    return _Findings(np.sum(counts, axis=0), _leading(np.concatenate(rows, axis=-2), k), totals)


def _on_entries(findings: _Findings) -> Verdict:
    """Test by the most significant entry, with Bonferroni's correction for the number tested."""
    statistic, pvalue = findings.leading[..., 0, 2], findings.leading[..., 0, 3]
    size = np.where(np.isnan(pvalue), np.nan, np.abs(statistic))
    return Verdict(size, np.minimum(1, findings.n_tested * pvalue))


@np.errstate(all="ignore")
def _on_order(verdict: Callable[..., Verdict] | None, findings: _Findings, *known: Any) -> Verdict:
    on_entries = _on_entries(findings)
    return verdict(on_entries, findings.sums, *known) if verdict else on_entries


@np.errstate(all="ignore")
def _on_all(k: int, by_entries: bool, *each: Any) -> dict[str, NDArray[Any]]:
    """Combine the `_Findings` and the `Verdict` of each order into the overall test."""
    findings: Sequence[_Findings] = each[::2]
    statistics, pvalues = (np.stack(arrays, axis=-1) for arrays in zip(*each[1::2], strict=True))
    width = max(own.leading.shape[-1] for own in findings)
    padded = [
        np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, width - rows.shape[-1])], constant_values=-1)
        for rows in (own.leading for own in findings)
    ]
    n_tested = sum(own.n_tested for own in findings)
    everything = _Findings(np.asarray(n_tested), _leading(np.concatenate(padded, axis=-2), k), ())

    statistic, pvalue = _on_entries(everything)
    if not by_entries:
        best = _ranked(statistics, pvalues, 1)
        statistic, least = (np.take_along_axis(a, best, -1)[..., 0] for a in (statistics, pvalues))
        pvalue = np.minimum(1, least * np.sum(~np.isnan(pvalues), axis=-1))
    leading = everything.leading
    leading[..., 3] = np.minimum(1, leading[..., 3] * everything.n_tested[..., None])
    return {
        "statistic": statistic,
        "pvalue": pvalue,
        "statistics": statistics,
        "pvalues": pvalues,
        "leading": leading,
    }


def _run(bundle: Bundle, tests: Mapping[int, OrderTest], k: int) -> dict[str, NDArray[Any]]:
    nodes = []
    for order, (score, arguments, verdict) in tests.items():
        tensor, blocks = bundle.values[order], []
        for index in tensor.indices():
            own = (Node(a, index) if isinstance(a, TensorRecipe) else a for a in arguments)
            blocks.append(Node(Apply("score", _in_block, score, k, tensor.layout, index, *own)))
        findings = Node(Apply("findings", _in_order, k, *blocks))
        known = (each for each in arguments if not isinstance(each, TensorRecipe))
        nodes += [findings, Node(Apply("verdict", _on_order, verdict, findings, *known))]
    by_entries = all(test.verdict is None for test in tests.values())
    n_entries = sum(bundle.values[order].layout.nbytes // 8 for order in tests)
    size = min(k, n_entries) * (len(_COLUMNS) + max(tests))
    return bundle.gathered(Node(Apply("test", _on_all, k, by_entries, *nodes)), size)


class Significance:
    """The outcome of `normality_test`, `independence_test` or `equality_test`.

    Attributes
    ----------
    statistic : float, or DataArray for a stack
        That of the order, or of the entry, which says most against the hypothesis.
    pvalue : float, or DataArray for a stack
        The chance of such evidence if the hypothesis is true, allowing for all the orders and
        entries that were tested. Each member of a stack is a test of its own.
    by_order : DataFrame
        The ``statistic`` and the ``pvalue`` of each order alone, and of each member.

    Examples
    --------
    >>> x = np.random.default_rng(0).exponential(size=(1000, 2))
    >>> test = dc.analysis.normality_test(dc.cumulants(x))
    >>> test.pvalue < 0.001, list(test.by_order.index)
    (True, [3, 4])
    """

    statistic: Any
    pvalue: Any
    by_order: pd.DataFrame

    def __init__(self) -> None:
        raise TypeError("a Significance is not made directly; use normality_test() and the like")

    def _fill(self, hypothesis: str, bundle: Bundle, tests: Mapping[int, OrderTest]) -> None:
        self._hypothesis, self._bundle, self._tests = hypothesis, bundle, tests
        if bundle.is_stack:
            check_free(bundle, ["order", *_COLUMNS, *dimension_names(max(tests))])
        arrays = _run(bundle, tests, _USUAL_ENTRIES)
        self._leading = arrays["leading"]
        overall = {name: arrays[name] for name in Verdict._fields}
        index = pd.Index(list(tests), name="order")
        if bundle.is_stack:
            self.statistic, self.pvalue = as_dataset(bundle, overall).data_vars.values()
            labels = {
                d: each.repeat(len(index)) for d, each in member_labels(bundle.members).items()
            }
            labels["order"] = pd.Index(np.tile(index, bundle.members.grid.size))
            index = pd.MultiIndex.from_frame(pd.DataFrame(labels))
        else:
            self.statistic, self.pvalue = map(float, overall.values())
        columns = {name: arrays[f"{name}s"].ravel() for name in Verdict._fields}
        self.by_order = pd.DataFrame(columns, index)

    def entries(self, k: int = _USUAL_ENTRIES) -> pd.DataFrame:
        """Give the `k` entries that say most against the hypothesis.

        For more than ten, a lazy result is computed again.

        Returns
        -------
        DataFrame
            A row for each: any member's labels, the ``order``, the variables ``i1``, ``i2``, ...,
            the ``value`` that should be zero, its ``stderr``, their ratio as ``statistic``, and a
            ``pvalue`` that is adjusted for the number of that member's entries.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> x = {"calm": rng.normal(size=1000), "wild": rng.exponential(size=1000)}
        >>> dc.analysis.normality_test(dc.cumulants(x, 3)).entries(1).iloc[:, :4]
           order    i1    i2    i3
        0      3  wild  wild  wild
        """
        k, bundle = whole_number(k, "k"), self._bundle
        leading = self._leading if k <= _USUAL_ENTRIES else _run(bundle, self._tests, k)["leading"]
        rows = leading.reshape(-1, leading.shape[-1])
        places = _ranked(rows[:, 2], rows[:, 3], k)
        places = places[~np.isnan(rows[places, 3])]
        columns, indices = np.split(rows[places], [len(_COLUMNS)], axis=1)
        indices = indices.astype(np.int64)
        table = entry_table(
            bundle.variables, indices, **dict(zip(_COLUMNS, columns.T, strict=True))
        )
        table.insert(0, "order", np.sum(indices >= 0, axis=1))
        labels = member_labels(bundle.members) if bundle.is_stack else {}
        for at, (dim, each) in enumerate(labels.items()):
            table.insert(at, dim, each[places // leading.shape[-2]])
        return table

    def __repr__(self) -> str:
        title = f"<daskcum.analysis.Significance, of {self._hypothesis}>"
        if not self._bundle.is_stack:
            orders = self.by_order.to_string(float_format="{:.3g}".format)
            return f"{title}\np-value: {self.pvalue:.3g}\n{orders}"
        n_below, n_tested = int((self.pvalue < 0.05).sum()), int(self.pvalue.count())
        return f"{title}\np-values: below 0.05 in {n_below:,} of {n_tested:,} members"


def significance(hypothesis: str, bundle: Bundle, tests: Mapping[int, OrderTest]) -> Significance:
    """Run the tests of some orders, on blocks that are laid out as those of `bundle`."""
    outcome = Significance.__new__(Significance)
    outcome._fill(hypothesis, bundle, tests)
    return outcome


def bundle_in(result: Any) -> Bundle:
    if not isinstance(result, Collection):
        raise TypeError(
            "this takes a result, such as dc.cumulants(data, errors=True), "
            f"not a {type(result).__name__}"
        )
    return result._bundle


def as_cumulants(bundle: Bundle) -> Bundle:
    """Convert moments, with their errors. K-statistics are estimates of cumulants already."""
    return bundle if bundle.kind == "kstat" else convert(bundle, "cumulant")
