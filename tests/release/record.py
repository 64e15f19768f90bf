"""Record a release from its own commit: ``python -m tests.release.record VERSION``.

It must be listed in `releases.py`. What is recorded is never written anew.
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

import dask
import zarr

import daskcum as dc
from tests.processes import ROOT
from tests.release import surface
from tests.release.releases import RELEASES, plain, run


def unpack(commit, folder):
    """Put the package, as it was at `commit`, into a folder."""
    archive = subprocess.check_output(["git", "archive", commit, "daskcum"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def in_release(commit, folder, *arguments):
    """Run Python on the package as it was at `commit`, with today's tests."""
    unpack(commit, folder)
    variables = {**os.environ, "PYTHONPATH": f"{folder}{os.pathsep}{ROOT}", "MPLBACKEND": "agg"}
    words = [sys.executable, *map(str, arguments)]
    return subprocess.check_output(words, cwd=folder, env=variables, text=True)


def _save(path, values):
    lines = (f"{json.dumps(key)}: {json.dumps(plain(value))}" for key, value in values.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


class _FullDisk(zarr.storage.WrapperStore):
    """Takes some chunks of entries, and then no more."""

    room = 0

    async def set(self, key, value):
        if "/c/" in key and _holds_entries(key):
            self.room -= 1
            if self.room < 0:
                raise OSError("the disk is full")
        await super().set(key, value)


def _holds_entries(key):
    return key.startswith(("cumulant_", "moment_", "central_moment_", "kstat_", "tensor_"))


def _write_half(stores, name, folder, whole):
    """Write until half of the chunks of the store `whole` are there."""
    keys = (str(path.relative_to(whole)) for path in whole.glob("*/c/**/*") if path.is_file())
    folder.mkdir(parents=True)
    store = _FullDisk(zarr.storage.LocalStore(folder))
    store.room = sum(map(_holds_entries, keys)) // 2
    with dask.config.set(scheduler="sync"), contextlib.suppress(OSError):
        stores.write(name, store)


def record(version):
    assert dc.__version__ == version
    release = RELEASES[version]
    release.folder.mkdir()
    _save(release.folder / "surface.json", surface.surface())

    values = {}
    for part in release.program.PARTS:
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            values[part.__name__] = run(part)
    _save(release.folder / "program.json", values)

    stores, whole, half = release.stores, Path("stores/whole"), Path("stores/half")
    for name in stores.RESULTS:
        stores.write(name, whole / name)
        _write_half(stores, name, half / name, whole / name)
    held = {name: stores.held(dc.open_zarr(whole / name)) for name in stores.RESULTS}
    _save(release.folder / "stores.json", held)
    shutil.make_archive(release.folder / "stores", "xztar", "stores")


if __name__ == "__main__":
    (version,) = sys.argv[1:]
    with tempfile.TemporaryDirectory() as scratch:
        code = f"from tests.release.record import record; record({version!r})"
        in_release(RELEASES[version].commit, scratch, "-c", code)
