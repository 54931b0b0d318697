"""One whole run of `rates`: it measures what the file lacks, and then puts the rates into its summary."""

import functools
import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from nh_mpi.chemistry.thermochemistry import ase_thermochemistry
from nh_mpi.compiled.arrays import Ints
from nh_mpi.errors import InputError
from nh_mpi.inputs.loading import rebuild
from nh_mpi.kinetics.free_energies import FreeEnergies
from nh_mpi.kinetics.hessian_job import HessianJob
from nh_mpi.kinetics.hessian_worker import HessianWorker
from nh_mpi.kinetics.rate_constants import RateConstants
from nh_mpi.kinetics.request import Request
from nh_mpi.kinetics.species import Landscape, find_species
from nh_mpi.kinetics.system import System
from nh_mpi.models.contract import Model, Structure
from nh_mpi.options import Options
from nh_mpi.parallel import signals
from nh_mpi.parallel.checkpointer import Checkpointer
from nh_mpi.parallel.pool import WorkerPool
from nh_mpi.parallel.rows import GivenModel, RowQueue, model_of, require_model
from nh_mpi.parallel.threads import idle_cores
from nh_mpi.progress import Progress
from nh_mpi.storage.layout import ProblemRecord
from nh_mpi.storage.reader import ResultReader
from nh_mpi.storage.sections import Rates
from nh_mpi.storage.store import Store
from nh_mpi.storage.structures import result_model
from nh_mpi.storage.summary import summarise
from nh_mpi.storage.vibrations import CALCULATOR_FAILS, FAILED, UNMEASURED, Vibrations
from nh_mpi.storage.writer import ResultWriter


class _Stopped(Exception):
    """The passage time was not reached. The message is the reason."""


class Workers:
    """Makes a rank's worker from what the user gave. Nothing is made, or called, unless there is work."""

    def __init__(self, path: str | os.PathLike[str], given: GivenModel, calculator: Any) -> None:
        self._path, self._given, self._calculator = path, given, calculator
        self.is_given = given is not None
        self._structure: Structure | None = None

    def _structure_of(self, problem: ProblemRecord) -> Structure:
        given = self._given() if callable(self._given) else self._given
        model: Model | None = given or rebuild(problem.identity, problem.space, problem.title)
        require_model(model and model_of(problem, model), problem)
        if model and not model.structure and self._calculator is not None:  # it was searched from random packings
            model = result_model(self._path, self._calculator, same_energy=False)
        if not (model and model.structure):
            raise InputError(f"this needs the calculator of {problem.title}: add --calculator NAME, or calculator=")
        return model.structure

    def __call__(self, problem: ProblemRecord) -> Any:
        if "elements" in problem.identity:
            self._structure = self._structure or self._structure_of(problem)
            return HessianWorker(System(problem), self._structure, self._calculator)
        from nh_mpi.kinetics.exact import ExactWorker

        return ExactWorker(require_model(model_of(problem, self._given), problem))


def _check_passage(landscape: Landscape, rows: tuple[int, int], name: str) -> None:
    index = landscape.morse_index
    for row in rows:
        if row >= len(index):
            raise InputError(f"{name} has no row {row}; its last is {len(index) - 1}")
        if index[row]:
            raise InputError(f"row {row} has index {index[row]}, and --from and --to must be minima")
    if rows[0] == rows[1]:
        raise InputError("--from and --to are the same row; the rates of leaving it are among the reactions")
    links = scipy.sparse.coo_array((np.ones(len(landscape.edges), bool), landscape.edges[:, 1:].T), (len(index),) * 2)
    labels = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    if labels[rows[0]] != labels[rows[1]]:
        remedy = f"run `connect {name}`" if len(landscape.edges) == 0 and (index == 1).any() else "search further"
        raise InputError(f"no known path joins rows {rows[0]} and {rows[1]}; {remedy} first")


def _forget_failures(vibrations: Vibrations) -> None:
    vibrations.index[vibrations.index == FAILED] = UNMEASURED
    for row, records in list(vibrations.molecules.items()):
        records["index"][records["index"] == FAILED] = UNMEASURED
        if records["fault"][0] == CALCULATOR_FAILS:
            del vibrations.molecules[row]


