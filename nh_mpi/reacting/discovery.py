"""Every reaction of a species, and of what it becomes: a finite list of bond changes, each tried a few times."""

import itertools
import math
from collections import deque

import numpy as np

from nh_mpi.chemistry.changes import possible_changes
from nh_mpi.chemistry.conformers import other_faces, rotamers
from nh_mpi.chemistry.graphs import BondGraph
from nh_mpi.chemistry.lining_up import rotatable_bonds
from nh_mpi.chemistry.network import Reaction
from nh_mpi.compiled.arrays import Doubles
from nh_mpi.models.contract import Model
from nh_mpi.options import Options
from nh_mpi.reacting.job import ReactionJob
from nh_mpi.reacting.plan import Plan
from nh_mpi.searching.force_job import Attempt
from nh_mpi.searching.force_tasks import Guess, Relaxation
from nh_mpi.storage.sections import Coverage, Trials
from nh_mpi.storage.store import Store
from nh_mpi.text import counted

DEFAULT_WINDOW = 5.0  # eV
_OVERSHOOT = 3.0  # eV above the window; a trajectory keeps all its bonds in step, which is seldom the lowest way
_MOST_ROTAMERS = 12  # that are relaxed for one species
_MOST_SADDLE_CONFORMERS = 8
_CONFORMER_RANK, _FOR_A_BARRIER = 0.5, 1.2  # among the trials, and more for each eV: a low barrier matters most
_CONFORMER_WINDOW, _CONFORMER_OVERSHOOT = 0.1, 1.5  # eV above the saddle; a higher conformer adds little to a rate
_LOOSE = 0.2  # eV/Å²; whole molecules shift against each other along softer modes than this
_BAR = 20  # characters


def active_atoms(options: Options, count: int) -> np.ndarray:
    return np.isin(np.arange(count), options.atoms) if options.atoms else np.ones(count, bool)


