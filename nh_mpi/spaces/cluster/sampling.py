"""Random packings, and random changes to a cluster."""

import math

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.compiled.kernels import kernel
from nh_mpi.compiled.random import RandomStream, add_noise, bell, below, happens, log_uniform, uniform
from nh_mpi.compiled.structs import address_of, offset
from nh_mpi.compiled.vectors import copy_exactly, fill
from nh_mpi.spaces.cluster.geometry import FRAME_ERROR
from nh_mpi.spaces.cluster.overlay import ALL, ClusterGeometry, overlay, square_distance
from nh_mpi.spaces.geometry import geometry_at
from nh_mpi.spaces.sampling import FIXED, average

_PACKING_TRIES = 300  # for each atom; a symmetry may allow no packing of this many
_CLASH = 0.85  # bonds; closer atoms start so high on the wall that the relaxation throws them out
_FIRST_PLACE = 0.6  # bonds from the origin, so that the first atom's images are about a bond from it
_PLANAR_BIAS = 1.3  # above 1, so that some packings are wholly flat
_MIRRORED = 0.25  # of the packings with a turn, those that also flip; as many start in a plane
_TURNS = (1, 1, 1, 2, 2, 2, 3, 4, 5, 6)  # most symmetric points have only a mirror or a half turn
_HIGHEST_TURN = 8  # 6 above stands for all from there to this
_ATOMS_FOR_A_RIVAL = 6  # in a large cluster, the nearest of several partners is pushed: far pairs change little
_SHAKES = (0.02, 0.25)  # scales; from a nudge within one basin to a quarter of a bond
_EXCHANGES = 0.5  # of the local changes that have picked two unlike atoms


@kernel
def _beside(geometry: ClusterGeometry, random: RandomStream, x: Doubles, atom: int, neighbour: int) -> None:
    """Puts an atom one bond from a neighbour, or from the origin if `neighbour` is the atom itself."""
    a, b, c = bell(random), bell(random), bell(random)
    length = geometry.bond / math.sqrt(a * a + b * b + c * c)
    if neighbour == atom:
        fill(3, offset(x, 3 * atom), 0.0)
        length *= _FIRST_PLACE
    for k in range(3):
        x[3 * atom + k] = x[3 * neighbour + k] + length * (a, b, c)[k]


@kernel
def _is_clear(geometry: ClusterGeometry, x: Doubles, atom: int, atoms: int) -> bool:
    for other in range(atoms):
        if other != atom and square_distance(x, atom, x, other) < (_CLASH * geometry.bond) ** 2:
            return False
    return True


@kernel
def _add_orbit(geometry: ClusterGeometry, x: Doubles, first: int, turns: int, flip: float) -> int:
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
def _pack(geometry: ClusterGeometry, random: RandomStream, x: Doubles, turns: int, flip: float) -> bool:
    """Grows a cluster that keeps a turn by 1/turns about z with z → flip·z. Some atoms go on the axis or the mirror."""
    on_axis = uniform(random) ** 2 if turns > 1 else 0.0
    in_plane = _PLANAR_BIAS * uniform(random) if flip < 0.0 or (turns > 1 and happens(random, _MIRRORED)) else 0.0
    compact, count = uniform(random), 0
    for _ in range(_PACKING_TRIES * geometry.atoms):
        neighbour = below(random, count + 1 if turns > 1 or flip < 0.0 else count)
        if uniform(random) < compact:
            neighbour = below(random, neighbour + 1)
        _beside(geometry, random, x, count, neighbour)
        if uniform(random) < on_axis:
            x[3 * count] = x[3 * count + 1] = 0.0
        if uniform(random) < in_plane:
            x[3 * count + 2] = 0.0
        count = max(count, _add_orbit(geometry, x, count, turns, flip))
        if count == geometry.atoms:
            return True
    return False


@kernel
def swap_atoms(x: Doubles, i: int, j: int) -> None:
    for k in range(3):
        x[3 * i + k], x[3 * j + k] = x[3 * j + k], x[3 * i + k]


@kernel
def random_point(geometry: ClusterGeometry, random: RandomStream, x: Doubles) -> None:
    _pack(geometry, random, x, 1, 1.0)
    for i in range(geometry.atoms):  # the first atoms are the inner ones, whatever their element
        swap_atoms(x, i, below(random, i + 1))


@kernel
def symmetric_point(geometry: ClusterGeometry, random: RandomStream, x: Doubles) -> bool:
    turns = _TURNS[below(random, len(_TURNS))]
    turns += below(random, 1 + _HIGHEST_TURN - turns) if turns == _TURNS[-1] else 0
    return _pack(geometry, random, x, turns, -1.0 if turns == 1 or happens(random, _MIRRORED) else 1.0)


@kernel
def local_direction(geometry: ClusterGeometry, random: RandomStream, x: Doubles, d: Doubles) -> None:
    """Along a pair of atoms."""
    i, j = below(random, geometry.atoms), below(random, geometry.atoms)
    for _ in range(geometry.atoms // _ATOMS_FOR_A_RIVAL):
        other = below(random, geometry.atoms)
        if j == i or 0.0 < square_distance(x, i, x, other) < square_distance(x, i, x, j):
            j = other
    size = bell(random) / math.sqrt(square_distance(x, i, x, j)) if i != j else 0.0
    for k in range(3):
        d[3 * i + k] += size * (x[3 * i + k] - x[3 * j + k])
        d[3 * j + k] -= size * (x[3 * i + k] - x[3 * j + k])


@kernel
def shake(geometry: ClusterGeometry, random: RandomStream, x: Doubles, out: Doubles) -> None:
    fill(geometry.n, out, 0.0)
    add_noise(random, geometry.n, out, log_uniform(random, _SHAKES))


@kernel
def change_locally(geometry: ClusterGeometry, random: RandomStream, x: Doubles) -> None:
    """Moves an atom to another site, or exchanges unlike atoms."""
    atom, other = below(random, geometry.atoms), below(random, geometry.atoms)
    if geometry.species[atom] != geometry.species[other] and happens(random, _EXCHANGES):
        swap_atoms(x, atom, other)
        return
    for _ in range(_PACKING_TRIES):
        _beside(geometry, random, x, atom, (atom + 1 + below(random, geometry.atoms - 1)) % geometry.atoms)
        if _is_clear(geometry, x, atom, geometry.atoms):
            return


@kernel
def transform(geometry: ClusterGeometry, element: int, out: Doubles, vector: Doubles) -> None:
    """Applies the latest overlay."""
    for i in range(geometry.atoms):
        for r in range(3):
            row, atom = offset(geometry.rotation, 3 * r), offset(vector, 3 * i)
            out[3 * geometry.partner[i] + r] = row[0] * atom[0] + row[1] * atom[1] + row[2] * atom[2]


@kernel
def keep_symmetry(geometry: ClusterGeometry, random: RandomStream, x: Doubles, vector: Doubles) -> None:
    order = overlay(geometry, x, x, FRAME_ERROR * FIXED, ALL)
    if order > 1:
        choice = 1 + below(random, order - 1) + below(random, 2)  # the identity need not come first
        overlay(geometry, x, x, FRAME_ERROR * FIXED, choice)
        average(geometry_at(address_of(geometry)), 0, vector)
