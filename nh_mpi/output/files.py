"""Files that the analysis writes. They appear whole or not at all, and never in the place of a result."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from nh_mpi.errors import InputError, RunError
from nh_mpi.storage.durable import replacing


def check_output(name: str | os.PathLike[str]) -> Path:
    path = Path(os.path.realpath(name))
    if path.exists() and not path.is_file():
        raise InputError(f"cannot write {name}: it is not a regular file")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {name}: its folder does not exist")
    if not os.access(path.parent, os.W_OK) or (path.exists() and not os.access(path, os.R_OK | os.W_OK)):
        raise InputError(f"cannot write {name}: permission denied")
    if path.exists():
        with open(path, "rb") as stream:
            if stream.read(4) == b"\x89HDF":
                raise InputError(f"{name} is an HDF5 file, and may be a result; choose another name")
    return path


@contextlib.contextmanager
def output(name: str | os.PathLike[str]) -> Iterator[Path]:
    try:
        with replacing(check_output(name)) as draft:
            yield draft
    except OSError as error:
        raise RunError(f"cannot write {name}: {error.strerror or error}") from None
