import math
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import add_adsorbate, fcc100, molecule
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixedLine
from ase.optimize import BFGS
from ase.thermochemistry import HarmonicThermo, IdealGasThermo
from ase.vibrations import Vibrations
from support import RELEASED, call, launch_json, line, solve, wait_until
from tblite.ase import TBLite

import nh_mpi

KT = units.kB * 298.15
ATTEMPTS = KT * units._e / units._hplanck
QUIET = {"progress": False}


def xtb(**keys):
    return TBLite(verbosity=0, accuracy=0.01, **keys)


def frequencies_of(path):
    with h5py.File(path) as file:
        return file["points/frequencies"][...]


def ase_frequencies(atoms, count, index=0):
    """The imaginary one and the highest, in cm⁻¹."""
    free = np.setdiff1d(range(len(atoms)), [k for each in atoms.constraints for k in each.get_indices()])
    vibrations = Vibrations(atoms, free, delta=0.005)
    vibrations.run()
    found = vibrations.get_frequencies()
    vibrations.clean()
    found = np.sort(found.real - found.imag)
    return np.append(found[:index], found[len(found) - count + index :])


def ase_gibbs(atoms, geometry, symmetry, index=0, spin=0):
    count = 3 * len(atoms) - (5 if geometry == "linear" else 6)
    quanta = ase_frequencies(atoms, count, index) * units.invcm
    quanta[:index] = 10.0  # ASE wants every mode; this one adds only its zero-point energy
    judge = IdealGasThermo(quanta, geometry, atoms.get_potential_energy() - 5.0 * index, atoms, symmetry, spin)
    return judge.get_gibbs_energy(298.15, 101325, verbose=False)


def relaxed(atoms):
    BFGS(atoms, logfile=None).run(1e-3)
    return atoms


def adatom():
    slab = fcc100("Al", (2, 2, 2), vacuum=5)
    add_adsorbate(slab, "Au", 1.7, "hollow")
    slab.set_constraint(FixAtoms(range(4)))
    slab.calc = EMT()
    return slab


@pytest.fixture(scope="module")
def hop_file(tmp_path_factory):
    slab, path = adatom(), tmp_path_factory.mktemp("hop") / "hop.h5"
    slab.positions[-1] += slab.cell[0] / 4 + [0, 0, 0.3]
    nh_mpi.refine(slab, out=path, fmax=1e-4, **QUIET)
    return path


@pytest.fixture
def hop(hop_file):
    return shutil.copy(hop_file, "hop.h5")


def test_an_adatom_agrees_with_ase_and_has_four_ways_out(hop):
    summary, result, free = nh_mpi.rates(hop, calculator="emt", **QUIET), nh_mpi.load(hop), {}
    for x, index, ours in zip(result.x, result.index, frequencies_of(hop), strict=True):
        (slab := adatom()).positions = x.reshape(-1, 3)
        theirs = ase_frequencies(slab, 15, index)
        np.testing.assert_allclose(ours, theirs, atol=0.2)
        judge = HarmonicThermo(theirs[index:] * units.invcm, slab.get_potential_energy())
        free[index] = judge.get_helmholtz_energy(298.15, verbose=False)
    ((species,), (reaction,)) = summary["species"], summary["reactions"]
    assert species["gibbs"] == pytest.approx(free[0], abs=5e-4)
    assert reaction["k_forward"] == pytest.approx(4 * ATTEMPTS * math.exp((free[0] - free[1]) / KT), rel=0.02)
    assert reaction["degeneracy"] == 4


def test_another_temperature_needs_no_calculator(hop):
    assert "add --calculator" in call("rates", hop)[2]
    first = nh_mpi.rates(hop, calculator="emt", **QUIET)
    again = nh_mpi.rates(hop, temperature="600 K", **QUIET)
    assert (first["hessian_calls"], again["hessian_calls"]) == (62, 0)
    assert again["reactions"][0]["k_forward"] > 100 * first["reactions"][0]["k_forward"]
    assert nh_mpi.load(hop).summary["reactions"] == again["reactions"]
    barrier = again["reactions"][0]["gibbs_barrier"] * 96.485
    assert f" {barrier:.1f} " in call("rates", hop, "--temperature", 600, "--units", "kJ/mol")[1]


