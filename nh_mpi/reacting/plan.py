"""The work on one species: which of its bond changes is tried next, in which way, and when it has had enough tries."""

import dataclasses
import math
from collections import deque
from typing import Any, NamedTuple

from nh_mpi.chemistry.changes import BondChange
from nh_mpi.chemistry.graphs import BondGraph
from nh_mpi.chemistry.network import Reaction
from nh_mpi.compiled.arrays import Doubles
from nh_mpi.searching.force_tasks import Trial

_TRIES_BY_COST = ((1.2, 6), (2.2, 4), (math.inf, 2))  # by how much a change costs more than the cheapest
_FIRST_FEW = 20  # changes of a list get the most tries in any case, so that a small molecule is searched thoroughly
_TRIES_WHEN_FOUND = 3
_LATER = (0.7, 1.7)  # is added to a change's rank by each try: before it has a saddle, and after
_BIASES = (0.0, -0.4, 0.4)  # towards some bonds first
_TOO_HIGH = ("left_window", "high_product")


class _Way(NamedTuple):
    """How one try sets out; the fields are those of a trial."""

    afresh: bool
    bias: float
    from_far_side: bool


class DueTrial(NamedTuple):
    """The lower its rank, the sooner. A first try has the rank by which its change costs more than the cheapest."""

    rank: float
    key: str
    trial: Trial


@dataclasses.dataclass
class Plan:
    """`top` is always that of the window."""

    species: int
    memory: dict[str, Any]  # in the file: the conformer that the changes are listed for, and each one's tries
    rotamers: deque[Doubles] = dataclasses.field(default_factory=deque)
    relaxing: int = 0
    graph: BondGraph | None = None  # once its conformers are known
    changes: list[tuple[float, str, BondChange]] = dataclasses.field(default_factory=list)
    running: set[str] = dataclasses.field(default_factory=set)
    found: dict[str, float] = dataclasses.field(default_factory=dict)  # the lowest saddle for each change's key
    lowest: dict[int, Reaction] = dataclasses.field(default_factory=dict)  # and to each other species

    def endings(self, key: str, top: float) -> list[str]:
        """Of a change's tries. One that a narrower window has cut short does not count."""
        tries = self.memory["tries"].get(key, [])
        return [ending for ending, then in tries if ending not in _TOO_HIGH or then > top - 1e-6]

    def _next_way(self, most: int, key: str, change: BondChange, endings: list[str]) -> _Way | None:
        """From the lowest conformer and from the far side; later, from other conformers and out of step."""
        turn = len(endings)
        is_far_first = len(change.formed) > 2  # so many bonds are easier to break in step than to form
        if not turn:  # even if it has a saddle: one that was met by chance is often not the lowest
            return _Way(False, 0.0, is_far_first)
        if key in self.found:  # another conformer may have a lower one
            is_due = self.memory["flexible"] and turn < min(most - 1, _TRIES_WHEN_FOUND)
            return _Way(True, 0.0, is_far_first) if is_due else None
        if turn >= most or "high_product" in endings:
            return None
        if "no_product" in endings:  # so there is no far side
            return _Way(turn > 1, _BIASES[turn - 1], False) if turn <= most // 2 else None
        return _Way(turn > 1, _BIASES[turn // 2], turn % 2 != is_far_first)

    def next_trial(self, top: float, may_swap_twins: bool) -> DueTrial | None:
        best = None
        for place, (cost, key, change) in enumerate(self.changes):
            excess, endings = cost - self.changes[0][0], self.endings(key, top)
            if best and excess >= best[0]:
                break
            most = next(count for least, count in _TRIES_BY_COST if excess <= least or place < _FIRST_FEW)
            if key not in self.running and (way := self._next_way(most, key, change, endings)):
                entry = excess + _LATER[key in self.found] * len(endings), key, change, way, len(endings)
                best = min(best or entry, entry)
        if not best:
            return None
        assert self.graph
        rank, key, change, way, turn = best
        variants = change.variants(self.graph) if may_swap_twins else [change]
        return DueTrial(rank, key, Trial(self.graph.x, variants[turn // 2 % len(variants)], *way))
