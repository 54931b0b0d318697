"""Finding the communicator, and messages that neither block nor spin."""

import os
import sys
import time
from collections import deque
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


def wait(request: Any) -> None:
    while not request.Test():
        time.sleep(0.002)


class Post:
    """Pickled messages on a private copy of a communicator. Without one, it is a world of one rank."""

    def __init__(self, comm: Any) -> None:
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self._comm = None
        self._sending: list[Any] = []
        self._receiving: deque[tuple[int, Any]] = deque()
        if self.size > 1:
            from mpi4py import MPI

            self._comm, request = comm.Idup()
            self._status = MPI.Status()
            wait(request)

    @property
    def in_transit(self) -> bool:
        """A large message moves only while both ends keep calling MPI, so the caller should not sleep long."""
        return bool(self._sending or self._receiving)

    def send(self, rank: int, message: Any) -> None:
        assert self._comm is not None
        request = self._comm.isend(message, rank)
        if not request.Test():
            self._sending.append(request)

    def collect(self) -> list[tuple[int, Any]]:
        """Messages that have arrived whole, each sender's in order."""
        if self._comm is None:
            return []
        self._sending = [request for request in self._sending if not request.Test()]
        # Some libraries notice a message in one probe and show it in the next.
        while len(self._receiving) < 256 and (
            (match := self._comm.improbe(status=self._status)) or (match := self._comm.improbe(status=self._status))
        ):
            self._receiving.append((self._status.source, match.irecv()))
        arrived, slow = [], set()
        for _ in range(len(self._receiving)):
            source, request = self._receiving.popleft()
            done, message = (False, None) if source in slow else request.test()
            if done:
                arrived.append((source, message))
            else:
                slow.add(source)
                self._receiving.append((source, request))
        return arrived

    def close(self) -> None:
        while self._sending:
            self.collect()
            time.sleep(0.001)
        if self._comm is not None:
            self._comm.Free()
