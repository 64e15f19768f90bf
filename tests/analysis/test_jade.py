import itertools

import numpy as np
import pytest
from scipy import stats

import daskcum as dc
from daskcum.analysis import jade
from daskcum.analysis._signals import separation
from tests.oracles import skewed

X = skewed(300, 4)


def close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max())


def planted(mixing, kurtosis):
    fourth = np.zeros((len(kurtosis),) * 4)
    np.fill_diagonal(fourth, kurtosis)
    return dc.TensorSet.from_tensors({2: np.eye(len(kurtosis)), 4: fourth}).transform(mixing)


@pytest.mark.parametrize("sensors", [5, 8])
def test_it_finds_a_planted_mixing(sensors):
    mixing, kurtosis = np.random.default_rng(0).normal(size=(sensors, 5)), [6, 3, 1, 0, -1.2]
    found = jade(planted(mixing, kurtosis), None if sensors == 5 else 5)
    close(found.kurtosis, kurtosis)
    close(found.mixing, mixing * np.sign(np.linalg.pinv(mixing).sum(axis=1)))
    close(found.unmixing @ found.mixing, np.eye(5))


def test_no_rotation_of_the_sources_is_more_diagonal(held):
    def diagonal_share(sources):
        pairs = np.einsum("ti,ta,tb->iab", sources**2, sources, sources) / len(sources)
        units = np.eye(4)
        return np.square(pairs - units - 2 * units[:, :, None] * units[:, None]).sum()

    found = jade(held(dc.cumulants, X, 4))
    sources = (X - X.mean(axis=0)) @ found.unmixing.T
    close(np.cov(sources.T, bias=True), np.eye(4))
    close(found.kurtosis, np.sort(stats.kurtosis(sources))[::-1])
    assert (found.unmixing.sum(axis=1) > 0).all()
    for (p, q), angle in itertools.product(itertools.permutations(range(4), 2), [1e-6, 0.4]):
        turned, (cos, sin) = sources.copy(), (np.cos(angle), np.sin(angle))
        turned[:, [p, q]] = sources[:, [p, q]] @ [[cos, sin], [-sin, cos]]
        assert diagonal_share(turned) < diagonal_share(sources)


def test_any_result_of_the_same_samples_gives_the_same():
    expected, twice = jade(dc.cumulants(X)).unmixing, np.vstack([X, X[:100]])
    for result in (
        dc.merge(dc.cumulants(X[:100]), dc.cumulants(X[100:])),
        dc.moments(X, 5),
        dc.cumulants(X + 1e6, errors=True, lazy=True),
        dc.cumulants(twice, weights=np.repeat([0.5, 1, 1, 0.5], 100)),
    ):
        close(jade(result).unmixing, expected)


@pytest.mark.parametrize("lazy", [False, True])
def test_the_units_do_not_matter(lazy):
    units, expected = np.array([1e-9, 1, 1e9, 1e4]), jade(dc.cumulants(X))
    found = jade(dc.cumulants(X * units, lazy=lazy))
    close(np.abs(found.unmixing * units), np.abs(expected.unmixing))
    close(np.abs(found.mixing / units[:, None]), np.abs(expected.mixing))


def test_with_a_rank_a_lazy_result_makes_no_large_tensor():
    mixing = np.random.default_rng(0).normal(size=(4, 1500))
    found = jade(dc.cumulants(X @ mixing, lazy=True), rank=4)
    close(found.kurtosis, jade(dc.cumulants(X)).kurtosis)


def test_gaussian_sources_end_it_and_an_unsettled_rotation_warns(monkeypatch):
    mixing = np.random.default_rng(0).normal(size=(4, 4))
    close(jade(planted(mixing, [2, 0, 0, 0])).kurtosis, [2, 0, 0, 0])
    monkeypatch.setattr(separation, "_SWEEPS", 1)
    with pytest.warns(UserWarning, match="not settled"):
        jade(dc.cumulants(X))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X,), "takes a TensorSet"),
        ((dc.cumulants(X, window=99),), "choose a member"),
        ((dc.cumulants(X, 3),), "needs order 4"),
        ((dc.cumulants(X), 5), "rank must be from 1 to 4"),
        ((dc.cumulants(X[:, [0, 1, 1]]),), "singular.*rank=2"),
        ((dc.cumulants(X, nan_policy="pairwise"),), "pairwise"),
        ((dc.cumulants(X * [1, np.nan, 1, 1], nan_policy="propagate"),), "missing values"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jade(*arguments)


def test_map_gathers_the_sources_and_the_terms_of_each_member():
    rng = np.random.default_rng(9)
    x = rng.exponential(size=(4000, 2)) @ rng.normal(size=(2, 3))
    stack = dc.cumulants(x, window=2000, step=2000)
    found = stack.map(lambda member: dc.analysis.jade(member, 2))
    assert found.mixing.dims == ("window", "variable", "source")
    for name, expected in dc.analysis.jade(dc.cumulants(x[2000:]), 2)._asdict().items():
        np.testing.assert_allclose(found[name][1], expected, rtol=1e-6)
    terms = stack[3].map(lambda tensor: dc.analysis.decompose(tensor, 2))
    expected = dc.analysis.decompose(dc.cumulant(x[:2000], 3), 2)
    np.testing.assert_allclose(terms.vectors[0], expected.vectors, atol=1e-6)
    both = stack.map(lambda c: {"mean": c[1].to_numpy(), "rows": c.n_samples})
    assert both["mean"].shape == (2, 3)
    assert both.rows.values.tolist() == [2000, 2000]
    with pytest.raises(TypeError, match=r"take each with map\(\)"):
        dc.analysis.jade(stack)
