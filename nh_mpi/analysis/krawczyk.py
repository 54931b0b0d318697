"""The proof for one point.

With a box X about c and any matrix Y, let K = c - Y F(c) + (I - Y J(X)) (X - c). If K lies strictly inside X, then F
has exactly one root in X, and J is regular throughout X (Krawczyk 1969).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import qr

from nh_mpi.analysis.enclosures import Ball, Enclosure, arb, flint
from nh_mpi.compiled.arrays import Doubles

PRECISIONS = (128, 256, 1024)  # bits
_BOX = 1e-10


@dataclass(frozen=True)
class Proof:
    distance: float  # bounds the root's distance from the stored point, in each variable, relative to scale + |x|
    radius: float  # of the box in which the root is unique, likewise
    energy: float
    index: int  # -1 if there is no potential, or its inertia could not be proved


class NoRootNearby(Exception):
    """Newton's method leads away from the stored point."""


def _floats(matrix: Any) -> Doubles:
    return np.array([float(each) for each in matrix.entries()]).reshape(matrix.nrows(), -1)


def _rigid_motions(x: Any) -> list[list[Any]]:
    """(3N, 6): the translations and rotations of a cluster."""
    rows = []
    for a, b, c in zip(x[0::3], x[1::3], x[2::3], strict=True):
        rows += [[1, 0, 0, 0, c, -b], [0, 1, 0, -c, 0, a], [0, 0, 1, b, -a, 0]]
    return rows


def is_linear(x: Doubles) -> bool:
    atoms = x.reshape(-1, 3)
    sizes = np.linalg.svd(atoms - atoms.mean(axis=0), compute_uv=False)
    return bool(sizes[1] < 1e-7 * sizes[0])


def _inertia(hessian: Any) -> int:
    """By Sylvester's law, from a congruent matrix that is diagonally dominant for every Hessian in the box."""
    values, vectors = np.linalg.eigh(_floats(hessian))
    basis = flint.arb_mat((vectors / np.sqrt(np.abs(values) + 1e-300)).tolist())
    rows = (basis.transpose() * hessian * basis).tolist()
    if all(abs(row[i]) > sum(abs(each) for j, each in enumerate(row) if j != i) for i, row in enumerate(rows)):
        return sum(row[i] < 0 for i, row in enumerate(rows))
    return -1


class _Attempt:
    """One point at one precision. A cluster has six coordinates held, which between them stop every rigid motion."""

    def __init__(self, enclose: Enclosure, x: Doubles, scale: Doubles, cluster: bool) -> None:
        self.enclose, self.stored, self.sizes = enclose, x, scale + np.abs(x)
        self.held = qr(np.array(_rigid_motions(x)).T, pivoting=True)[2][:6].tolist() if cluster else []
        self.free = [i for i in range(len(x)) if i not in self.held]
        self.move_to([arb(each) for each in x.tolist()])

    def _reduced(self, x: list[Ball]) -> tuple[Ball, Any, Any]:
        energy, f, jacobian = self.enclose(x)
        return (
            energy,
            flint.arb_mat([[f[i]] for i in self.free]),
            flint.arb_mat([[jacobian[i][j] for j in self.free] for i in self.free]),
        )

    def move_to(self, centre: list[Ball]) -> None:
        self.centre = centre
        self.energy, f, jacobian = self._reduced(centre)
        self.identity = jacobian**0
        self.inverse = jacobian.mid().solve(self.identity, algorithm="approx").mid()
        self.step = self.inverse * f
        self.step_size = float(np.max(np.abs(_floats(self.step)[:, 0]) / self.sizes[self.free]))
        if not all(self.step[k, 0].rad() < _BOX * self.sizes[i] for k, i in enumerate(self.free)):
            self.step_size = math.inf  # too few bits to know the step

    def newton(self, furthest: float) -> None:
        centre = list(self.centre)
        for k, i in enumerate(self.free):
            centre[i] = (centre[i] - self.step[k, 0]).mid()
        if not self._distance(centre, 0.0) < furthest:
            raise NoRootNearby
        self.move_to(centre)

    def _distance(self, centre: list[Ball], radius: float) -> float:
        shifts = np.array([float(abs(c - x).upper()) for c, x in zip(centre, self.stored.tolist(), strict=True)])
        return float(np.max(shifts / self.sizes) + radius) * (1 + 1e-6)

    def test(self, radius: float, potential: bool) -> Proof | None:
        radii, box = (radius * self.sizes).tolist(), list(self.centre)
        for i in self.free:
            box[i] = box[i] + arb(0, radii[i])
        jacobian = self._reduced(box)[2]
        image = (self.identity - self.inverse * jacobian) * flint.arb_mat(
            [[arb(0, radii[i])] for i in self.free]
        ) - self.step
        if not all(abs(image[k, 0]) < radii[i] for k, i in enumerate(self.free)):
            return None
        if self.held:  # forces have no sum and no torque; if this is regular, those on the held coordinates vanish too
            motions = _rigid_motions(box)
            if not abs(flint.arb_mat([motions[i] for i in self.held]).det()) > 0:
                return None
        return Proof(
            self._distance(self.centre, radius), radius, float(self.energy), _inertia(jacobian) if potential else -1
        )


def prove(
    enclose: Enclosure, x: Doubles, scale: Doubles, cluster: bool, potential: bool, furthest: float
) -> Proof | None:
    """Tries a box about the stored point, and then ever smaller ones about a refined one, with ever more bits.

    The root must lie within `furthest` of the stored point, relative to scale + |x|.
    """
    proof = None
    for bits in PRECISIONS:
        with flint.ctx.workprec(bits):
            try:
                attempt = _Attempt(enclose, x, scale, cluster)
                radius = _BOX if bits == PRECISIONS[0] else 2.0 ** (-bits / 4)
                for _ in range(12):
                    if attempt.step_size < radius / 4 or not math.isfinite(attempt.step_size):
                        break
                    attempt.newton(furthest)
                proof = attempt.test(radius, potential) or proof
            except ZeroDivisionError:  # the Jacobian is singular at this precision
                continue
        if proof and (proof.index >= 0 or not potential):
            break
    return proof
