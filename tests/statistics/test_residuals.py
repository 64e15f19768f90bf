"""Residuals and trends, against least squares on the rows."""

from fractions import Fraction

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal

import daskcum as dc
from daskcum._tuning import tuning
from tests.oracles import assert_close, close, hall, least_squares_residuals, skewed

X = skewed(640, 4, seed=5)
POSITIONS = np.arange(len(X), dtype=float)
TRENDING = X + np.outer(POSITIONS, [0.01, -0.02, 0, 0.005]) + 20


def detrended(values, times, degree, weights=None):
    scaled = (times - times.mean()) / times.std()
    powers = np.polynomial.legendre.legvander(scaled / 2, degree)[:, 1:]
    return least_squares_residuals(values, powers, weights)


def assert_like(result, residuals, rtol=1e-9, **options):
    expected = dc.cumulants(residuals, max(result.orders), **options)
    assert not result[1].to_numpy().any()
    for order in result.orders[1:]:
        values = expected[order].to_numpy()
        np.testing.assert_allclose(result[order], values, rtol=0, atol=rtol * abs(values).max())


@pytest.mark.parametrize("on", [[1], [3, 0], [0, 1, 2]])
def test_residuals_are_those_of_least_squares(held, on):
    result = held(dc.cumulants, X, 5).residuals(on)
    assert result.variables == tuple(str(k) for k in range(4) if k not in on)
    assert_like(result, least_squares_residuals(np.delete(X, on, 1), X[:, on]))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("members", [{}, {"window": 640}])
def test_errors_allow_for_the_slopes(lazy, members):
    result = dc.cumulants(X, 3, errors=True, lazy=lazy, **members).residuals([0, 2])
    result = result.isel(window=0) if members else result

    def third(rows):
        first, second = least_squares_residuals(rows[:, [1, 3]], rows[:, [0, 2]]).T
        return np.mean(first * second**2)

    value, stderr, low, high = hall(third, X)
    found = [result, result.stderr, *result.interval()]
    close([each[3][0, 1, 1] for each in found], [value, stderr, low, high])


@pytest.mark.parametrize("members", [{}, {"window": 640}])
def test_collinear_and_constant_regressors_change_nothing(members):
    wider = np.column_stack([X, 2 * X[:, 0] - X[:, 1], np.full(len(X), 7.0)])
    result = dc.cumulants(wider, **members).residuals([0, 1, 4, 5])
    expected = least_squares_residuals(X[:, 2:], X[:, :2])
    assert_like(result.isel(window=0) if members else result, expected)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("members", [{}, {"window": 640}])
def test_a_missing_value_spoils_its_variable_or_as_a_regressor_all(lazy, members):
    x = X.copy()
    x[5, 1] = np.nan
    result = dc.cumulants(x, nan_policy="propagate", lazy=lazy, **members)
    assert np.isnan(result.residuals([1, 2]).describe()["std"]).all()
    spread = np.ravel(result.residuals([0, 2]).describe()["std"])
    assert np.isnan(spread[0])
    close(spread[1], least_squares_residuals(X[:, 3:], X[:, [0, 2]]).std())


def test_a_fit_that_is_nearly_exact_warns_on_blocks_and_is_right_on_rows():
    x = np.column_stack([1e5 * X[:, 0] + X[:, 1], X[:, 0]])
    with pytest.warns(dc.RoundingWarning, match="explain nearly all.*lazy=True"):
        dc.cumulants(x).residuals(1)
    expected = least_squares_residuals(X[:, 1:2], X[:, :1])
    assert_like(dc.cumulants(x, lazy=True).residuals(1), expected, 1e-8)


def test_members_that_are_too_short_still_pool():
    groups = np.repeat([0, 1], [634, 6])
    expected = [least_squares_residuals(x[:, 1:], x[:, :1]) for x in (X[:634], X[634:])]
    for estimator in (dc.cumulants, dc.moments):
        stack = estimator(X, by=groups, min_samples=10).residuals(0)
        assert np.isnan(stack.entry(0, 0)[1])
        assert_like(stack.pool().to_cumulants(), np.vstack(expected))
    assert np.isnan(dc.moments(X, by=groups, min_samples=10).standardize().entry(0, 0)[1])


