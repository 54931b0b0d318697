"""Pictures of the lowest points: lattice fields, clusters, or else the values of the variables."""

import math
from typing import Any

import numpy as np

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.errors import import_extra
from nh_mpi.output.figures import ACCENT, INK, THIRD, new_figure, say_empty
from nh_mpi.spaces.cell.space import Cell
from nh_mpi.spaces.cluster.space import Cluster
from nh_mpi.storage.reader import ResultReader

PANELS, COLUMNS = 12, 4
_ELEMENT_COLOURS = ("#56B4E9", "#E69F00", THIRD, "#CC79A7", ACCENT, "#F0E442")
_SHOWN_DEPTH = 1.1  # bonds: adatoms and the layer below
_TILT = np.linalg.qr([[1.0, 0.15, 0.3], [-0.1, 1.0, 0.35], [-0.3, -0.4, 1.0]])[0]  # so that few atoms hide others


def _in_view(x: Doubles, space: Cluster | Cell) -> tuple[Doubles, list[int]]:
    """Atoms in bonds, with their species: a cluster on its broad side, or a cell's topmost atoms from above."""
    atoms = x.reshape(-1, 3) / space.bond
    if isinstance(space, Cell):
        shown = np.flatnonzero(atoms[:, 2] > atoms[:, 2].max() - _SHOWN_DEPTH)
        return atoms[shown] - atoms[shown].mean(axis=0), [space.species[i] for i in shown]
    atoms = atoms - atoms.mean(axis=0)
    return atoms @ np.linalg.eigh(atoms.T @ atoms)[1][:, ::-1] @ _TILT, list(space.species)


def _draw_atoms(axes: Any, atoms: Doubles, species: list[int], reach: float, bonded: float) -> None:
    circle = import_extra("matplotlib.patches", "plot").Circle
    for i, atom in enumerate(atoms):
        colour = _ELEMENT_COLOURS[species[i] % len(_ELEMENT_COLOURS)]
        axes.add_patch(
            circle(atom[:2], 0.2 + 0.02 * atom[2] / reach, fc=colour, ec="0.15", lw=0.7, zorder=100 + atom[2])
        )
        for other in atoms[:i]:
            if np.linalg.norm(atom - other) < bonded:
                axes.plot(*np.transpose([atom, other])[:2], color="0.45", lw=1.2, zorder=99.99 + min(atom[2], other[2]))
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.axis("off")


def draw_gallery(reader: ResultReader, _: Any) -> Any:
    subject, space = reader.subject, reader.subject.space
    energy = reader.column("energy") if subject.potential else np.zeros(reader.count)
    rows = np.argsort(energy, kind="stable")[:PANELS]
    across, down = max(1, min(COLUMNS, len(rows))), max(1, math.ceil(len(rows) / COLUMNS))
    which = f"the {'lowest' if subject.potential else 'first'} {len(rows)} of {reader.count:,}"
    figure = new_figure(
        max(5.0, 2.1 * across), 0.5 + 2.2 * down, subject.title + f": {which}" * (reader.count > PANELS)
    )
    panels = figure.subplots(down, across, squeeze=False).ravel()
    if not len(rows):
        say_empty(panels[0], "no points")
        return figure
    points, index = reader.coordinates(rows), reader.column("index") if subject.potential else None
    peak, field = np.abs(points).max() or 1.0, None
    for axes, row, x in zip(panels, rows, points, strict=False):
        if isinstance(space, Cluster | Cell):
            reach = max(np.linalg.norm(_in_view(each, space)[0], axis=1).max() for each in points) + 0.3
            _draw_atoms(axes, *_in_view(x, space), reach, 1.45 if "H" in subject.names else 1.2)
        elif subject.identity.get("model") == "phi4":
            field = axes.imshow(x.reshape(math.isqrt(space.n), -1), cmap="RdBu_r", vmin=-peak, vmax=peak)
            axes.set(xticks=[], yticks=[])
        else:
            axes.bar(range(space.n), x, color=INK)
            axes.axhline(0, color="0.3", linewidth=0.6)
            axes.set_ylim(-1.05 * peak, 1.05 * peak)
            if space.n <= 9:
                axes.set_xticks(range(space.n), subject.names, fontsize=8, parse_math=False)
        axes.set_title(
            f"row {row}" if index is None else f"V = {energy[row]:.7g}, index {index[row]}".replace("-", "−"),
            fontsize=9,
        )
    for axes in panels[len(rows) :]:
        axes.axis("off")
    if field:
        figure.colorbar(field, ax=panels.tolist(), shrink=min(1.0, 1.5 / down), label="field")
    return figure
