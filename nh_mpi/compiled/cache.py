"""Where compiled code is kept between runs.

numba's own cache has no lock, misses edits in other files and fails where the package is read-only. So each module
gets a folder that is named after its place, its source, the sources it imports, numba's version and the CPU.
"""

import atexit
import contextlib
import fcntl
import functools
import hashlib
import logging
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba

_PACKAGE_PARENT = Path(__file__).resolve().parents[2]
_OWN_IMPORT = re.compile(r"^from (nh_mpi[\w.]*) import", re.MULTILINE)


@functools.cache
def cache_root() -> Path:
    """The first writable one of $NH_MPI_CACHE, the user's cache folder and a private temporary folder."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    choices = os.environ.get("NH_MPI_CACHE"), f"{user_cache}/nh_mpi", f"{tempfile.gettempdir()}/nh_mpi-{os.getuid()}"
    for choice in filter(None, choices):
        with contextlib.suppress(OSError):
            os.makedirs(choice, mode=0o700, exist_ok=True)
            tempfile.TemporaryFile(dir=choice).close()
            if os.stat(choice).st_uid == os.getuid():  # what lies here gets executed
                return Path(choice).resolve()
    throwaway = tempfile.mkdtemp(prefix="nh_mpi-")
    atexit.register(shutil.rmtree, throwaway, ignore_errors=True)
    return Path(throwaway)


@functools.cache
def _toolchain() -> str:
    return f"{sys.version} {numba.__version__} {llvm.get_host_cpu_name()} {llvm.get_host_cpu_features().flatten()}"


@functools.cache
def source_key(module: str) -> str:
    """A digest that changes whenever code compiled from one of our modules could."""
    path = _PACKAGE_PARENT.joinpath(*module.split("."))
    path = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    path = path if path.exists() else Path(str(sys.modules[module].__file__))  # a tool's own kernels
    source = path.read_text(encoding="utf-8")
    imported = "".join(source_key(name) for name in _OWN_IMPORT.findall(source))
    return hashlib.sha256((_toolchain() + str(path) + source + imported).encode()).hexdigest()[:20]


def module_folder(module: str) -> Path:
    return cache_root() / f"{module}-{source_key(module)}"


@contextlib.contextmanager
def numba_cache_for(module: str) -> Iterator[None]:
    """Caches that numba opens inside this block go to the module's own folder."""
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(module_folder(module))
    try:
        yield
    finally:
        numba.config.CACHE_DIR = previous


def is_cached(function: Any) -> bool:
    return any(module_folder(function.__module__).glob(f"*/*.{function.__name__}-*.nbc"))


@functools.cache
def _announce() -> None:
    logging.getLogger("nh_mpi").info("compiling kernels for this CPU: once only, in under a minute")


@contextlib.contextmanager
def one_compiler(function: Any) -> Iterator[None]:
    """Lets one process compile while others wait. Without working locks each compiles for itself."""
    with contextlib.ExitStack() as stack:
        if not is_cached(function):
            _announce()
            with contextlib.suppress(OSError):
                fcntl.flock(stack.enter_context(open(cache_root() / "compile.lock", "a")), fcntl.LOCK_EX)
        yield
