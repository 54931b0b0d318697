"""Run by tools/test under mpiexec. Every rank makes the same calls before any asserts, so a failure cannot hang."""

import numpy as np
import pytest
from support import solve

import nh_mpi

pytestmark = pytest.mark.mpi(min_size=3)


@pytest.fixture
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


def test_every_rank_gets_the_result():
    result = solve(nh_mpi.phi4(4, 0.6), starts=None)
    assert (len(result), result.copies.sum(), result.summary["ranks"]) == (12, 291, 3)


def test_one_and_three_ranks_give_the_same_set_and_hits(comm):
    from mpi4py import MPI

    options = {"strategy": "random", "no_symmetry": True, "starts": 30, "seed": 7}
    results = [solve(nh_mpi.phi4(4, 0.6), comm=each, **options) for each in (comm, MPI.COMM_SELF)]
    together, alone = (sorted(np.column_stack([each.x.round(8), each.hits]).tolist()) for each in results)
    assert together == alone


def test_groups_of_ranks_search_different_problems(comm):
    group = comm.Split(comm.rank % 2)
    assert len(solve(nh_mpi.lj(3 + comm.rank % 2), comm=group, starts=None)) == (2, 6)[comm.rank % 2]


def test_master_that_only_serves(monkeypatch):
    monkeypatch.setattr("nh_mpi.parallel.pool.MOST_RANKS_WITH_WORKING_MASTER", 2)
    result = solve(nh_mpi.lj(13), starts=None, stop_at=8000)  # these reports are too large to be buffered
    assert len(result) >= 8000 and result.residual.max() < 1e-9


def test_bad_input_is_raised_on_every_rank():
    with pytest.raises(nh_mpi.InputError, match="folder does not exist"):
        solve(nh_mpi.phi4(), out="missing/result.h5")


def test_error_on_one_worker_is_raised_on_every_rank(comm):
    armed = []

    def f(x):
        if armed and comm.rank == 2:
            raise KeyError("only here")
        return np.sin(x)

    problem = nh_mpi.Problem.from_function(f, bounds=[(-5, 5)])
    armed.append(True)
    with pytest.raises(nh_mpi.RunError, match="only here"):
        solve(problem, starts=10**9)


def test_ranks_with_different_problems_are_refused(comm):
    with pytest.raises(nh_mpi.InputError, match="different problems"):
        solve(nh_mpi.phi4(3, 0.5 + comm.rank), starts=10**12)


def test_connect_and_certify(comm, tmp_path):
    path = comm.bcast(tmp_path / "lj5.h5")
    solve(nh_mpi.lj(5), out=path, starts=None)
    connected, certified = nh_mpi.connect(path), nh_mpi.certify(path)
    assert (connected["connected"], certified["certified"], certified["uncertified"]) == (2, 22, 1)
