"""The soft motions of a molecule: turns about bonds, the puckering of rings, and inversions."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nh_mpi.atoms.elements import Bond
from nh_mpi.chemistry.graphs import BondGraph
from nh_mpi.chemistry.lining_up import branch, rotatable_bonds, swung, turned
from nh_mpi.compiled.arrays import Doubles

Dihedral = tuple[int, int, int, int]
_STRAIGHT = -0.95  # the cosine of an angle about whose bonds there is nothing to turn
_PYRAMIDAL = 0.3  # the least volume of three unit bonds at an atom that can invert
_CLASH = 0.6  # Å beyond a bond's length
_GAUCHE = 45.0, 90.0  # degrees; only in a large ring can such a torsion open further
_DIVALENT = 8, 16, 34


class SoftMotion(NamedTuple):
    """A dihedral angle to drive, and which way."""

    is_lesser: bool  # it seldom gives another conformer: a methyl's turn, a double bond's, or one against a ring
    kind: str
    atoms: Dihedral
    sense: int


def _dihedral(graph: BondGraph, b: int, c: int) -> Dihedral | None:
    a, d = (max((k for k in graph.neighbours[p] if k != q), key=graph.degrees.__getitem__) for p, q in ((b, c), (c, b)))
    is_bent = graph.cosines(np.array([(a, b, c), (b, c, d)])).min() > _STRAIGHT
    return (a, b, c, d) if is_bent and a != d else None


def _is_top(graph: BondGraph, bond: tuple[int, int]) -> bool:
    """Whether one end is a methyl or the like, which looks the same after a third of a turn."""
    return any(len(each) == 3 and graph.parents[each[0]] in bond for each in graph.twins)


def _bond_motions(graph: BondGraph, is_inner: np.ndarray) -> Iterator[SoftMotion]:
    rotors, numbers = {bond for bond, _ in rotatable_bonds(graph)}, graph.elements.numbers
    bonds = sorted(each for each in graph.bonds if is_inner[list(each)].all())
    ring_bonds = np.bincount(np.array([each for each in bonds if each not in rotors], int).ravel())
    is_saturated = graph.degrees == np.where(np.isin(numbers, _DIVALENT), 2, 4)
    for bond in bonds:
        if not graph.elements.is_free[list(bond)].any() or not (dihedral := _dihedral(graph, *bond)):
            continue
        if bond in rotors and _is_top(graph, bond):
            yield SoftMotion(True, "torsion", dihedral, 1)
        elif bond in rotors:
            yield from (SoftMotion(bool(graph.is_double[bond]), "torsion", dihedral, sense) for sense in (1, -1))
        # A conjugated ring is flat, and a bond that rings share at both ends, as in a cage or a crystal, cannot give.
        elif is_saturated[list(bond)].any() and ring_bonds[list(bond)].min() <= 2:
            angle = np.degrees(graph.torsions(np.array([dihedral]))[0])
            for sense in (1, -1):
                yield SoftMotion(bool(_GAUCHE[0] < sense * angle < _GAUCHE[1]), "pucker", dihedral, sense)


def soft_motions(graph: BondGraph) -> list[SoftMotion]:
    """Those that lead to other conformers come first."""
    elements = graph.elements
    is_inner = (graph.degrees > 1) & (graph.degrees <= 4) & ~elements.is_metal & ~elements.is_substrate
    found = list(_bond_motions(graph, is_inner))
    for atom in np.flatnonzero(is_inner & (graph.degrees == 3) & elements.is_free).tolist():
        a, b, c = graph.neighbours[atom]
        if abs(graph.volumes(np.array([(atom, a, b, c)]))[0]) > _PYRAMIDAL:
            sense = -int(np.sign(graph.torsions(np.array([(a, b, c, atom)]))[0]))
            found.append(SoftMotion(False, "inversion", (a, b, c, atom), sense))
    return sorted(found, key=lambda each: (each.is_lesser, each.kind == "pucker"))


def _is_clear(graph: BondGraph, x: Doubles, moved: np.ndarray) -> bool:
    across = np.ix_(moved, ~moved)
    excess = (graph.elements.distances(x) - graph.elements.lengths)[across]
    return bool(np.all(excess[graph.distances[across] > 2.6] > _CLASH))


def rotamers(graph: BondGraph) -> Iterator[Doubles]:
    """Guesses of other conformers, each with one single bond turned: by thirds, or by half if an end is flat."""
    for bond, side in rotatable_bonds(graph):
        if graph.is_double[bond] or _is_top(graph, bond) or not _dihedral(graph, *bond):
            continue
        for angle in (120, -120) if graph.degrees[list(bond)].max() == 4 else (180,):
            if _is_clear(graph, x := turned(graph, graph.x, bond, side, np.radians(angle)), side):
                yield x


def other_faces(graph: BondGraph, changing: tuple[Bond, ...]) -> Iterator[Doubles]:
    """Guesses of saddles like this one, in each of which two unlike groups on a reacting atom have traded places."""
    for centre in sorted(set(itertools.chain(*changing))):
        ends = [k for k in graph.neighbours[centre] if (min(k, centre), max(k, centre)) not in changing]
        sides = {end: side for end in ends if (side := branch(graph, centre, end)) is not None}
        if len(sides) == 2 and len(set(graph.colours[list(sides)])) == 2:
            arms, moved = graph.elements.vectors(graph.x)[centre, list(sides)], np.any(list(sides.values()), axis=0)
            between = (arms / np.linalg.norm(arms, axis=1, keepdims=True)).sum(axis=0)
            if _is_clear(graph, x := swung(graph, graph.x, centre, between, moved, np.pi), moved):
                yield x
