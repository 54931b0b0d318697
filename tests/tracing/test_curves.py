import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import problem_from

import nh_mpi
from nh_mpi.searching.one_curve import SingleCurve


def trace(equations, start, ends="[-10, 10]"):
    variables = "".join(f"{name} = {ends}\n" for name in "xy"[: len(start)])
    problem = problem_from(f"equations = {equations!r}\n[variables]\n{variables}")
    return SingleCurve(problem._model).trace(np.array(start, float))


def roots(curve):
    return sorted(each["x"] for each in curve["crossings"])


def test_passes_turning_points_in_both_directions():
    curve = trace(["x^3 - 5*x"], [0.5])
    np.testing.assert_allclose(roots(curve), [[-(5**0.5)], [0], [5**0.5]], atol=1e-14)
    assert curve["endings"] == ["left_range", "left_range"]


def test_closed_loop_is_traced_once():
    curve = trace(["x^2 + y^2 - 1", "x - y"], [0.6, 0.8])
    assert curve["endings"] == ["closed"]
    np.testing.assert_allclose(roots(curve), [[-(0.5**0.5)] * 2, [0.5**0.5] * 2])


def test_loop_that_never_reaches_zero_is_recognised():
    curve = trace(["x^2 + y^2 - 1", "x + 5"], [0.6, 0.8])
    assert (curve["endings"], curve["crossings"]) == (["closed"], [])
    assert curve["steps"] < 100


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-6])
def test_close_pair_inside_one_step(gap):
    curve = trace([f"(x - 1)*(x - 1 - {gap})", "y - sin(x)"], [3, 0.5])
    np.testing.assert_allclose([x for x, _ in roots(curve)], [1, 1 + gap], atol=1e-12)


def test_tangential_touch_is_found_once_and_flagged():
    (crossing,) = trace(["(x - 1)^2", "y - x"], [3, 2])["crossings"]
    assert crossing["singular"]
    np.testing.assert_allclose(crossing["x"], [1, 1], atol=1e-9)


def test_near_miss_is_no_root():
    assert trace(["(x - 1)^2 + 1e-9", "y - x"], [3, 2])["crossings"] == []


def test_goes_straight_through_a_bifurcation():
    curve = trace(["x - 2", "y*(x - y^2)"], [-1, 0])
    assert (roots(curve), curve["bifurcations"]) == ([[2, 0]], 1)


def test_endings_name_a_pole_and_a_domain():
    assert trace(["ln(x) - 1"], [1], "[-inf, inf]")["endings"] == ["undefined", "diverged"]
    assert trace(["1/x - 1"], [2])["endings"] == ["left_range", "diverged"]


@given(st.floats(0.05, 2), st.booleans(), st.floats(0.02, 3), st.booleans())
def test_griewank_osborne_curve_holds_the_origin_exactly_above_the_parabola(x, left, height, above):
    start = np.array([-x if left else x, 29 / 32 * x * x + (height if above else -height)])
    crossings = SingleCurve(nh_mpi.griewank_osborne()._model).trace(start)["crossings"]
    assert [(each["singular"], np.abs(each["x"]).max() < 1e-12) for each in crossings] == [(True, True)] * above
