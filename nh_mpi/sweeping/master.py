"""The master's side of a sweep. It has seeds followed, then new events looked round, then values searched."""

import math
import time
from collections import defaultdict, deque

import numpy as np

from nh_mpi.catalogue.finished_starts import FinishedStarts
from nh_mpi.catalogue.records import SINGULAR
from nh_mpi.models.contract import Model
from nh_mpi.options import Options
from nh_mpi.storage.layout import BRANCH, BRANCH_ENDS, TANGENT, TASKS
from nh_mpi.storage.store import Store
from nh_mpi.sweeping.branches import SINGULAR_POINT, Branch
from nh_mpi.sweeping.diagram import Diagram
from nh_mpi.sweeping.extended import SPAN, parameter_of
from nh_mpi.sweeping.worker import FOLLOW, LOOK_ROUND, SEARCH, SweepReport, SweepTask
from nh_mpi.text import counted

_LEAST_VALUES, _PATIENCE = 128, 2.0  # are searched without a new branch; the latter times those that found the rest
_OFF_PATIENCE = 4.0  # times as many, while a wrong index sum or a loose end shows that something is missing


def _value(number: int, seed: int) -> float:
    """The two ends, and then ever finer halvings. They are turned by the seed, off any round number."""
    if number < 2:
        return SPAN * number
    bits = f"{number - 2:b}"
    return SPAN * ((int(bits[::-1], 2) / 2 ** len(bits) + np.random.default_rng(seed).random()) % 1)


