"""Whole searches with default settings on two ranks, beside published and reference answers."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from launching import summary_of

import nh_mpi
from checks.verify import is_sound, path_ends, verify


def read_table(path: Path) -> list[dict[str, str]]:
    with open(path) as stream:
        return list(csv.DictReader(stream, delimiter="\t"))


def search(work: Path, *words: object) -> tuple[dict, Path]:
    out = work / (re.sub(r"[^\w.]+", "-", " ".join(Path(str(word)).name for word in words)) + ".h5")
    out.unlink(missing_ok=True)
    return summary_of(2, *words, "--out", out), out


def line_of(summary: dict) -> str:
    return (
        "{problem}: {distinct:,} distinct, total {total}, index sum {index_sum}, {stop_reason} after "
        "{search_seconds:.1f} s"
    ).format(**summary)


def lattices(reference: Path, work: Path, seeds: int, seconds: float) -> Iterator[tuple[bool, str]]:
    for row in read_table(reference / "phi4/counts.tsv"):
        bound = "growing" in row["status"]
        for seed in range(1, 2 if bound else 1 + seeds):
            summary, out = search(
                work, "phi4", f"N={row['N']}", f"J={row['J']}", "--seed", seed, "--wall-time", seconds
            )
            findings = verify(out)
            finished = bound or (summary["index_sum"] == 1 and summary["stop_reason"] == "saturated")
            yield (
                summary["total"] >= int(row["total"]) and finished and is_sound(findings),
                f"{line_of(summary)}; reference {row['total']}; {findings}",
            )


def small_clusters(reference: Path, work: Path, seeds: int, seconds: float) -> Iterator[tuple[bool, str]]:
    for row in read_table(reference / "lj/counts.tsv"):
        summary, out = search(work, "lj", f"N={row['N']}", "--seed", 1, "--wall-time", seconds)
        findings, low = verify(out), [int(each) for each in row["by_index"].split()[:2]]
        good = summary["distinct"] >= int(row["distinct"]) and summary["by_index"][:2] == low and is_sound(findings)
        yield good, f"{line_of(summary)}; {summary['by_index']}; reference {row['distinct']}; {findings}"


def large_clusters(reference: Path, work: Path, seeds: int, seconds: float) -> Iterator[tuple[bool, str]]:
    minima = re.findall(r"(\d+)\s*\nenergy=(\S+)", (reference / "lj/global-minima.xyz").read_text())
    for atoms, energy in ((int(a), float(e)) for a, e in minima if 9 <= int(a) <= 14):
        summary, out = search(work, "lj", f"N={atoms}", "--seed", 1, "--wall-time", seconds)
        findings = verify(out)
        yield (
            abs(summary["lowest_energy"] - energy) < 1e-6 and is_sound(findings),
            f"{line_of(summary)}; {summary['by_index'][:2]}; lowest {summary['lowest_energy']:.6f}; {findings}",
        )


def _matches(result: nh_mpi.Result, index: int, table: np.ndarray) -> np.ndarray:
    """For each line of a PATHSAMPLE table, our row of the same energy and moments of inertia, or -1."""
    rows = np.flatnonzero(result.index == index)
    rows = rows[np.argsort(result.energy[rows])]
    atoms = result.x[rows].reshape(len(rows), -1, 3)
    squares = np.linalg.eigvalsh(atoms.transpose(0, 2, 1) @ atoms)
    moments = (squares.sum(axis=1, keepdims=True) - squares)[:, ::-1]
    found = []
    for line in table:
        low, high = np.searchsorted(result.energy[rows], line[0] + np.array([-1e-6, 1e-6]))
        errors = np.abs(moments[low:high] - line[-3:]).max(axis=1)
        found.append(rows[low + errors.argmin()] if high > low and errors.min() < 2e-2 else -1)
    return np.array(found)


def network(reference: Path, work: Path, seeds: int, seconds: float) -> Iterator[tuple[bool, str]]:
    summary, out = search(work, "lj", "N=13", "--index", "0..1", "--seed", 1, "--wall-time", seconds)
    findings = verify(out)
    yield is_sound(findings), f"{line_of(summary)}; {summary['by_index']}; {findings}"
    facts, result = summary_of(2, "connect", out), nh_mpi.load(out)
    theirs = [np.loadtxt(reference / "lj13-network" / name) for name in ("min.data", "ts.data")]
    minima, saddles = (_matches(result, index, table) for index, table in enumerate(theirs))
    for rows, what, share in ((minima, "minima", 1500 / 1510), (saddles, "transition states", 0.8)):
        yield (
            np.mean(rows >= 0) >= share,
            f"{np.sum(rows >= 0):,} of the {len(rows):,} reference {what}, as {len(set(rows) - {-1}):,} rows",
        )
    ours = {saddle: sorted(ends) for saddle, *ends in result.edges.tolist()}
    shared = [(row, line) for row, line in zip(saddles, theirs[1], strict=True) if row >= 0]
    disputed = [row for row, line in shared if ours[row] != sorted(minima[line[3:5].astype(int) - 1])]
    agreement = 1 - len(disputed) / len(shared)
    yield agreement >= 0.95, f"{agreement:.1%} of the shared transition states join the same minima; {facts}"
    sample = np.random.default_rng(0).permutation(disputed)[:40]
    upheld = sum(np.allclose(path_ends(result.x[row]), np.sort(result.energy[ours[row]]), 0, 1e-4) for row in sample)
    yield upheld >= 0.95 * len(sample), f"SciPy's integrator upholds our minima for {upheld} of {len(sample)} others"


def systems(reference: Path, work: Path, seeds: int, seconds: float) -> Iterator[tuple[bool, str]]:
    for row in read_table(reference / "phcpack/real-roots.tsv"):
        summary, out = search(work, reference / "phcpack" / f"{row['name']}.phc", "--seed", 1, "--wall-time", seconds)
        proved = summary_of(1, "certify", out)["certified"]
        good = summary["distinct"] == proved >= int(row["real"]) and summary["stop_reason"] == "saturated"
        yield good, f"{line_of(summary)}; reference {row['real']}; certified {proved}"


def early_stops(reference: Path, work: Path, seeds: int, seconds: float) -> Iterator[tuple[bool, str]]:
    """Measures how often a run calls itself saturated with fewer points than the best run found."""
    problems = [nh_mpi.phi4(3, 0.3), nh_mpi.phi4(4, 0.3), nh_mpi.phi4(6, 0.6), nh_mpi.lj(6), nh_mpi.lj(7)]
    problems += [
        nh_mpi.Problem.from_file(reference / f"phcpack/{name}.phc") for name in ("game6two", "cyclic7", "filter9")
    ]
    for problem in problems:
        counts = [
            len(nh_mpi.search(problem, seed=seed, wall_time=seconds, progress=False))
            for seed in range(100, 100 + seeds)
        ]
        short = [max(counts) - count for count in counts if count < max(counts)]
        print(f"{problem}: {len(short)} of {seeds} runs stopped short of {max(counts)}, by {short}", flush=True)
    yield from ()
