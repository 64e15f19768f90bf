"""What makes the values of an array missing: it is named, and can be turned off."""

import dask.array as da
import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

import daskcum as dc


def mean(data, **options):
    return dc.cumulants(data, 1, nan_policy="omit", **options).entry(0)


def written(path, values, dtype, **attributes):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", data=np.array(values, dtype)).attrs.update(attributes)
    return path


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_type_of_a_range_tells_its_units(tmp_path, kind, sign):
    stored = sign * np.array([5, 20, 30, 2000, 2500, 1500, 4000, 4001])
    scale, path = kind(sign * 0.01), tmp_path / "x.h5"
    for bounds in ({"valid_min": kind(-2), "valid_max": kind(40)}, {"valid_range": kind([-2, 40])}):
        written(path, stored, "i2", scale_factor=scale, **bounds)
        assert mean(path, masks=True) == pytest.approx(100.55 / 7)
    written(path, stored, "i2", scale_factor=scale, valid_range=np.sort(np.int16([0, sign * 40])))
    assert mean(path, masks=True) == pytest.approx(0.55 / 3)


def test_a_fill_value_of_zero(store):
    array = zarr.open_group(store, zarr_format=2).create_array("x", data=np.array([0, 0, 0, 4.0]))
    array.attrs["_ARRAY_DIMENSIONS"] = ["time"]
    with pytest.warns(dc.ConventionWarning, match="_FillValue of 0.*masks=False"):
        assert mean(store) == 4
    with pytest.raises(ValueError, match=r"_FillValue of 0.*masks=False"):
        dc.cumulants(store, masks=True).compute()
    assert mean(store, masks=False) == 1


@pytest.fixture
def marked(tmp_path):
    marks = {"_FillValue": -1.0, "missing_value": -2.0, "valid_max": 50.0}
    return written(tmp_path / "x.h5", [-1, 3, 99, 7], "f8", **marks)


def test_each_convention_can_be_told_and_chosen(marked, anywhere):
    with pytest.warns(dc.ConventionWarning) as seen:
        assert mean(marked, masks="warn") == 5
    said = " ".join(str(each.message) for each in seen)
    assert "the _FillValue of -1" in said
    assert "the valid_range of -inf to 50" in said
    assert "missing_value" not in said
    assert mean(marked, masks=["valid_range"]) == 3
    assert mean(marked, masks="_FillValue") == pytest.approx(109 / 3)
    assert mean(marked, masks=False) == 27


@pytest.mark.parametrize("options", [{}, {"window": 2}, {"lags": 1}, {"weights": [1, 2, 3, 4]}])
def test_the_error_names_the_conventions(marked, options):
    with pytest.raises(ValueError, match=r"_FillValue of -1.*valid_range.*masks='warn'"):
        dc.cumulants(marked, masks=True, **options).compute()


def test_masks_from_the_command(marked, cli):
    assert " 27 " in cli("describe", marked, "--masks", "no")[1]
    assert " 3 " in cli("describe", marked, "--masks", "valid_range", "--nan-policy", "omit")[1]
    assert "--masks no reads them" in cli("describe", marked)[2]


@pytest.mark.parametrize("wrap", [lambda array: array, lambda array: da.from_array(array, 2)])
def test_a_masked_array(wrap):
    array = wrap(np.ma.array([1, 2, 9], mask=[0, 0, 1]))
    with pytest.raises(ValueError, match="masked by its mask"):
        dc.cumulants(array).compute()
    with pytest.warns(dc.ConventionWarning, match="the mask makes"):
        assert mean(array, masks="warn") == 1.5
    assert mean(array, masks=False) == 4


def test_what_another_library_has_masked_cannot_be_undone(tmp_path):
    path = tmp_path / "x.nc"
    xr.Dataset({"x": ("t", [1.0, np.nan])}).to_netcdf(path, encoding={"x": {"_FillValue": -9.0}})
    with pytest.raises(ValueError, match="_FillValue of -9"):
        dc.cumulants(xr.load_dataset(path))
    with pytest.raises(ValueError, match="mask_and_scale=False"):
        dc.cumulants(xr.load_dataset(path), masks=False)
    assert mean(xr.load_dataset(path, mask_and_scale=False), masks=False) == -4
    with netCDF4.Dataset(path) as file, pytest.raises(ValueError, match="pass the file's path"):
        dc.cumulants(file["x"], masks=False)


def test_bad_masks():
    with pytest.raises(ValueError, match="masks must be"):
        dc.cumulants([1, 2], masks=["fill"])
    with pytest.raises(ValueError, match="does not apply"):
        dc.cumulants({"a": [1, 2]}, masks=False)


def test_an_unsigned_range_that_xarray_has_left(tmp_path):
    marks = {"_Unsigned": "true", "_FillValue": np.int8(-1), "valid_range": np.int8([0, -6])}
    xr.Dataset({"x": ("t", np.int8([1, -56, -1, -3]), marks)}).to_netcdf(path := tmp_path / "x.nc")
    for data in (path, xr.load_dataset(path)):
        with pytest.warns(dc.ConventionWarning, match="of 0 to 250"):
            assert mean(data) == 100.5
