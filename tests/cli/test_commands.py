import csv
import os
import pty
import re
import shlex
import socket
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskcum as dc
from daskcum._cli import exported
from daskcum._tuning import tuning
from tests.conftest import local_cluster
from tests.oracles import assert_close, indices, skewed
from tests.processes import COMMAND, ROOT, command, running

X = skewed(40, 4)
FRAME = pd.DataFrame(X, columns=["=1+1", "a, b", "é", "@c"])


@pytest.fixture
def table(tmp_path):
    FRAME.to_csv(tmp_path / "x.csv", index=False)
    return tmp_path / "x.csv"


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("cumulant", dc.cumulants(X, 3)),
        ("moment", dc.moments(X, 3)),
        ("central-moment", dc.moments(X, 3, central=True)),
        ("kstat", dc.kstats(X, 3)),
    ],
)
def test_compute_and_info(cli, table, store, kind, expected):
    options = ["--kind", kind, "--order", 3, "--errors", "--layout", "full"]
    assert cli("compute", table, "-o", store, *options)[::2] == (0, "")
    result = dc.open_zarr(store)
    assert_close(result, expected)
    assert (result.kind, list(result.stderr)) == (expected.kind, [1, 2, 3])
    status, output, _ = cli("info", store)
    assert status == 0
    assert all(word in output for word in (expected.kind, "40", "'a, b'", "full", "complete"))


def test_columns_and_weights(cli, table, store):
    FRAME.assign(w=np.arange(40)).to_csv(table, index=False)
    assert cli("compute", table, "-o", store, "--columns", 'é,"a, b"', "--weights", "w")[0] == 0
    assert_close(dc.open_zarr(store), dc.cumulants(X[:, [2, 1]], weights=np.arange(40)))


def test_missing_values(cli, table, store):
    table.write_text("day,a\nMon,1\nTue,\nWed,3\n")
    status, _, message = cli("compute", table, "-o", store)
    assert status == 1
    assert all(word in message for word in ("'day'", "variable 'a'", "--nan-policy omit"))
    assert not store.exists()
    assert "1 incomplete row" in cli("compute", table, "-o", store, "--nan-policy", "omit")[1]


def test_plan_and_merge(cli, table, store):
    status, output, _ = cli("plan", table, "--order", 5, "--workers", 3, "--memory", "4GB")
    assert status == 0
    assert all(word in output for word in ("40 samples", "tasks", "peak memory", "3 workers"))
    parts = [store.with_name(name) for name in "ab"]
    dc.cumulants(FRAME[:15]).to_zarr(parts[0])
    dc.cumulants(FRAME.iloc[15:, ::-1]).to_zarr(parts[1])
    assert cli("merge", *parts, "-o", store)[0] == 0
    assert_close(dc.open_zarr(store), dc.cumulants(X))
    assert "is the input" in cli("merge", *parts, "-o", parts[0], "--overwrite")[2]
    status, _, messages = cli("merge", parts[0], parts[0], "-o", store, "--overwrite")
    assert (status, dc.open_zarr(store).n_samples) == (0, 30)
    assert "more than once" in messages


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["compute", "none.csv", "-o", "o"], "no such file"),
        (["compute", "x.csv", "-o", "o", "--order", "1000"], "from 1 to 20"),
        (["compute", "x.csv", "-o", "o", "--columns", "z"], "choose from"),
        (["compute", "x.csv", "-o", "x.csv", "--overwrite"], "is the input"),
        (["compute", "x.csv", "-o", "x.csv/../x.csv/o"], "is the input"),
        (["info", "x.csv"], "not a daskcum store"),
        (["compute", "x.csv"], "--output"),
    ],
)
def test_a_failure_is_a_short_message(table, arguments, message):
    done = command(*arguments, cwd=table.parent)
    assert done.returncode != 0
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def on_a_terminal(*arguments):
    screen, terminal = pty.openpty()
    os.set_blocking(screen, False)
    subprocess.run([*COMMAND, *map(str, arguments)], stderr=terminal, check=True)
    os.write(terminal, b"end")
    with open(screen, "rb") as shown, open(terminal):
        return shown.read().decode()


@pytest.mark.slow
def test_progress_shows_on_a_terminal_only(table, store, cluster):
    job = ["compute", table, "-o", store, "--overwrite"]
    assert "computing: 100%" in on_a_terminal(*job)
    assert "computing: 100%" in on_a_terminal(*job, "--scheduler", cluster.scheduler_address)
    assert "%" not in on_a_terminal(*job, "--no-progress")
    assert command(*job).stderr == ""


