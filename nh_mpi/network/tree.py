"""The disconnectivity tree of Becker and Karplus: at each energy, minima that can reach each other share a branch."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from nh_mpi.compiled.arrays import Doubles, Ints

Segment = tuple[tuple[float, float], tuple[float, float]]


def basins_of(count: int, ends: Ints) -> Ints:
    graph = coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def branches(energy: Doubles, basins: list[Ints], levels: Doubles) -> tuple[list[Segment], Doubles]:
    """The tree's lines and each minimum's place across. `basins[k]` labels the minima at `levels[k]`, from the top."""
    lines: list[Segment] = []
    places = np.zeros(len(energy))

    def grow(members: Ints, left: float, depth: int, top: tuple[float, float] | None) -> None:
        middle = left + len(members) / 2
        if len(members) == 1 or depth == len(levels):
            places[members] = left + 0.5 + np.arange(len(members))
            for k in members:
                fork = places[k], max(energy[k], levels[min(depth, len(levels) - 1)])
                lines.extend([(top or fork, fork), (fork, (places[k], energy[k]))])
            return
        here = middle, levels[depth]
        lines.append((top or here, here))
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
    return lines, places
