"""What certify and connect share: rows of a result file are handed out to the ranks, and the answers are stored."""

import dataclasses
import os
import time
from collections import defaultdict
from typing import Any, Protocol

import numpy as np

from nh_mpi.compiled.arrays import Ints
from nh_mpi.errors import InputError
from nh_mpi.options import Options
from nh_mpi.parallel.hand import Performer
from nh_mpi.parallel.keeper import Keeper
from nh_mpi.parallel.team import Team, collective
from nh_mpi.parallel.world import find_world
from nh_mpi.problems.contract import Model
from nh_mpi.problems.loading import rebuild
from nh_mpi.progress import Progress
from nh_mpi.storage.archive import Archive
from nh_mpi.storage.holdings import Holdings, same_problem
from nh_mpi.storage.layout import Subject
from nh_mpi.storage.snapshot import Snapshot

_ORDER_SECONDS, _MOST_ROWS = 0.1, 2048


class RowWork(Protocol):
    """An order is an array of records; its answer covers the first so many of them, all unless it was halted."""

    rows: Ints  # still to do
    verb: str

    def __init__(self, holdings: Holdings, model: Model | None) -> None: ...

    @staticmethod
    def hire(subject: Subject, model: Model | None) -> Performer: ...

    def receive(self, rows: Ints, answer: Any) -> None: ...

    def store(self) -> None:
        """Puts what is known into the holdings' tables."""

    def facts(self) -> dict[str, Any]: ...


def model_of(subject: Subject, given: Model | None) -> Model | None:
    """The model that a result belongs to, in that result's units. None for Python code that is not at hand."""
    model = given or rebuild(subject.identity, subject.space, subject.title)
    if model is None:
        return None
    if not same_problem(model.identity, subject.identity):
        raise InputError(f"the result is of {subject.title}, which is not the given problem")
    return dataclasses.replace(model, space=subject.space, weights=subject.weights)


def require_model(model: Model | None, subject: Subject) -> Model:
    if model is None:
        origin = subject.identity.get("origin")
        remedy = f"run this where {origin['file']} lies unchanged, or " if origin else ""
        raise InputError(f"this needs the Python code of {subject.title}: {remedy}pass problem= in Python")
    return model


class _Dealer:
    def __init__(self, work: RowWork, holdings: Holdings) -> None:
        self.work, self.catalogue = work, holdings.census.catalogue
        self.dealt = self.done = 0
        self._out: defaultdict[int, list[Ints]] = defaultdict(list)
        self._size, self._began = 1, time.perf_counter()

    def order(self, worker: int) -> np.ndarray | None:
        rows = self.work.rows[self.dealt : self.dealt + self._size]
        if not len(rows):
            return None
        self.dealt += len(rows)
        self._out[worker].append(rows)
        return self.catalogue.take(rows)

    def receive(self, worker: int, report: Any) -> None:
        rows = self._out[worker].pop(0)
        self.work.receive(rows, report)
        self.done += len(rows)
        pace = self.done / (time.perf_counter() - self._began) / len(self._out)
        self._size = min(1 + int(pace * _ORDER_SECONDS), _MOST_ROWS)


def work_on_rows(
    kind: type[RowWork],
    path: str | os.PathLike[str],
    given: Model | None,
    settings: dict[str, Any],
    comm: Any,
    progress: bool,
) -> dict[str, Any]:
    began = time.monotonic()

    def lead(team: Team) -> dict[str, Any]:
        options = Options.read(settings)
        Snapshot(path).close()  # its complaints about the file are the more telling ones
        with Archive(path) as archive, Progress(progress) as display:
            with Snapshot(path) as snapshot:
                model, holdings = model_of(snapshot.subject, given), archive.resume(snapshot)
            work = kind(holdings, model)
            dealer, keeper = _Dealer(work, holdings), Keeper(holdings, archive, options, began, work.store)
            kind.hire(holdings.subject, model)  # compiles once for all, and shows what is missing
            team.begin(holdings.subject)

            def stop_reason() -> str | None:
                display.show(f"{work.verb} {dealer.done:,} of {len(work.rows):,}")
                return "finished" if dealer.done == len(work.rows) else keeper.stop_reason()

            with keeper.saving():
                reason = team.serve(dealer, stop_reason, keeper.grace)
            return work.facts() | {"stop_reason": reason, "seconds": time.monotonic() - began}

    return collective(
        find_world() if comm is None else comm, lead, lambda subject: kind.hire(subject, model_of(subject, given))
    )
