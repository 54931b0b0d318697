"""Free energies from harmonic frequencies, by ASE. Units are eV, u, Å and cm⁻¹."""

import math
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy import constants

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.errors import import_extra, missing_extra

BOLTZMANN, PLANCK = constants.k / constants.e, constants.h / constants.e  # eV/K and eV s
EV_PER_WAVENUMBER = 100 * constants.c * PLANCK
# Of a mode whose mass-weighted curvature is 1 eV/Å²/u.
UNIT_WAVENUMBER = math.sqrt(constants.e / constants.atomic_mass) / constants.angstrom / (200 * math.pi * constants.c)
# Grimme's quasi-RRHO (2012): below about this frequency, a mode has the entropy of a free rotor of at most this moment.
_SOFT, _LARGEST_ROTOR = 100.0, 1e-44 / (constants.atomic_mass * constants.angstrom**2)


class Thermal(NamedTuple):
    """What motion adds to an electronic energy. The enthalpy includes the zero-point energy."""

    zero_point: float
    enthalpy: float
    gibbs: float


def ase_thermochemistry() -> ModuleType:
    if not hasattr(module := import_extra("ase.thermochemistry", "chemistry"), "RRHOMode"):
        raise missing_extra("ASE 3.28 or later", "chemistry")
    return module


@np.errstate(over="ignore")  # of a frozen mode's Boltzmann factor, which rightly gives it no share
def harmonic_limit(frequencies: Doubles, temperature: float) -> Thermal:
    """For atoms that neither move off nor turn. No volume changes, so `gibbs` is Helmholtz's energy."""
    solid = ase_thermochemistry().HarmonicThermo(EV_PER_WAVENUMBER * frequencies)
    energy, free = solid.get_internal_energy(temperature, False), solid.get_helmholtz_energy(temperature, False)
    return Thermal(float(solid.get_ZPE_correction()), float(energy), float(free))


@np.errstate(over="ignore")
def ideal_gas(
    frequencies: Doubles, masses: Doubles, x: Doubles, is_linear: bool, temperature: float, pressure: float
) -> Thermal:
    """For one molecule as a rigid rotor, at a pressure in Pa. Its symmetry number and its spin are left out."""
    from ase import Atoms

    thermochemistry, quanta = ase_thermochemistry(), EV_PER_WAVENUMBER * frequencies
    geometry = "monatomic" if len(masses) == 1 else "linear" if is_linear else "nonlinear"
    atoms = Atoms(positions=x.reshape(-1, 3), masses=masses)
    gas = thermochemistry.IdealGasThermo(quanta, geometry, atoms=atoms, symmetrynumber=1, spin=0, vib_selection="all")
    modes = [thermochemistry.RRHOMode(each, _LARGEST_ROTOR, tau=_SOFT) for each in quanta]
    gains = [each.get_entropy(temperature, False) - each.get_vib_entropy_contribution(temperature) for each in modes]
    gibbs = gas.get_gibbs_energy(temperature, pressure, False) - temperature * sum(gains)
    return Thermal(float(gas.get_ZPE_correction()), float(gas.get_enthalpy(temperature, False)), float(gibbs))


def log_molar_volume(temperature: float, pressure: float) -> float:
    """Of an ideal gas, in L/mol."""
    return math.log(1000 * constants.R * temperature) - math.log(pressure)
