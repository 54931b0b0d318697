"""Brings the atoms that are to bond near each other, at no cost in calls.

A crude force field keeps bonds, angles, rings and double bonds as they are, keeps other atoms apart, and pulls on the
bonds that are to form. So it turns groups about single bonds, and moves separate molecules as bodies.
"""

import itertools

import numpy as np
import scipy

from nh_mpi.atoms.elements import Bond, Elements, pieces
from nh_mpi.chemistry.changes import BondChange
from nh_mpi.chemistry.graphs import BondGraph
from nh_mpi.compiled.arrays import Doubles

_READY = 1.35  # Å beyond its length, a bond is ready to form
_APART = 3.0  # Å likewise, between radicals that are not to join
_CLEARANCE, _HYDROGEN_CLEARANCE = 1.55, 1.3  # Å beyond a bond's length, between atoms that are not to bond
_KEEPING, _REPELLING, _PULLING, _OPPOSING = 30.0, 1.5, 1.0, 0.3  # eV/Å²
_STRAINED = 0.05  # eV; a given geometry that cannot get below this is compared with random ones
_RANDOM_STARTS = 6
_ANGLES = {2: (105, 180), 3: (108, 122), 4: (107, 112)}  # degrees, by an atom's number of bonds
_STRAIGHT, _BEND, _TILT = -0.97, 0.6, 0.35  # a cosine, and radians


def rotatable_bonds(graph: BondGraph) -> list[tuple[Bond, np.ndarray]]:
    """Each bond that is in no ring and has something to turn, with the atoms that turn."""
    found, is_inner = [], (graph.degrees > 1) & ~graph.elements.is_substrate
    for i, j in sorted(each for each in graph.bonds if is_inner[list(each)].all()):
        if sides := [each for each in (branch(graph, j, i), branch(graph, i, j)) if each is not None]:
            found.append(((i, j), min(sides, key=np.sum)))
    return found


def turned(graph: BondGraph, x: Doubles, bond: Bond, side: np.ndarray, angle: float) -> Doubles:
    """With the atoms of one side turned about the bond."""
    places, (i, j) = x.reshape(-1, 3), bond
    return swung(graph, x, i, graph.elements.nearest(places[j] - places[i]), side, angle)


def swung(graph: BondGraph, x: Doubles, pivot: int, axis: Doubles, side: np.ndarray, angle: float) -> Doubles:
    """By Rodrigues' formula."""
    places = x.reshape(-1, 3).copy()
    arms = graph.elements.nearest(places[side] - places[pivot])
    across = np.cross(axis := axis / np.linalg.norm(axis), arms)
    places[side] += np.sin(angle) * across + (1 - np.cos(angle)) * np.cross(axis, across)
    return places.ravel()


def _free_rotors(graph: BondGraph) -> list[tuple[Bond, np.ndarray]]:
    return [each for each in rotatable_bonds(graph) if not graph.is_double[each[0]]]


def _clearances(elements: Elements) -> Doubles:
    has_hydrogen = (elements.numbers == 1) | (elements.numbers == 1)[:, None]
    return elements.lengths + np.where(has_hydrogen, _HYDROGEN_CLEARANCE, _CLEARANCE)


def _field_of_product(graph: BondGraph, change: BondChange) -> "_ForceField":
    """Where an atom's bonds change, its angles may be any that are usual for so many bonds."""
    elements, product = graph.elements, change.applied_to(graph)
    lengths = np.where(graph.adjacency, graph.distances, elements.lengths)
    least, greatest = np.minimum(_clearances(elements), graph.distances), np.full(lengths.shape, np.inf)
    stiffness, touched = np.full(lengths.shape, _REPELLING), {atom for bond in change.bonds for atom in bond}
    for bond in change.broken:
        least[bond] = _clearances(elements)[bond]
    for centre, around in enumerate(product.neighbours):
        for pair in itertools.combinations(around, 2):
            (a, b), cosines = lengths[centre, list(pair)], np.cos(np.radians(_ANGLES.get(len(around), (60, 180))))
            sides = np.sqrt(a * a + b * b - 2 * a * b * cosines) if centre in touched else [graph.distances[pair]] * 2
            least[pair], greatest[pair], stiffness[pair] = sides[0], sides[1], 0.2 * _KEEPING
    kept = product.adjacency | np.outer(elements.is_substrate, elements.is_substrate)
    least[kept], greatest[kept], stiffness[kept] = lengths[kept], lengths[kept], _KEEPING
    return _ForceField(graph, least, greatest, stiffness)


