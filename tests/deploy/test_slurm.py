"""The Slurm recipe, on the one-node Slurm that `.ci/slurm` starts."""

import os
import subprocess
import sys

import numpy as np
import pytest

import daskcum as dc
from tests.oracles import skewed
from tests.processes import ROOT, environment, wait_for

pytestmark = pytest.mark.slow

CONFIGURATION = os.environ.get("DASKCUM_TEST_SLURM")


@pytest.mark.skipif(not CONFIGURATION, reason="no Slurm: .ci/run starts one for this test")
def test_a_job_resumes_after_its_time_limit(tmp_path, store):
    def slurm(*words):
        variables = environment(SLURM_CONF=CONFIGURATION)
        words = list(map(str, words))
        return subprocess.check_output(words, env=variables, cwd=tmp_path, text=True).strip()

    x = skewed(300, 20)
    np.save(tmp_path / "x.npy", x)
    recipe = ROOT / "deploy" / "slurm"
    driver = [sys.executable, recipe / "driver.py", "--workers", 2, "--cores", 1]
    driver += ["--memory", "2GB", "--interface", "lo"]
    compute = ["x.npy", "-o", "out.zarr", "--block-size", 2]
    job = slurm("sbatch", "--parsable", recipe / "job.sbatch", *driver, "--", *compute)
    try:
        # Hold the workers once some blocks are written, and bring the time limit near.
        wait_for(lambda: any(store.glob("cumulant_3/c/*")), 180)
        slurm("scancel", "--name=daskcum-worker", "--full", "--signal=STOP")
        with pytest.raises(ValueError, match="resume"):
            dc.open_zarr(store)
        slurm("scontrol", "update", f"JobId={job}", "TimeLimit=2")
        wait_for(lambda: "Restarts=1" in slurm("scontrol", "show", "job", job), 180, pause=0.5)
        slurm("scontrol", "update", f"JobId={job}", "TimeLimit=60")
        wait_for(lambda: not slurm("squeue", "--noheader"), 400, pause=1)
    finally:
        slurm("scancel", "--me")
    state = slurm("scontrol", "show", "job", job)
    log = (tmp_path / f"slurm-{job}.out").read_text()
    assert "JobState=COMPLETED" in state, log
    assert "Restarts=1" in state, log
    assert dc.open_zarr(store) == dc.cumulants(x, block_size=2)
