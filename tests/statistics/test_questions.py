"""Steps and questions that move down to the data give the answers of the whole tensor."""

import decimal
import math
import pickle
import tracemalloc
from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import daskcum as dc
from daskcum import analysis
from daskcum._tuning import tuning
from daskcum.analysis._portfolios import objective
from tests.oracles import assert_close, skewed
from tests.precise import DIGITS, Precise, exactly
from tests.statistics.chains import ESTIMATORS

X = skewed(150, 6)
RNG = np.random.default_rng(1)
W, MATRIX = RNG.normal(size=6), RNG.normal(size=(3, 6))
COUNTS = RNG.integers(0, 4, len(X))
STEPS = {
    "none": lambda r: r,
    "subset": lambda r: r.subset([4, 0, 2]),
    "transform": lambda r: r.transform(MATRIX),
    "standardize": lambda r: r.standardize(),
    "whiten": lambda r: r.whiten(),
    "rank": lambda r: r.whiten(3),
    "chain": lambda r: r.standardize().transform(MATRIX).subset([2, 0, 1]).whiten().standardize(),
    "converted": lambda r: r.transform(MATRIX).to_moments().standardize().to_cumulants(),
}


def close(found, expected):
    found, expected = np.asarray(found), np.asarray(expected)
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, 1e-9, 1e-11 * max(1, np.abs(expected).max()))


@pytest.fixture
def on_data(monkeypatch):
    """Have questions leave the blocks, however small they are."""
    monkeypatch.setattr(tuning, "route_saving_seconds", -1e9)
    monkeypatch.setattr(objective, "prefers_tensor", lambda *_: False)


@pytest.fixture
def out_of_core(monkeypatch):
    monkeypatch.setattr(tuning, "cached_data_bytes", 0)


def check_answers(lazy, whole):
    order, n = max(whole), len(whole.variables)
    tensor, dense, w = lazy[order], whole[order].to_numpy(), W[:n]
    for key in [
        (2, 0, 0, 1, 2, 1),
        (1, 1, 2, slice(None), 0),
        (slice(1, 3), 0, slice(None, None, -1)),
    ]:
        close(tensor[key[:order]], dense[key[:order]])
    close(tensor.diagonal(), dense[(range(n),) * order])
    pd.testing.assert_frame_equal(lazy.describe(), whole.describe(), atol=1e-11)
    for times in {1, order - 1 or 1, order}:
        close(tensor.contract(w, times), np.asarray(whole[order].contract(w, times)))
    close(analysis.portfolio(lazy, w), analysis.portfolio(whole, w))
    close(analysis.portfolio_gradient(lazy, w), analysis.portfolio_gradient(whole, w))
    close(*(list(analysis.portfolio_hessian(each, w).values()) for each in (lazy, whole)))
    factors = {d: (-2.0) ** -d for d in whole if d > 1 or whole.kind != "central_moment"}
    objectives = (analysis.portfolio_objective(each, factors) for each in (lazy, whole))
    for found, expected in zip(*objectives, strict=True):
        close(found(w), expected(w))


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_steps_and_questions_agree_with_the_whole_tensor(kind, step, on_data):
    lazy, whole = (
        STEPS[step](ESTIMATORS[kind](X + 3, 4, weights=COUNTS, lazy=each)) for each in (True, False)
    )
    assert "lazy" in repr(lazy)
    assert (lazy.variables, lazy.kind, lazy.n_samples) == (
        whole.variables,
        whole.kind,
        whole.n_samples,
    )
    for order in whole:
        np.testing.assert_allclose(lazy[order], whole[order], rtol=1e-8, atol=1e-9)
    check_answers(lazy, whole)


@pytest.mark.parametrize("order", [1, 2, 3, 6])
def test_other_orders(order, on_data):
    check_answers(dc.kstats(X, order, lazy=True), dc.kstats(X, order))


def test_order_twelve_agrees_with_the_projected_samples():
    lazy, w = dc.cumulants(skewed(150, 40), 12, lazy=True), np.linspace(0, 1, 40)
    expected = [t.packed()[0] for t in dc.cumulants(skewed(150, 40) @ w, 12).values()]
    np.testing.assert_allclose(analysis.portfolio(lazy, w), expected, rtol=1e-9)
    fun, jac, _ = analysis.portfolio_objective(lazy, {12: 1})
    assert (fun(w), jac(w) @ w / 12) == pytest.approx((expected[-1],) * 2, rel=1e-9)