def built_product(graph: BondGraph, change: BondChange) -> Doubles:
    """A rough geometry with the product's bonds, near this one."""
    return _field_of_product(graph, change).relaxed(graph.x)[1]


def _field_of_approach(graph: BondGraph, change: BondChange) -> "_ForceField":
    elements, bonded = graph.elements, graph.adjacency.astype(int)
    stiff = bonded.copy()
    for (i, j), _ in _free_rotors(graph):
        stiff[i, j] = stiff[j, i] = 0
    near = bonded + bonded @ bonded > 0
    across = ~near & (bonded @ stiff @ bonded > 0)  # the ends of a torsion that cannot turn
    kept = near | across | np.outer(elements.is_substrate, elements.is_substrate)
    least, greatest = np.where(kept, graph.distances, _clearances(elements)), np.where(kept, graph.distances, np.inf)
    stiffness = np.where(near, _KEEPING, np.where(across, 0.1 * _KEEPING, _REPELLING))
    for i, j in change.formed:
        ready = elements.lengths[i, j] + _READY
        if not kept[i, j]:
            least[i, j], greatest[i, j], stiffness[i, j] = ready - 0.2, ready, _PULLING
        for (a, b), leaving in _substitutions(graph, change, (i, j)):  # the newcomer approaches from behind
            pair = min(b, leaving), max(b, leaving)
            if not kept[pair]:
                least[pair], stiffness[pair] = ready + graph.distances[a, leaving], _OPPOSING
    for pair in change.recombinations(graph):
        if not kept[pair]:
            least[pair], stiffness[pair] = elements.lengths[pair] + _APART, _OPPOSING
    return _ForceField(graph, least, greatest, stiffness)


class _ForceField:
    """Harmonic walls on the distances between atoms, each with a least and a greatest."""

    def __init__(self, graph: BondGraph, least: Doubles, greatest: Doubles, stiffness: Doubles) -> None:
        self._graph, elements = graph, graph.elements
        self._i, self._j = pairs = np.nonzero(np.triu(elements.is_free | elements.is_free[:, None], 1))
        self._least, self._greatest, self._stiffness = least[pairs], greatest[pairs], stiffness[pairs]
        self._moving = elements.is_free & ~elements.is_substrate

    def _energy(self, free: Doubles) -> tuple[float, Doubles]:
        places = self._graph.x.reshape(-1, 3).copy()
        places[self._moving] = free.reshape(-1, 3)
        vectors = self._graph.elements.nearest(places[self._i] - places[self._j])
        distances = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
        excess = distances - np.clip(distances, self._least, self._greatest)
        pulls, count = (self._stiffness * excess / distances) * vectors.T, len(places)
        gradient = np.array([np.bincount(self._i, each, count) - np.bincount(self._j, each, count) for each in pulls])
        return float(self._stiffness @ excess**2) / 2, gradient.T[self._moving].ravel()

    def relaxed(self, x: Doubles) -> tuple[float, Doubles]:
        places, options = x.reshape(-1, 3).copy(), {"maxiter": 200, "gtol": 2e-3, "maxcor": 20}
        found = scipy.optimize.minimize(
            self._energy, places[self._moving].ravel(), jac=True, method="L-BFGS-B", options=options
        )
        places[self._moving] = found.x.reshape(-1, 3)
        return float(found.fun), places.ravel()


def _substitutions(graph: BondGraph, change: BondChange, formed: Bond) -> list[tuple[Bond, int]]:
    """Where a hydrogen or a saturated atom trades one partner for another, outside a ring of changes."""
    touched = [atom for bond in change.formed for atom in bond]
    return [
        ((centre, newcomer), sum(bond) - centre)
        for centre, newcomer in (formed, formed[::-1])
        for bond in change.broken
        if centre in bond and graph.degrees[centre] in (1, 4) and sum(bond) - centre not in touched
    ]


