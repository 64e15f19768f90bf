"""Stacks in the portfolio functions: each member against the single result of its rows."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskcum as dc
from daskcum import analysis
from daskcum._tuning import tuning
from daskcum.analysis import optimize_portfolio, shrink, value_at_risk
from daskcum.analysis._portfolios import derivatives, objective
from tests.oracles import assert_close, close, skewed

DAYS = pd.bdate_range("2020", periods=300, name="date")
MARKET = pd.Series(0.01 * (1 - skewed(300, 1, 1)[:, 0]), DAYS)
NOISE = 0.01 * np.random.default_rng(0).normal(size=(300, 4)) * [1, 2, 1, 3]
FRAME = pd.DataFrame(np.outer(MARKET, [1, 0.5, 1.5, 1]) + NOISE, DAYS, list("abcd"))
UTILITY = {1: -1, 2: 10, 3: -400 / 6, 4: 8000 / 24}
ENDS = [120, 180, 240, 300]
WINDOWS = {"window": 100, "step": 60}
WEIGHTS = np.random.default_rng(1).uniform(-0.2, 1, (4, 4))
MODEL = {"kind": "cumulant", "target": "factor", "factor": MARKET}
STACKS = {
    "windows": (
        WINDOWS,
        lambda k: 1.0 * np.isin(np.arange(300), np.arange(ENDS[k] - 100, ENDS[k])),
    ),
    "decay": (
        {"halflife": 80, "step": 75},
        lambda k: (
            0.5 ** (np.arange(75 * k + 74, 75 * k - 226, -1) / 80) * (np.arange(300) < 75 * k + 75)
        ),
    ),
    "groups": ({"by": np.arange(300) % 4}, lambda k: 1.0 * (np.arange(300) % 4 == k)),
}
each_stack = pytest.mark.parametrize(("options", "weights_of"), STACKS.values(), ids=STACKS)


@pytest.fixture(params=["computed", "blocks", "rows", "stored"])
def route(request, monkeypatch, store):
    """Give a function that holds a lazy stack so that it answers in one of the ways."""
    monkeypatch.setattr(tuning, "box_values", 200)
    monkeypatch.setattr(tuning, "stack_piece_values", 400)
    if request.param == "rows":
        monkeypatch.setattr(derivatives, "beyond_limits", lambda layout: "too large")
    elif request.param == "blocks":
        for module in (derivatives, objective):
            monkeypatch.setattr(module, "rows_of_members", lambda *_: None)

    def hold(stack):
        if request.param == "stored":
            stack.to_zarr(store, overwrite=True)
            return dc.open_zarr(store)
        return stack.compute() if request.param == "computed" else stack

    return hold


@each_stack
@pytest.mark.parametrize("estimator", [dc.cumulants, dc.moments])
def test_portfolios_and_risks_with_weights_that_vary(options, weights_of, estimator, route):
    stack = route(estimator(FRAME, lazy=True, **options))
    functions = (analysis.portfolio, analysis.portfolio_gradient, analysis.portfolio_hessian)
    values, gradients, hessians = (function(stack, WEIGHTS) for function in functions)
    risk = analysis.expected_shortfall(stack, WEIGHTS, method="johnson")
    assert gradients.dims == (*stack.dims, "order", "variable")
    assert risk.valid.all()
    for k, w in enumerate(WEIGHTS):
        single = estimator(FRAME, weights=weights_of(k))
        close(values[k], analysis.portfolio(single, w))
        close(gradients[k], analysis.portfolio_gradient(single, w))
        close(hessians[k], list(analysis.portfolio_hessian(single, w).values()))
        expected = analysis.expected_shortfall(single, w, method="johnson")
        close(risk.total[k], expected.total)
        np.testing.assert_allclose(risk.contributions[k], expected.contributions, rtol=1e-6)


def test_steps_cells_and_selections(route):
    cube = xr.DataArray(
        1e3 + np.stack([FRAME, FRAME[::-1], 2 * FRAME]), dims=("fund", "day", "asset")
    )
    cube[1, 150:160, 0] = np.nan
    stack = dc.kstats(cube, dim="day", keep="fund", nan_policy="omit", lazy=True, **WINDOWS)
    stack = route(stack.transform(WEIGHTS[:3]).subset([2, 0]).isel(window=[3, 1]))
    found = analysis.portfolio(stack, [1, 2])
    for (k, end), fund in zip(enumerate([300, 180]), [2, 1], strict=True):
        y = cube[fund, end - 100 : end].values @ (WEIGHTS[2] + 2 * WEIGHTS[0])
        expected = analysis.portfolio(dc.kstats(y, nan_policy="omit"), [1])
        np.testing.assert_allclose(found[k, fund], expected, rtol=1e-7)
        np.testing.assert_allclose(
            analysis.portfolio(stack.isel(window=k, fund=fund), [1, 2]), expected, rtol=1e-7
        )


def test_k_statistics_of_fractional_counts(route):
    counts = {"weights": np.linspace(0.02, 0.3, 300), "weight_type": "counts", **WINDOWS}
    found = analysis.portfolio(route(dc.kstats(FRAME, lazy=True, **counts)), WEIGHTS[0])
    close(found.sel(order=4), dc.kstats(FRAME @ WEIGHTS[0], **counts).entry(0, 0, 0, 0))


def test_forms_of_weights_along_a_stack():
    stack = dc.cumulants(FRAME, **WINDOWS)
    expected, frame = (
        analysis.portfolio(stack, WEIGHTS),
        pd.DataFrame(WEIGHTS, stack.coords["window"], list("abcd")),
    )
    labelled = xr.DataArray(frame, dims=("window", "asset"))
    for weights in (frame.iloc[::-1, ::-1], frame.reindex(DAYS), labelled.T[::-1]):
        xr.testing.assert_allclose(analysis.portfolio(stack, weights), expected)
    close(analysis.portfolio(stack, frame.iloc[2][::-1])[2], expected[2])
    assert np.isnan(analysis.portfolio(stack, frame.shift())[:, 1]).values.tolist() == [
        True,
        False,
        False,
        False,
    ]
    for weights, message in [
        (frame[1:], "each label along 'window'"),
        (frame.assign(a=np.nan), "NaN"),
        (labelled.expand_dims(fund=2), "one dimension for the variables"),
    ]:
        with pytest.raises(ValueError, match=message):
            analysis.portfolio(stack, weights)


@each_stack
@pytest.mark.parametrize("target", ["factor", ["factor", "elliptical", "constant_correlation"]])
def test_each_member_is_shrunk_alone(options, weights_of, target, route):
    model = {**MODEL, "target": target}
    stack, intensity = shrink(FRAME, lazy=True, **model, **options)
    stack = route(stack)
    risk = value_at_risk(stack, WEIGHTS, method="johnson")
    for k in (0, 3):
        single = shrink(FRAME, weights=weights_of(k), **model)
        np.testing.assert_allclose(intensity[k], single.intensity, atol=1e-8)
        assert_close(stack.isel({stack.dims[0]: k}), single.result)
        expected = value_at_risk(single.result, WEIGHTS[k], method="johnson")
        np.testing.assert_allclose(risk.contributions[k], expected.contributions, rtol=1e-6)
    again = shrink(FRAME, intensity=intensity, **model, **options).result
    close(again.diagonal(), stack.diagonal())


@pytest.mark.parametrize("previous", [None, [0.7, 0.1, 0.1, 0.1]])
def test_each_optimum_is_the_next_ones_previous(previous, route):
    stack = route(shrink(FRAME, lazy=True, **MODEL, **WINDOWS).result)
    limits = {"turnover": 0.05, "cost": 1e-5}
    found = optimize_portfolio(stack, UTILITY, previous=previous, **limits)
    assert found.dims == ("window", "variable")
    for k, end in enumerate(ENDS):
        single = shrink(FRAME[end - 100 : end], **MODEL).result
        trading = {} if previous is None else {"previous": previous, **limits}
        previous = optimize_portfolio(single, UTILITY, **trading)
        np.testing.assert_allclose(found[k], previous, atol=1e-9)
    close(abs(found.diff("window")).sum("variable").max(), 0.05)


def test_windows_chain_within_their_own_group():
    both = pd.concat([FRAME.assign(book="x"), (FRAME * [3, 1, 1, 0.3]).assign(book="y")])
    found = optimize_portfolio(dc.cumulants(both, by="book", **WINDOWS), UTILITY, turnover=0.05)
    for book, rows in both.groupby("book"):
        alone = dc.cumulants(rows.drop(columns="book"), **WINDOWS)
        close(found.sel(book=book), optimize_portfolio(alone, UTILITY, turnover=0.05))
    own = xr.DataArray(np.eye(4), {"window": found.window, "variable": list("abcd")})
    assert (optimize_portfolio(alone, UTILITY, previous=own, turnover=0) == own).all()


@pytest.mark.parametrize("policy", ["pairwise", "propagate"])
def test_an_asset_has_no_weight_before_it_has_data(policy, route):
    ragged = FRAME.copy()
    ragged.iloc[:125, 1] = ragged.iloc[:70] = np.nan
    stack = route(
        shrink(ragged, lazy=True, nan_policy=policy, min_samples=60, **MODEL, **WINDOWS).result
    )
    weights = optimize_portfolio(stack, {2: 1, 4: 100}, bounds=(0.05, 1))
    assert weights[0].isnull().all()
    assert weights.sel(variable="b")[1:].values.astype(bool).tolist() == [False, True, True]
    risk = value_at_risk(stack, weights, method="johnson")
    assert risk.valid.values.tolist() == [False, True, True, True]
    close(risk.contributions.sum("variable")[1:], risk.total[1:])
    with pytest.raises(ValueError, match=r"at window 2020-09-08.*'b' must be zero.*cannot be met"):
        optimize_portfolio(stack, {2: 1}, bounds=(0, 0.3))


@pytest.mark.parametrize("policy", ["raise", "pairwise"])
def test_later_rows_change_no_earlier_weights(policy):
    def walk(returns, market):
        options = {**MODEL, "factor": market, "window": "200D", "halflife": "90D", "step": "ME"}
        stack = shrink(returns, min_samples=60, lazy=True, nan_policy=policy, **options).result
        sectors = pd.DataFrame([[1, 1, 0, 0, 0.6]], ["x"], [*"abcd", "high"])
        return optimize_portfolio(stack, UTILITY, constraints=sectors, turnover=0.1)

    cut = "2020-08-31"
    later = np.where(cut < DAYS, -5.0, 1.0)
    weights, changed = (
        walk(FRAME, MARKET),
        walk(FRAME.mul(later, axis=0), MARKET * later**2),
    )
    for other in (changed, walk(FRAME[:cut], MARKET[:cut])):
        np.testing.assert_allclose(other.loc[:cut], weights.loc[:cut], atol=1e-11)
    assert weights.loc[:cut].notnull().any()
    assert not np.allclose(changed[-1], weights[-1], atol=1e-3)


def test_an_asset_with_very_few_rows_warns():
    new = FRAME.assign(d=FRAME.d.where(np.arange(300) >= 299))
    with pytest.warns(dc.PairwiseWarning, match="'d' rest on fewer than 20 rows.*min_samples"):
        shrink(new, nan_policy="pairwise", **MODEL, **WINDOWS)
    for options in ({}, WINDOWS):
        with pytest.warns(dc.PairwiseWarning, match="'d' rest on fewer"):
            optimize_portfolio(dc.cumulants(new, 2, nan_policy="pairwise", **options), {2: 1})
    stack = shrink(new, nan_policy="pairwise", min_samples=50, **MODEL, **WINDOWS).result
    assert not optimize_portfolio(stack, {2: 1}).sel(variable="d").any()


def test_a_member_too_short_for_its_k_statistics_gives_nan(route):
    stack = route(dc.kstats(FRAME, by=np.arange(300) > 2, lazy=True))
    assert optimize_portfolio(stack, UTILITY).isnull().all("variable").values.tolist() == [
        True,
        False,
    ]


def test_faults_are_flagged_by_member():
    x = FRAME.copy()
    x.iloc[200] = -0.5
    with pytest.warns(dc.ExpansionWarning, match="in 2 of 4 members") as caught:
        risk = value_at_risk(dc.cumulants(x, **WINDOWS), np.ones(4), 0.9)
    assert (len(caught), risk.valid.values.tolist()) == (1, [True, True, False, False])


@pytest.mark.parametrize("options", [{}, WINDOWS, STACKS["decay"][0]])
@pytest.mark.parametrize("shrunk", [False, True])
def test_errors_of_risks_need_no_tensor(options, shrunk, monkeypatch):
    given = {"batches": 5, "lazy": True, **options}
    result = shrink(FRAME, **MODEL, **given).result if shrunk else dc.cumulants(FRAME, **given)

    def parts(each):
        assert each._bundle.lazy == (tuning.jackknife_bytes == 0)
        return value_at_risk(
            each, WEIGHTS if options else WEIGHTS[0], method="johnson"
        ).contributions

    expected = result.jackknife(parts)
    monkeypatch.setattr(tuning, "jackknife_bytes", 0)
    for too_large in ("", "too large"):
        monkeypatch.setattr(derivatives, "beyond_limits", lambda layout, why=too_large: why)
        found = result.jackknife(parts)
        np.testing.assert_allclose(found.stderr, expected.stderr, rtol=1e-5)
        np.testing.assert_allclose(found.high, expected.high, rtol=1e-5)


def test_the_error_of_a_risk_against_rows_left_out():
    def risk(result):
        return value_at_risk(result, WEIGHTS[0], method="johnson").total

    each = [risk(dc.cumulants(FRAME[np.arange(300) // 60 != batch])) for batch in range(5)]
    close(dc.cumulants(FRAME, batches=5).jackknife(risk).stderr, 2 * np.std(each))


@pytest.mark.parametrize(
    "question",
    [
        lambda r: r.describe(),
        lambda r: r.n_samples + r.entry("a", "b", "b"),
        lambda r: r.whitening(),
        lambda r: r.whiten().transform(WEIGHTS).diagonal(),
        lambda r: analysis.optimize_portfolio(r.standardize(), {2: 1, 4: 0.1}),
        lambda r: analysis.optimize_portfolio(r.to_moments(), UTILITY),
        lambda r: r[4].contract(WEIGHTS[0], 2).packed(),
    ],
)
def test_lazy_replicates_answer_as_computed_ones(question, monkeypatch):
    result = dc.cumulants(FRAME, batches=4, lazy=True)
    expected = result.jackknife(question).stderr
    monkeypatch.setattr(tuning, "jackknife_bytes", 0)
    np.testing.assert_allclose(result.jackknife(question).stderr, expected, rtol=1e-7, atol=1e-13)


def test_lazy_replicates_of_chosen_windows_warn_of_their_overlap(monkeypatch):
    stack = dc.cumulants(FRAME, batches=4, lazy=True, **WINDOWS).isel(window=[3, 2])
    expected = stack.jackknife(lambda s: s.standardize().isel(window=0).diagonal()).stderr
    monkeypatch.setattr(tuning, "jackknife_bytes", 0)
    close(stack.jackknife(lambda s: s.standardize().isel(window=0).diagonal()).stderr, expected)
    with pytest.warns(dc.WindowWarning):
        stack.jackknife(lambda s: s.diagonal().diff("window"))


@pytest.mark.parametrize("cached", [0, 5000, 10**9])
def test_lazy_data_of_any_size(cached, anywhere, monkeypatch):
    given = {**MODEL, "factor": MARKET.to_numpy(), "halflife": 50, "lazy": True, **WINDOWS}
    expected = optimize_portfolio(shrink(FRAME.to_numpy(), **given).result, UTILITY, turnover=0.1)
    monkeypatch.setattr(tuning, "cached_data_bytes", cached)
    monkeypatch.setattr(tuning, "stack_piece_values", 400)
    monkeypatch.setattr(derivatives, "beyond_limits", lambda layout: "too large")
    stack = shrink(da.from_array(FRAME.to_numpy(), (70, 3)), **given).result
    np.testing.assert_allclose(
        optimize_portfolio(stack, UTILITY, turnover=0.1), expected, atol=1e-9
    )


def test_a_hedge_on_the_blocks_warns():
    stack = dc.cumulants(FRAME.assign(e=FRAME.a + 1e-6 * FRAME.b), **WINDOWS)
    with pytest.warns(dc.RoundingWarning):
        analysis.portfolio(stack, [1, 0, 0, 0, -1])
