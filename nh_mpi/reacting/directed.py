"""The way from a reactant to a given product, or through a given bond change.

Each leg between two species has its list of ways to try. A saddle that does not join them reveals an intermediate, and
with it new legs. All ways wait in one queue by their rank.
"""

import dataclasses
import heapq
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nh_mpi.chemistry.changes import BondChange
from nh_mpi.chemistry.graphs import BondGraph
from nh_mpi.chemistry.mapping import mappings
from nh_mpi.chemistry.network import Reaction, Route
from nh_mpi.compiled.arrays import Doubles
from nh_mpi.errors import InputError
from nh_mpi.models.contract import Model
from nh_mpi.options import Options
from nh_mpi.reacting.job import ReactionJob
from nh_mpi.searching.force_job import Attempt, no_minimum
from nh_mpi.searching.force_tasks import Interpolation, Relaxation, Trial
from nh_mpi.searching.legs import Leg, ways
from nh_mpi.storage.sections import Trials, Try
from nh_mpi.storage.store import Store

_MOST_MAPPINGS = 6
# What is added to the ranks of a leg's ways
_FOR_A_CHANGE, _FOR_A_DETOUR, _FOR_A_HEIGHT = 0.8, 2.2, 0.5  # the last for each eV
_MOST_FOR_MOTION = 0.5  # the conformers in which the ends are given say only so much
# When the ends are joined, the ways up to this rank are still tried; and more for each eV of a high barrier.
_RIVAL, _RIVAL_FOR_A_HEIGHT, _LOW_BARRIER = 0.7, 0.6, 1.2
_MOST_TRIES, _MOST_TRIES_WHEN_JOINED = 40, 12  # in one run
_OPEN_CEILING, _OVERSHOOT = 9.0, 1.2  # eV above the higher end, and above the highest saddle that is wanted
_LOWER, _WORTH_A_DETOUR = 0.002, 0.05  # eV
_SLOPE = 0.02  # eV; a profile that never falls by more has no barrier


class Goal(NamedTuple):
    """What the user asks for: a product's geometry, or a bond change."""

    target: Doubles | None
    change: BondChange | None
    label: str  # tells one goal from another in the file


@dataclasses.dataclass
class _Course:
    """A leg, and the ways that are left of it."""

    leg: Leg
    key: str
    handicap: float
    is_direct: bool
    left: Iterator[tuple[float, Trial | Interpolation]]
    turn: int = 0


