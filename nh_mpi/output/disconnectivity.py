"""Draws the disconnectivity graph."""

from typing import Any

import numpy as np

from nh_mpi.errors import InputError, import_extra
from nh_mpi.network.tree import basins_of, branches
from nh_mpi.output.figures import ACCENT, new_figure, say_empty
from nh_mpi.storage.layout import EDGES
from nh_mpi.storage.reader import ResultReader
from nh_mpi.text import counted

MOST_MINIMA, LEVELS = 2000, 40


def draw_disconnectivity(reader: ResultReader, _: Any) -> Any:
    if not reader.subject.potential:
        raise InputError("a disconnectivity graph needs a potential")
    energy, index, edges = reader.column("energy"), reader.column("index"), reader.tables().get(EDGES)
    if edges is None and np.any(index == 1):
        raise InputError(f"a disconnectivity graph needs the network: run `connect {reader.name}` first")
    edges = np.empty((0, 3), np.int64) if edges is None else edges[edges.min(axis=1) >= 0]
    minima = np.flatnonzero(index == 0)
    minima = minima[np.argsort(energy[minima])]
    place = np.zeros(reader.count, np.int64)
    place[minima] = np.arange(len(minima))
    ends, barriers = place[edges[:, 1:]], energy[edges[:, 0]]
    # Only the largest connected part is drawn; paths through minima that are left out still count.
    parts = basins_of(len(minima), ends)
    shown = np.flatnonzero(parts == np.bincount(parts, minlength=1).argmax())[:MOST_MINIMA]
    share = counted(len(minima), "minimum", "minima")
    figure = new_figure(
        6.5, 6, f"{reader.subject.title}: " + (share if len(shown) == len(minima) else f"{len(shown):,} of {share}")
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
        joined = len(np.unique(basins_of(len(minima), ends[barriers <= heights[middle]])[shown])) == 1
        low, high = (low, middle) if joined else (middle + 1, high)
    top = heights[low] if len(heights) else depths[0] + 1
    levels = np.linspace(top, depths[0], LEVELS)
    lines, places = branches(
        depths, [basins_of(len(minima), ends[barriers <= level])[shown] for level in levels], levels
    )
    width = 1.2 if len(shown) < 100 else 0.35
    axes.add_collection(
        import_extra("matplotlib.collections", "plot").LineCollection(lines, colors="0.1", linewidths=width)
    )
    axes.plot(places[0], depths[0], "o", color=ACCENT, markersize=4)
    axes.set_xlim(-0.02 * len(shown), 1.02 * len(shown))
    return figure
