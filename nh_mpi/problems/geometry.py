"""A `Space` as kernels see it, in scaled coordinates."""

import math

import numpy as np

from nh_mpi.compiled.arrays import Doubles, Ints, Shorts
from nh_mpi.compiled.kernels import inlined, kernel
from nh_mpi.compiled.structs import Struct
from nh_mpi.compiled.vectors import padded, zeros
from nh_mpi.problems.space import Space

KEYS = 4
# An atom further than this many bonds from all the rest has left the cluster.
DISSOCIATED = 2.6


class Geometry(Struct):
    n: int
    m: int
    lower: Doubles
    upper: Doubles
    period: Doubles  # zero for a variable that is not periodic
    periodic: bool  # some variable is
    relative: bool  # points are followed by the errors of their coordinates
    order: int
    group: Shorts  # (order, n)
    identified: int  # points are the same under the first so many elements: all, or only the identity
    atoms: int  # zero unless this is a cluster
    species: Ints
    bond: float
    # A random affine map that commutes with the group, and weights that are constant on its orbits, give the keys.
    couplings: int
    coupled: Ints  # (couplings, 2)
    coupling: Doubles  # (couplings,)
    bias: Doubles  # (n,)
    key_weights: Doubles  # (n, KEYS)
    keys: Doubles  # (KEYS,) the latest result
    partner: Ints  # (atoms,) the latest overlay takes each atom to this one,
    rotation: Doubles  # (3, 3) by this orthogonal matrix
    frames: Doubles  # (2, 3, 3); this and the rest are working space
    scratch: Doubles  # (4, m)
    queue: Ints  # (atoms,)


def _invariant_map(group: Shorts) -> dict[str, object]:
    """Sums a few random matrix entries and a random vector over the group."""
    n, random = group.shape[1], np.random.default_rng(0)
    orbit = (group >> 1).min(axis=0)
    bias, pairs, values = np.zeros(n), [], []
    for first in np.unique(orbit):
        sites, signs = (group[:, first] >> 1).astype(np.int64), 1.0 - 2.0 * (group[:, first] & 1)
        bias += random.uniform(0.5, 1.0) * np.bincount(sites, signs, n) / np.sum(sites == first)
        for other in {(first + 1) % n, (first + 2) % n, random.integers(n)}:
            codes, place = np.unique(sites * n + (group[:, other] >> 1), return_inverse=True)
            mean = np.bincount(place, signs * (1.0 - 2.0 * (group[:, other] & 1))) / np.bincount(place)
            pairs.append(np.stack(np.divmod(codes, n), axis=1))
            values.append(mean * random.uniform(0.2, 0.6) * len(np.unique(sites)) / len(codes))
    return {
        "couplings": sum(map(len, values)),
        "coupled": np.concatenate(pairs),
        "coupling": np.concatenate(values),
        "bias": bias,
        "key_weights": random.uniform(0.5, 1.5, (n, KEYS))[orbit],
    }


def new_geometry(space: Space, symmetry: bool, framed: bool = False) -> Geometry:
    """Without `symmetry`, images under the finite group count as different points. One geometry serves one thread.

    A `framed` one is for bare points, in the coordinates of one start.
    """
    scale, group = np.array(space.scale), space.group
    identified = len(group) if symmetry else 1
    return Geometry(
        n=space.n,
        m=padded(space.n),
        lower=np.array(space.lower) / scale,
        upper=np.array(space.upper) / scale,
        period=space.periods / scale,
        periodic=bool(space.periodic),
        relative=space.relative and not framed,
        order=len(group),
        group=group,
        identified=identified,
        atoms=space.atoms,
        species=np.array(space.species, np.int64),
        bond=space.bond / scale[0],
        keys=zeros(KEYS),
        partner=np.zeros(space.atoms, np.int64),
        rotation=zeros(9),
        frames=zeros(18),
        scratch=zeros(4 * padded(space.n)),
        queue=np.zeros(space.atoms, np.int64),
        **({} if space.atoms else _invariant_map(group[:identified])),
    )


@inlined
def gap(geometry: Geometry, i: int, difference: float) -> float:
    """A difference in variable i, taken the short way round if that is periodic."""
    period = geometry.period[i]
    return difference if period == 0.0 else difference - period * np.rint(difference / period)


@inlined
def square_distance(a: Doubles, i: int, b: Doubles, j: int) -> float:
    """Between atom i of a and atom j of b."""
    x, y, z = a[3 * i] - b[3 * j], a[3 * i + 1] - b[3 * j + 1], a[3 * i + 2] - b[3 * j + 2]
    return x * x + y * y + z * z


@kernel
def connected(geometry: Geometry, x: Doubles, bonds: float) -> bool:
    """Whether hops of at most so many bonds lead from every atom to every other."""
    queue, reach = geometry.queue, (bonds * geometry.bond) ** 2
    for i in range(geometry.atoms):
        queue[i] = i
    visited, reached = 0, 1
    while visited < reached < geometry.atoms:
        for k in range(reached, geometry.atoms):
            if square_distance(x, queue[visited], x, queue[k]) < reach:
                queue[k], queue[reached] = queue[reached], queue[k]
                reached += 1
        visited += 1
    return reached == geometry.atoms


@kernel
def outside(geometry: Geometry, x: Doubles, margin: float) -> bool:
    """Whether x has left its ranges by more than `margin` times their width, or a cluster has come apart."""
    if geometry.atoms:
        return not connected(geometry, x, DISSOCIATED)
    for i in range(geometry.n):
        low, high = geometry.lower[i], geometry.upper[i]
        if (x[i] < low or x[i] > high) and geometry.period[i] == 0.0:
            slack = margin * (high - low if high - low < math.inf else 8.0)
            if x[i] < low - slack or x[i] > high + slack:
                return True
    return False


@kernel
def clamp(geometry: Geometry, x: Doubles) -> float:
    """Brings x into its ranges, and returns the largest relative move that was not a whole period."""
    moved = 0.0
    for i in range(geometry.n):
        low, period = geometry.lower[i], geometry.period[i]
        if period != 0.0:
            x[i] -= period * np.floor((x[i] - low) / period + 1e-12)
        inside = min(max(x[i], low), geometry.upper[i])
        moved = max(moved, abs(inside - x[i]) / (1.0 + abs(inside)))
        x[i] = inside
    return moved
