import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import problem_from

from nh_mpi import InputError
from nh_mpi.formulas.parsing import constant, parse, parse_each
from nh_mpi.models.contract import Evaluator


def evaluated(formula, name="x", at=2.0):
    problem = problem_from(f"equations = ['''{formula}''']\n[variables]\n{name} = [-5, 5]")
    return Evaluator(problem._model).values(np.array([at]))[1][0]


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("x^3 - x**2", 4),
        ("-x^2", -4),
        ("x^-2", 0.25),
        ("2^x^3", 256),
        ("1/2*x", 1),
        ("x/2/4", 0.25),
        ("3*x = x + 1e-3", 3.999),
        ("ln(x) + LOG10(50*x)", math.log(2) + 2),
        ("abs(−x) × π", 2 * math.pi),
        ("x² + x⁻¹", 4.5),
        ("e^x", math.e**2),
        ("x^0.37 * 3^0.123456789", 2**0.37 * 3**0.123456789),
        ("max(x, 3) + min(x, .5)", 3.5),
    ],
)
def test_formulas_as_people_type_them(formula, value):
    assert evaluated(formula) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize("name", ["E", "I", "N", "S", "e", "pi", "gamma", "lambda", "θ", "x_1"])
def test_no_name_is_taken(name):
    assert evaluated(f"{name}^2 + 1", name) == 5


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ('__import__("os").getcwd()', "column 1: unknown function '__import__'"),
        ("x.real", "column 2: expected an operator"),
        ("x + z", "equation 1, column 5: unknown name 'z'"),
        ("sinn(x)", "did you mean sin"),
        ("2x", "write products with"),
        ("(x + 1", r"expected \), but found the end"),
        ("x = 1 = 2", "column 7"),
        ("x +\n 1 $ 2", "line 2, column 4"),
        ("x/0", "no real value"),
        ("x + sqrt(-1)", "no real value"),
        ("x + 9^9^9^9", "too large"),
        ("x + exp(exp(exp(exp(9))))^9^9", "too large"),
        ("x + 1e999999999", "beyond the range"),
        pytest.param("(" * 5000 + "x" + ")" * 5000, "nested more than", id="deep"),
        pytest.param("x" + " + x" * 60_000, "longer than", id="long"),
    ],
)
def test_bad_formula_is_refused_with_its_place(formula, message):
    with pytest.raises(InputError, match=message):
        evaluated(formula)


def test_derivatives_that_would_swell_are_refused():
    names = [f"x{k}" for k in range(500)]
    text = f'potential = "exp({" * ".join(f"sin({name})" for name in names)})"\n[variables]\n'
    with pytest.raises(InputError, match="derivatives would have more"):
        problem_from(text + "".join(f"{name} = [0, 1]\n" for name in names))


@given(st.text("x1.e+-*/^()=, sinπ−²_'", max_size=25))
def test_any_text_is_parsed_or_refused(text):
    try:
        assert isinstance(parse_each(text, "f", ["x"], True, arrays={"u"})[1], list)
    except InputError as error:
        assert str(error).startswith("f, column")


_expressions = st.recursive(
    st.integers(1, 9).map(lambda k: (str(k), k)),
    lambda inner: st.tuples(inner, inner, st.sampled_from("+-*")).map(
        lambda t: (
            f"({t[0][0]}) {t[2]} ({t[1][0]})",
            {"+": t[0][1] + t[1][1], "-": t[0][1] - t[1][1], "*": t[0][1] * t[1][1]}[t[2]],
        )
    ),
    max_leaves=8,
)


@given(_expressions)
def test_arithmetic_keeps_its_value(expression):
    assert constant(parse(expression[0], "f", [])) == expression[1]
