"""The master's side of a search: hands out starts, takes in reports, and says when it is done."""

import dataclasses
import math
import time
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from nh_mpi.compiled.arrays import Ints
from nh_mpi.compiled.chance import reseed
from nh_mpi.options import Options
from nh_mpi.problems.contract import Model
from nh_mpi.searching import moves
from nh_mpi.searching.census import Census
from nh_mpi.searching.history import History
from nh_mpi.searching.ledger import Ledger
from nh_mpi.searching.messages import Order, Report
from nh_mpi.searching.saturation import quietness, weigh
from nh_mpi.searching.scheduler import Scheduler
from nh_mpi.tracing import endings

SHORTEST_SLICE, USUAL_SLICE = 0.002, 0.05
SLICE_FOR_EACH_WORKER = 0.004  # so the master gets at most 250 reports a second
MOST_PARENTS = 256


@dataclass
class _Account:
    """What the master knows of one worker."""

    stock: int = 0  # starts handed out and not finished
    pace: float = 0.0  # starts a second
    rows: list[Ints] = field(default_factory=list)  # not yet told


class Director:
    def __init__(self, model: Model, options: Options, census: Census, history: History, workers: int) -> None:
        self.model, self.options, self.census, self.history, self.workers = model, options, census, history, workers
        aim = "{} {}..{}".format(options.strategy, *options.indices)
        history.take_aim(aim)
        self._ledger = history.ledgers.setdefault(f"{aim} {options.seed}", Ledger())
        self._scheduler = Scheduler(
            moves.usable_moves(model, options.strategy, not options.no_symmetry, options.indices[0]), history
        )
        self._accounts: defaultdict[int, _Account] = defaultdict(_Account)
        self._unassigned = math.inf if options.starts is None else options.starts - history.starts
        self._seconds, self._endings = np.zeros(moves.MOVES), np.zeros(max(endings.NAMES) + 1, np.int64)
        self._quiet_reports = math.inf if history.effort.starts else 0
        self._earlier_seconds, self._began, self._reviewed = history.search_seconds, math.inf, -math.inf
        self._saturated = False
        census.counts.rewards[:] = census.counts.found[:] = 0
        reseed(census.counts.chance, options.seed or 0, -1 - history.starts)
        self.review()

    def order(self, worker: int) -> Order | None:
        """None if there is nothing for this worker to do."""
        now, account = time.perf_counter(), self._accounts[worker]
        self._began = min(self._began, now)
        # Short slices at first, while every new point changes what is best to do next.
        usual = max(USUAL_SLICE, SLICE_FOR_EACH_WORKER * self.workers)
        seconds = min(
            max(SHORTEST_SLICE * self.workers, 0.05 * (now - self._began)), usual, self.options.checkpoint_every / 4
        )
        count = 8 + int(4 * account.pace * seconds) - account.stock
        if self._unassigned < math.inf:
            count = min(count, math.ceil(self._unassigned / (4 * self.workers)))
        count = max(count, 0)
        self._unassigned -= count
        account.stock += count
        if not account.stock:
            return None
        parents = min(MOST_PARENTS, 16 + int(account.pace * seconds / 4)) if self.options.strategy == "auto" else 0
        rows, account.rows = account.rows, []
        return Order(
            seconds,
            self._ledger.hand_out(count),
            self._scheduler.shares,
            self.census.parents(parents, self.options.indices),
            rows,
        )

    def receive(self, worker: int, report: Report) -> None:
        history, account, known = self.history, self._accounts[worker], len(self.census)
        account.rows.append(self.census.absorb(report.records))
        self.census.absorb_hits(report.hits)
        news = len(self.census) > known
        for x, energy, nullity, hits in report.continua:
            x = (np.array(x) * self.model.space.scale).tolist()
            news |= history.note_continuum(x, energy if self.model.potential else None, nullity, hits)
        starts, seconds = 0, float(report.seconds.sum())
        for first, end in report.finished:
            self._ledger.add(first, end)
            starts += end - first
        account.stock -= starts
        account.pace = 0.5 * (account.pace + starts / max(seconds, 1e-4))
        self._seconds += report.seconds
        self._endings += report.endings
        history.steps += report.steps
        history.crossings += report.crossings
        history.calls += report.calls
        history.effort.starts += starts
        history.effort.steps += report.steps
        history.effort.seconds += seconds
        self._quiet_reports += 1
        if news:
            history.effort_at_news, self._quiet_reports = dataclasses.replace(history.effort), 0
        now = time.perf_counter()
        history.search_seconds = self._earlier_seconds + now - self._began
        if now - self._reviewed > min(0.05, 0.05 * (now - self._began)):
            self.review()

    def review(self) -> None:
        """Brings the history, the shares and the evidence up to date. Too slow to do for every report."""
        history, counts = self.history, self.census.counts
        self._reviewed = time.perf_counter()
        self.evidence = weigh(self.census, self.options.indices, self.model.index_sum)
        self.quietness = quietness(history, self.evidence, self.model.space.n)
        # Every worker must have had the latest points as parents, however much effort many workers have piled up.
        self._saturated = self.quietness >= 1 and self._quiet_reports >= 6 * self.workers
        stuck = (self.evidence.sum_is_off or self.model.space.relative) and self.quietness > 0.02
        self._scheduler.learn(counts.rewards, self._seconds, history.effort.seconds, stuck)
        self._scheduler.store(history)
        for move in np.flatnonzero(self._seconds):
            history.spend(moves.NAMES[move], float(self._seconds[move]))
        for move in np.flatnonzero(counts.found):
            history.move_points[moves.NAMES[move]] += int(counts.found[move])
        history.endings.update({name: int(self._endings[code]) for code, name in endings.NAMES.items()})
        counts.rewards[:] = counts.found[:] = self._seconds[:] = self._endings[:] = 0
        if history.search_seconds > 1.03 * (history.discoveries[-1][0] if history.discoveries else 0.0):
            history.discoveries.append([history.search_seconds, len(self.census), self.evidence.unseen])

    def stop_reason(self) -> str | None:
        options = self.options
        if options.stop_at is not None and len(self.census) >= options.stop_at:
            return "stop_at"
        if options.starts is not None:
            return "starts" if self.history.starts >= options.starts else None
        return "saturated" if self._saturated else None
