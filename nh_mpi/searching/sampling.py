"""Random points, and random changes to a point, that suit a box or a cluster."""

import math

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.compiled.chance import Chance, add_noise, bell, below, log_uniform, uniform
from nh_mpi.compiled.kernels import kernel
from nh_mpi.compiled.structs import offset
from nh_mpi.compiled.vectors import copy_exactly, fill
from nh_mpi.problems.geometry import Geometry, square_distance
from nh_mpi.problems.symmetry import average, transform

_PACKING_TRIES = 300


@kernel
def _random_coordinate(geometry: Geometry, chance: Chance, i: int, size: float) -> float:
    """About `size` from the allowed value nearest to zero or, if that does not fit, anywhere in the range."""
    low, high = geometry.lower[i], geometry.upper[i]
    origin, shift = min(max(0.0, low), high), size * bell(chance)
    if low <= origin + shift <= high:
        return origin + shift
    return low + uniform(chance) * (high - low) if high - low < math.inf else origin - shift


@kernel
def _random_in_box(geometry: Geometry, chance: Chance, x: Doubles) -> None:
    """A mixture of scales, since the sizes of the roots are not known."""
    kind = uniform(chance)
    size = log_uniform(chance, 0.2, 4.0) if kind < 0.7 else log_uniform(chance, 0.01, 300.0)
    for i in range(geometry.n):
        width = geometry.upper[i] - geometry.lower[i]
        if (kind < 0.3 and width < math.inf) or geometry.period[i] != 0.0:
            x[i] = geometry.lower[i] + uniform(chance) * width
        else:
            x[i] = _random_coordinate(geometry, chance, i, size if kind < 0.85 else log_uniform(chance, 1e-3, 1e4))


@kernel
def patterned_point(geometry: Geometry, chance: Chance, x: Doubles) -> None:
    """For a box. With many variables, independent draws are never all alike, as a discretised field's values are."""
    n, kind = geometry.n, below(chance, 4)
    level = log_uniform(chance, 0.01, 8.0) * (1.0 if below(chance, 3) else -1.0)
    waves, phase = log_uniform(chance, 0.5, 4.0), math.pi * uniform(chance) * below(chance, 2)
    spread = log_uniform(chance, 1e-3, 1.0)
    for i in range(n):
        shape = math.sin(math.pi * waves * (i + 1) / (n + 1) + phase) if kind == 2 else 1.0
        value = (
            level * (shape + (spread * bell(chance) if kind == 1 else 0.0)) * (uniform(chance) if kind == 3 else 1.0)
        )
        origin = min(max(0.0, geometry.lower[i]), geometry.upper[i])
        value = value if geometry.lower[i] <= origin + value <= geometry.upper[i] else -value
        x[i] = min(max(origin + value, geometry.lower[i]), geometry.upper[i])


@kernel
def _beside(geometry: Geometry, chance: Chance, x: Doubles, atom: int, neighbour: int) -> None:
    """Puts an atom one bond from a neighbour, or from the origin if `neighbour` is the atom itself."""
    a, b, c = bell(chance), bell(chance), bell(chance)
    length = geometry.bond / math.sqrt(a * a + b * b + c * c)
    if neighbour == atom:
        fill(3, offset(x, 3 * atom), 0.0)
        length *= 0.6
    for k in range(3):
        x[3 * atom + k] = x[3 * neighbour + k] + length * (a, b, c)[k]


@kernel
def _is_clear(geometry: Geometry, x: Doubles, atom: int, atoms: int) -> bool:
    for other in range(atoms):
        if other != atom and square_distance(x, atom, x, other) < (0.85 * geometry.bond) ** 2:
            return False
    return True


@kernel
def _add_orbit(geometry: Geometry, x: Doubles, first: int, turns: int, flip: float) -> int:
    """Adds the images of atom `first` under a turn about z with z → flip·z. Returns the new count, or 0 on a clash."""
    cosine, sine, count = math.cos(2.0 * math.pi / turns), math.sin(2.0 * math.pi / turns), first + 1
    image = geometry.scratch
    while _is_clear(geometry, x, count - 1, count):
        last = offset(x, 3 * count - 3)
        image[0], image[1], image[2] = (
            cosine * last[0] - sine * last[1],
            sine * last[0] + cosine * last[1],
            flip * last[2],
        )
        if square_distance(image, 0, x, first) < 1e-20:
            return count
        if count == geometry.atoms:
            break
        copy_exactly(3, offset(x, 3 * count), image)
        count += 1
    return 0


@kernel
def _pack(geometry: Geometry, chance: Chance, x: Doubles, turns: int, flip: float) -> bool:
    """Grows a cluster that keeps a turn by 1/turns about z with z → flip·z. Some atoms go on the axis or the mirror."""
    on_axis = uniform(chance) ** 2 if turns > 1 else 0.0
    in_plane = min(1.0, 1.3 * uniform(chance)) if flip < 0.0 or (turns > 1 and below(chance, 4) == 0) else 0.0
    compact, count = uniform(chance), 0
    for _ in range(_PACKING_TRIES * geometry.atoms):
        neighbour = below(chance, count + 1 if turns > 1 or flip < 0.0 else count)
        if uniform(chance) < compact:
            neighbour = below(chance, neighbour + 1)
        _beside(geometry, chance, x, count, neighbour)
        if uniform(chance) < on_axis:
            x[3 * count] = x[3 * count + 1] = 0.0
        if uniform(chance) < in_plane:
            x[3 * count + 2] = 0.0
        count = max(count, _add_orbit(geometry, x, count, turns, flip))
        if count == geometry.atoms:
            return True
    return False


