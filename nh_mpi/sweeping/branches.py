"""A branch: the piece of a curve of roots between two events, along which the parameter rises.

Its points are scaled, with the parameter last. Every point of one branch has the same index, stability and copies.
"""

import operator
from dataclasses import dataclass

import numpy as np

from nh_mpi.compiled.arrays import Doubles

# Why a branch ends.
RANGE, EDGE, SINGULAR_POINT, REGULAR_POINT, LOOSE = range(5)
_INTERPOLATION = 3e-3  # of a step: how far the true curve may lie from the cubic through its ends


@dataclass(frozen=True)
class Branch:
    points: Doubles  # (k, n + 1)
    tangents: Doubles  # of unit length
    energy: Doubles  # (k,)
    residual: Doubles
    level: int  # the Morse index or the number of unstable eigenvalues; -1 without either
    copies: int
    ends: tuple[int, int]

    @property
    def low(self) -> float:
        return float(self.points[0, -1])

    @property
    def high(self) -> float:
        return float(self.points[-1, -1])

    def at(self, p: float) -> tuple[Doubles, float]:
        """The point at this parameter, and how far off it may be."""
        k = min(max(int(np.searchsorted(self.points[:, -1], p)), 1), len(self.points) - 1)
        length = float(np.linalg.norm(self.points[k] - self.points[k - 1]))
        rows = np.array([*self.points[k - 1 : k + 1], *(length * self.tangents[k - 1 : k + 1])])
        last, low, high = rows[:, -1].tolist(), 0.0, 1.0
        for _ in range(36):
            u = (low + high) / 2
            weights = (1 + 2 * u) * (1 - u) ** 2, u * u * (3 - 2 * u), u * (1 - u) ** 2, u * u * (u - 1)
            low, high = (u, high) if sum(map(operator.mul, weights, last)) < p else (low, u)
        return weights @ rows, _INTERPOLATION * length + 1e-7

    def part(self, low: float, high: float) -> "Branch":
        """A cut end lies at a regular point, which is interpolated."""
        p = self.points[:, -1]
        first, last = np.searchsorted(p, (low, high))
        rows = slice(max(first - (low > p[0]), 0), last + 1)
        points, ends = self.points[rows].copy(), list(self.ends)
        for k, cut in ((0, low), (-1, high)):
            if p[0] < cut < p[-1]:
                points[k], ends[k] = self.at(cut)[0], REGULAR_POINT
        parts = self.tangents[rows], self.energy[rows], self.residual[rows]
        return Branch(points, *parts, self.level, self.copies, (ends[0], ends[1]))
