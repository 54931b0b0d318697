import numpy as np
from support import call, solve, solve_to

import nh_mpi


def joined(path):
    result = nh_mpi.load(path)
    return {round(saddle, 6): sorted(np.round(ends, 6)) for saddle, *ends in result.energy[result.edges].tolist()}


def test_muller_brown_network(stock):
    assert call("connect", stock("muller-brown"))[0] == 0
    assert joined("muller-brown.h5") == {-40.664844: [-146.699517, -80.767818], -72.24894: [-108.166724, -80.767818]}


def test_connect_adds_minima_resumes_and_survives_a_merge(stock):
    solve_to(12, nh_mpi.lj(7), index=1, out="lj7.h5")
    facts = nh_mpi.connect("lj7.h5")
    assert (facts["connected"], facts["new_minima"]) == (12, 4)
    assert nh_mpi.connect("lj7.h5")["new_minima"] == 0
    solve(nh_mpi.lj(7), starts=50, out="other.h5")
    nh_mpi.merge(["other.h5", "lj7.h5"], "both.h5")
    assert joined("both.h5") == joined("lj7.h5")


def test_path_that_leaves_the_range_has_an_open_end():
    solve('potential = "x^3 - 3*x"\n[variables]\nx = [-3, 3]', out="cubic.h5")
    assert nh_mpi.connect("cubic.h5")["open_ended"] == 1
