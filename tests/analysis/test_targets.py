"""Every target and its intensity, against dense tensors that are filled entry by entry."""

import itertools
import pickle
from collections import defaultdict

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize

import daskcum as dc
from daskcum import analysis
from daskcum._tuning import tuning
from daskcum.analysis import shrink
from tests.oracles import assert_close, close, skewed

pytestmark = pytest.mark.filterwarnings("ignore::daskcum.ShrinkageWarning")

F = skewed(96, 2, 1) - 1
X = skewed(96, 5) * [1, 2, 0.5, 1, 1] + F @ [[1, -0.5, 0.2, 0, 1], [0.3, 1, 0, 0.5, -1]]
W = np.array([0.5, -0.2, 0.3, 0.4, 0.1])
NAMES = ["independent", "identical", "one", "two", "elliptical", "constant_correlation", "simaan"]
KINDS = ["central_moment", "cumulant"]
each_target = pytest.mark.parametrize("name", NAMES)


def options(name, f=F):
    factor = {"one": f[:, 0], "two": f}.get(name)
    return {"target": name if factor is None else "factor", "factor": factor}


def paired(a):
    return sum(np.einsum(f"{modes}->ijkl", a, a) for modes in ("ij,kl", "ik,jl", "il,jk"))


def cumulants_of(x, p):
    z = x - p @ x
    m = {
        d: np.einsum(p, [9], *itertools.chain(*((z, [9, k]) for k in range(d))), range(d))
        for d in (2, 3, 4)
    }
    return m | {4: m[4] - paired(m[2])}


def with_diagonal(tensor, values):
    np.fill_diagonal(tensor, values)
    return tensor


def own(tensor):
    return np.einsum(tensor, [0] * tensor.ndim, [0])


def of_factors(f, p):
    slopes = np.linalg.solve((f - p @ f).T * p @ f, (f - p @ f).T * p @ X)
    shared, residuals = cumulants_of(f @ slopes, p), cumulants_of(X - f @ slopes, p)
    if f.shape[1] == 1:
        return {d: with_diagonal(shared[d], own(t)) for d, t in cumulants_of(X, p).items()}
    return {d: with_diagonal(t, own(t) + own(residuals[d])) for d, t in shared.items()}


def constant_correlation(moments, p):
    s, q, h = ((p @ (X - p @ X) ** d) ** power for d, power in [(2, 1 / 2), (4, 1 / 4), (6, 1 / 2)])
    scales = {
        (1, 1): lambda i, j: s[i] * s[j],
        (2, 1): lambda i, j: q[i] ** 2 * s[j],
        (1, 1, 1): lambda i, j, k: (
            (s[i] * q[j] * q[k] + q[i] * s[j] * q[k] + q[i] * q[j] * s[k]) / 3
        ),
        (3, 1): lambda i, j: h[i] * s[j],
        (2, 2): lambda i, j: (q[i] * q[j]) ** 2,
        (2, 1, 1): lambda i, j, k: q[i] ** 2 * q[j] * q[k],
        (1, 1, 1, 1): lambda *four: q[list(four)].prod(),
    }
    target, patterns = {d: t.copy() for d, t in moments.items()}, defaultdict(dict)
    for index in itertools.chain(*(np.ndindex(t.shape) for t in moments.values())):
        distinct = sorted(set(index), key=index.count, reverse=True)
        if len(distinct) > 1:
            pattern = tuple(map(index.count, distinct))
            patterns[pattern][index] = scales[pattern](*distinct)
    for entries in patterns.values():
        rho = np.mean([moments[len(index)][index] / scale for index, scale in entries.items()])
        for index, scale in entries.items():
            target[len(index)][index] = rho * scale
    return target | {4: target[4] - paired(target[2])}


def dense(name, kind, p):
    """Give the sample's tensors, or a target's, for rows with these shares."""
    k = cumulants_of(X, p)
    match name:
        case "independent":
            k = {d: with_diagonal(0 * t, own(t)) for d, t in k.items()}
        case "identical":
            squares = np.sqrt(np.mean(own(k[2]) ** 2)) * np.eye(5)
            k = {d: with_diagonal(0 * t, own(t).mean()) for d, t in k.items()}
            return k | {4: k[4] + paired(squares) * (kind != "cumulant")}
        case "one" | "two":
            k = of_factors(F[:, : 1 + (name == "two")], p)
        case "elliptical":
            k |= {3: 0 * k[3], 4: np.mean(own(k[4]) / own(k[2]) ** 2) / 3 * paired(k[2])}
        case "constant_correlation":
            k = constant_correlation(k | {4: k[4] + paired(k[2])}, p)
        case "simaan":
            k[3] = np.einsum("i,j,k", *[np.cbrt(own(k[3]))] * 3)
    return k | {4: k[4] + paired(k[2]) * (kind != "cumulant")}


