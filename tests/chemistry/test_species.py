import numpy as np
import pytest
from ase.build import add_adsorbate, fcc111
from hypothesis import given
from hypothesis import strategies as st
from rdkit import Chem
from scipy.spatial.transform import Rotation

from nh_mpi.atoms.elements import Elements, free_elements
from nh_mpi.atoms.internals import Internals
from nh_mpi.chemistry.bond_energies import bond_energy
from nh_mpi.chemistry.changes import BondChange, possible_changes
from nh_mpi.chemistry.conformers import other_faces
from nh_mpi.chemistry.graphs import BondGraph
from nh_mpi.chemistry.lining_up import lined_up
from nh_mpi.chemistry.mapping import mappings
from nh_mpi.chemistry.naming import smiles
from nh_mpi.chemistry.valences import pi_bonds, valence_gaps
from nh_mpi.inputs.smiles import from_smiles

SEEDS = st.integers(0, 10**6)


def graph(text):
    """The atoms in the order of their elements, so that isomers have the same element at each number."""
    atoms = from_smiles(text)
    atoms = atoms[np.argsort(-atoms.numbers, kind="stable")]
    return BondGraph(free_elements(atoms.numbers), atoms.positions.ravel())


def shuffled(one, seed):
    random = np.random.default_rng(seed)
    order = np.lexsort((random.random(len(one.elements)), -one.elements.numbers))
    return BondGraph(one.elements, Rotation.from_quat(random.normal(size=4)).apply(one.x.reshape(-1, 3)[order]).ravel())


@pytest.mark.parametrize(
    "text",
    ["CC(=O)Oc1ccccc1C(=O)O", "C/C=C\\C", "C[C@H](F)Cl", "[CH3]", "C[N+](=O)[O-]", "C[O-]", "CS(C)=O", "[H][H].C=O"],
)
def test_smiles_comes_back_from_the_geometry(text):
    found = smiles(graph(text), Chem.GetFormalCharge(Chem.MolFromSmiles(text)))
    assert Chem.CanonSmiles(found) == Chem.CanonSmiles(text)


@pytest.mark.parametrize(
    ("one", "other", "hands"),
    [
        ("C[C@H](F)Cl", "C[C@@H](F)Cl", {-1}),
        ("C[C@H](F)Cl", "Cl[C@@H](F)C", {1}),
        ("C/C=C/C", "C/C=C\\C", set()),
        ("C[C@H](O)[C@H](O)C", "C[C@H](O)[C@@H](O)C", set()),
        ("CCCO", "CC(C)O", set()),
        ("CCCO", "OCCC", {1, -1}),
    ],
)
def test_species_are_told_by_bonds_and_stereochemistry(one, other, hands):
    assert graph(one).hands(shuffled(graph(other), 0)) == hands


DIENE, CYCLOHEXENE, ENOL = graph("C=CC=C.C=C"), graph("C1=CCCCC1"), graph("C=CO")


@given(SEEDS)
def test_mapping_has_the_fewest_changes_in_any_order_of_atoms(seed):
    best = mappings(DIENE, shuffled(CYCLOHEXENE, seed), 1)[0]
    assert (best.change.broken, sorted(atom for bond in best.change.formed for atom in bond)) == ((), [0, 3, 4, 5])


def test_a_water_may_pass_a_proton_on():
    found = mappings(graph("C=CO.O"), graph("CC=O.O"), 6)
    assert found[0].changes == 2
    assert any(each.is_shuttle and each.changes == 4 for each in found)


def changes_of(one):
    return possible_changes(one, np.ones(len(one.elements), bool))


@given(SEEDS)
def test_list_of_changes_does_not_depend_on_the_order_of_atoms(seed):
    assert sorted(key for _, key, _ in changes_of(shuffled(ENOL, seed))) == sorted(
        key for _, key, _ in changes_of(ENOL)
    )


