"""Source separation and decomposition, beside their peers."""

import warnings
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment

import daskcum as dc
from benchmarks.tools import best, table, timed


def _distance(product):
    """Give the minimum distance index of an unmixing times the mixing: 0 if perfect, at most 1."""
    shares = product**2 / (product**2).sum(axis=1, keepdims=True)
    matched = shares[linear_sum_assignment(-shares)].sum()
    return np.sqrt((len(product) - matched) / (len(product) - 1))


def separation():
    from sklearn.decomposition import FastICA

    def fast(x):
        return FastICA(whiten_solver="eigh", random_state=0).fit(x).components_

    def jade(x):
        return dc.analysis.jade(dc.cumulants(x)).unmixing

    rng, rows = np.random.default_rng(0), []
    draws = [rng.uniform, rng.laplace, rng.exponential]
    for n, t in [(5, 1_000_000), (20, 100_000), (40, 100_000), (60, 20_000)]:
        sources = np.column_stack([draws[k % 3](size=t) for k in range(n)])
        mixing = rng.normal(size=(n, n))
        x = sources / sources.std(axis=0) @ mixing.T
        times = best(lambda x=x: jade(x), lambda x=x: fast(x))
        errors = [f"{_distance(method(x) @ mixing):.4f}" for method in (jade, fast)]
        ratio = f"**{times[0] / times[1]:.2f}**"
        rows.append([n, f"{t:,}", *(f"{each:.2f} s" for each in times), ratio, *errors])
    return table(["n", "t", "`jade`", "FastICA", "ratio", "our error", "its error"], rows)


def _planted(rng, n, order, rank, noise):
    vectors = rng.normal(size=(n, rank))
    vectors /= np.linalg.norm(vectors, axis=0)
    weights = rng.uniform(0.5, 2, rank) * rng.choice([-1, 1], rank)
    tensor = sum(w * dc.moment([v], order) for w, v in zip(weights, vectors.T, strict=True))
    error = dc.SymmetricTensor.from_packed(rng.normal(size=len(tensor.packed())), n, order)
    return tensor + error * (noise * tensor.norm() / error.norm()), vectors


def _worst(vectors, found):
    """Give the largest distance from a planted vector to its match."""
    found = found / np.linalg.norm(found, axis=0)
    cosines = vectors.T @ found
    own, matched = linear_sum_assignment(-np.abs(cosines))
    gaps = vectors - found[:, matched] * np.sign(cosines[own, matched])
    return np.linalg.norm(gaps, axis=0).max()


def decomposition():
    from tensorly.decomposition import parafac
    from threadpoolctl import threadpool_limits

    def ours(tensor, _, rank):
        return dc.analysis.decompose(tensor, rank).vectors

    def theirs(_, dense, rank):
        options = {"n_iter_max": 1000, "tol": 1e-12, "random_state": 0, "linesearch": True}
        # It warns of a rank above the side. Its matrices are too small to gain from threads.
        with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
            return parafac(dense, rank, **options).factors[0]

    rng, rows = np.random.default_rng(0), []
    cases = [(30, 3, 20, 0), (12, 4, 40, 0), (12, 4, 40, 0.01), (6, 5, 15, 0), (4, 6, 12, 0)]
    for n, order, rank, noise in cases:
        tensors = [_planted(rng, n, order, rank, noise) for _ in range(5)]
        row = [n, order, rank, f"{noise:.0%}"]
        for method in (ours, theirs):
            times, errors = [], []
            for tensor, vectors in tensors:
                dense = tensor.to_numpy()
                seconds, found = timed(partial(method, tensor, dense, rank))
                times.append(seconds)
                errors.append(_worst(vectors, found))
            found = sum(error < 0.1 for error in errors)
            row += [f"{np.median(times):.2f} s", f"{found}, {np.median(errors):.0e}"]
        rows.append(row)
    header = [
        "n",
        "order",
        "rank",
        "noise",
        "`decompose`",
        "found, error",
        "`parafac`",
        "found, error",
    ]
    return table(header, rows)


BENCHMARKS = [separation, decomposition]
