"""What the master can take: many workers, by extrapolation, and a catalogue of ten million points."""

import pickle
import resource
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from launching import command

import nh_mpi
from benchmarks.steps import pair_up
from nh_mpi.options import Options
from nh_mpi.searching.director import SLICE_FOR_EACH_WORKER
from nh_mpi.storage.archive import Archive
from nh_mpi.storage.holdings import Holdings, subject_of


def _through_mpi(data: bytes) -> bytearray:
    from mpi4py import MPI

    received = bytearray(len(data))
    request = MPI.COMM_SELF.Isend(data, 0)
    MPI.COMM_SELF.Mprobe().Recv(received)
    request.Wait()
    return received


def capacity(seconds: float) -> None:
    """One real worker does orders of the length that a large job would give it, and the master's part is timed."""
    for problem, workers in ((nh_mpi.phi4(4, 0.3), 1000), (nh_mpi.lj(13), 500)):
        director, tracer = pair_up(problem, 1, workers)
        length, order, costs, points = SLICE_FOR_EACH_WORKER * workers, director.order(0), [], []
        for _ in range(6 + int(seconds / length)):
            message = pickle.dumps(tracer.perform(order), 5)
            began = time.thread_time()
            report = pickle.loads(_through_mpi(message))
            director.receive(0, report)
            order = director.order(0)
            _through_mpi(pickle.dumps(order, 5))
            costs.append((time.thread_time() - began, report.seconds.sum()))
            points.append(len(report.records))
        serving, working = np.sum(costs[6:], axis=0)
        print(
            (
                f"{problem._model.title}: {1e3 * serving / len(costs[6:]):.2f} ms for each report, of "
                f"{np.mean(points[6:]):.0f} points "
            )(
                f"and {working / len(costs[6:]):.1f} s of work; {workers} workers would keep the master "
                f"{workers * serving / working:.0%} busy"
            ),
            flush=True,
        )


def _fill(path: Path, count: int) -> None:
    holdings, random = Holdings(subject_of(nh_mpi.lj(13)._model, True)), np.random.default_rng(0)
    holdings.options = vars(Options(seed=1))
    shape, batch, times = nh_mpi.search(nh_mpi.lj(13), stop_at=200, seed=1, progress=False).x, 10_000, []
    with Archive(path) as archive:
        while len(holdings.census) < count:
            x = shape[random.integers(len(shape), size=batch)] + random.uniform(-0.1, 0.1, (batch, 39))
            records = holdings.records(
                {
                    "x": x,
                    "energy": random.normal(-35, 2, batch),
                    "index": random.integers(20, size=batch),
                    "hits": np.ones(batch),
                    "copies": np.ones(batch),
                }
            )
            began = time.perf_counter()
            holdings.census.absorb(records)
            times.append((time.perf_counter() - began) / batch)
        tenth = len(times) // 10
        print(
            f"an insertion, growth included: {1e6 * np.mean(times[tenth // 2 : 3 * tenth // 2]):.2f} µs "
            f"near {count // 10:,}, {1e6 * np.mean(times[len(times) // 2 :]):.2f} µs from {count // 2:,} "
            f"to {count:,}"
        )
        began, cpu = time.perf_counter(), time.process_time()
        archive.finish(holdings)
        print(
            (
                f"writing all: {time.perf_counter() - began:.1f} s, "
                f"{1e6 * (time.process_time() - cpu) / count:.2f} µs of CPU for each point"
            ),
            flush=True,
        )


def catalogue(count: int, keep: Path | None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = keep or Path(folder, "synthetic.h5")
        _fill(path, count)
        began = time.perf_counter()
        subprocess.run(command(1, "show", path), check=True, capture_output=True)
        print(f"show: {time.perf_counter() - began:.2f} s")
        began = time.perf_counter()
        with subprocess.Popen(
            command(1, "lj", "N=13", "--out", path, "--stop-at", count + 10_000),
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
        ) as run:
            first = next(time.perf_counter() for line in run.stderr or () if "distinct" in line)
            run.communicate()
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024
        print(
            f"resume: searching after {first - began:.1f} s, saved again after "
            f"{time.perf_counter() - began:.1f} s, {peak / 1e9:.2f} GB at most"
        )
