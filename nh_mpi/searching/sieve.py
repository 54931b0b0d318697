"""A worker's collector with its memory, and the Python half of its work."""

import contextlib
import time

import numpy as np

from nh_mpi.compiled.kernels import entry_point
from nh_mpi.problems.contract import Model
from nh_mpi.searching.catalogue import Catalogue
from nh_mpi.searching.collector import MOST_DOUBTS, collect, collect_scaled, drain, keep, new_collector
from nh_mpi.searching.messages import Continuum
from nh_mpi.searching.points import INDEX_UNCERTAIN, SINGULAR
from nh_mpi.searching.relative import collect_relative, place_in_ranges
from nh_mpi.tracing.doubts import Examiner
from nh_mpi.tracing.frames import new_frame
from nh_mpi.tracing.refining import new_refiner
from nh_mpi.tracing.roots import new_polisher
from nh_mpi.tracing.singular import SingularJudge
from nh_mpi.tracing.system import ROOT_GROWTH, new_system

BATCH_BYTES = 4 << 20  # of points in one report


class Sieve:
    def __init__(self, model: Model, symmetry: bool, indices: tuple[int, int]) -> None:
        self.routine, self.memory = model.new_routine(model.space), Catalogue(model.space, symmetry)
        self.geometry = self.memory.table.geometry
        self.frame = new_frame(model, self.routine, self.geometry)
        self.polisher = new_polisher(new_system(model, self.routine, self.frame, ROOT_GROWTH))
        self.batch = BATCH_BYTES // self.memory.dtype.itemsize
        self.room = self.batch + 2 * MOST_DOUBTS
        self.records = np.zeros(1 + MOST_DOUBTS, self.memory.dtype)
        self.collector = new_collector(self.memory.table, self.polisher, self.records, indices, self.room)
        self.memory.reserve(self.room)
        self.examiner: Examiner | SingularJudge
        if model.space.relative:
            refiner = new_refiner(model, self.routine, self.geometry)
            self.collector.refiner, self.collector.system = refiner.address, refiner.system
            self.examiner = SingularJudge(refiner, model.exact_slopes)
        else:
            self.examiner = Examiner(self.polisher.system, model.exact_slopes)
        self.collector.collect = entry_point(collect_relative if model.space.relative else collect_scaled)

    def settle_doubts(self) -> list[tuple[int, float, Continuum | None]]:
        """Keeps those that are isolated roots. Returns each one's move, its cost, and the continuum it lies on."""
        outcomes, relative = [], self.geometry.relative
        blur = "error" if relative else "radius"
        lengths = self.frame.lengths.copy()
        for k in range(1, 1 + self.collector.doubt_count):
            record, began, continuum = self.records[k], time.perf_counter(), None
            verdict = None
            with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):  # where F has overflowed
                if record["flags"] & SINGULAR:
                    verdict = self.examiner.irregular(record["x"])
                else:
                    verdict = self.examiner.regular(record["x"], record[blur])
            if verdict and not self.routine.halt[0]:
                if verdict.nullity:
                    continuum = self._continuum(record["x"], verdict.energy, verdict.nullity)
                else:
                    record["x"], record[blur], record["index"] = verdict.x, verdict.radius, verdict.index
                    record["flags"] = SINGULAR * verdict.singular | INDEX_UNCERTAIN * verdict.index_uncertain
                    address = self.records[k:].ctypes.data
                    if not relative or place_in_ranges(self.geometry, address):
                        keep(self.collector, address)
            outcomes.append((int(record["move"]), time.perf_counter() - began, continuum))
        self.collector.doubt_count, self.frame.lengths[:] = 0, lengths
        return outcomes

    def judge(self) -> np.ndarray | None:
        """The record, in an array of one, of the converged point in `polisher.x`; None if that is no isolated root."""
        collector = self.collector
        collector.stamp += 1
        self.memory.reserve(1)
        collect(collector, False)
        self.settle_doubts()
        records = np.empty(collector.touched_count, self.memory.dtype)
        drain(collector, records.ctypes.data, np.empty(1, np.int64), np.empty(3, np.int64))
        return records if len(records) else None

    def _continuum(self, x: np.ndarray, energy: float, nullity: int) -> Continuum | None:
        geometry = self.geometry
        if geometry.atoms:  # only loose atoms or fragments give a cluster further zero modes over a distance
            return None
        inside = (geometry.period != 0) | ((geometry.lower <= x) & (x <= geometry.upper))
        return Continuum(x.tolist(), energy, nullity, 1) if inside.all() else None
