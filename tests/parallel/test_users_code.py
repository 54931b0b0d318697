"""What real calculators do: hold the interpreter's lock, fill the stack, start threads, read and write files."""

import ctypes.util
import os
import resource
import threading
import time
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from support import FOREVER, launch_json, run_script, solve, started, wait_until, write_module

import nh_mpi

HOLDING = """
import ctypes, pathlib, threading, time, numpy as np, nh_mpi
hold, began = ctypes.PyDLL(None).usleep, None
def f(x):
    global began
    if threading.current_thread() is not threading.main_thread():
        began = began or time.time()
        if time.time() > began + 1:
            pathlib.Path("holding").touch()
            hold({microseconds})
    return np.sin(x)
problem = nh_mpi.Problem.from_function(f, bounds=[(-10, 10)])
"""


def test_file_is_saved_before_a_call_that_holds_the_lock_beyond_the_wall_time():
    write_module("held", HOLDING.format(microseconds=10**9))
    solve(nh_mpi.Problem.from_function(np.sin, bounds=[(-1, 1)]), starts=5)  # compiles
    with started("held.py:problem", "--wall-time", 60, *FOREVER):
        wait_until(lambda: os.path.exists("holding"))
        assert len(nh_mpi.load("held.h5")) == 7


def test_run_of_slow_calls_that_hold_the_lock_ends_saved_in_time():
    write_module("held", HOLDING.format(microseconds=700_000))
    solve(nh_mpi.Problem.from_function(np.sin, bounds=[(-1, 1)]), starts=5)  # compiles
    began = time.monotonic()
    summary = launch_json("held.py:problem", "--wall-time", 8, *FOREVER)
    assert time.monotonic() - began < 8 + 2  # a limit that the user gave, with room for a crowded machine
    assert (summary["stop_reason"], summary["distinct"]) == ("wall_time", 7)


def test_unlimited_stack_reaches_the_computing_thread():
    write_module(
        "deep",
        """
        import numpy as np, nh_mpi, ctypes, threading
        def f(x):
            libc, attributes, size = ctypes.CDLL(None), ctypes.create_string_buffer(256), ctypes.c_size_t()
            if threading.current_thread() is not threading.main_thread():
                libc.pthread_getattr_np(ctypes.c_ulong(threading.get_ident()), attributes)
                libc.pthread_attr_getstacksize(attributes, ctypes.byref(size))
                open("stack", "w").write(str(size.value))
            return np.sin(x)
        problem = nh_mpi.Problem.from_function(f, bounds=[(-1, 1)])
        """,
    )
    most = resource.getrlimit(resource.RLIMIT_STACK)[1]
    launch_json(
        "deep.py:problem", "--starts", 2, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_STACK, (most,) * 2)
    )
    assert int(Path("stack").read_text()) >= min(most % 2**64, 1 << 28)


