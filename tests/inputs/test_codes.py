"""Numbers that stand for missing values: noticed, and dropped only when asked."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from sklearn import datasets

import daskcum as dc
from tests.oracles import assert_close, skewed

X = skewed(200, 2)


def coded(code, dtype=float):
    x = X.astype(dtype)
    x[[3, 150], 1] = code
    return x


@pytest.mark.parametrize("code", ["-99.99", "-999.9", "-9999", "1e+20", "999", "9.96921e+36"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("chunks", [200, 2])
def test_a_code_is_named_and_kept(code, dtype, chunks):
    x = coded(float(code), dtype)
    with pytest.warns(UserWarning, match="na_values") as caught:
        result = dc.cumulants(da.from_array(x, chunks), 2).compute()
    assert f"in '1' ({code})" in str(caught[0].message)
    assert result == dc.cumulants(da.from_array(x, chunks), 2, na_values=[]).compute()


def test_two_codes_in_one_variable():
    x = np.r_[[-99.99] * 3, [-999] * 2, X[:, 0]]
    with pytest.warns(UserWarning, match=r"na_values=\[-999, -99.99\]"):
        dc.cumulants(x)


def test_one_telling_code_is_enough():
    with pytest.warns(UserWarning, match="na_values=-9999"):
        dc.cumulants(np.r_[X[:, 0], -9999])


def test_clean_data_gets_no_warning():
    rng = np.random.default_rng(0)
    for x in [
        rng.integers(0, 100, (5000, 2)),
        rng.integers(-999, 1000, 50_000),
        rng.integers(-32768, 32768, 500_000),
        np.minimum(rng.integers(18, 110, 999), 99),
        rng.choice([4.99, 19.99, 99.99], 50),
        rng.standard_cauchy(9999),
        [0] * 50 + [1000] * 2,
        [99] * 9,
        np.float32([1, 2, 3, 1e5, 1e5]),
        1e9 + rng.exponential(size=1000).round(),
        datasets.load_wine().data,
        datasets.load_breast_cancer().data,
        datasets.load_digits().data,
    ]:
        assert dc.cumulants(x, 2).n_samples == len(x)


def test_the_check_reads_nothing_more():
    reads = []
    x = da.from_array(coded(-9999), (50, 2)).map_blocks(lambda c: reads.append(1) or c, meta=X[:0])
    with pytest.warns(UserWarning, match="-9999"):
        dc.cumulants(x).compute()
    assert len(reads) == 4


FORMS = {
    "array": lambda x, _: x,
    "dask": lambda x, _: da.from_array(x, (70, 1)),
    "frame": lambda x, _: pd.DataFrame(x),
    "nullable": lambda x, _: pd.DataFrame(x).astype("Float32"),
    "arrow": lambda x, _: pa.table({"0": x[:, 0], "1": x[:, 1]}),
    "dask frame": lambda x, _: dd.from_pandas(pd.DataFrame(x), 3),
    "xarray": lambda x, _: xr.DataArray(x),
    "npy": lambda x, folder: np.save(folder / "x.npy", x) or folder / "x.npy",
    "parquet": lambda x, f: pd.DataFrame(x, columns=["0", "1"]).to_parquet(f / "x") or f / "x",
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("na_values", [-999.9, ["-999.9", "ND"], {"1": [-999.9]}])
def test_values_are_compared_in_the_type_of_the_data(form, na_values, tmp_path):
    x = coded(-999.9, "f4")
    result = dc.cumulants(FORMS[form](x, tmp_path), na_values=na_values, nan_policy="omit")
    assert result.n_omitted == 2
    assert_close(result, dc.cumulants(np.delete(x, [3, 150], axis=0)))


def test_values_are_compared_before_the_scale(tmp_path):
    packed = xr.DataArray(np.int16([10, 30, -50, -500]), name="v", attrs={"scale_factor": 0.1})
    packed.to_netcdf(tmp_path / "x.nc")
    packed.to_zarr(tmp_path / "x.zarr", consolidated=False)
    with xr.open_dataarray(tmp_path / "x.nc") as decoded:
        for data in (packed, decoded, tmp_path / "x.nc", tmp_path / "x.zarr"):
            result = dc.cumulants(data, 1, na_values=-50, nan_policy="omit")
            assert result[1][0] == pytest.approx(-46 / 3)


def test_words_in_objects_and_codes_in_weights():
    frame = pd.DataFrame({"a": ["1", "ND", "3", "5"], "w": [1, 1, 1, -9]})
    with pytest.raises(ValueError, match="na_values='ND'"):
        dc.cumulants(frame)
    options = {"na_values": ["ND", -9], "nan_policy": "omit"}
    for data in (frame, dd.from_pandas(frame, 2)):
        assert dc.cumulants(data, columns=["a"], weights="w", **options)[1][0] == 2
    assert dc.cumulants([[1], ["ND"], [3]], **options)[1][0] == 2
    assert dc.cumulants([1, np.inf, 3], na_values=["inf"], nan_policy="omit")[1][0] == 2
    with pytest.raises(TypeError, match="numbers and words"):
        dc.cumulants(X, na_values=[[1]])
