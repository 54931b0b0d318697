"""How atoms look in every picture: Jmol's colours, covalent radii, and a side from which few hide others."""

import numpy as np

from nh_mpi.atoms.elements import BONDED
from nh_mpi.compiled.arrays import Doubles, Ints
from nh_mpi.errors import import_extra
from nh_mpi.spaces.cell.space import Cell, nearest_images
from nh_mpi.spaces.cluster.space import Cluster
from nh_mpi.storage.layout import ProblemRecord

_MODEL_COLOUR, _MODEL_RADIUS = "#80d1e3", 1.06  # argon's, for the atoms of a pair potential
_BALL, _LEAST_BALL = 0.4, 0.12  # a ball's radius is this share of the covalent one, plus so many Å
_SUBSTRATE_BALL = 0.9  # share; a surface is drawn nearly filled, and without bonds
_LEAST_REACH = 0.45  # Å, so that H₂ has its bond
_LAYER, _SHOWN_DEPTH = 0.6, 3.0  # Å: how rough one layer is, and how far below the surface atoms are still drawn
_TILT = np.linalg.qr([[1.0, 0.15, 0.3], [-0.1, 1.0, 0.35], [-0.3, -0.4, 1.0]])[0]
_TILT *= np.sign(np.diag(_TILT))


def has_atoms(problem: ProblemRecord) -> bool:
    return isinstance(problem.space, Cluster | Cell) and not problem.is_sweep


class AtomStyle:
    """Lengths are in Å; a model's atoms are scaled to argon's size. Two within the sum of their `reach` are bonded."""

    def __init__(self, problem: ProblemRecord) -> None:
        space, count = problem.space, len(problem.names)
        assert isinstance(space, Cluster | Cell)
        self.symbols = list(problem.names)
        self.axes = np.reshape(space.axes if isinstance(space, Cell) else (), (-1, 3))
        self._focus = space.free[0] if isinstance(space, Cell) else 0
        if "calculator" in problem.identity:
            data = import_extra("ase.data", "ase")
            numbers = np.array([data.atomic_numbers.get(name, 0) for name in problem.names])
            shades = import_extra("ase.data.colors", "ase").jmol_colors.take(numbers, axis=0, mode="clip")
            self.colours = ["#" + bytes(np.rint(255 * each).astype(np.uint8)).hex() for each in shades]
            radii, self._stretch = data.covalent_radii[numbers], 1.0
        else:
            self.colours, radii = [_MODEL_COLOUR] * count, np.full(count, _MODEL_RADIUS)
            self._stretch = 2 * _MODEL_RADIUS / space.bond
        is_filled = np.full(count, len(self.axes) > 0) & (radii > _MODEL_RADIUS)
        self.balls = np.where(is_filled, _SUBSTRATE_BALL * radii, _BALL * radii + _LEAST_BALL)
        self.reach = np.where(is_filled, 0.0, np.maximum(BONDED * radii, _LEAST_REACH))

    def _facing(self) -> Doubles:
        """Turns a slab's normal towards the eye, with the first axis across."""
        across = self.axes[0] / np.linalg.norm(self.axes[0])
        normal = np.cross(*self.axes[:2]) if len(self.axes) > 1 else np.cross(across, np.eye(3)[abs(across).argmin()])
        normal *= np.copysign(1 / np.linalg.norm(normal), normal[np.abs(normal).argmax()])
        return np.column_stack([across, np.cross(normal, across), normal])

    def posed(self, frames: Doubles, main: int = 0) -> Doubles:
        """(frames, atoms, 3), moved as one body: a cluster's `main` frame on its broad side, a cell's from above."""
        places = frames.reshape(len(frames), -1, 3) * self._stretch
        if len(self.axes):  # the atoms that move are in the middle, and none jumps across the cell
            moves = nearest_images(places - places[main], self.axes)
            focus = np.linalg.norm(moves, axis=2).max(axis=0).argmax() if len(places) > 1 else self._focus
            apart = places[main] - places[main, focus]
            places = (self._wrapped(apart) + moves) @ self._facing()
            return places - places[main].mean(axis=0)
        places = places - places[main].mean(axis=0)
        turn = np.linalg.eigh(places[main].T @ places[main])[1][:, ::-1]
        return places @ (turn * [1, 1, np.linalg.det(turn)]) @ _TILT  # never the mirror image

    def _wrapped(self, apart: Doubles) -> Doubles:
        """Into one cell around the origin. Each cut is in a wide gap far from it, such as a slab's vacuum."""
        shares = apart @ np.linalg.pinv(self.axes)
        for axis, along in zip(self.axes, shares.T, strict=True):
            ordered = np.sort(along % 1)
            gaps = np.diff(ordered, append=1.0)
            middles = ordered + gaps / 2
            cut = middles[np.argmax(gaps * np.sin(np.pi * middles) ** 2)]
            apart = apart - np.outer(np.ceil(along - cut), axis)
        return apart

    def in_sight(self, places: Doubles) -> Ints:
        """Of one posed frame: all of a cluster, or a cell's two upper layers and what lies on them."""
        if not len(self.axes):
            return np.arange(len(places))
        heights = places[:, 2]
        company = (np.abs(heights[:, None] - heights) < _LAYER).sum(axis=1)
        return np.flatnonzero(heights > heights[2 * company >= company.max()].max() - _SHOWN_DEPTH)

    def bonds(self, places: Doubles) -> Ints:
        """(k, 2)"""
        is_near = np.linalg.norm(places[:, None] - places, axis=2) < self.reach[:, None] + self.reach
        return np.argwhere(np.triu(is_near & np.outer(self.reach > 0, self.reach > 0), 1))