class DirectedMaster(ReactionJob):
    """Leads `react --to` and `react --break/--form`. Row 0 is the relaxed start."""

    def __init__(self, model: Model, options: Options, store: Store, workers: int, goal: Goal) -> None:
        super().__init__(model, options, store, workers)
        assert model.structure
        self._goal, self._given = goal, BondGraph(self.elements, model.structure.x)
        self.history.set_search_key(f"react {goal.label}")
        self._known = self.memory.setdefault("goals", {}).setdefault(goal.label, {"tries": {}})
        self._tries: dict[str, Try] = self._known["tries"]
        self._queue: list[tuple[float, int, _Course, Trial | Interpolation]] = []
        self._courses, self._order, self._begun = set[str](), itertools.count(), 0
        self._route: Route | None = None
        self._change, self._target = goal.change, self._given
        self._is_target_due = goal.target is not None and "target" not in self._known
        if goal.target is not None:
            self._target = BondGraph(self.elements, self._known_target(goal.target))
            self._require_a_change()
        if len(self.catalogue):
            self._set_out()
        else:
            self.begin(Attempt(Relaxation(model.structure.x), "relax", "start"))
        self._top_at_first = self._route.top if self._route else math.inf

    def _known_target(self, given: Doubles) -> Doubles:
        return np.array(self._known["target"]) if "target" in self._known else given

    def _require_a_change(self) -> None:
        """Where both ends are one species, their order of atoms is the mapping."""
        if self.chemistry.is_same(self._given, self._target):
            self._change = BondChange.between(self._given.bonds, self._target.bonds)
            if not self._change.bonds:
                raise InputError(
                    "the start and --to are conformers of one species, with the same bonds between the same atoms; "
                    "`run --to` finds the path between conformers"
                )

    def _set_out(self) -> None:
        """Once the start is relaxed."""
        self._start = start = BondGraph(self.elements, self.geometry(0))
        if start.bonds != self._given.bonds and self._has_fallen_through():
            return
        if self._goal.change:
            self._target = self._goal.change.applied_to(start)
        self._add_legs(start, self._target, 0.0, True)
        self._review()
        for reaction in self.chemistry.reactions.values() if self._tries and not self._change else ():
            self._add_detours(Leg(start, self._target, False), reaction, 0.0)

    def _has_fallen_through(self) -> bool:
        """The start has changed its bonds as it relaxed. That is the answer if it has become the product."""
        wanted = self._wanted()
        stated, own = self._goal.change, BondChange.between(self._given.bonds, self._start.bonds)
        is_product = self.chemistry.is_same(self._start, wanted) and not self.chemistry.is_same(self._given, wanted)
        if is_product or own.within(~self.elements.is_substrate) == stated:
            self._known.setdefault("profile", self._known.get("relaxation", []))
            self._is_target_due = False
            return True
        if self._change and (not stated or set(own.bonds) & set(stated.bonds)):
            fact = self.describe_relaxation("the start", self._given, self._start)
            raise InputError(f"{fact}; relax it, and state the step anew")
        self.warn_of_relaxation("the start", self._given, self._start)
        return False

    def _add_legs(self, one: BondGraph, other: BondGraph, handicap: float, is_direct: bool) -> None:
        if self._change:
            self._add_course(Leg(one, other, True), handicap, is_direct)
            return
        found = mappings(one, other, _MOST_MAPPINGS if is_direct else 1)
        for rank, each in enumerate(found):
            renumbered = BondGraph(self.elements, other.x.reshape(-1, 3)[each.atoms].ravel())
            worse = max(each.handicap(found[0], _MOST_FOR_MOTION), 0.0) + 0.02 * rank
            self._add_course(Leg(one, renumbered, False), handicap + worse, is_direct)

    def _add_course(self, leg: Leg, handicap: float, is_direct: bool) -> None:
        key = f"{leg.change.key(leg.one)} {self.chemistry.find(leg.one)}"
        if not leg.change.bonds:
            key += f" {self.chemistry.find(leg.other)}"
        if key not in self._courses:
            self._courses.add(key)
            self._enqueue(_Course(leg, key, handicap, is_direct, ways(leg)))

    def _enqueue(self, course: _Course) -> None:
        """Its next way that no run has tried."""
        for rank, way in course.left:
            course.turn += 1
            if f"{course.key} {course.turn}" not in self._tries:
                return heapq.heappush(self._queue, (course.handicap + rank, next(self._order), course, way))

    def _distance(self, one: BondGraph, other: BondGraph) -> int:
        return len(one.bonds ^ other.bonds) if self._change else mappings(one, other, 1)[0].changes

    def _are_joined(self, one: BondGraph, other: BondGraph) -> Route | None:
        if self._change:
            return self.chemistry.route_of_change(one, BondChange.between(one.bonds, other.bonds))
        first, last = self.chemistry.find(one), self.chemistry.find(other)
        return self.chemistry.routes_from(first).get(last) if min(first, last) >= 0 else None

    def _add_detours(self, leg: Leg, reaction: Reaction, handicap: float) -> None:
        """Through each end of the reaction. The nearer that is to both ends of the leg, the sooner."""
        if self._route and reaction.energy > self._route.top - _WORTH_A_DETOUR:
            return
        whole, height = self._distance(leg.one, leg.other), max(reaction.energy - self._base, 0.0)
        for end in reaction.ends:
            missing = [pair for pair in ((leg.one, end), (end, leg.other)) if not self._is_bridged(Leg(*pair, False))]
            distances = [self._distance(*pair) for pair in missing]
            if sum(distances) < whole + len(missing) and not (self._change and whole in distances):
                worse = _FOR_A_DETOUR * len(missing) + _FOR_A_CHANGE * (sum(distances) - whole) + _FOR_A_HEIGHT * height
                for pair in missing:
                    self._add_legs(*pair, handicap + max(worse, 0.5), False)

    @property
    def _base(self) -> float:
        return self.chemistry.energy[0]

    def _review(self) -> None:
        self._route = self._are_joined(self._start, self._target)
        if self._route and not self._route.steps:
            raise InputError("the start and --to relax to one species")

    def _is_worth_trying(self, rank: float) -> bool:
        """When the ends are joined, only a rival is; unless this run began so, and has found nothing lower."""
        if not self._route:
            return self._begun < _MOST_TRIES and "profile" not in self._known
        if self._route.top > self._top_at_first - _LOWER:
            return self._begun < _MOST_TRIES_WHEN_JOINED
        height = max(self._route.top - self._base - _LOW_BARRIER, 0.0)
        return rank < _RIVAL + _RIVAL_FOR_A_HEIGHT * height + (len(self._route.steps) > 1) * 2

    def _next_way(self) -> tuple[_Course, Trial | Interpolation] | None:
        """Drops those that are of no use any more."""
        while self._queue:
            rank, _, course, way = self._queue[0]
            if course.is_direct or not self._is_bridged(course.leg):
                wanted = (each[2:] for each in sorted(self._queue) if self._is_worth_trying(each[0]))
                return next(wanted, None)
            heapq.heappop(self._queue)
        return None

    def _is_bridged(self, leg: Leg) -> bool:
        """Whether it is joined, below any route that there is."""
        route = self._are_joined(leg.one, leg.other)
        return bool(route and (not self._route or route.top < self._route.top))

    def next_attempt(self) -> Attempt | None:
        if not len(self.catalogue):
            return None
        found = self._next_way()
        # The product's own minimum is not needed to set out, so a single rank puts it off.
        if self._is_target_due and (not found or self._route or self._begun >= min(2, 3 - self.workers)):
            self._is_target_due = False
            return Attempt(Relaxation(self._target.x), "relax", "target")
        if not found:
            return None
        (course, way), self._begun = found, self._begun + 1
        self._queue = [each for each in self._queue if each[2] is not course]
        heapq.heapify(self._queue)
        purpose = course, course.turn
        self._enqueue(course)
        top = min(self._route.top if self._route else math.inf, self._base + (self.options.window or math.inf))
        ceiling = min(top + _OVERSHOOT, max(self.chemistry.energy.values()) + _OPEN_CEILING)
        return Attempt(way, type(way).__name__.lower(), purpose, ceiling, top)

    def _profile(self, attempt: Attempt, change: BondChange) -> list[list[float]]:
        """The mean length of the bonds that form or, if none does, of those that break; and the energy."""
        i, j = np.array(change.formed or change.broken, int).reshape(-1, 2).T
        return [[float(self.elements.distances(x)[i, j].mean()), energy] for energy, x in attempt.profile]

    def _take_target(self, attempt: Attempt, row: int) -> None:
        if row < 0:
            raise InputError(no_minimum("--to", attempt.ending))
        given, relaxed = self._target, BondGraph(self.elements, attempt.profile[-1][1])
        if relaxed.bonds == given.bonds:
            self._known["target"] = relaxed.x.tolist()
        elif self.chemistry.is_same(relaxed, self._start) and not self._route:
            profile = self._profile(attempt, BondChange.between(given.bonds, relaxed.bonds))
            self._known.setdefault("profile", profile[::-1])
        elif not self._route:
            self.warn_of_relaxation("--to", given, relaxed)
            self._known["target"], self._target, self._queue, self._courses = relaxed.x.tolist(), relaxed, [], set()
            self._add_legs(self._start, relaxed, 0.0, True)

    def _take_try(self, attempt: Attempt, row: int) -> None:
        (course, turn), way, reaction = attempt.purpose, attempt.work, self.chemistry.reactions.get(row)
        change = way.change if isinstance(way, Trial) else course.leg.change
        origin = BondGraph(self.elements, way.x) if isinstance(way, Trial) else course.leg.one
        self._tries[f"{course.key} {turn}"] = Try(
            start=self.tables.name(origin),
            change=change.in_words(self.symbols),
            way=attempt.move,
            ending=attempt.ending,
            row=row if row >= 0 else None,
            calls=attempt.calls,
        )
        self._review()
        if reaction and attempt.ending == "new_saddle" and not self._is_bridged(course.leg):
            self._add_detours(course.leg, reaction, course.handicap)
        if attempt.ending == "no_saddle" and course.is_direct and not change.formed and not self._route:
            energies = np.array([energy for energy, _ in attempt.profile])
            parts = len(change.applied_to(origin).molecules) > len(origin.molecules)
            if parts and np.max(np.maximum.accumulate(energies[1:]) - energies[1:], initial=0.0) < _SLOPE:
                profile = self._profile(attempt, change)
                self._known["profile"] = profile if self.chemistry.is_same(origin, self._start) else profile[::-1]

    def conclude(self, attempt: Attempt, row: int) -> None:
        self.catch_up()
        if attempt.purpose == "start":
            self.require_start(attempt, row)
            if (change := BondChange.between(self._given.bonds, self.chemistry.examples[0].bonds)).bonds:
                self._known["relaxation"] = self._profile(attempt, change)
            self._set_out()
        elif attempt.purpose == "target":
            self._take_target(attempt, row)
        elif attempt.purpose:
            self._take_try(attempt, row)
        if self._queue:
            self._review()

    def stop_reason(self) -> str | None:
        if reason := self.limit_reached():
            return reason
        if self._is_target_due or any(self._holds_up(each) for each in self.active) or self._next_way():
            return None
        return "joined" if self._route else "no_saddle" if "profile" in self._known else "not_joined"

    def _holds_up(self, attempt: Attempt) -> bool:
        """Once there is a route, other ranks' work is waited for only if it is a rival, or has a saddle already."""
        if not self._route or not isinstance(attempt.purpose, tuple) or attempt.point is not None:
            return True
        course, turn = attempt.purpose
        return self._is_worth_trying(course.handicap + turn - 1)

    def publish(self) -> None:
        super().publish()
        section, tries = self.store.state.chemistry, list(self._tries.values())
        assert section
        changes = {key.rpartition(" ")[0]: False for key in self._tries}
        changes |= {key.rpartition(" ")[0]: True for key, each in self._tries.items() if each["row"] is not None}
        section.trials = Trials(
            planned=len(self._courses | set(changes)), done=len(changes), found=sum(changes.values())
        )
        section.tries, section.goal = tries, [self.tables.name(self._given), self.tables.name(self._wanted())]
        if self._route:
            section.route, section.barrier = [each.row for each in self._route.steps], self._route.top - self._base
        else:
            section.profile = self._known.get("profile")

    def _wanted(self) -> BondGraph:
        return self._goal.change.applied_to(self._given) if self._goal.change else self._target
