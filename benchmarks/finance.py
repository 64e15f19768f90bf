"""Pairwise moments, shrinkage and optimal portfolios."""

import importlib.util
import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import LinearConstraint

import daskcum as dc
from benchmarks.tools import best, gb, isolated, peak_memory, samples, table, timed

TARGETS = ["independent", "identical", "factor"]
#: Above 50 assets, Riskfolio-Lib leaves its exact model for an approximation.
RISKFOLIO_SIZES = (20, 50)


def market_model(rng, t, loadings):
    """Give skewed returns, and the market that they share."""
    draws = (4 - rng.gamma(4, size=(t, len(loadings) + 1))) / 2
    return np.outer(draws[:, 0], loadings) + draws[:, 1:], draws[:, 0]


def finance():
    warnings.simplefilter("ignore", dc.ShrinkageWarning)
    rows = []

    def row(job, baseline, pair):
        ours, theirs = best(*pair, repeats=5)
        times = [f"{1e3 * each:,.0f} ms" for each in (ours, theirs)]
        rows.append([job, times[0], baseline, times[1], f"**{ours / theirs:.1f}**"])

    for t in (1000, 10_000, 100_000):
        x = samples(t, 30)
        gappy = np.where(np.random.default_rng(0).random(x.shape) < 0.2, np.nan, x)
        pair = (lambda y=gappy: dc.cumulants(y, nan_policy="pairwise"), lambda x=x: dc.cumulants(x))
        row(f"pairwise, a fifth missing, n=30, t={t:,}", "complete data", pair)
    x, market = market_model(np.random.default_rng(0), 1000, np.linspace(0.5, 1.5, 100))
    for options in ({"target": "independent"}, {"target": "factor", "factor": market}):
        pair = (lambda o=options: dc.analysis.shrink(x, **o), lambda: dc.moments(x, central=True))
        row(f"`shrink`, {options['target']}, n=100, t=1,000", "the sample tensors", pair)
    return table(["job", "time", "over", "its time", "ratio"], rows)


def _true_moments(mixing):
    """Give the central moments of a mix of independent variables like those of `market_model`."""
    n, own = mixing.shape[1], {2: 1.0, 3: -1.0, 4: 1.5}
    tensors = {d: np.zeros((n,) * d) for d in own}
    for d, tensor in tensors.items():
        np.fill_diagonal(tensor, own[d])
    return dc.TensorSet.from_tensors(tensors).transform(mixing).to_moments(central=True)


def shrinkage():
    warnings.simplefilter("ignore", dc.ShrinkageWarning)
    rng, n, rows = np.random.default_rng(0), 20, []
    one = np.column_stack([np.linspace(0.5, 1.5, n), np.eye(n)])
    sectors = np.eye(4)[np.arange(n) % 4]
    models = {
        "independent": one * (np.arange(n + 1) > 0),
        "a market and four sectors": np.hstack([one, sectors]),
    }
    for name, mixing in models.items():
        truth = _true_moments(mixing)
        for t in (60, 1000):
            errors = np.zeros((4, 3))
            for _ in range(100):
                draws = (4 - rng.gamma(4, size=(t, mixing.shape[1]))) / 2
                x, factors = draws @ mixing.T, [None, None, draws[:, 0]]
                found = [dc.moments(x, central=True)] + [
                    dc.analysis.shrink(x, target=target, factor=factor).result
                    for target, factor in zip(TARGETS, factors, strict=True)
                ]
                errors += [[(each[d] - truth[d]).norm() ** 2 for d in (2, 3, 4)] for each in found]
            shares = [
                ", ".join(f"{share:.2f}" for share in each) for each in errors[1:] / errors[0]
            ]
            rows.append([name, f"{t:,}", *shares])
    return table(["the true model", "t", *(f"toward {target}" for target in TARGETS)], rows)


def _returns(n):
    x, _ = market_model(np.random.default_rng(0), 2500, np.linspace(0.5, 1.5, n))
    return pd.DataFrame(0.01 * x + 4e-4).add_prefix("asset ")


def _ours(n, factors):
    x, estimator = _returns(n), dc.moments if len(factors) == 1 else dc.cumulants
    options = {"central": True} if len(factors) == 1 else {}

    def run(x):
        return dc.analysis.optimize_portfolio(estimator(x, lazy=True, **options), factors)

    run(x.iloc[:, :3])
    return *timed(lambda: run(x).to_numpy()), peak_memory()


