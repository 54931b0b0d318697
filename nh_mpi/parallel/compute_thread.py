"""The thread that computes. A rank's main thread only passes messages, so it can always stop and save in time."""

import queue
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from nh_mpi.errors import InputError, RunError


class Worker(Protocol):
    def perform(self, order: Any) -> Any:
        """Does a bounded piece of work, and returns its report."""

    def halt(self) -> None:
        """Called from another thread: makes `perform` return soon."""

    def check(self) -> None:
        """Raises an error that the last `perform` met, after its report is safe."""


class Ready(NamedTuple):
    pass


class Done(NamedTuple):
    report: Any
    seconds: float


class Failure(NamedTuple):
    error: BaseException


def as_failure(error: BaseException) -> Failure:
    """An error that can be sent to another rank and shown to the user."""
    if isinstance(error, InputError | RunError | KeyboardInterrupt):
        return Failure(error)
    if isinstance(error, MemoryError):
        return Failure(RunError("out of memory"))
    return Failure(RunError("internal error:\n" + "".join(traceback.format_exception(error)).rstrip()))


class ComputeThread:
    def __init__(self, make: Callable[[], Worker]) -> None:
        self._orders: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._worker: Worker | None = None
        self._stopping = False
        self._thread = threading.Thread(target=self._work, args=(make,), name="nh_mpi hand", daemon=True)
        self._thread.start()

    def _work(self, make: Callable[[], Worker]) -> None:
        try:
            worker = self._worker = make()
            self._answers.put(Ready())
            while (order := self._orders.get()) is not None and not self._stopping:
                began = time.perf_counter()
                self._answers.put(Done(worker.perform(order), time.perf_counter() - began))
                worker.check()
        except BaseException as error:
            self._answers.put(as_failure(error))

    def give(self, order: Any) -> None:
        self._orders.put(order)

    def answers(self, timeout: float) -> list[Any]:
        """Those that are there, or else the first that comes in time."""
        answers = []
        try:
            answers.append(self._answers.get(timeout=timeout))
            while True:
                answers.append(self._answers.get_nowait())
        except queue.Empty:
            return answers

    def stop(self, patience: float) -> list[Any]:
        """Returns the last answers. A thread that is stuck in a user's function is left behind."""
        self._stopping = True
        self._orders.put(None)
        if self._worker is not None:
            self._worker.halt()
            self._thread.join(patience)
        return self.answers(0.0)