@kernel
def _swap_atoms(x: Doubles, i: int, j: int) -> None:
    for k in range(3):
        x[3 * i + k], x[3 * j + k] = x[3 * j + k], x[3 * i + k]


@kernel
def random_point(geometry: Geometry, chance: Chance, x: Doubles) -> None:
    if geometry.atoms == 0:
        _random_in_box(geometry, chance, x)
        return
    _pack(geometry, chance, x, 1, 1.0)
    for i in range(geometry.atoms):  # the first atoms are the inner ones, whatever their element
        _swap_atoms(x, i, below(chance, i + 1))


@kernel
def project_at_random(geometry: Geometry, chance: Chance, x: Doubles) -> None:
    """Moves a point of a box into the subspace that one to three random elements fix."""
    for _ in range(1 + below(chance, 3)):
        average(geometry, below(chance, geometry.order), x)


@kernel
def symmetric_point(geometry: Geometry, chance: Chance, x: Doubles) -> bool:
    if geometry.atoms == 0:
        _random_in_box(geometry, chance, x)
        project_at_random(geometry, chance, x)
        size = log_uniform(chance, 1.0, 4.0)  # averaging has shrunk it
        for i in range(geometry.n):
            x[i] *= size if geometry.period[i] == 0.0 else 1.0
        return True
    turns = (1, 1, 1, 2, 2, 2, 3, 4, 5, 6 + below(chance, 3))[below(chance, 10)]
    return _pack(geometry, chance, x, turns, -1.0 if turns == 1 or below(chance, 4) == 0 else 1.0)


@kernel
def local_direction(geometry: Geometry, chance: Chance, x: Doubles, d: Doubles) -> None:
    """A push on one to three variables, or along one to three pairs of atoms, with a little noise on the rest."""
    fill(geometry.n, d, 0.0)
    add_noise(chance, geometry.n, d, log_uniform(chance, 0.003, 0.3) / math.sqrt(geometry.n))
    for _ in range(1 + below(chance, 3)):
        if geometry.atoms == 0:
            d[below(chance, geometry.n)] += bell(chance)
            continue
        i, j = below(chance, geometry.atoms), below(chance, geometry.atoms)
        for _ in range(geometry.atoms // 6):  # in a large cluster, favour near pairs
            other = below(chance, geometry.atoms)
            if j == i or 0.0 < square_distance(x, i, x, other) < square_distance(x, i, x, j):
                j = other
        size = bell(chance) / (math.sqrt(square_distance(x, i, x, j)) + 1e-9)
        for k in range(3):
            d[3 * i + k] += size * (x[3 * i + k] - x[3 * j + k])
            d[3 * j + k] -= size * (x[3 * i + k] - x[3 * j + k])


@kernel
def shake(geometry: Geometry, chance: Chance, x: Doubles, out: Doubles) -> None:
    """A random displacement of every coordinate."""
    size = log_uniform(chance, 0.02, 0.25) if geometry.atoms else log_uniform(chance, 0.05, 2.0)
    relative = geometry.atoms == 0 and below(chance, 3) == 0
    for i in range(geometry.n):
        out[i] = size * bell(chance) * (abs(x[i]) if relative else 1.0)


@kernel
def change_locally(geometry: Geometry, chance: Chance, x: Doubles) -> None:
    """Draws a few variables anew, or moves an atom to another site, or exchanges unlike atoms."""
    if geometry.atoms == 0:
        for _ in range(1 + below(chance, 3)):
            i = below(chance, geometry.n)
            x[i] = _random_coordinate(geometry, chance, i, (1.0 + abs(x[i])) * log_uniform(chance, 0.2, 5.0))
        return
    atom, other = below(chance, geometry.atoms), below(chance, geometry.atoms)
    if geometry.species[atom] != geometry.species[other] and below(chance, 2):
        _swap_atoms(x, atom, other)
        return
    for _ in range(_PACKING_TRIES):
        _beside(geometry, chance, x, atom, (atom + 1 + below(chance, geometry.atoms - 1)) % geometry.atoms)
        if _is_clear(geometry, x, atom, geometry.atoms):
            return


@kernel
def recombine(geometry: Geometry, chance: Chance, x: Doubles, other: Doubles) -> None:
    """For a box: splices in part of an image of another point, or swaps and negates variables.

    The first joins features of two roots. The second finds the relatives of a root under symmetries nobody declared.
    """
    n, image, kind = geometry.n, geometry.scratch, below(chance, 4)
    if kind < 2:
        transform(geometry, below(chance, geometry.order), image, other)
        first, share = below(chance, n), 1.0 if kind == 0 else 0.5
        for k in range(first, first + (1 + below(chance, n) if kind == 0 else n)):
            x[k % n] += share * (image[k % n] - x[k % n])
    elif kind == 2:
        for _ in range(1 + below(chance, 2)):
            i, j = below(chance, n), below(chance, n)
            x[i], x[j] = x[j], x[i]
    else:
        share = uniform(chance)
        for i in range(n):
            x[i] = -x[i] if uniform(chance) < share else x[i]
