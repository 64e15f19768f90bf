"""NetCDF's conventions, groups, files of several arrays, and axes."""

import dask.array as da
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
import zarr

import daskcum as dc
from tests.oracles import assert_close, skewed

X = skewed(30, 4)
CUBE = X.reshape(5, 6, 4)
F4, I2 = np.float32, np.int16


def mean(data, **options):
    result = dc.cumulants(data, 1, nan_policy="omit", **options)
    return result.n_samples, pytest.approx(result[1][0], rel=1e-12)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("i2", {}),
        ("i1", {}),
        ("f4", {}),
        ("i2", {"_FillValue": I2(3)}),
        ("i2", {"missing_value": I2([2, 120])}),
        ("f4", {"missing_value": F4(120)}),
        ("i2", {"valid_range": I2([0, 100])}),
        ("f4", {"valid_min": F4(2)}),
        ("i2", {"valid_max": I2(6), "scale_factor": F4(0.1), "add_offset": F4(273.15)}),
        ("i2", {"valid_range": I2([2, 6]), "scale_factor": -0.1}),
        ("i2", {"valid_min": I2(2), "scale_factor": -0.1}),
        ("i1", {"_Unsigned": "true", "missing_value": np.int8(-2)}),
        ("i2", {"_Unsigned": "true", "_FillValue": I2(-2), "scale_factor": 0.5}),
        ("i2", {"_Unsigned": "true", "valid_range": I2([2, -3])}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:the valid_range")
def test_conventions_as_netcdf4_reads_them(tmp_path, kind, dtype, attributes):
    path, rest = tmp_path / "x.nc", {k: v for k, v in attributes.items() if k != "_FillValue"}
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.createDimension("t", 9)
        variable = file.createVariable("v", dtype, ["t"], fill_value=attributes.get("_FillValue"))
        variable[:7] = [1, 2, 3, 6, 120, -2, -5]  # the last two are never written
        variable.setncatts(rest)
    with netCDF4.Dataset(path) as file:
        values = file["v"][:].compressed().astype(float)
        assert mean(file["v"]) == (len(values), values.mean())
    assert mean(path) == (len(values), values.mean())


@pytest.mark.filterwarnings("ignore:the valid_range")
def test_attributes_that_objects_still_have(tmp_path):
    raw, attributes = (
        I2([10, 30, -9, 900]),
        {"_FillValue": -9, "scale_factor": 0.1, "valid_max": 99},
    )
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["v"] = raw
        file["v"].attrs.update(attributes)
        assert mean(file["v"]) == mean(file) == (2, 2)
    array = xr.DataArray(raw, attrs=attributes, name="v")
    assert mean(array) == mean(array.chunk(1)) == mean(array.to_dataset()) == (2, 2)
    assert mean(zarr.create_array({}, data=raw, attributes=attributes)) == (2, 2)
    array.to_netcdf(tmp_path / "x.nc")
    with xr.open_dataarray(tmp_path / "x.nc") as decoded:
        assert mean(decoded) == (2, 2)
    assert mean([1, 3, 5, 7], weights=array) == (2, 2.5)
    with pytest.warns(UserWarning, match="'scale_factor', 'valid_max', which are not applied"):
        assert mean(array.astype(float)) == (3, 940 / 3)


def test_a_netcdf_variable_has_named_dimensions(tmp_path):
    xr.DataArray(X.T, dims=["site", "time"], name="v").to_netcdf(tmp_path / "x.nc")
    with netCDF4.Dataset(tmp_path / "x.nc") as file:
        assert_close(dc.cumulants(file["v"]), dc.cumulants(X))
        assert dc.cumulants(file["v"], 1, dim="site").n_samples == 4


def test_plain_hdf5_has_no_default_fill_value(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["v"] = I2([-32767, 1])
    assert mean(tmp_path / "x.h5") == (2, -16383)


def test_the_mask_of_any_library():
    class Masked:
        mask = np.array([False, False, True])

        def __array__(self, dtype=None, copy=None):
            return np.array([1.0, 3, 500])

    assert mean(Masked()) == mean({"a": Masked()}) == (2, 2)


def test_groups(tmp_path):
    path = tmp_path / "x.h5"
    with h5py.File(path, "w") as file:
        file["a/b c/values"] = X.T
        file["info/text"] = "words"
    assert_close(dc.cumulants(path, dim=1), dc.cumulants(X))
    with h5py.File(path, "a") as file:
        file["d/u"], file["d/v"] = X[:, :2].T
    with pytest.raises(ValueError, match=r"'d/u'.*var='a/b c/values'"):
        dc.cumulants(path)
    with pytest.raises(ValueError, match="did you mean 'a/b c/values'"):
        dc.cumulants(path, var="a/bc/values")
    assert_close(dc.cumulants(path, var="/a/b c/values", dim=1), dc.cumulants(X))
    assert dc.cumulants(path, var="d").variables == ("u", "v")


def test_a_group_has_the_coordinates_of_those_above(tmp_path):
    root = xr.Dataset(coords={"band": list("wxyz")})
    tree = xr.DataTree.from_dict({"/": root, "g": xr.Dataset({"v": (("t", "band"), X)})})
    tree.to_netcdf(tmp_path / "x.nc")
    assert dc.cumulants(tmp_path / "x.nc", var="g/v").variables == tuple("wxyz")


def save_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array).T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


SAVERS = {
    "x.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "x.mat": scipy.io.savemat,
    "old.mat": lambda path, arrays: scipy.io.savemat(path, arrays, format="4"),
    "new.mat": save_73,
}


@pytest.mark.parametrize("name", SAVERS)
def test_files_of_named_arrays(tmp_path, name, anywhere):
    path, expected = tmp_path / name, dc.cumulants(X)
    SAVERS[name](path, {"Y": X, "count": 4.0})
    assert_close(dc.cumulants(path), expected)
    SAVERS[name](path, {"bands": np.arange(4.0), "Y": X.T})
    with pytest.raises(ValueError, match=r"'bands'.*var='Y'"):
        dc.cumulants(path)
    assert_close(dc.cumulants(path, var="Y", dim=1), expected)
    SAVERS[name](path, dict(zip("abcd", X.T, strict=True)))
    assert dc.cumulants(path).variables == tuple("abcd")
    assert_close(dc.cumulants(path), expected)
    assert_close(dc.cumulants(path, var="a"), dc.cumulants(X[:, 0]))


@pytest.mark.parametrize(
    ("array", "dim"), [(X.T, 1), (X.T, -1), (CUBE, (0, 1)), (CUBE.transpose(2, 0, 1), [1, 2])]
)
def test_axes_as_samples(tmp_path, monkeypatch, array, dim):
    monkeypatch.setattr("daskcum._inputs.chunks.CHUNK_BYTES", 300)
    np.save(tmp_path / "c.npy", np.ascontiguousarray(array))
    np.save(tmp_path / "f.npy", np.asfortranarray(array))
    weights = np.arange(30) % 4
    stored = zarr.create_array({}, data=array, chunks=(2,) * array.ndim)
    for data in (array, da.from_array(array, 2), xr.DataArray(array), stored, *tmp_path.iterdir()):
        assert_close(dc.cumulants(data, dim=dim, weights=weights), dc.cumulants(X, weights=weights))
    found = dc.analysis.mahalanobis(array, dim=dim)
    np.testing.assert_allclose(found.ravel(), dc.analysis.mahalanobis(X))


def test_axes_that_are_wrong_or_not_given():
    wide = np.random.default_rng(0).normal(size=(20, 3072))
    for data, other in [(wide, "1"), (xr.DataArray(wide, dims=["channel", "t"]), "'t'")]:
        with pytest.warns(UserWarning, match=f"20 samples of 3,072 variables.*dim={other}"):
            dc.cumulants(data, 1)
    assert dc.cumulants(wide, 1, dim=0).n_samples == 20
    with pytest.raises(ValueError, match=r"as in dim=\(0, 1\)"):
        dc.cumulants(CUBE)
    with pytest.raises(ValueError, match="axes, from 0 to 1"):
        dc.cumulants(X, dim=2)


def test_files_of_different_quantities_are_not_pooled(tmp_path):
    times = pd.date_range("2020", periods=30)

    def save(name, quantity, units):
        array = xr.DataArray(X, {"time": times}, ["time", "site"], quantity, {"units": units})
        array.to_netcdf(tmp_path / name)
        return tmp_path / name

    first = save("a.nc", "wind", "m/s")
    for quantity, units in [("temp", "m/s"), ("wind", "knots")]:
        with pytest.raises(ValueError, match=r"cannot be pooled.*open_mfdataset"):
            dc.cumulants([first, save("b.nc", quantity, units)])
    with pytest.warns(UserWarning, match="same times"):
        dc.cumulants([first, save("b.nc", "wind", "m/s")])
    with xr.open_mfdataset([first, save("b.nc", "temp", "K")], compat="no_conflicts") as both:
        assert set(dc.cumulants(both, dim=("time", "site")).variables) == {"wind", "temp"}


def test_parquet_keeps_the_types_of_its_frame(tmp_path):
    frame = pd.DataFrame(
        {
            "month": pd.period_range("2020-01", periods=3, freq="M"),
            "kind": pd.Categorical([1, 2, 2]),
            "day": [20200131, 20200229, 20200331],
            "a": [1, 2, 6],
        }
    )
    frame.to_parquet(tmp_path / "x.parquet")
    with pytest.warns(UserWarning, match=r"'month' .dates.*'day' .dates.*|'kind' .categories"):
        assert dc.cumulants(tmp_path / "x.parquet").variables == ("a",)


def test_columns_in_the_names_of_folders(tmp_path):
    frame = pd.DataFrame({"a": [1.0, 2, 6], "year": [1, 1, 4], "site": ["x y", "z", "z"]})
    frame.to_parquet(tmp_path / "set", partition_cols=["year", "site"])
    for options in ({"columns": ["year", "a"]}, {"columns": ["year"]}):
        assert_close(dc.cumulants(tmp_path / "set", **options), dc.cumulants(frame, **options))
    assert mean(tmp_path / "set", columns=["a"], weights="year") == (3, 4.5)
    with pytest.raises(ValueError, match=r"'site' of .* holds 'x y'"):
        dc.cumulants(tmp_path / "set", columns=["site"])


@pytest.mark.parametrize(
    ("name", "start", "message"),
    [
        ("x.tif", b"II*\0", "GeoTIFF.*rioxarray"),
        ("x.hdr", b"ENVI\nsamples = 3\n", "ENVI.*rioxarray"),
        ("x.bsq", b"", "an ENVI image.*rioxarray"),
        ("x.grb", b"GRIB\0\0\0\2", "GRIB.*cfgrib"),
        ("x.edf", b"0".ljust(168) + b"01.02.03", "EDF.*mne"),
        ("x.xls", b"\xd0\xcf\x11\xe0", "xls.*read_excel"),
        ("x.nc", b"CDF\5", "CDF-5.*netcdf4"),
    ],
)
def test_another_format_is_named_with_a_reader(tmp_path, name, start, message):
    (tmp_path / "x.hdr").write_text("ENVI\n")
    (tmp_path / name).write_bytes(start + bytes(300))
    with pytest.raises(ValueError, match=message):
        dc.cumulants(tmp_path / name)


@pytest.mark.parametrize("option", ["skiprows", "nrows", "table", "comment", "names"])
def test_an_option_for_text_is_refused_elsewhere(option):
    with pytest.raises(ValueError, match=f"{option}=1 does not apply"):
        dc.cumulants(X, **{option: 1})