def _riskfolio(n):
    import riskfolio

    def run(x):
        model = riskfolio.Portfolio(returns=x)
        model.assets_stats(method_mu="hist", method_cov="hist", method_kurt="hist")
        return model.optimization(rm="KT", obj="MinRisk").to_numpy()[:, 0]

    x = _returns(n)
    run(x.iloc[:, :3])
    return *timed(lambda: run(x)), peak_memory()


def portfolios():
    utility = {2: 10 / 2, 3: -(10**2) / 6, 4: 10**3 / 24}
    seconds, _, peak = isolated(_ours, 800, utility)
    rows = [[800, "2 to 4", f"**{seconds:.2f} s**", f"**{gb(peak)}**", "", "", ""]]
    for n in RISKFOLIO_SIZES if importlib.util.find_spec("riskfolio") else ():
        row, fourth = [n, 4], []
        for seconds, w, peak in (isolated(_ours, n, {4: 1}), isolated(_riskfolio, n)):
            row += [f"{seconds:.2f} s", gb(peak)]
            fourth.append(np.mean(((_returns(n) - _returns(n).mean()) @ w) ** 4))
        rows.append([*row, f"{fourth[1] / fourth[0]:.4f}"])
    header = [
        "assets",
        "orders",
        "daskcum",
        "peak",
        "Riskfolio-Lib",
        "peak",
        "its minimum over ours",
    ]
    return table(header, rows)


def _allocate(n, t, options):
    """Give the seconds and the CPU seconds from returns to weights, and the peak of memory."""
    utility = {1: -1, 2: 10 / 2, 3: -(10**2) / 6, 4: 10**3 / 24}

    def run(n):
        x, market = market_model(np.random.default_rng(0), t, np.linspace(0.5, 1.5, n))
        sectors = np.eye(10)[np.arange(n) % 10].T
        x = 0.01 * (x + np.random.default_rng(1).normal(size=(t, 10)) @ sectors / 2) + 4e-4
        limits = {
            "constraints": LinearConstraint(sectors, 0.05, 0.12),
            "previous": np.full(n, 1 / n),
            "turnover": 0.5,
        }
        start = np.array([time.perf_counter(), time.process_time()])
        shrunk = dc.analysis.shrink(x, target="factor", factor=market, **options).result
        dc.analysis.optimize_portfolio(shrunk, utility, **(limits if t > 1000 else {}))
        return [time.perf_counter(), time.process_time()] - start

    run(20)
    return *np.min([run(n) for _ in range(3)], axis=0), peak_memory()


def allocation():
    rows = []
    for n, t, limits in [(100, 750, "long only"), (1000, 2500, "10 sectors and turnover")]:
        for kind in ("central_moment", "cumulant"):
            for lazy in (True, False)[: 1 + (n < 1000)]:
                seconds, cpu, peak = isolated(_allocate, n, t, {"kind": kind, "lazy": lazy})
                times = [f"{seconds:.2f} s", f"**{cpu:.2f} s**", gb(peak)]
                rows.append(
                    [f"{n:,} by {t:,}", limits, f"`{kind}`", "yes" if lazy else "no", *times]
                )
    return table(["assets by days", "limits", "`kind`", "`lazy`", "time", "CPU", "peak"], rows)


def _risk_by_numpy(x, weights, ends, length):
    """Take the moments of each window's portfolio, and their gradients in one matrix product."""
    z, totals, parts = -1.6448536269514722, [], []
    for w, end in zip(weights, ends, strict=True):
        rows = x[end - length : end]
        y = rows @ w
        y -= y.mean()
        powers = np.array([np.ones(length), y, y * y, y * y * y]) / length
        means, *slopes = powers @ rows
        _, m2, m3, m4 = powers @ y
        d2, d3, d4 = 2 * slopes[0], 3 * (slopes[1] - m2 * means), 4 * (slopes[2] - m3 * means)
        s, k = m3 / m2**1.5, m4 / m2**2 - 3
        ds, dk = d3 / m2**1.5 - 1.5 * s * d2 / m2, d4 / m2**2 - 2 * (k + 3) * d2 / m2
        a, b, c = (z * z - 1) / 6, (z**3 - 3 * z) / 24, (2 * z**3 - 5 * z) / 36
        quantile = z + a * s + b * k - c * s * s
        slope = d2 / (2 * m2**0.5) * quantile + m2**0.5 * ((a - 2 * c * s) * ds + b * dk)
        totals.append(-means @ w - m2**0.5 * quantile)
        parts.append(-w * (means + slope))
    return np.array(totals), np.array(parts)