class DiscoveryMaster(ReactionJob):
    """Leads `react` with no goal. Row 0 is the relaxed start."""

    def __init__(self, model: Model, options: Options, store: Store, workers: int) -> None:
        super().__init__(model, options, store, workers)
        assert model.structure
        self.history.set_search_key("react")
        self._active, self._start = active_atoms(options, len(self.elements)), model.structure.x
        self._plans: dict[int, Plan] = {}
        self._order: list[Plan] = []  # those within the depth and the window, the lowest barrier first
        self._saddle_conformers: dict[int, list[Doubles]] = {}  # by row
        self._reactions_seen, self._is_idle = -1, False
        if len(self.catalogue):
            self._survey()
        else:
            self.begin(Attempt(Relaxation(self._start), "relax", "start"))

    @property
    def _top(self) -> float:
        return self.chemistry.energy[0] + (self.options.window or DEFAULT_WINDOW)

    def _plan_for(self, species: int) -> Plan:
        if species not in self._plans:
            memory = self.memory.setdefault("species", {}).setdefault(str(min(self.chemistry.rows[species])), {})
            memory.setdefault("tries", {})
            self._plans[species] = Plan(species, memory)
            self._find_rotamers(self._plans[species])
        return self._plans[species]

    def _lowest_conformer(self, plan: Plan) -> BondGraph:
        """In the numbering of the user's atoms, as all rows are."""
        return BondGraph(self.elements, self.geometry(plan.memory.get("row", self.chemistry.rows[plan.species][0])))

    def _find_rotamers(self, plan: Plan) -> None:
        left = 0 if "row" in plan.memory else _MOST_ROTAMERS - plan.memory.get("rotamers", 0)
        plan.rotamers = deque(itertools.islice(rotamers(self._lowest_conformer(plan)), max(left, 0)))

    def _list_changes(self, plan: Plan) -> None:
        plan.memory.setdefault("row", self.chemistry.rows[plan.species][0])
        plan.graph = self._lowest_conformer(plan)
        plan.changes = possible_changes(plan.graph, self._active)

    def _survey(self) -> None:
        """Which species are due, and which changes have their saddle."""
        if self._reactions_seen == len(self.chemistry.reactions):
            return
        self._reactions_seen, reached = len(self.chemistry.reactions), {0}
        steps = [each.species for each in self.chemistry.reactions.values() if each.energy <= self._top]
        for _ in range((self.options.depth or 1) - 1):
            reached |= {species for pair in steps if reached.intersection(pair) for species in pair}
        routes = self.chemistry.routes_from(0)
        self._order = [self._plan_for(each) for each in sorted(reached, key=lambda each: (routes[each].top, each))]
        for reaction in self.chemistry.reactions.values():
            for species, other, key in zip(reaction.species, reaction.species[::-1], reaction.keys, strict=True):
                if plan := self._plans.get(species):
                    plan.found[key] = min(reaction.energy, plan.found.get(key, math.inf))
                    if other != species and reaction.energy <= plan.lowest.get(other, reaction).energy:
                        plan.lowest[other] = reaction

    def _conformers_of(self, reaction: Reaction) -> list[Doubles]:
        """Guesses of its saddle's. They keep the bonds of both ends, so that a ring of changes stays whole."""
        if reaction.row not in self._saddle_conformers:
            one, other = reaction.ends
            graph = BondGraph(self.elements, self.geometry(reaction.row), one.adjacency | other.adjacency)
            guesses = itertools.chain(rotamers(graph), other_faces(graph, reaction.change().bonds))
            self._saddle_conformers[reaction.row] = list(itertools.islice(guesses, _MOST_SADDLE_CONFORMERS))
        return self._saddle_conformers[reaction.row]

    def _next_saddle_conformer(self, plan: Plan, before: float) -> Attempt | None:
        """Of the lowest saddle to each product, if it ranks `before` the next trial. Both its species may ask."""
        for reaction in sorted(plan.lowest.values(), key=lambda each: each.energy):
            barrier, key = reaction.energy - self.chemistry.lowest(plan.species), f"conformers of row {reaction.row}"
            if _CONFORMER_RANK + _FOR_A_BARRIER * barrier >= before or reaction.energy > self._top:
                break
            sides = [self._plans[each] for each in reaction.species if each in self._plans]
            left = self._conformers_of(reaction)[sum(len(each.memory["tries"].get(key, [])) for each in sides) :]
            if left and not any(key in each.running for each in sides):
                ceiling = reaction.energy + _CONFORMER_OVERSHOOT
                top = min(reaction.energy + _CONFORMER_WINDOW, self._top)
                return Attempt(Guess(left[0], is_patient=False), "saddle conformer", (plan, key), ceiling, top)
        return None

    def _next_try(self, plan: Plan) -> Attempt | None:
        due = plan.next_trial(self._top, bool(self._active.all()))
        if (conformer := self._next_saddle_conformer(plan, due.rank if due else math.inf)) or not due:
            return conformer
        ceiling = min(self._top, plan.found.get(due.key, math.inf)) + _OVERSHOOT
        return Attempt(due.trial, "trial", (plan, due.key), ceiling, self._top)

    def next_attempt(self) -> Attempt | None:
        for plan in self._order if not self._is_idle else ():
            if plan.rotamers:
                plan.relaxing += 1
                return Attempt(Relaxation(plan.rotamers.popleft()), "rotamer", (plan, None))
            if not plan.relaxing and not plan.graph:
                self._list_changes(plan)
                assert plan.graph
                plan.memory["flexible"] = len(plan.graph.molecules) > 1 or bool(rotatable_bonds(plan.graph))
            if plan.graph and (attempt := self._next_try(plan)):
                plan.running.add(attempt.purpose[1])
                return attempt
        self._is_idle = True
        return None

    def wants_saddle(self, attempt: Attempt) -> bool:
        """Not one at which the molecules of a loose complex merely shift: so flat a one would be stored twice."""
        assert attempt.point is not None
        graph = BondGraph(self.elements, attempt.point["x"][0])
        if len(graph.molecules) == 1 or attempt.hessian is None or np.linalg.eigvalsh(attempt.hessian)[0] < -_LOOSE:
            return True
        ends = [each.frames[-1] for each in attempt.sides if each and each.frames is not None]
        return any(BondGraph(self.elements, x).bonds != graph.bonds for x in ends)

    def conclude(self, attempt: Attempt, row: int) -> None:
        self.catch_up()
        self._is_idle = False
        if attempt.purpose == "start":
            self.require_start(attempt, row)
            given, relaxed = (BondGraph(self.elements, x) for x in (self._start, self.geometry(0)))
            self.warn_of_relaxation("the start", given, relaxed)
        elif attempt.purpose:
            plan, key = attempt.purpose
            if key:
                plan.running.remove(key)
                plan.memory["tries"].setdefault(key, []).append([attempt.ending, self._top])
            else:
                plan.relaxing, plan.memory["rotamers"] = plan.relaxing - 1, plan.memory.get("rotamers", 0) + 1
                plan.memory["has_lower"] = plan.memory.get("has_lower") or (
                    attempt.discoveries and self.chemistry.rows[plan.species][0] == row
                )
                if not plan.relaxing and not plan.rotamers and plan.memory.pop("has_lower"):
                    self._find_rotamers(plan)
        if len(self.catalogue):
            self._survey()

    def _trials(self) -> Trials:
        keys = [(plan, key) for plan in self._order for _, key, _ in plan.changes]
        tries = [(key in plan.found, plan.endings(key, self._top)) for plan, key in keys]
        return Trials(
            planned=len(keys),
            done=sum(is_found or bool(each) for is_found, each in tries),
            found=sum(
                is_found or any(ending.endswith("_saddle") and ending != "no_saddle" for ending in each)
                for is_found, each in tries
            ),
        )

    def status(self) -> str:
        trials = self._trials()
        filled = _BAR * trials["done"] // max(trials["planned"], 1)
        bar = "#" * filled + "-" * (_BAR - filled)
        return f"[{bar}] {trials['done']:,} of {counted(trials['planned'], 'trial')}; {super().status()}"

    def stop_reason(self) -> str | None:
        if self._is_idle and not self.active:
            return "covered"
        return self.limit_reached()

    def publish(self) -> None:
        super().publish()
        section = self.store.state.chemistry
        assert section
        section.trials = self._trials()
        section.coverage = Coverage(
            window=self.options.window or DEFAULT_WINDOW,
            depth=self.options.depth or 1,
            atoms=list(self.options.atoms) if self.options.atoms else None,
            species=[plan.species for plan in self._order if plan.graph],
            waiting=[plan.species for plan in self._order if not plan.graph],
        )
