"""The worker's side of a search from forces. It keeps nothing between tasks but the list of known points."""

import contextlib
import itertools
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from nh_mpi.atoms.descent import minimise, step_around_failure
from nh_mpi.atoms.directions import DIRECTIONS, steered, towards
from nh_mpi.atoms.drives import BondDrive, DihedralDrive, Drive
from nh_mpi.atoms.geodesic import geodesic
from nh_mpi.atoms.internal_state import state_kind
from nh_mpi.atoms.newton_trajectory import drive_over_barrier, follow_newton_trajectory
from nh_mpi.atoms.quasi_newton import QuasiNewtonState, Snapshot
from nh_mpi.atoms.recycling import GUESSES
from nh_mpi.atoms.saddle import probe_guess, relax_perpendicular, top_of_path
from nh_mpi.atoms.steps import PathAbandoned
from nh_mpi.atoms.surface import BONDED, CalculatorFailed, OutOfCalls, Surface
from nh_mpi.chemistry.changes import BondChange
from nh_mpi.chemistry.graphs import BondGraph
from nh_mpi.chemistry.lining_up import built_product, lined_up
from nh_mpi.compiled.arrays import Doubles
from nh_mpi.errors import RunError
from nh_mpi.models.contract import Model
from nh_mpi.searching import force_tasks as tasks
from nh_mpi.searching.force_tasks import ForceResult, ForceTask, Outcome
from nh_mpi.searching.locator import PUSH_OFF, Locator
from nh_mpi.turns import Halted

_HASTY_CURVES = 0.9  # the others go on, in case another saddle lies as close
_GUESSES_TRIED, _CLASH = 6, 0.65  # the latter of a bond's length
_NUDGE = 0.005  # Å in all, off any symmetry, which would hold a descent on a ridge
_SHAKE = 0.01  # Å in each coordinate, likewise for a trajectory
_NEARLY_STATIONARY, _UNSTABLE = 0.5, -0.05  # eV/Å and eV/Å², at a given point that is meant as a saddle
_UNEVEN = 0.1  # bonds that a symmetry makes equal are not driven alike: the saddle seldom has that symmetry
_PATIENCE = 3  # times the usual steps, where there is no other way to try
_ASIDE = 0.04  # Å in each coordinate, for a guess that has failed
_ROUGH_FORCE, _ROUGH_ENERGY, _MOST_ROUGH_STEPS = 0.5, 0.3, 15  # eV/Å and eV, of a product that is only set out from
_IMAGES = 13  # of a geodesic
_ESCAPES, _ESCAPE = 3, 0.25  # from a saddle of higher index, and the length of the first step
_MOST_STORED_HESSIAN = 360  # coordinates


