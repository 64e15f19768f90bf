"""A program for release 0.2.0: each function uses some features, and gives what they gave.

It runs in an empty folder, and uses only public names. Never change it to suit new code.
"""

import pickle
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pandas as pd

import daskcum as dc
from daskcum import analysis, plot
from tests.release.stores_0_1 import COUNTS, FRACTIONS, NAMES, X
from tests.release.stores_0_2 import DATES, GAPS, MATRIX, SITES, cube, frame, held

FRAME = frame(X - [0, 1000, 0])
LABELLED = FRAME.assign(site=SITES)
CUBE = cube(FRAME.to_numpy())
CELLS = {"dim": "time", "keep": ("lat", "lon")}
RETURNS = (FRAME - FRAME.mean()) / 2000 + [0.002, 0.001, 0.003]
WEIGHTS = [0.5, 0.2, 0.3]
#: Three sources of unlike kurtosis, by a formula, and their mixtures.
_STEPS = np.arange(600)
SOURCES = np.array([(_STEPS * 0.618) % 1, np.sin(_STEPS * 0.37) ** 7, (_STEPS % 17 == 0) * 1.0]).T
MIXED = SOURCES @ [[1, 2, 0], [0, 1, 1], [3, 1, 2]]


def rounded(values, digits=5):
    """Keep what an iteration's tolerance cannot change."""
    return np.round(np.asarray(values), digits) + 0.0


def stacks():
    results = {
        "column": dc.cumulants(LABELLED, by="site"),
        "labels": dc.moments(FRAME, 3, by=list(SITES), errors=True),
        "tuple of labels": dc.cumulants(FRAME[:3], 2, by=(7, 7, 8)),
        "labels that are names too": dc.cumulants(FRAME[:2], 2, by=["a", "b"]),
        "part of a date": dc.kstats(FRAME, by="date.quarter", weights=COUNTS),
        "grouper": dc.cumulants(FRAME, 2, by=pd.Grouper(freq="QE")),
        "groupby": dc.kstats(LABELLED.groupby("site"), min_samples=3),
        "resampler": dc.cumulants(FRAME.resample("QE"), 2),
        "xarray's groupby": dc.cumulants(CUBE.groupby("time.season"), 2, keep=("lat", "lon")),
        "cells": dc.moments(CUBE, 3, central=True, errors=True, **CELLS),
        "axes": dc.cumulants(FRAME.to_numpy().reshape(12, 4, 3), 2, dim=0, keep=1),
        "windows": dc.cumulants(FRAME, window=30, step=6, errors=True),
        "days": dc.cumulants(FRAME, 2, window="60D", step="ME", min_samples=10),
        "halflife": dc.cumulants(FRAME, 3, halflife=8, step=10, weights=FRACTIONS, errors=True),
        "halflife in days": dc.cumulants(FRAME, 2, halflife="30D", window=20, step=14),
        "gaps": dc.cumulants(FRAME + GAPS, 2, window=6, step=6, nan_policy="propagate"),
        "lags": dc.cumulants(LABELLED, 2, by="site", lags=1, columns=["a"]),
        "one order": dc.cumulant(LABELLED, 4, by="site"),
    }
    return {name: held(stack) for name, stack in results.items()}


