"""The worker's side of a sweep: it follows a branch, looks round an event, or searches at one value."""

import contextlib
import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from nh_mpi.catalogue.records import SINGULAR
from nh_mpi.compiled.arrays import Doubles, Shorts
from nh_mpi.compiled.routines import EXACT_SLOPES
from nh_mpi.models.contract import Model
from nh_mpi.options import Options
from nh_mpi.searching.master import SearchMaster
from nh_mpi.searching.worker import SearchWorker
from nh_mpi.spaces.space import act
from nh_mpi.storage.starts import Starts
from nh_mpi.storage.store import Store, subject_of
from nh_mpi.sweeping.branches import Branch
from nh_mpi.sweeping.extended import SPAN, set_parameter
from nh_mpi.sweeping.tracker import BranchTracker, displacements
from nh_mpi.tracing.curve import linearise
from nh_mpi.turns import Halted

FOLLOW, LOOK_ROUND, SEARCH = range(3)
_OFFSETS = (1e-5, 1e-3, 1e-2)  # of the parameter's range, to each side of an event
_AMPLITUDES = (0.1, 10.0)  # of a start there, over the root of its offset
_TRIES, _TRIES_WITH_SYMMETRY = 10, 50  # for each offset and side
_NEARLY_FIXED = 1e-2  # a symmetry that moves an event by less is one of its own
# A search at one value goes on for both of these after its latest new point, and as long again as it took.
_QUIET_STARTS, _QUIET_SECONDS = 24, 0.015
_LONGEST_SEARCH = 2.0  # seconds; other values come round again


class SweepTask(NamedTuple):
    kind: int
    points: Doubles  # (k, n + 1): a seed, an event, or the known points at the value to search
    parameter: float
    number: int  # seeds its random numbers


class SweepReport(NamedTuple):
    branch: Branch | None
    seeds: Doubles  # (k, n + 1)
    starts: int
    met_singular: bool
    calls: int
    is_finished: bool


class SweepWorker:
    def __init__(self, model: Model, options: Options) -> None:
        self._model, self._n = model, model.space.n
        self._options = Options(seed=options.seed, strategy=options.strategy)
        self._searcher, self._tracker = SearchWorker(model, self._options), BranchTracker(model)
        assert self._searcher.follower
        self._follower, self._subject = self._searcher.follower, subject_of(model, True)
        self._nothing = np.zeros((0, self._n + 1))

    def halt(self) -> None:
        self._searcher.halt()
        self._tracker.routine.halt[0] = 1

    def check(self) -> None:
        self._searcher.root_filter.routine.check()
        self._follower.check()
        self._tracker.routine.check()

    def _seeds(self, records: np.ndarray, p: float) -> Doubles:
        x = records["x"][records["flags"] & SINGULAR == 0]
        return np.column_stack([x, np.full(len(x), p)])

    def _soft_direction(self, x: Doubles, random: np.random.Generator) -> Doubles:
        """A random one among those in which the Jacobian is nearly singular, by inverse iteration."""
        curve, n = self._follower.polisher.endgame, self._n
        curve.z[:n], curve.here.x[:n] = random.normal(size=n), x
        for _ in range(2):
            curve.d[:n] = curve.z[:n]
            if not linearise(curve, curve.here.x, EXACT_SLOPES):
                return random.normal(size=n) / math.sqrt(n)
        return curve.z[:n].copy()

    def _look_round(self, event: Doubles, random: np.random.Generator) -> Doubles:
        """Newton's method from the event's null space, a little to each side, and in its symmetries' subspaces."""
        x, space, seeds = event[:-1], self._model.space, [self._nothing]
        apart = displacements(self._model, space.group, x)
        own = space.group[np.abs(apart).max(axis=1) < _NEARLY_FIXED * (1 + np.abs(x).max())]
        for offset, side in itertools.product(_OFFSETS, (-1, 1)):
            if not 0 <= (p := event[-1] + side * offset * SPAN) <= SPAN:
                continue
            set_parameter(self._model, p)
            self._searcher.forget()
            records = [self._follower.root(x)]
            for k in range(_TRIES if len(own) == 1 else _TRIES_WITH_SYMMETRY):
                direction = self._soft_direction(x, random) * (-1) ** k
                for element in own[random.integers(len(own), size=random.integers(3))]:
                    direction = _averaged(element, direction)
                size = (
                    math.sqrt(offset * self._n)
                    * np.exp(random.uniform(*np.log(_AMPLITUDES)))
                    * (math.sqrt(offset) if k % 5 == 4 else 1.0)
                )
                if (length := np.linalg.norm(direction)) > 1e-3 and not self._tracker.routine.halt[0]:
                    records.append(self._follower.root(x + size * direction / length))
            seeds.append(self._seeds(np.concatenate([each for each in records if len(each)] or records[:1]), p))
        return np.concatenate(seeds)

    def _search(self, task: SweepTask) -> tuple[Doubles, int, bool, int]:
        set_parameter(self._model, task.parameter)
        self._searcher.forget()
        options = dataclasses.replace(self._options, seed=((self._options.seed or 0) + 1_000_003 * task.number) % 2**62)
        store, known = (
            Store(self._subject),
            Starts(task.points[:, :-1] * self._model.space.scale, self._nothing[:, :-1]),
        )
        master, history, self._searcher.loop.seed = (
            SearchMaster(self._model, options, store, 1, known),
            store.history,
            options.seed or 0,
        )
        while not self._tracker.routine.halt[0] and (order := master.order(0)):
            master.receive(0, self._searcher.perform(order))
            self._searcher.check()
            now, then = history.effort, history.effort_at_news
            is_quiet = now.seconds - then.seconds > max(_QUIET_SECONDS, then.seconds) or now.seconds > _LONGEST_SEARCH
            if is_quiet and now.starts - then.starts * (now.seconds <= _LONGEST_SEARCH) >= _QUIET_STARTS:
                break
        seeds = self._seeds(store.catalogue.points.take(np.arange(len(store.catalogue))), task.parameter)
        return seeds, history.starts, bool(store.catalogue.singular or history.continua), history.calls

    def perform(self, order: SweepTask) -> SweepReport:
        branch, seeds, starts, met_singular, calls = None, self._nothing, 0, False, 0
        with contextlib.suppress(Halted), np.errstate(all="ignore"):
            if order.kind == FOLLOW:
                branch = self._tracker.follow(order.points[0])
            elif order.kind == LOOK_ROUND:
                seeds = self._look_round(
                    order.points[0], np.random.default_rng((self._options.seed or 0, order.number))
                )
            else:
                seeds, starts, met_singular, calls = self._search(order)
        for routine in (self._tracker.routine, self._follower.root_filter.routine):
            calls, routine.calls = calls + routine.calls, 0
        return SweepReport(branch, seeds, starts, met_singular, calls, not self._tracker.routine.halt[0])


def _averaged(element: Shorts, vector: Doubles) -> Doubles:
    """Over the element's powers."""
    images = [vector]
    while len(images) < 120 and not np.array_equal(image := act(element, images[-1]), vector):
        images.append(image)
    return np.mean(images, axis=0)
