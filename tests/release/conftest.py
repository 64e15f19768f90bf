"""The stores and the code of the `release` that a test module names in a fixture."""

import json
import subprocess
import tarfile

import pytest

from tests.processes import ROOT
from tests.release.record import in_release

OPEN_THEM = """
import json, pathlib, sys
import daskcum as dc
from tests.release.releases import RELEASES, plain
held = RELEASES[dc.__version__].stores.held
found = {path.name: held(dc.open_zarr(path)) for path in pathlib.Path(sys.argv[1]).iterdir()}
print(json.dumps([dc.__version__, plain(found)]))
"""


@pytest.fixture(scope="module")
def released(release, tmp_path_factory):
    """Give the folder of the stores that the release wrote, "whole" and "half"."""
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(release.folder / "stores.tar.xz") as files:
        files.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def current(release, tmp_path_factory):
    """Give a folder of the same stores, as they are written today."""
    folder = tmp_path_factory.mktemp("current")
    for name in release.stores.RESULTS:
        release.stores.write(name, folder / name)
    return folder


@pytest.fixture
def released_python(release, tmp_path):
    """Give a function that runs Python with the release."""
    look_up = subprocess.run(
        ["git", "cat-file", "-e", release.commit], cwd=ROOT, capture_output=True
    )
    if look_up.returncode:
        pytest.skip("this copy lacks the release's commit")
    return lambda *arguments: in_release(release.commit, tmp_path, "-c", *arguments)


@pytest.fixture
def opened_by_release(release, released_python):
    """Give a function that tells what the release finds in a folder of stores."""

    def open_them(folder):
        version, found = json.loads(released_python(OPEN_THEM, folder))
        assert (version, set(found)) == (release.version, set(release.stores.RESULTS))
        return found

    return open_them
