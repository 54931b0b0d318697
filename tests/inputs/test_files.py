from pathlib import Path

import numpy as np
import pytest
from support import JOBS, call, problem_from, solve

import nh_mpi
from nh_mpi import InputError

WELL = '# Müller\npotential = "(x^2 − 1)^2 + a*θ^2"\n\n[variables]\nx = [-5, 5]\nθ = [-inf, inf]\n[parameters]\na = 2\n'
CIRCLE = " 2 \n x**2 + 4*y^2\n - 4;\n\n 2.0E+00*y**2 - x;\n\nTITLE : an ellipse; a parabola, i think\n"
BOX = "\n[variables]\nx = [-2, 2]\ny = [-2, 2]\n"


@pytest.mark.parametrize("text", [WELL, CIRCLE])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_saved_any_way_it_is_the_same_problem(text, encoding, newline):
    clean = problem_from(text)._model.identity
    Path("saved").write_bytes(("\n" + text).replace("\n", newline).encode(encoding))
    assert nh_mpi.Problem.from_file("saved")._model.identity == clean


def test_legacy_encoding_is_harmless_in_a_comment_and_named_in_a_formula():
    Path("old.toml").write_bytes('# Müller\nEquations = ["x - 1"]\n[Variables]\nx = [0, 2]'.encode("cp1252"))
    assert solve(nh_mpi.Problem.from_file("old.toml")).x.tolist() == [[1]]
    Path("old.toml").write_bytes('equations = ["x² - 1"]\n[variables]\nx = [0, 2]'.encode("cp1252"))
    with pytest.raises(InputError, match="save the file as UTF-8"):
        nh_mpi.Problem.from_file("old.toml")


def test_phcpack_roots_and_order_of_variables():
    x = 5**0.5 - 1
    np.testing.assert_allclose(
        sorted(solve(CIRCLE).x.round(12).tolist()), [[x, -((x / 2) ** 0.5)], [x, (x / 2) ** 0.5]]
    )
    assert solve("2\nb - 1;\na - 2;").x.tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2\nx + (1 + 2*i)*y;\nx - y;", "complex coefficient"),
        ("2 3\nx + y;\nx - z;", "not square"),
        ("3\nx + y;\nx - z;", "only 2 end in ;"),
        ("2\nx + y;\nx - * y;", "line 3, column 5"),
        ('potentail = "x"', "did you mean potential"),
        ('potential = "x', "not valid TOML"),
        ("", "is empty"),
        ("[run]", "exactly one of"),
        ('[variables]\nx = [0, 1]\npotential = "x"', "move it above"),
        ('potential = "x"', r"needs a \[variables\] table"),
        ('equations = ["x - y"]' + BOX, "not square"),
        ('potential = "x^2"' + BOX, "y appears in no formula"),
        ('potential = "x"\n[variables]\nx = [2, 1]', "from a lower to a higher"),
        ('potential = "x"\n[variables]\nx = 3', "two numbers"),
        ('potential = "x*y"' + BOX + "[parameters]\nx = 1", "both a variable and a parameter"),
        ('potential = "x*y"' + BOX + '[symmetry]\nmaps = [{x = "-x"}]', "symmetry 1 does not hold"),
        ('equations = ["x - 1", "y^2 - 1"]' + BOX + '[symmetry]\nmaps = [{x = "-x"}]', "symmetry 1 does not hold"),
        ('potential = "x*y"' + BOX + '[symmetry]\nmaps = [{x = "y"}]', "not a signed permutation"),
        ('potential = "x*y"' + BOX + '[symmetry]\nperiodic = ["x"]', "period of x does not hold"),
        ('pair = "1/r"\n[parameters]\nN = 4', "no minimum"),
        ('pair = "r^2 + 1/r"', "number of atoms"),
        pytest.param("a = " + "[" * 10_000, "nested", id="deep"),
        pytest.param("# " + "x" * 3_000_000, "larger than", id="large"),
    ],
)
def test_bad_file_names_the_cause(text, message):
    with pytest.raises(InputError, match=message) as caught:
        problem_from(text)
    assert str(caught.value).startswith("problem.toml")


def test_declared_symmetry_gives_classes_and_copies():
    symmetry = '[symmetry]\nmaps = [{x = "y", y = "x"}, {x = "-x"}]'
    result = solve('potential = "(x^2 - 1)^2 + (y^2 - 1)^2"' + BOX + symmetry)
    assert sorted(zip(result.index, result.copies, strict=True)) == [(0, 4), (1, 4), (2, 1)]
    assert solve('equations = ["x^2 + y^2 = 2", "x*y*(x^2 - y^2)"]' + BOX + symmetry).copies.tolist() == [4, 4]


@pytest.mark.parametrize("flaw", ["0.001*x", "-exp(-1e4*(x - 1)^2)"])
def test_slightly_false_symmetry_is_refused(flaw):
    ranges = '[variables]\nx = [-500, 500]\n[symmetry]\nmaps = [{x = "-x"}]'
    with pytest.raises(InputError, match="symmetry 1 does not hold"):
        solve(f'potential = "(x^2 - 1.001)^2 + {flaw}"\n{ranges}', starts=None)


def test_periodic_variable_counts_its_two_ends_once():
    result = solve('potential = "cos(x)"\n[variables]\nx = ["-pi", "pi"]\n[symmetry]\nperiodic = ["x"]')
    np.testing.assert_allclose(np.sort(result.x[:, 0]), [-np.pi, 0], atol=1e-14)


def test_default_file_with_parameters_and_options_that_the_command_line_overrides():
    Path("nh_mpi.toml").write_text('model = "phi4"\n[parameters]\nN = 3\nJ = 0.9\n[run]\nstarts = 7\nseed = 5\n')
    assert call("J=0.5", "--starts", 9)[0] == 0
    summary = nh_mpi.load("phi4-N3-J0.5.h5").summary
    assert (summary["starts"], summary["seed"]) == (9, 5)


def test_example_xy_chain():
    """A ring of N spins has Σ |N - 2k| C(N, k) / 2 stationary points, whatever its phases."""
    result = solve(nh_mpi.Problem.from_file(JOBS / "xy-chain.toml"), starts=None)
    assert (len(result), np.sum((-1) ** result.index)) == (30, 0)


def test_example_robot_arm():
    elbow = np.arccos((0.9**2 + 0.5**2 + 0.6**2 - 1 - 0.8**2) / 1.6)
    result = solve(nh_mpi.Problem.from_file(JOBS / "robot-arm.toml"))
    np.testing.assert_allclose(np.sort(result.x[:, 2]), [-elbow, -elbow, elbow, elbow])
    assert len(solve(nh_mpi.Problem.from_file(JOBS / "robot-arm.toml", X=5))) == 0


def test_example_morse_cluster():
    result = solve(nh_mpi.Problem.from_file(JOBS / "morse-cluster.toml"), index=0)
    assert (len(result), round(result.energy.min(), 5)) == (2, -12.48781)


def test_phcpack_with_subscripts_and_complex_coefficients_that_are_real():
    result = solve("2\n(1.0+0.0*i)*x[1]^2 + (-4.0E+00 - 0.0E+00*I);\n(2 + i*0)*x[ 2 ] - x[1];")
    assert (result.summary["variables"], sorted(result.x.tolist())) == (["x[1]", "x[2]"], [[-2, -1], [2, 1]])
