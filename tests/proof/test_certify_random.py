"""`certify` beside mpmath, on random formulas that use every function, with rows planted where proofs go wrong."""

import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest

from nh_mpi import InputError
from nh_mpi.formulas.parsing import FUNCTIONS, parse
from nh_mpi.proof.enclosures import enclosure_of
from nh_mpi.proof.krawczyk import NoRootNearby, prove
from nh_mpi.spaces.box.ranges import box_space

DIGITS = 400
OWN = {
    "sum": lambda *terms: mpmath.fsum(terms),
    "product": lambda *factors: mpmath.fprod(factors),
    "minus": lambda a: -a,
    "inverse": lambda a: 1 / a,
    "power": mpmath.power,
    "pi": lambda: +mpmath.pi,
    "log2": lambda a: mpmath.log(a, 2),
    "abs": abs,
    "min": min,
    "max": max,
}


def exact(tree, x):
    """As typed. Raises ArithmeticError where any part is undefined or not real."""
    if tree[0] in ("name", "number"):
        return x if tree[0] == "name" else mpmath.mpmathify(Fraction(tree[1]))
    parts = [exact(branch, x) for branch in tree[1:]]
    value = (OWN.get(tree[0]) or getattr(mpmath, tree[0]))(*parts)
    if isinstance(value, mpmath.mpc) or not mpmath.isfinite(value):
        raise ArithmeticError
    return value


def expression(random, depth, function=None):
    """Arguments are often exactly 0, 1 or -1 at x = 1/2, or within 1e-12 of that: on a kink, a cut or an edge."""
    if depth == 0:
        slope, level = random.choice(["", "-", "3*"]), random.choice(["0", "0", "1", "-1", "0.3", "2", "1e-12"])
        return f"({slope}(x - 0.5) + {level})"
    a, b = (expression(random, random.integers(depth)) for _ in range(2))
    function = function or random.choice([*FUNCTIONS, *"+-*/^"])
    if function in FUNCTIONS:
        return f"{function}({a}, {b})" if FUNCTIONS[function] == 2 else f"{function}({a})"
    return f"({a} {function} {random.choice(['2', '3', '0.5', '1.5', '-1', '2.7', b]) if function == '^' else b})"


def is_true(tree, x, proof):
    """F changes sign within the bound, and has a true zero there, and is defined and monotonic across the box."""
    reach, radius = mpmath.mpf(proof.bounds[0]) + mpmath.mpf(10) ** -330, mpmath.mpf(proof.radius) * (1 + abs(x))
    low, high = x - reach, x + reach
    ends = exact(tree, low), exact(tree, high)
    if ends[0] * ends[1] > 0:
        return False
    for _ in range(5):  # the secant method, which stalls on a jump
        if ends[0] == ends[1] or abs(ends[1]) < mpmath.mpf(10) ** -330:
            break
        low, high = high, high - ends[1] * (high - low) / (ends[1] - ends[0])
        ends = ends[1], exact(tree, high)
    values = [exact(tree, high + radius * k / 12) for k in range(-8, 9)]
    rises = np.diff(values)
    return abs(ends[1]) < 1e-20 * abs(values[0]) and bool(np.all(rises / rises[8] > 0))


@pytest.mark.parametrize("function", [*FUNCTIONS, "/", "^"])
def test_no_false_certificate(function):
    random, space, proved = np.random.default_rng(list(function.encode())), box_space(["x"], [(-4, 4)]), 0
    for _ in range(40):
        body = expression(random, random.integers(1, 4), function)
        x = 0.5 + random.choice([0, 0, 1e-13, -1e-13, 1e-11, -1e-11, 0.2, -0.2, 0.4])
        # With a zero factor or a tiny one, a fault in the body hides behind a plain root.
        weight = random.choice(["1", "1", "0", "1e-11", "-1e-11"])
        with mpmath.workdps(DIGITS):
            try:
                level = float(exact(parse(body, "f", ["x"]), mpmath.mpf(x)))
            except ArithmeticError:
                level = 0.0
            if not 1e-100 < abs(level) < 1e100:
                level = 0.0
            tree = parse(f"{weight}*({body} - {level!r}) + x - {float(x)!r}", "f", ["x"])
            try:
                proof = prove(
                    enclosure_of({"equations": [tree], "variables": ["x"]}), np.array([x]), space, False, 1e-6
                )
            except (NoRootNearby, InputError):
                continue
            if proof:
                assert math.isfinite(proof.distance) and is_true(tree, mpmath.mpf(x), proof), (body, weight, x)
                proved += 1
    assert proved >= 4
