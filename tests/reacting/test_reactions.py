"""`react` and `refine` on GFN2-xTB, beside barriers that Sella gives."""

import json
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import fcc111
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.vibrations import Vibrations
from support import call, launch_json
from tblite.ase import TBLite

import nh_mpi
from nh_mpi.inputs.smiles import from_smiles

XTB = ("--calculator", "tblite.ase:TBLite", "verbosity=0", "--seed", 1)
HCN_GUESS = Atoms("CNH", [(0, 0, 0), (1.2, 0, 0), (0.4, 1.1, 0)])


class Counting(TBLite):
    calls = 0

    def calculate(self, *arguments, **keywords):
        self.calls += 1
        super().calculate(*arguments, **keywords)


def react(start, **options):
    options = {"calculator": TBLite(verbosity=0), "seed": 1, "progress": False} | options
    return nh_mpi.react(f"smiles:{start}" if isinstance(start, str) else start, **options)


def names(summary):
    return [each["smiles"] for each in summary["species"]]


def forward_barriers(summary):
    lowest = {}
    for each in summary["reactions"]:
        if each["from"] == 0:
            lowest.setdefault(names(summary)[each["to"]], each["barrier"])
    return lowest


def assert_is_smooth(film):
    places = np.array([frame.positions for frame in film])
    assert np.linalg.norm(np.diff(places, axis=0), axis=2).max() < 0.15
    assert min(frame.get_all_distances()[np.triu_indices(len(frame), 1)].min() for frame in film) > 0.7


def test_tautomerisation_reads_as_a_chemist_writes_it_and_plays_as_a_film():
    status, text, _ = call("react", "smiles:C=CO", "--to", "smiles:O=CC", *XTB, "--units", "kcal/mol", "--out", "k.h5")
    summary = nh_mpi.load("k.h5").summary
    assert status == 0
    assert f"C=CO → CC=O, barrier {summary['barrier'] * 23.0605:.1f} kcal/mol" in text
    assert "upper bound" in text
    assert (summary["stop_reason"], len(summary["route"])) == ("joined", 1)
    assert summary["reactions"][0]["barrier"] == pytest.approx(2.671, abs=0.003)
    assert summary["function_calls"] < 150
    assert "kJ/mol" in call("show", "k.h5", "--units", "kj/mol")[1]

    assert call("export", "k.h5", "film.xyz", "--path", "--frames")[0] == 0
    film = ase.io.read("film.xyz", ":")
    assert_is_smooth(film)
    assert [frame.info["row"] for frame in film if frame.info["row"] >= 0] == summary["route"]
    assert film[0].get_distance(2, 6) < 1.0 < 2.0 < film[-1].get_distance(2, 6)


@pytest.mark.parametrize(
    ("start", "product", "barrier"),
    [("C=O", "[C-]#[O+].[H][H]", 3.167), ("C1=CCC1", "C=CC=C", 1.915), ("C#N", "[C-]#[NH+]", 3.175)],
)
def test_known_barriers_in_few_counted_calls(start, product, barrier):
    calculator = Counting(verbosity=0)
    summary = react(start, to=f"smiles:{product}", calculator=calculator).summary
    assert summary["barrier"] == pytest.approx(barrier, abs=0.003)
    assert summary["function_calls"] == calculator.calls < 150


def test_separate_molecules_are_lined_up_for_a_cycloaddition():
    result = react("C=CC=C.C=C", to=from_smiles("C1=CCCCC1")[::-1])
    (step,) = (each for each in result.summary["reactions"] if each["row"] in result.summary["route"])
    lengths = Atoms("C6", result.x[step["row"]].reshape(-1, 3)[:6]).get_all_distances()[np.triu_indices(6, 1)]
    assert names(result.summary)[step["to"]] == "C1=CCCCC1"
    assert np.sum(np.abs(lengths - 2.32) < 0.03) >= 2
    assert result.summary["barrier"] < 0.5


def test_stated_substitution_inverts_an_anion():
    summary = react("CCl.[Cl-]", break_="0-1", form=(0, 2)).summary
    assert (summary["charge"], summary["reactions"][0]["to"]) == (-1, 0)
    assert summary["reactions"][0]["barrier"] == pytest.approx(0.4597, abs=0.003)


