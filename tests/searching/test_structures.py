"""Searches from a user's own structure. The barriers are Sella's, with the same calculators."""

import json
from pathlib import Path

import ase.io
import h5py
import numpy as np
import pytest
from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc100, molecule
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixBondLength
from ase.vibrations import Vibrations
from support import call, launch_json, solve, write_module

import nh_mpi
from nh_mpi import InputError, RunError

XTB = "--calculator", "tblite.ase:TBLite", "method=GFN2-xTB", "verbosity=0", "--seed", 1, "--json"
BIPYRAMID = [[2.15 * np.cos(0.4 * np.pi * k), 2.15 * np.sin(0.4 * np.pi * k), 0] for k in range(5)]
BIPYRAMID += [[0, 0, 1.3], [0, 0, -1.3]]


def adatom():
    slab = fcc100("Al", (3, 3, 3))
    add_adsorbate(slab, "Au", 1.7, "hollow")
    slab.center(axis=2, vacuum=4.0)
    slab.set_constraint(FixAtoms(mask=[atom.tag > 1 for atom in slab]))
    slab.calc = EMT()
    return slab


def levels(result, index):
    return np.sort(result.energy[result.index == index] - result.energy[0])


@pytest.mark.parametrize(
    ("name", "calls", "minima", "barriers"),
    [
        ("NH3", 300, [0], [0.265]),
        ("C2H6", 300, [0], [0.1124]),
        ("HCN", 1000, [0, 0.868], [3.175]),
        ("trans-butane", 1000, [0, 0.0259], [0.1113, 0.2144]),
    ],
)
def test_molecule_with_a_noisy_calculator(name, calls, minima, barriers):
    ase.io.write("start.xyz", molecule(name))
    status, out, err = call("start.xyz", *XTB, "--max-calls", calls)
    assert status == 0, err
    summary = json.loads(out)
    result = nh_mpi.load(summary["file"])
    assert summary["function_calls"] <= calls and summary["noise"] > 1e-6
    for index, wanted in enumerate((minima, barriers)):
        assert all(np.sum(np.abs(levels(result, index) - each) < 0.001) == 1 for each in wanted), result


def test_adatom_hops_to_an_equivalent_site_and_the_export_keeps_the_slab():
    slab = adatom()
    result = solve(slab, depth=1, window=0.45, stop_at=2, out="slab.h5")
    assert levels(result, 1) == pytest.approx([0.374], abs=0.001)
    assert (result.edges.tolist(), result.copies.tolist()) == ([[1, 0, 0]], [1, 4])
    assert nh_mpi.connect("slab.h5")["connected"] == 1 and "0.3741 / 0.3741" in str(result)
    assert list(nh_mpi.certify("slab.h5", problem=slab)["reasons"]) == ["small_residual"]
    nh_mpi.export("slab.h5", "slab.xyz")
    saddle = ase.io.read("slab.xyz")
    assert np.array_equal(saddle.cell, slab.cell) and saddle.pbc.tolist() == [True, True, False]
    assert np.array_equal(saddle.constraints[0].index, slab.constraints[0].index)
    assert np.array_equal(saddle.positions[:18], slab.positions[:18])
    assert saddle.get_potential_energy() == result.energy[1]
    for kind in ("overview", "gallery", "disconnectivity"):
        assert any(axes.has_data() for axes in nh_mpi.plot("slab.h5", kind=kind).axes)


def test_vacancy_in_a_crystal_with_nothing_fixed():
    crystal = bulk("Cu", cubic=True, a=3.59).repeat(2)[1:]
    crystal.calc = EMT()
    result = solve(crystal, depth=1, window=1.0, stop_at=2, starts=200)
    assert (result.edges.tolist(), result.copies.tolist()) == ([[1, 0, 0]], [1, 12])


def test_every_row_is_stationary_and_has_its_index_and_every_call_is_counted():
    class Counting(EMT):
        calls = 0

        def calculate(self, *args, **keywords):
            Counting.calls += 1
            super().calculate(*args, **keywords)

    result = solve(Atoms("Cu7", BIPYRAMID, calculator=Counting()), index=(0, 1), max_calls=700, starts=None)
    assert (result.summary["stop_reason"], result.summary["function_calls"], Counting.calls) == ("calls", 700, 700)
    assert len(result) >= 6
    for row, x in enumerate(result.x):
        atoms = Atoms("Cu7", x.reshape(-1, 3), calculator=EMT())
        assert np.abs(atoms.get_forces()).max() <= 1e-4
        vibrations = Vibrations(atoms, name=f"modes{row}", delta=1e-3)
        vibrations.run()
        assert np.sum(np.linalg.eigvalsh(vibrations.get_vibrations().get_hessian_2d()) < -0.01) == result.index[row]


