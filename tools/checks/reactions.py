"""Reactions and their networks at GFN2-xTB, beside known barriers."""

import collections
import contextlib
import functools
import os
import random
import signal
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import networkx
import numpy as np
from ase import Atoms
from ase.io import read
from benchmarks.judging import Counted, bond_graph
from launching import command, summary_of
from rdkit import Chem

import nh_mpi

_Outcomes = Iterator[tuple[bool, str]]
_XTB = ("--calculator", "tblite.ase:TBLite", "verbosity=0")
_WINDOW, _ALLOWED = 4.2, 0.15  # eV
_HARD = (  # the start, the words after it, and the barrier
    ("vinylol", "--to acetald.xyz", 2.515),
    ("da_rel", "--to cyclohexene.xyz", 0.302),
    ("da_s", "--to cyclohexene.xyz", 0.302),
    ("da_r", "--to cyclohexene.xyz", 0.302),
    ("h2co", "--to h2_co.xyz", 3.167),
    ("cyclobutene", "--to butadiene.xyz", 1.915),
    ("sn2", "--charge -1", 0.4597),
)
_LOGGED = """
import os, time
from tblite.ase import TBLite

class Logged(TBLite):
    def calculate(self, *arguments, **keywords):
        time.sleep(float(os.environ["PAUSE"]))
        super().calculate(*arguments, **keywords)
        with open(os.environ["CALL_LOG"], "a") as log:
            print(os.getpid(), file=log)
"""


def _key(graph: networkx.Graph) -> str:
    return networkx.weisfeiler_lehman_graph_hash(graph, node_attr="element", iterations=6)


def _key_of_smiles(text: str) -> str:
    """The text names every hydrogen."""
    molecule = Chem.MolFromSmiles(text, sanitize=False)
    graph = networkx.from_numpy_array(Chem.GetAdjacencyMatrix(molecule))
    networkx.set_node_attributes(graph, {each.GetIdx(): each.GetAtomicNum() for each in molecule.GetAtoms()}, "element")
    return _key(graph)


def _products(result: nh_mpi.Result, start: Atoms) -> dict[str, tuple[float, int, str]]:
    """By bond graph: the lowest barrier from the start's graph, its row, and the product's name."""
    keys = [_key(bond_graph(Atoms(start.numbers, x.reshape(-1, 3)))) for x in result.x]
    names = {row: each["smiles"] for each in result.summary["species"] for row in each["rows"]}
    found: dict[str, tuple[float, int, str]] = {}
    for row, *ends in sorted(result.edges.tolist(), key=lambda edge: result.energy[edge[0]]):
        for near, far in (ends, ends[::-1]) if min(ends) >= 0 else ():
            if keys[near] == keys[0] != keys[far]:
                found.setdefault(keys[far], (result.energy[row] - result.energy[0], row, names[far]))
    return found


def _network(name: str, least: int, calls: int, data: Path, work: Path, seeds: int, _: float) -> _Outcomes:
    start, *saddles = read(data / f"networks/{name}.xyz", ":")
    for seed in range(1, 1 + seeds):
        calculator, out = Counted(), work / f"{name}-{seed}.h5"
        out.unlink(missing_ok=True)
        result = nh_mpi.react(
            start, calculator=calculator, window=_WINDOW, max_calls=calls, seed=seed, out=out, progress=False
        )
        found, needed, missed = _products(result, start), [], []
        for saddle in saddles:
            barrier, row, _ = found.pop(_key_of_smiles(saddle.info["product_graph"]), (np.inf, 0, ""))
            if barrier <= saddle.info["barrier"] + _ALLOWED:
                needed.append(calculator.calls_until(result.energy[row]))
            else:
                missed.append(f"{saddle.info['barrier']} (found {barrier:.2f})")
        beyond = ", ".join(f"{smiles} {barrier:.2f}" for barrier, _, smiles in found.values())
        text = f"{name}, seed {seed}: {len(needed)} of {len(saddles)} in {len(calculator.log):,} calls"
        yield len(needed) >= least, f"{text}, at {sorted(needed)}; missed {', '.join(missed)}; beyond them {beyond}"


imine = functools.partial(_network, "imine", 10, 5000)
enol_formaldehyde = functools.partial(_network, "enol-formaldehyde", 16, 25000)


def hard_reactions(folder: Path, work: Path, seeds: int, _: float) -> _Outcomes:
    for name, words, barrier in _HARD:
        start, found, calls = read(folder / f"{name}.xyz"), [], []
        goal = {"to": folder / words.split()[1]} if "--to" in words else _substitution(start)
        for seed in range(1, 1 + seeds):
            calculator = Counted(-1 if "--charge" in words else 0)
            result = nh_mpi.react(start, calculator=calculator, seed=seed, max_calls=1000, progress=False, **goal)
            found.append(result.summary.get("barrier", np.inf))
            calls.append(len(calculator.log))
        is_right = np.allclose(found, barrier, atol=0.003)
        yield is_right, f"{name}: barriers {np.round(found, 3).tolist()} in {calls} calls"


def _substitution(start: Atoms) -> dict[str, tuple[int, int]]:
    (carbon,), halogens = np.flatnonzero(start.numbers == 6), np.flatnonzero(start.numbers > 6)
    near, far = sorted(halogens, key=lambda atom: start.get_distance(carbon, atom))
    return {"break_": (carbon, near), "form": (carbon, far)}


