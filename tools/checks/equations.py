"""Users' kinds of equations with default settings on two ranks, beside exact and proved answers."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from launching import summary_of

import nh_mpi
from checks.landscapes import line_of, read_table, search


def _is_clean(summary: dict) -> bool:
    return summary["stop_reason"] == "saturated" and not summary["singular"] and not summary["index_uncertain"]


def is_answer(result: nh_mpi.Result, answer: dict) -> bool:
    """Each root to 1e-9 of each coordinate, so a zero must be exact."""
    roots = np.reshape(answer["roots"], (-1, result.x.shape[1]))
    agrees = np.all(np.abs(result.x - roots[:, None]) <= 1e-9 * np.abs(roots[:, None]), axis=2)
    if len(result) != len(roots) or not np.all(agrees.sum(axis=1) == 1):
        return False
    indices = "index" not in answer or result.index[agrees.argmax(axis=1)].tolist() == answer["index"]
    return indices and bool(result.summary["not_isolated"]) == answer.get("continuum", False)


def hard_inputs(folder: Path, work: Path, seeds: int, seconds: float) -> Iterator[tuple[bool, str]]:
    for name, answer in json.loads((folder / "answers.json").read_text()).items():
        for seed in range(1, 1 + seeds):
            summary, out = search(work, folder / f"{name}.toml", "--seed", seed, "--wall-time", seconds)
            yield _is_clean(summary) and is_answer(nh_mpi.load(out), answer), line_of(summary)


def interval_suite(reference: Path, work: Path, seeds: int, seconds: float) -> Iterator[tuple[bool, str]]:
    folder = reference / "interval-suite"
    for row in read_table(folder / "counts.tsv"):
        for seed in range(1, 1 + seeds):
            summary, out = search(work, folder / f"{row['name']}.toml", "--seed", seed, "--wall-time", seconds)
            proved = summary_of(1, "certify", out)["certified"]
            good = _is_clean(summary) and summary["distinct"] == proved == int(row["roots"])
            yield good and not summary["not_isolated"], f"{line_of(summary)}; reference {row['roots']}; proved {proved}"
