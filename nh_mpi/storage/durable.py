"""Writing a file so that a crash or a full disk leaves the old one."""

import contextlib
import io
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py


def draft_path(path: Path) -> Path:
    return path.with_name(f".{path.name}.draft")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a draft beside `path`, which takes its place, flushed to the disk, only if the block succeeds."""
    draft = draft_path(path)
    try:
        draft.unlink(missing_ok=True)
        yield draft
        _flush(draft)
        with contextlib.suppress(OSError):
            shutil.copymode(path, draft)
        os.replace(draft, path)
        with contextlib.suppress(OSError):  # not every file system can flush a folder
            _flush(path.parent)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class _PatientFile(io.FileIO):
    """Keeps a write error for later. HDF5 cannot close a file after one, and may crash at exit."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


@contextlib.contextmanager
def writing_hdf5(path: Path) -> Iterator[h5py.File]:
    with replacing(path) as draft, _PatientFile(draft, "w+") as stream:
        try:
            with h5py.File(stream, "w", libver=("v108", "v110")) as file:
                yield file
        finally:
            if stream.error:
                raise stream.error