def test_noisy_failing_calculator_gives_the_same_minima_on_two_ranks_and_across_a_resume():
    write_module(
        "rough",
        """
        import os, numpy as np
        from ase.calculators.emt import EMT
        class Rough(EMT):
            random = np.random.default_rng(os.getpid())
            def calculate(self, *args, **keywords):
                if self.random.random() < 0.02:
                    raise RuntimeError("SCF not converged")
                super().calculate(*args, **keywords)
                self.results["forces"] = self.results["forces"] + self.random.normal(0, 1e-4, (7, 3))
                self.results["energy"] += self.random.normal(0, 1e-5)
        """,
    )
    ase.io.write("start.xyz", Atoms("Cu7", BIPYRAMID))
    words = "start.xyz", "--calculator", "rough.py:Rough", "--out", "rough.h5", "--window", 0.55, "--max-calls"
    first, second = (launch_json(*words, calls, ranks=2) for calls in (600, 3500))
    assert 0 < first["failed_calls"] < second["failed_calls"]
    result = nh_mpi.load("rough.h5")
    minima = np.sort(result.energy[result.index == 0])
    assert minima - minima[0] == pytest.approx([0, 0.1468, 0.2941, 0.309], abs=5e-4)
    assert np.diff(levels(result, 1)).min() > 2e-4


def test_calculator_that_breaks_down_ends_the_run_with_its_own_message():
    class Breaking(EMT):
        calls = 0

        def calculate(self, *args, **keywords):
            self.calls += 1
            if self.calls > 100:
                raise RuntimeError("licence expired")
            super().calculate(*args, **keywords)

    with pytest.raises(RunError, match="licence expired") as caught:
        solve(Atoms("Cu7", BIPYRAMID, calculator=Breaking()), index=(0, 1))
    assert len(caught.value.result) > 0


def test_start_on_a_saddle_goes_down_to_a_minimum():
    result = solve(Atoms("Cu3", [[0, 0, 0], [2.3, 0, 0], [4.6, 0, 0]], calculator=EMT()), depth=1, starts=1)
    assert result.index.tolist() == [0]
    assert Atoms("Cu3", result.x[0].reshape(-1, 3)).get_angle(0, 1, 2) == pytest.approx(60, abs=0.01)


def test_further_start_gives_its_own_minimum_without_a_saddle():
    capped_octahedron = np.vstack([1.75 * np.eye(3), -1.75 * np.eye(3), [1.9, 1.9, 1.9]])
    ase.io.write("more.xyz", Atoms("Cu7", capped_octahedron))
    result = solve(Atoms("Cu7", BIPYRAMID, calculator=EMT()), from_="more.xyz", starts=2)
    assert result.index.tolist() == [0, 0] and levels(result, 0) == pytest.approx([0, 0.1468], abs=1e-4)


def test_connect_finishes_what_a_stop_has_left():
    atoms = Atoms("Cu7", BIPYRAMID, calculator=EMT())
    whole = solve(atoms, index=(0, 1), starts=6, out="cu.h5")
    with h5py.File("cu.h5", "r+") as file:
        del file["network"]
    assert nh_mpi.connect("cu.h5", problem=atoms)["connected"] == len(whole.edges) > 0
    assert np.array_equal(np.sort(nh_mpi.load("cu.h5").edges[:, 1:]), np.sort(whole.edges[:, 1:]))


