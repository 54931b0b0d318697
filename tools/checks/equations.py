"""Users' kinds of equations with default settings on two ranks, beside exact and proved answers."""

import itertools
import json
import time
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


def proofs(reference: Path, work: Path, seeds: int, seconds: float) -> Iterator[tuple[bool, str]]:
    """On one rank, beside the CPU time that IBEX takes."""
    folder, times = reference / "interval-suite", []
    for row in read_table(folder / "counts.tsv"):
        runs, is_right = [], True
        for seed in range(1, 1 + seeds) if row["ibex_cpu_s"] else ():
            (out := work / "proof.h5").unlink(missing_ok=True)
            began, words = time.perf_counter(), ("--prove", "--seed", seed, "--out", out, "--wall-time", seconds)
            summary = summary_of(1, folder / f"{row['name']}.toml", *words)
            runs.append((summary["search_seconds"] + summary["proof"]["seconds"], time.perf_counter() - began))
            is_right &= summary["proof"]["complete"] and summary["distinct"] == summary["proof"]["roots"] == int(
                row["roots"]
            )
        if runs:
            times.append([*np.median(runs, axis=0), float(row["ibex_cpu_s"])])
            yield is_right, "{}: {:.3f} s, or {:.1f} s as a whole process; IBEX {} s".format(row["name"], *times[-1])
    ours, whole, theirs = np.exp(np.log(times).mean(axis=0))
    yield 3 * ours <= theirs, f"geometric means: {ours:.3f} s, or {whole:.1f} s as whole processes; IBEX {theirs:.2f} s"


def interval_suite(reference: Path, work: Path, seeds: int, seconds: float) -> Iterator[tuple[bool, str]]:
    folder = reference / "interval-suite"
    for row in read_table(folder / "counts.tsv"):
        for seed in range(1, 1 + seeds):
            summary, out = search(work, folder / f"{row['name']}.toml", "--seed", seed, "--wall-time", seconds)
            proved = summary_of(1, "certify", out)["certified"]
            good = _is_clean(summary) and summary["distinct"] == proved == int(row["roots"])
            yield good and not summary["not_isolated"], f"{line_of(summary)}; reference {row['roots']}; proved {proved}"


def proved_lattices(reference: Path, work: Path, seeds: int, seconds: float) -> Iterator[tuple[bool, str]]:
    """On one rank and on two."""
    totals = {(row["N"], row["J"]): int(row["total"]) for row in read_table(reference / "phi4/counts.tsv")}
    for side, coupling in (("4", "0.9"), ("4", "0.6"), ("4", "0.3"), ("5", "0.9")):
        times, is_right = {1: [], 2: []}, True
        for seed, ranks in itertools.product(range(1, 1 + seeds), times):
            (out := work / "proof.h5").unlink(missing_ok=True)
            words = "phi4", f"N={side}", f"J={coupling}", "--prove", "--seed", seed, "--wall-time", seconds
            summary = summary_of(ranks, *words, "--out", out)
            times[ranks].append(summary["search_seconds"] + summary["proof"]["seconds"])
            is_right &= summary["proof"]["complete"] and summary["total"] == totals[side, coupling]
        one, two = map(np.median, times.values())
        yield is_right, f"{summary['problem']}: {one:.2f} s on one rank, {two:.2f} s on two, {one / two:.2f}×"


def sweeps(seeds: int) -> Iterator[tuple[bool, str]]:
    """Each sweep beside proofs at ten random values."""
    for (side, *ends), seed in itertools.product(((3, 0.3, 0.9), (4, 0.6, 0.9)), range(1, 1 + seeds)):
        swept, agreed = nh_mpi.sweep(nh_mpi.phi4, N=side, J=ends, seed=seed, progress=False).summary, 0
        for coupling in np.random.default_rng(seed).uniform(*ends, 10).tolist():
            alone = nh_mpi.search(nh_mpi.phi4(side, coupling), prove=True, seed=seed, progress=False).summary
            there = next(each for each in swept["counts"] if coupling <= each["to"])
            agreed += alone["proof"]["complete"] and all(there[key] == alone[key] for key in ("distinct", "total"))
        work = f"{swept['branches']} branches in {swept['search_seconds']:.1f} s"
        yield agreed == 10 and not swept["loose_ends"], f"{swept['problem']}: {work}; {agreed} of 10 values agree"