def test_a_lazy_stack_sums_only_the_variables_that_are_asked_for():
    wide = np.random.default_rng(0).normal(size=(60, 3000))
    stack = dc.cumulants(wide, 6, window=30, step=30, lazy=True, detrend=1, dim=0)
    expected = signal.detrend(wide[:, 17].reshape(2, 30)).var(axis=1)
    close(stack.standardize().entry(17, 17), [1, 1])
    close(stack.entry(17, 17), expected)


@pytest.mark.parametrize("degree", [0, 1, 2, 5])
def test_a_trend_goes_by_position(held, degree):
    assert_like(
        held(dc.cumulants, TRENDING, 4, detrend=degree),
        detrended(TRENDING, POSITIONS, degree),
    )


def test_a_straight_line_is_scipys():
    assert_like(dc.cumulants(TRENDING, detrend=1), signal.detrend(TRENDING, axis=0))
    assert_close(dc.cumulants(X, detrend=False), dc.cumulants(X))
    assert dc.cumulant(TRENDING, 3, detrend=1, block_size=2).block_size == 2
    close(dc.moments(TRENDING, detrend=0)[3], dc.moments(TRENDING, central=True)[3].to_numpy())


SECONDS = np.cumsum(np.random.default_rng(1).integers(1, 500, len(X)) ** 2)
DATES = pd.Timestamp("2020-01-01") + pd.to_timedelta(SECONDS, "s")


@pytest.mark.parametrize("form", ["frame", "numbers", "xarray", "csv", "parquet", "dask"])
def test_a_trend_goes_by_the_rows_time(form, tmp_path):
    frame = pd.DataFrame(TRENDING, DATES.rename("time"), list("abcd"))
    data = {"frame": frame, "numbers": frame.set_axis(pd.Index(SECONDS / 7, name="Time"))}.get(form)
    if form == "xarray":
        data = xr.Dataset(frame).chunk(time=100)
    elif form == "dask":
        data = pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=3)
    elif data is None:
        getattr(frame, f"to_{form}")(data := tmp_path / f"x.{form}")
    assert_like(dc.cumulants(data, detrend=2), detrended(TRENDING, 1.0 * SECONDS, 2))
    last = dc.cumulants(data, detrend=2, window=100, step=60).isel(window=-1)
    assert_like(last, detrended(TRENDING[-100:], 1.0 * SECONDS[-100:], 2))


def test_a_column_named_time_that_is_no_variable_is_the_time(tmp_path):
    frame = pd.DataFrame({"time": SECONDS / 8, "y": X[:, 0] + SECONDS / 1e6})
    frame.to_csv(path := tmp_path / "x.csv", index=False)
    for data in (frame, path):
        result = dc.cumulants(data, columns=["y"], detrend=1)
        assert_like(result, detrended(X[:, :1], 1.0 * SECONDS, 1))
    unordered = dc.cumulants(frame.assign(time=X[:, 1], y=X[:, 0]), columns=["y"], detrend=1)
    assert_like(unordered, signal.detrend(X[:, 0]))


@pytest.mark.filterwarnings("ignore::daskcum.DependenceWarning")
@pytest.mark.parametrize("errors", [False, True])
@pytest.mark.parametrize("degree", [1, 2, 4])
def test_decaying_weights_weigh_the_fit(degree, errors):
    stack = dc.cumulants(
        X + 50 * POSITIONS[:, None], halflife=20, step=200, detrend=degree, errors=errors
    )
    weights = 0.5 ** (POSITIONS[::-1] / 20)
    powers = np.vander((POSITIONS - 610) / 100, degree + 1)[:, :-1]
    expected = least_squares_residuals(X, powers, weights)
    assert_like(stack.isel(window=-1), expected, 1e-7, weights=weights)


def test_dates_that_are_written_as_numbers_are_no_numbers():
    days = pd.date_range("2020-01-01", periods=len(X)).strftime("%Y%m%d").astype(int)
    result = dc.cumulants(pd.DataFrame(TRENDING, days.rename("date")), detrend=1)
    assert_like(result, signal.detrend(TRENDING, axis=0))


