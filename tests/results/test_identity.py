"""Different results never share a token or a fingerprint, and any of them compute together."""

import copy
import itertools
import json
import pickle

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from dask.base import tokenize

import daskcum as dc
from tests.oracles import Exact, assert_close, skewed

X = skewed(40, 3)


def different_results(wrap):
    x, w = wrap(X), np.arange(40) % 3 + 1
    c, m, k = (f(x, errors=True) for f in (dc.cumulants, dc.moments, dc.kstats))
    central, bound = dc.moments(x, central=True, errors=True), dc.moments(x, errors="bound")
    plain = dc.cumulants(x)
    square = dc.SymmetricTensor.from_packed(range(6), 3, 2, variables=list("abc"))
    turned = dc.SymmetricTensor.from_packed(range(6), 3, 2, variables=list("cba"))
    return [
        *(c, m, k, central, bound, c[3], c[4], dc.cumulants(x, weights=w)),
        *(each.stderr for each in (c, m, k, central, bound)),
        *(2 * each[4] for each in (c, m, k, central, c.stderr, m.stderr)),
        *(-each.standardize()[4] for each in (c, m, k)),
        *(abs(dc.merge(each, each)[4]) for each in (c, m)),
        *(c[4] - m[4], m[4] - c[4], c[4] - k[4], 3 * c[4], c[4] / 2, 2 / c[4]),
        *(c.subset([0, 1]), c.subset([1, 0]), plain.whiten(), plain.standardize()),
        *(plain.transform(np.eye(3) * scale) for scale in (2, 3)),
        *(dc.merge(c, c), dc.merge(c, c, c), dc.cumulants(wrap(np.vstack([X, X[:1]])))),
        *(square + square, square + turned),
    ]


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_tokens_differ(wrap):
    tokens = list(map(tokenize, different_results(wrap)))
    assert len(set(tokens)) == len(tokens)


def test_fingerprints_differ_but_not_between_lazy_and_computed(tmp_path):
    def fingerprints(wrap):
        for number, result in enumerate(different_results(wrap)):
            store = tmp_path / f"{wrap.__name__}{number}"
            result.to_zarr(store)
            yield json.loads((store / "zarr.json").read_text())["attributes"]["daskcum"][
                "fingerprint"
            ]

    found = list(fingerprints(np.asarray))
    assert len(set(found)) == len(found)
    assert list(fingerprints(da.from_array)) == found


def test_equal_values_of_other_samples_have_another_token():
    assert tokenize(dc.cumulants([0, 4], 2)) != tokenize(dc.cumulants([0, 4] * 50, 2))
    result = dc.cumulants(X).standardize()
    assert tokenize(result) == tokenize(pickle.loads(pickle.dumps(result)))
    assert tokenize(result) == tokenize(dc.cumulants(da.from_array(X)).standardize().compute())


def test_resuming_never_mixes_two_results(store):
    (2 * dc.moment(X, 4)).to_zarr(store)
    with pytest.raises(ValueError, match="cannot resume"):
        (2 * dc.cumulant(X, 4)).to_zarr(store, resume=True)
    assert dc.open_zarr(store)[4] == 2 * dc.moment(X, 4)


def test_any_lazy_results_compute_together(anywhere, store):
    x = skewed(30, 8)
    c, computed = (dc.cumulants(each, 3, block_size=2) for each in (da.from_array(x, 20), x))
    computed.to_zarr(store)
    steps = [
        lambda r: r.subset([0, 1]),
        lambda r: r.subset([6, 7]),
        lambda r: r.standardize().subset([3]),
        lambda r: r.whiten().subset([4]),
        lambda r: r.transform(np.ones((3, 8))),
    ]
    sources = [c, dc.open_zarr(store), c.persist(), dc.merge(c, computed)]
    pairs = list(itertools.product(sources, steps))
    found = dask.compute(*(step(source) for source, step in pairs))
    for result, (_, step) in zip(found, pairs, strict=True):
        assert_close(result, step(computed))
    first, last = dask.compute(*(c[3].subset([k]).to_dask().sum() for k in (0, 7)))
    assert (first, last) == pytest.approx(computed[3].diagonal()[[0, 7]])


@pytest.mark.slow
def test_a_chain_of_a_thousand_merges():
    x = skewed(2002, 2)
    lazy = dc.cumulants(da.from_array(x[:2]), 2)
    for k in range(2, 2002, 2):
        lazy = dc.merge(lazy, dc.cumulants(x[k : k + 2], 2))
    assert tokenize(copy.deepcopy(lazy)) == tokenize(lazy)
    assert_close(pickle.loads(pickle.dumps(lazy)), dc.cumulants(x, 2))


@pytest.mark.parametrize("convert", ["to_cumulants", "to_moments"])
def test_an_empty_part_merges_as_nothing(convert, store):
    rows = pd.Series([np.nan, np.nan, 0, 4])
    windows = dc.rolling(rows, window=2, step=2, nan_policy="omit")
    empty, full = (getattr(result, convert)() for _, result in windows)
    empty.to_zarr(store)
    for parts in [(empty, full), (full, dc.open_zarr(store), empty)]:
        Exact([0, 4]).check(dc.merge(*parts))
    merged = dc.merge(empty, full)
    assert (merged.n_samples, merged.n_omitted) == (2, 2)
    assert np.isnan(dc.merge(empty, empty)[2][0, 0])
