"""Pairwise moments, shrinkage and optimal portfolios."""

import importlib.util

import numpy as np
import pandas as pd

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
    rows = []

    def row(job, baseline, pair, target):
        ours, theirs = best(*pair, repeats=5)
        times = [f"{1e3 * each:,.0f} ms" for each in (ours, theirs)]
        rows.append([job, times[0], baseline, times[1], f"**{ours / theirs:.1f}**", target])

    for t in (1000, 10_000, 100_000):
        x = samples(t, 30)
        gappy = np.where(np.random.default_rng(0).random(x.shape) < 0.2, np.nan, x)
        pair = (lambda y=gappy: dc.cumulants(y, nan_policy="pairwise"), lambda x=x: dc.cumulants(x))
        row(f"pairwise, a fifth missing, n=30, t={t:,}", "complete data", pair, 30)
    x, market = market_model(np.random.default_rng(0), 1000, np.linspace(0.5, 1.5, 100))
    for options in ({"target": "independent"}, {"target": "factor", "factor": market}):
        pair = (lambda o=options: dc.analysis.shrink(x, **o), lambda: dc.moments(x, central=True))
        row(f"`shrink`, {options['target']}, n=100, t=1,000", "the sample tensors", pair, 10)
    return table(["job", "time", "over", "its time", "ratio", "target"], rows)


def _true_moments(mixing):
    """Give the central moments of a mix of independent variables like those of `market_model`."""
    n, own = mixing.shape[1], {2: 1.0, 3: -1.0, 4: 1.5}
    tensors = {d: np.zeros((n,) * d) for d in own}
    for d, tensor in tensors.items():
        np.fill_diagonal(tensor, own[d])
    return dc.TensorSet.from_tensors(tensors).transform(mixing).to_moments(central=True)


def shrinkage():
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


BENCHMARKS = [finance, shrinkage, portfolios]
