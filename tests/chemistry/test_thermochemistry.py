import math

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import molecule
from ase.thermochemistry import HarmonicThermo, IdealGasThermo
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from nh_mpi.chemistry.thermochemistry import harmonic_limit, ideal_gas
from nh_mpi.chemistry.tunnelling import log_eckart_factor


@pytest.mark.parametrize(
    ("atoms", "is_linear", "frequencies", "symmetry", "entropy", "heat"),
    [
        (Atoms("Ar"), False, [], 1, 154.85, 6.197),
        (Atoms("OCO", [(0, 0, -1.162), (0, 0, 0), (0, 0, 1.162)]), True, [667, 667, 1333, 2349], 2, 213.79, 9.365),
        (Atoms("OHH", [(0, 0, 0), (0, 0.757, 0.586), (0, -0.757, 0.586)]), False, [1595, 3657, 3756], 2, 188.84, 9.905),
    ],
)
def test_gases_have_their_standard_entropies_and_heat_contents(atoms, is_linear, frequencies, symmetry, entropy, heat):
    """CODATA's key values, in J/mol/K and kJ/mol."""
    gas = ideal_gas(np.array(frequencies, float), atoms.get_masses(), atoms.positions, is_linear, 298.15, 1e5)
    ours = ((gas.enthalpy - gas.gibbs) / 298.15 - units.kB * math.log(symmetry)) / (units.J / units.mol)
    assert ours == pytest.approx(entropy, abs=0.3)
    assert (gas.enthalpy - gas.zero_point) / (units.kJ / units.mol) == pytest.approx(heat, abs=0.03)


@pytest.mark.filterwarnings("error")
@given(st.floats(-3, 6))
def test_the_harmonic_limit_is_that_of_the_oscillators_partition_function(exponent):
    frequencies, kt = np.array([1.0, 60.0, 3000.0]), units.kB * 10**exponent
    quanta = frequencies * units.invcm
    expected = np.sum(quanta / 2 + kt * np.log(-np.expm1(-quanta / kt)))
    assert harmonic_limit(frequencies, 10**exponent).gibbs == pytest.approx(expected, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(
    ("atoms", "geometry", "frequencies"),
    [
        (Atoms("Ar"), "monatomic", []),
        (molecule("CO2"), "linear", [667, 667, 1333, 2349]),
        (molecule("H2O"), "nonlinear", [1595, 3657, 3756]),
    ],
)
@pytest.mark.parametrize(("temperature", "pressure"), [(20, 1e3), (298.15, 101325), (1500, 3e6)])
def test_stiff_molecules_agree_with_ase(atoms, geometry, frequencies, temperature, pressure):
    frequencies = np.array(frequencies, float)
    judge = IdealGasThermo(frequencies * units.invcm, geometry, atoms=atoms, symmetrynumber=1, spin=0)
    ours = ideal_gas(frequencies, atoms.get_masses(), atoms.positions, geometry == "linear", temperature, pressure)
    assert ours.zero_point == pytest.approx(judge.get_ZPE_correction(), abs=1e-6)
    assert ours.enthalpy == pytest.approx(judge.get_enthalpy(temperature, verbose=False), abs=1e-6)
    assert ours.gibbs == pytest.approx(judge.get_gibbs_energy(temperature, pressure, verbose=False), abs=1e-4)


def test_the_harmonic_limit_agrees_with_ase():
    frequencies = np.array([15.0, 60.0, 300.0])
    expected = HarmonicThermo(frequencies * units.invcm).get_helmholtz_energy(400, verbose=False)
    assert harmonic_limit(frequencies, 400).gibbs == pytest.approx(expected, abs=1e-6)


def test_a_soft_mode_has_the_entropy_of_a_free_rotor():
    water = molecule("H2O")

    def entropy(*frequencies):
        each = ideal_gas(np.array(frequencies), water.get_masses(), water.positions, False, 298.15, 1e5)
        return (each.enthalpy - each.gibbs) / (units.kB * 298.15)

    def rotor(moment):
        return 0.5 + math.log(8 * math.pi**3 * moment * units._k * 298.15 / units._hplanck**2) / 2

    assert entropy(1e-9) - entropy() == pytest.approx(rotor(1e-44), abs=1e-4)
    harmonic = HarmonicThermo([100 * units.invcm]).get_entropy(298.15, verbose=False) / units.kB
    halfway = (harmonic + rotor(units._hplanck / (8 * math.pi**2 * 1e4 * units._c))) / 2
    assert entropy(100.0) - entropy() == pytest.approx(halfway, abs=1e-4)


@pytest.mark.parametrize(("forward", "reverse", "quantum"), [(1.0, 1.0, 0.8), (0.7, 2.0, 1.1), (0.2, 0.3, 1.5)])
def test_eckarts_factor_agrees_with_schroedingers_equation(forward, reverse, quantum):
    """With ħ = m = 1, a wave that leaves to the right is integrated back through the barrier."""
    kt, a, b = 0.15, forward - reverse, (math.sqrt(forward) + math.sqrt(reverse)) ** 2
    width = math.sqrt(2 * forward * reverse / b) / quantum
    roots = (np.arange(300) + 0.5) / 300 * math.sqrt(forward + 25 * kt)
    left, right = np.sqrt(2 * roots**2), np.sqrt(2 * (roots**2 - a))

    def slopes(x, wave):
        y = 1 / (1 + math.exp(-x / width))
        return np.append(wave[300:], 2 * (a * y + b * y * (1 - y) - roots**2) * wave[:300])

    wave = solve_ivp(slopes, (20 * width, -20 * width), np.append(np.ones(300), 1j * right), rtol=1e-8, atol=1e-10).y
    transmission = right / left / np.abs((wave[:300, -1] + wave[300:, -1] / (1j * left)) / 2) ** 2
    expected = np.sum(transmission * np.exp((forward - roots**2) / kt) * 2 * roots) * (roots[1] - roots[0]) / kt
    assert math.exp(log_eckart_factor(forward, reverse, quantum, kt)) == pytest.approx(expected, rel=1e-4)


@given(st.floats(2, 6), st.floats(2, 6), st.floats(0.002, 0.03))
def test_a_high_and_wide_barrier_has_bells_factor(forward, reverse, quantum):
    half = quantum / 0.025 / 2
    assert math.exp(log_eckart_factor(forward, reverse, quantum, 0.025)) == pytest.approx(half / math.sin(half), 5e-3)


def test_deep_tunnelling_does_not_overflow():
    assert 4000 < log_eckart_factor(2.0, 3.0, 0.25, 0.0004) < 2.0 / 0.0004
    assert log_eckart_factor(-0.1, 3.0, 0.25, 0.025) == 0
