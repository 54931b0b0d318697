"""Lays a transition state's minima on it, for a file that does not keep the descents. It is only for pictures."""

import importlib.util

from nh_mpi.atoms.elements import stored_elements
from nh_mpi.atoms.nearest_copy import nearest_copy
from nh_mpi.chemistry.film import fitted
from nh_mpi.compiled.arrays import Doubles
from nh_mpi.spaces.cell.space import Cell
from nh_mpi.spaces.cluster.space import Cluster, cluster_space
from nh_mpi.storage.layout import ProblemRecord

_BEYOND = 0.2  # of the way from the first minimum; so far past the saddle, the second one is looked for


def ends_beside(problem: ProblemRecord, saddle: Doubles, ends: list[Doubles | None]) -> list[Doubles | None]:
    """In the saddle's numbering, and on opposite sides of it, also where both are copies of one minimum."""
    space, laid, reference = problem.space, list[Doubles | None](), saddle
    assert isinstance(space, Cluster | Cell)
    is_molecule = problem.from_forces and isinstance(space, Cluster) and stored_elements(problem).has_molecules(saddle)
    if isinstance(space, Cell) and space.turns and not space.axes:  # as in a field
        space = cluster_space(space.species, space.bond)
    for end in ends:
        nearest = None
        if end is not None and is_molecule and importlib.util.find_spec("networkx"):
            # Distances alone would hand the hydrogens of a turning group to its neighbour.
            frames = fitted(stored_elements(problem), end[None], reference, space.mirror_image(end) is not None)
            nearest = None if frames is None else frames[0]
        if end is not None and nearest is None:
            nearest = nearest_copy(space, end, reference, are_alike=True)
        laid.append(nearest)
        reference = saddle if nearest is None else saddle + _BEYOND * (saddle - nearest)
    return laid