def test_a_detrended_stack_is_written_with_checkpoints(store):
    steep = da.from_array(X + 1e3 * POSITIONS[:, None], chunks=100)
    with dask.config.set({"daskcum.checkpoint-interval": 0}):
        dc.cumulants(steep, window=320, step=320, detrend=1).to_zarr(store)
    assert_like(dc.open_zarr(store).isel(window=0), signal.detrend(X[:320], axis=0), 1e-8)


def test_without_times_a_group_counts_its_own_rows():
    groups = np.random.default_rng(2).random(len(X)) < np.linspace(0, 1, len(X))
    stack = dc.cumulants(TRENDING, by=groups, detrend=1)
    assert_like(stack.isel(group=1), signal.detrend(TRENDING[groups], axis=0))


def test_lags_are_detrended_too():
    result = dc.cumulants(TRENDING[:, 0], lags=[0, 3], detrend=1)
    assert result.variables == ("0", "0[-3]")
    pairs = np.column_stack([TRENDING[3:, 0], TRENDING[:-3, 0]])
    assert_like(result, signal.detrend(pairs, axis=0))


def exactly_detrended(values, degree):
    """Subtract in rational numbers the projections on orthogonal polynomials."""
    left, basis = np.array(list(map(Fraction, values))), []
    for power in range(degree + 1):
        column = np.array([Fraction(k) ** power for k in range(len(values))])
        basis.append(column - sum(b * (b @ column) / (b @ b) for b in basis))
        left = left - basis[-1] * (basis[-1] @ left) / (basis[-1] @ basis[-1])
    return left.astype(float)


@pytest.mark.filterwarnings("ignore::daskcum.DependenceWarning")  # of the windows at the kink
@pytest.mark.parametrize("errors", [False, True])
@pytest.mark.parametrize("panes", [False, True])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_steep_trends_in_short_windows_keep_their_digits(degree, panes, errors, monkeypatch):
    monkeypatch.setattr(tuning, "panes_seconds", -1e9 if panes else 1e9)
    monkeypatch.setattr(tuning, "stack_piece_values", 700)
    monkeypatch.setattr(tuning, "cached_data_bytes", 0)
    steep = X[:, 0] + 1e9 + 1e3 * np.maximum(POSITIONS - 320, 0) * (POSITIONS / 320) ** (degree - 1)
    data = da.from_array(steep, chunks=150)
    stack = dc.cumulants(data, window=64, step=32, detrend=degree, errors=errors).compute()
    for k in (0, 5, 11, 18):
        expected = exactly_detrended(steep[32 * k : 32 * k + 64], degree)
        assert_like(stack.isel(window=k), expected, 1e-8)
    if errors:
        rows = np.column_stack([X[-64:, 0], POSITIONS[:64]])
        stderr = hall(lambda r: np.mean(detrended(r[:, :1], r[:, 1], degree) ** 3), rows)[1]
        np.testing.assert_allclose(stack.stderr.entry(0, 0, 0)[-1], stderr, rtol=1e-5)


@pytest.mark.parametrize("members", [{}, {"window": 320, "step": 320}])
def test_a_variable_that_is_all_trend_warns(members):
    with pytest.warns(dc.RoundingWarning, match="for '1'.*trend"):
        dc.cumulants(np.column_stack([X[:, 0], POSITIONS / 7]), detrend=1, **members)


@pytest.mark.parametrize("degree", [1, 2])
def test_nothing_is_left_of_too_few_rows_or_of_a_constant(degree):
    stack = dc.cumulants(X, window=degree + 1, detrend=degree)
    assert not stack.diagonal(2).any()
    assert not dc.cumulants(X[: degree + 1], detrend=degree)[2].to_numpy().any()
    assert not dc.cumulants(np.full(50, 0.1), window=9, detrend=degree).diagonal(4).any()


@pytest.mark.parametrize("members", [{}, {"window": 2000, "step": 2000}])
def test_only_what_the_trend_leaves_is_checked_for_drift(members):
    t = np.linspace(-1, 1, 4000)
    noise = np.random.default_rng(3).normal(size=len(t))
    assert dc.cumulants(noise + 9 * t, errors=True, detrend=1, **members).stderr is not None
    with pytest.warns(dc.DependenceWarning, match="of '0' "):
        dc.cumulants(noise + 9 * np.sin(9 * t), errors=True, detrend=1, **members)


