#!/bin/bash
# The paper's set-up: 32 nodes of 4 ranks, and independent random starts.
# Submit it with: sbatch paper-128-ranks.sbatch

# ---- edit from here ----
#SBATCH --job-name=nh_mpi-paper
#SBATCH --nodes=32
#SBATCH --ntasks-per-node=4
#SBATCH --time=00:15:00
#SBATCH --open-mode=append

# module load python mpich
python=$HOME/nh_mpi/.venv/bin/python
launcher=(mpiexec)  # or: (srun --mpi=pmi2) for MPICH, (srun --mpi=pmix) for Open MPI
problem=(phi4 N=4 J=0.3 --strategy random --no-symmetry --starts 1000)
# ---- to here ----

exec "${launcher[@]}" -n "$SLURM_NTASKS" "$python" -m nh_mpi "${problem[@]}"
