"""What a result file says of its atoms, without a calculator."""

from typing import Any

import numpy as np

from nh_mpi.atoms.elements import stored_elements
from nh_mpi.atoms.normal_modes import NormalModes, free_modes, free_motions, mass_weighted_curvatures, normal_modes
from nh_mpi.chemistry.thermochemistry import UNIT_WAVENUMBER
from nh_mpi.compiled.arrays import Doubles, Ints
from nh_mpi.errors import InputError
from nh_mpi.models.electrons import Electrons, lowest_multiplicity, settle_electrons
from nh_mpi.models.structures import species_of
from nh_mpi.spaces.cell.space import Cell
from nh_mpi.spaces.cluster.space import Cluster
from nh_mpi.storage.layout import ProblemRecord
from nh_mpi.storage.structures import stored_atoms
from nh_mpi.storage.vibrations import Spectrum

_IMAGE_ERRORS, _CELL_ERROR = 3.0, 0.02  # a symmetry of a cell holds within so many of a point's errors, and so many Å


def _spectrum(
    hessian: Doubles, modes: NormalModes, rigid: Doubles, masses: Doubles, index: int, weight: float
) -> Spectrum:
    """A curvature of doubtful sign counts as negative only if the expected `index` needs it."""
    squares = mass_weighted_curvatures(hessian, rigid, masses)
    negatives = max(int(np.sum(modes.values < -modes.doubt)), min(index, int(np.sum(squares < 0))))
    return Spectrum(UNIT_WAVENUMBER * np.sign(squares) * np.sqrt(np.abs(squares)), negatives, weight)


class System:
    """The atoms' masses, electrons and symmetry."""

    def __init__(self, problem: ProblemRecord) -> None:
        space, atoms = problem.space, stored_atoms(problem, np.zeros(problem.space.n))
        assert isinstance(space, Cluster | Cell)
        self.space, self.masses, self.elements = space, atoms.get_masses(), stored_elements(problem)
        if not np.all(self.masses > 0):
            raise InputError(f"an atom of {problem.title} has no mass, so there are no frequencies")
        self.is_gas, self.has_mirrors = isinstance(space, Cluster), space.mirror_image(np.zeros(space.n)) is not None
        self.noise: float = problem.identity.get("noise", {}).get("force", 0.0)
        self.species: Ints = species_of(np.array(space.species), self.masses)  # an isotope breaks a symmetry
        stated = problem.identity.get("electrons")
        charge, multiplicity = Electrons(**stated) if stated else settle_electrons(atoms).electrons
        self.charge: Any = charge or 0
        self.multiplicity = multiplicity or lowest_multiplicity(atoms, self.charge)
        self.formula: str = atoms.get_chemical_formula()

    def free_spectrum(self, hessian: Doubles, x: Doubles, gradient: Doubles, index: int, atoms: Any) -> Spectrum:
        """Of these atoms alone, as a gas."""
        modes, group = free_modes(hessian, x, gradient, self.species[atoms].tolist(), self.noise)
        weight = (2 if group.is_chiral and self.has_mirrors else 1) / group.rotations
        return _spectrum(hessian, modes, free_motions(x, group.is_linear), self.masses[atoms], index, weight)

    def held_spectrum(self, hessian: Doubles, x: Doubles, gradient: Doubles, index: int, rigid: Doubles) -> Spectrum:
        """In a cell or beside fixed atoms. Only x has the fixed atoms too."""
        assert isinstance(self.space, Cell)
        is_free, places = self.elements.is_free, x.reshape(-1, 3).copy()
        modes = normal_modes(hessian, places[is_free].ravel(), gradient, rigid, self.noise)
        places[is_free] = modes.x.reshape(-1, 3)
        order = self.space.symmetry_order(places.ravel(), _IMAGE_ERRORS * modes.error + _CELL_ERROR)
        return _spectrum(hessian, modes, rigid, self.masses[is_free], index, 1 / order)
