import itertools

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskcum as dc
from daskcum._tuning import tuning
from daskcum.analysis import shrink
from daskcum.analysis._portfolios import shrinkage
from tests.oracles import assert_close, close, skewed

TARGETS = ["independent", "identical", "factor"]
F = skewed(60, 1, 1)[:, 0] - 3
X = skewed(60, 4) + np.outer(F, [1, -0.5, 0.2, 0])
FRAME = pd.DataFrame(X, pd.date_range("2020", periods=60), list("abcd"))

pytestmark = pytest.mark.filterwarnings("ignore::daskcum.ShrinkageWarning")


def options(target, factor=F):
    return {"target": target, "factor": factor if target == "factor" else None}


def dense_model(shares, target, order):
    """Give the sample's tensor and the target, entry by entry, for rows with these shares."""
    z, f = X - shares @ X, F - shares @ F
    v, own = shares @ z**2, shares @ z**order
    beta = (shares * f) @ z / (shares @ f**2) * (target == "factor")
    covariance = np.outer(beta, beta) * (shares @ f**2)
    np.fill_diagonal(covariance, v)
    if target == "identical":
        covariance, own = np.eye(4) * np.sqrt(np.mean(v**2)), np.full(4, own.mean())
    kappa = shares @ f**order - (order == 4) * 3 * (shares @ f**2) ** 2
    sample, model = np.zeros((2, *[4] * order), shares.dtype)
    for index in itertools.product(range(4), repeat=order):
        sample[index] = shares @ z[:, index].prod(axis=1)
        model[index] = kappa * beta[list(index)].prod()
        if order == 4:
            i, j, k, m = index
            pairs = [((i, j), (k, m)), ((i, k), (j, m)), ((i, m), (j, k))]
            model[index] += sum(covariance[a] * covariance[b] for a, b in pairs)
        if len(set(index)) == 1:
            model[index] = own[index[0]]
    return np.array([sample, model])


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("order", [2, 3, 4])
def test_against_the_influence_of_each_row_on_the_dense_tensors(target, order):
    equal = np.full(60, 1 / 60)
    sample, model = dense_model(equal, target, order)
    moves = 1e-30j * (np.eye(60) - equal)
    influences = np.array([dense_model(equal + move, target, order).imag * 1e30 for move in moves])
    of_sample, of_model = influences.swapaxes(0, 1)
    best = (of_sample * (of_sample - of_model)).sum() / 60**2 / ((model - sample) ** 2).sum()

    result, intensity = shrink(X, order, **options(target))
    assert intensity[order] == pytest.approx(min(best, 1), rel=1e-10)
    close(result[order].to_numpy(), sample + min(best, 1) * (model - sample))
    close(shrink(X, order, intensity=1, **options(target)).result[order].to_numpy(), model)
    assert (result.kind, result.n_samples, list(result)) == (
        "central_moment",
        60,
        [*range(1, order + 1)],
    )
    close(result.to_cumulants()[1].packed(), X.mean(axis=0))


@pytest.mark.parametrize("target", TARGETS)
def test_the_intensity_ignores_units_offsets_and_the_order_of_columns(target):
    expected = shrink(X, **options(target)).intensity
    for x, f in [(1e-60 * X, 1e9 * F), (1e60 * X, -F), (X[:, ::-1], F), (X + 1e6, F - 1e6)]:
        np.testing.assert_allclose(shrink(x, **options(target, f)).intensity, expected, rtol=1e-8)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("fits", [True, False])
def test_out_of_core_in_many_blocks(target, fits, anywhere, monkeypatch, store):
    expected = shrink(X, **options(target))
    monkeypatch.setattr(tuning, "cached_data_bytes", 0)
    monkeypatch.setattr(tuning, "block_entries", 20)
    monkeypatch.setattr(shrinkage, "fits_memory", lambda _: fits)
    found = shrink(da.from_array(X, (17, 3)), **options(target, da.from_array(F, 25)))
    close(found.intensity, expected.intensity)
    found.result.to_zarr(store)
    assert_close(dc.open_zarr(store), expected.result)


def test_the_factor_is_matched_to_the_rows(tmp_path):
    expected, market = shrink(FRAME, **options("factor")), pd.Series(F, FRAME.index)
    FRAME.assign(market=F).to_csv(tmp_path / "x.csv", index=False)
    FRAME.to_csv(tmp_path / "y.csv", index=False)
    for data, factor in [
        (FRAME, market[::-1]),
        (FRAME.assign(market=F), "market"),
        (tmp_path / "x.csv", "market"),
        (tmp_path / "y.csv", F),
        (dd.from_pandas(FRAME.assign(market=F), 3), "market"),
        (dd.from_pandas(FRAME, 3), dd.from_pandas(market, 3)),
        (xr.DataArray(FRAME).assign_coords(market=("dim_0", F)), "market"),
    ]:
        found = shrink(data, target="factor", factor=factor)
        assert found.result.variables == tuple("abcd")
        close(found.intensity, expected.intensity)
        assert_close(found.result, expected.result)