def members_of_stacks():
    stack = dc.cumulants(CUBE, errors=True, **CELLS)
    groups = dc.kstats(LABELLED, 3, by="site")
    lazy = dc.cumulants(CUBE.chunk(time=5), 3, **CELLS)
    parts = (dc.cumulants(part, 3, by="site") for part in (LABELLED[:20], LABELLED[20:]))
    return {
        "entries": [stack.entry("a", "é", 0), stack.diagonal(3), stack.diagonal(), stack.n_samples],
        "errors": [stack.stderr.entry("a", "b"), stack.stderr.kind, groups.stderr],
        "table": groups.to_pandas(2),
        "chosen": [held(stack.sel(lat=20, lon=5)), held(stack.isel(lon=[1, 0]).subset(["é"]))],
        "nearest": stack.sel({"lat": 12}, method="nearest").entry("a"),
        "lone": dc.cumulant(LABELLED, 3, by="site").sel(site="north").packed(),
        "pooled": [stack.pool("lat").diagonal(4), held(groups.pool())],
        "standardized": [stack.standardize().diagonal(4), groups.standardize().entry(0, 1, 2)],
        "transformed": held(groups.transform(pd.DataFrame(MATRIX, ["u", "v"], NAMES))),
        "converted": [
            stack.to_moments().diagonal(3),
            stack.to_moments(central=True).diagonal(4),
            stack.to_kstats().diagonal(4),
            groups.to_cumulants().diagonal(3),
        ],
        "merged": held(dc.merge(*parts)),
        "lazy": [held(each) for each in (lazy.compute(), lazy.persist(), dask.compute(lazy)[0])],
        "pickled": held(pickle.loads(pickle.dumps(lazy))),
        "views": ["lazy" in repr(lazy), "TensorStack" in lazy._repr_html_()],
        "plan": dc.plan(CUBE, 3, **CELLS).result_bytes,
        "non-gaussianity": analysis.non_gaussianity(groups),
        "plot": plot.non_gaussianity(dc.cumulants(FRAME, window=24, step=12)).lines[0].get_ydata(),
    }


def lazy_questions():
    wide = np.hstack([np.roll(MIXED, k, axis=0) for k in range(400)])
    huge = dc.cumulants(wide, 6, lazy=True)
    lazy = dc.cumulants(da.from_array(FRAME.to_numpy(), 20), errors=True)
    standard = lazy.standardize()
    return {
        "entries": [huge[6][0, 5, 9, 700, 700, 1199], huge[4][3, 4, :5, 900]],
        "diagonals": [huge[4].diagonal()[:6], huge.describe()[:3]],
        "contraction": huge[5].contract(np.linspace(0, 1, 1200)),
        "subset": held(huge.subset([7, 1100]).compute()),
        "errors of steps": [held(each.compute()) for each in (standard, lazy.transform(MATRIX))],
        # Those of order 2 are mere rounding.
        "errors after whitening": [lazy.whiten(2)[4].packed(), lazy.whiten(2)[4].stderr.packed()],
        "errors of a contraction": standard[4].contract(WEIGHTS, 2).stderr.packed(),
        # That release dropped their errors.
        "conversions": [
            held(r.compute()) | {"errors": {}} for r in (lazy.to_moments(), lazy.to_kstats())
        ],
    }


def sets():
    result = dc.cumulants(FRAME)
    given = dc.TensorSet.from_tensors(
        {2: FRAME.cov(), 3: result[3]}, mean=FRAME.mean(), n_samples=48
    )
    single = dc.cumulants(FRAME, precision="single")
    return {
        "describe": [result.describe(), dc.kstats(FRAME).describe(), dc.moments(FRAME).describe()],
        "given": [held(given), held(given.to_moments())],
        "whitening": [result.whitening(), result.whitening(2), result.whiten(rank=2)[3].packed()],
        "constant": dc.cumulants(FRAME.assign(b=1)).standardize(constant="nan")[2].packed(),
        "to kstats": held(result.to_kstats()),
        "weight types": [
            held(dc.cumulants(X, 2, weights=COUNTS, weight_type=each, errors=True))
            for each in ("counts", "relative")
        ],
        "single": rounded(single.standardize()[4].packed(), 3),
        "codes": held(
            dc.cumulants(FRAME.mask(FRAME > 80, -99), 2, na_values=-99, nan_policy="omit")
        ),
    }


def pairwise_results():
    ragged = FRAME + GAPS
    result = dc.cumulants(ragged, nan_policy="pairwise")
    return {
        "cumulants": held(result),
        "kstats": held(dc.kstats(ragged, nan_policy="pairwise", weights=COUNTS)),
        "moments": held(dc.moments(ragged, 3, nan_policy="pairwise")),
        "central": held(dc.moments(ragged, 3, central=True, nan_policy="pairwise")),
        "steps": [held(each) for each in (result.standardize(), result.subset([2, 1]))],
        "whiten": result.whiten()[3].packed(),
        "views": [result.describe(), result[2].to_pandas(), list(result.to_xarray())],
    }


