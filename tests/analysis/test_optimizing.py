import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from threadpoolctl import threadpool_info

import daskcum as dc
from daskcum.analysis import optimize_portfolio
from daskcum.analysis._portfolios import minimizing
from tests.oracles import skewed

X = 0.01 * (skewed(300, 6) + skewed(300, 1, 1) - 1.9) * [1, 2, 0.5, 1, 3, 1]
FRAME = pd.DataFrame(X, columns=list("abcdef"))
RESULT = dc.cumulants(FRAME)
UTILITY = {1: -1, 2: 50 / 2, 3: -(50**2) / 6, 4: 50**3 / 24}


def utility(w, x=X):
    y = x @ w
    m = [np.mean((y - y.mean()) ** d) for d in range(5)]
    return np.dot(list(UTILITY.values()), [y.mean(), m[2], m[3], m[4] - 3 * m[2] ** 2])


def check_minimum(w, gradient, low, high):
    """No sale of one asset for another lowers the objective."""
    assert ((low <= w) & (w <= high)).all()
    assert gradient[w > low].max() - gradient[w < high].min() < 1e-8 * np.abs(gradient).max()


def test_closed_forms(held):
    result, inverse = held(dc.cumulants, X, 2), np.linalg.inv(np.cov(X.T, bias=True))
    least = optimize_portfolio(result, {2: 1}, bounds=None, budget=2)
    np.testing.assert_allclose(least, 2 * inverse.sum(axis=1) / inverse.sum(), atol=1e-10)
    free = optimize_portfolio(result, {1: -1, 2: 0.5}, bounds=(None, np.inf), budget=None)
    np.testing.assert_allclose(free, inverse @ X.mean(axis=0), rtol=1e-9)


@pytest.mark.parametrize(("bounds", "budget"), [((0, 1), 1), ((0.05, 0.3), 1), ((-0.3, 0.3), 0)])
def test_against_slsqp_on_the_returns(bounds, budget):
    expected = optimize.minimize(
        lambda w: 100 * utility(w),
        np.full(6, budget / 6),
        bounds=[bounds] * 6,
        constraints=optimize.LinearConstraint(np.ones(6), budget, budget),
        tol=1e-14,
    )
    found = optimize_portfolio(RESULT, UTILITY, bounds=bounds, budget=budget)
    np.testing.assert_allclose(found, expected.x, atol=1e-5)
    assert found.sum() == pytest.approx(budget, abs=1e-13)
    assert utility(found) <= utility(expected.x) + 1e-14


@pytest.mark.parametrize("unit", [1e-20, 100, 10_000])
@pytest.mark.parametrize("lazy", [False, True])
def test_the_units_do_not_matter(unit, lazy):
    for factors in ({2: 1}, {4: 1}, UTILITY):
        scaled = {d: c / unit**d for d, c in factors.items()} if factors is UTILITY else factors
        found = optimize_portfolio(dc.moments(unit * X, central=True, lazy=lazy), scaled)
        expected = optimize_portfolio(dc.moments(X, central=True), factors)
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_order_one_of_central_moments_is_the_mean():
    expected = optimize_portfolio(RESULT, {1: -1, 2: 20})
    for result in (dc.moments(FRAME, central=True), dc.analysis.shrink(FRAME, intensity=0).result):
        pd.testing.assert_series_equal(optimize_portfolio(result, {1: -1, 2: 20}), expected)
        best = optimize_portfolio(result, {1: -1}, bounds=(0, 0.4))
        np.testing.assert_allclose(best[FRAME.mean().nlargest(4).index], [0.4, 0.4, 0.2, 0])


def test_forms_of_bounds():
    caps = pd.Series([0.1, 0.5, 0.2, 0.5, 0.5, np.inf], list("abcdef"))
    expected = optimize_portfolio(RESULT, UTILITY, bounds=(0, caps.to_numpy()))
    assert list(expected.index) == list("abcdef")
    assert (expected == caps).any()
    pairs = {name: (0, None if cap > 1 else cap) for name, cap in caps[::-1].items()}
    for bounds in [(0, caps[::-1]), (0, dict(caps[::-1])), pairs, list(pairs.values())[::-1]]:
        assert optimize_portfolio(RESULT, UTILITY, bounds=bounds).equals(expected)
    two = RESULT.subset(["a", "b"])
    for bounds in ([(0, 0.25), (0.5, 1)], ([0, 0.5], [0.25, 1])):
        assert optimize_portfolio(two, {2: 1}, bounds=bounds).tolist() == [0.25, 0.75]
    with pytest.raises(ValueError, match="two ways"):
        optimize_portfolio(two, {2: 1}, bounds=((0, 0), (1, 1)))


