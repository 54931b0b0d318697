"""What a structure's elements say of its bonds."""

import functools
from dataclasses import dataclass

import numpy as np

from nh_mpi.compiled.arrays import Doubles, Ints
from nh_mpi.errors import import_extra
from nh_mpi.models.contract import Structure
from nh_mpi.spaces.cell.space import Cell, nearest_images
from nh_mpi.storage.layout import ProblemRecord

BONDED = 1.25  # times the sum of two covalent radii
_HYDROGEN_MOLECULE = 0.74  # Å; twice the covalent radius is too short for it
_NON_METALS = (1, 5, 6, 7, 8, 9, 14, 15, 16, 17, 32, 33, 34, 35, 52, 53)
_SHORTEST_BOND = 0.65  # of the sum of the radii; a model potential with shorter ones is no chemistry

Bond = tuple[int, int]  # the lower number first


@dataclass(frozen=True, eq=False)
class Elements:
    """The atoms of a system, apart from where they are."""

    numbers: Ints
    is_free: np.ndarray
    axes: Doubles  # (k, 3) the periodic ones

    def __len__(self) -> int:
        return len(self.numbers)

    @functools.cached_property
    def is_metal(self) -> np.ndarray:
        """True also for a noble gas, whose contacts have no direction either."""
        return ~np.isin(self.numbers, _NON_METALS)

    @functools.cached_property
    def is_substrate(self) -> np.ndarray:
        """In a cell or beside fixed atoms, the metals. In a cell, also every element of which some atom is fixed."""
        if len(self.axes):
            return self.is_metal | np.isin(self.numbers, self.numbers[~self.is_free])
        return self.is_metal & (not self.is_free.all())

    @functools.cached_property
    def lengths(self) -> Doubles:
        """(atoms, atoms): of single bonds."""
        radii, is_hydrogen = import_extra("ase.data", "ase").covalent_radii[self.numbers], self.numbers == 1
        return np.where(np.outer(is_hydrogen, is_hydrogen), _HYDROGEN_MOLECULE, radii[:, None] + radii)

    def nearest(self, apart: Doubles) -> Doubles:
        return nearest_images(apart, self.axes)

    def vectors(self, x: Doubles) -> Doubles:
        """(atoms, atoms, 3): from each atom to the nearest image of each other."""
        places = x.reshape(-1, 3)
        return self.nearest(places - places[:, None])

    def distances(self, x: Doubles) -> Doubles:
        """Infinite from an atom to itself."""
        vectors = self.vectors(x)
        distances = np.sqrt(np.einsum("ijk,ijk->ij", vectors, vectors))
        np.fill_diagonal(distances, np.inf)
        return distances

    def adjacency(self, x: Doubles) -> np.ndarray:
        return self.distances(x) < BONDED * self.lengths

    def has_molecules(self, x: Doubles) -> bool:
        """Whether some free atom that is no metal has a covalent bond."""
        stretches = (self.distances(x) / self.lengths)[self.is_free & ~self.is_substrate & ~self.is_metal]
        return bool(_SHORTEST_BOND < stretches.min(initial=np.inf) < BONDED)


def elements_of(structure: Structure) -> Elements:
    return Elements(structure.calculation.atoms.numbers, structure.is_free, structure.axes)


def free_elements(numbers: Ints) -> Elements:
    """Of a molecule by itself."""
    return Elements(numbers, np.ones(len(numbers), bool), np.zeros((0, 3)))


def stored_elements(problem: ProblemRecord) -> Elements:
    numbers, symbols = import_extra("ase.data", "ase").atomic_numbers, problem.identity["elements"]
    is_free = ~np.isin(np.arange(len(symbols)), problem.identity.get("structure", {}).get("fixed", []))
    axes = np.reshape(problem.space.axes if isinstance(problem.space, Cell) else (), (-1, 3))
    return Elements(np.array([numbers[each] for each in symbols]), is_free, axes)


def bonds_of(adjacency: np.ndarray) -> frozenset[Bond]:
    return frozenset((i, j) for i, j in np.argwhere(np.triu(adjacency)).tolist())


def pieces(adjacency: np.ndarray) -> Ints:
    """Labels each atom with the lowest atom that bonds lead to."""
    labels, (i, j) = np.arange(len(adjacency)), np.nonzero(adjacency)
    while (labels[i] != labels[j]).any():
        np.minimum.at(labels, labels[i], labels[j])
        labels = labels[labels]
    return labels
