"""Random chains of steps, against the same steps done on the rows in high precision.

``python -m tests.statistics.chains 20000`` counts the outcomes of that many on each route.
"""

import decimal
import re
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from unittest import mock

import dask.array as da
import numpy as np
from zarr.storage import MemoryStore

import daskcum as dc
from daskcum._tuning import tuning
from tests.oracles import indices
from tests.precise import DIGITS, Precise, exactly

ESTIMATORS = {
    "cumulant": dc.cumulants,
    "kstat": dc.kstats,
    "moment": dc.moments,
    "central_moment": partial(dc.moments, central=True),
}
TRAITS = ["offset", "scaled", "collinear", "sparse", "heavy", "constant"]
#: The refusals that name a way out of rounding, or of data that a step is not defined for.
REFUSALS = "covariance is singular|lost the digits|(overflow|underflow) float64"
ENDINGS = ["set", "set", "set", "slices", "portfolio", "objective", "lone", "twice"]
#: Steps on the blocks of the tensor, or moved down to the data until a merge or a store.
ROUTES = ("blocks", "data")
TOLERANCE = 1e-6


class Outcome(NamedTuple):
    verdict: str  #: "right", "warned", "refused" or "wrong"
    error: float
    story: list[str]
    entries: np.ndarray | None = None  #: each over its size


def make_data(rng, traits):
    t, n = rng.integers(30, 120), rng.integers(2, 5)
    x = rng.exponential(size=(t, n)) if rng.random() < 0.7 else rng.normal(size=(t, n))
    if "heavy" in traits:
        x = (
            rng.lognormal(sigma=3, size=(t, n))
            if rng.random() < 0.5
            else rng.standard_cauchy((t, n))
        )
    if "sparse" in traits:
        x *= rng.random((t, n)) < 0.2
    if "collinear" in traits:
        x[:, 1:] = x[:, :1] + x[:, 1:] * 10 ** rng.uniform(-6, 0, n - 1)
    if "constant" in traits:
        x[:, rng.integers(n)] = rng.choice([0, 0.1, 7])
    if "offset" in traits:
        x += 10 ** rng.uniform(0, 9) * rng.choice([1, rng.normal(size=n)[0]], n)
    if "scaled" in traits:
        x *= 10 ** rng.uniform(-8, 8, n)
    return x


