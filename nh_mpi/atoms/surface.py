"""A structure's energy surface over its free coordinates, with its calls counted and its bonds at hand."""

import functools
import math
from typing import Any

import numpy as np
import scipy  # its parts load at their first use, so other searches do not wait for them

from nh_mpi.atoms.bonds import Neighbours, Pairs
from nh_mpi.atoms.elements import BONDED, Elements, elements_of, pieces
from nh_mpi.compiled.arrays import Doubles, Ints
from nh_mpi.errors import RunError
from nh_mpi.models.callbacks import users_traceback
from nh_mpi.models.constraints import held_columns
from nh_mpi.models.contract import Structure
from nh_mpi.models.structures import VACUUM, placed_in
from nh_mpi.spaces.cell.space import nearest_images
from nh_mpi.spaces.cluster.space import Cluster
from nh_mpi.spaces.space import Space
from nh_mpi.turns import Halted, turns

_RETRIES = 2  # of a call that fails; an SCF often succeeds from a fresh guess
_MOST_FAILURES = 30  # in a row; then the calculator always fails
_DECAY = 8.0  # of a bond's stiffness with its relative stretch
_NEAR = 1.8  # times a pair's bond length; further pairs have no stiffness to speak of
_LOOSE = 1.7  # likewise
DENSE = 120  # coordinates; up to here, whole matrices and their eigenvalues cost less than sparse ones
_MOST_DIRECTED_BONDS = 4  # an atom with more neighbours is in a metal, where angles cost little
_NEARBY, _UNHINDERED = 1e-4, 1e-8  # Å; so much of a rigid motion may lie along fixed directions, so near a point


class CalculatorFailed(Exception):
    """The calculator has no answer here, which ends one curve."""


class OutOfCalls(Exception):
    """The task has used all the force calls that it was allowed."""


