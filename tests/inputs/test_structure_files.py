"""Structure files as people and programs write them, and SMILES."""

import gzip
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, molecule
from ase.calculators.calculator import Calculator
from support import call, run_script

import nh_mpi
from nh_mpi import InputError
from nh_mpi.inputs.cells import require_room
from nh_mpi.inputs.structure_files import read_structure, read_structures, stem_of
from nh_mpi.models.electrons import settle_electrons

WATER = [[0, 0, 0.12], [0, 0.76, -0.48], [0, -0.76, -0.48]]
LINES = "O 0.0 0.0 0.12\nH 0.0 0.76 -0.48\nH 0.0 -0.76 -0.48\n"
MOL = """water
  example           3D

  3  2  0  0  0  0  0  0  0  0999 V2000
    0.0000    0.0000    0.1200 O   0  {code}  0  0
    0.0000    0.7600   -0.4800 H   0  0  0  0
    0.0000   -0.7600   -0.4800 H   0  0  0  0
  1  2  1  0
  1  3  1  0
{lines}M  END
"""
MOL_3000 = """


  0  0  0     0  0            999 V3000
M  V30 BEGIN CTAB
M  V30 COUNTS 3 2 0 0 0
M  V30 BEGIN ATOM
M  V30 1 O 0 0 0.12 0 -
M  V30 CHG=1 RAD=2
M  V30 2 H 0 0.76 -0.48 0
M  V30 3 H 0 -0.76 -0.48 0
M  V30 END ATOM
M  V30 END CTAB
M  END
"""
PDB = """HETATM    1 O1   UNL A   1       0.000   0.000   0.120  1.00  0.00           O{}
HETATM    2 H2   UNL A   1       0.000   0.760  -0.480  1.00  0.00           H
HETATM    3 H3   UNL A   1       0.000  -0.760  -0.480  1.00  0.00           H
"""
NO_CELL = "CRYST1    1.000    1.000    1.000  90.00  90.00  90.00 P 1           1\n"


def read(name, text, encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))
    return read_structure(name)


@pytest.mark.parametrize(
    "text",
    [
        "3\n\n8 0 0 0.12\n1 0 0.76 -0.48\n1 0 -0.76 -0.48",
        "3\nlabels\nO1 0 0 1.2D-01\nh2a 0 7.6d-1 −0.48\nH_3\t0\t-.76\t-0.48  # last\n",
        LINES,
        "3\n" + LINES,
        "water\n\n" + LINES + "\n\n",
        "\n3 atoms\n\n\n" + LINES.replace("\n", "\n\n") + "END",
        "3\nit's E = \"low\n" + LINES.replace(" ", ", "),
        "3\n\n" + LINES.replace(".", ",").replace(" ", ";"),
        "3\n1 0.5 -76.4 0.0\n" + LINES,
        "1 8 0 0 0 0.12\n2 1 0 0 0.76 -0.48\n3 1 0 0 -0.76 -0.48",
        "O 8.0 0 0 0.12\nH 1.0 0 0.76 -0.48\nH 1.0 0 -0.76 -0.48",
        '3\nLattice="1 0 0 0 1 0 0 0 1"\n' + LINES,
        '3\nLattice="0 0 0 0 0 0 0 0 0" Properties=species:S:1:pos:R:3 pbc="T T T"\n' + LINES,
    ],
)
def test_xyz_as_people_type_it(text):
    atoms = read("a.xyz", text)
    assert str(atoms.symbols) == "OH2" and atoms.positions.tolist() == WATER and not atoms.pbc.any()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.xyz", "2\n\n" + LINES, "announces 2 atoms, but there are 3"),
        ("a.xyz", "2\n" + LINES, "announces 2 atoms, but there are 3"),
        ("a.xyz", "4\n\n" + LINES, "announces 4 atoms, but there are 3"),
        ("a.xyz", "3\n\n" + LINES.replace("0.76", "nan", 1), "line 4 should have an element and three"),
        ("a.xyz", LINES.replace("O", "Qq"), "line 1 should have an element"),
        ("a.xyz", LINES + "\n" + LINES, "frames or one structure"),
        ("a.xyz", '3\nLattice="5 5 5"\n' + LINES, "nine numbers"),
        ("a.xyz", "\n", "is empty"),
        ("a.mol", MOL[:150], "ends before the 3 atoms"),
        ("a.pdb", PDB.replace("   ", " "), "columns 31 to 54"),
        ("a.gjf", "#p hf\n\ntitle\n\n" + LINES, "charge and multiplicity"),
        ("a.gjf", "# hf\n\nt\n\n0 1\n" + LINES + "O-Bq 3. 0. 0.\n", "line 9 has a ghost atom"),
        ("a.inp", "* xyz 0 1\n" + LINES + "O: 3 0 0\n*", "line 5 has a ghost atom"),
        ("a.xyz.gz", LINES, "cannot unpack"),
        ("a.inp", "* xyz 0 1\n" + LINES, r"no \* closes"),
    ],
)
def test_file_that_is_wrong_or_ambiguous_gets_its_cause(name, text, message):
    with pytest.raises(InputError, match=message):
        read(name, text)


