"""`rates` beside ASE's vibrations and thermochemistry, textbook statistical factors, and PyGT."""

import math
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from launching import summary_of

import nh_mpi
from nh_mpi.network.passage import log_passage_times

Outcomes = Iterator[tuple[bool, str]]
TEMPERATURE, PRESSURE, WAVENUMBERS, ELECTRONVOLTS = 298.15, 101325.0, 5.0, 0.005
_STIFF = 10.0  # eV; ASE wants every mode of a saddle, and this one adds only its zero-point energy


def _xtb(**keys: Any) -> Any:
    from tblite.ase import TBLite

    return TBLite(verbosity=0, **keys)


def _ase_frequencies(atoms: Any, count: int, index: int) -> np.ndarray:
    """The imaginary one and the highest. ASE projects no rigid motion out."""
    from ase.vibrations import Vibrations

    with tempfile.TemporaryDirectory() as folder:
        free = np.setdiff1d(range(len(atoms)), [k for each in atoms.constraints for k in each.get_indices()])
        (vibrations := Vibrations(atoms, free, name=folder)).run()
        found = vibrations.get_frequencies()
    found = np.sort(found.real - found.imag)
    return np.append(found[:index], found[len(found) - count + index :])


def _ase_gibbs(atoms: Any, frequencies: np.ndarray, index: int, symmetry: int, spin: float) -> float:
    from ase import thermochemistry, units

    quanta, energy = np.append(frequencies[index:] * units.invcm, [_STIFF] * index), atoms.get_potential_energy()
    if atoms.pbc.any():
        judge = thermochemistry.HarmonicThermo(quanta, energy - index * _STIFF / 2)
        return judge.get_helmholtz_energy(TEMPERATURE, verbose=False) + units.kB * TEMPERATURE * math.log(symmetry)
    geometry = "linear" if len(quanta) == 3 * len(atoms) - 5 else "nonlinear"
    judge = thermochemistry.IdealGasThermo(quanta, geometry, energy - index * _STIFF / 2, atoms, symmetry, spin)
    return judge.get_gibbs_energy(TEMPERATURE, PRESSURE, verbose=False)


class _Judged:
    """A result with its rates, and ASE's frequencies for each of its rows."""

    def __init__(self, path: Path, template: Any) -> None:
        self.summary = nh_mpi.rates(path, calculator=template.calc, progress=False)
        self.result, self.template, self.theirs, self.miss = nh_mpi.load(path), template, {}, 0.0
        with h5py.File(path) as file:
            self.ours = [each[np.isfinite(each)] for each in file["points/frequencies"]]

    def gibbs(self, row: int, symmetry: int, spin: float = 0.0) -> float:
        index, self.template.positions = self.result.index[row], self.result.x[row].reshape(-1, 3)
        theirs = _ase_frequencies(self.template, len(self.ours[row]), index)
        self.miss = max(self.miss, np.abs(theirs - self.ours[row]).max())
        return _ase_gibbs(self.template, theirs, index, symmetry, spin)

    def verdict(self, name: str, *errors: float) -> tuple[bool, str]:
        error = max(map(abs, errors))
        text = f"{name}: frequencies within {self.miss:.2f} cm⁻¹ of ASE's, free energies within {1000 * error:.2f} meV"
        return self.miss <= WAVENUMBERS and error <= ELECTRONVOLTS, text


def _molecule(name: str) -> Any:
    from ase.build import molecule

    atoms = molecule(name)
    atoms.calc = _xtb()
    return atoms


def _single_molecules(work: Path) -> Outcomes:
    for name, symmetry, spin in (("CO2", 2, 0), ("HCN", 1, 0), ("CH4", 12, 0), ("C6H6", 12, 0), ("CH3", 6, 0.5)):
        nh_mpi.search(atoms := _molecule(name), starts=1, out=(path := work / f"{name}.h5"), progress=False)
        judged = _Judged(path, atoms)
        yield judged.verdict(name, judged.gibbs(0, symmetry, spin) - judged.summary["species"][0]["gibbs"])


def _two_molecules(work: Path) -> Outcomes:
    from ase.optimize import BFGS

    path, atoms, apart = work / "H2CO.h5", _molecule("H2CO"), 0.0
    nh_mpi.react(atoms, break_="1-2,1-3", form="2-3", seed=1, out=path, progress=False)
    for name, symmetry in (("CO", 1), ("H2", 2)):
        BFGS(alone := _molecule(name), logfile=None).run(1e-3)
        apart += _ase_gibbs(alone, _ase_frequencies(alone, 1, 0), 0, symmetry, 0)
    judged = _Judged(path, atoms)
    reaction, start = judged.summary["reactions"][0], judged.gibbs(0, 2)
    top = judged.gibbs(reaction["row"], 1)
    errors = top - start - reaction["gibbs_barrier"], top - apart - reaction["reverse_gibbs_barrier"]
    yield judged.verdict("H2CO to H2 + CO", judged.summary["species"][1]["gibbs"] - apart, *errors)


def _factor(name: str, judged: _Judged, expected: int) -> tuple[bool, str]:
    """The rate over Eyring's from ASE's free energies, in which nothing has a symmetry."""
    from ase import units

    reaction, kt = judged.summary["reactions"][0], units.kB * TEMPERATURE
    plain = kt * units._e / units._hplanck * math.exp((judged.gibbs(0, 1) - judged.gibbs(reaction["row"], 1)) / kt)
    ratio = reaction["k_forward"] / plain
    is_good = reaction["degeneracy"] == expected and abs(ratio / expected - 1) < 0.05
    return is_good, f"{name}: {reaction['degeneracy']:g} paths, and {ratio:.3f} times the rate without symmetry"