def _lowest_steps(result: nh_mpi.Result) -> dict[tuple[str, ...], float]:
    """For each two species that a saddle joins, the lowest one's energy above the start."""
    names, lowest = [each["smiles"] for each in result.summary["species"]], {}
    for each in sorted(result.summary["reactions"], key=lambda each: result.energy[each["row"]]):
        if each["from"] != each["to"]:
            pair = tuple(sorted((names[each["from"]], names[each["to"]])))
            lowest.setdefault(pair, result.energy[each["row"]] - result.energy[0])
    return lowest


def small_maps(work: Path, seeds: int) -> _Outcomes:
    """No list of these maps is known, so each seed is also held against all seeds together."""
    for smiles in ("C=O", "OC=O"):
        results = [
            nh_mpi.react(f"smiles:{smiles}", calculator=Counted(), window=6, depth=3, seed=seed, progress=False)
            for seed in range(1, 1 + seeds)
        ]
        maps = list(map(_lowest_steps, results))
        best = {pair: min(each.get(pair, np.inf) for each in maps) for own in maps for pair in own}
        for seed, (result, own) in enumerate(zip(results, maps, strict=True), 1):
            summary, open_ends = result.summary, int(np.sum(result.edges < 0))
            lacking = [f"{a} - {b} at {top:.2f}" for (a, b), top in best.items() if own.get((a, b), 9) > top + _ALLOWED]
            counts = f"{len(summary['species'])} species, {len(own)} steps by {len(summary['reactions'])} saddles"
            yield (
                summary["stop_reason"] == "covered" and not open_ends,
                f"{smiles}, seed {seed}: {counts}, {open_ends} open ends, {summary['function_calls']:,} calls; "
                f"lacks {', '.join(lacking) or 'no step of another seed'}",
            )


def reaction_ranks(data: Path, work: Path, *_: object) -> _Outcomes:
    """One rank's calls do not depend on the pause, so it gets none."""
    (work / "logged.py").write_text(_LOGGED)
    (start := read(data / "networks/imine.xyz", 0)).write(work / "imine.xyz")
    busiest, products = {}, {}
    for ranks, pause in ((1, 0.0), (32, 0.1)):
        log, out = work / f"calls-{ranks}.txt", work / f"ranks-{ranks}.h5"
        words = "--calculator", f"{work / 'logged.py'}:Logged", "verbosity=0", "--window", _WINDOW, "--seed", 1
        with mock.patch.dict(os.environ, PAUSE=str(pause), CALL_LOG=str(log)):
            summary = summary_of(ranks, "react", work / "imine.xyz", *words, "--out", out)
        busiest[ranks] = max(collections.Counter(log.read_text().split()).values())
        products[ranks] = set(_products(nh_mpi.load(out), start))
        spent = (
            f"{summary['function_calls']:,} calls, {busiest[ranks]:,} on the busiest, {summary['repeated']:.1%} repeats"
        )
        yield summary["stop_reason"] == "covered", f"-n {ranks}: {len(products[ranks])} products; {spent}"
    yield (
        busiest[1] >= 22 * busiest[32] and products[1] <= products[32],
        f"gain {busiest[1] / busiest[32]:.1f}; {len(products[1] - products[32])} products missing on 32 ranks",
    )


def _state(path: Path) -> tuple[list[float], dict[tuple[str, str], list[object]]]:
    """The saddles' energies, and the tries of each species' bond changes."""
    from nh_mpi.storage.reader import read_result

    result, history = nh_mpi.load(path), read_result(path, lambda reader: reader.note("history"))
    species = history["forces"].get("species", {})
    tries = {(row, key): each for row, plan in species.items() for key, each in plan["tries"].items()}
    return result.energy[result.index == 1].tolist(), tries


def kills(work: Path, rounds: int = 20) -> _Outcomes:
    """A checkpoint's saddles and tries must begin those of the next, and each finished start is one of the tries."""
    out, chance, before, faults = work / "killed.h5", random.Random(1), ([], {}), 0
    words = "react", "smiles:CC=O", *_XTB, "--depth", 2, "--seed", 1, "--checkpoint-every", 0.3, "--out", out
    for _ in range(rounds):
        stamp = out.stat().st_mtime_ns if out.exists() else 0
        quiet = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(command(chance.choice((1, 2, 3)), *words), start_new_session=True, **quiet) as process:
            while process.poll() is None and not (out.exists() and out.stat().st_mtime_ns > stamp):
                time.sleep(0.05)
            time.sleep(chance.uniform(0.5, 2.5))
            faults += process.poll() is not None
            for pid in _family(process.pid):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
        saddles, tries = now = _state(out)
        faults += saddles[: len(before[0])] != before[0]
        faults += any(tries.get(key, [])[: len(each)] != each for key, each in before[1].items())
        faults += sum(map(len, tries.values())) != sum(nh_mpi.load(out).summary["curve_endings"].values())
        before = now
    counts = f"{len(before[0])} saddles and {sum(map(len, before[1].values()))} tries"
    yield not faults and bool(before[0]), f"{rounds} kills, {faults} faults; {counts}"


def _family(pid: int) -> list[int]:
    children = subprocess.run(["pgrep", "-P", str(pid)], capture_output=True, text=True).stdout.split()
    return [*(each for child in children for each in _family(int(child))), pid]