class Chain:
    def __init__(self, seed, route, ordinary):
        self.rng = rng = np.random.default_rng(seed)
        self.route, self.ordinary = route, ordinary
        traits = [] if ordinary else rng.choice(TRAITS, rng.integers(1, 3), replace=False).tolist()
        self.weighting = str(rng.choice(["none", "none", "counts", "relative"]))
        self.kinds = [k for k in ESTIMATORS if k != "kstat" or self.weighting != "relative"]
        self.kind, self.order = str(rng.choice(self.kinds)), int(rng.choice([2, 3, 4, 4, 5, 6]))
        self.story = [*traits, self.weighting, self.kind, f"order {self.order}"]
        self.x = make_data(rng, traits)

    def estimate(self, x):
        rng, t = self.rng, len(x)
        weights = {"counts": rng.integers(1, 6, t), "relative": rng.lognormal(size=t)}
        weights = weights.get(self.weighting)
        chunked = rng.random() < 0.25
        self.story += ["chunked"] * chunked
        data, size = da.from_array(x, (25, -1)) if chunked else x, int(rng.choice([2, 4, 4]))
        options = {"weights": weights, "block_size": size, "lazy": self.route == "data"}
        result = ESTIMATORS[self.kind](data, self.order, **options)
        if self.route == "blocks":  # still lazy if it was
            result = result._of(replace(result._bundle, source=None))
        return result, Precise(
            exactly(x), exactly(np.ones(t) if weights is None else 1.0 * weights)
        )

    def matrix(self, m):
        rng, n = self.rng, len(self.result.variables)
        if self.ordinary:
            return np.linalg.qr(rng.normal(size=(n, n)))[0][:m]
        matrix = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.8)
        if rng.random() < 0.4 and n > 1:  # a hedge
            matrix[0] = [1, -1] + [0] * (n - 2)
        if rng.random() < 0.3:  # in the variables' own units
            matrix /= np.array([float(v) or 1 for v in abs(self.exact.centred).max(axis=0)])
        return matrix

    def transform(self):
        matrix = self.matrix(self.rng.integers(1, 5))
        self.result, self.exact = self.result.transform(matrix), self.exact.transform(matrix)

    def subset(self):
        n = len(self.result.variables)
        chosen = self.rng.permutation(n)[: self.rng.integers(1, n + 1)]
        self.result = self.result.subset([self.result.variables[k] for k in chosen])
        self.exact = self.exact.transform(np.eye(n)[chosen])

    def on_the_rows(self, step):
        try:
            self.exact = step(self.kind)
        except decimal.DecimalException:  # it is not defined, so daskcum must say so
            self.result.compute()
            raise

    def standardize(self):
        self.result = self.result.standardize()
        self.on_the_rows(self.exact.standardize)

    def whiten(self):
        self.result = self.result.whiten()
        self.on_the_rows(self.exact.whiten)

    def reduce(self):
        variances, directions = self.exact.principal(self.kind)
        rank = int(self.rng.integers(1, len(variances) + 1))
        # Directions that tie in variance, or in their largest component, have no right answer.
        sizes = np.sort(abs(directions[:rank].astype(float)))
        variances = variances[: rank + 1].astype(float)
        if (
            all(variances[1:] < 0.99 * variances[:-1])
            and (sizes[:, :-1] < 0.99 * sizes[:, -1:]).all()
        ):
            self.result = self.result.whiten(rank)
            self.on_the_rows(partial(self.exact.whiten, rank=rank))

    def convert(self):
        self.kind = str(self.rng.choice(self.kinds))
        self.story.append(self.kind)
        if self.kind.endswith("moment"):
            self.result = self.result.to_moments(central=self.kind != "moment")
        else:
            self.result = getattr(self.result, f"to_{self.kind}s")()

    def merge(self):
        rows = self.rng.choice(self.exact.rows.astype(float), 20) * self.rng.choice([1, 1, 1.5])
        new, exact = self.estimate(rows)
        new = new.transform(np.eye(rows.shape[1])) if self.rng.random() < 0.2 else new
        names = self.result.variables
        if names != new.variables:
            self.result = self.result.transform(np.eye(len(names)))
        self.result = dc.merge(self.result, new)
        rows = np.vstack([self.exact.rows, exact.rows])
        self.exact = Precise(rows, np.concatenate([self.exact.weights, exact.weights]))

    def store(self):
        store = MemoryStore()
        self.result.to_zarr(store)
        self.result = dc.open_zarr(store)

    def ending(self):
        """Give the entries of each order, of the set or of what one more step makes of each."""
        ending = str(self.rng.choice(ENDINGS))
        self.story.append(ending)
        if ending == "set":
            return {d: tensor.packed() for d, tensor in self.result.compute().items()}
        if ending == "slices":
            last, n = self.result[self.order], len(self.result.variables)
            slices = np.array([last[k] for k in range(n)])
            slices[(range(n),) * self.order] = last.diagonal()
            return {self.order: [slices[index] for index in indices(n, self.order)]}
        matrix = self.matrix(2 if ending == "lone" else 1)
        self.exact, w = self.exact.transform(matrix), matrix[0]
        if ending == "portfolio":
            return dc.analysis.portfolio(self.result, w).to_dict()
        if ending == "objective":
            return {
                self.order: dc.analysis.portfolio_objective(self.result, {self.order: 1}).fun(w)
            }
        last = self.result[self.order]
        if ending == "lone":
            return {self.order: last.transform(matrix).packed()}
        return {self.order: last.contract(w, times=1).contract(w)}

    def error(self):
        self.result, self.exact = self.estimate(self.x)
        steps = ["transform", "subset", "standardize", "whiten", "reduce", "convert", "merge"]
        steps = self.rng.choice(steps, self.rng.integers(1, 5)).tolist()
        if self.rng.random() < 0.25:
            steps.insert(self.rng.integers(len(steps) + 1), "store")
        for step in steps:
            self.story.append(step)
            getattr(self, step)()
        errors, self.entries = [0.0], []
        for order, found in self.ending().items():
            values, sizes = self.exact.entries(self.kind, order)
            errors += np.where(found == values, 0, abs(found - values) / sizes).tolist()
            self.entries += np.divide(found, np.where(sizes > 0, sizes, 1)).tolist()
        return np.max(errors)


def run(seed, route, ordinary=False):
    chain, error = Chain(seed, route, ordinary), np.nan
    with (
        warnings.catch_warnings(record=True) as caught,
        decimal.localcontext(DIGITS),
        # However small the tensor, half of the chains leave its blocks for every question.
        mock.patch.object(
            tuning,
            "route_saving_seconds",
            -1e9 if seed % 2 else tuning.route_saving_seconds,
        ),
    ):
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        try:
            error = chain.error()
        except ValueError as refusal:
            if not (re.search(REFUSALS, str(refusal)) or caught):
                raise ValueError(f"seed {seed}: {chain.story}") from refusal
            return Outcome("refused", error, chain.story)
        except decimal.DecimalException:
            pass
    if any("rounding" in str(each.message) for each in caught):
        return Outcome("warned", error, chain.story)
    if not error <= TOLERANCE:
        return Outcome("wrong", error, chain.story)
    return Outcome("right", error, chain.story, np.array(chain.entries))


def report(count, route):
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(partial(run, route=route), range(count), chunksize=50))
    for seed, outcome in enumerate(outcomes):
        if outcome.verdict == "wrong":
            print(seed, outcome)
    print(route, dict(Counter(outcome.verdict for outcome in outcomes)))
    print("largest silent error:", max(o.error for o in outcomes if o.verdict == "right"))
    warned = np.array([o.error for o in outcomes if o.verdict == "warned"])
    print("warned, with errors below:", {e: int((warned < e).sum()) for e in (1e-6, 1e-8, 1e-10)})


if __name__ == "__main__":
    for route in ROUTES:
        report(int(sys.argv[1]), route)
