"""A step that amplifies rounding is right, or says that it is not."""

import decimal
import pickle
import time

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest

import daskcum as dc
from daskcum import analysis
from tests.oracles import skewed
from tests.precise import DIGITS, Precise, exactly
from tests.statistics import chains

S = np.random.default_rng(0).exponential(size=(2000, 2))
TWINS = np.column_stack([S[:, 0], S[:, 0] + 1e-4 * S[:, 1]])
HEDGE = [1, -1]


def lazy_blocks(x):
    """Give a lazy result that has no samples to move a step down to."""
    return dc.merge(dc.cumulants(da.from_array(x, (500, 2))))


def lost(message=""):
    return pytest.warns(UserWarning, match=f"rounding may leave .*{message}")


@pytest.mark.parametrize("seeds", np.arange(200).reshape(4, -1).tolist(), ids=min)
def test_random_chains_are_right_or_say_so_and_the_routes_agree(seeds):
    agreed = 0
    for seed in seeds:
        blocks, data = (chains.run(seed, route) for route in chains.ROUTES)
        assert "wrong" not in (blocks.verdict, data.verdict), (seed, blocks, data)
        if blocks.verdict == data.verdict == "right":
            np.testing.assert_allclose(data.entries, blocks.entries, atol=chains.TOLERANCE)
            agreed += 1
    assert agreed > len(seeds) / 2


@pytest.mark.parametrize("route", chains.ROUTES)
def test_ordinary_chains_are_right_in_silence(route):
    assert {chains.run(seed, route, ordinary=True).verdict for seed in range(60)} == {"right"}


def test_whitening_twins_warns_at_the_users_line_and_its_way_out_works():
    result = dc.cumulants(TWINS)
    with lost(r"no digit of order 4 right for '0', '1'.*lazy=True") as caught:
        result.whiten()
    assert [each.filename for each in caught] == [__file__]
    white = dc.cumulants(TWINS, lazy=True).whiten()
    assert white[4][0, 0, 0, 0] == pytest.approx(3.03663, rel=1e-5)
    assert result.whiten(rank=1)[4][0, 0, 0, 0] == pytest.approx(
        dc.cumulants(S[:, 0]).standardize()[4][0, 0, 0, 0], rel=1e-4
    )


@pytest.mark.parametrize(
    "step",
    [
        lambda r: r.transform([HEDGE]).compute(),
        lambda r: r[4].transform([HEDGE]).packed(),
        lambda r: r[3].contract(HEDGE),
        lambda r: r[4].contract(HEDGE, times=3),
        lambda r: r[4].contract(HEDGE, times=2).contract(HEDGE),
        lambda r: (2 * r[4]).contract(HEDGE),
        lambda r: r.transform([[1, 0], [-1, 1.01]]).transform([[-0.01, 1]])[4][0, 0, 0, 0],
        lambda r: dask.compute(r.whiten()),
        lambda r: r.whiten()[4].to_dask().compute(),
        lambda r: analysis.portfolio(r, HEDGE),
        lambda r: analysis.portfolio_gradient(r, HEDGE),
        lambda r: analysis.portfolio_objective(r, {4: 1}).fun(HEDGE),
    ],
)
@pytest.mark.parametrize("wrap", [dc.cumulants, lazy_blocks])
def test_a_close_hedge_warns(step, wrap):
    with lost("lazy=True"):
        step(wrap(TWINS))


def test_a_sum_that_cancels_to_zero_is_exact_only_for_given_entries():
    with lost():
        assert (2 * dc.cumulant([[0, 0], [2, 2]], 4)).contract(HEDGE) == 0
    assert dc.SymmetricTensor.from_dense(np.ones((2, 2))).contract(HEDGE) == 0


def test_a_lazy_result_warns_only_of_the_orders_that_are_computed(no_computing):
    with no_computing():
        hedged = lazy_blocks(TWINS).transform([HEDGE])
        hedged = pickle.loads(pickle.dumps(hedged))
    assert hedged[2][0, 0] == pytest.approx(1e-8 * S[:, 1].var(), rel=1e-6)
    with lost("order 4"):
        hedged[4].compute()


def test_a_worker_sends_its_warning_to_the_client(client):
    with lost("order 4") as caught:
        lazy_blocks(TWINS)[4].transform([HEDGE]).compute()
        for _ in range(200):
            time.sleep(0 if caught else 0.05)


def test_a_lone_cumulant_knows_the_variance_behind_it():
    symmetric = np.vstack([S[:, 0], -S[:, 0]]).reshape(-1, 1)
    x = symmetric + np.tile(S[:, 1:], (2, 1)) * [0, 1e-4]
    with lost():
        dc.cumulant(x, 3).contract(HEDGE)
    # A sum that is symmetric has a third cumulant of zero, and that is no loss.
    x[:, 1] = np.tile(S[:, 1], 2)
    assert abs(dc.cumulant(x @ [[1, 0], [1, 1]], 3).contract(HEDGE)) < 1e-12


