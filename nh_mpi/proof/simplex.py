"""Shrinks a box to the hull of its linear enclosure's solutions, by the dual simplex method.

The simplex method only proposes multipliers for the equations. Each bound is then proved from those, with its rounding
(Neumaier and Shcherbina, 2004).
"""

import math

import numpy as np

from nh_mpi.compiled.arrays import Doubles, Ints
from nh_mpi.compiled.kernels import inlined, kernel
from nh_mpi.compiled.structs import Struct, offset
from nh_mpi.compiled.vectors import EPSILON, combine, copy, dot, fill, multiply, zeros
from nh_mpi.proof.affine import Affine
from nh_mpi.proof.propagation import narrow
from nh_mpi.proof.rounded import HUGE, down, up

_PIVOT, _FEASIBLE = 1e-9, 1e-9
_TIE = 1e-7  # among equal ratios, the largest pivot wins
_REACHED = 0.02  # a solution this near a bound shows that the bound cannot move by much


class Simplex(Struct):
    """Its unknowns are the ε, and then the value of each row's form. All are bounded."""

    affine: Affine
    rows: int
    matrix: Doubles  # (n, m) each row's absolute sum is at most 1
    tableau: Doubles  # (n + 1, m): the basic unknowns, and then the objective, in terms of the others
    basic: Ints  # (n,)
    others: Ints  # (columns,)
    lower: Doubles  # (columns + n,)
    upper: Doubles
    place: Doubles  # (m,) of the others, each at a bound
    values: Doubles  # (n,) of the basic ones
    ratios: Doubles  # (m,)
    work: Doubles  # (m,)
    is_open: Ints  # (n, 2) the bounds that may still move


def new_simplex(affine: Affine) -> Simplex:
    n, m = affine.program.n, affine.m
    return Simplex(
        affine=affine,
        **{name: zeros((n + 1) * m) for name in ("matrix", "tableau")},
        **{name: np.zeros(2 * m, np.int64) for name in ("basic", "others", "is_open")},
        **{name: zeros(2 * m) for name in ("lower", "upper", "place", "values", "ratios", "work")},
    )


@kernel
def _set_up(simplex: Simplex) -> None:
    """Leaves out the equations whose error is too large to say anything."""
    affine, program, m, rows = simplex.affine, simplex.affine.program, simplex.affine.m, 0
    columns = program.columns
    for i in range(program.n):
        node, row, reach = program.equations[i], offset(simplex.matrix, rows * m), 0.0
        form = offset(affine.forms, node * m)
        for j in range(columns if node >= program.n else 0):
            reach += abs(form[j])
        centre, error = affine.centre[node], affine.error[node]
        if 1e-290 < reach < HUGE and error < reach + abs(centre):
            factor = 0.999 / reach
            multiply(m, row, factor, form)
            copy(m, offset(simplex.tableau, rows * m), row)
            radius = factor * (error + 4.0 * EPSILON * (abs(centre) + error + reach))
            simplex.lower[columns + rows] = min(max(-factor * centre - radius, -2.0), 2.0)
            simplex.upper[columns + rows] = min(max(-factor * centre + radius, -2.0), 2.0)
            simplex.basic[rows] = columns + rows
            rows += 1
    simplex.rows = rows
    for j in range(columns):
        simplex.others[j], simplex.lower[j], simplex.upper[j], simplex.place[j] = j, -1.0, 1.0, -1.0
        simplex.is_open[2 * j] = simplex.is_open[2 * j + 1] = 1


@kernel
def _proved_bound(simplex: Simplex, unknown: int, sense: float, row: Doubles, factor: float) -> float:
    """A number that sense·unknown - Σ factor·row·others, which is about zero, plus the most of that sum cannot exceed.

    So with the unknown's own row, and factor = sense, it bounds sense·unknown. Only the multipliers of the rows matter.
    """
    m, columns, rest, bound, size = simplex.affine.m, simplex.affine.program.columns, simplex.work, 0.0, 1.0
    fill(m, rest, 0.0)
    if unknown < columns:
        rest[unknown] = sense
    else:
        multiply(m, rest, sense, offset(simplex.matrix, (unknown - columns) * m))
    for j in range(columns):
        other, y = simplex.others[j], factor * row[j]
        if other >= columns and y != 0.0:
            combine(m, rest, rest, -y, offset(simplex.matrix, (other - columns) * m))
            bound, size = bound + max(y * simplex.lower[other], y * simplex.upper[other]), size + abs(y)
    for j in range(columns):
        bound += max(rest[j] * simplex.lower[j], rest[j] * simplex.upper[j])
    return bound + 4.0 * EPSILON * (columns + 2) * size


