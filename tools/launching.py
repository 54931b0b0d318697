"""Running the program as a user does."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]


def command(ranks: int, *words: object) -> list[str]:
    launcher = [*shlex.split(os.environ.get("MPIEXEC", "mpiexec")), "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, "-m", "nh_mpi", *map(str, words)]


def summary_of(ranks: int, *words: object) -> dict[str, Any]:
    done = subprocess.run(command(ranks, *words, "--json"), capture_output=True, text=True, stdin=subprocess.DEVNULL)
    if done.returncode:
        raise SystemExit(f"{' '.join(map(str, words))} failed:\n{done.stderr}")
    return json.loads(done.stdout)