class SweepMaster:
    def __init__(self, model: Model, options: Options, store: Store) -> None:
        assert model.swept
        self._model, self._swept, self._options, self._store, self._history = (
            model,
            model.swept,
            options,
            store,
            store.history,
        )
        self._diagram, self._n = Diagram(model), model.space.n
        self._read()
        self._searched = self._history.ledgers.setdefault(f"values {options.seed}", FinishedStarts())
        self._starts = store.remarks.get("starts", 0)
        self._singular, self._at_news = store.remarks.get("singular_values", 0), store.remarks.get("values_at_news", 0)
        waiting = store.tables.get(TASKS, np.zeros((0, self._n + 2)))
        self._seeds, self._events = (list(waiting[waiting[:, 0] == kind, 1:]) for kind in (FOLLOW, LOOK_ROUND))
        self._out, self._facts = defaultdict[int, deque[SweepTask]](deque), self._diagram.facts()
        self._earlier_seconds, self._began = self._history.search_seconds, time.perf_counter()

    def _read(self) -> None:
        store, swept = self._store, self._swept
        records = store.catalogue.points.take(np.arange(len(store.catalogue)))
        for first, last, low, high in store.tables.get(BRANCH_ENDS, np.zeros((0, 4), int)).tolist():
            own = records[first:last]
            points = own["x"].copy()
            points[:, -1] = SPAN * (points[:, -1] - swept.low) / (swept.high - swept.low)
            level = (
                own["index" if self._model.potential else "unstable"][0]
                if self._model.potential or self._model.has_rates
                else -1
            )
            arrays = points, store.tables[TANGENT][first:last], own["energy"], own["residual"]
            self._diagram.add(Branch(*arrays, int(level), int(own["copies"][0]), (low, high)))

    def _keep(self, branch: Branch) -> None:
        records = np.zeros(len(branch.points), self._store.catalogue.points.dtype)
        records["x"], records["residual"], records["copies"] = branch.points, branch.residual, branch.copies
        records["x"][:, -1] = parameter_of(self._swept, branch.points[:, -1].clip(0, SPAN))
        records["energy"], records["index"] = (branch.energy, branch.level) if self._model.potential else (np.nan, -1)
        records["unstable"] = branch.level
        records["flags"][[0, -1]] = SINGULAR * (np.array(branch.ends) == SINGULAR_POINT)
        self._store.catalogue.points.set_keys(records)
        self._store.catalogue.absorb(records, trusted=True)
        self._events += self._diagram.add(branch)
        self._at_news, self._facts = self._values(), {}

    def _values(self) -> int:
        return self._history.starts

    def _is_saturated(self) -> bool:
        quiet = (self._values() - self._at_news) / max(_LEAST_VALUES, _PATIENCE * self._at_news)
        if quiet < 1 or self._options.starts:
            return False
        self._facts = self._facts or self._diagram.facts()
        return quiet >= (_OFF_PATIENCE if self._facts["loose_ends"] or self._facts["index_sum_holds"] is False else 1)

    def _has_searched_enough(self) -> bool:
        return self._is_saturated() or self._starts >= (self._options.starts or math.inf)

    def _task(self, is_idle: bool) -> SweepTask | None:
        """A seed waits until a worker is idle, since what is under way may cover it."""
        while self._seeds and is_idle:
            if self._diagram.unknown((seed := self._seeds.pop())[None]):
                return SweepTask(FOLLOW, seed[None], seed[-1], 0)
        if self._events:
            return SweepTask(LOOK_ROUND, self._events.pop()[None], 0.0, len(self._diagram.events) + len(self._events))
        if self._seeds or self._has_searched_enough():
            return None
        ((number, _),) = self._searched.hand_out(1)
        p = _value(number, self._options.seed or 0)
        return SweepTask(
            SEARCH, np.reshape([point for point, _ in self._diagram.points_at(p)], (-1, self._n + 1)), p, number
        )

    def order(self, worker: int) -> SweepTask | None:
        if task := self._task(not self._out[worker]):
            self._out[worker].append(task)
        return task

    def receive(self, worker: int, report: SweepReport) -> None:
        self._history.calls += report.calls
        self._history.search_seconds = self._earlier_seconds + time.perf_counter() - self._began
        if not report.is_finished:
            return self._out[worker].rotate(-1)
        task = self._out[worker].popleft()
        for part in self._diagram.new_parts(report.branch) if report.branch else ():
            self._keep(part)
        self._seeds += self._diagram.unknown(report.seeds)
        if task.kind == SEARCH:
            self._searched.add(task.number, task.number + 1)
            self._starts, self._singular = self._starts + report.starts, self._singular + report.met_singular

    def publish(self) -> None:
        branches, tables, n = self._diagram.branches, self._store.tables, self._n
        lengths = np.array([len(each.points) for each in branches], np.int64)
        if BRANCH not in tables or len(branches) != len(tables[BRANCH_ENDS]):
            tables[BRANCH] = np.repeat(np.arange(len(branches)), lengths)
            tables[TANGENT] = np.concatenate([np.zeros((0, n + 1)), *(each.tangents for each in branches)])
            reasons = np.array([each.ends for each in branches], np.int64).reshape(-1, 2)
            tables[BRANCH_ENDS] = np.column_stack([np.cumsum(lengths) - lengths, np.cumsum(lengths), reasons])
        waiting = [*((FOLLOW, each) for each in self._seeds), *((LOOK_ROUND, each) for each in self._events)]
        waiting += [
            (each.kind, each.points[0]) for tasks in self._out.values() for each in tasks if each.kind != SEARCH
        ]
        tables[TASKS] = np.reshape([np.append(*each) for each in waiting], (-1, n + 2))
        self._facts = self._facts or self._diagram.facts()
        self._store.remarks |= self._facts | {
            "parameter": self._swept.name,
            "starts": self._starts,
            "values_searched": self._values(),
        }
        self._store.remarks |= {"singular_values": self._singular, "values_at_news": self._at_news}

    def status(self) -> str:
        branches, events = (
            counted(len(self._diagram.branches), "branch", "branches"),
            counted(len(self._diagram.events), "event"),
        )
        return f"{branches}, {events}, {counted(self._values(), 'value')} searched"

    def stop_reason(self) -> str | None:
        options = self._options
        if len(self._diagram.branches) >= (options.stop_at or math.inf):
            return "stop_at"
        if self._history.calls >= (options.max_calls or math.inf):
            return "calls"
        if self._seeds or self._events or any(self._out.values()) or not self._has_searched_enough():
            return None
        return "starts" if options.starts else "saturated"
