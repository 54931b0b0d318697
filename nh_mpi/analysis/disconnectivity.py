"""The disconnectivity graph of Becker and Karplus: at each energy, minima that can reach each other share a branch."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from nh_mpi.analysis.figures import ACCENT, new_figure, say_empty
from nh_mpi.compiled.arrays import Doubles, Ints
from nh_mpi.errors import InputError, import_extra
from nh_mpi.report import counted
from nh_mpi.storage.layout import EDGES
from nh_mpi.storage.snapshot import Snapshot

MOST_MINIMA, LEVELS = 2000, 40

Segment = tuple[tuple[float, float], tuple[float, float]]


def _basins(count: int, ends: Ints) -> Ints:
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


def draw_disconnectivity(snapshot: Snapshot, _: Any) -> Any:
    if not snapshot.subject.potential:
        raise InputError("a disconnectivity graph needs a potential")
    energy, index, edges = snapshot.column("energy"), snapshot.column("index"), snapshot.tables().get(EDGES)
    if edges is None and np.any(index == 1):
        raise InputError(f"a disconnectivity graph needs the network: run `connect {snapshot.name}` first")
    edges = np.empty((0, 3), np.int64) if edges is None else edges[edges.min(axis=1) >= 0]
    minima = np.flatnonzero(index == 0)
    minima = minima[np.argsort(energy[minima])]
    place = np.zeros(snapshot.count, np.int64)
    place[minima] = np.arange(len(minima))
    ends, barriers = place[edges[:, 1:]], energy[edges[:, 0]]
    # Only the largest connected part is drawn; paths through minima that are left out still count.
    parts = _basins(len(minima), ends)
    shown = np.flatnonzero(parts == np.bincount(parts, minlength=1).argmax())[:MOST_MINIMA]
    share = counted(len(minima), "minimum", "minima")
    figure = new_figure(
        6.5, 6, f"{snapshot.subject.title}: " + (share if len(shown) == len(minima) else f"{len(shown):,} of {share}")
    )
    axes = figure.subplots()
    axes.spines[["top", "right", "bottom"]].set_visible(False)
    axes.set(xticks=[], ylabel="energy")
    if not len(shown):
        say_empty(axes, "no minima")
        return figure
    depths, heights = energy[minima[shown]], np.unique(barriers)
    low, high = 0, len(heights) - 1
    while low < high:  # the lowest barrier that joins them all
        middle = (low + high) // 2
        joined = len(np.unique(_basins(len(minima), ends[barriers <= heights[middle]])[shown])) == 1
        low, high = (low, middle) if joined else (middle + 1, high)
    top = heights[low] if len(heights) else depths[0] + 1
    levels = np.linspace(top, depths[0], LEVELS)
    lines, places = branches(depths, [_basins(len(minima), ends[barriers <= level])[shown] for level in levels], levels)
    width = 1.2 if len(shown) < 100 else 0.35
    axes.add_collection(
        import_extra("matplotlib.collections", "plot").LineCollection(lines, colors="0.1", linewidths=width)
    )
    axes.plot(places[0], depths[0], "o", color=ACCENT, markersize=4)
    axes.set_xlim(-0.02 * len(shown), 1.02 * len(shown))
    return figure
