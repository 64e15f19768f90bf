"""Bispectra and trispectra: against their definitions, closed forms, and PyBispectra."""

import itertools
import sys
import tracemalloc
from functools import partial

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal

import daskcum as dc
from daskcum._tuning import tuning
from daskcum.analysis import bispectrum, trispectrum
from tests.oracles import skewed

N = 16
X = skewed(1700, 3, seed=2) + 5 * np.sin(np.arange(1700) * np.pi / 4)[:, None]
BOTH = pytest.mark.parametrize("spectrum", [bispectrum, trispectrum])


def cut(x, length=N, step=N // 2):
    return np.array([x[k : k + length] for k in range(0, len(x) - length + 1, step)])


def coefficients(segments, centred=True, detrend="constant", taper="hann", nfft=None):
    segments = signal.detrend(segments, 1, detrend) if detrend else segments
    taper = signal.get_window(taper, segments.shape[1])
    spectra = np.fft.rfft(segments * taper[:, None], nfft, axis=1)
    return spectra - spectra.mean(axis=0) if centred else spectra


def triples(spectra, channel):
    """Give X, Y and the conjugate of Z by segment, f1 and f2."""
    x, y, z = (spectra[..., k] for k in channel)
    z = np.pad(z, [(0, 0), (0, z.shape[1])], constant_values=np.nan)
    return x[:, :, None], y[:, None], z[:, np.add(*np.indices((x.shape[1],) * 2))].conj()


def naive(spectrum, segments, channel=(0, 0, 0), **options):
    """Give the unscaled cumulant, by its definition."""
    x, y, z = triples(coefficients(segments, **options), channel)
    mean = partial(np.mean, axis=0)
    if spectrum is bispectrum:
        return mean(x * y * z)
    pairs = mean(abs(x) ** 2) * mean(abs(y) ** 2) + abs(mean(x * y)) ** 2
    return mean(abs(x * y) ** 2) - pairs - abs(mean(x * y.conj())) ** 2


def close(found, expected, rtol=1e-9):
    scale = np.nanmax(np.abs(expected))
    np.testing.assert_allclose(np.asarray(found), expected, rtol=rtol, atol=1e-12 * scale)


def values(spectrum, data, **options):
    return spectrum(data, nperseg=N, scaling=None, **options)[spectrum.__name__]


def same(found, expected):
    xr.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(tuning, "stack_piece_values", 500)
    monkeypatch.setattr(tuning, "box_values", 300)
    monkeypatch.setattr(tuning, "cached_data_bytes", 0)


@BOTH
@pytest.mark.parametrize(
    "options",
    [{}, {"detrend": "linear", "taper": ("tukey", 0.5)}, {"detrend": False, "nfft": 21}],
    ids=str,
)
def test_it_is_the_cumulant_of_the_coefficients(spectrum, options):
    channels = [(0, 0, 0), (1, 1, 2), (2, 0, 1), (0, 1, 0)]
    size = 3 if spectrum is bispectrum else 2
    found = values(spectrum, X, channels=[each[:size] for each in channels], **options)
    for plane, channel in zip(found, channels, strict=True):
        close(plane, naive(spectrum, cut(X), channel, **options))
    assert found.channels[2] == "2,0,1"[: 2 * size - 1]


@pytest.mark.parametrize("kind", ["cumulant", "moment"])
def test_each_norm_is_its_formula(kind):
    x, y, z = triples(coefficients(cut(X), kind != "moment"), (0, 1, 2))
    mean = partial(np.mean, axis=0)
    bounds = {
        "kim-powers": np.sqrt(mean(abs(x * y) ** 2) * mean(abs(z) ** 2)),
        "threenorm": np.cbrt(mean(abs(x) ** 3) * mean(abs(y) ** 3) * mean(abs(z) ** 3)),
        "hagihira": mean(abs(x * y * z)),
    }
    for norm, bound in bounds.items():
        found = bispectrum(X, nperseg=N, channels=(0, 1, 2), norm=norm, kind=kind)
        close(found.bicoherence[0], abs(mean(x * y * z)) / bound)


@BOTH
def test_kstats_are_those_of_the_real_and_imaginary_parts(spectrum):
    spectra = coefficients(cut(X))[..., 0]
    chosen = spectra[:, [2, 3, 5] if spectrum is bispectrum else [2, 3]]
    parts = dc.kstats(np.ascontiguousarray(chosen).view(float))
    cumulant = partial(dc.analysis.complex_cumulant, parts, imag=slice(1, None, 2))
    expected = cumulant(3, 1)[0, 1, 2] if spectrum is bispectrum else cumulant(4, 2)[0, 1, 0, 1]
    close(values(spectrum, X, kind="kstat")[0, 2, 3], expected)


@BOTH
@pytest.mark.parametrize("scaling", ["density", "spectrum"])
@pytest.mark.parametrize("nperseg", [16, 15])
def test_the_power_is_welchs(spectrum, scaling, nperseg):
    options = {"fs": 50, "nperseg": nperseg, "scaling": scaling}
    frequencies, power = signal.welch(X.T, **options)
    for channels in (None, [(0,) * (3 if spectrum is bispectrum else 2)]):
        found = spectrum(X, channels=channels, fmax=12.5, **options)
        close(found.power, power)
        close(found.frequency, frequencies)
        close(found.f1, frequencies[frequencies <= 12.5])


def test_the_whole_plane_adds_up_to_the_third_moment():
    """Below a third of the rate nothing is aliased, and the plane is six copies of our part."""
    spectra = np.fft.rfft(skewed(40, 32, seed=1))
    spectra[:, 0] = spectra[:, 11:] = 0
    epochs, fs = np.fft.irfft(spectra), 7.0
    found = bispectrum(epochs, fs, nperseg=32, dim=(0, 1), taper="boxcar", kind="moment")
    close(6 * found.bispectrum.real.sum() * (fs / 32) ** 2, np.mean(epochs**3))


def test_filtered_noise_has_its_closed_forms():
    fs, taps = 10.0, [1, 0.6, -0.3]
    noise = signal.lfilter(taps, 1, np.random.default_rng(0).exponential(size=600_000))
    options = {"nperseg": 128, "errors": True, "detrend": False}
    third, fourth = bispectrum(noise, fs, **options), trispectrum(noise, fs, **options)
    response = signal.freqz(taps, worN=np.arange(129) * fs / 128, fs=fs)[1]
    i, j = np.indices((65, 65))
    expected = [
        2 * response[i] * response[j] * response[i + j].conj() / fs**2,
        6 * abs(response[i] * response[j]) ** 2 / fs**3,
    ]
    for found, name, truth in zip((third, fourth), ("bi", "tri"), expected, strict=True):
        error = (found[f"{name}spectrum"][0] - truth).where(i < j)
        assert 0.8 < np.sqrt((abs(error / found.stderr[0]) ** 2).mean()) < 1.25
        assert abs((error / truth).mean()) < 0.05


def three_lines(coupled):
    rng, t = np.random.default_rng(4), np.arange(128) / 128
    first, second, third = rng.uniform(0, 2 * np.pi, (3, 300, 1))
    lines = [(9, first), (23, second), (32, first + second if coupled else third)]
    epochs = sum(np.cos(2 * np.pi * f * t + phase) for f, phase in lines)
    epochs += rng.normal(size=epochs.shape)
    return bispectrum(epochs, 128, nperseg=128, dim=(0, 1)).squeeze()


def test_coupled_phases_are_found_and_independent_ones_are_not():
    coupled, independent = three_lines(True), three_lines(False)
    assert coupled.bicoherence.sel(f1=9, f2=23) == coupled.bicoherence.max() > 0.9
    places = np.argwhere(np.triu(coupled.pvalue < 1e-5))
    assert (abs(places - [9, 23]) <= 2).all()
    assert independent.bicoherence.sel(f1=9, f2=23) < 0.15
    assert independent.pvalue.min() > 1e-5


@BOTH
@pytest.mark.parametrize(("count", "overlap"), [(16, 0), (32, 32), (200, 32), (64, 48), (400, 60)])
def test_gaussian_noise_keeps_the_level(spectrum, count, overlap):
    noise = np.random.default_rng(count).normal(size=(64 + (count - 1) * (64 - overlap), 60))
    noise = signal.lfilter([1], [1, -0.5], noise, axis=0)
    noise[:, 1] += noise[:, 0]
    options = {"nperseg": 64, "noverlap": overlap, "dim": 0}
    crossed = [(k, k + 1, k)[: 3 if spectrum is bispectrum else 2] for k in range(0, 60, 2)]
    for channels in (None, crossed):
        pvalue = spectrum(noise, channels=channels, **options).pvalue
        assert 0.04 < (pvalue < 0.05).sum() / pvalue.count() < 0.06


@BOTH
def test_too_much_overlap_for_so_few_segments_gives_no_pvalues(spectrum):
    with pytest.warns(dc.WindowWarning, match="32 segments are too few, or overlap too much"):
        found = spectrum(X[:188, 0], nperseg=64, noverlap=60)
    assert not found.pvalue.count()


def test_the_values_are_pybispectras():
    peer = pytest.importorskip("pybispectra")
    epochs = skewed(30 * 32, 3, seed=6).reshape(30, 32, 3).swapaxes(1, 2)
    spectra, frequencies = peer.compute_fft(epochs, 64, verbose=False)
    theirs = []
    for method in (peer.Bispectrum, peer.Threenorm):
        each = method(spectra, frequencies, 64, verbose=False)
        each.compute(((0, 0), (0, 1), (0, 2)))
        theirs.append(each.results.get_results())
    ours = bispectrum(
        epochs,
        64,
        dim=(0, 2),
        channels=[(0, 0, 0), (0, 1, 2)],
        nperseg=32,
        taper=np.hanning(32),
        detrend="linear",
        kind="moment",
        scaling=None,
        norm="hagihira",
    )
    ours = ours.where(ours.f1 <= ours.f2)
    close(ours.bispectrum, theirs[0])
    close(ours.bicoherence, abs(theirs[0]) / theirs[1])


@BOTH
def test_errors_are_the_jackknifes(spectrum, small_pieces):
    segments, channel = cut(X[:1600], step=N), (0, 1, 2)
    size = 3 if spectrum is bispectrum else 2
    found = spectrum(
        X[:1600], nperseg=N, noverlap=0, batches=10, channels=channel[:size], scaling=None
    )
    rests = [np.delete(segments, np.s_[k : k + 10], 0) for k in range(0, 100, 10)]
    replicates = np.array([naive(spectrum, rest, channel) for rest in rests])
    close(found.stderr[0], np.sqrt(9 * replicates.var(axis=0)), 1e-7)


def test_the_error_of_the_bicoherence_is_its_spread():
    noise = np.random.default_rng(5).exponential(size=(4000, 150))
    found = bispectrum(noise, nperseg=N, errors=True, dim=0).isel(f1=3, f2=[2, 4])
    ratio = found.bicoherence_stderr.mean("channels") / found.bicoherence.std("channels")
    assert (abs(ratio - 1) < 0.2).all()


@BOTH
@pytest.mark.parametrize("chunks", [7, 450])
def test_segments_cross_chunks(spectrum, chunks, anywhere, small_pieces):
    lazy = spectrum(da.from_array(X, chunks=(chunks, 2)), nperseg=N, errors=True)
    same(lazy, spectrum(X, nperseg=N, errors=True))
    close(values(spectrum, da.from_array(X, chunks))[0], naive(spectrum, cut(X)))


TIMES = pd.date_range("2024-01-01", periods=len(X) + 30, freq="20ms", name="time").delete(
    np.s_[603:633]
)
FRAME = pd.DataFrame(X, TIMES, list("abc"))
AROUND_THE_GAP = np.vstack([cut(X[:603]), cut(X[603:])])


@pytest.mark.parametrize("form", ["frame", "xarray", "csv", "parquet", "zarr", "dask", "numbers"])
def test_times_give_the_rate_and_the_gaps(form, tmp_path, small_pieces):
    data = FRAME
    if form in ("csv", "parquet"):
        getattr(FRAME, f"to_{form}")(data := tmp_path / f"x.{form}")
    elif form == "zarr":
        xr.Dataset(FRAME).to_zarr(data := tmp_path / "x.zarr", consolidated=False)
    elif form == "dask":
        data = pytest.importorskip("dask.dataframe").from_pandas(FRAME, npartitions=5)
    elif form == "numbers":
        data = FRAME.set_axis((TIMES - TIMES[0]).total_seconds())
    found = bispectrum(xr.Dataset(FRAME) if form == "xarray" else data, nperseg=N, scaling=None)
    close(found.bispectrum.sel(channels="a"), naive(bispectrum, AROUND_THE_GAP))
    close(found.f1, np.arange(9) * 50 / N)
    assert found.f1.attrs == ({} if form == "numbers" else {"units": "Hz"})


@BOTH
@pytest.mark.parametrize("timed", [False, True])
def test_segments_stay_within_a_spell_of_their_group(spectrum, timed, small_pieces):
    state = np.repeat(["open", "shut", None, "open", "brief", "shut"], [300, 303, 97, 500, 9, 491])
    found = spectrum(FRAME if timed else X, nperseg=N, by=state, scaling=None)
    expected = np.vstack([cut(X[:300]), cut(X[700:1200])])
    close(found[spectrum.__name__].sel(group="open")[0], naive(spectrum, expected))
    assert found.n_segments[:, 0].values.tolist() == [0, len(expected), 36 + 60]
    assert not found.power.sel(group="brief").count()


@pytest.mark.parametrize("seed", range(4))
def test_spells_of_any_lengths_keep_their_segments(seed, small_pieces):
    rng = np.random.default_rng(seed)
    labels = np.repeat(rng.choice([np.nan, 0, 1, 2], 200), rng.integers(1, 50, 200))[: len(X)]
    found = values(bispectrum, da.from_array(X, (rng.integers(20, 400), -1)), by=labels)
    spells = np.split(np.arange(len(X)), np.flatnonzero(np.diff(labels)) + 1)
    for label in range(3):
        own = [cut(X[rows]) for rows in spells if labels[rows[0]] == label and len(rows) >= N]
        close(found.sel(group=label)[0], naive(bispectrum, np.vstack(own)))


@pytest.mark.parametrize("n_keys", [1, 2])
def test_the_groups_of_a_long_signal_take_a_few_bytes_for_each_row(n_keys, monkeypatch):
    monkeypatch.setattr(tuning, "stack_piece_values", 2**17)
    monkeypatch.setattr(tuning, "cached_data_bytes", 0)
    monkeypatch.setattr("daskcum._inputs.stacking.labels._SLAB_ROWS", 2**16)
    n_rows = 2**23
    x = da.random.default_rng(0).standard_normal(n_rows, chunks=2**16)
    keys = [np.repeat(np.int8(each), n_rows // 4) for each in ([0, 1, 0, 1], [0, 0, 1, 1])]
    by = keys[0] if n_keys == 1 else keys
    bispectrum(X, nperseg=N, by=np.arange(len(X)) // 850)  # which imports and compiles
    tracemalloc.start()
    try:
        with dask.config.set(scheduler="synchronous"):
            found = bispectrum(x, nperseg=64, noverlap=0, by=by)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert found.n_segments.sum() == n_rows // 64
    assert peak < 6 * n_rows


def test_uneven_times_are_pointed_out():
    def spectrum(times):
        return bispectrum(pd.Series(X[:, 0], pd.Index(times, name="time")), nperseg=50)

    assert spectrum(np.arange(1700) / 100).f1[9] == 18
    with pytest.warns(dc.GapWarning, match="rate varies from 70 to 100"):
        spectrum(np.append(np.arange(900) / 100, 9 + np.arange(800) / 70))
    with pytest.warns(dc.GapWarning, match="only 600 of the 1,700 rows"):
        spectrum(np.arange(1700) + 5 * (np.maximum(np.arange(1700) - 570, 0) // 30))


@BOTH
@pytest.mark.parametrize("size", [50, 1e4])
def test_a_spike_is_pointed_out(spectrum, size):
    x = np.random.default_rng(0).normal(size=X.shape)
    x[500, 1] = size
    with pytest.warns(dc.OutlierWarning, match="power of '1', as with a spike"):
        spectrum(x, nperseg=N)


def test_a_long_table_has_its_sensors_in_turn(small_pieces):
    table = FRAME.melt(var_name="sensor", ignore_index=False).sort_index(kind="stable")
    found = values(bispectrum, table, by="sensor")
    close(found.sel(sensor="c")[0], naive(bispectrum, AROUND_THE_GAP, (2, 2, 2)))
    with pytest.warns(dc.RepeatedDataWarning), pytest.raises(ValueError, match="no segment"):
        bispectrum(table[["value"]], nperseg=N)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("dim", [("trial", "time"), ("time", "trial")])
def test_epochs_by_their_condition_in_each_cell(dim, lazy, small_pieces):
    cube = X[:1680].reshape(60, 28, 3)
    coords = {"time": np.arange(28) / 4, "task": ("trial", np.arange(60) % 2), "site": list("pqr")}
    array = xr.DataArray(cube, coords, ("trial", "time", "site")).transpose("site", "time", "trial")
    array = array.chunk(trial=7, time=9, site=2) if lazy else array
    found = bispectrum(array, nperseg=N, dim=dim, by="task", keep="site", scaling=None)
    assert (found.fs, found.bispectrum.dims) == (4, ("task", "site", "channels", "f1", "f2"))
    expected = naive(bispectrum, np.vstack(list(map(cut, cube[1::2]))), (2, 2, 2))
    close(found.bispectrum.sel(task=1, site="r")[0], expected)


@BOTH
def test_missing_values_cost_their_segments(spectrum, small_pieces):
    x = X.copy()
    x[100, 1] = x[900:950, 2] = np.nan
    segments, run = cut(x), partial(values, spectrum, x)
    with pytest.raises(ValueError, match="missing"):
        run()
    complete = ~np.isnan(segments).any(axis=1)
    close(run(nan_policy="omit")[0], naive(spectrum, segments[complete.all(axis=1)]))
    for k, plane in enumerate(run(nan_policy="pairwise")):
        close(plane, naive(spectrum, segments[complete[:, k]], (k, k, k)))
    spoilt = run(nan_policy="propagate")
    close(spoilt[0], naive(spectrum, cut(X)))
    assert not spoilt[1:].count()
    x[::10, 0] = np.nan
    with pytest.raises(ValueError, match="no segments are left"):
        run(nan_policy="omit")


@BOTH
def test_an_offset_costs_no_digits_and_rounding_is_no_signal(spectrum):
    whole = np.rint(1000 * X[:, 0])
    close(values(spectrum, whole + 2.0**40), values(spectrum, whole).values)
    tone = np.tile([1.0, 0, -1, 0], 500) * np.repeat(np.random.default_rng(0).normal(size=125), 16)
    data = {"constant": np.full(2000, 0.1), "tone": tone}
    found = spectrum(data, nperseg=N, noverlap=0, taper="boxcar")
    coherence = found[spectrum.__name__.replace("spectrum", "coherence")]
    assert coherence.count() == found.pvalue.count() == (spectrum is trispectrum)


@BOTH
def test_the_result_goes_to_zarr_and_netcdf(spectrum, tmp_path):
    found = spectrum(FRAME, nperseg=N, by=np.arange(len(X)) // 850, errors=True)
    found.to_zarr(tmp_path / "x.zarr", consolidated=False)
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "x.zarr", consolidated=False).load(), found)
    found.to_netcdf(tmp_path / "x.nc", engine="h5netcdf")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "x.nc", engine="h5netcdf"), found)


def test_it_shows_progress(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with dask.config.set({"daskcum.progress": True, "daskcum.progress-delay": 0}):
        bispectrum(da.from_array(X, chunks=500), nperseg=N)
    shown = "".join(capsys.readouterr())
    assert "daskcum: bispectrum" in shown
    assert "100%" in shown


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nperseg": 2000}, "no segment of nperseg=2000 rows fits: there are at most 1,700"),
        ({"noverlap": 256}, "noverlap"),
        ({"nfft": 100}, "nfft"),
        ({"fs": 0}, "fs must be a positive number"),
        ({"fmax": np.nan}, "fmax must be a positive number"),
        ({"taper": "han?"}, "no window of scipy"),
        ({"taper": np.ones(5)}, "256 values"),
        ({"detrend": "cubic"}, "detrend must be"),
        ({"norm": "none"}, "norm must be one of"),
        ({"channels": [0, 1]}, "triples"),
        ({"channels": [(0, 1, 1)] * 2}, "list each once"),
        ({"channels": [(0, 1, "x")]}, "'x'"),
        ({"window": "hann"}, "taper= here"),
        ({"errors": "bound"}, "errors must be"),
        ({"weights": np.ones(1700)}, "unexpected keyword argument 'weights'"),
        ({"by": np.arange(1700) % 2}, "at most 1 between changes of group"),
    ],
    ids=str,
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError, KeyError), match=message):
        bispectrum(X, **options)


def test_rows_that_run_backwards_or_are_complex_are_refused():
    with pytest.raises(ValueError, match="mostly descend"):
        bispectrum(FRAME[::-1], nperseg=N)
    with pytest.raises(TypeError, match="complex"):
        bispectrum(X + 1j)


def test_keys_that_share_no_row_are_refused():
    early = np.where(np.arange(len(X)) < 500, 1, np.nan)
    with pytest.raises(ValueError, match="no row has a label for every key"):
        bispectrum(X, nperseg=N, by=[early, early[::-1]])


class TestThePlot:
    @pytest.fixture
    def ax(self):
        return pytest.importorskip("matplotlib.figure").Figure().subplots()

    def outlined(self, ax):
        return np.array([*itertools.chain(*(each.get_segments() for each in ax.collections[1:]))])

    def test_it_outlines_the_coupling_and_nothing_else(self, ax):
        dc.plot.bispectrum(three_lines(True), ax=ax)
        corners = np.sort(self.outlined(ax).reshape(-1, 2))
        assert (abs(corners - [9, 23]) <= 2.5).all()
        assert len(corners)

    def test_independent_phases_have_no_outline(self, ax):
        assert not len(self.outlined(dc.plot.bispectrum(three_lines(False), ax=ax)))

    def test_f1_runs_across_and_names_stay_text(self, ax):
        found = trispectrum(FRAME.add_prefix("$"), nperseg=N, channels=[("$a", "$b"), (0, 0)])
        assert dc.plot.bispectrum(found, 1, level=False).get_title() == r"\$a,\$a"
        dc.plot.bispectrum(found, "$a,$b", level=False, ax=ax)
        close(ax.collections[0].get_array(), found.tricoherence[0].T.values)
        assert (ax.get_title(), ax.get_xlabel()) == (r"\$a,\$b", "$f_1$ (Hz)")
        with pytest.raises(ValueError, match="several along 'channels'"):
            dc.plot.bispectrum(found, ax=ax)
        with pytest.raises(TypeError, match="draws the Dataset"):
            dc.plot.bispectrum(found.tricoherence, ax=ax)
