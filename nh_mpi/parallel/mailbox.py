"""Messages that neither block nor spin."""

import time
from collections import deque
from typing import Any

import numpy as np

from nh_mpi.parallel.packing import pack, unpack


class Mailbox:
    """Messages on a private copy of a communicator. Without one, it is a world of one rank."""

    def __init__(self, comm: Any) -> None:
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self._comm = None
        self._sending: list[Any] = []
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

    def send(self, rank: int, message: Any) -> None:
        assert self._comm is not None
        request = self._comm.Isend(pack(message), rank)
        if not request.Test():
            self._sending.append(request)

    def collect(self) -> list[tuple[int, Any]]:
        """Messages that have arrived whole, each sender's in order."""
        if self._comm is None:
            return []
        self._sending = [request for request in self._sending if not request.Test()]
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

    def close(self) -> None:
        while self._sending:
            self.collect()
            time.sleep(0.001)
        if self._comm is not None:
            self._comm.Free()
