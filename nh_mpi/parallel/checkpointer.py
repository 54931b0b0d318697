"""The master's housekeeping during any long job: checkpoints, the deadline, the stop file, and memory."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from nh_mpi.errors import RunError
from nh_mpi.options import Options
from nh_mpi.parallel.limits import memory_room, slurm_seconds_left
from nh_mpi.parallel.pool import GRACE
from nh_mpi.storage.store import Store
from nh_mpi.storage.writer import ResultWriter

_LOOK_EVERY = 0.2
_MEMORY_RESERVE, _MEMORY_RESERVE_SHARE = 96 << 20, 0.15  # for a checkpoint's buffers, and for the table's next growth


class Checkpointer:
    def __init__(
        self, store: Store, writer: ResultWriter | None, options: Options, began: float, refresh: Callable[[], None]
    ) -> None:
        """`began` is the start of the wall time, and `refresh` brings the store up to date before it is saved."""
        self._holdings, self._archive, self._options, self._refresh = store, writer, options, refresh
        end = min(began + (options.wall_time or math.inf), time.monotonic() + slurm_seconds_left())
        self.grace = min(GRACE, 0.2 + 0.05 * (end - began))
        self._deadline = end - self.grace - min(0.6, 0.2 * (end - began))  # the rest is for the launcher and the exit
        self._checkpointed, self._looked = time.monotonic(), -math.inf

    def stop_reason(self) -> str | None:
        """Call this often: it also starts the checkpoints."""
        writer, store, now = self._archive, self._holdings, time.monotonic()
        if now + (writer.closing_seconds(store) if writer else 0.0) >= self._deadline:
            return "wall_time"
        if writer and not writer.busy() and now - self._checkpointed >= self._options.checkpoint_every:
            self._refresh()
            writer.checkpoint(store)
            self._checkpointed = now
        if now - self._looked < _LOOK_EVERY:
            return None
        self._looked = now
        if writer:
            with contextlib.suppress(OSError):
                Path(writer.name + ".stop").unlink()
                return "stop_file"
        stored = len(store.catalogue) * store.catalogue.points.dtype.itemsize
        return (
            "memory"
            if memory_room(self._options.max_memory) < _MEMORY_RESERVE + _MEMORY_RESERVE_SHARE * stored
            else None
        )

    @contextlib.contextmanager
    def saving(self) -> Iterator[None]:
        """Saves when the block ends, even if it ends with an error."""
        try:
            yield
        except BaseException as error:
            self._refresh()
            if not self._archive:
                raise
            try:
                self._archive.finish(self._holdings)
            except RunError as failure:
                raise failure if str(failure) == str(error) else RunError(f"{error}\n{failure}") from None
            if isinstance(error, RunError):
                raise RunError(f"{error}\nThe work so far is saved in {self._archive.name}.") from None
            raise
        self._refresh()
        if self._archive:
            self._archive.finish(self._holdings)