def test_without_an_index_a_smooth_cluster_is_still_searched_for_every_index():
    atoms = Atoms("Cu3", [[0, 0, 0], [2.3, 0, 0], [1.2, 2.0, 0]], calculator=EMT())
    starts = solve(atoms, starts=3, out="cu.h5").summary["starts"]
    resumed = solve(atoms, index=(0, 1), starts=starts + 1, out="cu.h5")
    assert "noise" not in resumed.summary and resumed.summary["starts"] == 4


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["start.xyz"], "needs a calculator: add, for example, --calculator emt"),
        (["start.xyz", "--calculator", "emtt"], "did you mean emt"),
        (["start.xyz", "--calculator", "nothing.here:Calculator"], "needs the module nothing"),
        (["start.xyz", "--calculator", "numpy"], "as module:name"),
        (["start.xyz", "--calculator", "emt", "--window", 1, "--index", 2], "with --window there is only"),
        (["start.xyz", "--calculator", "emt", "--depth", 1, "--index", 2], "only the search for minima"),
        (["start.xyz", "--calculator", "emt", "--from", "other.xyz"], "the same atoms"),
        (["broken.xyz", "--calculator", "emt"], "broken.xyz: line 1 announces 3 atoms"),
        (["lj", "--calculator", "emt"], "needs a structure file"),
        (["lj", "--fmax", 1], "--fmax needs atoms with positions"),
        (["lj", "--max-calls", 1], "has none"),
    ],
)
def test_bad_input_names_the_cause(words, message):
    ase.io.write("start.xyz", Atoms("Cu7", BIPYRAMID))
    ase.io.write("other.xyz", molecule("H2O"))
    Path("broken.xyz").write_text("3\n\nCu 0 0 0\n")
    status, _, err = call(*words)
    assert status == 2 and message in err and not list(Path().glob("*.h5"))


def test_other_constraints_are_refused_by_name():
    with pytest.raises(InputError, match="FixBondLengths.*Selective dynamics.*ICONST"):
        solve(Atoms("Cu7", BIPYRAMID, calculator=EMT(), constraint=FixBondLength(0, 1)))


def test_cluster_that_lies_across_the_edge_of_a_large_box_is_free():
    free = solve(Atoms("Cu7", BIPYRAMID, calculator=EMT()), depth=1, starts=12)
    boxed = Atoms("Cu7", BIPYRAMID, cell=[16] * 3, pbc=True, calculator=EMT())
    boxed.wrap()
    result = solve(boxed, depth=1, starts=12)
    assert levels(result, 1)[0] == pytest.approx(levels(free, 1)[0]) and np.diff(levels(result, 0)).min() > 1e-3
    other = boxed.copy()
    other.positions = free.x[free.index == 0][1].reshape(-1, 3)
    other.wrap()
    other.write("other.vasp")
    assert solve(boxed, to="other.vasp", starts=None).summary["stop_reason"] == "joined"


def test_start_in_pieces_is_no_minimum():
    with pytest.raises(RunError, match="in pieces"):
        solve(Atoms("Cu4", [[0, 0, 0], [2.2, 0, 0], [0, 8, 0], [2.2, 8, 1]], calculator=EMT()), depth=1)


def test_loose_fmax_stores_no_soft_point_twice():
    ase.io.write("start.xyz", molecule("trans-butane"))
    result = nh_mpi.load(
        json.loads(call("start.xyz", *XTB, "--fmax", 0.05, "--window", 0.3, "--max-calls", 700)[1])["file"]
    )
    assert levels(result, 0) == pytest.approx([0, 0.0259], abs=5e-4)
    assert np.diff(levels(result, 1)).min() > 1e-3 and result.edges.min() >= 0


def test_slab_that_has_been_shifted_is_another_problem():
    slab = adatom()
    solve(slab, starts=1, out="slab.h5")
    slab.positions += [0.8, 0.4, 0]
    with pytest.raises(InputError, match="another problem"):
        solve(slab, starts=2, out="slab.h5")


def test_path_between_two_structures():
    ase.io.write("start.xyz", molecule("HCN"))
    ase.io.write("end.xyz", Atoms("CNH", [[0, 0, -0.5], [0, 0, 0.67], [0, 0, 1.67]]))
    summary = json.loads(call("start.xyz", *XTB, "--to", "end.xyz")[1])
    assert (summary["stop_reason"], len(summary["path"])) == ("joined", 3)
    assert summary["barrier"] == pytest.approx(3.175, abs=1e-3)


def test_hop_on_a_large_slab_costs_less_than_its_hessian():
    slab = fcc100("Al", (8, 8, 3))
    add_adsorbate(slab, "Au", 1.7, "hollow")
    slab.center(axis=2, vacuum=4.0)
    slab.set_constraint(FixAtoms(mask=[atom.tag > 2 for atom in slab]))
    slab.calc = EMT()
    result = solve(slab, depth=1, window=0.42, stop_at=2)
    assert levels(result, 1) == pytest.approx([0.37], abs=0.02) and result.edges.tolist() == [[1, 0, 0]]
    assert result.summary["function_calls"] < 3 * (2 * 8 * 8 + 1)
