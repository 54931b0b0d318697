"""Kills, signals, stopped workers, full disks and resumes at random, and checks the file after each."""

import contextlib
import os
import random
import resource
import shutil
import signal
import subprocess
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from launching import command, summary_of

import nh_mpi
from checks.verify import is_sound, verify

FAULTS = ["SIGKILL"] * 3 + ["SIGTERM", "SIGINT", "SIGUSR1", "SIGSTOP", "full disk"]
_ROUNDS_FOR_A_FILE = 30  # by then the cluster's has some 100 MB, and each round waits for its resume


def _ranks(launcher: int) -> list[int]:
    """The leaves of the process tree."""
    children = subprocess.run(["pgrep", "-P", str(launcher)], capture_output=True, text=True).stdout.split()
    return [leaf for child in children for leaf in _ranks(int(child))] or [launcher]


def _drafts(out: Path) -> list[Path]:
    return [*out.parent.glob(f".{out.name}.draft"), *out.parent.glob(f"{out.name}.parts/.*.draft")]


def _strike(fault: str, victim: int, ranks: list[int], dice: random.Random) -> None:
    """For the master, the disk is full once no file may grow. A stopped worker is followed by a request to stop."""
    if fault == "full disk":
        resource.prlimit(ranks[0], resource.RLIMIT_FSIZE, (dice.randint(400, 20_000),) * 2)
    elif fault == "SIGSTOP":
        os.kill(dice.choice(ranks[1:]), signal.SIGSTOP)
        time.sleep(dice.uniform(0.0, 0.5))
        os.kill(ranks[0], signal.SIGUSR1)
    else:
        with contextlib.suppress(ProcessLookupError):
            os.kill(victim, signal.Signals[fault])


def _one_round(out: Path, problem: list[str], dice: random.Random) -> tuple[bool, bool, str]:
    """Returns whether all was well, and whether a kill fell inside the writing of a checkpoint."""
    fault = dice.choice(FAULTS)
    ranks = dice.randint(1 + (fault == "SIGSTOP"), 3)
    for draft in _drafts(out):
        draft.unlink()
    words = command(ranks, *problem, "--out", out, "--checkpoint-every", "0.1s", "--starts", 10**12)
    with subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
        while not _drafts(out) and run.poll() is None:
            time.sleep(0.001)
        time.sleep(dice.uniform(0.1, 0.6))
        before, victim = nh_mpi.load(out), dice.choice(_ranks(run.pid))
        if dice.random() < 0.5:
            victim = _ranks(run.pid)[0]
            while not _drafts(out) and run.poll() is None:
                pass
        began = time.monotonic()
        _strike(fault, victim, _ranks(run.pid), dice)
        status = run.wait(60)
        took = time.monotonic() - began
    after = nh_mpi.load(out)
    good = np.array_equal(after.x[: len(before)], before.x) and after.summary["starts"] >= before.summary["starts"]
    if fault == "full disk":
        good &= status == 1
    elif fault != "SIGKILL":
        good &= status == 0 and after.summary["stop_reason"] == "interrupted" and took < 5 + 5 * (fault == "SIGSTOP")
    return (
        good,
        bool(_drafts(out)),
        f"{fault} on {ranks} rank(s): status {status} after {took:.1f} s, {len(after):,} rows",
    )


def run(work: Path, rounds: int) -> Iterator[tuple[bool, str]]:
    """The lattice stays small enough to be rewritten whole; the cluster grows into parts."""
    dice = random.Random(1)
    halves = (["phi4", "N=4", "J=0.3"], rounds // 2), (["lj", "N=12"], rounds - rounds // 2)
    files = [
        (problem, min(_ROUNDS_FOR_A_FILE, left))
        for problem, total in halves
        for left in range(total, 0, -_ROUNDS_FOR_A_FILE)
    ]
    for problem, count in files:
        out = work / f"kills-{problem[0]}.h5"
        out.unlink(missing_ok=True)
        shutil.rmtree(f"{out}.parts", ignore_errors=True)
        outcomes = [_one_round(out, problem, dice) for _ in range(count)]
        yield from ((False, text) for good, _, text in outcomes if not good)
        final = summary_of(2, *problem, "--out", out, *["--wall-time", "5s"] * (problem[0] == "lj"))
        findings, faults = verify(out), dict(Counter(text.partition(" on ")[0] for _, _, text in outcomes))
        yield (
            is_sound(findings) and final["total"] in (None, 99_187),
            f"{final['problem']}: {faults}, {sum(each[1] for each in outcomes)} inside a write; "
            f"{final['distinct']:,} rows; {findings}",
        )
