import itertools
import math

import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from scipy import io, signal

import daskcum as dc
from daskcum._tuning import tuning
from daskcum.analysis import complex_cumulant, music
from tests.oracles import close, skewed

PARTS = skewed(40, 4)
Z = PARTS[:, :2] + 1j * PARTS[:, 2:]  # far from circular
FRAME = pd.DataFrame(Z, columns=["a", "b"])


def cumulant_of(columns):
    """Take from the mean product every split of the columns that has two parts."""
    total, others = math.prod(columns).mean(), range(1, len(columns))
    for size in range(len(columns) - 1):
        for chosen in itertools.combinations(others, size):
            rest = math.prod(columns[k] for k in others if k not in chosen).mean()
            total -= cumulant_of([columns[k] for k in (0, *chosen)]) * rest
    return total


@pytest.mark.parametrize(("order", "conjugated"), [(1, 1), (2, 0), (2, 1), (3, 1), (4, 2), (5, 5)])
def test_against_complex_arithmetic(order, conjugated):
    modes = [Z] * (order - conjugated) + [Z.conj()] * conjugated
    expected = np.zeros((2,) * order, dtype=complex)
    for index in np.ndindex(expected.shape):
        expected[index] = cumulant_of([z[:, k] for z, k in zip(modes, index, strict=True)])
    close(complex_cumulant(Z, order, conjugated), expected)


def test_out_of_core_at_an_offset(anywhere, monkeypatch):
    monkeypatch.setattr(tuning, "cached_data_bytes", 0)
    whole = np.round(64 * Z)
    close(
        complex_cumulant(da.from_array(whole + 1e12j, (7, 1)), 6, 3), complex_cumulant(whole, 6, 3)
    )


def sources(folder):
    np.save(folder / "z.npy", Z)
    np.savez(folder / "z.npz", a=Z[:, 0], b=Z[:, 1])
    io.savemat(folder / "z.mat", {"z": Z})
    zarr.save_array(str(folder / "z.zarr"), Z)
    with h5py.File(folder / "z.h5", "w") as file:
        file["z"] = Z
    with h5py.File(folder / "new.mat", "w", userblock_size=512) as file:
        file["z"] = Z.T.copy().view([("real", float), ("imag", float)])
    with (folder / "new.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    held = [Z.tolist(), FRAME, dict(FRAME), dd.from_pandas(FRAME, 3), xr.DataArray(FRAME)]
    return [*held, FRAME.to_xarray(), FRAME.to_xarray().chunk(9), *folder.iterdir()]


def test_each_input_is_read_and_the_estimators_name_the_way(tmp_path):
    for data in sources(tmp_path):
        close(complex_cumulant(data, 3, 1), complex_cumulant(Z, 3, 1))
        with pytest.raises(TypeError, match=r"is complex.*complex_cumulant.*music"):
            dc.cumulants(data)
    with pytest.raises(TypeError, match="column 'a' of the data is complex"):
        dc.cumulants(FRAME.assign(b=1.0))
    assert dc.cumulants(FRAME.assign(b=1.0), columns="b")[1][0] == 1


def test_the_options_for_reading():
    expected, gappy = complex_cumulant(Z[3:], 4, 2), np.ma.array(Z.copy())
    gappy[0, 0], gappy[1, 1], gappy[2, 0] = complex(1, np.nan), -99, np.ma.masked
    close(complex_cumulant(gappy, 4, 2, nan_policy="omit", na_values=[-99, Z[5, 0].real]), expected)
    close(complex_cumulant(Z[3:].T, 4, 2, dim=1), expected)
    close(complex_cumulant(FRAME[3:], 4, 2, columns=["b", "a"]), np.flip(expected))
    close(complex_cumulant(Z, 3, 1, lags=1), complex_cumulant(np.hstack([Z[1:], Z[:-1]]), 3, 1))
    close(complex_cumulant(PARTS, 3, 1), dc.cumulant(PARTS, 3).to_numpy())
    with pytest.raises(ValueError, match=r"'0\.imag' has missing"):
        complex_cumulant(gappy[[0, 5, 6]], 2, 1)


DEGREES = np.arange(-80, 80, 0.1)
SIX = [-55, -30, -10, 10, 32, 58]


def steering(degrees, sensors):
    return np.exp(1j * np.pi * np.outer(np.sin(np.radians(degrees)), range(sensors)))


def received(degrees, sensors, t):
    """Give QPSK sources at 10 dB, in noise that the sensors share in part."""
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(t, sensors + 1, 2)) @ [1, 1j] * 0.1**0.5 / 2
    symbols = 1j ** rng.integers(4, size=(t, len(degrees)))
    return symbols @ steering(degrees, sensors) + noise[:, 1:] + noise[:, :1]


def peaks(spectrum, count):
    found = signal.find_peaks(spectrum)[0]
    return np.sort(DEGREES[found[np.argsort(-spectrum[found])[:count]]])


@pytest.mark.parametrize(
    ("degrees", "sensors", "order"), [([-20, 25], 4, 2), (SIX, 4, 4), (SIX, 3, 6)]
)
def test_music_finds_the_directions(degrees, sensors, order):
    x = da.from_array(received(degrees, sensors, 100_000), (30_000, -1))
    spectrum = music(x, steering(DEGREES, sensors), len(degrees), order)
    np.testing.assert_allclose(peaks(spectrum, len(degrees)), degrees, atol=1.5)