@pytest.fixture(params=["one block", "many blocks"])
def result(request, store, monkeypatch):
    found = dc.cumulants(FRAME, errors=True, block_size=3)
    found.to_zarr(store)
    if request.param == "many blocks":
        monkeypatch.setattr(tuning, "block_entries", 8)
        monkeypatch.setattr(exported, "_TABLE_ROWS", 3)
        monkeypatch.setattr(exported, "_REGION_VALUES", 4)
    return found


def test_export_of_unique_entries(cli, store, result):
    tensor, errors = result[3], result.stderr[3]
    for suffix, names in [(".csv", ["'=1+1", "a, b", "é", "'@c"]), (".parquet", FRAME.columns)]:
        path = store.with_suffix(suffix)
        assert cli("export", store, "--order", 3, "-o", path)[0] == 0
        if suffix == ".csv":
            header, *rows = csv.reader(path.read_text("utf-8-sig").splitlines())
            rows = [[*row[:3], *map(float, row[3:])] for row in rows]
        else:
            header, rows = list(frame := pd.read_parquet(path)), frame.to_numpy().tolist()
        assert header == ["i1", "i2", "i3", "value", "stderr"]
        expected = [[*(names[k] for k in i), tensor[i], errors[i]] for i in indices(4, 3)]
        assert sorted(rows) == sorted(expected)


def test_export_of_the_dense_tensor(cli, store, result):
    for suffix in (".npy", ".nc"):
        assert cli("export", store, "-o", store.with_suffix(suffix))[0] == 0
    np.testing.assert_array_equal(np.load(store.with_suffix(".npy")), result[4])
    dataset = xr.load_dataset(store.with_suffix(".nc"))
    np.testing.assert_array_equal(dataset.cumulant_4, result[4])
    np.testing.assert_array_equal(dataset.cumulant_4_stderr, result.stderr[4])
    assert list(dataset.i4.values) == list(FRAME.columns)


def test_export_loses_nothing(cli, store, table):
    dc.cumulants(X).to_zarr(store)
    before = table.read_bytes()
    assert "--overwrite" in cli("export", store, "-o", table)[2]
    assert "orders [1, 2, 3, 4]" in cli("export", store, "--order", 7, "-o", "t.csv")[2]
    assert ".parquet" in cli("export", store, "-o", store.with_suffix(".doc"))[2]
    (store / "cumulant_4" / "c" / "0" / "0" / "0" / "0").unlink()
    assert "is missing" in cli("export", store, "-o", table, "--overwrite")[2]
    assert table.read_bytes() == before
    assert sorted(path.name for path in store.parent.iterdir()) == ["out.zarr", "x.csv"]
    assert cli("info", store)[0] == 1