@np.errstate(all="ignore")
def _betas_by_numpy(x, market, ends, length):
    """Mask the panel once, and take two matrix products for each window."""
    present = ~np.isnan(x)
    filled, present, out = np.where(present, x, 0), present.astype(float), []
    for end in ends:
        rows = slice(end - length, end)
        powers = np.vander(market[rows] - market[rows].mean(), 5, increasing=True).T
        own, joint = powers @ present[rows], powers[:4] @ filled[rows]
        (_, u, s2, s3, s4), joint = own / own[0], joint / own[0]
        _, c1, c2, c3 = joint - joint[0] * own[:4] / own[0]
        out.append(
            [
                c1 / (s2 - u * u),
                (c2 - 2 * u * c1) / (s3 - 3 * u * s2 + 2 * u * u * u),
                (c3 - 3 * u * (c2 - u * c1)) / (s4 - 4 * u * s3 + u * u * (6 * s2 - 3 * u * u)),
            ]
        )
    return np.swapaxes(out, 1, 2)


def _risk_jobs(rng):
    x = 0.01 * market_model(rng, 750 + 99 * 21, np.linspace(0.5, 1.5, 300))[0]
    weights, ends = rng.dirichlet(np.ones(300), 100), 750 + 21 * np.arange(100)

    def ours():
        stack = dc.cumulants(x, window=750, step=21, lazy=True)
        with warnings.catch_warnings(action="ignore", category=dc.ExpansionWarning):
            return dc.analysis.value_at_risk(stack, weights).contributions

    return ours, lambda: _risk_by_numpy(x, weights, ends, 750)[1]


def _beta_jobs(rng):
    t, n = 5040, 3000
    x, market = market_model(rng, t, rng.uniform(0.5, 1.5, n))
    listed, days = rng.integers(-t // 2, t - 300, n), np.arange(t)[:, None]
    x[(days < listed) | (days > np.maximum(listed, 0) + rng.integers(300, 2 * t, n))] = np.nan
    ends = np.arange(1260, t + 1, 21)
    return (
        lambda: dc.analysis.betas(x, market, window=1260, step=21),
        lambda: _betas_by_numpy(x, market, ends, 1260),
    )


def windows_in_finance():
    rng, rows = np.random.default_rng(0), []
    jobs = {
        "value at risk with contributions: 300 assets, 100 windows of 750 days": _risk_jobs,
        "`betas`: 3,000 ragged stocks, 181 windows of 1,260 days": _beta_jobs,
    }
    for name, make in jobs.items():
        pair = make(rng)
        found, expected = (np.asarray(job()) for job in pair)
        assert np.nanmedian(np.abs(found / expected - 1)) < 1e-12
        ours, theirs = best(*pair, repeats=9)
        rows.append(
            [name, f"{1e3 * ours:,.0f} ms", f"{1e3 * theirs:,.0f} ms", f"**{ours / theirs:.2f}**"]
        )
    return table(["job", "time", "a loop in NumPy", "ratio"], rows)


def _risk_errors(returns, level, method):
    """Give how far the two figures of each series are from history."""
    cube = xr.DataArray(returns.to_numpy()[..., None], dims=("day", "series", "one"))
    stack = dc.cumulants(cube, dim="day", keep="series")
    quantiles = returns.quantile(1 - level)
    history = -quantiles, -returns[returns <= quantiles].mean()
    measures = dc.analysis.value_at_risk, dc.analysis.expected_shortfall
    with warnings.catch_warnings(action="ignore", category=dc.ExpansionWarning):
        risks = [measure(stack, [1], level, method=method) for measure in measures]
    return [
        np.abs(risk.total.values / known - 1) for risk, known in zip(risks, history, strict=True)
    ]


def risk_methods():
    from skfolio.datasets import load_sp500_dataset

    prices, rows = load_sp500_dataset(), []
    weights = np.random.default_rng(0).dirichlet(np.full(20, 0.3), 80)
    for period, sampled in {"daily": prices, "monthly": prices.resample("ME").last()}.items():
        returns = sampled.pct_change().dropna() @ np.vstack([np.eye(20), weights]).T
        for level in (0.95, 0.99):
            row = [period, f"{level:.0%}"]
            for method in ("gaussian", "cornish-fisher", "johnson"):
                errors = _risk_errors(returns, level, method)
                row.append(", ".join(f"{each.median():.0%} ({each.max():.0%})" for each in errors))
            rows.append(row)
    return table(["returns", "level", "Gaussian", "Cornish and Fisher", "Johnson"], rows)


BENCHMARKS = [finance, shrinkage, portfolios, allocation, windows_in_finance, risk_methods]
