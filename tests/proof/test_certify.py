import json
import shutil

import h5py
import numpy as np
import pytest
from support import RELEASED, call, problem_from, solve, solve_to

import nh_mpi
from nh_mpi.proof.enclosures import enclosure_of
from nh_mpi.proof.krawczyk import prove


def reasons(path, **options):
    return {name: group["first_rows"] for name, group in nh_mpi.certify(path, **options)["reasons"].items()}


def test_lattice_is_certified_and_the_verdicts_are_stored(stock):
    before = nh_mpi.load(stock("phi4"))
    facts = json.loads(call("certify", "phi4.h5", "--json")[1])
    after = nh_mpi.load("phi4.h5")
    assert (facts["certified"], facts["uncertified"], before.certified) == (12, 0, None)
    assert after.certified.all() and np.array_equal(after.x, before.x) and np.array_equal(after.hits, before.hits)
    assert "not prove that the set is complete" in call("certify", "phi4.h5")[1]


def test_all_of_lj6_but_the_linear_chain(stock):
    result = nh_mpi.load(stock("lj6"))
    assert reasons("lj6.h5") == {"linear": [np.argmax(result.energy)]}


def test_two_points_with_the_same_distances_are_both_kept_and_certified():
    result = solve_to(12 + 44 + 98, nh_mpi.lj(7), index=(1, 3), out="lj7.h5")
    assert sorted(result.index[np.abs(result.energy + 12.54893770883) < 1e-10]) == [1, 3]
    assert reasons("lj7.h5") == {}


@pytest.mark.parametrize("name", ["phi4", "lj6"])
def test_planted_faults_are_caught(stock, name):
    rows = np.sort(np.argsort(nh_mpi.load(stock(name)).energy)[:5]).tolist()
    with h5py.File(f"{name}.h5", "r+") as file:
        points = file["points"]
        points["x"][rows[0], 1] += 1e-3
        points["index"][rows[1]] += 1
        points["energy"][rows[2]] += 1e-4
        for column in points.values():
            column[rows[4]] = column[rows[3]]
        x = points["x"][rows[3]]
        points["x"][rows[4]] = -np.roll(x, 4) if name == "phi4" else x.reshape(-1, 3)[::-1, [1, 0, 2]].ravel() + 0.5
    found = reasons(f"{name}.h5")
    found.pop("linear", None)
    assert found == {"no_root": [rows[0]], "wrong_index": [rows[1]], "wrong_energy": [rows[2]], "duplicate": [rows[4]]}


def test_formulas_with_a_singular_root_and_a_kink():
    result = solve('equations = ["(x - 1)^2 * (abs(x) - 2) * (tan(x/4) - 0.1)"]\n[variables]\nx = [-3, 3]', out="f.h5")
    assert (len(result), reasons("f.h5")) == (4, {"singular": np.flatnonzero(result.singular).tolist()})


def test_precision_rises_where_terms_cancel():
    text = 'equations = ["(1e40 + x)^2 - 1e80 - 2e40*x = 2"]\n[variables]\nx = [0, 3]'
    model = problem_from(text)._model
    proof = prove(enclosure_of(model.identity), np.array([2**0.5]), model.space, False, 1e-6)
    assert proof.distance < 1e-15 and proof.radius < 1e-50


def test_python_function_gets_only_its_residuals_checked():
    problem = nh_mpi.Problem.from_function(lambda x: x * x - 2, bounds=[(-3, 3)])
    solve(problem, starts=30, out="f.h5")
    with h5py.File("f.h5", "r+") as file:
        file["points/x"][1, 0] += 1e-3
    assert reasons("f.h5") == {"no_function": [0, 1]}
    assert reasons("f.h5", problem=problem) == {"small_residual": [0], "large_residual": [1]}


def plant(text, x):
    """A result whose one row is x."""
    solve('equations = ["x - 1"]\n[variables]\nx = [-4, 4]', starts=20, out="plain.h5")
    solve(f'equations = ["{text}"]\n[variables]\nx = [-4, 4]', starts=1, out="f.h5")
    with h5py.File("plain.h5") as plain, h5py.File("f.h5", "r+") as file:
        del file["points"]
        plain.copy("points", file)
        file["points/x"][0] = x


@pytest.mark.parametrize(
    ("text", "x", "reason"),
    [
        ("x + 1e-12*sign(x)", 0.0, "not_proved"),
        ("x + abs(x)/2", 0.0, "not_proved"),
        ("max(x, 2*x)", 0.0, "not_proved"),
        ("x + 1e-12*atan2(x, -1)", 0.0, "not_proved"),
        ("x + x^2.5", 0.0, "not_proved"),
        ("sqrt(x)^2 + 1", -1.0, "not_proved"),
        ("x - 2 + 0*asin(x)", 2.0, "not_proved"),
        ("(x - 1)^2/(x - 1)", 1.0, "not_proved"),
        ("x - 1e-13", 3e-13, "no_root"),
    ],
)
def test_no_proof_across_a_jump_a_kink_a_cut_or_an_edge(text, x, reason):
    plant(text, x)
    assert reasons("f.h5") == {reason: [0]}


def test_roots_on_both_sides_of_a_jump_get_boxes_that_keep_clear_of_it():
    result = solve_to(2, 'equations = ["x - 1e-11*sign(x)"]\n[variables]\nx = [-1, 1]', out="f.h5")
    facts = nh_mpi.certify("f.h5")
    assert (sorted(result.x[:, 0]), facts["certified"]) == ([-1e-11, 1e-11], 2)
    assert facts["smallest_radius"] < 1e-12


@pytest.mark.parametrize("cut_short", [False, True])
def test_certificates_of_release_0_1_are_checked_afresh(cut_short):
    shutil.copy(RELEASED / "false-certificate.h5", "f.h5")
    assert nh_mpi.load("f.h5").certified.all() and "run certify again" in call("show", "f.h5")[1]
    if cut_short:
        with h5py.File("f.h5", "r+") as file:
            file["certificates/verdict"][np.argmax(file["points/x"][:, 0])] = 0
    assert reasons("f.h5") == {"not_proved": [np.argmin(nh_mpi.load("f.h5").x[:, 0])]}
    assert "run certify again" not in call("show", "f.h5")[1]


def test_no_claim_about_copies_in_a_file_that_holds_them_all():
    solve(nh_mpi.phi4(3, 0.9), no_symmetry=True, out="f.h5")
    text = call("certify", "f.h5")[1]
    assert "3 of 3 rows" in text and "symmetry copy" not in text
