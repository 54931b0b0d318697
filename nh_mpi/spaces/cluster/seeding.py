"""Dense random clusters with a random point group. Very low minima are symmetric far more often than others."""

import numpy as np

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.compiled.kernels import inlined, kernel
from nh_mpi.compiled.random import RandomStream, below, happens, log_uniform, uniform
from nh_mpi.compiled.structs import offset
from nh_mpi.compiled.vectors import copy_exactly
from nh_mpi.spaces.cluster.hopping import find_site
from nh_mpi.spaces.cluster.overlay import ClusterGeometry, square_distance
from nh_mpi.spaces.cluster.point_groups import point_groups

_GROUPS = point_groups()
_MATRICES, _FIRSTS = np.concatenate(_GROUPS).ravel(), np.cumsum([0, *map(len, _GROUPS)])
_RADII = (0.5, 0.6)  # of the ball, in bonds for the cube root of each atom
_MERGED, _CLASH = 0.65, 0.7  # bonds: closer images are one atom, and closer atoms are refused
_REFUSALS = 150  # in a row; then the ball is full
_ON_AXIS = 0.15  # of the tries; chance alone would leave the main axis nearly empty
_MOST_ADDED = 0.1  # the share of the atoms that may break the symmetry


@inlined
def _image(out: Doubles, element: int, place: Doubles) -> None:
    for r in range(3):
        at = 9 * element + 3 * r
        out[r] = _MATRICES[at] * place[0] + _MATRICES[at + 1] * place[1] + _MATRICES[at + 2] * place[2]


@inlined
def _is_near(x: Doubles, first: int, last: int, place: Doubles, reach: float) -> bool:
    for i in range(first, last):
        if square_distance(x, i, place, 0) < reach * reach:
            return True
    return False


@kernel
def _add_orbit(geometry: ClusterGeometry, x: Doubles, count: int, place: Doubles, group: int) -> int:
    """Returns the new count. A place near an axis or a mirror goes onto it."""
    image, merged, moved = offset(place, 3), _MERGED * geometry.bond, True
    for _ in range(8):
        if _is_near(x, 0, count, place, _CLASH * geometry.bond):
            return count
        if not moved:
            break
        close, a, b, c, moved = 0, 0.0, 0.0, 0.0, False
        for element in range(_FIRSTS[group], _FIRSTS[group + 1]):
            _image(image, element, place)
            square = square_distance(image, 0, place, 0)
            if square < merged * merged:
                close, a, b, c, moved = close + 1, a + image[0], b + image[1], c + image[2], moved or square > 1e-12
        place[0], place[1], place[2] = a / close, b / close, c / close
    added = count
    for element in range(_FIRSTS[group], _FIRSTS[group + 1]):
        _image(image, element, place)
        if not _is_near(x, count, added, image, merged):
            if added == geometry.atoms:
                return count
            copy_exactly(3, offset(x, 3 * added), image)
            added += 1
    return added


@kernel
def promising_point(geometry: ClusterGeometry, random: RandomStream, x: Doubles, symmetric: bool) -> bool:
    """Atoms that no orbit has room for go to the best sites on the surface."""
    group = 1 + below(random, len(_FIRSTS) - 2) if symmetric else 0
    radius = geometry.bond * log_uniform(random, _RADII) * geometry.atoms ** (1 / 3)
    place, count, refusals = geometry.scratch, 0, 0
    while count < geometry.atoms and refusals < _REFUSALS:
        for k in range(3):
            place[k] = radius * (2.0 * uniform(random) - 1.0)
        if symmetric and happens(random, _ON_AXIS):
            place[0] = place[1] = 0.0
        if place[0] ** 2 + place[1] ** 2 + place[2] ** 2 < radius**2:
            before, count = count, _add_orbit(geometry, x, count, place, group)
            refusals = (refusals + 1) * (count == before)
    if count < (1.0 - _MOST_ADDED) * geometry.atoms:
        return False
    while count < geometry.atoms and find_site(geometry, random, x, count, offset(x, 3 * count), -1):
        count += 1
    return count == geometry.atoms
