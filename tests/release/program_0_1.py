"""A program for release 0.1.0: each function uses some features, and gives what they gave.

It runs in an empty folder, and uses only public names. Never change it to suit new code.
"""

import pickle
import subprocess
import sys
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr
import zarr

import daskcum as dc
from daskcum import analysis, combinatorics, plot, reference
from tests.release.stores_0_1 import COUNTS, FRACTIONS, GAPPY, NAMES, X, held

FRAME = pd.DataFrame(X - [0, 1000, 0], columns=NAMES)
WEIGHTS = [0.5, 0.2, 0.3]


def estimators():
    return {
        "cumulants": held(dc.cumulants(FRAME)),
        "order six": dc.cumulant(X, 6, block_size=2).packed(),
        "moments": held(dc.moments(FRAME, 3)),
        "central": held(dc.moments(FRAME, central=True)),
        "one moment": dc.moment(FRAME, 3, central=True).packed(),
        "kstats": held(dc.kstats(FRAME, 5)),
        "counts": held(dc.kstats(X, weights=COUNTS)),
        "fractions": held(dc.cumulants(FRAME.assign(w=FRACTIONS), weights="w")),
        "omit": held(dc.cumulants(GAPPY, nan_policy="omit")),
        "propagate": held(dc.cumulants(GAPPY, nan_policy="propagate")),
        "jackknife": held(dc.cumulants(X, errors=True)),
        "jackknife of kstats": held(dc.kstats(X, 3, errors=True)),
        "formula": held(dc.moments(FRAME, 3, errors=True)),
        "bound": held(dc.moments(FRAME, 3, errors="bound")),
    }


def objects():
    cube = xr.DataArray(X.reshape(6, 8, 3), {"band": list(NAMES)}, ["y", "x", "band"])
    area = xr.DataArray(FRACTIONS[:6], dims="y")
    results = {
        "lists": dc.cumulants(X.tolist(), 2),
        "masked": dc.cumulants(np.ma.masked_invalid(GAPPY), 2, nan_policy="omit"),
        "dict": dc.cumulants(FRAME.to_dict("list"), 2, columns=["é", "a"]),
        "positions": dc.cumulants(FRAME, 2, columns=[2, 0]),
        "series": dc.cumulants(FRAME["a"], 2),
        "labelled weights": dc.cumulants(FRAME, 2, weights=pd.Series(COUNTS)[::-1]),
        "arrow": dc.cumulants(pa.Table.from_pandas(FRAME), 2),
        "dask array": dc.cumulants(da.from_array(X, (7, 2)), 2),
        "dask frame": dc.cumulants(dd.from_pandas(FRAME, 3), 2),
        "cube": dc.cumulants(cube, 2, dim=("y", "x"), weights=area),
        "dataset": dc.cumulants(cube.to_dataset("band"), 2, dim=("y", "x")),
        "var": dc.cumulants(xr.Dataset({"u": cube, "v": -cube}), 2, var="v", dim=("y", "x")),
        "zarr": dc.cumulants(zarr.create_array({}, data=X), 2),
    }
    return {name: held(result.compute()) for name, result in results.items()}


def files():
    FRAME[:20].to_csv("part1.csv", index=False)
    FRAME[20:].to_csv("part2.csv", index=False)
    FRAME.to_csv("x.csv.gz", index=False, sep=";", decimal=",")
    FRAME.to_csv("x.txt", index=False, sep=":", encoding="cp1250")
    FRAME.to_parquet("x.parquet")
    FRAME.to_excel("x.xlsx", index=False, sheet_name="data")
    FRAME.to_xarray().to_netcdf("x.nc", engine="h5netcdf")
    zarr.create_array("x.zarr", data=X)
    np.save("x.npy", X)
    results = {
        name: dc.cumulants(name, 2)
        for name in ("part*.csv", "x.csv.gz", "x.parquet", "x.nc", "x.zarr", "x.npy")
    }
    results["list"] = dc.cumulants([Path("part2.csv"), "part1.csv"], 2, weights="a")
    results["sheet"] = dc.cumulants("x.xlsx", 2, var="data")
    results["options"] = dc.cumulants("x.txt", 2, sep=":", decimal=".", encoding="cp1250", header=0)
    results["url"] = dc.cumulants(Path("x.npy").resolve().as_uri(), 2, storage_options={})
    return {name: held(result.compute()) for name, result in results.items()}


