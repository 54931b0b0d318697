"""The gap between two exact minima: how wide it is, and the ways to try across it, in the order of their promise."""

import heapq
import importlib.util
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nh_mpi.atoms.nearest_copy import TELLING_ATOMS, nearest_copy
from nh_mpi.atoms.surface import Surface
from nh_mpi.chemistry.conformers import soft_motions
from nh_mpi.chemistry.film import fitted
from nh_mpi.chemistry.graphs import BondGraph
from nh_mpi.chemistry.mapping import mappings
from nh_mpi.compiled.arrays import Doubles
from nh_mpi.searching.force_tasks import Approach, Interpolation, Trial
from nh_mpi.searching.legs import Leg, ways
from nh_mpi.searching.turn_lists import Due
from nh_mpi.spaces.cluster.space import Cluster

_MOST_MAPPINGS, _MOST_TRIALS = 4, 12  # of a bond change
_FOR_A_REACTION = 2.0  # is added to its bond changes, so that any gap between conformers is narrower
_STAGGERED = 2.1  # radians from one conformer to the next
_TURNED = 0.5  # radians; a dihedral angle that differs by less needs no turn
_APPROACHES = 3  # from each side

Way = Trial | Interpolation | Approach | Due


class Gap(NamedTuple):
    """Its width is about the number of steps that it takes."""

    width: float
    ways: Iterator[Way]


def _reaction(one: BondGraph, other: BondGraph) -> Gap:
    def ranked() -> Iterator[tuple[float, Way]]:
        found, courses = mappings(one, other, _MOST_MAPPINGS), []
        for each in found:
            renumbered = BondGraph(one.elements, other.x.reshape(-1, 3)[each.atoms].ravel())
            handicap = itertools.repeat(max(each.handicap(found[0]), 0.0))
            courses.append(map(lambda way, more: (way[0] + more, way[1]), ways(Leg(one, renumbered, False)), handicap))
        yield from heapq.merge(*courses, key=lambda each: each[0])

    width = _FOR_A_REACTION + mappings(one, other, 1)[0].changes
    return Gap(width, (way for _, way in itertools.islice(ranked(), _MOST_TRIALS)))


def _turns_towards(row: int, graph: BondGraph, goal: Doubles) -> list[tuple[float, Due]]:
    """Those that bring a dihedral angle nearer to the goal's, with the radians to go, the furthest first."""
    found, other = [], BondGraph(graph.elements, goal)
    for motion in soft_motions(graph):
        atoms = np.array([motion.atoms])
        to_go = motion.sense * (other.torsions(atoms) - graph.torsions(atoms))[0] % (2 * np.pi)
        if _TURNED < to_go < np.pi + _TURNED:
            found.append((float(min(to_go, 2 * np.pi - to_go)), Due(row, motion)))
    return sorted(found, key=lambda each: (each[1].motion.is_lesser, -each[0]))


def _alternating(*lists: Sequence[Way]) -> list[Way]:
    return [way for each in itertools.zip_longest(*lists) for way in each if way]


def _conformers(surface: Surface, rows: tuple[int, int], graphs: list[BondGraph], goals: list[Doubles]) -> Gap:
    turns = [_turns_towards(*each) for each in zip(rows, graphs, goals, strict=True)]
    to_go = {due.motion.atoms: angle for angle, due in turns[0] if not due.motion.is_lesser}
    shift = np.linalg.norm((goals[0] - graphs[0].x).reshape(-1, 3), axis=1).mean() / surface.bond
    dues = _alternating(*([due for _, due in each] for each in turns))
    straight: list[Way] = [Interpolation(graphs[0].x, goals[0])] * _APPROACHES
    return Gap(min(sum(to_go.values()) / _STAGGERED + shift, _FOR_A_REACTION), iter(dues + straight))


def _copy_near(surface: Surface, x: Doubles, reference: Doubles) -> Doubles:
    """In a cell, the most exposed atoms tell which operation fits."""
    if isinstance(surface.space, Cluster):
        return nearest_copy(surface.space, x, reference)
    exposed = surface.exposed(reference[surface.moving], TELLING_ATOMS)[::3] // 3
    return nearest_copy(surface.space, x, reference, exposed)


def _rearrangement(surface: Surface, rows: tuple[int, int], ends: list[Doubles]) -> Gap:
    """Of atoms on a surface or in a cluster, or of a molecule that stays as it is."""
    goal = _copy_near(surface, ends[1], ends[0])

    def found() -> Iterator[Way]:
        goals = goal, _copy_near(surface, ends[0], ends[1])
        for turn in range(_APPROACHES):
            yield from (Approach(*each, turn) for each in zip(ends, goals, strict=True))
            if turn == 1:
                yield Interpolation(ends[0], goal)

    return Gap(float(np.linalg.norm(goal - ends[0])) / surface.bond, found())


def gap_between(surface: Surface, rows: tuple[int, int], ends: list[Doubles]) -> Gap:
    if not surface.has_molecules or not importlib.util.find_spec("networkx"):  # `run` does without that extra
        return _rearrangement(surface, rows, ends)
    elements, space = surface.elements, surface.space
    one, other = graphs = [BondGraph(elements, x) for x in ends]
    if isinstance(space, Cluster):
        goals = [fitted(elements, x[None], reference, space.mirrors) for x, reference in (ends[::-1], ends)]
        if goals[0] is None or goals[1] is None:
            return _reaction(one, other)
        return _conformers(surface, rows, graphs, [goals[0][0], goals[1][0]])
    # In a cell, the same molecules may stand in another place, have turned about their bonds, or both.
    moved = _rearrangement(surface, rows, ends)
    copies = [_copy_near(surface, x, reference) for x, reference in (ends[::-1], ends)]
    is_inner = np.outer(~elements.is_substrate, ~elements.is_substrate)
    inner = [BondGraph(elements, each.x, each.adjacency & is_inner) for each in graphs]
    if inner[0].key != inner[1].key:
        reaction = _reaction(one, BondGraph(elements, copies[0]))
        return Gap(reaction.width, itertools.chain(reaction.ways, moved.ways))
    return Gap(moved.width, itertools.chain(_conformers(surface, rows, graphs, copies).ways, moved.ways))
