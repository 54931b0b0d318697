"""The files in released/ were written by release 0.1.0, in format 1. They must never be made again."""

import shutil

import h5py
import numpy as np
import pytest
from support import RELEASED, problem_from, solve

import nh_mpi
from nh_mpi import Problem

WELLS = """potential = "(x^2 - 1)^2 + (y^2 - 2)^2 + 0.25*x*y"
[variables]
x = [-3, 3]
y = [-inf, inf]
[symmetry]
maps = [{x = "-x", y = "-y"}]
"""
# The problem, its options, and the rows and points that it has in all.
FILES = {
    "format-1": (lambda: nh_mpi.phi4(3, 0.5), {}, 9, 171),
    "lattice": (lambda: nh_mpi.phi4(3, 0.4), {}, 12, 387),
    "cluster": (lambda: nh_mpi.lj(6), {"index": (0, 1)}, 5, None),
    "formula": (lambda: problem_from(WELLS), {}, 5, 9),
    "function": (
        lambda: Problem.from_function(lambda x: [np.sin(3 * x[0]), x[1] - x[0] ** 2], bounds=[(-3, 3), (-1, 10)]),
        {},
        5,
        5,
    ),
    "potential": (
        lambda: Problem.from_potential(lambda x: np.sum((x * x - 1) ** 2), bounds=[(-3, 3), (None, None)]),
        {},
        9,
        9,
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_opens_whole_resumes_and_exports(name):
    make, options, rows, points = FILES[name]
    old = nh_mpi.load(shutil.copy(RELEASED / f"{name}.h5", "old.h5"))
    with h5py.File("old.h5") as file:
        assert np.array_equal(old.x, file["points/x"]) and np.array_equal(old.hits, file["points/hits"])
        assert (old.edges is not None, old.certified is not None) == ("network" in file, "certificates" in file)
    assert nh_mpi.export("old.h5", "old.npz") == len(old) and np.array_equal(np.load("old.npz")["x"], old.x)

    starts = old.summary["starts"] + (150 if old.summary["function_calls"] else 3000)
    new = solve(make(), out="old.h5", starts=starts, **options)
    assert (len(new), new.summary["total"], new.summary["starts"]) == (rows, points, starts)
    assert np.array_equal(new.x[: len(old)], old.x) and np.all(new.hits[: len(old)] >= old.hits)
    assert np.array_equal(new.edges, old.edges)
    assert nh_mpi.export("old.h5", "new.csv") == rows


@pytest.mark.parametrize(("name", "edges"), [("cluster", 3), ("format-1", 1), ("formula", 0)])
def test_is_certified_again(name, edges):
    old = nh_mpi.load(shutil.copy(RELEASED / f"{name}.h5", "old.h5"))
    assert not edges or (len(old.edges), old.certified.all()) == (edges, True)
    assert nh_mpi.certify("old.h5")["certified"] == len(old)


def test_connected_cluster_becomes_a_database():
    assert nh_mpi.export(RELEASED / "cluster.h5", "database") == 2 + 3