def test_the_commands_in_the_manual(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("returns.csv", index=False)
    dc.cumulants(FRAME).to_zarr("earlier.zarr")
    lines = (ROOT / "docs" / "reference" / "command.md").read_text().splitlines()
    statuses = [cli(*line.split()[1:])[0] for line in lines if line.startswith("daskcum ")]
    assert statuses == [0] * 6


def test_describe_gives_intervals_of_a_file_a_store_and_groups(cli, tmp_path, store):
    frame = pd.DataFrame(np.random.default_rng(0).gamma(2, size=(400, 2)), columns=["a", "b"])
    frame.assign(site=["x", "y"] * 200).to_csv(tmp_path / "x.csv", index=False)
    reading = [tmp_path / "x.csv", "--columns", "a,b"]

    def last_row(*arguments):
        status, out, _ = cli("describe", *arguments)
        assert status == 0
        assert "kurtosis" in out.splitlines()[-1].split()
        return list(map(float, out.split()[-4:]))

    def expected(rows, level, batches=32):
        return dc.cumulants(rows, batches=batches).describe(level).iloc[-1, -4:].tolist()

    assert last_row(*reading, "--errors") == pytest.approx(expected(frame, 0.95), rel=1e-5)
    by_site = last_row(*reading, "--by", "site", "--level", 0.8, "--batches", 10)
    assert by_site == pytest.approx(expected(frame[1::2], 0.8, 10), rel=1e-5)
    cli("compute", *reading, "-o", store, "--batches", 20)
    assert last_row(store, "--level", 0.9) == pytest.approx(expected(frame, 0.9, 20), rel=1e-5)
    cli("compute", *reading, "-o", store, "--batches", "no", "--overwrite")
    assert "--batches 32" in cli("describe", store, "--errors")[2]
    assert "between 0 and 1" in cli("describe", *reading, "--level", 95)[2]


def test_compute_ends_with_a_screenful_of_statistics(cli, tmp_path, store):
    frame = pd.DataFrame(np.outer([0, 0, 0, 4], range(1, 41))).rename(columns={1: "a\x7fb"})
    frame.rename(columns=lambda name: f"v{name}").to_csv(tmp_path / "x.csv", index=False)
    status, out, _ = cli("compute", tmp_path / "x.csv", "-o", store, "--kind", "kstat")
    lines = [line.split() for line in out.splitlines()]
    assert (status, len(lines) <= 24, "\x7f" in out) == (0, True, False)
    assert ["mean", "std", "skewness", "kurtosis"] in lines
    assert ["v0", "1", "2", "2", "4"] in lines
    assert lines[-1] == ["v39", "40", "80", "2", "4"]
    assert "27 more" in out


def test_the_options_for_reading(cli, tmp_path, store):
    path = tmp_path / "x.txt"
    path.write_text("x,y\n9,9\n\nNext\np,q\n5,5\n1,99\n//\n-9.5,1\nND,1\n99,7\n7,7\n")
    flags = ["--table", 1, "--skiprows", "5,", "--comment", "//", "--nrows", 4, "--names", "a,b"]
    flags += ["--na-values", "-9.5,ND", "--na-values", "a=99", "--nan-policy", "omit"]
    assert cli("compute", path, "-o", store, *flags)[::2] == (0, "")
    assert dc.open_zarr(store).describe()["mean"].to_dict() == {"a": 1, "b": 99}
    np.save(tmp_path / "x.npy", np.ones((2, 3, 4)))
    assert "8 samples by 3 variables" in cli("plan", tmp_path / "x.npy", "--dim", "0,2")[1]


@pytest.mark.parametrize(
    "content",
    [
        "a b,c\n1,2\n99,99\n3,50\n99,1\n",
        "a\n1\n-999\n2\n-999\n-99.99\n-99.99\n",
        "a\n1\nN D\n3\n",
        "a\n1\n---\n3\n",
    ],
)
def test_the_flag_that_a_message_names_works(cli, tmp_path, store, content):
    (tmp_path / "x.csv").write_text(content)
    arguments = ["compute", tmp_path / "x.csv", "-o", store, "--overwrite", "--nan-policy", "omit"]
    flag = re.search("pass (--na-values .*?)(, with any|;)", cli(*arguments)[2])[1]
    assert cli(*arguments, *shlex.split(flag))[::2] == (0, "")
    assert dc.open_zarr(store).n_samples == 2


def _numbers(output):
    return np.array([line.split()[-4:] for line in output.splitlines()[-4:]], dtype=float)


def test_describe(cli, table, store):
    status, output, messages = cli("describe", table, "--kind", "kstat")
    assert (status, messages, output.split()[:2]) == (0, "", ["samples:", "40"])
    expected = FRAME.agg(["mean", "std", "skew", "kurt"]).T
    np.testing.assert_allclose(_numbers(output), expected, 1e-5)

    dc.kstats(FRAME).to_zarr(store)
    assert cli("describe", store)[1] == output
    assert "--window does not apply" in cli("describe", store, "--window", 3)[2]


def test_describe_groups(cli, tmp_path):
    frame = FRAME.assign(site=["b\x1b[2J", "a"] * 20)
    frame.to_csv(tmp_path / "x.csv", index=False)
    status, output, _ = cli("describe", tmp_path / "x.csv", "--by", "site", "--kind", "kstat")
    assert (status, len(output.splitlines())) == (0, 9)
    assert output.split()[:3] == ["site", "variable", "samples"]
    assert "\x1b" not in output
    np.testing.assert_allclose(
        _numbers(output), FRAME[::2].agg(["mean", "std", "skew", "kurt"]).T, 1e-5
    )


def test_describe_makes_no_tensor(cli, tmp_path):
    np.save(tmp_path / "x.npy", np.random.default_rng(0).normal(size=(20, 5000)))
    status, output, _ = cli("describe", tmp_path / "x.npy", "--dim", 0)
    assert (status, len(output.splitlines())) == (0, 5003)


@pytest.mark.slow
def test_the_command_waits_for_a_scheduler_that_starts_late(table):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    words = ["describe", table, "--scheduler", f"127.0.0.1:{port}", "--worker-timeout", 120]
    with running([*COMMAND, *words]) as process:
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(16)
        with local_cluster(scheduler_port=port):
            assert process.wait(120) == 0