@pytest.mark.parametrize(
    ("name", "text", "electrons"),
    [
        ("a.xyz", "3\n1 2\n" + LINES, (1, 2)),
        ("a.xyz", "0 3\n" + LINES, (0, 3)),
        ("a.xyz", "3\ncharge=-2 spin=3\n" + LINES, (-2, 3)),
        ("a.xyz", "3\nwater, Charge = 2+, Spin multiplicity: 3.\n" + LINES, (2, 3)),
        ("a.xyz", "3\nProperties=species:S:1:pos:R:3 chrg=1 uhf=3\n" + LINES, (1, 4)),
        ("a.xyz", '3\n{"chg": –1, "spinmult": 4}\n' + LINES, (-1, 4)),
        ("a.xyz", "3\ncharge and multiplicity: 1 4\n" + LINES, (1, 4)),
        ("a.xyz", "3\nMulliken charge 0.33\n" + LINES, (0, 1)),
        ("a.txt", "3\n1 2\n" + LINES, (1, 2)),
        ("a.inp", "#p hf\n\ntitle\n\n1 2\n" + LINES + "X 1. 1. 1.\n", (1, 2)),
        ("a.in", "! HF\n%coords\n CTyp xyz\n Charge 1\n Mult 4\n coords\n" + LINES + " end\nend\n", (1, 4)),
        ("a.xyz", "3\nspin=0\n" + LINES, (0, 1)),
        ("a.xyz", "3\nframe 12 of 30, no charge\n" + LINES, (0, 1)),
        ("a.mol", MOL.format(code=0, lines="M  CHG  1   1  -1\n"), (-1, 2)),
        ("a.mol", MOL.format(code=3, lines=""), (1, 2)),
        ("a.mol", MOL.format(code=3, lines="M  RAD  1   1   3\n"), (0, 3)),
        ("a.sdf", MOL.format(code=0, lines="") + "> <MULTIPLICITY>\n3\n\n$$$$\n", (0, 3)),
        ("a.mol", MOL_3000, (1, 2)),
        ("a.pdb", NO_CELL + "MODEL 1\n" + PDB.format("2+") + "ENDMDL\nEND\n", (2, 1)),
        ("a.gjf", "%mem=1GB\n#p hf opt\n\n1 1\n\n-1,2 0,1 -1,2\n" + LINES.replace("O", "O(Fragment=1)"), (-1, 2)),
        ("a.inp", "! XTB2 # a * b\n*XYZ 1 4\n" + LINES + "*\n", (1, 4)),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_charge_and_multiplicity_of_each_format(name, text, electrons, encoding):
    atoms = read(name, text.replace("\n", "\r\n"), encoding)
    assert settle_electrons(atoms).electrons == electrons and not atoms.pbc.any()
    np.testing.assert_allclose(atoms.positions, WATER, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.com", "# hf\n\nt\n\n0 1\nO1\nX 1 1.0\nH O1 r 2 a\nH 1 r 2 a 3 180.0\n\nr=0.96\na 52.0\n"),
        ("a.com", "# hf units=bohr\n\nt\n\n0 1\nO\nH 1 1.81414\nH 1 1.81414 2 104.0\n"),
        ("a.xyz", "3\nunits=bohr\nO 0 0 0\nH 1.81414 0 0\nH -0.43888 1.76025 0"),
        ("a.inp", "* gzmt 0 1\nO\nH 1 0.96\nH 1 0.96 2 104\n*"),
        ("a.inp", "* int 0 1\nO 0 0 0 0 0 0\nH 1 0 0 0.96 0 0\nH 1 2 0 0.96 104 0\n*"),
        ("a.inp", "* xyzfile 0 1 b.xyz\n"),
    ],
)
def test_z_matrices_and_units(name, text):
    Path("b.xyz").write_text("O 0 0 0\nH 0.96 0 0\nH -0.232245 0.931484 0")
    atoms = read(name, text)
    assert [*atoms.get_distances(0, [1, 2]), atoms.get_angle(1, 0, 2)] == pytest.approx([0.96, 0.96, 104], abs=1e-4)


def test_frozen_atoms_and_isotopes_of_a_gaussian_input():
    atoms = read("a.gjf", "# hf\n\nt\n\n0 1\nO -1 0. 0. .12\nH(Iso=2) 0 0. .76 -.48\nH 0 0. -.76 -.48\n\n")
    assert atoms.positions.tolist() == WATER and atoms.constraints[0].get_indices().tolist() == [0]
    assert atoms.get_masses().round(2).tolist() == [16.0, 2.01, 1.01]


def test_compressed_and_turbomole_files_keep_their_charge():
    Path("a.sdf.gz").write_bytes(gzip.compress(MOL.format(code=3, lines="").encode()))
    Path("coord").write_text("$coord\n0 0 0 o\n0 0 1.8 h\n$eht charge=-1 unpaired=2\n$end\n")
    assert [settle_electrons(read_structure(name)).electrons for name in ("a.sdf.gz", "coord")] == [(1, 2), (-1, 3)]


@pytest.mark.parametrize(
    ("source", "comment", "note"),
    [
        ("a.xyz", "the anion", "says 'anion'"),
        ("a.xyz", "charge=0 triplet", "says 'triplet'"),
        ("a.xyz", "triplet cation, charge=2 mult=3", None),
        ("a.xyz", "optimised, no charge", None),
        ("smiles:[Fe+3].O", "", "spin state of a metal"),
        ("smiles:[CH3].[CH3]", "", "spins of its radicals"),
    ],
)
def test_charge_or_spin_that_is_not_read_gets_a_warning_until_it_is_given(source, comment, note):
    Path("a.xyz").write_text(f"3\n{comment}\n{LINES}")
    atoms = read_structure(source)
    settled = settle_electrons(atoms)
    assert [note in each for each in settled.notes] == ([True] if note else [])
    assert not settle_electrons(atoms, settled.electrons).notes


def test_missing_hydrogens_get_a_warning(caplog):
    read("a.mol", MOL.format(code=0, lines=""))
    assert not caplog.text
    read("a.mol", MOL.format(code=0, lines="").replace(" H ", " C "))
    assert "open valences" in caplog.text


@pytest.mark.parametrize("name", ["POSCAR", "a.cif", "a.gen", "a.json"])
def test_other_formats_in_utf_16(name):
    given = bulk("NaCl", "rocksalt", 5.6)
    given.write(name)
    atoms = read(name, Path(name).read_text().replace("\n", "\r\n"), "utf-16")
    assert atoms.get_volume() == pytest.approx(given.get_volume()) and str(atoms.symbols) == "NaCl"


@pytest.mark.parametrize("name", ["s.traj", "s.xyz", "s.pdb", "a@1.xyz"])
def test_frames_by_index(name):
    frames = [Atoms("H2", [(0, 0, 0), (0, 0, length)]) for length in (1, 2, 3)]
    ase.io.write(name, frames)
    lengths = {
        index: [each.positions[1, 2] for each in read_structures(name + index)] for index in ("", "@0", "@-1", "@1:")
    }
    assert lengths == {"": [1, 2, 3], "@0": [1], "@-1": [3], "@1:": [2, 3]}
    assert read_structure(name).positions[1, 2] == 3
    with pytest.raises(InputError, match="no frame 3: it holds 3 frames"):
        read_structures(name + "@3")


def test_start_and_further_starts_are_frames_of_one_file():
    corners = np.array([(0, 0, 0), (2.4, 0, 0), (1.2, 2.1, 0), (1.2, 0.7, 2)])
    ase.io.write("s.traj", [Atoms("Cu4", corners), Atoms("Cu4", 1.02 * corners), molecule("H2O")])
    status, text, message = call("s.traj@0", "--calculator", "emt", "--from", "s.traj@:2", "--max-calls", 150)
    assert status == 0 and "s_0-EMT.h5" in text, message
    assert "start from one" in call("s.traj@:2", "--calculator", "emt")[2]


@pytest.mark.parametrize("cell", [[1, 1, 1], [1.9, 1.9, 9], [[9, 0, 0], [9, 0.5, 0], [0, 0, 9]]])
def test_cell_that_is_too_small_is_refused_before_any_call(cell):
    with pytest.raises(InputError, match="too small for its atoms"):
        nh_mpi.search(molecule("NH3", cell=cell, pbc=True, calculator=Calculator()))


def test_dense_crystals_have_room():
    reduced = bulk("Ar", "fcc", 1.55, cubic=True)
    for atoms in (bulk("C"), bulk("U", "bcc", 3.47, cubic=True), fcc111("Pt", (1, 1, 3), vacuum=5), reduced):
        require_room(atoms)


@pytest.mark.parametrize(
    ("smiles", "symbols", "electrons"),
    [
        ("C=CO", "C2OH4", (0, 1)),
        ("C[O-]", "COH3", (-1, 1)),
        ("[CH2]", "CH2", (0, 3)),
        ("[H]O[H].[Na+]", "HOHNa", (1, 1)),
        ("[H][H]", "H2", (0, 1)),
    ],
)
def test_smiles_gives_atoms_and_electrons(smiles, symbols, electrons):
    atoms = read_structure(f"smiles:{smiles}")
    assert (str(atoms.symbols), settle_electrons(atoms).electrons) == (symbols, electrons)
    assert np.sort(atoms.get_all_distances())[:, 1].min() > 0.65


def test_smiles_gives_the_lowest_conformer_and_keeps_stereochemistry():
    assert read_structure("smiles:CCCC").get_dihedral(0, 1, 2, 3) == pytest.approx(180, abs=1)
    cis, trans = (read_structure(Path(f"smiles:C/C=C{sign}C")).get_distance(0, 3) for sign in "\\/")
    one, other = (read_structure(f"smiles:F[C{hand}H](Cl)Br").positions for hand in ("@", "@@"))
    assert cis < 3.3 < trans and np.linalg.det(one[[0, 2, 3]] - one[1]) * np.linalg.det(other[[0, 2, 3]] - other[1]) < 0


def test_molecules_of_a_smiles_touch_and_are_the_same_in_another_process():
    atoms = read_structure("smiles:C=O.O")
    radii = np.array([{"C": 1.7, "O": 1.55, "H": 1.2}[each] for each in atoms.symbols])
    gaps = (atoms.get_all_distances() - radii[:, None] - radii)[np.ix_([0, 1, 3, 4], [2, 5, 6])]
    assert gaps.min() == pytest.approx(0, abs=1e-9)
    script = "from nh_mpi.inputs.smiles import from_smiles; print(from_smiles('C=O.O').positions.tolist())"
    assert run_script(script).stdout.strip() == str(atoms.positions.tolist())


@pytest.mark.parametrize("smiles", ["", "C1CC", "C(", "Xy", "C(C)(C)(C)(C)C", "c1cccc1", "C C", "*C", "Cé"])
def test_bad_smiles_gets_one_line(smiles, capfd):
    status, _, message = call(f"smiles:{smiles}", "--calculator", "emt")
    assert status == 2 and "SMILES" in message and message.count("\n") == 1 and not capfd.readouterr().err


def test_each_smiles_has_a_safe_name_of_its_own():
    texts = ["C/C=C/C", "C/C=C\\C", "CC=CC", "CCCC", "C1CCCCC1", "c1ccccc1", "[O-]", "[O+]", "C" * 200]
    stems = [stem_of(f"smiles:{text}", "C4H8") for text in texts]
    assert len({stem.lower() for stem in stems}) == len(texts)
    assert all(stem.replace("-", "").isalnum() and stem[0] != "-" and len(stem) < 60 for stem in stems)
