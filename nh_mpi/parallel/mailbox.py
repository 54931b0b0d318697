"""Messages that neither block nor spin."""

import time
from collections import deque
from collections.abc import Container, Iterable
from typing import Any

import numpy as np

from nh_mpi.parallel.packing import pack, unpack


class Mailbox:
    """Messages on a private copy of a communicator. Without one, it is a world of one rank."""

    def __init__(self, comm: Any) -> None:
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self._comm: Any = None
        self._sending: list[tuple[int, Any]] = []
        self._receiving: deque[tuple[int, Any, np.ndarray]] = deque()
        if self.size > 1:
            from mpi4py import MPI

            self._comm, request = comm.Idup()
            self._status = MPI.Status()
            while not request.Test():
                time.sleep(0.002)

    @property
    def in_transit(self) -> bool:
        """A large message moves only while both ends keep calling MPI, so the caller should not sleep long."""
        return bool(self._sending or self._receiving)

    @property
    def undelivered(self) -> set[int]:
        """The ranks to which something is still on its way."""
        self._sending = [(rank, request) for rank, request in self._sending if not request.Test()]
        return {rank for rank, _ in self._sending}

    def send(self, ranks: Iterable[int], message: Any) -> None:
        """All get the same bytes. A request keeps them alive, so the mailbox must outlive what is `in_transit`."""
        data = None
        for rank in ranks:
            data = data or pack(message)
            request = self._comm.Isend(data, rank)
            if not request.Test():
                self._sending.append((rank, request))

    def collect(self) -> list[tuple[int, Any]]:
        """Messages that have arrived whole, each sender's in order."""
        if self._comm is None:
            return []
        self.flush(0.0)
        # Some libraries notice a message in one probe and show it in the next.
        while len(self._receiving) < 256 and (
            (match := self._comm.Improbe(status=self._status)) or (match := self._comm.Improbe(status=self._status))
        ):
            data = np.empty(self._status.count, np.uint8)
            self._receiving.append((self._status.source, match.Irecv(data), data))
        arrived, slow = [], set()
        for _ in range(len(self._receiving)):
            source, request, data = self._receiving.popleft()
            if source not in slow and request.Test():
                arrived.append((source, unpack(data)))
            else:
                slow.add(source)
                self._receiving.append((source, request, data))
        return arrived

    def flush(self, patience: float, excepted: Container[int] = ()) -> bool:
        """Whether all that was sent to ranks that are not `excepted` has left within so many seconds."""
        deadline = time.monotonic() + patience
        while any(rank not in excepted for rank in self.undelivered):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.001)
        return True

    def close(self) -> None:
        if self._comm is not None:
            self._comm.Free()
