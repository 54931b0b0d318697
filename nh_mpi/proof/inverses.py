"""Cuts off the ends of an interval at which a function of one argument cannot have a wanted value.

Each cut is first guessed in plain floating point, and then made only if the function's range over it proves it right.
"""

import math

import numpy as np

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.compiled.kernels import inlined, kernel
from nh_mpi.proof.rounded import (
    ABS,
    ACOS,
    ACOSH,
    ASINH,
    ATAN,
    ATANH,
    COS,
    COSH,
    CUBIC,
    ERF,
    ERFC,
    EXP,
    HUGE,
    INVERSE,
    LOG,
    POWER,
    SIGN,
    SIN,
    SINH,
    TANH,
    cubic_at,
    domain_of,
    function_range,
    is_even,
    quotient,
    value_at,
)

_CUBIC_ROUNDS = 3
_RETREAT = 1e-3  # of a cut that could not be proved


@inlined
def _inverse_at(operation: int, p: float, y: float) -> float:
    """For an even function the positive one, and for the sine that of the cosine. NaN if there is none at hand."""
    if operation == POWER:
        return math.sqrt(y) if p == 2.0 else math.copysign(abs(y) ** (1.0 / p), y)
    if operation == ABS or operation == ATAN:
        return y if operation == ABS else math.tan(min(max(y, -0.5 * math.pi), 0.5 * math.pi))
    if operation == ERF or operation == ERFC or operation == SIGN:
        return math.nan
    inverse = (ACOSH, ACOS, ACOS, LOG, EXP, ASINH, ATANH, ATAN, SINH, SIN, COS, COSH, TANH)[operation - COSH]
    start, end = domain_of(inverse, 0.0)
    return value_at(inverse, 0.0, min(max(y, start), end))


@inlined
def _cubic_guess(numbers: Doubles, start: float, end: float, least: float, most: float) -> float:
    value, error = cubic_at(numbers, start)
    if least - error <= value <= most + error or not error < HUGE:
        return start
    level, side = (most, 1.0) if value > most else (least, -1.0)
    excess = side * (value - level)
    for k in range(3):  # between its turning points the cubic is monotone
        stop = end if k == 2 else numbers[3 if (k == 0) == (start < end) else 7]
        if not (stop - start) * (end - stop) >= 0.0:
            continue
        value, error = cubic_at(numbers, stop)
        beyond = side * (value - level)
        if beyond > error:
            start, excess = stop, beyond
            continue
        for trial in range(2 * _CUBIC_ROUNDS):  # of Newton's step and the secant's, one falls short of the level
            slope = side * (numbers[0] + start * (2.0 * numbers[1] + 3.0 * numbers[2] * start))
            x = start - 0.999 * excess / (slope if trial & 1 else (beyond - excess) / (stop - start))
            x = x if (x - start) * (stop - x) > 0.0 else 0.5 * (start + stop)
            value, error = cubic_at(numbers, x)
            if side * (value - level) > 2.0 * error:
                start, excess = x, side * (value - level)
            else:
                stop, beyond = x, side * (value - level)
        return start
    return start


@inlined
def _guess(operation: int, p: float, start: float, sense: float, small: float, large: float) -> float:
    """The first place from `start` on, in this sense, that lies between the two inverses or between their images."""
    if not (operation == SIN or operation == COS or is_even(operation, p)):
        return small if sense > 0.0 else large
    middle = 0.5 * math.pi * (operation == SIN)
    if operation == SIN or operation == COS:
        middle += 2.0 * math.pi * np.rint((start - middle) / (2.0 * math.pi))
    y = sense * (start - middle)
    y = -large if y < -large else small if -small < y < small else 2.0 * math.pi - large if y > large else y
    return middle + sense * y


@kernel
def trimmed(
    operation: int, numbers: Doubles, low: float, high: float, least: float, most: float
) -> tuple[float, float]:
    """An interval that holds every x from `low` to `high` whose value can lie from `least` to `most`."""
    if operation == INVERSE:
        return quotient(1.0, 1.0, least, most, low, high)
    small = large = 0.0
    if operation != CUBIC:
        small, large = _inverse_at(operation, numbers[0], least), _inverse_at(operation, numbers[0], most)
        small, large = min(small, large), max(small, large)
    for sense in (1.0, -1.0):
        start, end = (low, high) if sense > 0.0 else (high, low)
        if operation == CUBIC:
            cut = _cubic_guess(numbers, start, end, least, most)
        else:
            cut = _guess(operation, numbers[0], start, sense, small, large)
            cut -= sense * (1e-13 * abs(cut) + 1e-140)
        for _ in range(2):
            cut = end if sense * (cut - end) > 0.0 else cut
            if not sense * (cut - start) > 0.0:
                break
            bottom, top = function_range(operation, numbers, min(start, cut), max(start, cut))
            if bottom > most or top < least:
                low, high = (cut, high) if sense > 0.0 else (low, cut)
                break
            cut -= sense * _RETREAT * min(abs(cut - start), 1.0 + abs(cut))
    return low, high