def test_missing_values():
    x, f = X.copy(), F.copy()
    x[:5, 0] = f[5:9] = np.nan
    found = shrink(x, nan_policy="omit", **options("factor", f))
    assert_close(found.result, shrink(X[9:], **options("factor", F[9:])).result)
    assert found.result.n_omitted == 9

    ragged = shrink(x, nan_policy="pairwise", intensity=found.intensity).result
    whole = dc.moments(x, central=True, nan_policy="pairwise")
    close(ragged[4].diagonal(), whole[4].diagonal())
    close(ragged[3][0, 1, 2], (1 - found.intensity[3]) * whole[3][0, 1, 2])
    with pytest.raises(ValueError, match="pairwise"):
        dc.merge(ragged, ragged)


def test_given_intensities():
    estimated, found = shrink(X), shrink(X, intensity={2: 0, 4: 0.5})
    assert found.intensity.to_dict() == {2: 0, 3: estimated.intensity[3], 4: 0.5}
    close(found.result[2].to_numpy(), np.cov(X.T, bias=True))


@pytest.mark.parametrize("x", [X[:, :1], np.ones((9, 2)), X[:1]])
@pytest.mark.parametrize("target", TARGETS[:2])
def test_a_sample_that_is_its_own_target(x, target):
    result, intensity = shrink(x, target=target)
    assert not intensity.any()
    assert_close(result, dc.moments(x, central=True))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"order": 5}, "from 2 to 4"),
        ({"target": "identity"}, "target must be"),
        ({"target": "factor"}, "go together"),
        ({"factor": F}, "go together"),
        (options("factor", F[1:]), "59 values of the factor"),
        (options("factor", "market"), "for the factor"),
        (options("factor", np.zeros(60)), "does not vary"),
        (options("factor", pd.Series(F, np.arange(60) + 1)), "labels of the factor"),
        (options("factor", np.append(F[1:], np.nan)), "'the factor' has missing"),
        ({"intensity": 1.5}, "from 0 to 1"),
        ({"intensity": {1: 0.5}}, "not among"),
        ({"nan_policy": "skip"}, "nan_policy must be"),
        ({"weights": F}, "not negative"),
        ({"central": True}, "unexpected keyword"),
        ({"kind": "kstat"}, "kind must be"),
        ({"target": []}, "target must be"),
        ({"target": ["simaan", "simaan"]}, "twice"),
        ({"target": "simaan", "order": 2}, "says nothing of order 2"),
        ({"target": "simaan", "intensity": {4: 0.5}}, "says nothing of order 4"),
        ({"target": ["simaan", "identical"], "intensity": 0.5}, "each of the targets"),
        ({"target": ["simaan", "identical"], "intensity": {3: [0.7, 0.7]}}, "the sum"),
        ({"target": "factor", "factor": np.empty((60, 0))}, "no columns"),
        (options("factor", FRAME[["a"]].assign(g=0.0)), r"factor 2 \(g\) does not vary"),
        ({"lazy": "yes"}, "lazy must be"),
    ],
)
def test_refusals(given, message):
    with pytest.raises((ValueError, TypeError, KeyError), match=message):
        shrink(FRAME, **given)


@pytest.mark.parametrize("volatility", [0.2, 5])
def test_assets_listed_in_an_unusual_market_keep_their_own_moments(volatility):
    f = F * np.where(np.arange(60) < 40, 1, volatility)
    x = X + f[:, None]
    x[:40, 1:] = np.nan
    ragged = shrink(x, nan_policy="pairwise", intensity=1, **options("factor", f)).result[2]
    late = shrink(x[40:, 1:], intensity=1, **options("factor", f[40:])).result[2]
    close(ragged[1:, 1:], late.to_numpy())
    assert np.linalg.eigvalsh(ragged.to_numpy())[0] > 0


def test_codes_in_the_factor_and_a_result_in_the_place_of_data():
    coded = options("factor", np.append(F[:-1], -99))
    found = shrink(X, nan_policy="omit", na_values=-99, **coded).result
    assert_close(found, shrink(X[:-1], **options("factor", F[:-1])).result)
    with pytest.raises(TypeError, match="not a result"):
        shrink(found)
