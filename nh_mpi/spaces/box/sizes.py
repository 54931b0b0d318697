"""Starts and frames of every size, for a user's box: a root at 1e-10 in [0, 1] is never near a uniform start."""

import math

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.compiled.kernels import kernel
from nh_mpi.compiled.random import RandomStream, bell, below, happens, log_uniform, uniform
from nh_mpi.compiled.vectors import EPSILON
from nh_mpi.spaces.frames import Frame, set_axis
from nh_mpi.spaces.geometry import Geometry
from nh_mpi.spaces.sampling import PARENT, UNKNOWN

# Decades between a start and the scale, or a known point. Both are log-uniform, so most starts keep to a few.
_FRESH_DEPTHS, _RESIZED_DEPTHS = (1.5, 120.0), (0.5, 36.0)
_ZOOM_DEPTH = 12.0  # decades below a coordinate; closer roots are one row anyway
_LOGARITHMIC_DEPTHS = (2.0, 4.5)  # decades; the basins in logarithms are about a decade wide
_BLUR = 0.3  # decades, so that equal sizes are not exactly equal
_WIDE = 100.0  # scales; a wider range may be the better guess of its variable's size
_ORDINARY = 30.0  # a known point within this factor of the scale is at home in the usual frame
_SCALES_IN_A_RANGE = 8.0
_LEAST_SIZE = 1e-80  # a zero with a smaller error is exact, and betrays no size
# The shares of the frames that take their sizes from a known point, for starts from it and for fresh ones.
_OWN_SIZES, _BORROWED_SIZES = 0.6, 0.25
_FROM_RANGE = 0.15  # of the fresh starts' frames, where a range is wide
_FROM_EDGE = 0.2  # of the starts that are near an edge and not near zero
_POSITIVE = 1 / 3  # of the starts have one sign throughout, as amounts have
_CONTRARY = 1 / 3  # of the choices go against the likelier one, so that a wrong guess costs only a factor
_LEVELS, _WAVES, _SPREADS = (0.01, 8.0), (0.5, 4.0), (1e-3, 1.0)  # of a pattern: its height, half waves and noise


@kernel
def patterned_point(geometry: Geometry, random: RandomStream, x: Doubles) -> None:
    """Constant, noisy, an arc, or of one sign. Many independent draws are never alike, as a field's values are."""
    n, kind = geometry.n, below(random, 4)
    level = log_uniform(random, _LEVELS) * (-1.0 if happens(random, _CONTRARY) else 1.0)
    waves, phase = log_uniform(random, _WAVES), math.pi * uniform(random) * below(random, 2)
    spread = log_uniform(random, _SPREADS) * (kind == 1)
    for i in range(n):
        shape = math.sin(math.pi * waves * (i + 1) / (n + 1) + phase) if kind == 2 else 1.0 + spread * bell(random)
        value = level * (uniform(random) if kind == 3 else shape)
        origin = min(max(0.0, geometry.lower[i]), geometry.upper[i])
        value = value if geometry.lower[i] <= origin + value <= geometry.upper[i] else -value
        x[i] = min(max(origin + value, geometry.lower[i]), geometry.upper[i])


@kernel
def _home(records: Geometry, i: int) -> float:
    """Zero or, for a range that is narrow beside its distance from zero, its lower end."""
    low, high = records.lower[i], records.upper[i]
    return low if max(low, -high) > 4.0 * (high - low) and high - low < math.inf else 0.0


@kernel
def _size_of(records: Geometry, known: Doubles, i: int) -> float:
    """A coordinate that is zero has the size that its error betrays, or else the usual one."""
    size = abs(known[i] - _home(records, i))
    if known[i] != 0.0:
        return size if size > 0.0 else 1.0
    size = known[records.n + i] / (4.0 * EPSILON)
    return size if _LEAST_SIZE < size < records.upper[i] - records.lower[i] else 1.0


@kernel
def choose_frame(
    records: Geometry, frame: Frame, random: RandomStream, known: Doubles, kinship: int, alike: bool
) -> None:
    draw, common = uniform(random), 0.0
    borrows = kinship != UNKNOWN and draw < (_OWN_SIZES if kinship == PARENT else _BORROWED_SIZES)
    alike |= below(random, 2) == 0
    for i in range(records.n if borrows else 0):
        common = max(common, _size_of(records, known, i) if known[i] != 0.0 else 0.0)
    for i in range(records.n):
        scale, width = 1.0, records.upper[i] - records.lower[i]
        if borrows and alike:
            scale = 1.0 if common == 0.0 or 1.0 / _ORDINARY < common < _ORDINARY else common
        elif borrows:
            scale = _size_of(records, known, i)
        elif draw > 1.0 - _FROM_RANGE and _WIDE < width < math.inf:
            scale = width
        set_axis(frame, i, _home(records, i), min(scale, width / _SCALES_IN_A_RANGE))


