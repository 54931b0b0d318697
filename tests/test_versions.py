"""`tools/check lowest` runs the tests with the declared minimums. These are the limits that it has shown."""

import re
import tomllib
from pathlib import Path

import pytest

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
WANTED = " ".join(
    [*PROJECT["dependencies"], *(each for extra in PROJECT["optional-dependencies"].values() for each in extra)]
)


@pytest.mark.parametrize(("name", "first"), [("h5py", (3, 11)), ("threadpoolctl", (3, 5)), ("matplotlib", (3, 8, 4))])
def test_minimum_is_a_release_that_works_with_numpy_2(name, first):
    assert tuple(map(int, re.search(rf"{name}>=([\d.]+)", WANTED)[1].split("."))) >= first


@pytest.mark.parametrize("name", ["numba", "llvmlite"])
def test_compilers_have_the_same_bounds_for_pip_and_conda(name):
    bounds = re.search(rf"{name}>=[\d.]+,<[\d.]+", WANTED)[0]
    assert bounds in (Path(__file__).parents[1] / "environment.yml").read_text()
