import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr

import daskcum as dc
from daskcum._cli import main
from daskcum._tuning import tuning
from tests.oracles import assert_close, indices, skewed
from tests.statistics.chains import ESTIMATORS

X = skewed(700, 9)
SINGLE = {"precision": "single"}


def error(x, order, **options):
    """Give the worst error, over the mean absolute product of the centred variables."""
    z = x.astype(np.longdouble)
    z -= z.mean(axis=0)
    products = z[:, np.array(list(indices(x.shape[1], order)))].prod(axis=2)
    found = dc.moment(x, order, central=True, **SINGLE, **options).packed()
    return np.max(np.abs(found - products.mean(axis=0)) / np.abs(products).mean(axis=0))


@pytest.mark.parametrize("scale", [1, 1e-20, 1e20, np.array([1e-20, 1, 1e20])])
@pytest.mark.parametrize("order", [2, 4, 10])
def test_high_orders_neither_overflow_nor_underflow(order, scale):
    assert 1e-9 < error((X[:, :3] + 1e9) * scale, order) < 3e-6


def test_order_twenty():
    assert 1e-9 < error(X[:, :2], 20) < 5e-6


@pytest.mark.parametrize("t", [100, 10_000, 300_000])
def test_the_error_does_not_grow_with_the_samples(t):
    rng = np.random.default_rng(0)
    assert error(rng.exponential(size=(t, 3)), 4) < 1e-6
    assert error(0.1 * (rng.random((t, 3)) < 0.3), 4) < 3e-6


def test_a_range_that_float32_cannot_hold_keeps_its_digits():
    x = np.abs(X[:, :2])
    x[0] = 1e30, 0
    found = dc.moment(x, 4, **SINGLE)
    assert found[0, 0, 0, 1] == pytest.approx(np.mean(x[:, 0] ** 3 * x[:, 1]), rel=1e-5)
    weights = np.append(1, np.full(699, 1e-60))
    found = dc.moment(np.vstack([[0, 0], x[1:]]), 2, weights=weights, **SINGLE)
    assert found[1, 1] == pytest.approx(1e-60 * np.sum(x[1:, 1] ** 2), rel=1e-5, abs=0)


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("errors", [False, True])
def test_with_weights_missing_values_errors_and_blocks(kind, errors, monkeypatch):
    monkeypatch.setattr(tuning, "cached_data_bytes", 0)
    x = X.copy()
    x[5, 1], x[:, 2] = np.nan, 7
    errors = errors and ("bound" if kind == "moment" else True)
    options = {"weights": np.arange(700) % 4, "nan_policy": "omit", "errors": errors}
    expected = ESTIMATORS[kind](x, **options)
    for data, size in [(x, 4), (da.from_array(x, (150, -1)), None)]:
        found = ESTIMATORS[kind](data, block_size=size, **options, **SINGLE).compute()
        assert_close(found, expected, 1e-5)
        assert not np.allclose(found[4].packed(), expected[4].packed(), rtol=1e-11, atol=0)
        assert found[1] == expected[1]
        if errors:
            assert_close(found.stderr, expected.stderr, 1e-4)


def test_missing_values_spoil_only_their_variable():
    x = X.copy()
    x[3, 0] = np.nan
    found = dc.cumulants(x, nan_policy="propagate", **SINGLE)
    assert_close(found, dc.cumulants(x, nan_policy="propagate"), 1e-5)


def test_lazy_steps_on_a_cluster(client):
    lazy = dc.cumulants(da.from_array(X, (200, -1)), **SINGLE)
    assert "single" in repr(lazy)
    assert_close(lazy.whiten(), dc.cumulants(X).whiten(), 1e-4)


def test_a_store_records_it_and_resumes_only_with_it(store):
    dc.cumulants(X, **SINGLE).to_zarr(store)
    attributes = zarr.open_group(store, mode="r").attrs["daskcum"]
    assert (attributes["precision"], attributes["format"]) == ("single", 1)
    assert "single" in repr(dc.open_zarr(store))
    with pytest.raises(ValueError, match="another precision"):
        dc.cumulants(X).to_zarr(store, resume=True)


HEDGED = np.column_stack([X[:, 0], X[:, 0] + 0.05 * X[:, 1]])


@pytest.mark.parametrize(
    "step",
    [
        lambda r, _: r.transform([[1, -1]]),
        lambda r, _: r.whiten(),
        lambda r, _: r[4].contract([1, -1]),
        lambda r, _: (2 * r[4]).contract([1, -1]),
        lambda r, _: dc.merge(dc.cumulants(HEDGED), r).transform([[1, -1]]),
        lambda r, _: dc.TensorSet.from_tensors(dict(r)).transform([[1, -1]]),
        lambda r, path: (r.to_zarr(path), dc.open_zarr(path).transform([[1, -1]]).compute()),
    ],
)
def test_the_warnings_of_rounding_know_of_it(step, tmp_path):
    step(dc.cumulants(HEDGED), tmp_path / "double")
    with pytest.warns(UserWarning, match="rounding.*Double precision"):
        step(dc.cumulants(HEDGED, **SINGLE), tmp_path / "single")


def test_harmless_steps_get_no_warning():
    def steps(result):
        return result.standardize().transform(np.ones((1, 9))).to_moments(central=True)

    assert_close(steps(dc.cumulants(X, **SINGLE)), steps(dc.cumulants(X)), 1e-5)


def test_the_command_and_the_plan(tmp_path):
    pd.DataFrame(X).add_prefix("x").to_csv(tmp_path / "x.csv", index=False)
    out = str(tmp_path / "out.zarr")
    main(["compute", str(tmp_path / "x.csv"), "--output", out, "--precision", "single"])
    assert "single" in repr(dc.open_zarr(out))
    x = da.zeros((10**6, 60))
    assert dc.plan(x, **SINGLE).seconds < 0.7 * dc.plan(x).seconds


def test_refusals():
    with pytest.raises(ValueError, match="'double' or 'single'"):
        dc.cumulants(X, precision="half")


def test_errors_of_huge_counts():
    options = {"weights": (1 + np.arange(700) % 4) * 10**14, "errors": True}
    expected = dc.cumulants(X, **options).stderr
    assert_close(dc.cumulants(X, **options, **SINGLE).stderr, expected, 1e-4)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("lazy", [False, True])
def test_a_singular_covariance_is_noticed(seed, lazy):
    x = skewed(1000, 3, seed)
    result = dc.cumulants(np.column_stack([x, x[:, 0] + x[:, 1]]), lazy=lazy, **SINGLE)
    for step in (dc.analysis.select_variables, lambda r: r.whiten().compute()):
        with pytest.raises(ValueError, match="singular"):
            step(result)
