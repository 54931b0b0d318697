"""Our PATHSAMPLE export beside a published database, and in another program's reader."""

import subprocess
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from benchmarks.peers import peer_python

import nh_mpi
from nh_mpi.models.contract import Evaluator
from nh_mpi.output.pathsample import Describer

_LOAD = """
from pele.storage import Database
from pele.utils.optim_compatibility import OptimDBConverter
database = Database()
OptimDBConverter(database).convert()
print(database.number_of_minima(), database.number_of_transition_states(), database.minima()[0].pgorder)
"""


def run(reference: Path, work: Path) -> Iterator[tuple[bool, str]]:
    model = nh_mpi.lj(38)._model
    describe, evaluator = Describer(model), Evaluator(model)
    for kind in ("min", "ts"):
        table = np.loadtxt(reference / f"lj38-pathsample/{kind}.data")
        points = np.fromfile(reference / f"lj38-pathsample/points.{kind}").reshape(len(table), -1)
        ours = np.array(
            [
                [evaluator.values(x)[0], each.log_frequencies, each.order, *each.moments]
                for x, each in zip(points, map(describe, points), strict=True)
            ]
        )
        errors = np.abs(ours - table[:, [0, 1, 2, -3, -2, -1]]).max(axis=0)
        yield (
            bool(np.all(errors < [1e-8, 1e-3, 0.5, 1e-6, 1e-6, 1e-6])),
            f"{len(table)} records of {kind}.data: largest errors in E, fvib, order and moments {errors}",
        )
    out = work / "lj7.h5"
    nh_mpi.search(nh_mpi.lj(7), index=(0, 1), out=out, progress=False)
    nh_mpi.connect(out, progress=False)
    nh_mpi.export(out, work / "lj7-database")
    done = subprocess.run([peer_python(), "-c", _LOAD], cwd=work / "lj7-database", capture_output=True, text=True)
    yield (
        done.stdout.split()[-3:] == ["4", "12", "20"],
        f"pele reads LJ7 as minima, transition states, order: {done.stdout.splitlines()[-1:] or done.stderr}",
    )