def entries():
    result = dc.cumulants(FRAME, errors=True, block_size=2)
    tensor = result[3]
    return {
        "mapping": [list(result), len(result), 3 in result, result.nbytes],
        "facts": [tensor.order, tensor.shape, tensor.variables, tensor.block_size, tensor.nbytes],
        "entry": [tensor[2, 0, 1], tensor.sel("a", "é", "b"), tensor.stderr[0, 0, 1]],
        "slices": [tensor[0], tensor[..., -1], tensor.sel("b", slice(None))],
        "dense": [tensor.to_numpy(), np.asarray(tensor), tensor.to_dask().compute()],
        "parts": [tensor.diagonal(), tensor.unfold(), tensor.block((1, 0, 0))],
        "delayed": dask.compute(tensor.to_delayed())[0],
        "xarray": [tensor.to_xarray(), list(result.to_xarray())],
        "pandas": [tensor.to_pandas(), tensor.top(3)],
        "from dense": dc.SymmetricTensor.from_dense([[1, 2], [2, 3]], variables=["u", "v"]).top(),
        "from packed": dc.SymmetricTensor.from_packed([1, 2, 3, 4], 2, 3, block_size=1).unfold(),
        "equal": [result == pickle.loads(pickle.dumps(result)), tensor == 2 * tensor],
    }


def algebra():
    result, other = dc.cumulants(FRAME), dc.moment(FRAME, 3)
    tensor = result[3]
    sums = [tensor + other, 1 - tensor, tensor * other, 2 / other, tensor / 4, abs(-tensor)]
    core, factors = tensor.hosvd(2)
    return {
        "arithmetic": [each.packed() for each in sums],
        "contract": [tensor.contract(WEIGHTS), tensor.contract(WEIGHTS, times=1).packed()],
        "norms": [tensor.norm(), tensor.norm(1), tensor.norm(np.inf), tensor.gram()],
        "hosvd": [core.packed(), factors],
        "transform": held(result.transform(pd.DataFrame([WEIGHTS], ["fund"], NAMES))),
        "subset": [held(result.subset(["é", "a"])), tensor.subset([1]).packed()],
        "standardize": held(result.standardize()),
        "whiten": dc.kstats(FRAME).whiten()[4].packed(),
        "to moments": [held(result.to_moments()), held(result.to_moments(central=True))],
        "to cumulants": [held(f(FRAME).to_cumulants()) for f in (dc.moments, dc.kstats)],
        "merge": held(dc.merge(dc.kstats(FRAME[:9]), dc.kstats(FRAME[9:]))),
        "rolling": [(first, held(c)) for first, c in dc.rolling(FRAME, 3, window=30, step=9)],
    }


def lazy_results():
    result = dc.cumulants(da.from_array(X, 20), 3)
    computed, total = dask.compute(result, result[3].to_dask().sum())
    with dask.config.set({"daskcum.wave-size": "1 kB", "daskcum.progress": False}):
        result.to_zarr("out.zarr", layout="full")
    result.to_zarr("out.zarr", layout="full", resume=True)
    full = xr.open_zarr("out.zarr", chunks=None)["cumulant_3"].load()
    result.to_zarr("out.zarr", overwrite=True)
    plan = dc.plan(X, 3, kind="kstat", block_size=2, workers=2, threads=1, memory="2GB")
    sizes = ["kind", "order", "n_variables", "n_samples", "block_size", "n_blocks", "result_bytes"]
    estimates = ["n_tasks", "n_passes", "operations", "peak_memory", "seconds"]
    return {
        "computed": [held(computed), total, held(result.persist()), result[3][0, 1, 2]],
        "stored": [full, held(dc.open_zarr("out.zarr"))],
        "views": ["lazy" in repr(result), "cumulant" in result._repr_html_()],
        "plan": [getattr(plan, name) for name in sizes],
        "estimates": [getattr(plan, name) > 0 for name in estimates],
    }


