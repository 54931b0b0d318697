#!/bin/bash
# A search on one node. It ends when it is saturated or, saved, shortly before the time limit.
# Submit it with: sbatch one-node.sbatch

# ---- edit from here ----
#SBATCH --job-name=nh_mpi
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=16
#SBATCH --time=01:00:00
#SBATCH --open-mode=append

# module load python mpich
python=$HOME/nh_mpi/.venv/bin/python
launcher=(mpiexec)  # or: (srun --mpi=pmi2) for MPICH, (srun --mpi=pmix) for Open MPI
problem=(lj N=13 --index 0..1)
# ---- to here ----

exec "${launcher[@]}" -n "$SLURM_NTASKS" "$python" -m nh_mpi "${problem[@]}"