class Interrupting(EMT):
    """Asks for a stop in the middle of a Hessian, and waits until that is seen."""

    calls = 0

    def calculate(self, *arguments):
        self.calls += 1
        if self.calls == 20:
            (stop := Path("hop.h5.stop")).touch()
            wait_until(lambda: not stop.exists())
        super().calculate(*arguments)


def test_a_stop_keeps_the_columns_and_ranks_share_them(hop, hop_file):
    stopped = nh_mpi.rates(hop, calculator=Interrupting(), **QUIET)
    assert (stopped["stop_reason"], stopped["unmeasured"]) == ("stop_file", 2) and "temperature" not in stopped
    finished = launch_json("rates", hop, "--calculator", "emt", ranks=2)
    assert finished["hessian_calls"] <= 62 - 16
    nh_mpi.rates(whole := shutil.copy(hop_file, "whole.h5"), calculator="emt", **QUIET)
    np.testing.assert_allclose(frequencies_of(hop), frequencies_of(whole), atol=1e-5)


@pytest.mark.parametrize(("factor", "calls"), [(1.0, 6), (0.0103, 66)])
def test_a_calculators_own_hessian_is_used_if_it_fits_its_forces(hop, hop_file, factor, calls):
    class WithHessian(EMT):
        def get_hessian(self, atoms):
            def forces(shift):
                return EMT().get_forces(Atoms(atoms, positions=atoms.positions + shift.reshape(-1, 3))).ravel()

            return factor * np.array([forces(-each) - forces(each) for each in 1e-3 * np.eye(3 * len(atoms))]) / 2e-3

    assert nh_mpi.rates(hop, calculator=WithHessian(), **QUIET)["hessian_calls"] == calls
    nh_mpi.rates(plain := shutil.copy(hop_file, "plain.h5"), calculator="emt", **QUIET)
    np.testing.assert_allclose(frequencies_of(hop), frequencies_of(plain), atol=1e-3)


def test_a_row_of_the_wrong_index_is_left_out(hop):
    saddle = int(nh_mpi.load(hop).index.argmax())
    with h5py.File(hop, "r+") as file:
        file["points/x"][saddle] = file["points/x"][1 - saddle]
        file["points/energy"][saddle] = file["points/energy"][1 - saddle]
    summary = nh_mpi.rates(hop, calculator="emt", **QUIET)
    assert summary["left_out"] == [{"row": saddle, "index": 1, "found": 0}]
    assert summary["reactions"][0]["k_forward"] is None
    assert f"row {saddle} has index 0, not 1" in call("rates", hop)[1]


def test_a_row_on_which_the_calculator_fails_is_tried_again(hop):
    result = nh_mpi.load(hop)

    class Failing(EMT):
        def calculate(self, atoms, *rest):
            if np.abs(atoms.positions.ravel() - result.x[0]).max() > 0.1:
                raise ArithmeticError
            super().calculate(atoms, *rest)

    assert [(each["row"], each["found"]) for each in nh_mpi.rates(hop, calculator=Failing(), **QUIET)["left_out"]] == [
        (1, None)
    ]
    assert "a call failed" in call("rates", hop)[1]
    summary = nh_mpi.rates(hop, calculator="emt", **QUIET)
    assert (summary["left_out"], summary["hessian_calls"]) == ([], 31)


def test_an_atom_held_on_a_line_has_one_frequency():
    slab = adatom()
    slab.set_constraint([FixAtoms(range(8)), FixedLine(8, (0, 0, 1))])
    slab.positions[8] = nh_mpi.search(slab, out="line.h5", index=0, starts=1, **QUIET).x[0, -3:]
    nh_mpi.rates("line.h5", calculator="emt", **QUIET)
    slab.set_constraint(FixAtoms(range(8)))
    np.testing.assert_allclose(frequencies_of("line.h5")[0], ase_frequencies(slab, 1), atol=0.1)