def finance():
    result, market = dc.moments(RETURNS, central=True), RETURNS.mean(axis=1)
    utility = {1: -1, 2: 10, 3: -60, 4: 300}
    shrunk = {
        "independent": analysis.shrink(RETURNS),
        "identical": analysis.shrink(RETURNS, 3, target="identical"),
        "factor": analysis.shrink(RETURNS, target="factor", factor=market),
        "pairwise": analysis.shrink(RETURNS + GAPS, nan_policy="pairwise", intensity=0.4),
    }
    optima = [
        analysis.optimize_portfolio(result, utility),
        analysis.optimize_portfolio(dc.cumulants(RETURNS, lazy=True), utility, bounds=(0, 0.5)),
        analysis.optimize_portfolio(result, utility, bounds=(-1, 1), budget=None),
    ]
    return {
        "shrinkage": {name: [held(each.result), each.intensity] for name, each in shrunk.items()},
        "optima": [rounded(each, 4) for each in optima],
        "value at risk": list(analysis.value_at_risk(result, WEIGHTS, 0.95)),
        "shortfall": list(analysis.expected_shortfall(result, WEIGHTS, level=0.9)),
    }


def signals():
    from daskcum.sklearn import JADE, CumulantOutlierDetector, CumulantSelector

    result = dc.cumulants(MIXED)
    symbols = 1j ** (_STEPS**2 // 7 % 4)
    steering = np.exp(1j * np.outer(np.linspace(-1, 1, 9), range(3)))
    received = np.outer(symbols, steering[6]) + 0.3 * MIXED
    selection = analysis.select_variables(result, 2)
    return {
        "jade": [rounded(each) for each in analysis.jade(result)],
        "fewer sources": rounded(analysis.jade(result, rank=2).unmixing),
        "decompose": [rounded(each, 3) for each in analysis.decompose(result.whiten()[4], 3)],
        "complex": analysis.complex_cumulant(received, 4, 2)[0, 1],
        "music": int(np.argmax(analysis.music(received, steering, n_sources=1, order=4))),
        "lags": held(dc.cumulants(FRAME, 3, lags=(0, 2), columns=["a"])),
        "scores": rounded(analysis.outlier_scores(MIXED, rank=1)[:20]),
        "positions": selection.positions,
        "scikit-learn": [
            rounded(JADE(2).fit(MIXED).transform(MIXED[:3])),
            CumulantSelector(2).fit(MIXED).get_support(),
            CumulantOutlierDetector().fit(MIXED).predict(MIXED[:20]),
        ],
    }


def the_command():
    def run(line):
        words = [sys.executable, "-m", "daskcum", *line.split()]
        return subprocess.run(words, capture_output=True).returncode

    (FRAME + GAPS).assign(site=SITES).to_csv("x.csv")
    job = "compute x.csv --order 2 --columns a,b"
    statuses = [
        run(f"{job} -o a.zarr --by site --nan-policy omit --min-samples 3 --errors"),
        run(f"{job} -o b.zarr --window 60D --step QE --halflife 7.5 --nan-policy propagate"),
        run(f"{job} -o c.zarr --nan-policy pairwise --lags 1"),
        run("export a.zarr -o a.csv"),
        run("info a.zarr --check"),
    ]
    stores = [held(dc.open_zarr(f"{name}.zarr")) for name in "abc"]
    return {"statuses": statuses, "stores": stores, "exported": pd.read_csv("a.csv")}


def refusals():
    def caught(function, *classes):
        try:
            function()
        except Exception as error:
            return [isinstance(error, each) for each in classes]

    stack = dc.cumulants(FRAME, window=10)
    pairwise = dc.cumulants(FRAME + GAPS, nan_policy="pairwise")
    return [
        caught(lambda: stack.pool("window"), ValueError),
        caught(lambda: stack.sel(window=DATES[0]), KeyError, ValueError),
        caught(lambda: stack.isel(window=99), IndexError),
        caught(lambda: stack.diagonal(5), KeyError, ValueError),
        caught(lambda: dc.merge(stack, dc.cumulants(FRAME)), ValueError),
        caught(lambda: dc.kstats(FRAME, halflife=3), ValueError),
        caught(lambda: dc.merge(pairwise, pairwise), ValueError),
        caught(lambda: pairwise.transform(MATRIX), ValueError),
    ]


PARTS = [stacks, members_of_stacks, lazy_questions, sets, pairwise_results, finance, signals]
PARTS += [the_command, refusals]
