#!/bin/bash
# One search for each value of a parameter, each with a result file of its own.
# Submit it with: sbatch array.sbatch

# ---- edit from here ----
#SBATCH --job-name=nh_mpi-array
#SBATCH --array=0-2
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --time=00:30:00
#SBATCH --open-mode=append

# module load python mpich
python=$HOME/nh_mpi/.venv/bin/python
launcher=(mpiexec)  # or: (srun --mpi=pmi2) for MPICH, (srun --mpi=pmix) for Open MPI
problem=(phi4 N=4)
parameter=J
values=(0.9 0.6 0.3)  # --array counts these from 0
# ---- to here ----

value=${values[$SLURM_ARRAY_TASK_ID]:?"--array goes beyond the list of values"}
exec "${launcher[@]}" -n "$SLURM_NTASKS" "$python" -m nh_mpi "${problem[@]}" "$parameter=$value" \
  --out "$SLURM_JOB_NAME-$parameter$value.h5"
