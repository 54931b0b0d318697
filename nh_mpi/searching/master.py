"""The master's side of a search: hands out starts, takes in reports, and says when it is done."""

import dataclasses
import math
import time
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from nh_mpi.catalogue.catalogue import Catalogue
from nh_mpi.catalogue.finished_starts import FinishedStarts
from nh_mpi.catalogue.history import History
from nh_mpi.catalogue.saturation import limit_reached, quietness, weigh
from nh_mpi.compiled.arrays import Ints
from nh_mpi.compiled.random import reseed
from nh_mpi.models.contract import Model
from nh_mpi.options import Options
from nh_mpi.searching import moves
from nh_mpi.searching.messages import Order, Report
from nh_mpi.searching.shares import MoveShares
from nh_mpi.tracing.endings import ENDINGS, ending_names

SHORTEST_SLICE, USUAL_SLICE = 0.002, 0.05
SLICE_FOR_EACH_WORKER = 0.004  # so the master gets at most 250 reports a second
LEAST_PARENTS, MOST_PARENTS, STARTS_FOR_A_PARENT = 16, 256, 4
_YOUNG_SLICE = 0.05  # of the time so far: slices are short at first, while every new point changes what is best to do
_LEAST_STARTS, _SLICES_IN_STOCK = 8, 4  # so that no worker runs dry when its starts turn out quick
_QUIET_REPORTS = 6  # for each worker: all must have had the latest points as parents, however many there are
_STUCK = 0.02  # of the quiet effort that saturation takes
_DISCOVERY_SPACING = 1.03  # the ratio of successive times on the plot of discoveries


@dataclass
class _Account:
    """What the master knows of one worker."""

    stock: int = 0  # starts handed out and not finished
    pace: float = 0.0  # starts a second
    rows: list[Ints] = field(default_factory=list)  # not yet told


class SearchMaster:
    def __init__(self, model: Model, options: Options, catalogue: Catalogue, history: History, workers: int) -> None:
        self.model, self.options, self.catalogue, self.history, self.workers = (
            model,
            options,
            catalogue,
            history,
            workers,
        )
        aim = "{} {}..{}".format(options.strategy, *options.indices)
        history.take_aim(aim)
        self._finished = history.ledgers.setdefault(f"{aim} {options.seed}", FinishedStarts())
        self._shares = MoveShares(
            moves.usable_moves(model, options.strategy, not options.no_symmetry, options.indices[0]), history
        )
        self._accounts: defaultdict[int, _Account] = defaultdict(_Account)
        self._unassigned = math.inf if options.starts is None else options.starts - history.starts
        self._seconds, self._endings = np.zeros(moves.MOVES), np.zeros(ENDINGS, np.int64)
        self._quiet_reports = math.inf if history.effort.starts else 0
        self._earlier_seconds, self._began, self._reviewed = history.search_seconds, math.inf, -math.inf
        self._saturated = False
        catalogue.rewards[:] = catalogue.found[:] = 0
        reseed(catalogue.random, options.seed or 0, -1 - history.starts)
        self.review()

    def order(self, worker: int) -> Order | None:
        """None if there is nothing for this worker to do."""
        now, account = time.perf_counter(), self._accounts[worker]
        self._began = min(self._began, now)
        usual = max(USUAL_SLICE, SLICE_FOR_EACH_WORKER * self.workers)
        seconds = min(
            max(SHORTEST_SLICE * self.workers, _YOUNG_SLICE * (now - self._began)),
            usual,
            self.options.checkpoint_every / 4,
        )
        count = _LEAST_STARTS + int(_SLICES_IN_STOCK * account.pace * seconds) - account.stock
        if self._unassigned < math.inf:
            count = min(count, math.ceil(self._unassigned / (_SLICES_IN_STOCK * self.workers)))
        count = max(count, 0)
        self._unassigned -= count
        account.stock += count
        if not account.stock:
            return None
        parents = min(MOST_PARENTS, LEAST_PARENTS + int(account.pace * seconds / STARTS_FOR_A_PARENT))
        rows, account.rows = account.rows, []
        return Order(
            seconds,
            self._finished.hand_out(count),
            self._shares.shares,
            self.catalogue.parents(parents * (self.options.strategy == "auto"), self.options.indices),
            rows,
        )

    def receive(self, worker: int, report: Report) -> None:
        history, account, known = self.history, self._accounts[worker], len(self.catalogue)
        account.rows.append(self.catalogue.absorb(report.records))
        self.catalogue.absorb_hits(report.hits)
        news = len(self.catalogue) > known
        for x, energy, nullity, hits in report.continua:
            x = (np.array(x) * self.model.space.scale).tolist()
            news |= history.note_continuum(x, energy if self.model.potential else None, nullity, hits)
        starts, seconds = 0, float(report.seconds.sum())
        for first, end in report.finished:
            self._finished.add(first, end)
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
        if now - self._reviewed > min(USUAL_SLICE, _YOUNG_SLICE * (now - self._began)):
            self.review()

    def review(self) -> None:
        """Brings the history, the shares and the evidence up to date. Too slow to do for every report."""
        history, catalogue = self.history, self.catalogue
        self._reviewed = time.perf_counter()
        self.evidence = weigh(self.catalogue, self.options.indices, self.model.index_sum)
        self.quietness = quietness(history, self.evidence, self.model.space.n)
        self._saturated = self.quietness >= 1 and self._quiet_reports >= _QUIET_REPORTS * self.workers
        stuck = (self.evidence.sum_is_off or self._shares.has_long_shots) and self.quietness > _STUCK
        self._shares.learn(catalogue.rewards[: moves.MOVES], self._seconds, history.effort.seconds, stuck)
        self._shares.remember(history)
        for move in np.flatnonzero(self._seconds):
            history.spend(moves.NAMES[move], float(self._seconds[move]))
        for move in np.flatnonzero(catalogue.found):
            history.move_points[moves.NAMES[move]] += int(catalogue.found[move])
        history.endings.update(dict(zip(ending_names(self.model.space)[1:], self._endings[1:].tolist(), strict=True)))
        catalogue.rewards[:] = catalogue.found[:] = self._seconds[:] = self._endings[:] = 0
        if history.search_seconds > _DISCOVERY_SPACING * (history.discoveries[-1][0] if history.discoveries else 0.0):
            history.discoveries.append([history.search_seconds, len(self.catalogue), self.evidence.unseen])

    def status(self) -> str:
        catalogue, evidence, total = self.catalogue, self.evidence, int(self.catalogue.copies.sum())
        parts = [f"{len(catalogue):,} distinct" + f" ({total:,} with copies)" * (total > len(catalogue))]
        parts.append(f"about {evidence.unseen:,.0f} unseen")
        if evidence.index_sum is not None:
            parts.append(f"index sum {evidence.index_sum:,}")
        parts.append(f"{self.history.starts:,} starts")
        if self.options.starts is None and self.quietness > 0.01:
            parts.append(f"{min(self.quietness, 0.99):.0%} saturated")
        return ", ".join(parts)

    def stop_reason(self) -> str | None:
        is_saturated = self._saturated and self.options.starts is None
        return limit_reached(self.options, self.catalogue, self.history) or ("saturated" if is_saturated else None)
