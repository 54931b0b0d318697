"""Only those symmetries are used that the calculator has, and mirror images are not joined for nothing."""

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import add_adsorbate, fcc100, fcc111, molecule
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from support import solve
from tblite.ase import TBLite

import nh_mpi
from nh_mpi import InputError
from nh_mpi.atoms.stereocentres import Hands, hands, mirrored
from nh_mpi.models.structures import atoms_model, placed_in
from nh_mpi.models.symmetry import examine
from nh_mpi.output.path import of_one_hand
from nh_mpi.storage.store import problem_record

BIPYRAMID = [(1.44, 0, 0), (-0.72, 1.25, 0), (-0.72, -1.25, 0), (0, 0, 2.04), (0, 0, -2.04)]
CORNERS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 3**0.5
NO_AXES = np.zeros((0, 3))


class Typed(Calculator):
    """Lennard-Jones atoms, of which those that `odd` marks bind 10% more strongly."""

    implemented_properties = ("energy", "forces")

    def __init__(self, odd):
        super().__init__()
        self.odd = odd

    def calculate(self, atoms, *_):
        super().calculate(atoms)
        strength, apart = 1 + 0.1 * self.odd(atoms), atoms.positions[:, None] - atoms.positions
        depth, square = 0.3 * np.outer(strength, strength), np.sum(apart**2, axis=2) + np.diag([np.inf] * len(atoms))
        six = (6.25 / square) ** 3
        forces = np.einsum("ij,ijk->ik", 12 * depth * six * (six - 1) / square, apart)
        self.results = {"energy": np.sum(depth * six * (six - 2)) / 2, "forces": forces}


def with_extra(calculator, extra, **keywords):
    """The calculator with a further energy of the positions, whose gradient comes from complex steps."""

    class Extended(calculator):
        def calculate(self, *args, **more):
            super().calculate(*args, **more)
            places = self.atoms.positions
            steps = 1e-30j * np.eye(places.size).reshape(-1, *places.shape)
            gradient = np.reshape([extra(places + each).imag * 1e30 for each in steps], places.shape)
            energy = self.results["energy"] + extra(places)
            self.results |= {"energy": energy, "free_energy": energy, "forces": self.results["forces"] - gradient}

    return Extended(**keywords)


def examined(atoms):
    return examine(atoms_model(atoms, None).structure)


def adatom(calculator):
    slab = fcc100("Al", (2, 2, 3))
    add_adsorbate(slab, "Au", 1.7, "hollow")
    slab.center(axis=2, vacuum=4.0)
    slab.set_constraint(FixAtoms(mask=slab.get_tags() > 1))
    slab.calc = calculator
    return slab


def fluoroethanol():
    """CH3-CHF-OH."""
    carbon, oxygen = 1.52 * CORNERS[0], 1.41 * CORNERS[1]
    places = [(0, 0, 0), carbon, oxygen, 1.39 * CORNERS[2], 1.1 * CORNERS[3], *(carbon - 1.09 * CORNERS[1:])]
    return Atoms("CCOFH5", [*places, oxygen - 0.96 * CORNERS[0]], calculator=TBLite(verbosity=0))


def mirror_image(atoms):
    return Atoms(atoms.numbers, -atoms.positions)[::-1]


def test_symmetry_and_noise_take_few_calls_where_all_is_well():
    space, noise, calls = examined(molecule("CH3OH", calculator=TBLite(verbosity=0)))
    assert (calls, len(set(space.species)), space.mirrors) == (4, 3, True) and 1e-6 < noise.force < 1e-3
    space, noise, calls = examined(adatom(EMT()))
    assert (len(space.operations), space.lacks) == (64, ()) and calls <= 6 and noise.force < 1e-7


def test_atom_that_the_calculator_tells_apart_gives_two_minima():
    atoms = Atoms("Cu5", BIPYRAMID, tags=[0, 0, 0, 0, 1], calculator=Typed(Atoms.get_tags))
    result = solve(atoms, window=0.6, starts=30)
    assert np.sum(result.index == 0) == 2 and result.energy.min() == pytest.approx(-2.85114, abs=1e-5)
    assert result.summary["lacks_symmetry"] == ["swaps"] and "which the calculator tells apart" in str(result)


