"""Random points of a box, and random changes to one. Sizes are in scales."""

import math

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.compiled.kernels import kernel
from nh_mpi.compiled.random import RandomStream, bell, below, happens, log_uniform, uniform
from nh_mpi.compiled.structs import address_of
from nh_mpi.spaces.box.geometry import BoxGeometry, image_entry, next_match, stabiliser_order
from nh_mpi.spaces.geometry import geometry_at
from nh_mpi.spaces.sampling import FIXED, average

# The sizes of the roots are not known, so starts are a mixture. These are the shares up to the end of each kind:
# uniform in the ranges; of one usual size; of one unusual size; and the rest, with a size for each variable.
_UNIFORM, _USUAL, _ONE_SIZE = 0.3, 0.7, 0.85
_USUAL_SIZES, _UNUSUAL_SIZES, _MIXED_SIZES = (0.2, 4.0), (0.01, 300.0), (1e-3, 1e4)
_MOST_PROJECTIONS = 3  # more would nearly always leave only the origin
_REGROWTH = (1.0, 4.0)  # averaging over a symmetry's powers has shrunk a point by about this
_SHAKES = (0.05, 2.0)  # from a nudge within one basin to a quarter of the range
_RELATIVE_SHAKES = 1 / 3  # of them go by each coordinate's size, and so keep its zeros
_MOST_REDRAWN, _REDRAWN_SIZES = 3, (0.2, 5.0)  # variables, and their new sizes over 1 + |x|
_MOST_SWAPS = 2  # more would be no nearer to a root than a fresh start is


@kernel
def _random_coordinate(geometry: BoxGeometry, random: RandomStream, i: int, size: float) -> float:
    """About `size` from the allowed value nearest to zero or, if that does not fit, anywhere in the range."""
    low, high = geometry.lower[i], geometry.upper[i]
    origin, shift = min(max(0.0, low), high), size * bell(random)
    if low <= origin + shift <= high:
        return origin + shift
    return low + uniform(random) * (high - low) if high - low < math.inf else origin - shift


@kernel
def random_point(geometry: BoxGeometry, random: RandomStream, x: Doubles) -> None:
    kind = uniform(random)
    size = log_uniform(random, _USUAL_SIZES if kind < _USUAL else _UNUSUAL_SIZES)
    for i in range(geometry.n):
        width = geometry.upper[i] - geometry.lower[i]
        if (kind < _UNIFORM and width < math.inf) or geometry.period[i] != 0.0:
            x[i] = geometry.lower[i] + uniform(random) * width
        else:
            size = size if kind < _ONE_SIZE else log_uniform(random, _MIXED_SIZES)
            x[i] = _random_coordinate(geometry, random, i, size)


@kernel
def transform(geometry: BoxGeometry, element: int, out: Doubles, vector: Doubles) -> None:
    for i in range(geometry.n):
        out[i] = image_entry(geometry, element, vector, i)


@kernel
def random_image(geometry: BoxGeometry, random: RandomStream, out: Doubles, x: Doubles) -> None:
    transform(geometry, below(random, geometry.order), out, x)


@kernel
def symmetrise(geometry: BoxGeometry, random: RandomStream, x: Doubles) -> bool:
    """Moves x into the subspace that a few random elements fix."""
    for _ in range(1 + below(random, _MOST_PROJECTIONS)):
        average(geometry_at(address_of(geometry)), below(random, geometry.order), x)
    return True


@kernel
def symmetric_point(geometry: BoxGeometry, random: RandomStream, x: Doubles) -> bool:
    random_point(geometry, random, x)
    symmetrise(geometry, random, x)
    size = log_uniform(random, _REGROWTH)
    for i in range(geometry.n):
        x[i] *= size if geometry.period[i] == 0.0 else 1.0
    return True


@kernel
def keep_symmetry(geometry: BoxGeometry, random: RandomStream, x: Doubles, vector: Doubles) -> None:
    order, element = stabiliser_order(geometry, x, FIXED), 0
    if order > 1:
        for _ in range(1 + below(random, order - 1)):
            element = next_match(geometry, x, x, FIXED, element + 1, geometry.order)
        average(geometry_at(address_of(geometry)), element, vector)


@kernel
def local_direction(geometry: BoxGeometry, random: RandomStream, x: Doubles, d: Doubles) -> None:
    d[below(random, geometry.n)] += bell(random)


@kernel
def shake(geometry: BoxGeometry, random: RandomStream, x: Doubles, out: Doubles) -> None:
    size, relative = log_uniform(random, _SHAKES), happens(random, _RELATIVE_SHAKES)
    for i in range(geometry.n):
        out[i] = size * bell(random) * (abs(x[i]) if relative else 1.0)


@kernel
def change_locally(geometry: BoxGeometry, random: RandomStream, x: Doubles) -> None:
    for _ in range(1 + below(random, _MOST_REDRAWN)):
        i = below(random, geometry.n)
        x[i] = _random_coordinate(geometry, random, i, (1.0 + abs(x[i])) * log_uniform(random, _REDRAWN_SIZES))


@kernel
def recombine(geometry: BoxGeometry, random: RandomStream, x: Doubles, other: Doubles) -> None:
    """Splices in part of an image of the other point, or averages with it; or swaps or negates variables.

    The first two join features of two roots. The others find a root's relatives under symmetries nobody declared.
    """
    n, image, kind = geometry.n, geometry.scratch, below(random, 4)
    if kind < 2:
        random_image(geometry, random, image, other)
        first, share = below(random, n), 1.0 if kind == 0 else 0.5
        for k in range(first, first + (1 + below(random, n) if kind == 0 else n)):
            x[k % n] += share * (image[k % n] - x[k % n])
    elif kind == 2:
        for _ in range(1 + below(random, _MOST_SWAPS)):
            i, j = below(random, n), below(random, n)
            x[i], x[j] = x[j], x[i]
    else:
        share = uniform(random)
        for i in range(n):
            x[i] = -x[i] if happens(random, share) else x[i]
