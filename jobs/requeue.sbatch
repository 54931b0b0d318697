#!/bin/bash
# A search that outlasts the time limit: it saves, goes back into the queue, and goes on from its file.
# Submit it with: sbatch requeue.sbatch

# ---- edit from here ----
#SBATCH --job-name=nh_mpi-long
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=16
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

# module load python mpich
python=$HOME/nh_mpi/.venv/bin/python
launcher=(mpiexec)  # or: (srun --mpi=pmi2) for MPICH, (srun --mpi=pmix) for Open MPI
problem=(lj N=10)
out=result.h5
most_restarts=10
# ---- to here ----

set -euo pipefail
"${launcher[@]}" -n "$SLURM_NTASKS" "$python" -m nh_mpi "${problem[@]}" --out "$out"

# Only the time limit calls for another turn. A signal or a stop file means that somebody wants it to end.
reason=$("$python" -m nh_mpi show "$out" --json | "$python" -c 'import json, sys; print(json.load(sys.stdin)["stop_reason"])')
if [ "$reason" != wall_time ]; then
  echo "not requeueing: $reason"
elif [ "${SLURM_RESTART_COUNT:-0}" -ge "$most_restarts" ]; then
  echo "giving up after $most_restarts restarts; submit this job again to go on"
else
  scontrol requeue "$SLURM_JOB_ID"
fi
