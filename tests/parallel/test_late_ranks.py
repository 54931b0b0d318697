"""A rank that answers late must neither hang the job nor cost the caller's program anything."""

from pathlib import Path

import pytest
from support import run_script


@pytest.mark.parametrize("comm", ["MPI.COMM_WORLD", "MPI.COMM_WORLD.Split(rank // 2)"])
def test_late_rank_gets_its_result_and_every_program_goes_on(comm):
    done = run_script(
        f"""
        import gc, os, threading, time, numpy as np, nh_mpi
        from mpi4py import MPI
        rank = MPI.COMM_WORLD.rank
        comm = {comm}
        def stall():
            while not os.path.exists("run.h5") or len(nh_mpi.load("run.h5")) < 2000:
                time.sleep(0.05)
            os.system(f"kill -STOP {{os.getpid()}}; touch run.h5.stop; "
                      f"while [ ! -e rank0 ]; do sleep 0.1; done; sleep 1; kill -CONT {{os.getpid()}}")
        if rank == 1:
            threading.Thread(target=stall).start()
        total = 0.0
        if comm.size > 1:
            total = nh_mpi.search(nh_mpi.lj(13), comm=comm, out="run.h5", checkpoint_every=0.2, starts=10**12).x.sum()
            gc.collect()
            litter = [np.ones(100_000) for _ in range(100)]  # over whatever has been freed
        else:
            while not os.path.exists("rank1"):
                time.sleep(0.1)
        open(f"rank{{rank}}", "w").write(repr(total))
        """,
        ranks=3,
    )
    assert done.returncode == 0 and "no answer from rank 1" in done.stderr, done.stderr
    assert Path("rank0").read_text() == Path("rank1").read_text() != "0.0" and Path("rank2").exists()


def test_result_is_packed_once_for_all_ranks():
    done = run_script(
        """
        import nh_mpi
        packed = []
        nh_mpi.Result.__getstate__ = lambda self: packed.append(1) or vars(self)
        found = len(nh_mpi.search(nh_mpi.phi4(3, 0.9), starts=300))
        open(f"{found}-{len(packed)}", "a").write("x")
        """,
        ranks=4,
    )
    assert {each.name: each.read_text() for each in Path().glob("2-*")} == {"2-0": "xxx", "2-1": "x"}, done.stderr
