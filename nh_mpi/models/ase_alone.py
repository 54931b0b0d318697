"""ASE on a rank that works by itself: no collective calls, and no files shared with other ranks."""

import contextlib
import importlib
import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nh_mpi.launcher import launcher_rank, launcher_size


class _Serial:
    """Once mpi4py is loaded, ASE takes all ranks for one calculation, and broadcasts what it reads."""

    def __init__(self) -> None:
        self._users, self._guard = 0, threading.Lock()
        self._replaced: tuple[Any, Any] | None = None

    @contextlib.contextmanager
    def __call__(self, expected: bool = False) -> Iterator[None]:
        """Serial until the outermost block ends. If its use is `expected`, ASE is loaded for that."""
        if expected and "mpi4py" in sys.modules:
            with contextlib.suppress(ImportError):
                importlib.import_module("ase.parallel")
        with self._guard:
            self._users += 1
            parallel = sys.modules.get("ase.parallel")
            if parallel and not self._replaced and "comm" in vars(parallel.world):
                self._replaced, parallel.world.comm = (parallel.world, parallel.world.comm), parallel.DummyMPI()
        try:
            yield
        finally:
            with self._guard:
                self._users -= 1
                if self._replaced and not self._users:
                    self._replaced[0].comm, self._replaced = self._replaced[1], None


serial_ase = _Serial()


def _with_folders(calculator: Any) -> list[Any]:
    """The calculator, and those that it sums or wraps."""
    inner = getattr(getattr(calculator, "mixer", calculator), "calcs", None) or [getattr(calculator, "calc", None)]
    own = [calculator] if isinstance(getattr(calculator, "directory", None), str | os.PathLike) else []
    return own + [found for each in inner if each not in (None, calculator) for found in _with_folders(each)]


class OwnFolders:
    """Gives a calculator a folder below its own for each call, if there are several ranks and it uses one."""

    def __init__(self, calculator: Any) -> None:
        self._calculators = _with_folders(calculator) if launcher_size() != 1 else []
        self._folders: dict[int, str] = {}

    def _new_folder(self, calculator: Any) -> str:
        Path(calculator.directory).mkdir(parents=True, exist_ok=True)
        folder = tempfile.mkdtemp(prefix=f"rank{launcher_rank()}-", dir=calculator.directory)
        os.utime(folder, (0, 0))  # so that even a file that comes and goes leaves a trace
        return folder

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        shared = [(each, each.directory) for each in self._calculators]
        try:
            for each, given in shared:
                self._folders[id(each)] = self._folders.get(id(each)) or self._new_folder(each)
                each.directory = type(given)(self._folders[id(each)])
            yield
        finally:
            for each, given in shared:
                each.directory = given
                if (folder := self._folders.get(id(each))) and os.stat(folder).st_mtime == 0:
                    os.rmdir(self._folders.pop(id(each)))
                    self._calculators.remove(each)
