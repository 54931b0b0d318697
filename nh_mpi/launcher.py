"""What the launcher's variables say of this process, without loading MPI."""

import contextlib
import os
from pathlib import Path

# SLURM_NTASKS is absent on purpose: a serial command in a batch script sees it too.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "SLURM_PROCID")
_MPIEXEC_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS")  # srun sets neither


def _first_number(names: tuple[str, ...]) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def in_srun_shell() -> bool:
    """A command typed into `srun --pty bash` inherits the variables of the shell, which is task 0 of several."""
    task = os.environ.get("SLURM_TASK_PID", "")
    if "SLURM_PTY_PORT" not in os.environ or _first_number(_RANK_VARIABLES) or task == str(os.getpid()):
        return False
    with contextlib.suppress(OSError, IndexError):  # the tasks of an srun from that shell have no terminal
        if task.isdigit() and Path(f"/proc/{task}/stat").read_text().rpartition(")")[2].split()[4] == "0":
            return False
    return not any(name in os.environ for name in _MPIEXEC_VARIABLES)


def launcher_size() -> int | None:
    """None where a launcher has started us and does not tell."""
    if in_srun_shell():
        return 1
    size = _first_number(_SIZE_VARIABLES)
    return size if size or any(name in os.environ for name in _RANK_VARIABLES[:-1]) else 1


def launcher_rank() -> int:
    return (_first_number(_RANK_VARIABLES) or 0) if _first_number(_SIZE_VARIABLES) != 1 else 0
