"""Takes the molecules of one minimum apart, and relaxes each by itself."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nh_mpi.atoms.elements import free_elements
from nh_mpi.atoms.internal_state import state_kind
from nh_mpi.atoms.steps import PathAbandoned
from nh_mpi.atoms.surface import CalculatorFailed, Surface
from nh_mpi.chemistry.electron_shares import State, lowest_sharing, possible_states
from nh_mpi.chemistry.graphs import BondGraph
from nh_mpi.compiled.arrays import Doubles, Ints
from nh_mpi.errors import InputError, RunError
from nh_mpi.inputs.calculators import CLASSICAL
from nh_mpi.inputs.systems import remade_calculator
from nh_mpi.kinetics.system import System
from nh_mpi.models.electrons import Electrons, settle_electrons
from nh_mpi.models.from_calculators import Calculation
from nh_mpi.models.structures import atoms_model, insist
from nh_mpi.searching.locator import Locator, default_fmax
from nh_mpi.storage.vibrations import CALCULATOR_FAILS, IGNORES_ELECTRONS, NOT_STABLE, molecule_records
from nh_mpi.turns import Halted, turns

_FMAX = 1e-3  # eV/Å, for a molecule by itself; its soft frequencies then hold to a few cm⁻¹
_FELT = 1e-4  # eV; a charge or a spin that changes an energy by less was not taken in


class _Inseparable(Exception):
    """Its argument is the reason's number."""


class Separator:
    """Calls the whole system's calculator on some of its atoms."""

    def __init__(self, system: System, whole: Any, named: Any, surface_of: Callable[..., Surface]) -> None:
        """`whole` is an ase.Atoms with the calculator, and `named` that as the user gave it, if they did."""
        self._system, self._whole, self._named, self._surface_of = system, whole, named, surface_of
        self.calls, self.is_halted = 0, False

    def _count(self) -> None:
        turns.give_way()
        if self.is_halted:
            raise Halted
        self.calls += 1

    def _alone(self, atoms: Ints, x: Doubles, state: State) -> Any:
        molecule = self._whole[atoms]
        molecule.positions = x.reshape(-1, 3)
        molecule.set_initial_charges(None)
        molecule.set_initial_magnetic_moments(None)
        molecule = settle_electrons(molecule, Electrons(*state)).atoms
        molecule.calc = remade_calculator(molecule, self._named) or self._whole.calc
        return molecule

    def surface(self, atoms: Ints, x: Doubles, state: State) -> Surface:
        """Of two atoms or more."""
        self._count()
        try:
            model = atoms_model(self._alone(atoms, x, state), None)
        except (InputError, RunError):
            raise CalculatorFailed from None
        assert model.structure
        return self._surface_of(model.structure, model.space)

    def _energy(self, atoms: Ints, x: Doubles, state: State) -> float | None:
        try:
            return insist(Calculation(self._alone(atoms, x, state)), x, self._count)[0]
        except (InputError, RunError):
            return None

    def _states(self, molecules: list[Ints], places: Doubles) -> list[State]:
        """Those with the least energy, at the geometries that the molecules have together."""
        system, numbers = self._system, self._system.elements.numbers
        if system.charge % 1:
            raise _Inseparable(IGNORES_ELECTRONS)
        charge = int(system.charge)
        options = possible_states([int(numbers[each].sum()) for each in molecules], charge, system.multiplicity)
        if all(len(each) == 1 for each in options):
            return [each[0] for each in options]
        energies = [
            {
                state: energy
                for state in states
                if (energy := self._energy(atoms, places[atoms].ravel(), state)) is not None
            }
            for atoms, states in zip(molecules, options, strict=True)
        ]
        if (states := lowest_sharing(energies, charge, system.multiplicity)) is None:
            raise _Inseparable(CALCULATOR_FAILS)
        spreads = [np.ptp(list(each.values())) for each in energies if len(each) > 1]
        is_deaf = max(spreads, default=np.inf) < _FELT and type(self._whole.calc).__name__ not in CLASSICAL
        if is_deaf and (charge or system.multiplicity > 2):  # else it has the lowest neutral state, as it should
            raise _Inseparable(IGNORES_ELECTRONS)
        return states

    def _relaxed(self, atoms: Ints, x: Doubles, state: State) -> tuple[float, Doubles]:
        if len(atoms) == 1:
            if (energy := self._energy(atoms, x, state)) is None:
                raise CalculatorFailed
            return energy, x
        surface = self.surface(atoms, x, state)
        locator = Locator(surface, max(_FMAX, default_fmax(surface.noise, surface.n)))
        record = locator.minimum(state_kind(surface)(surface, x), [])[0][0]
        elements = free_elements(surface.elements.numbers)
        if not np.array_equal(elements.adjacency(x), elements.adjacency(record["x"])):
            raise _Inseparable(NOT_STABLE)
        return float(record["energy"]), record["x"]

    def separate(self, row: int, x: Doubles) -> np.ndarray:
        """A record for each molecule, or one with the reason why there is none."""
        places, molecules = x.reshape(-1, 3), BondGraph(self._system.elements, x).molecules
        records = molecule_records(len(molecules), len(places))
        records["row"] = row
        try:
            for record, atoms, state in zip(records, molecules, self._states(molecules, places), strict=True):
                record["energy"], record["x"][: 3 * len(atoms)] = self._relaxed(atoms, places[atoms].ravel(), state)
                record["atoms"][atoms], record["charge"], record["multiplicity"] = True, *state
                if len(atoms) == 1:
                    record["index"], record["weight"] = 0, 1.0
            return records
        except (_Inseparable, CalculatorFailed, PathAbandoned) as error:
            records = molecule_records(1, len(places))
            faults = {CalculatorFailed: CALCULATOR_FAILS, PathAbandoned: NOT_STABLE}
            records["row"], records["fault"] = row, faults.get(type(error)) or error.args[0]
            return records