@pytest.mark.parametrize(("own", "threads"), [({}, "1"), ({"OMP_NUM_THREADS": "3"}, "3")])
def test_openmp_has_one_thread_on_each_rank_unless_the_user_says(own, threads):
    done = run_script(
        f"""
        import ctypes, os, threading, numpy as np, nh_mpi
        from mpi4py import MPI
        openmp, seen = ctypes.CDLL({ctypes.util.find_library("gomp")!r}), set()
        before = openmp.omp_get_max_threads(), os.environ.get("OMP_NUM_THREADS")
        def f(x):
            if threading.current_thread() is not threading.main_thread():
                seen.update([str(openmp.omp_get_max_threads()), os.environ.get("OMP_NUM_THREADS")])
            return np.sin(x)
        nh_mpi.search(nh_mpi.Problem.from_function(f, bounds=[(-1, 1)]), starts=300)
        assert before == (openmp.omp_get_max_threads(), os.environ.get("OMP_NUM_THREADS"))
        open("threads", "a").write(" ".join(map(str, seen)) + " ")
        """,
        ranks=2,
        env={name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"} | own,
    )
    assert done.returncode == 0 and set(Path("threads").read_text().split()) == {threads}, done.stderr


def test_users_file_may_read_a_large_structure_file():
    random = np.random.default_rng(0)
    ase.io.write(
        "large.xyz", [Atoms("Ar3", np.eye(3)), Atoms("Ar20000", random.normal(size=(20000, 3)))], parallel=False
    )
    write_module(
        "reading",
        """
        import ase.io
        from ase.calculators.lj import LennardJones
        atoms = ase.io.read("large.xyz", ":")[0]
        atoms.calc = LennardJones(rc=100)
        """,
    )
    assert launch_json("reading.py:atoms", "--index", 0, "--stop-at", 1, ranks=2)["distinct"] == 1


def test_ase_is_collective_again_after_a_search():
    done = run_script(
        """
        from mpi4py import MPI
        import ase.parallel, nh_mpi
        from ase.calculators.lj import LennardJones
        nh_mpi.search(ase.Atoms("Ar3", calculator=LennardJones(rc=100)), index=0, stop_at=1)
        open("sizes", "a").write(str(ase.parallel.world.size))
        """,
        ranks=2,
    )
    assert Path("sizes").read_text() == "22", done.stderr


@pytest.mark.parametrize("calculator", ["Filing(directory='work', rc=100)", "SumCalculator([Filing(rc=100)])"])
def test_calculator_that_works_through_files_has_a_folder_for_each_rank(calculator):
    write_module(
        "filing",
        f"""
        import os, pathlib, ase
        from ase.calculators.lj import LennardJones
        from ase.calculators.mixing import SumCalculator
        class Filing(LennardJones):
            def calculate(self, *args, **keywords):
                super().calculate(*args, **keywords)
                pathlib.Path(self.directory, f"{{os.getpid()}}.input").touch()
        atoms = ase.Atoms("Ar3", calculator={calculator})
        """,
    )
    launch_json("filing.py:atoms", "--index", 0, "--starts", 6, ranks=2)
    inputs = list(Path().rglob("*.input"))
    assert len(inputs) == len({each.parent for each in inputs}) == 2


def test_calculator_without_files_leaves_no_folder():
    write_module("plain", "import ase.calculators.emt as e, ase; atoms = ase.Atoms('Cu2', calculator=e.EMT())")
    launch_json("plain.py:atoms", "--stop-at", 1, ranks=2)
    assert sorted(os.listdir()) == ["plain-atoms.h5", "plain.py"]


def test_stop_in_the_first_start_is_no_sign_of_a_bad_function():
    def slow(x):
        time.sleep(0.3 * (threading.current_thread() is not threading.main_thread()))
        return np.sin(x)

    result = solve(nh_mpi.Problem.from_function(slow, bounds=[(-1, 1)] * 30), strategy="random", wall_time=3)
    assert result.summary["curve_endings"] == {} and "not real and finite" not in str(result)


def test_stop_while_a_rank_still_loads_its_problem_is_no_error():
    write_module(
        "slow",
        """
        import os, threading, time, numpy as np, nh_mpi
        def f(x):
            time.sleep(0.5 * (os.getpid() != int(open("master").read())))
            return np.sin(x)
        if threading.current_thread() is threading.main_thread():
            open("master", "w").write(str(os.getpid()))
        problem = nh_mpi.Problem.from_function(f, bounds=[(-1, 1)])
        """,
    )
    assert launch_json("slow.py:problem", "--stop-at", 1, ranks=2)["stop_reason"] == "stop_at"


def test_exit_waits_for_a_long_step_of_ours_but_not_for_a_users_call():
    done = run_script(
        """
        import atexit, pathlib, threading, time
        atexit.register(lambda: print("step over" if pathlib.Path("over").exists() else "step cut short"))
        import nh_mpi
        from nh_mpi.searching.worker import SearchWorker

        def stuck(x):
            if threading.current_thread() is not threading.main_thread():
                pathlib.Path("stuck.h5.stop").touch()
                time.sleep(1000)
            return x - 1
        nh_mpi.search(nh_mpi.Problem.from_function(stuck, bounds=[(-3, 3)]), out="stuck.h5")

        def long_step(worker, task):
            pathlib.Path("long.h5.stop").touch()
            threading.main_thread().join()
            time.sleep(0.5)
            pathlib.Path("over").touch()
            raise nh_mpi.turns.Halted
        SearchWorker.perform = long_step
        nh_mpi.search(nh_mpi.phi4(3, 0.9), out="long.h5")
        print(time.time())
        """
    )
    assert done.returncode == 0, done.stderr
    ended, verdict = done.stdout.splitlines()
    assert verdict == "step over" and time.time() < float(ended) + 30
