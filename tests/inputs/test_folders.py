"""Folders and patterns, and files that are not what they seem."""

import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import daskcum as dc


def parquet(path, *values):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table({"x": np.array(values, float)}), path)


def touch(path, text=""):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


@pytest.mark.parametrize("given", ["", "**/*.parquet", "*", "LIVE", "LIVE/*.parquet"])
@pytest.mark.parametrize(
    ("log", "folder", "named"),
    [
        ("_delta_log/0.json", "year=1", "Delta Lake"),
        ("metadata/v1.metadata.json", "data/year=1", "Iceberg"),
        (".hoodie/hoodie.properties", "year=1", "Hudi"),
    ],
)
def test_table_formats(tmp_path, log, folder, named, given):
    touch(tmp_path / log)
    parquet(tmp_path / folder / "dead.parquet", 1, 2)
    with pytest.raises(ValueError, match=named):
        dc.cumulants(tmp_path / given.replace("LIVE", folder))
    assert dc.cumulants([tmp_path / folder / "dead.parquet"]).entry("x") == 1.5


@pytest.mark.parametrize("pattern", ["", "*", "**", "**/*.parquet", "**/*"])
def test_unfinished_output_is_left_out(tmp_path, pattern):
    parquet(tmp_path / "a.parquet", 1, 2)
    parquet(tmp_path / "more/b.parquet", 6)
    parquet(tmp_path / "_temporary/0/c.parquet", 100)
    parquet(tmp_path / "more/.ipynb_checkpoints/b.parquet", 100)
    touch(tmp_path / "_SUCCESS")
    assert dc.cumulants(tmp_path / pattern).entry("x") == 3


def test_hidden_names_that_may_be_data(tmp_path):
    parquet(tmp_path / "_in/a.parquet", 1)
    parquet(tmp_path / "_in/_b.parquet", 5)
    with pytest.warns(dc.LeftOutWarning, match="_b.parquet"):
        assert dc.cumulants(tmp_path / "_in/*").entry("x") == 1
    assert dc.cumulants(tmp_path / "_in/_*").entry("x") == 5


@pytest.mark.parametrize("pattern", ["", "*/*.parquet", "**/*.parquet"])
def test_links_to_folders(tmp_path, pattern):
    parquet(tmp_path / "table/year=1/a.parquet", 1, 2)
    parquet(tmp_path / "elsewhere/a.parquet", 6)
    (tmp_path / "table/year=2").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "table/year=1/circle").symlink_to(tmp_path / "table")
    stack = dc.cumulants(tmp_path / "table" / pattern, by="year")
    assert stack.entry("x").to_series().to_dict() == {1: 1.5, 2: 6}


@pytest.mark.parametrize("options", [{"columns": "x"}, {"columns": "y", "by": "x"}])
def test_a_damaged_page(tmp_path, options):
    path, values = tmp_path / "x.parquet", np.arange(100.0)
    plain = {"compression": None, "use_dictionary": False, "write_page_checksum": True}
    pq.write_table(pa.table({"x": values, "y": -values}), path, **plain)
    path.write_bytes(path.read_bytes().replace(values[50].tobytes(), values[99].tobytes()))
    with pytest.raises(OSError, match=r"x\.parquet.*checksum"):
        dc.cumulants(path, **options).compute()


@pytest.mark.parametrize("name", ["x.nc", "x.csv", "x.parquet"])
@pytest.mark.parametrize(
    ("text", "named"),
    [
        (f"version https://lfs.example/spec/v1\noid sha256:{'4d' * 32}\nsize 12345\n", "Git LFS"),
        ("../../.git/annex/objects/1x/2y/MD5E-s1--0.nc\n", "git-annex"),
        ("<!DOCTYPE html>\n<p>404 1</p>\n", "a web page"),
    ],
)
def test_what_stands_in_for_a_file(tmp_path, name, text, named):
    touch(tmp_path / name, text)
    with pytest.raises(ValueError, match=named):
        dc.cumulants(tmp_path / name)


def test_text_under_the_name_of_another_format(tmp_path):
    touch(tmp_path / "x.nc", "size 3\nsize 5\n")
    with pytest.warns(dc.ReadingWarning, match="not of the format that its name says"):
        dc.cumulants(tmp_path / "x.nc", columns=1)


@pytest.mark.parametrize("in_file", [True, False])
@pytest.mark.parametrize(
    "column",
    [
        pa.array([b"\x01\xff", b"\xfe", None]),
        pa.array([b"\x01\xff", b"\xfe", None], pa.large_binary()),
        pa.array([uuid.UUID(int=2**128 - k).bytes for k in (1, 2, 3)], pa.uuid()),
        pa.array([b"\xff\xfe"] * 3).dictionary_encode(),
        pa.array([2**31 - 1, 0, 1], pa.date32()),
        pa.array([2**62, 0, 1], pa.timestamp("us")),
        pa.array([[1], [2, 3], []]),
        pa.array([{"a": b"\xff"}] * 3),
    ],
    ids=lambda column: str(column.type),
)
def test_columns_that_have_no_text(tmp_path, column, in_file):
    table = pa.table({"odd": column, "name": ["a", "b", "c"], "x": [1.0, 2, 6]})
    pq.write_table(table, tmp_path / "x.parquet")
    with pytest.warns(dc.LeftOutWarning, match="'odd'"):
        assert dc.cumulants(tmp_path / "x.parquet" if in_file else table).entry("x") == 3


def test_tables_of_other_libraries():
    class Records:  # as astropy's Table is
        dtype = np.dtype([("x", float)])

        def to_pandas(self):
            return pd.DataFrame({"x": [1, np.nan, 5]})

    assert dc.cumulants(Records(), nan_policy="omit").entry("x") == 3
    del Records.dtype
    with pytest.raises(TypeError, match=r"to_pandas\(\)"):
        dc.cumulants(Records())


def test_binary_labels_and_far_dates(tmp_path):
    far = pa.array([1, 2, 2**31 - 1], pa.date32())
    table = pa.table({"x": [1.0, 2, 6], "u": [b"\xff", b"\xfe", b"\xff"], "d": far})
    pq.write_table(table, path := tmp_path / "x.parquet")
    assert dc.cumulants(path, columns="x", by="u").entry("x").values.tolist() == [2, 3.5]
    assert dc.cumulants(path, columns="x", window=2).entry("x").values.tolist() == [1.5, 4]


@pytest.mark.parametrize("name", ["latest.parquet", "a.parquet~"])
def test_a_second_name_for_the_same_rows(tmp_path, name):
    parquet(tmp_path / "a.parquet", 1, 2)
    (tmp_path / name).symlink_to(tmp_path / "a.parquet")
    with pytest.warns(dc.RepeatedDataWarning):
        dc.cumulants(tmp_path)
