"""How often intervals cover and tests err, by seeded simulation, and what errors cost.

Each member of a stack is one repeat. The tests check that a member equals a single result.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

import daskcum as dc
from benchmarks.tools import best, table
from daskcum import analysis

REPEATS, AT_ONCE, SIZES = 2000, 100, (1000, 10_000)
#: Orders 3 and 4 of so many variables have 935 entries.
N = 10
_BURN_IN = 300


def autoregression(noise, coefficient=0.8):
    def draw(rng, shape):
        shocks = noise(rng, (shape[0] + _BURN_IN, *shape[1:]))
        return lfilter([1], [1, -coefficient], shocks, axis=0)[_BURN_IN:]

    return draw


def garch(rng, shape):
    returns, variance = rng.normal(size=(shape[0] + _BURN_IN, *shape[1:])), 1.0
    for row in returns:
        row *= np.sqrt(variance)
        variance = 0.05 + 0.1 * row**2 + 0.85 * variance
    return returns[_BURN_IN:]


def gaussian(rng, shape):
    return rng.normal(size=shape)


def gamma(rng, shape):
    return rng.gamma(2, size=shape)


class Data(NamedTuple):
    """How to draw independent variables, and their true shape."""

    draw: object
    skewness: float
    kurtosis: float
    independent_rows: bool = True


_AR_SKEW, _AR_KURTOSIS = ((1 - 0.8**2) ** (d / 2) / (1 - 0.8**d) for d in (3, 4))
GOOD = {
    "Gaussian": Data(gaussian, 0, 0),
    "gamma(2)": Data(gamma, 2**0.5, 3),
    "Student's t(10)": Data(lambda rng, shape: rng.standard_t(10, shape), 0, 1),
    "AR(1) at 0.8, Gaussian": Data(autoregression(gaussian), 0, 0, False),
    "AR(1) at 0.8, gamma(2) noise": Data(
        autoregression(gamma), 2**0.5 * _AR_SKEW, 3 * _AR_KURTOSIS, False
    ),
}
HARD = {
    "GARCH(0.1, 0.85)": Data(garch, 0, 0.06 / (1 - 0.95**2 - 0.02), False),
    "Student's t(5)": Data(lambda rng, shape: rng.standard_t(5, shape), 0, 6),
    "lognormal": Data(
        lambda rng, shape: rng.lognormal(size=shape),
        (math.e + 2) * math.sqrt(math.e - 1),
        math.e**4 + 2 * math.e**3 + 3 * math.e**2 - 6,
    ),
}


def repeats(draw, t, n, seed=0):
    """Give stacks whose members are `REPEATS` samples in all."""
    rng = np.random.default_rng([seed, t])
    warnings.simplefilter("ignore", dc.DependenceWarning)
    for _ in range(REPEATS // AT_ONCE):
        yield dc.cumulants(draw(rng, (t, AT_ONCE, n)), dim=0, keep=1, batches=32)


def share(flags):
    return f"{np.mean(flags):.1%}"


def covers(low, truth, high):
    return np.ravel((low <= truth) & (truth <= high))


def coverage():
    rows = []
    for name, data in (GOOD | HARD).items():
        tables = {t: [each.describe(0.95) for each in repeats(data.draw, t, 1)] for t in SIZES}
        rows.append([name])
        for column in ("skewness", "kurtosis"):
            ends, truth = (f"{column}_low", f"{column}_high"), getattr(data, column)
            for described in tables.values():
                rows[-1].append(share([covers(d[ends[0]], truth, d[ends[1]]) for d in described]))

    def skellam(rng, shape):
        return rng.poisson(4, shape) - rng.poisson(2, shape)

    def ratio(stack):
        return stack.entry(0, 0, 0, 0) / stack.entry(0, 0)

    rows.append(["Skellam counts, C4/C2 in place of the kurtosis", "", ""])
    for t in SIZES:
        estimates = (stack.jackknife(ratio) for stack in repeats(skellam, t, 1))
        rows[-1].append(share([covers(each.low, 1, each.high) for each in estimates]))
    header = [f"{column}, t={t:,}" for column in ("skewness", "kurtosis") for t in SIZES]
    return table(["data", *header], rows)


def band_errs(stack, data):
    """Tell for each member whether a simultaneous band misses any co-skewness or co-kurtosis."""
    missed, standard = False, stack.standardize()
    for order, own in ((3, data.skewness), (4, data.kurtosis)):
        dense = np.zeros((N,) * order)
        np.fill_diagonal(dense, own)
        truth = dc.SymmetricTensor.from_dense(dense).packed()
        ends = standard[order].interval(1 - 0.05 / 935)
        low, high = (end.to_xarray()[f"tensor_{order}"].to_numpy() for end in ends)
        missed |= ((truth < low) | (high < truth)).any(axis=1)
    return missed


def errors_of_tests(data, t):
    """Give, for the band and each test whose hypothesis holds, where it errs."""
    errs = {}
    others, tenths = repeats(data.draw, t, N, 1), repeats(data.draw, t // 10, N, 2)
    for stack, other, tenth in zip(repeats(data.draw, t, N), others, tenths, strict=True):
        tests = {
            "independence": analysis.independence_test(stack),
            "equality": analysis.equality_test(stack, other),
            "equality, standardised": analysis.equality_test(stack, other, standardize=True),
            "equality, with a tenth": analysis.equality_test(stack, tenth),
        }
        if data.kurtosis == 0:
            tests["normality, batches"] = analysis.normality_test(stack, independent=False)
        if data.kurtosis == 0 and data.independent_rows:
            tests["normality"] = analysis.normality_test(stack)
        for name, test in tests.items():
            errs.setdefault(name, []).append(test.pvalue < 0.05)
        errs.setdefault("band", []).append(band_errs(stack, data))
    return errs


def levels():
    names = ["band", "normality", "normality, batches", "independence", "equality"]
    names += ["equality, standardised", "equality, with a tenth"]
    rows = []
    for name, data in {**GOOD, "GARCH(0.1, 0.85)": HARD["GARCH(0.1, 0.85)"]}.items():
        for t in SIZES:
            errs = errors_of_tests(data, t)
            rows.append([name, f"{t:,}", *(share(errs[n]) if n in errs else "" for n in names)])
    return table(["data", "t", *names], rows)


def power():
    rows = []
    for name, data in {"lognormal": HARD["lognormal"], **GOOD}.items():
        for n in (1, N) if data.kurtosis and data.independent_rows else ():
            stacks = list(repeats(data.draw, SIZES[0], n))
            rows.append([name, n])
            for independent in (True, False):
                tests = (analysis.normality_test(each, independent=independent) for each in stacks)
                rows[-1].append(share([test.pvalue < 0.05 for test in tests]))
    return table(["data", "n", "rejected", "with `independent=False`"], rows)


def warns(x):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dc.cumulants(x, 2, errors=True)
    return any(each.category is dc.DependenceWarning for each in caught)


def alarms():
    def drifting(rng, shape):
        return gaussian(rng, shape) + np.linspace(0, 0.5, shape[0])[:, None]

    draws = {name: data.draw for name, data in GOOD.items()} | {
        "events in 1 row of 1,000": lambda rng, shape: 1.0 * (rng.random(shape) < 0.001),
        "AR(1) at 0.99": autoregression(gaussian, 0.99),
        "a drift of half a deviation": drifting,
    }
    rng, shapes = np.random.default_rng(0), [(1000, 1), (10_000, 1), (10_000, 10), (10_000, 100)]
    rows = [
        [name, *(share([warns(draw(rng, shape)) for _ in range(1000)]) for shape in shapes)]
        for name, draw in draws.items()
    ]
    return table(["data", *(f"t={t:,}, n={n}" for t, n in shapes)], rows)


def cost_of_errors():
    rng = np.random.default_rng(0)
    cube, x = gamma(rng, (1000, 5000, 3)), gaussian(rng, (10_000, 2))
    warnings.simplefilter("ignore", dc.DependenceWarning)

    def standardized(**options):
        return lambda: dc.cumulants(cube, dim=0, keep=1, **options).standardize().compute()

    def decaying(t):
        return lambda: dc.cumulants(x[:t], halflife=10, errors=True)

    jobs = {
        "a standardised map of 5,000 cells by 1,000 times by 3 variables, with errors; without": (
            standardized(errors=True),
            standardized(),
        ),
        "the same, lazily": (standardized(errors=True, lazy=True), standardized(lazy=True)),
        "errors at every row with `halflife=10`, of 10,000 rows; of 1,000": (
            decaying(10_000),
            decaying(1000),
        ),
    }
    rows = []
    for name, pair in jobs.items():
        first, second = best(*pair, repeats=7)
        rows.append([name, f"{first:.2f} s; {second:.3f} s", f"{first / second:.1f}"])
    result = dc.cumulants(x, errors=True)
    (seconds,) = best(
        lambda: result.jackknife(lambda c: c.entry(0, 0, 0, 0) / c.entry(0, 0)), repeats=7
    )
    rows.append(["`jackknife` of C4/C2, on a result of 2 variables", f"{1e3 * seconds:.0f} ms", ""])
    return table(["job", "time", "ratio"], rows)


BENCHMARKS = [coverage, levels, power, alarms, cost_of_errors]