@pytest.mark.parametrize("step", ["none", "chain"])
def test_out_of_core_and_on_a_cluster(step, anywhere, on_data, out_of_core):
    weights = RNG.random(len(X))
    lazy = STEPS[step](dc.cumulants(da.from_array(X, (80, 4)), 3, weights=weights))
    check_answers(
        pickle.loads(pickle.dumps(lazy)), STEPS[step](dc.cumulants(X, 3, weights=weights))
    )


def test_the_bits_do_not_depend_on_the_workers(request):
    lazy = dc.cumulants(da.from_array(skewed(400, 300), (150, -1))).transform(skewed(9, 300))
    alone = lazy.compute(scheduler="sync")
    request.getfixturevalue("client")
    assert lazy.compute() == alone


def test_a_contraction_reads_large_data_once(monkeypatch):
    monkeypatch.setattr(tuning, "cached_data_bytes", X.nbytes // 2)
    reads = []
    data = da.from_array(X, (50, -1)).map_blocks(lambda x: reads.append(1) or x, meta=X[:0])
    close(dc.cumulant(data, 6).contract(W), dc.cumulant(X @ W, 6).packed()[0])
    assert len(reads) == 3


def test_data_that_changes_between_passes_is_refused(out_of_core):
    data = da.from_array(X, (50, -1)).map_blocks(lambda x: x + RNG.random(), meta=X[:0])
    with pytest.raises(ValueError, match="changed between"):
        dc.cumulants(data).whiten().compute()


def test_omitted_rows_stay_omitted(on_data):
    x = X.copy()
    x[::7, 5] = np.nan
    lazy = dc.cumulants(x, nan_policy="omit", lazy=True)
    assert_close(lazy.subset([0, 1]), dc.cumulants(x[~np.isnan(x[:, 5]), :2]))
    assert lazy.subset([0]).n_omitted == 22
    check_answers(lazy, lazy.compute())
    with pytest.raises(ValueError, match="'5' has missing values"):
        dc.cumulant(x, 3, lazy=True)[0, 0, 1]


def test_missing_values_spoil_only_the_sums_that_they_are_in(on_data):
    x = np.column_stack([X[:, :3], np.full(len(X), 0.1)])
    x[3, 2] = np.nan
    results = [dc.cumulants(x, nan_policy="propagate", lazy=each) for each in (True, False)]
    matrix = [[1, 2, 0, 0], [0, 1, 1, 0], [1, 0, 0, 1]]
    for step in (lambda r: r, lambda r: r.standardize("nan")):
        lazy, whole = (step(each) for each in results)
        found, expected = (each.transform(matrix).transform(np.eye(3)) for each in (lazy, whole))
        np.testing.assert_allclose(found[4], expected[4])
        pd.testing.assert_frame_equal(found.describe(), expected.describe(), atol=1e-12)
        objectives = (analysis.portfolio_objective(each, {1: 1, 4: 1}) for each in (lazy, whole))
        for found, expected in zip(*objectives, strict=True):
            for w in matrix[:2]:
                np.testing.assert_allclose(found(w), expected(w), atol=1e-12)


def test_a_constant_is_refused_also_for_the_entries_of_other_variables(on_data):
    lazy = dc.cumulants(np.column_stack([X, np.full(len(X), 0.1)]), lazy=True)
    assert not lazy.transform([[0] * 6 + [3]])[4].packed().any()
    with pytest.raises(ValueError, match="variance of '6' is zero"):
        lazy.standardize().subset([0]).standardize("nan")[3][0, 0, 0]


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("offset", [1e9, 2**62])
def test_an_offset_costs_no_digits(kind, offset, on_data):
    x = np.rint(1000 * X[:, :2]).astype(type(offset)) + offset
    lazy = ESTIMATORS[kind](da.from_array(x, (60, -1)))
    assert_close(lazy.transform([[1, -1], [2, -2]]), ESTIMATORS[kind](np.diff(x) * [-1, -2]))
    assert_close(lazy.subset([1]), ESTIMATORS[kind](x[:, 1]))
    assert_close(lazy.standardize(), ESTIMATORS[kind](x - offset).standardize())


def test_small_raw_moments_keep_their_digits(on_data):
    rows = [(1e6, 0), (1, 1), (0, 2), (0, 0.5), (0, 0.1)]
    lazy = dc.cumulants(rows, lazy=True).to_moments().transform(2 * np.eye(2))
    assert lazy[4][0, 0, 0, 1] == pytest.approx(3.2, rel=1e-14)


def test_whitening_is_right_to_five_digits_at_a_condition_number_of_1e4():
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    x = rng.exponential(size=(300, 3)) * [1, 1e-2, 1e-4] @ rotation + 100
    with decimal.localcontext(DIGITS):
        exact = Precise(exactly(x), exactly(np.ones(300))).whiten("cumulant").entries("cumulant", 6)
    np.testing.assert_allclose(dc.cumulants(x, 6, lazy=True).whiten()[6].packed(), exact[0], 1e-5)


@pytest.mark.parametrize(
    "question",
    [
        lambda r: r[4].contract([3, -1]),
        lambda r: r[4].contract([1e-90, 0]),
        lambda r: r[4].transform([[1e90, 0]]).packed(),
        lambda r: r.transform([[3, -1]]).standardize().describe(),
        lambda r: analysis.portfolio_objective(r, {3: 1}).jac([3, -1]),
        lambda r: r.transform([[1, 0], [1, 1e-5]]).whiten(1).transform([[1e99]])[4].packed(),
    ],
)
def test_what_even_the_data_cannot_tell_warns(question):
    with pytest.warns(UserWarning, match="Even on the data"):
        question(dc.cumulants(X[:, :1] * [1, 3], lazy=True))


def test_many_new_variables_come_from_the_blocks(tasks_run):
    x, matrix = skewed(300_000, 2), RNG.normal(size=(40, 2))
    lazy = dc.cumulants(x, lazy=True).transform(matrix).standardize()
    with tasks_run() as keys:
        assert_close(lazy, dc.cumulants(x).transform(matrix).standardize())
    assert not [key for key in keys if key[0].startswith("project")]


def test_data_in_memory_is_referred_to(no_computing):
    x = skewed(20_000, 50)
    frame = pd.DataFrame({"day": "Monday", **{f"v{k}": x[:, k] for k in range(50)}})
    for data in (x, pd.DataFrame(x), frame.set_index("day").assign(count=1)):
        tracemalloc.start()
        with no_computing():
            lazy = dc.cumulants(data, lazy=True)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < x.nbytes / 4
        close(lazy[2][3, 3], x[:, 3].var())


def test_an_objective_in_memory_runs_no_graph_for_a_call(no_computing):
    x, w = skewed(300, 200), np.full(200, 0.005)
    fun, jac, hess = analysis.portfolio_objective(dc.cumulants(x, lazy=True), {3: 1})
    centred = x - x.mean(axis=0)
    with no_computing():
        close(fun(w), np.mean((centred @ w) ** 3))
        close(jac(w), 3 * (centred @ w) ** 2 @ centred / 300)
        close(hess(w), 6 * centred.T * (centred @ w) @ centred / 300)


class TestHuge:
    x = np.random.default_rng(0).exponential(size=(40, 5000))
    w = np.linspace(0, 1, 5000)
    make = staticmethod(partial(dc.cumulants, order=6, dim=0))

    def test_it_answers(self, no_computing):
        x, w = self.x, self.w
        with no_computing():
            lazy = self.make(x, lazy=True)
            lazy.standardize().transform(x).subset([0, 1]).whiten()
        few = self.make(np.column_stack([x[:, [7, 9, 4999]], x @ w]))
        close(lazy[6][7, 7, 9, :, 7, 9][-1], few[6][0, 0, 1, 2, 0, 1])
        close(lazy[6][7:10:2, 7:10:2, 9, 9, 9, 4999], few[6][:2, :2, 1, 1, 1, 2])
        close(lazy[6].diagonal()[[7, 9]], few[6].diagonal()[:2])
        close(lazy.describe()["kurtosis"], stats.kurtosis(x))
        close(lazy[2][:, 7], np.cov(x[:, 7], x.T, bias=True)[0, 1:])
        close(analysis.portfolio_gradient(lazy, w).loc[6, "9"], 6 * few[6][1, 3, 3, 3, 3, 3])
        assert_close(lazy.subset([7, 9]), few.subset([0, 1]))
        left = lazy[6].contract(w, 2)
        assert "lazy" in repr(left)
        close(left[7, 9, 9, 4999], few[6][0, 1, 1, 2, 3, 3])
        close(left.subset([7, 9]).contract([1, 0], 1), few[6][3, 3, 0, :2, :2, :2])
        close(left.transform([w]).packed()[0], left.contract(w))
        close(left.contract(w), few[6].diagonal()[3])

    def test_its_whole_tensor_is_refused(self, no_computing, store):
        lazy = self.make(self.x, lazy=True)
        tensor = lazy[6]
        requests = [
            *(lazy.compute, lazy.persist, lazy.to_xarray, partial(lazy.to_zarr, store)),
            *(tensor.packed, tensor.to_numpy, tensor.to_dask, tensor.to_delayed, tensor.to_pandas),
            *(tensor.norm, tensor.gram, tensor.top, partial(tensor.hosvd, 2)),
            partial((2 * tensor).contract, self.w),
            partial(dc.merge(lazy, lazy).transform, [self.w]),
            partial(self.make, self.x),
        ]
        for request in requests:
            with no_computing(), pytest.raises(ValueError, match=r"e\+\d\d bytes.*contract\(\)"):
                request()
        assert not store.exists()

    def test_it_can_be_planned_and_shown(self):
        lazy, plan = self.make(self.x, lazy=True), dc.plan(self.x, 6, dim=0)
        assert plan.result_bytes == lazy.nbytes == 8 * (math.comb(5006, 6) - 1)
        for view in (repr(lazy), lazy[6]._repr_html_(), repr(plan), plan._repr_html_()):
            assert "too large to make whole" in view
            assert len(view) < 5000


def test_lazy_is_never_ignored():
    for first, window in dc.rolling(X, window=70, step=40, lazy=True):
        assert "lazy" in repr(window)
        assert_close(window, dc.cumulants(X[first : first + 70]))
    with pytest.raises(TypeError, match="lazy must be True or False"):
        dc.cumulants(X, lazy="yes")


def test_an_objective_on_the_tensors_turns_to_the_data_for_a_hedge(monkeypatch):
    monkeypatch.setattr(objective, "prefers_tensor", lambda *_: True)
    x = np.column_stack([X[:, 0], X[:, 0] + 1e-5 * X[:, 1]])
    fun, jac, _ = analysis.portfolio_objective(dc.cumulants(x, lazy=True), {4: 1})
    for w in ([1, 1], [1, -1]):
        y = x @ w - (x @ w).mean()
        expected = (y**4).mean() - 3 * y.var() ** 2
        assert fun(w) == pytest.approx(expected, rel=1e-8, abs=0)
        assert jac(w) @ w == pytest.approx(4 * expected, rel=1e-4, abs=0)


@pytest.mark.parametrize(("order", "name"), [(1, "jac"), (2, "hess"), (3, "hess")])
def test_a_missing_value_spoils_the_same_derivatives_on_the_data(on_data, order, name):
    x = X.copy()
    x[3, 2] = np.nan
    found, expected = (
        analysis.portfolio_objective(dc.cumulants(x, nan_policy="propagate", lazy=lazy), {order: 1})
        for lazy in (True, False)
    )
    np.testing.assert_allclose(getattr(found, name)(W), getattr(expected, name)(W), 1e-9)


@pytest.mark.parametrize(
    "ask", [analysis.non_gaussianity, partial(analysis.select_variables, keep=3), lambda r: r == r]
)
def test_what_needs_a_hopeless_order_is_refused_before_the_lower_ones(ask, no_computing):
    wide = dc.cumulants(np.ones((20, 5000)), order=6, dim=0, lazy=True)
    with no_computing(), pytest.raises(ValueError, match="order 6 over 5,000"):
        ask(wide)
