"""Vector arithmetic. Working vectors are padded with zeros to a length `m` that is a multiple of four."""

import math

import numpy as np

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.compiled.kernels import inlined, kernel
from nh_mpi.compiled.quads import load, splat, store, total

EPSILON = float(np.finfo(float).eps)


def padded(n: int) -> int:
    return (n + 3) // 4 * 4


def zeros(count: int) -> Doubles:
    """Zeros that start on a cache line, padded to a multiple of four."""
    memory = np.zeros(padded(count) + 8)
    first = -memory.ctypes.data % 64 // 8
    return memory[first : first + padded(count)]


def padded_copy(values: Doubles) -> Doubles:
    result = zeros(len(values))
    result[: len(values)] = values
    return result


def equilibrated(sizes: Doubles, level: Doubles) -> Doubles:
    """Improves the factors that, on both sides, bring each row's peak in a symmetric matrix to 1 (Ruiz's method)."""
    for _ in range(40):
        peaks = (sizes * level).max(axis=1) * level
        level = level / np.sqrt(np.where(peaks > 0, peaks, 1.0))
        if np.all((peaks == 0) | (np.abs(peaks - 1) < 0.5)):
            break
    return level


@inlined
def dot(m: int, a: Doubles, b: Doubles) -> float:
    sums, i = load(a, 0) * load(b, 0), 4
    while i < m:
        sums += load(a, i) * load(b, i)
        i += 4
    return total(sums)


@inlined
def norm(m: int, a: Doubles) -> float:
    return math.sqrt(dot(m, a, a))


@inlined
def combine(m: int, out: Doubles, a: Doubles, factor: float, b: Doubles) -> None:
    """out = a + factor b"""
    factors, i = splat(factor), 0
    while i < m:
        store(out, i, load(a, i) + factors * load(b, i))
        i += 4


@inlined
def multiply(m: int, out: Doubles, factor: float, a: Doubles) -> None:
    factors, i = splat(factor), 0
    while i < m:
        store(out, i, factors * load(a, i))
        i += 4


@inlined
def copy(m: int, out: Doubles, a: Doubles) -> None:
    multiply(m, out, 1.0, a)


@kernel
def copy_exactly(n: int, out: Doubles, a: Doubles) -> None:
    """For vectors without padding."""
    for i in range(n):
        out[i] = a[i]


@kernel
def fill(n: int, out: Doubles, value: float) -> None:
    for i in range(n):
        out[i] = value


@kernel
def largest(n: int, a: Doubles) -> float:
    """The maximum norm. It passes over NaN."""
    result = 0.0
    for i in range(n):
        if abs(a[i]) > result:
            result = abs(a[i])
    return result


@kernel
def normalise(m: int, a: Doubles) -> float:
    """Scales `a` to unit length, and returns the length that it had."""
    length = norm(m, a)
    if not 1e-100 < length < 1e100:  # the squares may have left the range of a double
        peak = largest(m, a)
        if not 1e-300 < peak < math.inf:
            return length
        multiply(m, a, 1.0 / peak, a)
        length = norm(m, a)
        multiply(m, a, 1.0 / length, a)
        return length * peak
    multiply(m, a, 1.0 / length, a)
    return length
