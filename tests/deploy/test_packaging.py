"""The package as users install it, outside the checkout."""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

import daskcum as dc
from tests.oracles import Z_CUMULANTS, univariate
from tests.processes import ROOT

pytestmark = pytest.mark.slow

DOCKERFILE = [
    shlex.split(line, comments=True)
    for line in (ROOT / "deploy" / "Dockerfile").read_text().splitlines()
]


def run(*words, **options):
    return subprocess.check_output(list(map(str, words)), text=True, **options)


@pytest.fixture
def source(tmp_path):
    """Copy what the Dockerfile copies, which must be enough to build from."""
    folder = tmp_path / "source"
    folder.mkdir()
    for name in (name for line in DOCKERFILE if line[:1] == ["COPY"] for name in line[1:-1]):
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, folder / name, ignore=lambda *_: ["__pycache__"])
        else:
            shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture
def python(tmp_path):
    """Make an environment that borrows this one's libraries, but not its daskcum."""
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    (site,) = (tmp_path / "venv").glob("lib/*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    return tmp_path / "venv" / "bin" / "python"


def assert_it_runs_the_main_job(python, folder, **options):
    found = run(python, "-c", "import daskcum; print(daskcum.__file__)", cwd=folder)
    package = Path(found.strip()).parent
    assert package.is_relative_to(folder / "venv")
    assert (package / "py.typed").exists()
    (folder / "z.csv").write_text("z\n0\n0\n0\n4\n")
    run(python.with_name("daskcum"), "compute", "z.csv", "-o", "z.zarr", cwd=folder, **options)
    assert univariate(dc.open_zarr(folder / "z.zarr")) == Z_CUMULANTS


def test_a_wheel_works_where_nothing_can_be_cached(source, python, tmp_path):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)
    run(python, "-m", "pip", "install", "--no-deps", "--no-compile", *tmp_path.glob("*.whl"))
    # A file in the place of each cache folder stops even root.
    (kernels,) = tmp_path.glob("venv/lib/*/site-packages/daskcum/_kernels")
    (kernels / "__pycache__").touch()
    homeless = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], os.devnull)
    assert_it_runs_the_main_job(python, tmp_path, env={**os.environ, **homeless})
    assert not list(tmp_path.rglob("*.nbi"))


def test_a_git_url(source, python, tmp_path):
    who = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    for step in (["init", "-q"], ["add", "."], [*who, "commit", "-qm", "Copy"]):
        run("git", *step, cwd=source)
    install = ["install", "--no-deps", "--no-build-isolation", f"git+{source.as_uri()}"]
    run(python, "-m", "pip", *install)
    assert_it_runs_the_main_job(python, tmp_path)


def test_the_commands_of_the_dockerfile(source, python, tmp_path, monkeypatch):
    offline = {**os.environ, "PIP_NO_INDEX": "1", "PIP_NO_BUILD_ISOLATION": "0"}
    for line in DOCKERFILE:
        words = [word.replace("/tmp/numba", str(tmp_path / "numba")) for word in line[1:]]
        if line[:1] == ["ENV"]:
            offline.update(word.split("=") for word in words if word.startswith("NUMBA"))
        if line[:1] == ["RUN"]:
            run(python if words[0] == "python" else words[0], *words[1:], cwd=source, env=offline)
    (index,) = (tmp_path / "numba").rglob("*accumulate_dots*.nbi")
    assert index.parent.stat().st_mode & 0o7 == 0o7  # or Numba would look elsewhere for user 1000
    monkeypatch.setenv("NUMBA_CACHE_DIR", offline["NUMBA_CACHE_DIR"])
    assert_it_runs_the_main_job(python, tmp_path)


def test_the_demo(tmp_path):
    output = run(sys.executable, ROOT / "examples" / "demo.py", cwd=tmp_path)
    result = dc.open_zarr(tmp_path / "demo.zarr")
    assert (result.n_samples, result[4].shape) == (420 * 633, (64,) * 4)
    assert "excess kurtosis" in output
