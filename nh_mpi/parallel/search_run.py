"""One invocation of the search, from the problem and its file to the summary."""

import contextlib
import dataclasses
import logging
import secrets
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nh_mpi.compiled.kernels import is_cached
from nh_mpi.errors import InputError, RunError
from nh_mpi.options import Options
from nh_mpi.parallel import signals
from nh_mpi.parallel.keeper import Keeper
from nh_mpi.parallel.team import Team
from nh_mpi.problems.boxes import is_near_root
from nh_mpi.problems.contract import Evaluator, Model
from nh_mpi.progress import Progress
from nh_mpi.report import counted
from nh_mpi.searching.calibration import calibrate
from nh_mpi.searching.director import Director
from nh_mpi.searching.explorer import explore
from nh_mpi.searching.tracer import Tracer
from nh_mpi.storage.archive import Archive
from nh_mpi.storage.holdings import Holdings, require_same, same_problem, subject_of
from nh_mpi.storage.layout import Subject
from nh_mpi.storage.snapshot import Snapshot


class Briefing(NamedTuple):
    subject: Subject
    options: Options


def adopt(model: Model, subject: Subject) -> Model:
    """The model in the units that its result uses."""
    if not same_problem(model.identity, subject.identity):
        which = "seed any random numbers in it" if model.title == subject.title else f"{model.title} on another"
        raise InputError(f"the ranks were given different problems: {subject.title} on rank 0; {which}")
    return dataclasses.replace(model, space=subject.space, weights=subject.weights)


def hire_tracer(model: Model, briefing: Briefing) -> Tracer:
    return Tracer(adopt(model, briefing.subject), briefing.options)


def _check_index(model: Model, options: Options) -> None:
    most = max(model.space.n - 5, 1) if model.space.atoms else model.space.n
    if options.index and not model.potential:
        raise InputError(f"--index needs a potential, and {model.title} is a system of equations")
    if options.indices[0] > most:
        raise InputError(
            f"--index {options.indices[0]} is out of reach: no point of {model.title} has an index above {most}"
        )


def _status(director: Director) -> str:
    history, counts, evidence = director.history, director.census.counts, director.evidence
    total = int(counts.copies.sum())
    parts = [
        f"{len(director.census):,} distinct" + (f" ({total:,} with copies)" if total > len(director.census) else "")
    ]
    parts.append(f"about {evidence.unseen:,.0f} unseen")
    if evidence.index_sum is not None:
        parts.append(f"index sum {evidence.index_sum:,}")
    parts.append(f"{history.starts:,} starts")
    if director.options.starts is None and director.quietness > 0.01:
        parts.append(f"{min(director.quietness, 0.99):.0%} saturated")
    return ", ".join(parts)


def _require_same_roots(model: Model, snapshot: Snapshot) -> None:
    """Python code may have changed between the points by which it is known, so some stored roots are tried too."""
    if "samples" not in model.identity:
        return
    evaluator, deadline = Evaluator(model), time.monotonic() + 0.2
    block = next(snapshot.blocks(["x", "residual"]), None)
    for x, residual in zip(block["x"], block["residual"], strict=True) if block else ():
        if np.abs(evaluator.values(x)[1]).max() > 100 * residual and not is_near_root(evaluator, model, x):
            raise InputError(f"{snapshot.name} holds another problem, with other roots; choose another --out")
        if time.monotonic() > deadline:
            return


def _set_up(team: Team, model: Model, snapshot: Snapshot | None, symmetry: bool) -> Subject:
    """Scales the problem, and compiles whatever is not in the cache, so that the other ranks only have to load it."""
    with contextlib.nullcontext() if is_cached(explore) else signals.impatient():
        subject = snapshot.subject if snapshot else subject_of(calibrate(model), symmetry)
        if not is_cached(explore):
            Tracer(adopt(model, subject), Options(seed=0))
            Holdings(subject)
        elif team.ranks > 1:
            model.new_routine(subject.space)
    return subject


def _search(
    team: Team, director: Director, holdings: Holdings, archive: Archive | None, began: float, progress: Progress
) -> None:
    def refresh() -> None:
        director.review()
        holdings.remarks |= team.load()

    def stop_reason() -> str | None:
        if progress.is_due():
            progress.show(_status(director))
        return director.stop_reason() or keeper.stop_reason()

    keeper = Keeper(holdings, archive, director.options, began, refresh)
    if archive and not archive.path.exists():
        archive.checkpoint(holdings)
    with keeper.saving():
        try:
            holdings.remarks["stop_reason"] = team.serve(director, stop_reason, keeper.grace)
        except BaseException:
            holdings.remarks["stop_reason"] = "error"
            raise


def lead_search(
    team: Team, model: Model, options: Options, began: float, progress: Progress, finish: Callable[[Holdings], Any]
) -> Any:
    """Searches, saves if `options.out` is given, and returns what `finish` makes of the holdings."""
    _check_index(model, options)
    with contextlib.ExitStack() as stack:
        archive = stack.enter_context(Archive(options.out)) if options.out else None
        snapshot = stack.enter_context(Snapshot(archive.name)) if archive and archive.path.exists() else None
        if snapshot:
            require_same(snapshot, subject_of(model, not options.no_symmetry), "choose another --out")
            _require_same_roots(adopt(model, snapshot.subject), snapshot)
        subject = _set_up(team, model, snapshot, not options.no_symmetry)
        if options.seed is None:
            options = dataclasses.replace(options, seed=snapshot.summary["seed"] if snapshot else secrets.randbits(32))
        team.begin(Briefing(subject, options))
        if archive and snapshot:
            logging.getLogger("nh_mpi").info(
                "resuming %s, which holds %s", snapshot.name, counted(snapshot.count, "row")
            )
            holdings = archive.resume(snapshot)
            holdings.subject = dataclasses.replace(subject, identity=model.identity)
            snapshot.close()
        else:
            holdings = Holdings(subject)
        holdings.options, holdings.remarks["stop_reason"] = dataclasses.asdict(options), None
        director = Director(adopt(model, subject), options, holdings.census, holdings.history, team.workers)
        try:
            _search(team, director, holdings, archive, began, progress)
        except RunError as error:
            error.result = finish(holdings)
            raise
        return finish(holdings)
