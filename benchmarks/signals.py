"""Source separation, decomposition, spectra and detrending, beside their peers."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import scipy.fft
import scipy.signal
from scipy.optimize import linear_sum_assignment

import daskcum as dc
from benchmarks.tools import best, gb, isolated, peak_memory, scratch, table, timed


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


def _bicoherence_by_numpy(epochs):
    """Take a channel at a time, and for each f1 one product of a matrix and a vector."""
    n_channels, _, length = epochs.shape
    taper, side = scipy.signal.get_window("hann", length), length // 2 + 1
    sums = np.minimum(np.add(*np.indices((side, side))), side - 1)
    bispectra = np.full((n_channels, side, side), np.nan, dtype=complex)
    bicoherences = np.empty(bispectra.shape)
    for segments, bispectrum, bicoherence in zip(epochs, bispectra, bicoherences, strict=True):
        x = scipy.fft.rfft((segments - segments.mean(axis=1, keepdims=True)) * taper, workers=2)
        x = np.ascontiguousarray((x - x.mean(axis=0)).T)
        conjugate, power, room = x.conj(), x.real**2 + x.imag**2, np.empty_like(x)
        for f in range(side // 2 + 1):
            products = np.multiply(x[f : side - f], conjugate[2 * f :], out=room[2 * f :])
            bispectrum[f, f : side - f] = bispectrum[f : side - f, f] = products @ x[f]
        bicoherence[...] = abs(bispectrum) / np.sqrt(power @ power.T * power.sum(axis=1)[sums])
    return bispectra / epochs.shape[1], bicoherences


def _on_two_threads(epochs):
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
        return list(pool.map(_bicoherence_by_numpy, np.array_split(epochs, 2)))


def _by_pybispectra(epochs, n_jobs):
    import pybispectra

    spectra, frequencies = pybispectra.compute_fft(epochs, 256, verbose=False)
    results = []
    for method in (pybispectra.Bispectrum, pybispectra.Threenorm):
        each = method(spectra, frequencies, 256, verbose=False)
        each.compute((tuple(range(epochs.shape[1])),) * 3, n_jobs=n_jobs)
        results.append(each.results.get_results())
    return results[0], abs(results[0]) / results[1]


def bispectra():
    epochs = np.random.default_rng(0).standard_exponential((32, 2000, 256))
    ours = partial(dc.analysis.bispectrum, epochs, dim=(1, 2))
    np.testing.assert_allclose(ours().bicoherence, _bicoherence_by_numpy(epochs)[1], atol=1e-9)
    jobs = {
        "`bispectrum`, with p-values": ours,
        "the same, with errors": partial(ours, errors=True),
        "`trispectrum`": partial(dc.analysis.trispectrum, epochs, dim=(1, 2)),
        "NumPy": partial(_bicoherence_by_numpy, epochs),
        "NumPy, with half of the channels on each core": partial(_on_two_threads, epochs),
    }
    times = dict(zip(jobs, best(*jobs.values(), repeats=5), strict=True))
    by_epoch = np.ascontiguousarray(epochs.swapaxes(0, 1))
    for n_jobs in (1, 2):
        _by_pybispectra(by_epoch[:9, :4], n_jobs)  # which compiles it
        name = f"PyBispectra, with `n_jobs={n_jobs}`"
        times[name] = timed(partial(_by_pybispectra, by_epoch, n_jobs))[0]
    unit = next(iter(times.values()))
    rows = [[name, f"{time:.2f} s", f"{time / unit:.1f}"] for name, time in times.items()]
    return table(["", "time", "over the first"], rows)


def _write_signal(store, shape, chunks):
    import dask.array as da

    da.random.default_rng(0).standard_normal(shape, chunks=chunks).to_zarr(store, compressors=None)


def _stored_bispectrum(store, errors):
    return timed(lambda: dc.analysis.bispectrum(store, errors=errors))[0], peak_memory()


def long_bispectra():
    rows = []
    for shape, chunks in [((31_250_000, 32), (125_000, 32)), ((10**9,), (4_000_000,))]:
        with scratch() as folder:
            isolated(_write_signal, str(folder / "x.zarr"), shape, chunks)
            for errors in (False, True):
                seconds, peak = isolated(_stored_bispectrum, str(folder / "x.zarr"), errors)
                channels = shape[1] if shape[1:] else 1
                rows.append([channels, "yes" if errors else "no", f"{seconds:.0f} s", gb(peak)])
    return table(["channels", "errors", "time", "peak memory"], rows)


def _share_rejected(spectrum, count, overlap):
    rows = 64 + (count - 1) * (64 - overlap)
    noise = np.random.default_rng(count).normal(size=(rows, 300))
    with warnings.catch_warnings(action="ignore", category=dc.WindowWarning):
        pvalue = spectrum(noise, nperseg=64, noverlap=overlap, dim=0).pvalue
    return f"{(pvalue < 0.05).sum() / pvalue.count():.1%}" if pvalue.count() else "none"


def levels_of_spectra():
    spectra, counts = (dc.analysis.bispectrum, dc.analysis.trispectrum), (16, 32, 200, 2000)
    rows = [
        [
            f"`{spectrum.__name__}`",
            f"{overlap / 64:.0%}",
            *(_share_rejected(spectrum, count, overlap) for count in counts),
        ]
        for spectrum in spectra
        for overlap in (0, 32, 48, 60)
    ]
    return table(["", "overlap", *(f"{count:,} segments" for count in counts)], rows)


def detrending():
    import pandas as pd

    rng, rows = np.random.default_rng(0), []
    day = pd.date_range("2024-06-01", periods=48 * 36_000, freq="50ms")
    tower, blocks = (
        pd.DataFrame(rng.normal(size=(len(day), 5)), day),
        {"window": "30min", "step": "30min"},
    )
    series = rng.normal(size=10**6)
    jobs = {
        "a day of 5 variables at 20 Hz, in blocks of 30 minutes": (tower, blocks),
        "the same, with errors": (tower, blocks | {"errors": True}),
        "20,000 rows of 5 variables, in every window of 250": (
            tower.values[:20_000],
            {"window": 250},
        ),
        "5,000 rows of 20 variables, in every fifth window of 250": (
            rng.normal(size=(5000, 20)),
            {"window": 250, "step": 5},
        ),
        "a million rows of one variable, in blocks of 1,000": (
            series,
            {"window": 1000, "step": 1000},
        ),
        "the same, in every window of 1,000": (series, {"window": 1000}),
    }
    warnings.simplefilter("ignore", dc.DependenceWarning)
    for name, (data, options) in jobs.items():
        plain = partial(dc.cumulants, data, **options)
        times = best(plain, partial(plain, detrend=1), repeats=7)
        rows.append([name, *(f"{1000 * t:.0f} ms" for t in times), f"{times[1] / times[0]:.1f}"])
    return table(["cumulants to order 4 of", "plain", "`detrend=1`", "ratio"], rows)


BENCHMARKS = [separation, decomposition, bispectra, long_bispectra, levels_of_spectra, detrending]
