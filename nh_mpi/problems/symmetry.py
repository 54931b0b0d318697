"""Symmetry in kernels, for boxes and clusters alike: invariant keys, sameness, and fixed subspaces."""

import math

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.compiled.chance import Chance, below
from nh_mpi.compiled.kernels import inlined, kernel
from nh_mpi.compiled.structs import offset
from nh_mpi.compiled.vectors import EPSILON, combine, copy, fill, multiply
from nh_mpi.problems.geometry import KEYS, Geometry, gap, square_distance
from nh_mpi.problems.rigid import ALL, centre, overlay

# An overlay's frame rests on two atoms, whose errors reach the others enlarged.
_FRAME_ERROR = 8.0
_FIXED = 1e-5
_CONVERGED = 1e-11  # the relative error that Newton's method leaves before a point is refined


@kernel
def _cluster_keys(geometry: Geometry, x: Doubles) -> None:
    atoms, keys, species = geometry.atoms, geometry.keys, geometry.species
    centred, density = geometry.scratch, offset(geometry.scratch, geometry.m)
    centre(atoms, centred, x)
    fill(atoms, density, 0.0)
    for i in range(atoms):
        for j in range(i + 1, atoms):
            closeness = (1.0 + 0.1 * (species[i] + species[j])) / (0.5 + square_distance(x, i, x, j))
            density[i] += closeness
            density[j] += closeness
        square = centred[3 * i] ** 2 + centred[3 * i + 1] ** 2 + centred[3 * i + 2] ** 2
        keys[0] += math.sqrt(square)
        keys[1] += density[i]
        keys[2] += 0.2 * density[i] ** 2
        keys[3] += density[i] / (1.0 + square)


@kernel
def _box_keys(geometry: Geometry, x: Doubles) -> None:
    """Mixes features that are odd and even under x → -x, and sums four functions of them over the variables."""
    m, keys, weights = geometry.m, geometry.keys, geometry.key_weights
    odd, even = geometry.scratch, offset(geometry.scratch, m)
    mixed_odd, mixed_even = offset(odd, 2 * m), offset(odd, 3 * m)
    for i in range(geometry.n):
        odd[i], even[i] = x[i], 0.0
        if geometry.period[i] != 0.0:
            angle = 2.0 * math.pi * x[i] / geometry.period[i]
            odd[i], even[i] = math.sin(angle), 1.0 + math.cos(angle)
        elif abs(x[i]) > 8.0:  # errors are relative out here
            odd[i] = math.copysign(8.0 + 8.0 * math.log(abs(x[i]) / 8.0), x[i])
        mixed_odd[i], mixed_even[i] = odd[i] + geometry.bias[i], even[i]
    for k in range(geometry.couplings):
        i, j = geometry.coupled[2 * k], geometry.coupled[2 * k + 1]
        mixed_odd[i] += geometry.coupling[k] * odd[j]
        mixed_even[i] += abs(geometry.coupling[k]) * even[j]
    first = second = third = fourth = 0.0
    for i in range(geometry.n):
        size = abs(mixed_odd[i]) + mixed_even[i]
        hump = 1.0 / (1.0 + size * size)
        first += weights[KEYS * i] * size
        second += weights[KEYS * i + 1] * hump
        third += weights[KEYS * i + 2] * size * hump
        fourth += weights[KEYS * i + 3] * abs(size - abs(odd[i]) - 0.5)
    keys[0], keys[1], keys[2], keys[3] = first, second, third, fourth


@kernel
def find_keys(geometry: Geometry, x: Doubles) -> None:
    """Fills `geometry.keys` with numbers that vary continuously with x and are equal for all its images."""
    fill(KEYS, geometry.keys, 0.0)
    if geometry.atoms:
        _cluster_keys(geometry, x)
    else:
        _box_keys(geometry, x)


@inlined
def _image(geometry: Geometry, element: int, x: Doubles, i: int) -> float:
    code = geometry.group[element * geometry.n + i]
    return x[code >> 1] * (1.0 - 2.0 * (code & 1))


@inlined
def _slack(geometry: Geometry, element: int, x: Doubles, y: Doubles, i: int, tolerance: float) -> float:
    """How far coordinate i of y may lie from that of x's image."""
    if not geometry.relative:
        return tolerance * (1.0 + abs(y[i]))
    n = geometry.n
    errors = x[n + (geometry.group[element * n + i] >> 1)] + y[n + i]
    return 4.0 * errors + _CONVERGED * min(abs(y[i]), 1.0) + 2.0 * EPSILON * min(geometry.period[i], abs(x[i] - y[i]))


@kernel
def _next_match(geometry: Geometry, x: Doubles, y: Doubles, tolerance: float, first: int, last: int) -> int:
    """The first element in [first, last) that takes x to y, or `last`."""
    for element in range(first, last):
        i = 0
        while abs(gap(geometry, i, _image(geometry, element, x, i) - y[i])) <= _slack(
            geometry, element, x, y, i, tolerance
        ):
            i += 1
            if i == geometry.n:
                return element
    return last


@kernel
def same(geometry: Geometry, x: Doubles, y: Doubles, tolerance: float) -> bool:
    if geometry.atoms:
        return overlay(geometry, x, y, _FRAME_ERROR * tolerance, 1) == 1
    return _next_match(geometry, x, y, tolerance, 0, geometry.identified) < geometry.identified


@kernel
def stabiliser_order(geometry: Geometry, x: Doubles, tolerance: float) -> int:
    if geometry.atoms:
        return overlay(geometry, x, x, _FRAME_ERROR * tolerance, ALL)
    count, element = 0, 0
    while element < geometry.order:
        count += 1
        element = _next_match(geometry, x, x, tolerance, element + 1, geometry.order)
    return count


@kernel
def transform(geometry: Geometry, element: int, out: Doubles, vector: Doubles) -> None:
    """Applies a group element or, for a cluster, the latest overlay."""
    if geometry.atoms == 0:
        for i in range(geometry.n):
            out[i] = _image(geometry, element, vector, i)
    for i in range(geometry.atoms):
        for r in range(3):
            row, atom = offset(geometry.rotation, 3 * r), offset(vector, 3 * i)
            out[3 * geometry.partner[i] + r] = row[0] * atom[0] + row[1] * atom[1] + row[2] * atom[2]


@kernel
def average(geometry: Geometry, element: int, vector: Doubles) -> None:
    """Projects the vector on the subspace that the element fixes, by averaging over its powers."""
    m, sums = geometry.m, geometry.scratch
    current, following = offset(sums, m), offset(sums, 2 * m)
    copy(m, sums, vector)
    copy(m, current, vector)
    copy(m, following, vector)
    count = 1
    while count < 120:
        transform(geometry, element, following, current)
        current, following = following, current
        i = 0
        while i < geometry.n and abs(current[i] - vector[i]) < 1e-4:
            i += 1
        if i == geometry.n:
            break
        combine(m, sums, sums, 1.0, current)
        count += 1
    multiply(m, vector, 1.0 / count, sums)


@kernel
def keep_symmetry(geometry: Geometry, chance: Chance, x: Doubles, vector: Doubles) -> None:
    """Projects the vector so that a move from x along it keeps a random one of x's symmetries."""
    order, element = stabiliser_order(geometry, x, _FIXED), 0
    if order < 2:
        return
    choice = 1 + below(chance, order - 1)
    if geometry.atoms:
        overlay(geometry, x, x, _FRAME_ERROR * _FIXED, choice + below(chance, 2))  # the identity need not come first
    else:
        for _ in range(choice):
            element = _next_match(geometry, x, x, _FIXED, element + 1, geometry.order)
    average(geometry, element, vector)
