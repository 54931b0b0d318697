"""Starts and frames of every size, for a user's box: a root at 1e-10 in [0, 1] is never near a uniform start."""

import math

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.compiled.chance import Chance, bell, below, log_uniform, uniform
from nh_mpi.compiled.kernels import kernel
from nh_mpi.problems.geometry import Geometry
from nh_mpi.tracing.frames import Frame, home_origin, set_axis

_MOST_DECADES = 120.0  # between a start and the scale; most starts keep to a few
_WIDE = 100.0  # scales; a wider range may be the better guess of its variable's size
_ORDINARY = 30.0  # a known point within this factor of the scale is at home in the usual frame
# The shares of the frames that take their sizes from a known point, for starts from it and for fresh ones.
_OWN_SIZES, _BORROWED_SIZES = 0.6, 0.25
_FROM_RANGE = 0.15  # of the fresh starts' frames, where a range is wide
_FROM_EDGE = 0.2  # of the starts that are near an edge and not near zero


@kernel
def _size_of(records: Geometry, known: Doubles, i: int) -> float:
    """A coordinate that is zero has the size that its error betrays, or else the usual one."""
    size = max(abs(known[i] - home_origin(records, i)), known[records.n + i] * 1e15 * (known[i] == 0.0))
    return size if 1e-80 < size < records.upper[i] - records.lower[i] or known[i] != 0.0 and size > 0.0 else 1.0


@kernel
def choose_frame(frame: Frame, chance: Chance, known: Doubles, is_known: bool, is_parent: bool, alike: bool) -> None:
    """For an ordinary move. If `alike`, all variables are scaled by one factor, so that the symmetries still hold."""
    records, draw, common = frame.records, uniform(chance), 0.0
    borrows = is_known and draw < (_OWN_SIZES if is_parent else _BORROWED_SIZES)
    alike |= below(chance, 2) == 0
    for i in range(records.n if borrows else 0):
        common = max(common, _size_of(records, known, i) if known[i] != 0.0 else 0.0)
    for i in range(records.n):
        scale, width = 1.0, records.upper[i] - records.lower[i]
        if borrows and alike:
            scale = 1.0 if common == 0.0 or 1.0 / _ORDINARY < common < _ORDINARY else common
        elif borrows:
            scale = _size_of(records, known, i)
        elif draw > 1.0 - _FROM_RANGE and _WIDE < width < math.inf:
            scale = width / 8.0
        set_axis(frame, i, home_origin(records, i), min(scale, width / 8.0))


@kernel
def _place(frame: Frame, chance: Chance, y: Doubles, i: int, size: float, sign: float, from_edge: bool) -> None:
    """Puts variable i this far from zero or from an edge, in a frame of that size."""
    low, high = frame.records.lower[i], frame.records.upper[i]
    origin = min(max(0.0, low), high)
    if from_edge and abs(high if sign < 0.0 else low) < math.inf:
        origin = high if sign < 0.0 else low
    size = max(size, 1e-15 * abs(origin) / uniform(chance))
    if (high - origin if sign > 0.0 else origin - low) < size:
        sign = 1.0 if high - origin > origin - low else -1.0
        room = max(high - origin, origin - low)
        size = size if size < room else room * uniform(chance)
    set_axis(frame, i, origin, size)
    y[i] = sign


@kernel
def draw_decades(frame: Frame, chance: Chance, y: Doubles) -> None:
    """Sizes that are uniform in their logarithm: one for all the variables, one for each, or one for a few."""
    records, depth = frame.records, log_uniform(chance, 1.5, _MOST_DECADES)
    kind, positive, from_edge = below(chance, 4), below(chance, 3) == 0, uniform(chance) < _FROM_EDGE
    common, share, from_width = uniform(chance), uniform(chance), below(chance, 2) == 0
    for i in range(records.n):
        widest = math.log10(records.upper[i] - records.lower[i])
        middle = widest if from_width and widest < math.inf else 0.0
        least, most = middle - depth, min(middle + depth, widest)
        exponent = least + (most - least) * (common if kind == 0 else uniform(chance))
        if kind == 1 and uniform(chance) > share:
            exponent = 0.0
        sign = 1.0 if positive or below(chance, 2) else -1.0
        _place(frame, chance, y, i, 10.0 ** (exponent + 0.3 * bell(chance)), sign, from_edge and below(chance, 2) == 0)


@kernel
def resize(frame: Frame, chance: Chance, y: Doubles, known: Doubles) -> None:
    """A known point with some variables, or all, of another size or sign."""
    records, depth = frame.records, log_uniform(chance, 0.5, 0.3 * _MOST_DECADES)
    chosen, share, common = below(chance, records.n), uniform(chance) ** 2, depth * bell(chance) * below(chance, 2)
    for i in range(records.n):
        size = _size_of(records, known, i)
        if i == chosen or uniform(chance) < share:
            sign = math.copysign(1.0, known[i] if known[i] != 0.0 and below(chance, 3) else bell(chance))
            exponent = common if common != 0.0 else depth * bell(chance)
            _place(frame, chance, y, i, size * 10.0**exponent, sign, False)
        else:
            set_axis(frame, i, home_origin(records, i), size)
            y[i] = (known[i] - home_origin(records, i)) / size


@kernel
def zoom(frame: Frame, chance: Chance, y: Doubles, known: Doubles) -> None:
    """A start right beside a known point, in a frame that resolves whatever lies as close."""
    records, closeness = frame.records, uniform(chance)
    for i in range(records.n):
        depth = 12.0 if known[i] != 0.0 else 12.0 + 0.3 * _MOST_DECADES * closeness
        set_axis(frame, i, known[i], _size_of(records, known, i) * 10.0 ** (-depth * closeness))
        y[i] = bell(chance)


@kernel
def draw_logarithms(frame: Frame, chance: Chance, x: Doubles, known: Doubles, is_known: bool) -> None:
    """In the coordinates of the records: a few decades below the ends of the ranges, or about a known point's sizes."""
    records, depth, from_ends = frame.records, 2.0 + 2.5 * uniform(chance), below(chance, 3) > 0
    for i in range(records.n):
        low, high = records.lower[i], records.upper[i]
        sign = 1.0 if low >= 0.0 or (high > 0.0 and below(chance, 2)) else -1.0
        top, usual = high if sign > 0.0 else -low, abs(known[i]) if is_known and known[i] != 0.0 else 1.0
        if not (from_ends and top < _WIDE * max(usual, 1.0)):
            top = min(top, usual * 10.0 ** (0.5 * depth))
        x[i] = min(max(sign * top * 10.0 ** (-depth * uniform(chance)), low), high)
        set_axis(frame, i, 0.0, 1.0)