@pytest.mark.parametrize("masses", [None, [14, 1, 1, 2]])
def test_ammonia_inverts_by_one_path(masses):
    angles = 2 * np.pi / 3 * np.arange(3)
    flat = Atoms("NH3", [(0, 0, 0.02), *zip(np.cos(angles), np.sin(angles), [0] * 3, strict=True)], masses=masses)
    result = nh_mpi.refine(flat, calculator=xtb(), out="nh3.h5", **QUIET)
    summary, free = nh_mpi.rates("nh3.h5", calculator=xtb(), **QUIET), {}
    for x, index, ours in zip(result.x, result.index, frequencies_of("nh3.h5"), strict=True):
        atoms = Atoms(flat, positions=x.reshape(-1, 3), calculator=xtb())
        np.testing.assert_allclose(ours, ase_frequencies(atoms, 6, index), atol=3)
        free[index] = ase_gibbs(atoms, "nonlinear", 1, index)
    assert summary["species"][0]["gibbs"] == pytest.approx(free[0] + KT * math.log(1 if masses else 3), abs=1e-3)
    expected = ATTEMPTS * math.exp((free[0] - free[1]) / KT)
    assert summary["reactions"][0]["k_forward"] == pytest.approx(expected, rel=0.02)
    assert 1.5 < summary["reactions"][0]["tunnelling"] < 4


def test_conformers_weigh_by_their_chirality():
    guess = molecule("CH3CH2OH")
    guess.rotate_dihedral(0, 1, 2, 3, 60, indices=[3])
    nh_mpi.refine(guess, calculator=xtb(), out="ethanol.h5", **QUIET)
    summary, x = nh_mpi.rates("ethanol.h5", calculator=xtb(), **QUIET), nh_mpi.load("ethanol.h5").x
    ((species,), (reaction,)) = summary["species"], summary["reactions"]
    assert species["degeneracies"] == [2, 1] and reaction["minima"] == species["rows"]  # gauche is the lower
    assert reaction["conformational"] and reaction["degeneracy"] == 1
    gauche, anti = species["populations"]
    conformers = [Atoms(guess, positions=x[row].reshape(-1, 3), calculator=xtb()) for row in species["rows"]]
    lower, higher = (ase_gibbs(each, "nonlinear", 1) for each in conformers)
    assert gauche / anti == pytest.approx(2 * math.exp((higher - lower) / KT), rel=0.05)
    assert [gauche, anti] * np.array(reaction["k_minima"]) == pytest.approx([reaction["k_forward"] / 2] * 2)
    first, last = species["rows"]
    assert nh_mpi.rates("ethanol.h5", from_=first, to=last, **QUIET)["rate"] == pytest.approx(reaction["k_minima"][0])


def test_two_molecules_are_each_a_gas():
    result = nh_mpi.react("smiles:C=O", calculator=xtb(), break_="0-2,0-3", form="2-3", out="two.h5", seed=1, **QUIET)
    summary = nh_mpi.rates("two.h5", calculator=xtb(), **QUIET)
    (reaction,), apart = summary["reactions"], 0.0
    for name, length, symmetry in (("CO", 1.13, 1), ("H2", 0.75, 2)):
        apart += ase_gibbs(relaxed(Atoms(name, [(0, 0, 0), (0, 0, length)], calculator=xtb())), "linear", symmetry)
    assert summary["species"][1]["gibbs"] == pytest.approx(apart, abs=1e-3)
    top = ase_gibbs(Atoms("COHH", result.x[reaction["row"]].reshape(-1, 3), calculator=xtb()), "nonlinear", 1, 1)
    assert reaction["k_reverse"] == pytest.approx(24.465 * ATTEMPTS * math.exp((apart - top) / KT), rel=0.03)
    balance = math.exp((summary["species"][0]["gibbs"] - summary["species"][1]["gibbs"]) / KT) / 24.4654
    assert reaction["k_forward"] / reaction["k_reverse"] == pytest.approx(balance, rel=1e-4)
    thin = nh_mpi.rates("two.h5", pressure="2mbar", **QUIET)
    assert thin["reactions"][0]["k_reverse"] == pytest.approx(reaction["k_reverse"], rel=1e-9)
    assert nh_mpi.merge(["two.h5"], "merged.h5", **QUIET).get("temperature") is None
    assert nh_mpi.rates("merged.h5", **QUIET)["species"] == summary["species"]
    assert "L/mol/s" in call("rates", "two.h5")[1]