@pytest.mark.parametrize("seed", range(12))
def test_hard_problems_end_at_a_minimum(seed):
    """More assets than days, twins, and deviations that differ a thousandfold."""
    rng = np.random.default_rng(seed)
    n, t = rng.choice([3, 20, 70]), rng.choice([15, 200])
    x = rng.standard_t(5, (t, n)) + 3 * rng.standard_t(5, (t, 1)) * rng.uniform(0.5, 1.5, n)
    x = (0.01 * x + 0.002) * 10 ** rng.uniform(-3 * (seed % 2), 0, n)
    x[:, 0] = x[:, 1]
    result, bounds = dc.cumulants(x, lazy=True), (-0.1 * (seed % 3 == 0), max(0.1, 2 / n))
    found = optimize_portfolio(result, UTILITY, bounds=bounds).to_numpy()
    check_minimum(found, dc.analysis.portfolio_objective(result, UTILITY).jac(found), *bounds)
    assert found.sum() == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize("order", [2, 4])
def test_cash_takes_all(order):
    found = optimize_portfolio(dc.moments(FRAME.assign(cash=0.001), central=True), {order: 1})
    np.testing.assert_allclose(found, np.eye(7)[-1], atol=1e-8)


def test_it_leaves_a_maximum_and_takes_the_only_choice():
    twins = dc.TensorSet.from_tensors({2: np.eye(3)})
    assert sorted(optimize_portfolio(twins, {2: -1})) == [0, 0, 1]
    np.testing.assert_allclose(optimize_portfolio(RESULT, {4: 1}, bounds=(0, 1 / 6)), 1 / 6)


def test_a_tensor_too_large_to_make_is_not_made():
    x = 0.01 * (skewed(400, 300) / 5 + skewed(400, 1, 1))
    result = dc.cumulants(x, 6, lazy=True)
    found = optimize_portfolio(result, UTILITY, bounds=(0, 0.05)).to_numpy()
    check_minimum(found, dc.analysis.portfolio_objective(result, UTILITY).jac(found), 0, 0.05)


def test_it_raises_if_it_finds_no_minimum(monkeypatch):
    for factors in ({1: 1}, {3: 1}, {2: 1, 4: -1e6}):
        with pytest.raises(RuntimeError, match="did not converge"):
            optimize_portfolio(RESULT, factors, bounds=None)
    monkeypatch.setattr(minimizing, "_ROUNDS", 0)
    with pytest.raises(RuntimeError, match="did not converge"):
        optimize_portfolio(RESULT, UTILITY)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"bounds": (0, 0.1)}, "cannot be met.*0 and 0.6"),
        ({"bounds": (0.5, 1)}, "cannot be met"),
        ({"bounds": (1, 0), "budget": None}, "cannot be met"),
        ({"bounds": (0, np.nan)}, "NaN"),
        ({"bounds": 1}, "bounds must be"),
        ({"bounds": (0, dict.fromkeys("abcdeg", 1))}, "labels"),
        ({"budget": np.inf}, "budget must be"),
        ({"coefficients": {2: 0}}, "are zero"),
        ({"coefficients": {2: np.nan}}, "must be a number"),
        ({"coefficients": {5: 1}}, "no order 5"),
        ({"result": dc.cumulants(FRAME.assign(g=np.nan), nan_policy="propagate")}, "NaN for 'g';"),
    ],
)
def test_refusals(given, message):
    with pytest.raises((ValueError, KeyError), match=message):
        optimize_portfolio(**{"result": RESULT, "coefficients": UTILITY, **given})


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("x", [X[:4], np.column_stack([X, X[:, 0] + 1e-7])])
def test_a_riskless_gain_has_no_minimum(x, lazy):
    with pytest.raises(RuntimeError, match="did not converge"):
        optimize_portfolio(dc.cumulants(x, 2, lazy=lazy), {1: -1, 2: 25}, bounds=None)


def test_a_perfect_hedge_warns_once():
    with pytest.warns(UserWarning, match="rounding") as caught:
        found = optimize_portfolio(dc.cumulants(FRAME.assign(g=-FRAME.a)), {2: 1})
    assert len(caught) == 1
    np.testing.assert_allclose(found[["a", "g"]], 0.5)


def test_the_search_keeps_blas_to_one_thread(monkeypatch):
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    before, during, minimum = threads(), [], minimizing.minimum
    monkeypatch.setattr(minimizing, "minimum", lambda *a: during.append(threads()) or minimum(*a))
    dc.analysis.optimize_portfolio(
        dc.cumulants(np.random.default_rng(0).normal(size=(50, 3))), {2: 1}
    )
    assert (during, threads()) == ([{1}], before)