def test_cells_on_a_cluster_and_in_a_store(client, store):
    cube = da.from_array(TRENDING.reshape(-1, 2, 2), chunks=(200, 1, 1))
    dc.cumulants(cube, keep=1, detrend=2, errors=True).to_zarr(store)
    member = dc.open_zarr(store).isel(dim_1=1)
    assert_like(member, detrended(TRENDING[:, 2:], POSITIONS, 2))
    assert_close(member.stderr, dc.cumulants(TRENDING[:, 2:], detrend=2, errors=True).stderr, 1e-7)


def test_rolling_the_plan_and_the_command(cli, tmp_path, store):
    for lazy in (False, True):
        *_, (first, last) = dc.rolling(TRENDING, window=100, step=90, detrend=2, lazy=lazy)
        assert_like(last, detrended(TRENDING[first : first + 100], POSITIONS[:100], 2))
    large = da.zeros((10**8, 3), chunks=(10**6, 3))
    with_trend = dc.plan(large, detrend=1)
    assert (with_trend.n_variables, with_trend.n_passes) == (3, 3)
    np.save(path := tmp_path / "x.npy", TRENDING)
    cli("compute", path, "-o", store, "--detrend", "1")
    assert_like(dc.open_zarr(store), signal.detrend(TRENDING, axis=0))


def test_bad_requests_name_their_cause():
    with pytest.raises(TypeError, match="1 for a straight line"):
        dc.cumulants(X, detrend="linear")
    with pytest.raises(ValueError, match="detrend"):
        dc.cumulants(X, detrend=-1)
    with pytest.raises(ValueError, match=r"detrend= must run along one dimension"):
        dc.cumulants(X.reshape(-1, 2, 2), dim=(0, 1), detrend=1)
    with pytest.raises(ValueError, match="a variable besides"):
        dc.cumulants(X).residuals(range(4))
    with pytest.raises(TypeError, match="unexpected keyword argument 'detrend'"):
        dc.analysis.shrink(X, detrend=1)
    frame = pd.DataFrame(X, DATES.where(POSITIONS != 3))
    with pytest.raises(ValueError, match="the rows' time"):
        dc.cumulants(frame, detrend=1)
    assert dc.cumulants(frame, detrend=1, nan_policy="omit").n_omitted == 1


class TestAMatrixForEachMember:
    groups = np.repeat(list("pqrs"), 160)
    frame = pd.DataFrame(X + 1e3, columns=list("abcd"))
    matrices = xr.DataArray(
        np.random.default_rng(4).normal(size=(4, 2, 4)),
        {"group": list("pqrs"), "new": ["u", "v"], "old": list("abcd")},
    )

    @pytest.mark.parametrize("lazy", [False, True])
    def test_it_is_matched_by_labels_and_keeps_errors(self, lazy, monkeypatch):
        monkeypatch.setattr(tuning, "box_values", 3000)
        shuffled = self.matrices[::-1, :, [2, 0, 1, 3]].transpose("old", "group", "new")
        stack = dc.cumulants(self.frame, by=self.groups, errors=True, lazy=lazy).transform(shuffled)
        assert stack.variables == ("u", "v")
        for label, matrix in zip("pqrs", self.matrices.values, strict=True):
            expected = dc.cumulants(
                self.frame.to_numpy()[self.groups == label] @ matrix.T, errors=True
            )
            for order in expected:
                close(stack.sel(group=label)[order], expected[order].to_numpy())
                close(stack.sel(group=label).stderr[order], expected.stderr[order].to_numpy())

    def test_nan_spoils_only_its_own_new_variable(self):
        matrices = self.matrices.values.copy()
        matrices[1, 0, 2] = np.nan
        stack = dc.cumulants(self.frame, by=self.groups).transform(matrices)
        for order in (1, 4):
            assert np.argwhere(np.isnan(stack.diagonal(order).values)).tolist() == [[1, 0]]

    def test_bad_matrices_are_refused(self):
        stack = dc.cumulants(self.frame, by=self.groups)
        with pytest.raises(ValueError, match="each label along 'group'"):
            stack.transform(self.matrices[1:])
        with pytest.raises(ValueError, match="one dimension for the new variables"):
            stack.transform(self.matrices.rename(group="other"))
        with pytest.raises(ValueError, match="after nothing or the stack's"):
            stack.transform(self.matrices.values[1:])