def test_bond_that_breaks_without_a_saddle_is_reported_with_its_profile():
    result = react("CC", break_=[(0, 1)])
    lengths, energies = np.transpose(result.summary["profile"])
    assert (result.summary["stop_reason"], "route" in result.summary) == ("no_saddle", False)
    assert lengths[0] < 1.6 < 2.7 < lengths[-1]
    assert np.all(np.diff(energies) > 0)
    assert "has no saddle" in str(result)


def test_failure_says_what_was_tried_and_the_same_command_goes_on():
    first = react("C#N", to="smiles:[C-]#[NH+]", window=1.5, out="r.h5")
    assert first.summary["stop_reason"] == "not_joined"
    assert "break C0-H2; form N1-H2: went too high" in str(first)
    assert react("C#N", to="smiles:[C-]#[NH+]", out="r.h5").summary["barrier"] == pytest.approx(3.175, abs=0.003)


def test_every_reaction_of_formaldehyde_on_three_ranks_and_then_one_step_deeper():
    words = "react", "smiles:C=O", *XTB, "--out", "map.h5", "--window", 5.5
    first = launch_json(*words, ranks=3)
    assert first["stop_reason"] == "covered"
    assert first["trials"]["done"] == first["trials"]["planned"] >= 2
    assert forward_barriers(first)["[C-]#[O+].[H][H]"] == pytest.approx(3.167, abs=0.003)
    assert "[CH]O" in forward_barriers(first)

    assert json.loads(call(*words, "--json")[1])["starts"] == first["starts"]
    deeper = json.loads(call(*words, "--depth", 2, "--starts", first["starts"] + 3, "--json")[1])
    assert deeper["trials"]["planned"] > first["trials"]["planned"]
    assert {each["row"] for each in first["reactions"]} <= {each["row"] for each in deeper["reactions"]}
    assert nh_mpi.load("map.h5").edges.min() >= 0


def test_merged_files_keep_their_reactions_and_frames():
    react("C=O", break_="0-2", form="1-2", out="one.h5")
    react("C=O", break_="0-2,0-3", form="2-3", out="other.h5")
    nh_mpi.merge(["one.h5", "other.h5"], "both.h5", progress=False)
    summary = react("C=O", to="smiles:[C-]#[O+].[H][H]", out="both.h5", starts=1).summary
    assert {"[CH]O", "[C-]#[O+].[H][H]"} <= set(forward_barriers(summary))
    assert call("export", "both.h5", "film.xyz", "--path", "--frames")[0] == 0


def test_carbon_monoxide_parts_on_a_copper_slab():
    slab = fcc111("Cu", (3, 3, 2), vacuum=6.0)
    slab.set_constraint(FixAtoms(range(9)))
    slab += Atoms("CO", slab.positions[13] + [(0.7, 0.7, 2.2), (1.8, 0.7, 2.2)])
    result = react(slab, calculator=EMT(), break_=(18, 19), out="slab.h5")
    assert result.summary["stop_reason"] == "joined"
    slab.calc, slab.positions = EMT(), result.x[result.summary["route"][-1]].reshape(-1, 3)
    modes = Vibrations(slab, range(9, 20))
    modes.run()
    assert np.sum(modes.get_energies().imag > 0.005) == 1
    assert call("export", "slab.h5", "film.xyz", "--path", "--frames")[0] == 0
    film = ase.io.read("film.xyz", ":")
    assert_is_smooth(film)
    assert film[0].get_distance(18, 19) < 1.7 < 2.3 < film[-1].get_distance(18, 19, mic=True)


def test_chosen_atoms_narrow_the_trials():
    every, some = (react("CC=O", atoms=atoms, max_calls=60).summary for atoms in (None, "0-3"))
    assert 0 < some["trials"]["planned"] < every["trials"]["planned"] / 2


def test_saddle_is_lowered_by_turning_the_groups_that_only_look_on():
    """Glycolaldehyde's formyl hydrogen goes to its oxygen. The first conformer of that saddle is 0.16 eV higher."""
    summary = react("OCC=O", atoms="2,3,7", window=4).summary
    assert forward_barriers(summary)["O[C]CO"] == pytest.approx(3.775, abs=0.003)