EQUAL = np.full(96, 1 / 96)


@each_target
@pytest.mark.parametrize("kind", KINDS)
def test_the_target_with_weights(name, kind):
    weights = np.linspace(0.1, 2, 96)
    found = shrink(X, kind=kind, intensity=1, weights=weights, block_size=2, **options(name)).result
    assert found.kind == kind
    for order, tensor in dense(name, kind, weights / weights.sum()).items():
        np.testing.assert_allclose(found[order].to_numpy(), tensor, atol=1e-11)


def jackknife_sums(names, kind, order):
    shares = [np.where(np.arange(96) // 3 == batch, 0, 1 / 93) for batch in range(32)]
    each = np.array(
        [[dense(name, kind, p)[order].ravel() for name in [None, *names]] for p in [EQUAL, *shares]]
    )
    gaps, changes = each[0, 1:] - each[0, 0], each[1:] - each[1:].mean(axis=0)
    gains = 31 / 32 * np.einsum("be,bae->a", changes[:, 0], changes[:, :1] - changes[:, 1:])
    return gaps @ gaps.T, gains


@pytest.mark.parametrize(
    ("name", "kind", "order"),
    [
        *((name, "cumulant", 4) for name in NAMES[:-1]),
        *((name, "central_moment", 3) for name in NAMES[3:]),
        ("two", "central_moment", 4),
        ("constant_correlation", "cumulant", 2),
    ],
)
def test_the_intensity_by_the_jackknife(name, kind, order):
    distances, gains = jackknife_sums([name], kind, order)
    result, intensity = shrink(X, kind=kind, **options(name))
    assert intensity[order] == pytest.approx(np.clip(gains[0] / distances[0, 0], 0, 1), rel=1e-8)
    sample, target = (dense(each, kind, EQUAL)[order] for each in (None, name))
    np.testing.assert_allclose(
        result[order].to_numpy(), sample + intensity[order] * (target - sample), atol=1e-10
    )


def test_several_targets_share_the_intensity():
    names = ["independent", "one", "elliptical", "simaan"]
    targets = {"target": ["independent", "factor", "elliptical", "simaan"], "factor": F[:, 0]}
    result, intensity = shrink(X, kind="cumulant", **targets)
    assert intensity.loc[2, ["elliptical", "simaan"]].tolist() == [0, 0]
    for order in (3, 4):
        distances, gains = jackknife_sums(names, "cumulant", order)
        best = optimize.minimize(
            lambda x, a=distances, b=gains: (x @ a @ x / 2 - b @ x) / a.max(),
            np.zeros(4),
            bounds=[(0, 1)] * 3 + [(0, order == 3)],
            constraints=optimize.LinearConstraint(np.ones(4), ub=1),
            tol=1e-15,
        )
        np.testing.assert_allclose(intensity.loc[order], best.x, atol=1e-5)
        sample, *each = (dense(name, "cumulant", EQUAL)[order] for name in [None, *names])
        mixed = sample + np.tensordot(intensity.loc[order], each - sample, 1)
        np.testing.assert_allclose(result[order].to_numpy(), mixed, atol=1e-10)
    for given in (intensity.iloc[::-1, ::-1], {4: intensity.loc[4].tolist(), 2: intensity.loc[2]}):
        assert_close(shrink(X, kind="cumulant", intensity=given, **targets).result, result)


@each_target
@pytest.mark.parametrize("kind", KINDS)
def test_a_lazy_result_answers_as_its_tensors_do(name, kind):
    (lazy, intensity), expected = (
        shrink(X, kind=kind, lazy=each, **options(name)) for each in (True, False)
    )
    close(intensity, expected.intensity)
    lazy, computed, matrix = (
        pickle.loads(pickle.dumps(lazy)),
        expected.result,
        [W, W[::-1], np.eye(5)[1]],
    )
    for question in (
        lambda r: r.describe(),
        lambda r: r.entry(0, 1, 1, 3),
        lambda r: r[4][:, 2, :3, 0],
        lambda r: r[4].contract(W, 2).to_numpy(),
        lambda r: r.subset([3, 1]).transform([[1, 2]]).diagonal(),
        lambda r: r.transform(matrix)[4].packed(),
        lambda r: r.to_moments().transform(matrix)[4].packed(),
        lambda r: r.standardize().transform(matrix)[4].packed(),
        lambda r: r.whiten(2)[3].packed(),
        lambda r: r.whitening(),
        lambda r: analysis.portfolio(r, W),
        lambda r: analysis.portfolio_gradient(r, W),
        lambda r: analysis.portfolio_hessian(r, W)[4],
    ):
        np.testing.assert_allclose(question(lazy), question(computed), rtol=1e-9, atol=1e-10)


@each_target
@pytest.mark.parametrize("kind", KINDS)
def test_the_objective_on_the_rows(name, kind, monkeypatch):
    monkeypatch.setattr(tuning, "route_saving_seconds", np.inf)
    lazy, factors = shrink(X, kind=kind, lazy=True, **options(name)).result, {2: 1, 3: -2, 4: 0.5}
    for step in (
        lambda r: r,
        lambda r: r.to_moments(),
        lambda r: r.transform(X[:5]).to_cumulants(),
    ):
        on_rows, on_blocks = (
            analysis.portfolio_objective(step(r), factors) for r in (lazy, lazy.compute())
        )
        for ours, theirs in zip(on_rows, on_blocks, strict=True):
            np.testing.assert_allclose(ours(W), theirs(W), rtol=1e-9)


@each_target
def test_errors_hold_the_intensity_fixed(name):
    result, intensity = shrink(X, kind="cumulant", batches=4, **options(name))
    kept = [np.arange(96) // 24 != batch for batch in range(4)]
    each = [
        shrink(X[k], kind="cumulant", intensity=intensity, **options(name, F[k])).result
        for k in kept
    ]
    for order in (2, 3, 4):
        spread = np.sqrt(3) * np.std([r[order].packed() for r in each], axis=0)
        np.testing.assert_allclose(result.stderr[order].packed(), spread, rtol=1e-8, atol=1e-12)


@each_target
def test_rows_that_stay_where_they_are(name, anywhere, monkeypatch):
    weights = np.linspace(1, 2, 96)
    expected = shrink(X, kind="cumulant", weights=weights, **options(name))
    monkeypatch.setattr(tuning, "cached_data_bytes", 0)
    monkeypatch.setattr(tuning, "joined_bytes", 0)
    found = shrink(da.from_array(X, (40, 3)), kind="cumulant", weights=weights, **options(name))
    close(found.intensity, expected.intensity)
    assert_close(found.result, expected.result)


def test_the_targets_replicates_are_dealt_as_the_samples_are():
    counts = {"weights": np.tile([0.5, 1.5], 48), "weight_type": "counts", "errors": True}
    target = shrink(X, kind="cumulant", intensity=1, **counts).result
    close(target.stderr.diagonal(), dc.cumulants(X, **counts).stderr.diagonal())


def test_counts_are_repeated_rows():
    counts = np.arange(96) % 3
    found = shrink(X, weights=counts, **options("one"))
    expected = shrink(X.repeat(counts, 0), **options("one", F.repeat(counts, 0)))
    close(found.intensity, expected.intensity)
    close(shrink(X, weights=np.full(96, 0.3)).intensity, shrink(X).intensity)


@pytest.mark.parametrize("name", NAMES[:3])
def test_pairs_of_rows_give_the_intensity_of_the_tensors(name, monkeypatch):
    x, f = skewed(30, 40) + F[:30, :1], F[:30]
    by_pairs = shrink(x, lazy=True, **options(name, f)).intensity
    monkeypatch.setattr(tuning, "cached_data_bytes", 0)
    close(shrink(da.from_array(x), lazy=True, **options(name, f)).intensity, by_pairs)


def test_groups_of_variables_estimate_the_jackknife(monkeypatch):
    x = pd.DataFrame(skewed(200, 36) + skewed(200, 3, 1)[:, np.arange(36) % 3]).add_prefix("x")
    given = {"kind": "cumulant", "target": "constant_correlation", "lazy": True}
    exact = shrink(x, **given).intensity
    monkeypatch.setattr(tuning, "intensity_entries", 10_000)
    estimated = shrink(x, **given).intensity
    np.testing.assert_allclose(estimated, exact, rtol=0.1)
    assert estimated[4] != exact[4]
    close(shrink(x.iloc[:, ::-1], **given).intensity, estimated)


def test_a_tensor_too_large_to_make_is_not_made():
    f = skewed(50, 1, 1)
    x = skewed(50, 5000) + f
    result, intensity = shrink(x, dim=0, target="factor", factor=f, intensity={2: 0.5, 3: 1, 4: 0})
    assert intensity.tolist() == [0.5, 1, 0]
    close(
        analysis.portfolio(result, np.ones(5000))[4],
        dc.moment(x.sum(axis=1), 4, central=True).packed(),
    )
    close(result.diagonal(3), dc.moments(x, 3, dim=0, central=True, lazy=True).diagonal())


@pytest.mark.parametrize("target", ["independent", "constant_correlation", "elliptical"])
def test_cumulants_leave_gaussian_data_gaussian(target):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(120, 20)) + 2 * rng.normal(size=(120, 1))
    k = analysis.portfolio(shrink(x, kind="cumulant", target=target).result, np.ones(20))
    sample = analysis.portfolio(dc.cumulants(x), np.ones(20))
    assert abs(k[4] / k[2] ** 2) <= max(0.05, abs(sample[4] / sample[2] ** 2))


def test_central_moments_that_change_a_gaussians_kurtosis_warn():
    """These rows have the fourth moments of a Gaussian exactly."""
    grid = np.array(list(itertools.product([-(3**0.5), 0, 0, 0, 0, 3**0.5], repeat=3)))
    x, intensity = grid + grid[:, :1], {2: 0.1, 3: 0.5, 4: 0.5}
    m = analysis.portfolio(shrink(x, intensity=intensity).result, np.ones(3))
    with pytest.warns(dc.ShrinkageWarning, match=f"thins.*{m[4] / m[2] ** 2:.2f}.*kind='cumulant'"):
        shrink(x, intensity=intensity)
    close(shrink(x, intensity=intensity, kind="cumulant").result[4].packed() + 1, 1)


@each_target
def test_a_panel_with_no_complete_row(name):
    x = np.column_stack([X, np.full(96, np.nan)])
    x[:50, 0] = x[46:, 1] = x[10:20, 2] = np.nan
    given = {"kind": "cumulant", "nan_policy": "pairwise", **options(name)}
    result, intensity = shrink(x, **given)
    assert intensity.between(0, 1).all()
    assert intensity[3] > 0
    sample, target = (
        dc.cumulants(x, nan_policy="pairwise")[3],
        shrink(x, intensity=1, **given).result[3],
    )
    assert np.isnan(sample[0, 1, 2])
    close(result[3][0, 1, 2], target[0, 1, 2])
    close(result[3][0, 2, 3], sample[0, 2, 3] + intensity[3] * (target[0, 2, 3] - sample[0, 2, 3]))
    assert np.isfinite(result[3][:5, :5, :5]).all()
    assert np.isnan(result[3][5]).all()


@each_target
def test_missing_values_may_spoil_only_their_own_variable(name):
    x = np.column_stack([X, np.append(np.nan, F[1:, 1])])
    found = shrink(x, kind="cumulant", nan_policy="propagate", **options(name))
    expected = shrink(X, kind="cumulant", **options(name))
    close(found.intensity, expected.intensity)
    assert_close(found.result.subset(range(5)), expected.result)
    assert np.isnan(found.result[4][5]).all()


def test_forms_of_several_factors(tmp_path):
    expected, days = shrink(X, **options("two")), pd.date_range("2020", periods=96, name="time")
    frame, factors = pd.DataFrame(X, days).add_prefix("x"), pd.DataFrame(F, days, ["f", "g"])
    frame.join(factors).to_csv(tmp_path / "x.csv", index=False)
    dataset = xr.Dataset(
        {"x": (("time", "asset"), X), "f": ("time", F[:, 0]), "g": ("time", F[:, 1])}
    )
    for data, factor in [
        (frame, factors[::-1]),
        (frame.join(factors), ["g", "f"]),
        (frame.join(factors.f), [factors.g, "f"]),
        (tmp_path / "x.csv", ["f", "g"]),
        (dataset, ["f", "g"]),
        (X, (F * [1e9, 1e-9]).tolist()),
        (X, np.column_stack([F, F.sum(axis=1)])),
    ]:
        found = shrink(data, target="factor", factor=factor)
        close(found.intensity, expected.intensity)
        close(found.result[4].packed(), expected.result[4].packed())


def test_a_factor_has_no_lags():
    found = shrink(X[:, :2], lags=1, **options("one"))
    expected = shrink(np.hstack([X[1:, :2], X[:-1, :2]]), **options("one", F[1:]))
    close(found.result[4].packed(), expected.result[4].packed())
