"""Atoms in a cell as kernels see them: sameness under the cell's symmetry and exchanges of like atoms."""

import sys
from typing import Any

import numpy as np

from nh_mpi.compiled.arrays import Doubles, Ints
from nh_mpi.compiled.kernels import inlined, kernel
from nh_mpi.compiled.structs import offset
from nh_mpi.compiled.vectors import padded_copy
from nh_mpi.spaces.geometry import GEOMETRY, Geometry, common_fields

_SLACK = 8.0  # times the tolerance, as for a cluster, so that one radius means the same in both


class CellGeometry(Geometry):
    free_count: int
    free: Ints
    species: Ints
    slides: bool
    dimensions: int  # that are periodic
    axes: Doubles  # (dimensions, 3)
    duals: Doubles  # (dimensions, 3)
    order: int
    operations: Doubles  # (order, 12)


def cell_geometry(cell: Any) -> CellGeometry:
    axes = np.reshape(cell.axes, (-1, 3))
    geometry = CellGeometry(
        **common_fields(cell),
        free_count=len(cell.free),
        free=np.array(cell.free, np.int64),
        species=np.array(cell.species, np.int64),
        slides=cell.slides,
        dimensions=len(axes),
        axes=padded_copy(axes.ravel()),
        duals=padded_copy(np.linalg.pinv(axes).T.ravel()),
        order=len(cell.operations),
        operations=np.array(cell.operations),
    )
    GEOMETRY.bind(geometry, sys.modules[__name__])
    return geometry


@inlined
def nearest_image(
    dimensions: int, axes: Doubles, duals: Doubles, a: float, b: float, c: float
) -> tuple[float, float, float]:
    for k in range(dimensions):
        dual, axis = offset(duals, 3 * k), offset(axes, 3 * k)
        turns = np.rint(a * dual[0] + b * dual[1] + c * dual[2])
        a, b, c = a - turns * axis[0], b - turns * axis[1], c - turns * axis[2]
    return a, b, c


@kernel
def _square_gap(geometry: CellGeometry, place: Doubles, other: Doubles) -> float:
    a, b, c = place[0] - other[0], place[1] - other[1], place[2] - other[2]
    a, b, c = nearest_image(geometry.dimensions, geometry.axes, geometry.duals, a, b, c)
    return a * a + b * b + c * c


@kernel
def _turn(out: Doubles, operation: Doubles, place: Doubles, shift: Doubles) -> None:
    for r in range(3):
        row = offset(operation, 3 * r)
        out[r] = row[0] * place[0] + row[1] * place[1] + row[2] * place[2] + shift[r]


@kernel
def _fits(geometry: CellGeometry, operation: Doubles, shift: Doubles, x: Doubles, y: Doubles, reach: float) -> bool:
    image, count = geometry.scratch, geometry.free_count
    for k in range(count):
        i = geometry.free[k]
        _turn(image, operation, offset(x, 3 * i), shift)
        for tried in range(count + 1):  # most atoms are their own partners, so the look begins there
            if tried == count:
                return False
            j = geometry.free[(k + tried) % count]
            if (
                geometry.species[i] == geometry.species[j]
                and _square_gap(geometry, image, offset(y, 3 * j)) <= reach**2
            ):
                break
    return True


@kernel
def _lays_on(geometry: CellGeometry, element: int, x: Doubles, y: Doubles, reach: float) -> bool:
    """Whether this operation lays x on y. Where nothing is fixed, any shift may follow it, and is left in scratch."""
    operation, shift, first = offset(geometry.operations, 12 * element), offset(geometry.scratch, 4), geometry.free[0]
    if not geometry.slides:
        return _fits(geometry, operation, offset(operation, 9), x, y, reach)
    for k in range(geometry.free_count):  # no shift comes first
        j = geometry.free[k]
        _turn(shift, operation, offset(x, 3 * first), offset(operation, 9))
        for r in range(3):
            shift[r] = y[3 * j + r] - shift[r] + operation[9 + r]
        if _fits(geometry, operation, shift, x, y, 2.0 * reach):
            return True
    return False


@kernel
def points_kept(geometry: CellGeometry, element: int, first: Doubles, second: Doubles, reach: float) -> int:
    """0 if this operation moves the first point, 1 if it moves only the second, and else 2."""
    if not _lays_on(geometry, element, first, first, reach):
        return 0
    operation = offset(geometry.operations, 12 * element)
    shift = offset(geometry.scratch, 4) if geometry.slides else offset(operation, 9)
    return 1 + _fits(geometry, operation, shift, second, second, 2.0 * reach)


@kernel
def same(geometry: CellGeometry, x: Doubles, y: Doubles, tolerance: float) -> bool:
    for element in range(geometry.order):
        if _lays_on(geometry, element, x, y, _SLACK * tolerance):
            return True
    return False


@kernel
def find_keys(geometry: CellGeometry, x: Doubles) -> None:
    """None: a calculator's points are too few to need a hash, and too blurred for one."""