class Opaque(Calculator):
    """Keeps its electrons to itself."""

    implemented_properties = ("energy", "forces")

    def __init__(self):
        super().__init__()
        self.hidden = {"charge": -1}

    def calculate(self, atoms, *_):
        super().calculate(atoms)
        inner = Atoms(atoms.numbers, atoms.positions, calculator=xtb(**self.hidden))
        self.results = {"energy": inner.get_potential_energy(), "forces": inner.get_forces()}


def opaque_with(charge=0, multiplicity=1):
    calculator = Opaque()
    calculator.hidden = {"charge": charge, "multiplicity": multiplicity}
    return calculator


@pytest.mark.parametrize("make", [xtb, lambda: xtb(charge=-1), lambda: opaque_with, Opaque])
def test_an_ion_keeps_its_charge_when_it_is_taken_from_its_partner(make):
    pair = Atoms("ClH2", [(0, 0, 0), (0, 0, 2.7), (0, 0, 3.48)])
    nh_mpi.search(pair, calculator=make(), charge=-1, out="ion.h5", fmax=0.01, index=0, starts=1, **QUIET)
    summary = nh_mpi.rates("ion.h5", calculator=make(), **QUIET)
    if make is Opaque:
        assert "does not take" in summary["not_separated"][0]["reason"] and summary["species"][0]["molecules"] == 1
        return
    chloride = Atoms("Cl", calculator=xtb(charge=-1))
    judge = IdealGasThermo([], "monatomic", chloride.get_potential_energy(), chloride, 1, 0)
    hydrogen = ase_gibbs(relaxed(Atoms(pair[1:], calculator=xtb())), "linear", 2)
    expected = hydrogen + judge.get_gibbs_energy(298.15, 101325, verbose=False)
    assert summary["species"][0]["gibbs"] == pytest.approx(expected, abs=1e-3)


def test_lj6_has_the_rate_of_its_exported_database(stock):
    nh_mpi.connect(path := stock("lj6"), **QUIET)
    nh_mpi.export(path, "database", **QUIET)
    minima, saddles = np.loadtxt("database/min.data"), np.loadtxt("database/ts.data")
    ((top, logs, order, *_),) = saddles[saddles[:, 3] != saddles[:, 4]]
    rates = minima[:, 2] / order * np.exp((minima[:, 1] - logs) / 2 + (minima[:, 0] - top) / 0.1) / (2 * math.pi)
    result = nh_mpi.load(path)
    first, last = sorted(np.flatnonzero(result.index == 0), key=lambda row: result.energy[row])
    summary = nh_mpi.rates(path, temperature=0.1, from_=first, to=last, **QUIET)
    assert [summary["rate"], 1 / summary["reverse_passage_time"]] == pytest.approx(rates, rel=1e-9)
    assert [[each["k_forward"], each["k_reverse"]] for each in summary["reactions"] if each["from"] != each["to"]] == [
        pytest.approx(rates, rel=1e-9)
    ]
    assert np.array_equal(np.sum(frequencies_of(path) < 0, axis=1)[~result.singular], result.index[~result.singular])
    frozen = nh_mpi.rates(path, temperature=5e-4, from_=first, to=last, **QUIET)
    assert frozen["passage_time"] is None and frozen["log10_passage_times"][0] > 500
    assert "10^" in call("rates", path, "--temperature", 5e-4, "--from", first, "--to", last)[1]


