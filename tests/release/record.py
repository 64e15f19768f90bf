"""Record a release from its own commit: ``python -m tests.release.record VERSION COMMIT``.

What is recorded is never written anew.
"""

import contextlib
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import daskcum as dc
from tests.processes import ROOT
from tests.release import program, stores, surface

RECORDS = ROOT / "tests" / "data"


def plain(value):
    """Give a value as JSON holds it, with the types and the labels of labelled ones."""
    if isinstance(value, pd.Series | pd.DataFrame):
        labels = [[axis.name, list(axis)] for axis in value.axes]
        return plain({type(value).__name__: value.to_numpy().T, "labels": labels})
    if isinstance(value, xr.DataArray):
        labels = {name: value[name].to_numpy() for name in value.dims}
        return plain({"DataArray": value.to_numpy(), "labels": labels})
    if isinstance(value, dict):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    return [plain(each) for each in value] if isinstance(value, list | tuple) else value


def in_release(commit, folder, *arguments):
    """Run Python on the package as it was at `commit`, with today's tests."""
    archive = subprocess.check_output(["git", "archive", commit, "daskcum"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    variables = {**os.environ, "PYTHONPATH": f"{folder}{os.pathsep}{ROOT}", "MPLBACKEND": "agg"}
    words = [sys.executable, *map(str, arguments)]
    return subprocess.check_output(words, cwd=folder, env=variables, text=True)


def _save(path, values):
    lines = (f"{json.dumps(key)}: {json.dumps(plain(value))}" for key, value in values.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record(version):
    assert dc.__version__ == version
    folder = RECORDS / f"release-{version}"
    folder.mkdir()
    _save(folder / "surface.json", surface.surface())

    values = {}
    for part in program.PARTS:
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            values[part.__name__] = program.run(part)
    _save(folder / "program.json", values)

    written = Path("stores")
    for name in stores.RESULTS:
        stores.write(name, written / "whole" / name)
        stores.write_half(name, written / "half" / name, written / "whole" / name)
    held = {name: stores.held(dc.open_zarr(written / "whole" / name)) for name in stores.RESULTS}
    _save(folder / "stores.json", held)
    shutil.make_archive(folder / "stores", "xztar", written)


if __name__ == "__main__":
    version, commit = sys.argv[1:]
    with tempfile.TemporaryDirectory() as scratch:
        code = f"from tests.release.record import record; record({version!r})"
        in_release(commit, scratch, "-c", code)