@pytest.mark.parametrize("mark", ["type", "masses", "its number"])
@pytest.mark.parametrize("difference", [1, 0.002])
def test_any_mark_and_a_slight_difference_tell_an_atom_apart(mark, difference):
    odd = np.arange(5) == 4
    calculator = Typed(lambda each: difference * (each.arrays[mark] == 2 if mark in each.arrays else odd))
    atoms = Atoms("Cu5", BIPYRAMID, calculator=calculator)
    if mark != "its number":
        atoms.set_array(mark, 1 + odd)
    space, noise, _ = examined(atoms)
    assert space.species == (0, 0, 0, 0, 1) and noise.force < 1e-7


def test_atoms_in_a_ring_of_springs_may_not_be_swapped():
    calculator = with_extra(EMT, lambda x: 0.01 * np.sum((x - np.roll(x, 1, axis=0)) ** 2))
    assert len(set(examined(Atoms("Cu5", BIPYRAMID, calculator=calculator))[0].species)) == 5


def test_search_for_every_index_tells_such_atoms_apart_too():
    atoms = Atoms("Cu5", BIPYRAMID, calculator=Typed(lambda _: np.arange(5) == 4))
    result = solve(atoms, method="homotopy", index=0, stop_at=2, starts=300)
    assert np.sum(result.index == 0) == 2


def test_water_turns_into_a_field():
    water = molecule("H2O")
    water.rotate(90, "x")
    water.calc = with_extra(TBLite, lambda places: -0.2 * places[:, 2] @ [-0.66, 0.33, 0.33], verbosity=0)
    result = solve(water, window=0.3, starts=8)
    assert result.energy[result.index == 0] == pytest.approx([-138.05206], abs=1e-5)
    assert result.summary["lacks_symmetry"] == ["turns", "mirrors"]
    water.positions = result.x[0].reshape(-1, 3)
    assert np.linalg.norm(water.get_forces(), axis=1).max() < 2 * result.summary["fmax"]


@pytest.mark.parametrize(
    ("extra", "shifts", "turns", "operations"),
    [
        (lambda x: 0.05 * np.sum((x - [1, 2, 3]) ** 2), 0, 3, 2),
        (lambda x: 0.05 * np.sum((x @ [0.6, 0, 0.8] - 1) ** 2), 2, 1, 2),
        (lambda x: 0.05 * np.sum(np.cross(x - [1, 2, 3], [0.6, 0, 0.8]) ** 2), 1, 1, 4),
        (lambda x: 0.05 * np.sum((x - 1) ** 2 @ [1, 2, 3]), 0, 0, 1),
    ],
    ids=["sphere", "wall", "tube", "ellipsoid"],
)
def test_trap_leaves_the_motions_that_keep_it(extra, shifts, turns, operations):
    space, *_ = examined(Atoms("Cu5", BIPYRAMID, calculator=with_extra(EMT, extra)))
    assert (len(space.shifts), len(space.turns), len(space.operations)) == (shifts, turns, operations)
    assert len(set(space.species)) == 1


def test_energy_with_a_hand_keeps_mirror_images_apart():
    calculator = with_extra(EMT, lambda x: 0.01 * (x[1] - x[0]) @ np.cross(x[2] - x[0], x[3] - x[0]))
    atoms = Atoms("CuAgAuPt", 1.6 * CORNERS, calculator=calculator)
    assert not examined(atoms)[0].mirrors
    with pytest.raises(InputError, match="turned, shifted or mirrored"):
        solve(atoms, method="homotopy")


def test_slab_keeps_the_operations_that_a_ripple_along_x_leaves():
    slab = adatom(None)
    period = slab.cell[0, 0] / 2
    slab.calc = with_extra(EMT, lambda x: 0.02 * np.cos(2 * np.pi * x[-1, 0] / period))
    space, *_ = examined(slab)
    assert (len(space.operations), space.lacks) == (16, ("cell",))


def test_torque_that_a_box_leaves_is_reported():
    places = [[3.68057, 3.34704, 3.84212], [3.42986, 4.23563, 3.54944], [3.31943, 2.76437, 3.15788]]
    water = Atoms("OH2", places, cell=[7] * 3, pbc=True, calculator=TBLite(verbosity=0))
    result = solve(water, fmax=1e-4, starts=1)
    water.positions = result.x[0].reshape(-1, 3)
    force = np.linalg.norm(water.get_forces(), axis=1).max()
    assert force > 1e-3 and result.summary["largest_residual"] == pytest.approx(force, abs=1e-4)
    assert "eV/Å is left, above --fmax 0.0001" in str(result)