def test_frequencies_stay_with_their_rows_and_rates_go_out_of_date():
    def search(out, seed, starts):
        return nh_mpi.search(nh_mpi.lj(7), out=out, seed=seed, starts=starts, strategy="random", index=(0, 2), **QUIET)

    few = len(search("a.h5", 1, 40))
    nh_mpi.rates("a.h5", temperature=0.1, **QUIET)
    before = frequencies_of("a.h5")
    assert search("a.h5", 1, 40).summary["temperature"] == 0.1 and "distinct" in call("show", "a.h5")[1]
    more = search("a.h5", 1, 400)
    assert len(more) > few and not {"temperature", "species"} & more.summary.keys()
    after = frequencies_of("a.h5")
    assert len(after) == len(more) and np.array_equal(after[:few], before) and np.isnan(after[few:]).all()
    search("b.h5", 2, 100)
    for name in ("merged.h5", "afresh.h5"):
        nh_mpi.merge(["b.h5", "a.h5"], name, **QUIET)
    with h5py.File("afresh.h5", "r+") as file:
        del file["vibrations"], file["points/frequencies"]
    nh_mpi.rates("afresh.h5", temperature=0.1, **QUIET)
    carried = np.isfinite(frequencies_of("merged.h5")[:, 0])
    assert carried.sum() == few
    np.testing.assert_allclose(frequencies_of("merged.h5")[carried], frequencies_of("afresh.h5")[carried], atol=1e-6)


def test_a_model_in_a_box_has_vineyards_rate():
    Path("well.toml").write_text('potential = "(x^2 - 1)^2 + (2 + x^2)*y^2"\nvariables = { x = [-2, 2], y = [-2, 2] }')
    result = nh_mpi.search(
        nh_mpi.Problem.from_file("well.toml"), out="well.h5", seed=1, starts=200, no_symmetry=True, **QUIET
    )
    nh_mpi.connect("well.h5", **QUIET)
    first, last = np.flatnonzero(result.index == 0)
    summary = nh_mpi.rates("well.h5", temperature=0.2, from_=first, to=last, **QUIET)
    assert summary["rate"] == pytest.approx(math.sqrt(8 * 6 / 4) / (2 * math.pi) * math.exp(-5), rel=1e-8)


@pytest.mark.parametrize(
    ("name", "words", "message"),
    [
        ("cluster", "", "give --temperature as kT"),
        ("cluster", "--temperature 0", "above zero"),
        ("cluster", "--temperature 1 --pressure 1atm", "no --pressure"),
        ("cluster", "--temperature 1 --from 0", "go together"),
        ("cluster", "--temperature 1 --from 99999 --to 0", "no row 99999"),
        ("cluster", "--temperature 1 --calculator emt", "takes no --calculator"),
        ("slab", "--temperature -5C", "in kelvin"),
        ("slab", "--temperature 1e20", "at most 1,000,000 K"),
        ("slab", "--pressure 1psi", "such as 1atm"),
        ("slab", "--calculator lj", "name the one that was searched"),
        ("sweep", "", "is a sweep"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(name, words, message):
    path = Path(shutil.copy(RELEASED / f"{name}.h5", "old.h5"))
    status, _, said = call("rates", path, *words.split())
    assert status == 2 and message in said, said
    assert path.read_bytes() == (RELEASED / f"{name}.h5").read_bytes()


def test_equations_have_no_rates():
    solve(line("x^2 - 1"), out="roots.h5", starts=5)
    assert "needs a potential" in call("rates", "roots.h5", "--temperature", 1)[2]


@pytest.mark.parametrize("name", ["slab", "structure"])
def test_released_files_get_rates(name):
    summary = nh_mpi.rates(shutil.copy(RELEASED / f"{name}.h5", "old.h5"), calculator="emt", **QUIET)
    assert not summary["left_out"] and all(each["gibbs"] is not None for each in summary["species"])
