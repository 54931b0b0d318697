import csv
import itertools
from pathlib import Path

import ase.io
import numpy as np
import pytest
from support import call, solve, solve_to

import nh_mpi
from nh_mpi import InputError
from nh_mpi.output.pathsample import Describer


def test_csv_is_exact_and_filtered(stock):
    result = nh_mpi.load(stock("phi4"))
    top = np.median(result.energy[(result.index >= 1) & (result.index <= 3)])
    assert call("export", "phi4.h5", "out.csv", "--index", "1..3", "--energy", f"-1000..{top}")[0] == 0
    with open("out.csv") as stream:
        lines = list(csv.DictReader(stream))
    rows = np.flatnonzero((result.index >= 1) & (result.index <= 3) & (result.energy <= top))
    assert len(rows) == 3 and [int(line["row"]) for line in lines] == rows.tolist()
    assert [float(line["x3_3"]) for line in lines] == result.x[rows, 15].tolist()


def test_copies_are_the_points_that_a_search_without_symmetry_finds(stock):
    assert nh_mpi.export(stock("phi4"), "all.npz", copies=True) == 291
    plain = solve_to(291, nh_mpi.phi4(), no_symmetry=True)
    with np.load("all.npz") as data:
        exported = np.column_stack([data["x"], data["energy"]])
    assert sorted(exported.round(7).tolist()) == sorted(np.column_stack([plain.x, plain.energy]).round(7).tolist())


def test_copies_of_periodic_variables_stay_in_their_range():
    symmetry = '[symmetry]\nperiodic = ["x"]\nmaps = [{x = "-x"}]'
    solve(f'potential = "cos(2*x)"\n[variables]\nx = [0, "2*pi"]\n{symmetry}', out="ring.h5")
    nh_mpi.export("ring.h5", "ring.npz", copies=True)
    np.testing.assert_allclose(np.sort(np.load("ring.npz")["x"][:, 0]), np.arange(4) * np.pi / 2, atol=1e-12)


def test_ase_reads_the_xyz_with_its_energies(stock):
    result = nh_mpi.load(stock("lj6"))
    nh_mpi.export(result, "lj6.xyz")
    frames = ase.io.read("lj6.xyz", ":")
    assert [(each.get_potential_energy(), each.info["morse_index"]) for each in frames] == list(
        zip(result.energy, result.index, strict=True)
    )
    np.testing.assert_allclose(frames[7].positions.ravel(), result.x[7], atol=1e-13)


def test_pathsample_database(stock):
    with pytest.raises(InputError, match="connect"):
        nh_mpi.export(stock("lj6"), "database")
    nh_mpi.connect("lj6.h5")
    nh_mpi.export("lj6.h5", "database")
    minima, saddles = np.loadtxt("database/min.data"), np.loadtxt("database/ts.data")
    np.testing.assert_allclose(minima[:, [0, 2]], [[-12.712062, 48], [-12.302928, 4]], atol=1e-6)
    assert np.sort(saddles[0, 3:5]).tolist() == [1, 2] and len(saddles) == 3
    assert np.fromfile("database/points.ts").shape == (3 * 18,) and Path("database/min.B").read_text() == "1\n2\n"


def test_description_of_the_lj13_icosahedron():
    result = solve(nh_mpi.lj(13), index=0, starts=4000)
    logs, order, moments = Describer(nh_mpi.lj(13)._model)(result.x[result.energy.argmin()])
    np.testing.assert_allclose(
        [result.energy.min(), logs, order, *moments], [-44.3268014195, 158.2464487383, 120, *[9.3629926606] * 3]
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("export phi4.h5 phi4.h5 --format csv", "may be a result"),
        ("export phi4.h5 out.xyz", "no cluster"),
        ("export phi4.h5 out.doc", "names no format"),
        ("export phi4.h5 out.csv --energy 3", "must be a range"),
        ("plot phi4.h5 out.bmp", "no picture format"),
        ("plot phi4.h5 out.png --kind contours", "two variables"),
        ("plot phi4.h5 out.png --kind disconnectivity", "run `connect"),
    ],
)
def test_refusals_leave_the_result_alone(stock, words, message):
    before = Path(stock("phi4")).read_bytes()
    status, _, err = call(*words.split())
    assert status == 2 and message in err
    assert Path("phi4.h5").read_bytes() == before and len(list(Path().iterdir())) == 1


def test_few_roots_are_listed_by_name_and_exported_with_every_digit():
    names = [f"c_{k}" for k in range(12)]
    equations = ["c_0^2 = 2e-60", *(f"3*{b} = 1e5*{a}" for a, b in itertools.pairwise(names))]
    text = f"equations = {equations}\n[variables]\n" + "".join(f"{name} = [-inf, inf]\n" for name in names)
    result = solve_to(2, text, out="f.h5")
    lines = [line.split() for line in str(result).splitlines()]
    assert ["c_0", "-1.4142135624e-30", "1.4142135624e-30"] in lines and ["root", "1", "root", "2"] in lines
    nh_mpi.export("f.h5", "f.csv")
    assert np.array_equal(np.loadtxt("f.csv", delimiter=",", skiprows=1)[:, -12:], result.x)


def test_copies_that_differ_only_in_a_tiny_coordinate_are_all_exported():
    text = 'equations = ["x^2 = 1e-50", "y^2 = 1"]\n[variables]\nx = [-2, 2]\ny = [-2, 2]\n[symmetry]\n'
    solve_to(1, text + 'maps = [{x = "-x"}, {y = "-y"}]', out="f.h5")
    nh_mpi.export("f.h5", "f.npz", copies=True)
    np.testing.assert_allclose(
        sorted(np.load("f.npz")["x"].tolist()), list(itertools.product([-1e-25, 1e-25], [-1, 1]))
    )


def test_cluster_in_metres_and_joules_keeps_every_digit():
    pair = 'pair = "6.6e-21*((3.4e-10/r)^12 - (3.4e-10/r)^6)"\n[parameters]\nN = 4'
    result = solve_to(1, pair, index=0, out="f.h5")
    nh_mpi.export("f.h5", "f.xyz")
    nh_mpi.export("f.h5", "database")
    assert np.array_equal(np.loadtxt("f.xyz", skiprows=2, usecols=(1, 2, 3)).ravel(), result.x[0])
    assert np.loadtxt("database/min.data")[0] == result.energy[0] == pytest.approx(-6 * 1.65e-21, rel=1e-12, abs=0)