def test_changes_reach_the_textbook_products_and_merge_equal_hydrogens():
    ethanol = graph("CCO")
    products = [change.applied_to(ethanol).key for _, _, change in changes_of(ethanol)]
    assert {graph(each).key for each in ("C=C.O", "CC=O.[H][H]", "C=O.C")} <= set(products)
    assert len([change for _, _, change in changes_of(graph("C")) if len(change.bonds) == 3]) == 1


def test_distant_molecules_are_brought_together_as_they_are():
    places = DIENE.x.reshape(-1, 3).copy()
    places[DIENE.molecules[1]] += 12.0
    change = BondChange((), ((0, 4), (3, 5)))
    lined = BondGraph(
        DIENE.elements, lined_up(BondGraph(DIENE.elements, places.ravel()), change, np.random.default_rng(0), False)
    )
    assert lined.bonds == DIENE.bonds
    assert change.gaps(lined).max() < 1.7


@pytest.mark.parametrize("text", ["CC#CC=O", "NC=O.O", "C1CC1"])
def test_b_matrix_is_the_derivative_of_the_coordinates(text):
    one, random = graph(text), np.random.default_rng(1)
    x, step = one.x + random.normal(0, 0.02, one.x.shape), random.normal(0, 1e-6, one.x.shape)
    internals = Internals(one.elements, x)
    change = internals.change(internals.values(x + step), internals.values(x - step)) / 2
    np.testing.assert_allclose(internals.wilson_b_matrix(x) @ step, change, atol=1e-12)


@pytest.mark.parametrize("element", ["O", "N", "C", "H"])
def test_atom_in_a_hollow_gains_no_hydrogen(element):
    slab = fcc111("Pt", (3, 3, 2), vacuum=6)
    add_adsorbate(slab, element, 1.0, "fcc")
    elements = Elements(slab.numbers, slab.numbers < 78, slab.cell.array[:2])
    molecule = Chem.AddHs(Chem.MolFromSmiles(smiles(BondGraph(elements, slab.positions.ravel()), 0)))
    assert sorted(atom.GetSymbol() for atom in molecule.GetAtoms()) == ["*", element]


def test_radicals_that_a_change_leaves_are_lined_up_apart():
    pair = graph("C=CO.C=O")
    hydroxyl = next(k for k in (0, 1) if pair.degrees[k] == 2)
    (vinyl,), (methylene,) = ([k for k in pair.neighbours[each] if k < 5] for each in (hydroxyl, 1 - hydroxyl))
    substitution = BondChange(((hydroxyl, vinyl),), ((1 - hydroxyl, vinyl),))
    assert substitution.recombinations(pair) == ((hydroxyl, methylene),)
    assert substitution._replace(formed=(*substitution.formed, (hydroxyl, methylene))).recombinations(pair) == ()
    lined = BondGraph(pair.elements, lined_up(pair, substitution, np.random.default_rng(0), True))
    assert lined.distances[1 - hydroxyl, vinyl] < 3.2 < 3.8 < lined.distances[hydroxyl, methylene]


def test_other_face_of_a_reacting_atom_is_its_other_hand():
    chiral, plain = graph("Br[C@H](Cl)F"), graph("BrC(Cl)([H])[H]")
    changing = ((0, 3), (1, 3))
    (x,) = other_faces(chiral, changing)
    assert chiral.hands(BondGraph(chiral.elements, x)) == {-1}
    assert not list(other_faces(plain, ((0, 2), (1, 2))))


@pytest.mark.parametrize(
    ("before", "after", "heat"),
    [
        ("C=C.[H][H]", "CC", -1.41),
        ("C=CO", "CC=O", -0.43),
        ("CC=O", "C1CO1", 1.18),
        ("C.ClCl", "CCl.Cl", -1.03),
        ("c1ccccc1.[H][H]", "C1=CC=CCC1", 0.24),
    ],
)
def test_bond_energies_give_heats_of_reaction_roughly(before, after, heat):
    """In eV, from measured heats of formation."""
    one, other = (bond_energy(each, pi_bonds(each, valence_gaps(each))) for each in map(graph, (before, after)))
    assert one - other == pytest.approx(heat, abs=0.5)
