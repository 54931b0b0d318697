"""The descents along a result's path or route, as one film."""

import numpy as np

from nh_mpi.atoms.elements import stored_elements
from nh_mpi.chemistry.film import continued, fitted, smoothed
from nh_mpi.compiled.arrays import Doubles, Ints
from nh_mpi.errors import InputError
from nh_mpi.output.path import stored_path
from nh_mpi.spaces.cell.space import Cell
from nh_mpi.spaces.cluster.space import Cluster
from nh_mpi.storage.edge_details import EdgeDetails
from nh_mpi.storage.layout import EDGES
from nh_mpi.storage.reader import ResultReader

_SAME_MINIMUM = 0.35  # Å; a descent ends early once it is surely on its way to a known minimum


def route_film(reader: ResultReader) -> tuple[Doubles, Ints]:
    """The frames, and for each the row of its transition state or -1. Between steps, bonds are turned to fit."""
    if not reader.problem.from_forces:
        raise InputError(f"{reader.name} holds no frames: only a search from forces keeps its descents")
    rows, tables, space = stored_path(reader), reader.tables(), reader.problem.space
    details, ends = EdgeDetails(tables), {row: pair for row, *pair in tables[EDGES].tolist()}
    saddles = rows[steps := np.flatnonzero(reader.column("index")[rows] == 1)]
    if not all(map(details.descents, saddles.tolist())):
        raise InputError(f"{reader.name} holds no frames of these descents; `refine --path` on it makes them")
    assert isinstance(space, Cluster | Cell)
    elements, film, places = stored_elements(reader.problem), reader.coordinates(rows[:1]), []
    may_mirror = isinstance(space, Cluster) and space.mirrors
    for row, before, x in zip(saddles.tolist(), rows[steps - 1], reader.coordinates(saddles), strict=True):
        sides = details.descents(row)
        assert sides
        first, second = sides if ends[row][0] == before else sides[::-1]
        frames = np.concatenate([first[::-1], [x], second])
        laid = space.laid_over(frames, film[-1], _SAME_MINIMUM)
        if laid is None and elements.is_free.all():
            laid = fitted(elements, frames, film[-1], may_mirror)
        film = continued(elements, film, frames if laid is None else laid)
        places.append(len(film) - len(second) - 1)
    film, given = smoothed(film)
    marks = np.full(len(film), -1)
    marks[given[places]] = saddles
    return film, marks
