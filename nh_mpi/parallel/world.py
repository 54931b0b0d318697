"""Finding the communicator, and refusing a launcher that does not match the MPI library."""

import os
import sys
from typing import Any

from nh_mpi.errors import InputError

# SLURM_NTASKS is absent on purpose: a serial command in a batch script sees it too.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "SLURM_PROCID")


def _first_number(names: tuple[str, ...]) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def launcher_rank() -> int:
    """This process's rank as the launcher tells it, for when MPI is not in use."""
    return (_first_number(_RANK_VARIABLES) or 0) if _first_number(_SIZE_VARIABLES) != 1 else 0


def find_world() -> Any:
    """COMM_WORLD, or None for a process that runs alone. MPI is not loaded unless a launcher has started us."""
    launched = _first_number(_SIZE_VARIABLES)
    unknown_size = launched is None and any(name in os.environ for name in _RANK_VARIABLES[:-1])
    if (launched or 1) == 1 and not unknown_size and "mpi4py.MPI" not in sys.modules:
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            "a launcher started several processes, but no MPI library could be loaded: load your site's MPI module, "
            f"or install the mpich extra ({str(error).splitlines()[0]})"
        ) from None
    if MPI.COMM_WORLD.size == 1 and (launched or 1) > 1:
        raise InputError(
            f"the launcher started {launched} processes, but each is rank 0 of 1, so it does not match the MPI library "
            f"({MPI.get_vendor()[0]}). Use that library's own mpiexec, or srun --mpi=pmi2 for MPICH and "
            "srun --mpi=pmix for Open MPI"
        )
    return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else None