@inlined
def _entering(simplex: Simplex, row: Doubles, sense: float, excess: float) -> int:
    """The column at which the row's excess is used up, as others go to their far bounds in the order of their cost."""
    columns, ratios, place = simplex.affine.program.columns, simplex.ratios, simplex.place
    costs = offset(simplex.tableau, simplex.rows * simplex.affine.m)
    for j in range(columns):
        gain = sense * row[j] if place[j] == simplex.upper[simplex.others[j]] else -sense * row[j]
        ratios[j] = (abs(costs[j]) + _TIE) / gain if gain > _PIVOT else math.inf
    while True:
        best, least = -1, math.inf
        for j in range(columns):
            if ratios[j] < least:
                best, least = j, ratios[j]
        if best < 0:
            return best
        low, high = simplex.lower[simplex.others[best]], simplex.upper[simplex.others[best]]
        excess -= abs(row[best]) * (high - low)
        if excess <= 0.0:
            return best
        place[best], ratios[best] = low if place[best] == high else high, math.inf


@inlined
def _exchange(simplex: Simplex, leaving: int, entering: int, bound: float) -> None:
    m, tableau = simplex.affine.m, simplex.tableau
    row = offset(tableau, leaving * m)
    reciprocal = 1.0 / row[entering]
    multiply(m, row, -reciprocal, row)
    row[entering] = reciprocal - 1.0  # so that one sum also replaces each other row's entry in this column
    for i in range(simplex.rows + 1):
        other = offset(tableau, i * m)
        if i != leaving and other[entering] != 0.0:
            combine(m, other, other, other[entering], row)
    row[entering], simplex.place[entering] = reciprocal, bound
    simplex.basic[leaving], simplex.others[entering] = simplex.others[entering], simplex.basic[leaving]


@inlined
def _note_solution(simplex: Simplex) -> None:
    n, columns = simplex.affine.program.n, simplex.affine.program.columns
    for k in range(simplex.rows + columns):
        unknown, value = (
            (simplex.others[k], simplex.place[k])
            if k < columns
            else (simplex.basic[k - columns], simplex.values[k - columns])
        )
        if unknown < n:
            simplex.is_open[2 * unknown] &= value > simplex.lower[unknown] + _REACHED
            simplex.is_open[2 * unknown + 1] &= value < simplex.upper[unknown] - _REACHED


@kernel
def _push(simplex: Simplex, variable: int, sense: float) -> bool:
    """Moves one bound of one ε as far in as it can. False if there is no solution."""
    m, columns, rows, lower, upper = (
        simplex.affine.m,
        simplex.affine.program.columns,
        simplex.rows,
        simplex.lower,
        simplex.upper,
    )
    costs = offset(simplex.tableau, rows * m)
    for j in range(columns):
        costs[j] = sense * (simplex.others[j] == variable)
    for i in range(rows):
        if simplex.basic[i] == variable:
            multiply(m, costs, sense, offset(simplex.tableau, i * m))
    for j in range(columns):
        at_top = costs[j] > 0.0 or (costs[j] == 0.0 and simplex.place[j] >= upper[simplex.others[j]])
        simplex.place[j] = upper[simplex.others[j]] if at_top else lower[simplex.others[j]]
    for _ in range(10 + 2 * rows):
        leaving, worst = -1, _FEASIBLE
        for i in range(rows):
            value = simplex.values[i] = dot(m, offset(simplex.tableau, i * m), simplex.place)
            excess = max(value - upper[simplex.basic[i]], lower[simplex.basic[i]] - value)
            if excess > worst:
                leaving, worst = i, excess
        if leaving < 0:
            _note_solution(simplex)
            break
        unknown, row = simplex.basic[leaving], offset(simplex.tableau, leaving * m)
        side = 1.0 if simplex.values[leaving] > upper[unknown] else -1.0
        entering, bound = _entering(simplex, row, side, worst), upper[unknown] if side > 0.0 else lower[unknown]
        if entering < 0:
            if _proved_bound(simplex, unknown, -side, row, -side) < -side * bound:
                return False
            break
        _exchange(simplex, leaving, entering, bound)
    bound = _proved_bound(simplex, variable, sense, costs, 1.0)
    if sense > 0.0 and bound < upper[variable]:
        upper[variable] = bound
    elif sense < 0.0 and -bound > lower[variable]:
        lower[variable] = -bound
    return lower[variable] <= upper[variable]


@kernel
def contract_linearly(simplex: Simplex) -> bool:
    """After `enclose_linearly`. False if the box holds no root."""
    affine, program = simplex.affine, simplex.affine.program
    _set_up(simplex)
    for sense in (1.0, -1.0):
        for j in range(program.n if simplex.rows else 0):
            if simplex.is_open[2 * j + (sense > 0.0)] and not _push(simplex, j, sense):
                return False
    for j in range(program.n):
        low, high = down(affine.radius[j] * simplex.lower[j]), up(affine.radius[j] * simplex.upper[j])
        if not narrow(program, j, down(affine.centre[j] + low), up(affine.centre[j] + high)):
            return False
    return True