def test_music_is_exact_for_real_symbols_of_either_kurtosis_on_an_irregular_array():
    rng = np.random.default_rng(0)
    rows = np.exp(1j * np.outer(np.sin(np.radians(DEGREES)), [0, 3, 9]))
    symbols = np.array(list(itertools.product(*[[-1, 1]] * 3, *[[0, 0, 0, 0, 5]] * 2)))
    chosen = np.sort(rng.choice(len(DEGREES), 5, replace=False))
    spectrum = music(symbols @ rows[chosen], rows, 5)
    assert np.flatnonzero(spectrum > 1e20).tolist() == chosen.tolist()


def test_music_of_order_two_is_the_classic_one_and_matches_labels():
    x, rows = received([10], 3, 50), steering(DEGREES, 3)
    noise = np.linalg.eigh(np.cov(x.T))[1][:, :2]
    expected = 3 / np.square(np.abs(rows @ noise.conj())).sum(axis=1)
    frame = pd.DataFrame(7 * rows, DEGREES, list("abc"))[list("cab")]
    for labelled in (frame, xr.DataArray(frame)):
        found = music(pd.DataFrame(x, columns=list("abc")), labelled, 1, order=2)
        pd.testing.assert_series_equal(found, pd.Series(expected, DEGREES), check_names=False)
    for some in (slice(0, 1), slice(0, 8)):  # few directions do not tell the array's limit
        close(music(x, rows[some], 2, order=2), music(x, rows, 2, order=2)[some])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, rows: music(x, rows, 7), "at most 6 sources at order 4"),
        (lambda x, rows: music(x, rows, 4, 2), "at most 3 sources at order 2"),
        (lambda x, rows: music(x[:, :3], rows[:, :3], 7, 6), "at most 6 sources at order 6"),
        (lambda x, rows: music(np.outer(x[:, 0], rows[0]), rows, 2), "holds 1 sources"),
        (lambda x, rows: music(x, rows, 2, 3), "must be even"),
        (lambda x, rows: music(x, rows.T, 2), "a row for each direction"),
        (lambda x, rows: music(x, 0 * rows, 2), "is zero"),
        (lambda x, _: complex_cumulant(x, 4, 5), "from 0 to 4"),
        (lambda x, _: complex_cumulant(x, 18, 9), "too large"),
        (lambda x, _: complex_cumulant(x, 4, 2, nan_policy="pairwise"), "nan_policy must be"),
        (lambda x, _: complex_cumulant(x, 4, 2, weights=x.real[:, 0]), "unexpected keyword"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(received(SIX, 4, 99), steering(DEGREES, 4))


class TestOfAResult:
    parts = np.random.default_rng(8).exponential(size=(600, 4)) @ np.triu(np.ones((4, 4)))
    z = parts.view(complex)

    @pytest.mark.parametrize("estimator", [dc.cumulants, dc.moments])
    def test_it_is_that_of_the_data(self, held, estimator):
        result = held(estimator, self.parts, 4)
        found = dc.analysis.complex_cumulant(result, 3, 1, imag=slice(1, None, 2))
        centred = self.z - self.z.mean(axis=0)
        expected = np.einsum("ti,tj,tk->ijk", centred, centred, centred.conj()) / len(centred)
        np.testing.assert_allclose(found, expected, rtol=1e-9)

    def test_names_pair_the_parts_in_each_member_with_weights(self):
        names = {"b.imag": 3, "a.real": 0, "b.real": 2, "a.imag": 1}
        columns = {name: self.parts[:, k] for name, k in names.items()}
        counts, halves = 1 + np.arange(600) % 3, np.arange(600) // 300
        found = dc.analysis.complex_cumulant(dc.cumulants(columns, weights=counts, by=halves), 4, 2)
        assert found.dims == ("group", "i1", "i2", "i3", "i4")
        assert found.i4.values.tolist() == ["a", "b"]
        repeated = self.z[300:].repeat(counts[300:], axis=0)
        np.testing.assert_allclose(found[1], dc.analysis.complex_cumulant(repeated, 4, 2))

    def test_the_jackknife_gives_errors(self):
        result = dc.cumulants(self.parts[:, :2], 2, batches=20)
        estimate = result.jackknife(lambda c: dc.analysis.complex_cumulant(c, 2, 0).imag.item())
        rests = [np.delete(self.z[:, 0], np.s_[k : k + 30]) for k in range(0, 600, 30)]
        replicates = np.array([np.mean((rest - rest.mean()) ** 2) for rest in rests])
        np.testing.assert_allclose(estimate.stderr, np.sqrt(19 * replicates.imag.var()))

    def test_names_that_tell_the_parts_are_heeded(self):
        def mean(*names):
            result = dc.cumulants(dict(zip(names, [[1], [2]], strict=True)), 1)
            return dc.analysis.complex_cumulant(result, 1, 0).item()

        assert [mean("I", "Q"), mean("Im", "Re"), mean("z_imag", "z")] == [1 + 2j, 2 + 1j, 2 + 1j]
        for names in [("p.real", "q.real"), ("p.real", "q.imag")]:
            with pytest.raises(ValueError, match="which variables are the imaginary parts"):
                mean(*names)

    def test_doubtful_parts_and_idle_options_are_refused(self):
        result = dc.cumulants(self.parts)
        with pytest.raises(ValueError, match="which variables are the imaginary parts"):
            dc.analysis.complex_cumulant(result, 2, 1)
        with pytest.raises(ValueError, match="3 real parts and 1 imaginary"):
            dc.analysis.complex_cumulant(result, 2, 1, imag=[1])
        with pytest.raises(ValueError, match="columns= does not apply to a result"):
            dc.analysis.complex_cumulant(result, 2, 1, imag=[1, 3], columns=[0])
        with pytest.raises(ValueError, match="imag= is for a result"):
            dc.analysis.complex_cumulant(self.z, 2, 1, imag=[1])