def _statistical_factors(work: Path) -> Outcomes:
    from ase.build import add_adsorbate, fcc100, fcc111
    from ase.calculators.emt import EMT
    from ase.constraints import FixAtoms

    for name, expected in (("C2H6", 2), ("NH3", 1)):
        path, atoms = work / f"{name}.h5", _molecule(name)
        nh_mpi.search(atoms, window=0.5, max_calls=200, seed=1, out=path, progress=False)
        yield _factor(name, _Judged(path, atoms), expected)
    for build, site, expected in ((fcc100, "hollow", 4), (fcc111, "fcc", 3)):
        slab, path = build("Al", (3, 3, 3), vacuum=5), work / f"{site}.h5"
        add_adsorbate(slab, "Au", 2.0, site)
        slab.set_constraint(FixAtoms(range(18)))
        slab.calc = EMT()
        nh_mpi.search(slab, depth=1, window=0.6, max_calls=600, seed=1, out=path, progress=False)
        judged, name = _Judged(path, slab), f"Au on {build.__name__}"
        judged.summary["reactions"] = [each for each in judged.summary["reactions"] if each["from"] == 0]
        hops = [each for each in judged.summary["reactions"] if _moves_only_adatom(judged.result.x, each["row"])]
        judged.summary["reactions"] = hops
        yield _factor(name, judged, expected)
        yield judged.verdict(name, judged.gibbs(0, 1) - judged.summary["species"][0]["gibbs"])


def _moves_only_adatom(x: np.ndarray, row: int) -> bool:
    """In an exchange, a second atom rises from the surface."""
    return np.sort(x[row, 2::3])[-2] < np.sort(x[0, 2::3])[-2] + 0.3


def _pentane(work: Path) -> Outcomes:
    path = work / "pentane.h5"
    nh_mpi.search("smiles:CCCCC", calculator=_xtb(), window=0.25, max_calls=1500, seed=1, out=path, progress=False)
    (species,) = nh_mpi.rates(path, calculator=_xtb(), progress=False)["species"]
    shares = ", ".join(f"{each:.1%}" for each in species["populations"])
    yield species["degeneracies"] == [1, 4, 2, 4], f"pentane: degeneracies {species['degeneracies']}, shares {shares}"


def thermochemistry(work: Path) -> Outcomes:
    for check in (_single_molecules, _two_molecules, _statistical_factors, _pentane):
        yield from check(work)


def _linear_solve(rates: Any, first: int, last: int) -> float:
    """`rates` has the rate from each column to each row."""
    matrix = np.diag(rates.sum(axis=0)) - rates.T
    matrix[last], ones = np.arange(len(matrix)) == last, 1.0 * (np.arange(len(matrix)) != last)
    return np.linalg.solve(matrix, ones)[first]


def _beside_pygt(folder: Path) -> Outcomes:
    import PyGT

    minima, saddles = (np.loadtxt(folder / f"{kind}.data") for kind in ("min", "ts"))
    first, last = (int(np.loadtxt(folder / f"min.{name}")[1]) - 1 for name in "AB")
    for beta in (0.1, 1.0, 5.0, 15.0):
        weights, fluxes = (-beta * each[:, 0] - each[:, 1] / 2 - np.log(each[:, 2]) for each in (minima, saddles))
        ends = saddles[:, 3:5].astype(int) - 1
        ours = np.exp(log_passage_times(weights, ends, fluxes - math.log(2 * math.pi), first, last))
        with warnings.catch_warnings(action="ignore"):
            branching, rates, waits, *_, kept = PyGT.io.load_ktn(str(folder), beta=beta)
            pair = (np.cumsum(kept) - 1)[[first, last]]
            theirs = np.ravel(PyGT.mfpt.compute_MFPT(*pair, np.asarray(branching.todense()), waits, block=1))[::-1]
            solved = _linear_solve(rates.toarray(), *pair)
        error = np.abs(ours / theirs - 1).max()
        text = f"1/kT = {beta}: {ours[0]:.6e}, within {error:.0e} of PyGT both ways; a linear solve gives {solved:.6e}"
        yield error < 1e-6, text


def _lj38(path: Path, seconds: float) -> tuple[bool, str]:
    if not path.exists():
        summary_of(
            2, "lj", "N=38", "--index", "0..1", "--window", 7, "--seed", 1, "--wall-time", seconds, "--out", path
        )
    result = nh_mpi.load(path)
    fcc, icosahedral = (int(np.abs(result.energy - each).argmin()) for each in (-173.928427, -173.252378))
    times = []
    for temperature in (0.15, 0.1):
        began = time.monotonic()
        summary = summary_of(2, "rates", path, "--temperature", temperature, "--from", icosahedral, "--to", fcc)
        times.append(time.monotonic() - began)
    text = f"LJ38, {len(result):,} rows: {times[0]:.1f} s, and {times[1]:.1f} s for kT = 0.1, at which the rate is"
    return times[0] < 60, f"{text} {summary['rate']:.3e}"


def passage_times(reference: Path, work: Path, seeds: int, seconds: float) -> Outcomes:
    yield from _beside_pygt(reference / "kinetic-network")
    yield _lj38(work / "lj38-map.h5", seconds)
