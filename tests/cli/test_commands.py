import json
import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import call

import nh_mpi
from nh_mpi.options import duration, index_range


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("phi4 N=0", "N must be a whole number from 1"),
        ("phi4 N=2.5", "N must be a whole number"),
        ("phi4 N=100000", "N must be a whole number"),
        ("phi4 J=abc", "J must be a finite number, not 'abc'"),
        ("phi4 J=nan", "J must be a finite number"),
        ("phi4 n=4", "did you mean N?"),
        ("phi4 N=3 N=4", "given twice"),
        ("phi4 4", "expected name=value"),
        ("phi5", "did you mean phi4?"),
        ("missing.toml", "cannot read missing.toml"),
        ("missing.py:f", "cannot read missing.py"),
        ("phi4 --out missing/x.h5", "its folder does not exist"),
        ("phi4 --out .", "not a regular file"),
        ("phi4 --wall-time soon", "wall-time must be a time"),
        ("phi4 --starts -1", "starts must be a whole number"),
        ("phi4 --index 3..1", "index must be"),
        ("phi4 --index 17", "out of reach"),
        ("griewank-osborne --index 0", "needs a potential"),
        ("phi4 --strategy best", "unknown strategy"),
        ("shwo a.h5", "did you mean show?"),
        ("phi4 --out roots.csv", "`export` writes other formats"),
        ("show missing.h5", "no such file"),
        ("trace muller-brown --start 1,2,3", "needs 2 numbers"),
        ("merge a.h5", "--out"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(words, message):
    status, out, err = call(*words.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err and os.listdir() == []


def test_show_repeats_the_runs_summary():
    status, out, _ = call("run", "--starts", 500, "phi4", "--json", "N=3", "J=0.9")
    summary = json.loads(out)
    assert [summary[key] for key in ("distinct", "total", "by_index", "starts", "stop_reason")] == [
        2,
        3,
        [1, 1],
        500,
        "starts",
    ]
    assert json.loads(call("show", "phi4-N3-J0.9.h5", "--json")[1]) == summary
    assert call("show", "phi4-N3-J0.9.h5")[1] == f"{nh_mpi.load('phi4-N3-J0.9.h5')}\n"


def test_trace_from_a_given_start():
    status, out, _ = call("trace", "griewank-osborne", "--start", "-1,2", "--out", "curve.csv")
    assert status == 0 and "1 crossing" in out and "singular" in out
    s, t = np.loadtxt("curve.csv", delimiter=",", skiprows=1).T
    assert np.all(np.diff(s) >= 0) and t[s == 0].tolist() == [1] and t.min() < 0


def test_trace_follows_the_first_random_start_of_a_run():
    curve = json.loads(call("trace", "phi4", "--seed", 3, "--json")[1])
    result = nh_mpi.search(nh_mpi.phi4(), strategy="random", no_symmetry=True, starts=1, seed=3)
    assert curve["distinct"] == len(result) > 1


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90s", 90),
        ("10m", 600),
        ("2H", 7200),
        ("1h30m", 5400),
        ("1-12:00:00", 129_600),
        ("5:30", 330),
        ("1-2", 93_600),
        (0.5, 0.5),
    ],
)
def test_times(text, seconds):
    assert duration("t", text) == seconds


@given(st.integers(0, 99), st.integers(0, 99))
def test_index_ranges(low, more):
    assert index_range("i", f"{low}..{low + more}") == index_range("i", range(low, low + more + 1)) == (low, low + more)


def test_public_names_exist():
    assert all(callable(getattr(nh_mpi, name)) for name in nh_mpi.__all__)