def platinum_adatom():
    slab = fcc111("Pt", (3, 3, 2))
    add_adsorbate(slab, "Pt", 2.0, "fcc")
    slab.center(axis=2, vacuum=6.0)
    slab.set_constraint(FixAtoms(range(18)))
    slab.calc = EMT()
    return slab


@pytest.mark.parametrize("rounded", ["fractions", "positions and cell"])
def test_symmetry_is_found_at_the_precision_of_the_file_and_made_exact(rounded):
    slab = platinum_adatom()
    if rounded == "fractions":
        slab.positions = slab.get_scaled_positions().round(3) @ slab.cell
    else:
        slab.positions, slab.cell = slab.positions.round(2), slab.cell.round(3)
    result = solve(slab, window=0.4, starts=25, out="slab.h5")
    assert sorted(result.index) == [0, 0, 1] and result.copies[result.index == 1] == [3]
    assert np.ptp(result.energy) == pytest.approx(0.187, abs=0.01)
    nh_mpi.export("slab.h5", "slab.xyz")
    exported = ase.io.read("slab.xyz", 0)
    neighbours = np.sort(exported[:9].get_all_distances(mic=True), axis=1)[:, 1:7]
    assert np.ptp(neighbours) < 1e-9 and np.abs(exported.positions - slab.positions)[:18].max() < 0.012
    assert solve(slab, window=0.4, starts=30, out="slab.h5").index.tolist() == result.index.tolist()


def test_small_displacement_that_the_digits_show_is_kept():
    slab = platinum_adatom()
    slab.positions[4, 0] += 0.01
    structure = atoms_model(slab, None).structure
    space, *_ = examine(structure)
    assert len(space.operations) <= 2 and np.array_equal(placed_in(structure, space).x, structure.x)


def test_path_to_a_structure_whose_atoms_are_in_another_order():
    Atoms("HNC", [[0, 0, -1], [0, 0, 0], [0, 0, 1.17]]).write("end.xyz")
    start = Atoms("HCN", [[0, 0, -1.06], [0, 0, 0], [0, 0, 1.15]], calculator=TBLite(verbosity=0))
    assert solve(start, to="end.xyz").summary["barrier"] == pytest.approx(3.1754, abs=1e-3)


def hands_of(atoms):
    return hands(atoms.get_chemical_symbols(), atoms.positions.ravel(), NO_AXES)


def test_hands_do_not_depend_on_the_order_of_atoms():
    atoms = fluoroethanol()
    assert hands_of(atoms).total() == 1 and hands_of(atoms[::-1]) == hands_of(atoms)
    assert hands_of(mirror_image(atoms)) == mirrored(hands_of(atoms)) != hands_of(atoms)
    assert not hands_of(molecule("CH3CH2OH")) and not hands_of(molecule("isobutane"))


def test_enantiomers_are_not_joined_by_a_torsion():
    other = mirror_image(fluoroethanol())
    other.set_dihedral(7, 8, 6, 0, 60, indices=[0])
    other.write("other.xyz")
    result = solve(fluoroethanol(), to="other.xyz", window=0.4, max_calls=500)
    assert "path" not in result.summary and "not joined" in str(result)
    atoms = [Atoms("CCOFH5", x.reshape(-1, 3)) for x in result.x]
    assert len(result.edges) and all(hands_of(atoms[a]) == hands_of(atoms[b]) for _, a, b in result.edges)


def test_file_that_merges_mirror_images_refuses_a_path_between_them(monkeypatch):
    with monkeypatch.context() as older:
        older.setattr("nh_mpi.searching.mirror_images.hands", lambda *_: Hands())
        solve(fluoroethanol(), starts=1, out="old.h5")
    mirror_image(fluoroethanol()).write("other.xyz")
    with pytest.raises(InputError, match="counts mirror images as one"):
        solve(fluoroethanol(), to="other.xyz", out="old.h5")


def test_frames_of_a_path_keep_their_hand():
    atoms = fluoroethanol()
    problem, x = problem_record(atoms_model(atoms, None), True), atoms.positions.ravel()
    frames = of_one_hand(problem, np.array([x, -x, x]))
    assert all(hands(problem.names, each, NO_AXES) == hands_of(atoms) for each in frames)
