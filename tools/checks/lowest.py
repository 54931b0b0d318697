"""Runs the tests in a fresh environment that has the lowest declared version of everything."""

import os
import re
import subprocess
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

from launching import ROOT


def run(work: Path) -> Iterator[tuple[bool, str]]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [
        each
        for name, wanted in project["optional-dependencies"].items()
        if name not in ("lint", "bench", "check")
        for each in wanted
    ]
    latest = {each.partition(">=")[0]: each for each in project["dependencies"] + extras}  # an extra may ask for more
    pins = [re.sub(r">=([\d.]+).*", r"==\1", each) for each in latest.values() if "nh_mpi" not in each]
    programs = work / "lowest" / "bin"
    subprocess.run([sys.executable, "-m", "venv", programs.parent], check=True)
    subprocess.run([programs / "pip", "install", "--quiet", "--only-binary", ":all:", *pins], check=True)
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PATH": f"{programs}:{os.environ['PATH']}"}
    pytest = [programs / "python", "-m", "pytest", "-q", "-p", "no:cacheprovider"]
    for words in (
        [*pytest, "-m", "not mpi"],
        [programs / "mpiexec", "-n", "3", *pytest, "--only-mpi", "tests/parallel/test_collective.py"],
    ):
        done = subprocess.run(words, cwd=ROOT, env=environment, capture_output=True, text=True)
        yield done.returncode == 0, done.stdout[-5000:] if done.returncode else done.stdout.splitlines()[-1]
    print("with", *pins)
