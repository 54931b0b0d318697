"""Every reaction of a species, and of what it becomes: a finite list of bond changes, each tried a few times."""

import dataclasses
import itertools
import math
from collections import deque
from typing import Any

import numpy as np

from nh_mpi.chemistry.changes import BondChange, possible_changes
from nh_mpi.chemistry.conformers import rotamers
from nh_mpi.chemistry.graphs import BondGraph
from nh_mpi.chemistry.lining_up import rotatable_bonds
from nh_mpi.compiled.arrays import Doubles
from nh_mpi.models.contract import Model
from nh_mpi.options import Options
from nh_mpi.reacting.job import ReactionJob
from nh_mpi.searching.force_job import Attempt
from nh_mpi.searching.force_tasks import Relaxation, Trial
from nh_mpi.storage.sections import Coverage, Trials
from nh_mpi.storage.store import Store
from nh_mpi.text import counted

DEFAULT_WINDOW = 5.0  # eV
_OVERSHOOT = (1.2, 3.0)  # eV above the window, at first and in later tries; a trajectory is not the lowest way
_MOST_ROTAMERS = 12  # that are relaxed for one species
_TRIES_BY_COST = ((1.2, 6), (2.2, 4), (math.inf, 2))  # by how much a change costs more than the cheapest
_TRIES_WHEN_FOUND = 3
_LATER = (0.7, 1.7)  # is added to a change's cost by each try: before it has a saddle, and after
_BIASES = (0.0, -0.4, 0.4)  # towards breaking first, in each pair of tries
_TOO_HIGH = ("left_window", "high_product")
_BAR = 20  # characters


@dataclasses.dataclass
class _Plan:
    """The work on one species."""

    species: int
    memory: dict[str, Any]  # in the file: the conformer that the changes are listed for, and each one's tries
    rotamers: deque[Doubles]
    relaxing: int = 0
    graph: BondGraph | None = None  # once its conformers are known
    changes: list[tuple[float, str, BondChange]] = dataclasses.field(default_factory=list)
    running: set[str] = dataclasses.field(default_factory=set)
    found: dict[str, float] = dataclasses.field(default_factory=dict)  # the lowest saddle for each change's key


def active_atoms(options: Options, count: int) -> np.ndarray:
    return np.isin(np.arange(count), options.atoms) if options.atoms else np.ones(count, bool)


class DiscoveryMaster(ReactionJob):
    """Leads `react` with no goal. Row 0 is the relaxed start."""

    def __init__(self, model: Model, options: Options, store: Store, workers: int) -> None:
        super().__init__(model, options, store, workers)
        assert model.structure
        self.history.set_search_key("react")
        self._active, self._start = active_atoms(options, len(self.elements)), model.structure.x
        self._plans: dict[int, _Plan] = {}
        self._order: list[_Plan] = []  # those within the depth and the window, the lowest barrier first
        self._reactions_seen, self._is_idle = -1, False
        if len(self.catalogue):
            self._survey()
        else:
            self.begin(Attempt(Relaxation(self._start), "relax", "start"))

    @property
    def _top(self) -> float:
        return self.chemistry.energy[0] + (self.options.window or DEFAULT_WINDOW)

    def _plan_for(self, species: int) -> _Plan:
        if species not in self._plans:
            memory = self.memory.setdefault("species", {}).setdefault(str(min(self.chemistry.rows[species])), {})
            memory.setdefault("tries", {})
            self._plans[species] = _Plan(species, memory, deque())
            self._find_rotamers(self._plans[species])
        return self._plans[species]

    def _lowest_conformer(self, plan: _Plan) -> BondGraph:
        """In the numbering of the user's atoms, as all rows are."""
        return BondGraph(self.elements, self.geometry(plan.memory.get("row", self.chemistry.rows[plan.species][0])))

    def _find_rotamers(self, plan: _Plan) -> None:
        left = 0 if "row" in plan.memory else _MOST_ROTAMERS - plan.memory.get("rotamers", 0)
        plan.rotamers = deque(itertools.islice(rotamers(self._lowest_conformer(plan)), max(left, 0)))

    def _list_changes(self, plan: _Plan) -> None:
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
            for species, key in zip(reaction.species, reaction.keys, strict=True):
                if plan := self._plans.get(species):
                    plan.found[key] = min(reaction.energy, plan.found.get(key, math.inf))

    def _tries(self, plan: _Plan, key: str) -> list[list[Any]]:
        """Each as its ending and the top of its window. One that a narrower window has cut short does not count."""
        tries = plan.memory["tries"].get(key, [])
        return [each for each in tries if each[0] not in _TOO_HIGH or each[1] > self._top - 1e-6]

    def _tries_due(self, plan: _Plan, cost: float, key: str) -> int:
        """How many a change is to have in all, as things stand."""
        endings, excess = [ending for ending, _ in self._tries(plan, key)], cost - plan.changes[0][0]
        most = next(count for least, count in _TRIES_BY_COST if excess <= least)
        if key in plan.found:  # another conformer may have a lower saddle
            return min(most - 1, _TRIES_WHEN_FOUND if plan.memory["flexible"] else 0)
        return 0 if "high_product" in endings or endings.count("no_product") > 1 else most

    def _next_change(self, plan: _Plan) -> tuple[str, BondChange] | None:
        best = None
        for cost, key, change in plan.changes:
            if best and cost >= best[0]:
                break
            done = max(len(self._tries(plan, key)), int(key in plan.found))
            if key not in plan.running and done < self._tries_due(plan, cost, key):
                best = min(best or (math.inf, key, change), (cost + _LATER[key in plan.found] * done, key, change))
        return best[1:] if best else None

    def _trial(self, plan: _Plan, key: str, change: BondChange) -> Trial:
        """From the lowest conformer and from the far side in turn; later, from other conformers and out of step."""
        graph, turn = plan.graph, max(len(self._tries(plan, key)), int(key in plan.found))
        assert graph
        variants = change.variants(graph) if self._active.all() else [change]
        return Trial(graph.x, variants[turn // 2 % len(variants)], turn > 1, _BIASES[turn // 2], turn % 2 == 1)

    def next_attempt(self) -> Attempt | None:
        for plan in self._order if not self._is_idle else ():
            if plan.rotamers:
                plan.relaxing += 1
                return Attempt(Relaxation(plan.rotamers.popleft()), "rotamer", (plan, None))
            if not plan.relaxing and not plan.graph:
                self._list_changes(plan)
                assert plan.graph
                plan.memory["flexible"] = len(plan.graph.molecules) > 1 or bool(rotatable_bonds(plan.graph))
            if found := self._next_change(plan):
                plan.running.add(found[0])
                top = min(self._top, plan.found.get(found[0], math.inf))
                trial = self._trial(plan, *found)
                return Attempt(trial, "trial", (plan, found[0]), top + _OVERSHOOT[trial.afresh], self._top)
        self._is_idle = True
        return None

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
        tries = [(key in plan.found, self._tries(plan, key)) for plan, key in keys]
        return Trials(
            planned=len(keys),
            done=sum(is_found or bool(each) for is_found, each in tries),
            found=sum(
                is_found or any(ending.endswith("_saddle") and ending != "no_saddle" for ending, _ in each)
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
