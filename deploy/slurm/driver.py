"""Start Dask workers as Slurm jobs, and run `daskcum compute --resume` on them.

python driver.py --workers 10 --cores 8 --memory 32GB -- data.zarr -o out.zarr --order 4
"""

import argparse
import signal
import subprocess
import sys

from dask_jobqueue import SLURMCluster


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workers", type=int, default=4, help="the number of worker jobs")
    parser.add_argument("--cores", type=int, default=4, help="of each worker")
    parser.add_argument("--memory", default="16GB", help="of each worker")
    parser.add_argument("--walltime", default="04:00:00", help="of each worker")
    parser.add_argument("--queue", help="the partition of the workers")
    parser.add_argument("--account")
    parser.add_argument("--interface", help="the network of the nodes, such as ib0")
    parser.add_argument("--wait", default="86400", help="seconds that workers may be queued")
    parser.add_argument("compute", nargs="+", help="after --, the arguments of daskcum compute")
    options = parser.parse_args()

    # Leaving the `with` block is what cancels the workers' jobs.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    with SLURMCluster(
        job_name="daskcum-worker",
        cores=options.cores,
        processes=1,
        memory=options.memory,
        walltime=options.walltime,
        queue=options.queue,
        account=options.account,
        interface=options.interface,
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    ) as cluster:
        cluster.scale(options.workers)
        command = [sys.executable, "-m", "daskcum", "compute", "--resume"]
        command += ["--scheduler", cluster.scheduler_address, "--worker-timeout", options.wait]
        with subprocess.Popen(command + options.compute) as writer:
            try:
                return writer.wait()
            finally:
                writer.terminate()


if __name__ == "__main__":
    sys.exit(main())
