"""The disconnectivity tree of Becker and Karplus: at each energy, minima that can reach each other share a branch."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from nh_mpi.compiled.arrays import Doubles, Ints

_DEEP = 0.5  # of the whole tree's height
Segment = tuple[tuple[float, float], tuple[float, float]]


def basins_of(count: int, ends: Ints) -> Ints:
    graph = coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def funnels_of(energy: Doubles, basins: list[Ints], levels: Doubles, most: int) -> list[Ints]:
    """The minima, which ascend in energy, of the deepest funnels; none if only the lowest has one to speak of.

    A funnel is as deep as its bottom lies below the level at which it meets a lower one, and ends at that level.
    """
    depths, last_alone = np.zeros(len(energy)), np.zeros(len(energy), int)
    for k in range(len(levels) - 1, -1, -1):
        bottoms = np.unique(basins[k], return_index=True)[1]
        depths[bottoms], last_alone[bottoms] = levels[k] - energy[bottoms], k
    rivals = [k for k in np.argsort(-depths)[:most] if k and depths[k] > _DEEP * (levels[0] - energy[0])]
    if not rivals:
        return []
    last_alone[0] = last_alone[rivals[0]]
    return [np.flatnonzero(basins[last_alone[k]] == basins[last_alone[k]][k]) for k in (0, *rivals)]


def branches(energy: Doubles, basins: list[Ints], levels: Doubles) -> tuple[list[Segment], list[Ints], Doubles]:
    """The tree's lines, the minima below each, and each minimum's place across.

    `basins[k]` labels the minima at `levels[k]`, from the top.
    """
    lines, below = list[Segment](), list[Ints]()
    places = np.zeros(len(energy))

    def grow(members: Ints, left: float, depth: int, top: tuple[float, float] | None) -> None:
        middle = left + len(members) / 2
        if len(members) == 1 or depth == len(levels):
            places[members] = left + 0.5 + np.arange(len(members))
            for k in members:
                fork = places[k], max(energy[k], levels[min(depth, len(levels) - 1)])
                lines.extend([(top or fork, fork), (fork, (places[k], energy[k]))])
                below.extend([np.array([k])] * 2)
            return
        here = middle, levels[depth]
        lines.append((top or here, here))
        below.append(members)
        labels = basins[min(depth + 1, len(levels) - 1)][members]
        groups = sorted((members[labels == each] for each in np.unique(labels)), key=lambda group: energy[group].min())
        for group in groups[1::2][::-1] + groups[::2]:  # the deepest in the middle
            grow(group, left, depth + 1, here)
            left += len(group)

    left = 0
    for label in np.unique(basins[0]):
        members = np.flatnonzero(basins[0] == label)
        grow(members, left, 0, None)
        left += len(members)
    return lines, below, places
