"""Which of the molecules that have been taken apart are one compound, and which one conformer."""

import dataclasses

import numpy as np

from nh_mpi.atoms.elements import free_elements
from nh_mpi.chemistry.graphs import BondGraph
from nh_mpi.kinetics.system import System
from nh_mpi.spaces.cluster.space import cluster_space
from nh_mpi.storage.vibrations import filled

Key = tuple[int, int]  # a row, and the number of one of its molecules
_SAME_WITHIN, _SAME_ENERGY = 0.15, 0.005  # Å and eV, between two relaxations of one conformer


class _Molecule:
    """With its atoms in the order of their kinds, so that two of one formula can be compared."""

    def __init__(self, system: System, key: Key, record: np.void) -> None:
        order = np.argsort(system.species[record["atoms"]], kind="stable")
        atoms = np.flatnonzero(record["atoms"])[order]
        self.key, self.energy, self.x = key, record["energy"], filled(record["x"]).reshape(-1, 3)[order].ravel()
        self.species = tuple(system.species[atoms].tolist())
        self.formula = self.species, int(record["charge"]), int(record["multiplicity"])
        elements = free_elements(system.elements.numbers[atoms])
        self.graph, self._has_mirrors = BondGraph(elements, self.x), system.has_mirrors

    def is_compound_of(self, other: "_Molecule") -> bool:
        if self.formula != other.formula:
            return False
        return len(self.species) < 3 or bool(self.graph.hands(other.graph) & {1, -1 if self._has_mirrors else 1})

    def is_conformer(self, other: "_Molecule") -> bool:
        if len(self.species) == 1:
            return True
        space = dataclasses.replace(cluster_space(self.species, 1.0), mirrors=self._has_mirrors)
        return abs(self.energy - other.energy) < _SAME_ENERGY and space.overlays(self.x, other.x, _SAME_WITHIN)


class Compounds:
    """Each conformer is known by the key under which it was first added."""

    def __init__(self, system: System) -> None:
        self._system, self._conformers = system, list[list[_Molecule]]()
        self.compound: dict[Key, int] = {}
        self.conformer: dict[Key, Key] = {}

    def add(self, key: Key, record: np.void) -> None:
        molecule, known = _Molecule(self._system, key, record), self._conformers
        number = next((k for k, each in enumerate(known) if molecule.is_compound_of(each[0])), len(known))
        if number == len(known):
            known.append([])
        if (first := next(filter(molecule.is_conformer, known[number]), molecule)) is molecule:
            known[number].append(molecule)
        self.compound[key], self.conformer[key] = number, first.key

    def conformers(self, compound: int) -> list[Key]:
        return [each.key for each in self._conformers[compound]]
