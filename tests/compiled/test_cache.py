"""Caches that are cold, shared, full or damaged. Each begins as a copy of the warm one, less a few modules."""

import os
import re
import resource
import shutil
import sys
from collections import Counter
from pathlib import Path

import pytest
from support import run_script, solve

import nh_mpi
from nh_mpi.compiled.cache import module_folder

SEARCH = "import nh_mpi; print('found', len(nh_mpi.search(nh_mpi.phi4(3, 0.9), starts=400)))"


@pytest.fixture
def cache():
    solve(nh_mpi.phi4(3, 0.9))
    for folder in (module_folder(name) for name in sys.modules if name.startswith("nh_mpi.")):
        if folder.exists():
            shutil.copytree(folder, Path("cache", folder.name))
    return os.path.abspath("cache")


def forget(cache, *modules):
    for module in modules:
        for folder in Path(cache).glob(f"*.{module}-*"):
            shutil.rmtree(folder)


def test_full_cache_costs_only_a_warning(cache):
    forget(cache, "crossings")
    done = run_script(
        SEARCH,
        env=os.environ | {"NH_MPI_CACHE": cache},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)),
    )
    assert (done.returncode, done.stdout) == (0, "found 2\n"), done.stderr
    assert done.stderr.count("File too large") == 1 and "NH_MPI_CACHE" in done.stderr


def test_damaged_cache_is_cleared(cache):
    for path in Path(cache).glob("*.crossings-*/*/*.nbc"):
        path.write_bytes(path.read_bytes()[:500])
    done = run_script(SEARCH, env=os.environ | {"NH_MPI_CACHE": cache})
    assert (done.returncode, done.stdout) == (0, "found 2\n"), done.stderr
    assert not list(Path(cache).glob("*.crossings-*/*/*.nbc"))


def test_ranks_that_share_a_cold_cache_compile_each_kernel_once(cache):
    forget(cache, "crossings", "curve")
    done = run_script(
        f"""
        import os
        from mpi4py import MPI
        if MPI.COMM_WORLD.rank:
            os.environ |= {{"NH_MPI_CACHE": {cache!r}, "NUMBA_DEBUG_CACHE": "1"}}
        import nh_mpi, sys
        sys.stdout = open(f"log{{MPI.COMM_WORLD.rank}}", "w", buffering=1)
        nh_mpi.search(nh_mpi.phi4(3, 0.9), wall_time=14, starts=10**12)
        """,
        ranks=4,
    )
    logs = [Path(f"log{rank}").read_text() for rank in (1, 2, 3)]
    saved = Counter(re.findall(r"data saved to .*/(?:curve|crossings)\.(\w+)-", "".join(logs)))
    assert done.returncode == 0 and len(saved) > 5 and set(saved.values()) == {1}, (saved, done.stderr)