def test_losses_add_up_through_a_store_a_subset_and_a_merge(held, store):
    first, second = [[1, 0], [-1, 1.05]], [[-0.05, 1]]
    x = np.column_stack([S[:200, 0], S[:200, 0] + 1e-3 * S[:200, 1]])
    dc.merge(held(dc.cumulants, x, 4)).transform(first).to_zarr(store)
    with dask.config.set(scheduler="sync"):
        halfway = dc.open_zarr(store).subset(["1", "0"]).subset(["0", "1"]).compute()
        fresh = dc.cumulants(x @ np.transpose(first))
        fresh.transform(second)
        with lost():
            dc.merge(fresh, halfway).transform(second)


def test_a_store_remembers_that_its_digits_are_gone(store, cli):
    with lost():
        dc.cumulants(TWINS).whiten().to_zarr(store)
    with lost("before it was stored"):
        assert "fewer than six digits of order 3, 4" in repr(dc.open_zarr(store))
    assert "rounding may leave" in cli("export", store, "-o", store.with_suffix(".csv"))[2]


def test_raw_moments_with_an_offset():
    x = np.random.default_rng(0).exponential(size=(1000, 2)) + 1e5
    with lost("order 4"):
        dc.moments(x).transform([HEDGE])
    assert dc.cumulants(x).transform([HEDGE])[4][0, 0, 0, 0] == pytest.approx(18.1829, rel=1e-5)
    for step in ("to_cumulants", "standardize"):
        with lost("compute cumulants or central moments from the data"):
            getattr(dc.moments(x - 1e5 + 200), step)()


def test_small_raw_moments_do_not_come_from_central_ones_in_silence():
    rows = [(1e6, 0), (1, 1), (0, 2), (0, 0.5), (0, 0.1)]
    assert dc.moment(rows, 4)[0, 0, 0, 1] == pytest.approx(0.2)
    with lost("smallest raw moments"):
        dc.cumulants(rows).to_moments()


@pytest.mark.parametrize("factor", [1e-90, 1e90])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_powers_that_leave_the_range(factor):
    result = dc.cumulants(S)
    with lost("range of float64"):
        result.transform(factor * np.eye(2))
    with lost("range of float64"):
        result[4].contract([factor, factor])


def test_a_hedged_mean_keeps_its_digits():
    x = S + 1e12
    expected = (x[:, 0] - x[:, 1]).mean()
    result = dc.cumulants(x, 2)
    assert result.transform([HEDGE])[1][0] == pytest.approx(expected, rel=1e-12)
    assert analysis.portfolio(result, HEDGE)[1] == pytest.approx(expected, rel=1e-12)


def test_a_zero_weight_leaves_out_a_variable_with_missing_values(held):
    x = np.column_stack([[1, np.nan, 3, 4], [0, 0, 0, 4]])
    result = held(dc.cumulants, x, 3, nan_policy="propagate")
    assert analysis.portfolio(result, [0, 1]).tolist() == [1, 3, 6]
    assert analysis.portfolio(result, [1e-9, 1]).isna().all()
    assert analysis.portfolio_gradient(result, [0, 1])["1"].tolist() == [1, 6, 18]
    assert result.transform(np.eye(2)) == result
    assert result.transform([[0, 2]]).to_moments()[2][0, 0] == 16


def test_smooth_spectra():
    rng = np.random.default_rng(0)
    bands = np.exp(-np.square(np.linspace(0, 1, 20) - rng.random((6, 1))) * 8)
    x = rng.exponential(size=(3000, 6)) @ bands + 1e-4 * rng.normal(size=(3000, 20))
    result = dc.cumulants(x)
    with lost("rank="):
        result.whiten()
    expected = dc.cumulant(x @ result.whitening(rank=4).T, 4)
    np.testing.assert_allclose(result.whiten(rank=4)[4].packed(), expected.packed(), atol=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_selection_agrees_with_an_svd_on_nearly_collinear_data(seed):
    rng = np.random.default_rng(seed)
    result = dc.cumulants(rng.exponential(size=(2000, 1)) + 1e-3 * rng.exponential(size=(2000, 5)))

    def score(names):
        part = result.subset(names)
        logs = [np.log(np.linalg.svd(part[d].unfold(), compute_uv=False)).sum() for d in (4, 2)]
        return logs[0] - 2 * logs[1]

    left = list(result.variables)
    for name, value in analysis.select_variables(result).scores.items():
        scores = [score([k for k in left if k != v]) for v in left]
        assert name == left.pop(np.argmax(scores))
        assert value == pytest.approx(max(scores), abs=1e-5)


def test_selection_says_when_rounding_decides():
    with lost("nearly collinear"):
        analysis.select_variables(dc.cumulants(S[:, :1] + 5e-6 * skewed(2000, 3, 1)))


def test_hosvd_finds_the_weak_directions():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    dense = np.einsum("r,ir,jr,kr", [1, 1e-5, 1e-9, 1e-10], *[rotation] * 3)
    factors = dc.SymmetricTensor.from_dense(dense, block_size=3).hosvd(4)[1]
    np.testing.assert_allclose(np.abs(factors.T @ rotation), np.eye(4), atol=1e-5)


def test_distances_of_nearly_collinear_rows():
    x = pd.DataFrame(S[:300] @ [[1, 1], [0, 5e-6]])
    with decimal.localcontext(DIGITS):
        white = Precise(exactly(x.to_numpy()), exactly(np.ones(300))).whiten("kstat").rows
    expected = np.square(white.astype(float)).sum(axis=1)
    np.testing.assert_allclose(analysis.mahalanobis(x), expected, rtol=1e-8)
