"""The answer must not depend on the units of any variable or equation."""

import numpy as np
import pytest
from support import problem_from, solve, solve_to

import nh_mpi
from nh_mpi import Problem

R2, R3, ROOT = 2**0.5, 3**0.5, 0.5671432904097838  # of x exp(x) = 1
# Equations or a potential, and each root with its index and its singular flag.
CASES = {
    "circle": (
        ["x^2 + y^2 - 4", "x*y - R3"],
        [(a * s, b * s, None, 0) for a, b in ((1, R3), (R3, 1)) for s in (1, -1)],
    ),
    "zeros": (["x*(x - 1)*(x + 2)", "y - x*y - x"], [(0, 0, None, 0), (-2, -2 / 3, None, 0)]),
    "edges": (["log(x) + x", "sqrt(y) - x"], [(ROOT, ROOT**2, None, 0)]),
    "double": (["(x - 1)^2*(x + 1)", "y^2 - 1 - x^2"], [(x, s * R2, None, x > 0) for x in (1, -1) for s in (1, -1)]),
    "wells": (
        "(x^2 - 1)^2 + (y^2 - 2)^2",
        [(x, y * R2, (x == 0) + (y == 0), 0) for x in (-1, 0, 1) for y in (-1, 0, 1)],
    ),
    "valley": ("x^3/3 - x + (y - x^2)^2", [(1, 1, 0, 0), (-1, 1, 1, 0)]),
}
SEEDS = range(2)


def scaled(name, seed):
    """The formulas in other units, and the factors that take their roots to the plain ones."""
    random = np.random.default_rng([seed, *name.encode()])
    formulas, (a, b, *powers) = CASES[name][0], random.integers(-30, 31, 4).tolist()
    texts = [
        f"1e{power}*({text})".replace("x", f"(x*1e{a})").replace("y", f"(y*1e{b})")
        for text, power in zip(np.atleast_1d(formulas), powers, strict=False)
    ]
    return [text.replace("R3", repr(R3)) for text in texts], 10.0 ** np.array([a, b])


def as_file(name, texts, bounds):
    head = f'potential = "{texts[0]}"' if isinstance(CASES[name][0], str) else f"equations = {texts}"
    return problem_from(f"{head}\n[variables]\nx = {list(bounds[0])}\ny = {list(bounds[1])}")


def as_function(name, texts, bounds):
    functions = [eval(f"lambda x, y: {text.replace('^', '**')}", dict(vars(np))) for text in texts]
    if isinstance(CASES[name][0], str):
        return Problem.from_potential(lambda x: functions[0](*x), bounds=bounds)
    return Problem.from_function(lambda x: [each(*x) for each in functions], bounds=bounds)


def ranges(factors, end):
    return [(-end / each, 1.1 * end / each) for each in factors.tolist()]


def assert_answer(result, name, factors, digits):
    expected = CASES[name][1]
    assert (len(result), result.summary["not_isolated"]) == (len(expected), [])
    for *x, index, singular in expected:
        row = np.abs(result.x * factors - x).max(axis=1).argmin()
        np.testing.assert_allclose(result.x[row] * factors, x, rtol=1e-4 if singular else digits, atol=digits)
        assert result.singular[row] == singular
        assert index is None or (result.index[row], result.index_uncertain[row]) == (index, False)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("end", [3.0, np.inf])
@pytest.mark.parametrize("name", CASES)
def test_formulas_in_any_units_are_solved_merged_and_certified(name, end, seed):
    texts, factors = scaled(name, seed)
    problem = as_file(name, texts, ranges(factors, end))
    for k in (1, 2):
        found = solve_to(len(CASES[name][1]), problem, seed=k, out=f"{k}.h5")
    assert_answer(solve(problem, starts=found.summary["starts"] + 600, seed=2, out="2.h5"), name, factors, 1e-13)
    nh_mpi.merge(["1.h5", "2.h5"], "both.h5", progress=False)
    facts = nh_mpi.certify("both.h5", progress=False)
    merged = nh_mpi.load("both.h5")
    assert_answer(merged, name, factors, 1e-13)
    assert np.array_equal(merged.certified, ~merged.singular), facts


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("end", [3.0, np.inf])
@pytest.mark.parametrize("name", CASES)
def test_python_functions_in_any_units(name, end, seed):
    texts, factors = scaled(name, seed)
    problem = as_function(name, texts, ranges(factors, end))
    found = solve_to(len(CASES[name][1]), problem, out="f.h5")
    assert_answer(solve(problem, starts=found.summary["starts"] + 60, out="f.h5"), name, factors, 1e-8)
