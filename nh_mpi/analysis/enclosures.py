"""Rigorous enclosures of the energy, F and the Jacobian over a box, in ball arithmetic.

Numbers in formulas and parameters are the exact decimals that the user typed.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from fractions import Fraction
from typing import Any

from nh_mpi.errors import import_extra
from nh_mpi.problems import lj, phi4
from nh_mpi.problems.formulas import Tree, parse
from nh_mpi.problems.machine_code import tape_of
from nh_mpi.problems.tape import Tape

flint = import_extra("flint", "certify")
arb = flint.arb

Ball = Any
Enclosure = Callable[[list[Ball]], tuple[Ball, list[Ball], list[list[Ball]]]]


class NotSmooth(Exception):
    """The box may hold a jump, a kink, a branch cut, a pole, or the edge of a domain."""


_OPERATIONS: dict[str, Any] = {
    "add": operator.add,
    "negate": operator.neg,
    "multiply": operator.mul,
    "chain": operator.mul,
    "guard": lambda a, _: a,
    "inverse": lambda a: 1 / a,
    "pow": operator.pow,
    "pi": arb.pi,
    "abs": abs,
    "sign": arb.sgn,
}
# Where a function is smooth, if a finite value does not show it. A comparison of balls is true only if it is certain.
_SMOOTH: dict[str, Any] = {
    "abs": lambda a: a != 0,
    "sign": lambda a: a != 0,
    "min": lambda a, b: a != b,
    "max": lambda a, b: a != b,
    "sqrt": lambda a: a > 0,
    "pow": lambda a, _: a > 0,
    "atan2": lambda a, b: a != 0 or b > 0,
    "asin": lambda a: abs(a) < 1,
    "acos": lambda a: abs(a) < 1,
    "acosh": lambda a: a > 1,
}


@functools.cache
def _rational(number: str) -> Any:
    return flint.fmpq(*Fraction(number).as_integer_ratio())


def _zeros(n: int) -> list[list[Ball]]:
    return [[arb(0)] * n for _ in range(n)]


def _step(operation: str, arguments: list[Ball], varies: bool) -> Ball:
    if varies and operation in _SMOOTH and not _SMOOTH[operation](*arguments):
        raise NotSmooth
    value = (_OPERATIONS.get(operation) or getattr(arb, operation))(*arguments)
    if not value.is_finite():
        raise NotSmooth
    return value


def _of_tape(tape: Tape, potential: bool) -> Enclosure:
    """Every step must be smooth throughout the box, even one whose value F does not use."""
    constants = dict(tape.constants)

    def enclose(x: list[Ball]) -> tuple[Ball, list[Ball], list[list[Ball]]]:
        done: list[Ball] = []
        for place, (operation, *arguments) in enumerate(tape.steps):
            if operation in ("variable", "number"):
                done.append(x[arguments[0]] if operation == "variable" else arb(_rational(arguments[0])))
            else:
                done.append(_step(operation, [done[k] for k in arguments], place not in constants))
        jacobian = _zeros(len(x))
        for row, column, step in tape.slopes:
            jacobian[row][column] = done[step]
            if potential:
                jacobian[column][row] = done[step]
        return done[tape.energy], [done[step] for step in tape.values], jacobian

    return enclose


def _of_pairs(formula: Tree) -> Enclosure:
    radial = _of_tape(tape_of([formula], ["r"], True), True)

    def enclose(x: list[Ball]) -> tuple[Ball, list[Ball], list[list[Ball]]]:
        energy, f, hessian = arb(0), [arb(0)] * len(x), _zeros(len(x))
        for i, j in itertools.combinations(range(0, len(x), 3), 2):
            apart = [x[i + k] - x[j + k] for k in range(3)]
            square = sum((each * each for each in apart), arb(0))
            value, (slope,), ((curvature,),) = radial([square.sqrt()])
            pull = slope / square.sqrt()
            bend = (curvature - pull) / square
            energy += value
            for a in range(3):
                f[i + a] += pull * apart[a]
                f[j + a] -= pull * apart[a]
                for b in range(3):
                    entry = bend * apart[a] * apart[b] + (pull if a == b else 0)
                    hessian[i + a][i + b] += entry
                    hessian[j + a][j + b] += entry
                    hessian[i + a][j + b] = hessian[j + a][i + b] = -entry
        return energy, f, hessian

    return enclose


def _of_lattice(parameters: dict[str, Any]) -> Enclosure:
    near = phi4.neighbours(parameters["N"]).tolist()

    def enclose(x: list[Ball]) -> tuple[Ball, list[Ball], list[list[Ball]]]:
        coupling, quartic, mu2 = (arb(_rational(repr(parameters[name]))) for name in ("J", "lambda", "mu2"))
        energy, f, hessian = arb(0), [], _zeros(len(x))
        for i, site in enumerate(x):
            cube = quartic / 6 * site * site * site
            rest = (4 * coupling - mu2) * site - coupling * sum(x[j] for j in near[i])
            f.append(cube + rest)
            energy += site * (cube / 4 + rest / 2)
            hessian[i][i] = quartic / 2 * site * site + 4 * coupling - mu2
            for j in near[i]:
                hessian[i][j] -= coupling
        return energy, f, hessian

    return enclose


def enclosure_of(identity: dict[str, Any]) -> Enclosure | None:
    """None for a Python function or a calculator, which can only be sampled."""
    if identity.get("model") == "phi4":
        return _of_lattice(identity["parameters"])
    if identity.get("model") == "lj" or "pair" in identity:
        return _of_pairs(identity.get("pair") or parse(lj.PAIR, "lj", ["r"]))
    if "variables" in identity:
        potential = "potential" in identity
        trees = identity["potential" if potential else "equations"]
        return _of_tape(tape_of(trees, identity["variables"], potential), potential)
    return None
