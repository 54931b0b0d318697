"""Force calls from a reactant to a product, and from a guess to its saddle, beside Sella and its usual partners."""

import contextlib
import csv
import logging
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean, median

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator
from ase.io import read, write
from ase.mep import NEB
from ase.optimize import FIRE
from ase.units import Hartree, kcal, mol
from rdkit import Chem
from rdkit.Chem import AllChem

import nh_mpi
from benchmarks.judging import FMAX, Counted, OutOfCalls, counted_for, index_of, joins, normal_modes

_MOST_CALLS, _ALLOWED = 1000, 0.1  # and eV above the known saddle


def _at(atoms: Atoms, x: np.ndarray) -> Atoms:
    return Atoms(atoms.numbers, x.reshape(-1, 3), info=atoms.info)


def _by_sella(guess: Atoms, calculator: Counted) -> Atoms | None:
    from sella import Sella

    saddle = Atoms(guess.numbers, guess.positions, info=guess.info, calculator=calculator)
    with contextlib.suppress(Exception, OutOfCalls), warnings.catch_warnings(action="ignore"):
        if Sella(saddle, internal=True, logfile=None).run(FMAX, 300):
            return saddle
    return None


def _top_of_geodesic(reactant: Atoms, product: Atoms, calculator: Counted) -> Atoms:
    from geodesic_interpolate.geodesic import Geodesic
    from geodesic_interpolate.interpolation import redistribute

    symbols = reactant.get_chemical_symbols()
    path = Geodesic(symbols, redistribute(symbols, [reactant.positions, product.positions], 9))
    path.smooth()
    return max((_at(reactant, x) for x in path.path[1:-1]), key=calculator.get_potential_energy)


def _top_of_band(reactant: Atoms, product: Atoms, calculator: Counted) -> Atoms:
    images = [_at(reactant, each.positions) for each in [reactant] * 6 + [product]]
    band = NEB(
        images, climb=True, method="improvedtangent", allow_shared_calculator=True, remove_rotation_and_translation=True
    )
    band.interpolate("idpp")
    for each in images:
        each.calc = calculator
    FIRE(band, logfile=None).run(0.5, 100)
    return images[band.imax]


def _top_of_string(reactant: Atoms, product: Atoms, calculator: Counted) -> Atoms:
    """ML-FSM's freezing string, with 18 nodes in internal coordinates and two steps for each."""
    from mlfsm.cos import FreezingString
    from mlfsm.opt import CartesianOptimizer

    logging.getLogger().setLevel(logging.WARNING)  # its import has turned on every note
    string = FreezingString(_at(reactant, reactant.positions), _at(product, product.positions), 18, "ric", 50)
    optimizer = CartesianOptimizer(calculator, "L-BFGS-B", maxiter=2, maxls=3, dmax=0.05)
    while string.growing:
        string.grow()
        string.optimize(optimizer)
    return (string.r_string + string.p_string)[int(np.argmax(string.r_energy + string.p_energy))]


PEERS: dict[str, Callable[[Atoms, Atoms, Counted], Atoms]] = {
    "geodesic": _top_of_geodesic,
    "neb": _top_of_band,
    "string": _top_of_string,
}


def _peer(name: str, reactant: Atoms, product: Atoms, top: float) -> int | None:
    """A peer is given the atom mapping."""
    calculator = counted_for(reactant, _MOST_CALLS)
    with contextlib.suppress(Exception, OutOfCalls):
        saddle = _by_sella(PEERS[name](reactant, product, calculator), calculator)
        if saddle and calculator.log[-1][0] <= top and joins([saddle], reactant, product):
            return len(calculator.log)
    return None


