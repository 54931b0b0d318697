"""The worker's side of a search: turns orders into reports."""

import dataclasses
import time
from collections import deque

import numpy as np

from nh_mpi.compiled.arrays import Ints
from nh_mpi.compiled.chance import Chance
from nh_mpi.compiled.kernels import prepare
from nh_mpi.compiled.vectors import zeros
from nh_mpi.options import Options
from nh_mpi.problems.boxes import check_images
from nh_mpi.problems.contract import Evaluator, Model
from nh_mpi.searching.collector import drain, keep, learn_rows
from nh_mpi.searching.explorer import Explorer, explore
from nh_mpi.searching.messages import Continuum, Order, Report
from nh_mpi.searching.moves import MOVES, Mover
from nh_mpi.searching.sieve import Sieve
from nh_mpi.tracing import endings
from nh_mpi.tracing.crossings import MOST_GUESSES
from nh_mpi.tracing.curve import new_curve
from nh_mpi.tracing.frames import new_frame
from nh_mpi.tracing.system import CURVE_GROWTH, new_system

IMAGE_CHECKS = 2000
MEMORY_BYTES = 96 << 20  # of points that a worker remembers; then it starts afresh


class Tracer:
    def __init__(self, model: Model, options: Options) -> None:
        self.sieve = sieve = Sieve(model, not options.no_symmetry, options.indices)
        adaptive = options.strategy == "auto"
        curve = new_curve(new_system(model, sieve.routine, sieve.frame, CURVE_GROWTH), faithful=not adaptive)
        self.explorer = Explorer(
            curve=curve,
            mover=Mover(chance=Chance(), polisher=sieve.polisher, d=curve.d, words=sieve.memory.table.words),
            collector=sieve.collector,
            guesses=zeros(MOST_GUESSES),
            adaptive=adaptive,
            steered=options.index is not None,
            seed=options.seed,
            batch=sieve.batch,
            debts=np.zeros(MOVES),
            seconds=np.zeros(MOVES),
            endings=np.zeros(max(endings.NAMES) + 1, np.int64),
        )
        if model.new_ratios and adaptive and model.space.n > 1 and (ratios := model.new_ratios()):
            plain = dataclasses.replace(model, potential=False, weights=(1.0,) * model.space.n)
            self._ratios = ratios, new_system(plain, ratios, new_frame(plain, ratios, sieve.geometry), CURVE_GROWTH)
            self.explorer.mover.ratios = self._ratios[1].address
        self._stock: deque[tuple[int, int]] = deque()
        self._unanswered: deque[Ints] = deque()  # own rows of the records in each report; emptied when forgotten
        self._parents: list[np.ndarray] = []
        # The images of the first roots test the symmetry, which is a user's claim, where it matters.
        self._model, self._evaluator = model, Evaluator(model)
        self._unchecked, self._checks_left = np.empty((0, model.space.n)), IMAGE_CHECKS * model.claimed_symmetry
        prepare(explore, drain, learn_rows, keep)

    def halt(self) -> None:
        self.sieve.routine.halt[0] = 1

    def check(self) -> None:
        self.sieve.routine.check()
        for x in self._unchecked:
            check_images(self._evaluator, self._model, x * self._model.space.scale)

    def perform(self, order: Order) -> Report:
        self._accept(order)
        explorer, sieve = self.explorer, self.sieve
        deadline = time.perf_counter() + order.seconds
        finished, continua = [], []
        while self._stock and sieve.collector.touched_count < sieve.batch and not sieve.routine.halt[0]:
            first, last = explorer.next_start, explorer.last_start = self._stock.popleft()
            explore(explorer, max(deadline - time.perf_counter(), 1e-5))
            for move, seconds, continuum in sieve.settle_doubts():
                explorer.seconds[move] += seconds
                explorer.debts[move] += seconds / max(order.shares[move], 1e-3)
                continua += [continuum] if continuum else []
            if first < explorer.next_start:
                finished.append((first, explorer.next_start))
            if explorer.next_start < last:
                self._stock.appendleft((explorer.next_start, last))
            if time.perf_counter() >= deadline:
                break
        return self._report(finished, continua)

    def _accept(self, order: Order) -> None:
        explorer, memory = self.explorer, self.sieve.memory
        for rows in order.rows:
            own = self._unanswered.popleft()
            learn_rows(memory.table, own, rows, len(own))
        if len(memory) * memory.dtype.itemsize > MEMORY_BYTES:
            memory.clear()
            self._unanswered = deque(own[:0] for own in self._unanswered)
        memory.reserve(self.sieve.room)
        self._stock.extend(order.starts)
        # A curve under way still points at its parent, in an earlier order's records.
        parent = self.sieve.collector.parent
        self._parents = [each for each in self._parents if 0 <= parent - each.ctypes.data < each.nbytes] + [
            order.parents
        ]
        explorer.mover.parents, explorer.mover.parent_count = order.parents.ctypes.data, len(order.parents)
        explorer.shares = order.shares
        used = explorer.debts[order.shares > 0]
        explorer.debts[:] = np.maximum(explorer.debts - max(used.min(), np.median(used) - order.seconds), 0.0)

    def _report(self, finished: list[tuple[int, int]], continua: list[Continuum]) -> Report:
        explorer, sieve = self.explorer, self.sieve
        touched = sieve.collector.touched_count
        records, own, hits = (
            np.empty(touched, sieve.memory.dtype),
            np.empty(touched, np.int64),
            np.empty((touched, 3), np.int64),
        )
        sent = drain(sieve.collector, records.ctypes.data, own, hits)
        self._unanswered.append(own[:sent])
        self._unchecked = records["x"][: min(sent, self._checks_left)]
        self._checks_left -= len(self._unchecked)
        report = Report(
            records=records[:sent],
            hits=hits[: touched - sent],
            continua=continua,
            finished=finished,
            seconds=explorer.seconds.copy(),
            endings=explorer.endings.copy(),
            steps=explorer.steps,
            crossings=explorer.crossings,
            calls=sieve.routine.calls,
        )
        explorer.seconds[:] = explorer.endings[:] = explorer.steps = explorer.crossings = sieve.routine.calls = 0
        return report