def analyses():
    result = dc.cumulants(FRAME)
    fun, jac, hess = analysis.portfolio_objective(result, {1: -1, 2: 0.5, 4: 0.01})
    wild = pd.concat([FRAME, pd.DataFrame([[900, -700, 0]], [99], NAMES)])
    scores = ("hosvd", "norm", "mev")
    return {
        "portfolio": analysis.portfolio(result, WEIGHTS),
        "gradient": analysis.portfolio_gradient(result, dict(zip(NAMES, WEIGHTS, strict=True))),
        "hessian": analysis.portfolio_hessian(result, WEIGHTS),
        "objective": [fun(WEIGHTS), jac(WEIGHTS), hess(WEIGHTS)],
        "non-gaussianity": analysis.non_gaussianity(result),
        "over windows": analysis.non_gaussianity(dc.rolling(FRAME, window=24, step=12)),
        "selection": [analysis.select_variables(result, 1, score=s, order=3) for s in scores],
        "mahalanobis": analysis.mahalanobis(GAPPY, nan_policy="omit"),
        "rx": analysis.rx_outliers(wild, 0.9),
        "fourth cumulant": analysis.cumulant_outliers(wild, rank=1, threshold=5.0),
    }


def plots():
    result = dc.cumulants(FRAME, errors=True, block_size=2)
    return {
        "heatmap": plot.heatmap(result[4], "a", 1).images[0].get_array().data,
        "top": [bar.get_width() for bar in plot.top_entries(result[3], 3).patches],
        "non-gaussianity": plot.non_gaussianity(result, label="x").lines[0].get_xydata(),
        "blocks": plot.blocks(result).get_xticks(),
    }


def the_paper():
    x = FRAME.to_numpy()
    centred, lower = x - x.mean(axis=0), reference.cumulants(x, 2)
    counts = ["bell", "bell_no_singletons", "multiplications", "multiplications_bound"]
    return {
        "counts": [getattr(combinatorics, name)(7) for name in counts],
        "stirling": [combinatorics.stirling(7, 3), combinatorics.stirling_no_singletons(7, 3)],
        "partitions": list(combinatorics.set_partitions(4, 2, singletons=True)),
        "blocks": [reference.moment_block(x, (0, 1), 2), reference.moment(x, 2)],
        "parallel": reference.to_dense(reference.parallel_moment(x, 3, 5)),
        "cumulant": [
            reference.cumulant(centred, 4, lower),
            reference.outer_product_sum(4, 2, lower),
        ],
        "naive": [reference.naive_moment(x, 3), reference.naive_cumulant(x, 3)],
        "general": reference.general_cumulant(x, 3),
    }


def the_command():
    def run(line):
        words = [sys.executable, "-m", "daskcum", *line.split()]
        return subprocess.run(words, capture_output=True).returncode

    FRAME.assign(w=COUNTS).to_csv("x.csv", index=False)
    reading = "--columns a,b --weights w --nan-policy omit --sep , --decimal . --header yes"
    statuses = [
        run(f"compute x.csv -o a.zarr --order 3 --kind kstat {reading} --no-progress"),
        run("compute x.csv -o b.zarr --kind moment --error-bound --layout full --block-size 2"),
        run("compute x.csv -o b.zarr"),
        run("merge a.zarr a.zarr -o c.zarr --overwrite"),
        run("export b.zarr --order 2 -o b.csv"),
        run("info c.zarr"),
        run("plan x.csv --workers 2 --threads 1 --memory 2GB"),
    ]
    stores = [held(dc.open_zarr(f"{name}.zarr")) for name in "abc"]
    return {"statuses": statuses, "stores": stores, "exported": pd.read_csv("b.csv")}


def refusals():
    def caught(function, *classes):
        try:
            function()
        except Exception as error:
            return [isinstance(error, each) for each in classes]

    result = dc.cumulants(FRAME)
    result.to_zarr("out.zarr")
    return [
        caught(lambda: dc.cumulants(GAPPY), ValueError),
        caught(lambda: dc.cumulants([1j, 2]), TypeError),
        caught(lambda: dc.cumulants("none.csv"), FileNotFoundError),
        caught(lambda: dc.kstats(X, weights=FRACTIONS), ValueError),
        caught(lambda: dc.cumulants([1, 1]).standardize(), ValueError),
        caught(lambda: result[5], KeyError, ValueError),
        caught(lambda: result[2][3, 0], IndexError, ValueError),
        caught(lambda: result.to_zarr("out.zarr"), FileExistsError),
        caught(lambda: dc.moments(FRAME).to_zarr("out.zarr", resume=True), ValueError),
        caught(lambda: dc.open_zarr("none.zarr"), FileNotFoundError),
    ]


PARTS = [estimators, objects, files, entries, algebra, lazy_results, analyses, plots]
PARTS += [the_paper, the_command, refusals]