class _Run:
    """The master's work on one open file."""

    def __init__(self, pool: WorkerPool, store: Store, request: Request, name: str, display: Progress) -> None:
        self._pool, self._store, self._request, self._display = pool, store, request, display
        self._landscape = Landscape.of(store)
        if not (self._landscape.morse_index == 0).any():
            raise InputError(f"{name} holds no minimum, so there are no rates")
        if request.rows:
            _check_passage(self._landscape, request.rows, name)
        self._system = System(store.problem) if request.pressure else None
        if self._system:
            ase_thermochemistry()  # before any call is spent
        self._grouping = find_species(store, self._system, self._landscape)
        self.vibrations = Vibrations(store.tables, len(store.catalogue))
        self.job: HessianJob | RowQueue | None = None

    def _rows(self) -> Ints:
        return np.flatnonzero(self.vibrations.index == UNMEASURED)

    def unmeasured(self) -> int:
        """The rows that lack their own Hessian, or one of a molecule."""
        molecules = self.vibrations.molecules
        lacking = [
            row
            for row in self._grouping.to_separate
            if row not in molecules or np.any((molecules[row]["index"] == UNMEASURED) & (molecules[row]["fault"] == 0))
        ]
        return len(np.union1d(self._rows(), lacking))

    def plan(self, workers: Workers) -> None:
        if workers.is_given:
            _forget_failures(self.vibrations)
        if not self.unmeasured():
            return
        own = workers(self._store.problem)  # compiles once for all, and shows what is missing
        if self._system:
            apart = [row for row in self._grouping.to_separate if row not in self.vibrations.molecules]
            self.job = HessianJob(
                self._store, self._system, self.vibrations, self._rows(), apart, own, self._pool.workers
            )
        else:
            from nh_mpi.kinetics.exact import ExactWork

            self.job = RowQueue(ExactWork(self.vibrations, self._rows()), self._store)

    def measure(self, checkpointer: Checkpointer) -> str:
        if not (job := self.job):
            return "finished"

        def stop_reason() -> str | None:
            self._display.show(f"frequencies: {job.done:,} of {job.total:,}")
            return "finished" if job.done == job.total else checkpointer.stop_reason()

        self._pool.begin(self._store.problem)
        return self._pool.serve(job, stop_reason, checkpointer.grace)

    def analyse(self, checkpointer: Checkpointer) -> Rates:
        temperature, pressure, rows = self._request
        free = FreeEnergies(self._store, self._system, self._landscape, self.vibrations, temperature, pressure or 0.0)
        constants = RateConstants(self._landscape, self.vibrations, free, temperature, pressure)
        rates = constants.section(self._grouping)

        def show(left: int) -> None:
            self._display.show(f"graph transformation: {left:,} minima left")
            if reason := "interrupted" if signals.received() else checkpointer.stop_reason():
                raise _Stopped(reason)

        if rows:
            with idle_cores():
                rates.passage = constants.passage(*rows, show)
        return rates


def lead_rates(
    pool: WorkerPool,
    path: str | os.PathLike[str],
    workers: Workers,
    read_request: Callable[[ProblemRecord], Request],
    options: Options,
    progress: bool,
) -> dict[str, Any]:
    """Returns the file's summary. After a stop, that has `unmeasured` in place of any rates."""
    began = time.monotonic()
    with ResultReader(path) as reader:  # its complaints about the file are the more telling ones
        reader.require_points("rates")
        request = read_request(reader.problem)
        if not reader.count:
            raise InputError(f"{reader.name} holds no point yet")
    with ResultWriter(path) as writer, Progress(progress) as display:
        with ResultReader(path) as reader:
            store = writer.resume(reader)
        run = _Run(pool, store, request, writer.name, display)
        run.plan(workers)
        refresh = functools.partial(run.vibrations.write, store.tables)
        checkpointer = Checkpointer(pool, store, writer, options, began, refresh, lambda: getattr(run.job, "calls", 0))
        with checkpointer.saving():
            reason, is_done = run.measure(checkpointer), False
            try:
                if not run.unmeasured():
                    store.keep_rates(run.analyse(checkpointer))
                    is_done = True
            except _Stopped as stop:
                reason = str(stop)
        facts = {"file": writer.name, "hessian_calls": getattr(run.job, "calls", 0)}
        if not is_done:
            store.rates = None  # those of another temperature would mislead
            facts |= {"unmeasured": run.unmeasured(), "stop_reason": reason}
        return summarise(store) | facts | ({"units": options.units} if options.units else {})
