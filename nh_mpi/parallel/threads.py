"""One core for each rank, unless the user has said otherwise."""

import contextlib
import os
from collections.abc import Iterator

from threadpoolctl import threadpool_limits

_OPENMP, _BLAS = "OMP_NUM_THREADS", ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_USERS_LIMIT = os.environ.get(_OPENMP)  # before `one_core` sets its own
_MOST_THREADS = 16


@contextlib.contextmanager
def one_core(wanted: bool) -> Iterator[bool]:
    """Yields whether it limits OpenMP. The variable reaches libraries that load later, and programs that they start."""
    if not wanted or os.environ.get(_OPENMP):
        yield False
        return
    os.environ[_OPENMP] = "1"
    try:
        with threadpool_limits(1, "openmp" if any(name in os.environ for name in _BLAS) else None):
            yield True
    finally:
        os.environ.pop(_OPENMP, None)


def idle_cores() -> contextlib.AbstractContextManager[object]:
    """For large matrix products on the master, while the other ranks only wait."""
    if _USERS_LIMIT or not hasattr(os, "sched_getaffinity"):
        return contextlib.nullcontext()
    return threadpool_limits(min(len(os.sched_getaffinity(0)), _MOST_THREADS), "blas")


def limit_this_thread() -> None:
    """OpenMP keeps its limit for each thread, and a new thread begins with every core."""
    threadpool_limits(1, "openmp")
