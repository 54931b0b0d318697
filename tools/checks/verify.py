"""Looks for false points, wrong indices and duplicates in a phi4 or lj file. It uses nothing of nh_mpi."""

import json
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial.distance import pdist, squareform

BATCH = 2000


def lattice_terms(x: np.ndarray, parameters: dict) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    side, n = parameters["N"], x.shape[1]
    unit = np.eye(n).reshape(n, side, side)
    around = sum(np.roll(unit, shift, axis) for shift in (1, -1) for axis in (1, 2)).reshape(n, n)
    linear, cubic = parameters["J"] * (4 * np.eye(n) - around) - parameters["mu2"] * np.eye(n), parameters["lambda"] / 6
    energy = np.sum(cubic / 4 * x**4 + x * (x @ linear) / 2, axis=1)
    return energy, cubic * x**3 + x @ linear, linear + 3 * cubic * x[:, None] ** 2 * np.eye(n)


def cluster_terms(x: np.ndarray, _: dict) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Hessian has its rigid motions lifted to a large positive value."""
    count, n = x.shape
    atoms = x.reshape(count, -1, 3)
    apart = atoms[:, :, None] - atoms[:, None]
    r = np.linalg.norm(apart, axis=3) + np.diag(np.full(n // 3, np.inf))
    first, second = -48 * r**-13 + 24 * r**-7, 624 * r**-14 - 168 * r**-8
    along = np.einsum("pija,pijb->pijab", apart, apart) / r[..., None, None] ** 2
    blocks = -(second[..., None, None] * along + (first / r)[..., None, None] * (np.eye(3) - along))
    blocks[:, range(n // 3), range(n // 3)] = -blocks.sum(axis=2)
    centred = atoms - atoms.mean(axis=1, keepdims=True)
    motions = [np.broadcast_to(axis, atoms.shape) for axis in np.eye(3)] + [
        np.cross(axis, centred) for axis in np.eye(3)
    ]
    rigid = np.stack(motions, axis=3).reshape(count, n, 6).astype(float)
    basis, sizes, _ = np.linalg.svd(rigid, full_matrices=False)
    basis = basis * (sizes > 1e-6)[:, None]
    hessian = blocks.transpose(0, 1, 3, 2, 4).reshape(count, n, n) + 100 * basis @ basis.transpose(0, 2, 1)
    return (
        np.sum(2 * (r**-12 - r**-6), axis=(1, 2)),
        np.sum((first / r)[..., None] * apart, axis=2).reshape(count, n),
        hessian,
    )


def root_is_within(terms: Callable, parameters: dict, x: np.ndarray, radius: float, index: int) -> bool:
    """Whether Newton's method in extended precision finds a root of this index within a row's stated error.

    With an eigenvalue of 1e-10, the rounding of a gradient in doubles alone makes a Newton step of 1e-5.
    """
    root = x.astype(np.longdouble)
    for _ in range(10):
        _, gradient, hessian = (each[0].astype(float) for each in terms(root[None], parameters))
        step = np.linalg.solve(hessian, gradient)
        root -= step
    near = np.all(np.abs(root - x) <= radius * (1 + np.abs(x)))
    return bool(near and np.abs(step).max() < 1e-7 and np.sum(np.linalg.eigvalsh(hessian) < 0) == index)


def path_ends(saddle: np.ndarray) -> list[float]:
    """The energies at which the two steepest-descent paths from a cluster's transition state end."""

    def terms(x: np.ndarray) -> list[np.ndarray]:
        return [each[0] for each in cluster_terms(x[None], {})]

    push = 1e-3 * np.linalg.eigh(terms(saddle)[2])[1][:, 0]
    settings = {"method": "LSODA", "jac": lambda _, x: -terms(x)[2], "rtol": 1e-6, "atol": 1e-7}
    paths = [solve_ivp(lambda _, x: -terms(x)[1], (0, 300), saddle + each, **settings) for each in (push, -push)]
    return sorted(terms(path.y[:, -1])[0] for path in paths)


def lattice_distance(a: np.ndarray, b: np.ndarray) -> float:
    side = round(len(a) ** 0.5)
    a, b = a.reshape(side, side), b.reshape(side, side)
    if np.abs(np.sort(np.abs(a), axis=None) - np.sort(np.abs(b), axis=None)).max() > 1e-3:
        return np.inf
    turned = np.array([sign * np.rot90(each, k) for each in (a, a.T) for k in range(4) for sign in (1, -1)])
    return min(np.abs(np.roll(turned, shift, (1, 2)) - b).max(axis=(1, 2)).min() for shift in np.ndindex(side, side))


def cluster_distance(a: np.ndarray, b: np.ndarray) -> float:
    """Distances alone will not do: two points of LJ7, of index 1 and 3, have exactly the same ones."""
    distances = [pdist(x.reshape(-1, 3)) for x in (a, b)]
    one, other = (np.concatenate([np.sort(each), np.linalg.eigvalsh(squareform(each))]) for each in distances)
    return np.abs(one - other).max()


def verify(path: Path) -> dict[str, float]:
    with h5py.File(path) as file:
        problem = json.loads(file["run/problem"][()])
        points = {name: dataset[...] for name, dataset in file["points"].items()}
    x, lattice = points["x"], problem["identity"]["model"] == "phi4"
    terms, distance = (lattice_terms, lattice_distance) if lattice else (cluster_terms, cluster_distance)
    faults, energies, softest = {"false": 0, "wrong_index": 0, "duplicates": 0}, [np.empty(0)], np.inf
    parameters, rough, errors = problem["identity"]["parameters"], 0, np.empty(len(x))
    for first in range(0, len(x), BATCH):
        rows = slice(first, first + BATCH)
        energy, gradient, hessian = terms(x[rows], parameters)
        values, vectors = np.linalg.eigh(hessian)
        steps = np.abs(np.einsum("pij,pi->pj", vectors, gradient) / values).max(axis=1)
        errors[rows] = steps + 1e-13 / np.abs(values).min(axis=1)  # the second term is for rounding
        wrong = np.abs(gradient).max(axis=1) > 1e-9
        for k in np.flatnonzero((steps > 1e-5) & ~points["singular"][rows]):
            rough += 1
            wrong[k] |= not root_is_within(
                terms, parameters, *(points[name][first + k] for name in ("x", "radius", "index"))
            )
        faults["false"] += int(np.sum(wrong | (np.abs(energy - points["energy"][rows]) > 1e-9)))
        faults["wrong_index"] += int(
            np.sum(((values < 0).sum(axis=1) != points["index"][rows]) & ~points["index_uncertain"][rows])
        )
        energies.append(energy)
        softest = min(softest, np.abs(values).min())
    energy = np.concatenate(energies)
    order, close = np.argsort(energy), 0
    ends = np.searchsorted(energy[order], energy[order] + 1e-9)
    for k in np.flatnonzero(ends > np.arange(len(x)) + 1):
        for other in order[k + 1 : ends[k]]:
            a, b = x[order[k]], x[other]
            apart = distance(a, b) if problem["symmetry"] else np.abs(a - b).max()
            # Beside a fold, two true points lie arbitrarily close.
            resolved = apart > 1e-8 + 1000 * (errors[order[k]] + errors[other])
            faults["duplicates"] += bool(apart < 1e-4 and not resolved)
            close += bool(apart < 1e-4 and resolved)
    notes = {"rough": rough, "close": close, "singular": int(points["singular"].sum())}
    return faults | notes | {"softest": float(f"{softest:.2g}")}


def is_sound(findings: dict[str, float]) -> bool:
    return not (findings["false"] or findings["wrong_index"] or findings["duplicates"])