def _shaken(graph: BondGraph, change: BondChange, random: np.random.Generator) -> Doubles:
    """With the rotors between the changing atoms turned at random, and each molecule but the largest too."""
    from scipy.spatial.transform import Rotation  # slow to load

    places, atoms = graph.x.reshape(-1, 3).copy(), [atom for bond in change.bonds for atom in bond]
    for (i, j), side in _free_rotors(graph):
        if 0 < side[atoms].sum() < len(atoms) or i in atoms or j in atoms:
            places = turned(graph, places, (i, j), side, random.uniform(-np.pi, np.pi)).reshape(-1, 3)
    largest, *others = sorted(graph.molecules, key=len, reverse=True)
    for molecule in others if not graph.elements.is_substrate.any() else ():
        arms, away = places[molecule] - places[molecule].mean(axis=0), random.normal(size=3)
        centre = places[np.intersect1d(largest, atoms) if set(largest) & set(atoms) else largest].mean(axis=0)
        reach = np.linalg.norm(arms, axis=1).max() + np.linalg.norm(places[largest] - centre, axis=1).max() + 2.0
        turn = Rotation.from_quat(random.normal(size=4))
        places[molecule] = centre + reach * away / np.linalg.norm(away) + turn.apply(arms)
    return places.ravel()


def _bent(graph: BondGraph, change: BondChange, random: np.random.Generator) -> Doubles:
    """Where a bond is to form across a straight chain, its lighter end is swung aside: a pull alone would crush it."""
    x, numbers = graph.x, graph.elements.numbers
    for bond in change.formed:
        end, far = sorted(bond, key=lambda atom: (graph.degrees[atom], numbers[atom]))
        for centre in set(graph.neighbours[end]) - {far}:
            is_straight = graph.cosines(np.array([(end, centre, far)]))[0] < _STRAIGHT
            if is_straight and (side := branch(graph, centre, end)) is not None and not side[far]:
                axis = np.cross(graph.elements.vectors(x)[centre, end], random.normal(size=3))
                x = swung(graph, x, centre, axis, side, _BEND)
    return x


def _out_of_plane(graph: BondGraph, change: BondChange, random: np.random.Generator) -> Doubles:
    """A group that leaves a flat atom is swung out of its plane, in which a trajectory would stay as on a ridge."""
    x, moving = graph.x, {atom for bond in change.formed for atom in bond}
    for centre, end in (each for bond in change.broken for each in (bond, bond[::-1])):
        others, side = [k for k in graph.neighbours[centre] if k != end], branch(graph, centre, end)
        if (
            others
            and end in moving
            and graph.is_double[centre].any()
            and side is not None
            and side.sum() <= len(side) / 2
        ):
            arms = graph.elements.vectors(x)[centre]
            normal = np.cross(arms[end], arms[others[0]]) + 1e-3 * random.normal(size=3)
            x = swung(graph, x, centre, np.cross(arms[end], normal), side, _TILT * random.choice([-1, 1]))
    return x


def branch(graph: BondGraph, centre: int, end: int) -> np.ndarray | None:
    """The atoms on the far side of a bond; None if it is in a ring, or some are fixed."""
    cut = graph.adjacency.copy()
    cut[centre, end] = cut[end, centre] = False
    labels = pieces(cut)
    side = labels == labels[end]
    return side if not side[centre] and graph.elements.is_free[side].all() else None


def lined_up(graph: BondGraph, change: BondChange, random: np.random.Generator, afresh: bool) -> Doubles:
    bent = _bent(BondGraph(graph.elements, _arranged(graph, change, random, afresh)), change, random)
    return _out_of_plane(BondGraph(graph.elements, bent), change, random)


def _arranged(graph: BondGraph, change: BondChange, random: np.random.Generator, afresh: bool) -> Doubles:
    """A geometry of the same species. Unless it is drawn `afresh`, it stays near the graph's own, or is that."""
    is_rigid = not _free_rotors(graph) and len(graph.molecules) == 1
    if is_rigid or graph.elements.is_substrate.all() or not (afresh or np.any(change.gaps(graph) > _READY + 0.5)):
        return graph.x
    field = _field_of_approach(graph, change)
    found = [] if afresh else [field.relaxed(graph.x)]
    if afresh or found[0][0] > _STRAINED:
        for _ in range(_RANDOM_STARTS // 2 if afresh else _RANDOM_STARTS):
            strain, x = field.relaxed(_shaken(graph, change, random))
            found.append((strain + _STRAINED, x))
    for _, x in sorted(found, key=lambda each: each[0]):
        lined = BondGraph(graph.elements, x)
        if lined.bonds == graph.bonds and 1 in graph.hands_under(lined, np.arange(len(graph.elements))):
            return x
    return graph.x
