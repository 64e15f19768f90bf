#!/bin/bash
# Run a command that can resume, and queue it again shortly before each time limit:
#   sbatch job.sbatch python driver.py --workers 10 -- data.zarr -o out.zarr
#SBATCH --job-name=daskcum
#SBATCH --time=04:00:00
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

most_restarts=20

requeue() {
    kill "$command"
    wait "$command"
    if [ "${SLURM_RESTART_COUNT:-0}" -lt "$most_restarts" ]; then
        echo "The time limit is near: queueing the job again."
        scontrol requeue "$SLURM_JOB_ID"
    fi
    exit 1
}

# The shell acts on a signal only while it waits, so the command runs in the background.
"$@" &
command=$!
trap requeue USR1
wait "$command"