@kernel
def _place(frame: Frame, random: RandomStream, y: Doubles, i: int, size: float, sign: float, from_edge: bool) -> None:
    """Puts variable i this far from zero or from an edge, in a frame of that size."""
    low, high = frame.records.lower[i], frame.records.upper[i]
    origin = min(max(0.0, low), high)
    if from_edge and abs(high if sign < 0.0 else low) < math.inf:
        origin = high if sign < 0.0 else low
    size = max(size, 4.0 * EPSILON * abs(origin) / uniform(random))
    if (high - origin if sign > 0.0 else origin - low) < size:
        sign = 1.0 if high - origin > origin - low else -1.0
        room = max(high - origin, origin - low)
        size = size if size < room else room * uniform(random)
    set_axis(frame, i, origin, size)
    y[i] = sign


@kernel
def draw_decades(records: Geometry, frame: Frame, random: RandomStream, y: Doubles) -> None:
    """Sizes that are uniform in their logarithm: one for all the variables, one for a few, or one for each."""
    depth, kind = log_uniform(random, _FRESH_DEPTHS), below(random, 4)
    positive, from_edge = happens(random, _POSITIVE), happens(random, _FROM_EDGE)
    common, share, from_width = uniform(random), uniform(random), below(random, 2) == 0
    for i in range(records.n):
        widest = math.log10(records.upper[i] - records.lower[i])
        middle = widest if from_width and widest < math.inf else 0.0
        least, most = middle - depth, min(middle + depth, widest)
        exponent = least + (most - least) * (common if kind == 0 else uniform(random))
        if kind == 1 and not happens(random, share):
            exponent = 0.0
        size, sign = 10.0 ** (exponent + _BLUR * bell(random)), 1.0 if positive or below(random, 2) else -1.0
        _place(frame, random, y, i, size, sign, from_edge and below(random, 2) == 0)


@kernel
def resize(records: Geometry, frame: Frame, random: RandomStream, y: Doubles, known: Doubles) -> None:
    depth = log_uniform(random, _RESIZED_DEPTHS)
    chosen, share, common = below(random, records.n), uniform(random) ** 2, depth * bell(random) * below(random, 2)
    for i in range(records.n):
        size = _size_of(records, known, i)
        if i == chosen or happens(random, share):
            sign = math.copysign(1.0, bell(random) if known[i] == 0.0 or happens(random, _CONTRARY) else known[i])
            _place(frame, random, y, i, size * 10.0 ** (common if common else depth * bell(random)), sign, False)
        else:
            set_axis(frame, i, _home(records, i), size)
            y[i] = (known[i] - _home(records, i)) / size


@kernel
def zoom(records: Geometry, frame: Frame, random: RandomStream, y: Doubles, known: Doubles) -> None:
    closeness = uniform(random)
    for i in range(records.n):
        depth = _ZOOM_DEPTH + _RESIZED_DEPTHS[1] * closeness * (known[i] == 0.0)
        set_axis(frame, i, known[i], _size_of(records, known, i) * 10.0 ** (-depth * closeness))
        y[i] = bell(random)


@kernel
def draw_logarithms(
    records: Geometry, frame: Frame, random: RandomStream, x: Doubles, known: Doubles, kinship: int
) -> None:
    """Below the ends of the ranges, or about the known point's sizes."""
    depth, from_ends = log_uniform(random, _LOGARITHMIC_DEPTHS), not happens(random, _CONTRARY)
    for i in range(records.n):
        low, high = records.lower[i], records.upper[i]
        sign = 1.0 if low >= 0.0 or (high > 0.0 and below(random, 2)) else -1.0
        top, usual = high if sign > 0.0 else -low, abs(known[i]) if kinship != UNKNOWN and known[i] != 0.0 else 1.0
        if not (from_ends and top < _WIDE * max(usual, 1.0)):
            top = min(top, usual * 10.0 ** (0.5 * depth))
        x[i] = min(max(sign * top * 10.0 ** (-depth * uniform(random)), low), high)
        set_axis(frame, i, 0.0, 1.0)