def test_descent_steps_around_a_geometry_at_which_the_calculator_always_fails():
    class Failing(TBLite):
        bad = None

        def calculate(self, atoms, *arguments, **keywords):
            if self.bad is None and atoms.get_distance(0, 2) > 1.5:
                self.bad = atoms.positions.copy()
            if self.bad is not None and np.abs(atoms.positions - self.bad).max() < 0.01:
                self.reset()
                raise RuntimeError("the SCF does not converge")
            super().calculate(atoms, *arguments, **keywords)

    summary = nh_mpi.refine(HCN_GUESS, calculator=Failing(verbosity=0), progress=False).summary
    assert summary["failed_calls"] >= 3
    assert set(names(summary)) == {"C#N", "[C-]#[NH+]"}


def test_guesses_are_refined_and_their_saddle_is_redone_on_another_surface():
    hopeless = Atoms("CNH", [(0, 0, 0), (1.2, 0, 0), (30, 30, 0)])
    ase.io.write("guesses.xyz", [HCN_GUESS, hopeless, HCN_GUESS[[2, 0, 1]]])
    summary = json.loads(call("refine", "guesses.xyz", *XTB, "--out", "cheap.h5", "--json")[1])
    (step,) = summary["reactions"]
    assert (summary["stop_reason"], summary["saddles"]) == ("refined", [step["row"], None, step["row"]])
    assert sorted([step["barrier"], step["reverse_barrier"]]) == pytest.approx([3.175 - 0.868, 3.175], abs=0.003)
    assert set(names(summary)) == {"C#N", "[C-]#[NH+]"}

    other = Counting(verbosity=0, method="GFN1-xTB")
    redone = nh_mpi.refine("cheap.h5", calculator=other, stop_at=1, progress=False)
    saddle = Atoms("CNH", redone.x[redone.summary["saddles"][0]].reshape(-1, 3), calculator=other)
    assert other.calls < 20
    assert np.linalg.norm(saddle.get_forces(), axis=1).max() < 0.011


@pytest.mark.parametrize(("strength", "lacks"), [(0.0, []), (0.3, ["swaps"])])
def test_symmetry_is_tested_on_a_guess_too(strength, lacks):
    class Pulled(TBLite):
        """Only the first hydrogen has a spring to the carbon."""

        def calculate(self, atoms, *arguments):
            super().calculate(atoms, *arguments)
            arm = atoms.positions[2] - atoms.positions[0]
            self.results["energy"] = self.results["free_energy"] = self.results["energy"] + strength * arm @ arm / 2
            self.results["forces"][[0, 2]] += strength * np.array([arm, -arm])

    guess = Atoms("COH2", [(0, 0, 0), (1.3, 0, 0), (-0.6, 1.0, 0), (-0.6, -1.0, 0)])
    summary = nh_mpi.refine(guess, calculator=Pulled(verbosity=0), max_calls=1, progress=False).summary
    assert summary["lacks_symmetry"] == lacks
    assert lacks or summary["function_calls"] == 2
    assert 1e-7 < summary["noise"] < 1e-3


def test_saddle_given_to_run_is_kept():
    saddle = nh_mpi.refine(HCN_GUESS, calculator=TBLite(verbosity=0), progress=False)
    Atoms("CNH", saddle.x[0].reshape(-1, 3)).write("saddle.xyz")
    result = nh_mpi.search("smiles:C#N", calculator=TBLite(verbosity=0), from_="saddle.xyz", starts=2, progress=False)
    assert np.sort(result.energy) - result.energy[0] == pytest.approx([0, 0.868, 3.175], abs=0.003)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("react smiles:C=O --break 0-9", "there is no atom 9"),
        ("react smiles:C=O --break 2-3", "are not bonded"),
        ("react smiles:C=O --form 1-0", "bonded already"),
        ("react smiles:C=O --break 0", "pairs of atoms"),
        ("react smiles:C=O --break 0-2 --to smiles:C=O", "cannot go with"),
        ("react smiles:C=O --to smiles:CO", "same atoms"),
        ("react smiles:C=O --to smiles:C=O", "conformers of one species"),
        ("react smiles:C=O --units furlong", "kcal/mol"),
        ("react", "needs one structure"),
        ("refine smiles:C=O --path", "result file"),
    ],
)
def test_bad_requests_name_their_cause_and_leave_no_file(words, cause):
    status, _, message = call(*words.split(), *XTB)
    assert status == 2
    assert cause in message
    assert not list(Path().glob("*.h5"))