def _ours(reactant: Atoms, product: Atoms, top: float, seed: int, judged: bool) -> tuple[int | None, int, str]:
    """The calls until the route's saddles had converged, if it is right; all calls; and a remark."""
    calculator = counted_for(reactant)
    with tempfile.TemporaryDirectory() as folder:
        write(target := Path(folder, "product.xyz"), _at(product, product.positions))
        options = {"fmax": FMAX, "max_calls": _MOST_CALLS, "seed": seed, "progress": False}
        result = nh_mpi.react(_at(reactant, reactant.positions), calculator=calculator, to=target, **options)
    if not (route := result.summary.get("route")):
        return None, len(calculator.log), result.summary["stop_reason"]
    excess = result.energy[route].max() - top + _ALLOWED
    remark = f"{excess:+.3f} eV in {len(route)} step{'s' if len(route) > 1 else ''}"
    if judged and not joins([_at(reactant, result.x[row]) for row in route], reactant, product):
        return None, len(calculator.log), f"{remark}, but the judge finds other ends"
    calls = max(calculator.calls_until(result.energy[row]) for row in route)
    return calls if excess <= _ALLOWED else None, len(calculator.log), remark


def _is_chosen(name: str, only: list[str]) -> bool:
    return not only or any(each in name for each in only)


def _tally(name: str, calls: list[int | None]) -> str:
    found = [each for each in calls if each]
    return f"{name}: {len(found)} of {len(calls)}, median {median(found) if found else '-'} calls"


def reactions(data: Path, seeds: range, peers: list[str], only: list[str], judged: bool = True) -> None:
    with open(data / "reactions/cases.tsv") as stream:
        cases = [each for each in csv.DictReader(stream, delimiter="\t") if _is_chosen(each["name"], only)]
    tallies: dict[str, list[int | None]] = {}
    for case in cases:
        reactant, saddle, product = read(data / f"reactions/{case['name']}.xyz", ":")
        top, is_degenerate = saddle.get_potential_energy() + _ALLOWED, case["degenerate"] == "yes"
        for seed in seeds:
            order = np.arange(len(product)) if is_degenerate else np.random.default_rng(seed).permutation(len(product))
            calls, whole, remark = _ours(reactant, product[order], top, seed, judged)
            print(f"{case['name']:20} seed {seed}: saddle {calls or '-':>4}, whole {whole:4}; {remark}", flush=True)
            tallies.setdefault("degenerate" if is_degenerate else "until the saddle", []).append(calls)
            if not is_degenerate:
                tallies.setdefault("whole command", []).append(calls and whole)
        for name in () if is_degenerate else peers:
            tallies.setdefault(f"{name} and Sella", []).append(calls := _peer(name, reactant, product, top))
            print(f"{'':20} {name} and Sella: {calls or '-'}", flush=True)
    print(*(_tally(*each) for each in tallies.items()), sep="\n")


def _has_index_one(saddle: Atoms) -> bool:
    saddle.calc = counted_for(saddle)
    return index_of(normal_modes(saddle)[0]) == 1


def guesses(data: Path, with_sella: bool, only: list[str], judged: bool = True) -> None:
    for name in ("baker", "hermes"):
        ours, whole, theirs = list[int | None](), list[int | None](), list[int | None]()
        for guess in read(data / f"guesses/{name}.xyz", ":"):
            if not _is_chosen(f"{name} {guess.info['name']}", only):
                continue
            calculator = counted_for(guess)
            result = nh_mpi.refine(
                guess, calculator=calculator, fmax=FMAX, max_calls=_MOST_CALLS, seed=1, progress=False
            )
            (row,), (ending,) = result.summary["saddles"], result.summary["endings"]
            is_found = row is not None and (not judged or _has_index_one(_at(guess, result.x[row])))
            ours.append(calculator.calls_until(result.energy[row]) if is_found else None)
            whole.append(len(calculator.log) if is_found else None)
            saddle = _by_sella(guess, calculator := counted_for(guess, _MOST_CALLS)) if with_sella else None
            theirs.append(len(calculator.log) if saddle and _has_index_one(saddle) else None)
            counts = (each[-1] or "-" for each in (ours, whole, theirs))
            print("{:28} {:>4}, whole {:>4}, Sella {:>4}; {}".format(guess.info["name"], *counts, ending), flush=True)
        print(_tally(name, ours), _tally("with its index and both ends", whole), sep="; ")
        if ratios := [one / other for one, other in zip(ours, theirs, strict=True) if one and other]:
            print(f"{_tally('Sella', theirs)}; ours over Sella's, geometric mean: {geometric_mean(ratios):.2f}")