class Surface:
    """The energy and gradient of a structure as a function of its free coordinates, and its bonds."""

    def __init__(self, structure: Structure, space: Space, noise: float) -> None:
        structure = placed_in(structure, space)
        self.structure, self.space, self.noise = structure, space, noise
        self._held = None if structure.held is None else held_columns(structure.held)
        self.free, self.moving, self.n = np.flatnonzero(structure.is_free), structure.moving, len(structure.moving)
        self.calls, self.failures, self.allowed = 0, 0, math.inf
        self.is_halted = False  # another thread may set it
        self._failures_in_a_row = 0
        start, positions = structure.x[self.moving], structure.x.reshape(-1, 3)
        distances = np.linalg.norm(nearest_images(positions[self.free, None] - positions, structure.axes), axis=2)
        stretches = distances / (structure.radii[self.free, None] + structure.radii)
        radii = structure.radii * np.median(np.sort(stretches)[:, 1])
        self._neighbours = Neighbours(structure.is_free, radii, structure.axes)
        self.bond = float(np.median(np.sort(distances)[:, 1]))
        self._latest = start, self._neighbours.within(structure.x, _NEAR)
        self._column = 3 * (np.cumsum(structure.is_free) - 1).clip(0)  # of each free atom's first coordinate
        self._loosest = _LOOSE
        while not self.holds_together(start):  # a complex, or a molecule above a surface
            self._loosest *= 1.4

    @functools.cached_property
    def elements(self) -> Elements:
        return elements_of(self.structure)

    @functools.cached_property
    def has_molecules(self) -> bool:
        return self.elements.has_molecules(self.structure.x)

    def widest_gap(self, x: Doubles) -> float:
        """From any molecule to the nearest other; zero if there is only one."""
        distances = self.elements.distances(self.whole(x))
        labels = pieces(distances < BONDED * self.elements.lengths)
        gaps = np.where(labels[:, None] != labels, distances, np.inf).min(axis=1)
        return max(gaps[labels == each].min() for each in np.unique(labels)) if labels.any() else 0.0

    @functools.cached_property
    def gap_at_start(self) -> float:
        return self.widest_gap(self.structure.x[self.moving])

    def whole(self, x: Doubles) -> Doubles:
        """With the fixed atoms. Whatever x has along a fixed direction is left out."""
        result = self.structure.x.copy()
        if self._held is not None:
            x = result[self.moving] + self.structure.allowed(x - result[self.moving])
        result[self.moving] = x
        return result

    def __call__(self, x: Doubles) -> tuple[float, Doubles]:
        """The energy and its gradient."""
        first = self.structure.calculation.first
        if first and not len(self.structure.axes) and np.array_equal(first[0], self.whole(x)):
            return first[1], self.structure.allowed(first[2][self.moving])
        for _ in range(1 + _RETRIES):
            if self.calls >= self.allowed:
                raise OutOfCalls
            turns.give_way()
            if self.is_halted:
                raise Halted
            self.calls += 1
            try:
                energy, gradient = self.structure.calculation.checked(self.whole(x))
            except Exception as error:
                self.failures, self._failures_in_a_row = self.failures + 1, self._failures_in_a_row + 1
                if self._failures_in_a_row >= _MOST_FAILURES:
                    told = users_traceback(error)
                    raise RunError(f"the calculator failed {_MOST_FAILURES} times in a row:\n{told}") from None
            else:
                self._failures_in_a_row = 0
                return energy, self.structure.allowed(gradient[self.moving])
        raise CalculatorFailed

    def pairs(self, x: Doubles, reach: float) -> Pairs:
        if reach > _NEAR:
            return self._neighbours.within(self.whole(x), reach)
        if x is not self._latest[0]:
            self._latest = x, self._neighbours.within(self.whole(x), _NEAR)
        i, j, apart, stretch = self._latest[1]
        kept = stretch < reach
        return Pairs(i[kept], j[kept], apart[kept], stretch[kept])

    def coordination(self, x: Doubles) -> Ints:
        """Each atom's bonds; of a fixed atom, only those to free ones."""
        bonds = self.pairs(x, BONDED)
        return np.bincount(np.append(bonds.i, bonds.j), minlength=len(self.structure.radii))

    def exposed(self, x: Doubles, atoms: int) -> Ints:
        """The coordinates of so many free atoms: those with the fewest bonds, and among equals those near the first."""
        positions, coordination = x.reshape(-1, 3), self.coordination(x)[self.free]
        distances = np.linalg.norm(
            nearest_images(positions - positions[coordination.argmin()], self.structure.axes), axis=1
        )
        return (3 * np.lexsort((distances, coordination))[:atoms, None] + np.arange(3)).ravel()

    def fragments(self, i: Ints, j: Ints) -> Ints:
        """Labels the atoms by the fragment that these bonds join them to. All fixed atoms are one fragment."""
        from scipy.sparse.csgraph import connected_components

        fixed, count = np.flatnonzero(~self.structure.is_free), len(self.structure.radii)
        i, j = np.append(i, fixed[1:]), np.append(j, fixed[:-1])
        graph = scipy.sparse.coo_array((np.ones(len(i)), (i, j)), shape=(count, count))
        return connected_components(graph, directed=False)[1]

    def holds_together(self, x: Doubles, slack: float = 1.0) -> bool:
        return any(not self.fragments(*self.pairs(x, reach)[:2]).any() for reach in (BONDED, slack * self._loosest))

    def is_in_touch(self, x: Doubles) -> bool:
        """A start may hold a molecule far above a surface, but at a minimum the pieces must feel each other."""
        i, j, apart, stretch = self.pairs(x, self._loosest)
        near = (stretch < BONDED) | (np.linalg.norm(apart, axis=1) < VACUUM)
        return not self.fragments(i[near], j[near]).any()

    def _shifts_and_turns(self, x: Doubles) -> Doubles:
        whole = self.whole(x)
        if isinstance(self.space, Cluster):  # it turns about the origin
            whole -= np.tile(whole.reshape(-1, 3).mean(axis=0), len(self.free))
        motions = self.space.rigid_motions(whole)
        return np.array(motions)[self.moving] if motions else np.zeros((self.n, 0))

    def rigid_motions(self, x: Doubles) -> Doubles:
        """(n, k) orthonormal directions that are not searched: those that change nothing, and the fixed ones."""
        motions = self._shifts_and_turns(x)
        if self._held is not None and motions.size:
            # At x itself a turn may just graze an atom's plane, and be hindered only as it goes on.
            nearby = self._shifts_and_turns(x + _NEARBY * np.sin(np.arange(self.n) ** 2 + 1))
            _, sizes, mixtures = np.linalg.svd(self._held.T @ nearby)
            motions = motions @ mixtures[np.sum(sizes > _UNHINDERED) :].T
            motions -= self._held @ (self._held.T @ motions)
        if motions.size:
            vectors, sizes, _ = np.linalg.svd(motions, full_matrices=False)
            motions = vectors[:, sizes > 1e-2 * max(sizes[0], 1.0)]  # a molecule so near a line does not turn about it
        return motions if self._held is None else np.column_stack([motions, self._held])

    def _b_matrix(self, atoms: list[Ints], derivatives: list[Doubles]) -> Any:
        """Wilson's B matrix of internal coordinates, from their derivatives (count, 3) by each of their atoms."""
        ends, width = np.stack(atoms, axis=1)[:, :, None], 3 * len(atoms)
        entries, columns = (
            np.stack(derivatives, axis=1) * self.structure.is_free[ends],
            self._column[ends] + np.arange(3),
        )
        parts = entries.ravel(), columns.ravel(), width * np.arange(len(ends) + 1)
        matrix = scipy.sparse.csr_array(parts, shape=(len(ends), self.n))
        return matrix.toarray() if self.n <= DENSE else matrix

    def wilson_b_matrices(self, x: Doubles) -> tuple[Any, Any]:
        """Of bonds and of angles, weighted after Lindh. Each BᵀB is a term of the model Hessian, and costs no call."""
        i, j, apart, stretch = self.pairs(x, _NEAR)
        distance = np.linalg.norm(apart, axis=1, keepdims=True)
        unit, weight = apart / distance, np.exp(-0.5 * _DECAY * (stretch - 1))[:, None]
        stretching = self._b_matrix([i, j], [weight * unit, -weight * unit])
        bonds = np.bincount(np.append(j, i), np.tile(weight[:, 0] > 0.35, 2))[np.append(j, i)]
        arms = np.flatnonzero(np.tile(stretch < 1.5, 2) & (bonds <= _MOST_DIRECTED_BONDS))
        centre, tip = np.append(j, i)[arms], np.append(i, j)[arms]
        unit, weight, distance = np.vstack([unit, -unit])[arms], weight[arms % len(i)], distance[arms % len(i)]
        a, b = np.nonzero(np.triu(centre[:, None] == centre, 1))
        cosine = np.sum(unit[a] * unit[b], axis=1, keepdims=True)
        size = self.bond * np.minimum(weight[a], 1.5) * np.minimum(weight[b], 1.5) / np.sqrt(1.05 - cosine**2)
        one, other = (size * (cosine * unit[p] - unit[q]) / distance[p] for p, q in ((a, b), (b, a)))
        return stretching, self._b_matrix([tip[a], tip[b], centre[a]], [one, other, -one - other])