class ForceWorker:
    """Relaxes structures, seeks transition states, checks them, and descends from them."""

    def __init__(self, model: Model, noise: float, fmax: float | None) -> None:
        assert model.structure
        self.surface = Surface(model.structure, model.space, noise)
        self._locator, self._kind = Locator(self.surface, fmax), state_kind(self.surface)
        self._failure: RunError | None = None
        self._profile: list[tuple[float, Doubles]] = []
        self._methods: dict[type, Callable[[Any], Outcome]] = {
            tasks.Relaxation: self._relax,
            tasks.Push: self._push,
            tasks.Trial: self._try_change,
            tasks.Turn: self._turn,
            tasks.Approach: self._approach,
            tasks.Interpolation: self._interpolate,
            tasks.Guess: self._refine,
            tasks.IndexCheck: self._check_index,
            tasks.Revisit: self._revisit,
            tasks.Descent: self._descend,
            tasks.Columns: self._measure,
        }

    def halt(self) -> None:
        self.surface.is_halted = True

    def check(self) -> None:
        if self._failure:
            raise self._failure

    def _state(self, start: Doubles | Snapshot, shake: float = 0.0) -> QuasiNewtonState:
        if isinstance(start, Snapshot):
            return self._kind(self.surface, start)
        x = start[self.surface.moving]
        if shake:
            rigid, shift = self.surface.rigid_motions(x), self._random.normal(0, shake, len(x))
            x = x + shift - rigid @ (rigid.T @ shift)
        return self._kind(self.surface, x)

    def _minimum(self, state: QuasiNewtonState) -> Outcome:
        record, is_new = self._locator.minimum(state, self._profile)
        frames = np.array([x for _, x in self._profile])
        return Outcome("minimum", record, state.snapshot() if is_new else None, frames=frames)

    def _relax(self, work: tasks.Relaxation) -> Outcome:
        state = self._state(work.x)
        if work.may_be_saddle and state.force < _NEARLY_STATIONARY:
            values, vectors = state.checked_modes(1)
            if values[0] < _UNSTABLE:
                with contextlib.suppress(PathAbandoned):
                    return self._saddle(state.copy(), vectors[:, 0], hasty=False)
        return self._minimum(state)

    def _descend(self, work: tasks.Descent) -> Outcome:
        state = self._state(work.start)
        nudge = state.project_out_rigid(self._random.normal(size=len(state.x)))
        push = PUSH_OFF * work.mode / state.length(work.mode)
        step_around_failure(state, push + _NUDGE * nudge / np.linalg.norm(nudge))
        return self._minimum(state)

    def _saddle(self, state: QuasiNewtonState, mode: Doubles | None, hasty: bool = True) -> Outcome:
        locator, work = self._locator, self._task.work
        is_patient = work.is_patient if isinstance(work, tasks.Guess) else isinstance(work, tasks.IndexCheck)
        locator.saddle(state, mode, self._task.ceiling, self._task.top, hasty, _PATIENCE if is_patient else 1)
        if len(locator.reached):
            is_saddle = locator.reached["index"][0] == 1
            return Outcome("known_saddle", locator.reached) if is_saddle else Outcome("other_index")
        state.keep_coordinates_for(())
        return Outcome("new_saddle", locator.record(state.x, state.energy, 1), state.snapshot())

    def _recycled(self, state: QuasiNewtonState, work: tasks.Push) -> Doubles:
        """Goes to a guess that is not a known point, and returns the way that it took."""
        surface, places = self.surface, self.surface.whole(state.x).reshape(-1, 3)
        for _ in range(_GUESSES_TRIED):
            shifts = GUESSES[work.move](surface, places, work.known, self._random).ravel()[surface.moving]
            shifts = surface.structure.allowed(shifts)
            x = state.x + shifts
            is_clear = surface.pairs(x, BONDED).stretch.min(initial=1.0) > _CLASH
            if is_clear and not len(self._locator.known(x)):
                state.place_at(x)
                return relax_perpendicular(state, shifts, self._task.ceiling)
        raise PathAbandoned("known_saddle")

    def _push(self, work: tasks.Push) -> Outcome:
        state = self._state(work.start)
        is_hasty = self._random.random() < _HASTY_CURVES
        if work.known:
            return self._saddle(state, self._recycled(state, work), is_hasty)
        d, heading = steered(state, DIRECTIONS[work.move], self._random, np.reshape(work.worn, (-1, len(state.x))))
        follow_newton_trajectory(state, d, self._task.ceiling)
        return self._saddle(state, None, is_hasty)._replace(vectors=heading)

    def _driven(self, state: QuasiNewtonState, drive: Drive) -> Outcome:
        tangent = drive_over_barrier(state, drive, self._task.ceiling, self._profile)
        return self._saddle(state, probe_guess(state, tangent))

    def _product(self, graph: BondGraph, change: BondChange) -> Doubles:
        """Roughly relaxed. One that is too high, or does not keep its bonds, ends the trial."""
        state, steps = self._state(built_product(graph, change), _SHAKE), itertools.count()
        minimise(state, lambda each, _: each.force < _ROUGH_FORCE or next(steps) > _MOST_ROUGH_STEPS)
        x, wanted = self.surface.whole(state.x), change.applied_to(graph)
        if (
            BondChange.between(wanted.bonds, BondGraph(graph.elements, x).bonds)
            .within(~graph.elements.is_substrate)
            .bonds
        ):
            raise PathAbandoned("no_product")
        if state.energy > self._task.top + _ROUGH_ENERGY:
            raise PathAbandoned("high_product")
        return x

    def _try_change(self, work: tasks.Trial) -> Outcome:
        elements = self.surface.elements
        change, x = work.change, lined_up(BondGraph(elements, work.x), work.change, self._random, work.afresh)
        if work.from_far_side:
            change, x = change.reversed(), self._product(BondGraph(elements, x), change)
            x = lined_up(BondGraph(elements, x), change, self._random, False)
        state = self._state(x, _SHAKE)
        state.keep_coordinates_for(change.bonds)
        is_heavy = elements.numbers[list(change.bonds)].min(axis=1) > 1
        is_first = is_heavy if is_heavy.any() and not is_heavy.all() else np.arange(len(is_heavy)) < len(change.broken)
        leads = np.where(is_first, 1.0, -1.0) * work.bias * (2 if is_first is is_heavy else 1)
        leads += (_UNEVEN + abs(work.bias) / 2) * self._random.permutation(np.linspace(-1, 1, len(leads)))
        return self._driven(state, BondDrive(elements, *change, leads))

    def _turn(self, work: tasks.Turn) -> Outcome:
        state = self._state(work.start)
        return self._driven(state, DihedralDrive(self.surface.elements, self.surface.whole(state.x), *work[1:]))

    def _approach(self, work: tasks.Approach) -> Outcome:
        state = self._state(work.x)
        d = towards(state, self._random, work.goal - work.x, work.turn)
        follow_newton_trajectory(state, d, self._task.ceiling)
        return self._saddle(state, None)

    def _interpolate(self, work: tasks.Interpolation) -> Outcome:
        path = geodesic(self.surface.elements, work.x, work.other, _IMAGES, self._random)[:, self.surface.moving]
        state, tangent = top_of_path(lambda x: self._kind(self.surface, x), path)
        return self._saddle(state, probe_guess(state, tangent))

    def _refine(self, work: tasks.Guess) -> Outcome:
        state = self._state(work.x, _ASIDE if work.turn else 0.0)
        if work.turn > 1:
            state.measure_hessian()
        if work.hessian is None or work.turn:
            return self._saddle(state, probe_guess(state, None), hasty=False)
        state.adopt_hessian(work.hessian)
        return self._saddle(state, state.eigenpairs(1)[1][:, 0], hasty=False)

    def _checked(self, state: QuasiNewtonState, record: np.ndarray | None, mode: Doubles) -> Outcome:
        hessian = state.hessian() if len(state.x) <= _MOST_STORED_HESSIAN else None
        return Outcome("new_saddle", record, state.snapshot(), mode, hessian)

    def _check_index(self, work: tasks.IndexCheck) -> Outcome:
        state, locator = self._state(work.start), self._locator
        claimed = locator.known(state.x)  # to come back to this one is to learn that its second mode is stable
        for _ in range(1 + _ESCAPES):
            record, modes = locator.settle(state, 1)
            assert modes is not None
            if record["index"][0] == 1:
                return self._checked(state, record, modes[:, 0])
            if record["index"][0] == 0 or not work.persists:
                break
            state.leave_along(modes[:, 1], _ESCAPE)
            outcome = self._saddle(state, modes[:, 0], hasty=False)
            if outcome.state is None and not np.array_equal(locator.reached["x"], claimed["x"]):
                return outcome
        return Outcome("other_index")

    def _revisit(self, work: tasks.Revisit) -> Outcome:
        state = self._state(work.x)
        if not work.is_saddle:
            return Outcome("minimum", state=state.snapshot())
        if work.hessian is None:
            state.measure_hessian()
        else:
            state.adopt_hessian(work.hessian)
        return self._checked(state, None, state.lowest_modes(1)[1][:, 0])

    def _measure(self, work: tasks.Columns) -> Outcome:
        return Outcome("measured", vectors=self._state(work.start).measured_products(work.directions))

    def perform(self, task: ForceTask) -> ForceResult:
        surface, began, outcome = self.surface, time.perf_counter(), Outcome(None)
        surface.calls, surface.failures, surface.allowed = 0, 0, task.calls
        self._task, self._random, self._profile = task, np.random.default_rng(task.seed), []
        self._locator.seen.add(task.discoveries)
        self._locator.is_exact = task.is_exact
        try:
            outcome = self._methods[type(task.work)](task.work)
        except PathAbandoned as lost:
            outcome = Outcome(str(lost))
        except (CalculatorFailed, np.linalg.LinAlgError) as error:
            outcome = Outcome("failed" if isinstance(error, CalculatorFailed) else "stalled")
        except (Halted, OutOfCalls):
            pass
        except RunError as error:
            self._failure = error
        profile = self._profile if outcome.ending == "no_saddle" or isinstance(task.work, tasks.Relaxation) else []
        return ForceResult(outcome, profile, surface.calls, surface.failures, time.perf_counter() - began)
