"""Force calls beside Sella: the distinct transition states that each finds from one relaxed structure."""

import contextlib
import os
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np

import nh_mpi


def _systems() -> dict[str, Callable[[], Any]]:
    from ase import Atoms
    from ase.build import molecule
    from ase.calculators.emt import EMT
    from ase.cluster import Icosahedron
    from tblite.ase import TBLite

    ring = [[2.15 * np.cos(0.4 * np.pi * k), 2.15 * np.sin(0.4 * np.pi * k), 0] for k in range(5)]
    return {
        "Cu7": lambda: Atoms("Cu7", [*ring, [0, 0, 1.3], [0, 0, -1.3]], calculator=EMT()),
        "Cu13": lambda: Atoms("Cu13", Icosahedron("Cu", 2).positions, calculator=EMT()),
        "H2CO": lambda: Atoms(molecule("H2CO"), calculator=TBLite(method="GFN2-xTB", verbosity=0)),
    }


class _Spent(Exception):
    pass


def _is_transition_state(atoms: Any) -> bool:
    """By a whole Hessian, free of charge. Fragments that have drifted apart do not count."""
    x, rows = atoms.get_positions().ravel(), []
    for step in 5e-3 * np.eye(len(x)):
        sides = []
        for sense in (1, -1):
            atoms.set_positions((x + sense * step).reshape(-1, 3))
            sides.append(atoms.get_forces().ravel())
        rows.append((sides[1] - sides[0]) / 1e-2)
    values = np.linalg.eigvalsh((np.array(rows) + np.transpose(rows)) / 2)
    return np.sum(values < -0.02) == 1 and np.sum(np.abs(values) <= 0.02) <= 6


def sella_saddles(make: Callable[[], Any], start: np.ndarray, calls: int, push: float, seed: int) -> list[int]:
    """Searches from the start, displaced at random. Returns the calls after which each new one was found."""
    from sella import Sella

    random, energies, atoms = np.random.default_rng(seed), list[float](), make()
    left, calculate, spent = [calls], atoms.calc.calculate, list[int]()

    def counted(*args: Any, **keywords: Any) -> None:
        left[0] -= 1
        if left[0] < 0:
            raise _Spent
        calculate(*args, **keywords)

    atoms.calc.calculate = counted
    while left[0] > 0:
        atoms.set_positions(start + random.normal(0, push, start.shape))
        with contextlib.suppress(Exception):
            if Sella(atoms, order=1, logfile=os.devnull).run(fmax=1e-3, steps=150):
                energy, check = atoms.get_potential_energy(), make()
                check.set_positions(atoms.positions)
                if all(abs(energy - each) > 2e-4 for each in energies) and _is_transition_state(check):
                    energies.append(energy)
                    spent.append(calls - left[0])
    return spent


def beside_sella(seeds: range, budgets: tuple[int, ...] = (500, 1000, 2000)) -> None:
    from ase.optimize import BFGS

    print("| system | calls | Sella, with its best push | nh_mpi | ratio |")
    for name, make in _systems().items():
        atoms = make()
        BFGS(atoms, logfile=None).run(fmax=1e-3)
        start, problem = atoms.get_positions(), nh_mpi.Problem.from_atoms(atoms)
        pushes = [[sella_saddles(make, start, budgets[-1], push, seed) for seed in seeds] for push in (0.15, 0.35)]
        for calls in budgets:
            theirs = max(median(sum(each <= calls for each in spent) for spent in runs) for runs in pushes)
            runs = [nh_mpi.search(problem, index=(0, 1), max_calls=calls, seed=seed, progress=False) for seed in seeds]
            ours = median(np.sum(run.index == 1) for run in runs)
            print(f"| {name} | {calls} | {theirs:g} | {ours:g} | {ours / max(theirs, 1):.1f} |", flush=True)
