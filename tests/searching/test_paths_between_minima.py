"""`run --to` from a structure heads for its goal, and its path plays as a film. The barriers are Sella's."""

import json

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import add_adsorbate, fcc100
from ase.calculators.emt import EMT
from ase.cluster import Icosahedron
from ase.constraints import FixAtoms
from scipy.spatial.transform import Rotation
from support import call

import nh_mpi
from nh_mpi.atoms.nearest_copy import nearest_copy
from nh_mpi.models.structures import atoms_model

XTB = "tblite.ase:TBLite", "verbosity=0"


def joined(start, end, calculator, calls):
    """The summary, once the film of its path is seen to run from end to end with no jump."""
    words = "--calculator", *calculator, "--max-calls", calls, "--seed", 1, "--out", "a.h5", "--json"
    status, out, err = call(start, "--to", end, *words)
    assert status == 0 and (summary := json.loads(out))["stop_reason"] == "joined", err
    assert call("export", "a.h5", "film.xyz", "--path", "--frames")[0] == 0
    film, result = np.array([each.positions for each in ase.io.read("film.xyz", ":")]), nh_mpi.load("a.h5")
    assert np.linalg.norm(np.diff(film, axis=0), axis=2).max() < 0.15
    assert film[0].ravel() == pytest.approx(result.x[0], abs=1e-6)
    return summary


def two_adatoms(offset):
    slab = fcc100("Cu", (4, 4, 2), vacuum=6)
    add_adsorbate(slab, "Cu", 1.7, "hollow")
    add_adsorbate(slab, "Ag", 1.9, "hollow", offset=offset)
    slab.set_constraint(FixAtoms(mask=slab.get_tags() > 0))
    slab.info.clear()
    return slab


def test_bond_change_with_the_product_in_another_order_and_conformer():
    summary = joined("smiles:C1=CCC1", "smiles:C=CC=C", XTB, 300)
    assert summary["barrier"] == pytest.approx(1.915, abs=1e-3)


def test_icosahedron_loses_a_vertex_to_a_face():
    cluster = Atoms("Cu13", Icosahedron("Cu", 2).positions)
    cluster.write("a.xyz")
    arms = cluster.positions - cluster.positions[0]
    face = np.argsort(np.linalg.norm(arms[1:] + arms[1] + 0.3 * arms[5] + 0.1 * arms[9], axis=1))[:3] + 1
    cluster.positions[1] = cluster.positions[0] + 2.0 * arms[face].mean(axis=0)
    cluster[::-1].write("b.xyz")
    assert len(joined("a.xyz", "b.xyz", ["emt"], 800)["path"]) >= 3


def test_two_adatoms_meet_one_hop_at_a_time():
    two_adatoms((2, 2)).write("a.xyz")
    two_adatoms((1, 0)).write("b.xyz")
    summary = joined("a.xyz", "b.xyz", ["emt"], 400)
    assert len(summary["path"]) == 7 and summary["barrier"] < 0.7


@pytest.mark.parametrize("seed", range(3))
def test_nearest_copy_undoes_a_turn_a_mirror_and_a_shuffle(seed):
    random = np.random.default_rng(seed)
    atoms = Atoms("Cu8Au5", Icosahedron("Cu", 2).positions + random.normal(0, 0.2, (13, 3)), calculator=EMT())
    model, near = atoms_model(atoms, "cluster"), atoms.positions + random.normal(0, 0.1, (13, 3))
    order = np.append(random.permutation(8), 8 + random.permutation(5))
    far = -Rotation.random(random_state=seed).apply(near[order]) + 3.0
    copy = nearest_copy(model.space, far.ravel(), atoms.positions.ravel())
    assert np.linalg.norm(copy - atoms.positions.ravel()) <= np.linalg.norm(near - atoms.positions)