def hartree_fock(data: Path, only: list[str]) -> None:
    """Baker's guesses at HF/3-21G: directly, and by way of the GFN2-xTB saddle."""
    from benchmarks.hartree_fock import HartreeFock

    tallies: dict[str, list[int | None]] = {"from the guess": [], "from the xTB saddle": []}
    for guess in read(data / "guesses/baker.xyz", ":"):
        if not _is_chosen(guess.info["name"], only):
            continue
        electrons, options = (guess.info["charge"], guess.info["multiplicity"]), {"seed": 1, "progress": False}
        with tempfile.TemporaryDirectory() as folder:
            cheap = nh_mpi.refine(guess, calculator=counted_for(guess), out=Path(folder, "xtb.h5"), **options)
            for way, source in zip(tallies, (guess, cheap), strict=True):
                if source is cheap and cheap.summary["saddles"] == [None]:
                    tallies[way].append(None)
                    continue
                calculator = Counted(*electrons, inner=HartreeFock(*electrons))
                result = nh_mpi.refine(source, calculator=calculator, stop_at=1, max_calls=200, **options)
                miss = result.energy[0] / Hartree - guess.info["hf_321g_hartree"] if len(result) else np.nan
                calls = calculator.calls_until(result.energy[0]) if len(result) else None
                tallies[way].append(calls if abs(miss) < 5e-5 else None)
                print(f"{guess.info['name']:28} {way:20} {calls} calls, {miss:+.6f} hartree", flush=True)
    print(*(_tally(*each) for each in tallies.items()), sep="\n")


class _ForceField(Calculator):
    """RDKit's UFF, which costs little beside our own work."""

    implemented_properties = ("energy", "forces")

    def __init__(self, smiles: str) -> None:
        super().__init__()
        self._molecule = Chem.AddHs(Chem.MolFromSmiles(smiles))
        self._molecule.AddConformer(Chem.Conformer(self._molecule.GetNumAtoms()))

    def calculate(self, atoms: Atoms, properties: object = None, changes: object = None) -> None:
        super().calculate(atoms)
        self._molecule.GetConformer().SetPositions(atoms.positions)
        field, unit = AllChem.UFFGetMoleculeForceField(self._molecule), kcal / mol
        self.results = {"energy": unit * field.CalcEnergy(), "forces": -unit * np.reshape(field.CalcGrad(), (-1, 3))}


def own_time() -> None:
    """The time between calls, while a zigzag chain of about 30 or 200 atoms is taken to a saddle."""
    for carbons in (10, 66):
        rise = np.arange(carbons)[:, None] * (1.27, 0, 0)
        side = (-1) ** np.arange(carbons)[:, None]
        hydrogens = rise[:, None] + side[:, None] * np.array([(0, 1.05, 0.88), (0, 1.05, -0.88)])
        chain = rise + side * (0, 0.43, 0)
        ends = chain[[0, -1]] + [(-1.0, 0, 0), (1.0, 0, 0)] - side[[0, -1]] * (0, 0.45, 0)
        places = np.vstack([chain, ends[:1], hydrogens.reshape(-1, 3), ends[1:]])
        atoms, calculator = Atoms(f"C{carbons}H{2 * carbons + 2}", places), Counted(inner=_ForceField("C" * carbons))
        atoms.rattle(0.05)
        with tempfile.TemporaryDirectory() as folder:
            options = {"calculator": calculator, "out": Path(folder, "chain.h5"), "seed": 1, "progress": False}
            set_up = nh_mpi.refine(atoms, max_calls=1, **options).summary["function_calls"]
            nh_mpi.refine(atoms, max_calls=set_up + 40, **options)
        gaps = 1e3 * np.array(calculator.gaps[set_up + 2 :])
        print(f"{len(atoms)} atoms: {gaps.mean():.1f} ms for a call")
