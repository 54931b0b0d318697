"""All branches of a sweep, each once under the symmetry, with the events at which they meet."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.compiled.kernels import prepare
from nh_mpi.models.contract import Model
from nh_mpi.spaces.box.geometry import same as same_in_box
from nh_mpi.sweeping.branches import EDGE, RANGE, SINGULAR_POINT, Branch
from nh_mpi.sweeping.extended import SPAN, parameter_of

# Two ends are one event if they agree to these. An end is sharp in the parameter, and far less so in x.
_SAME_VALUE, _SAME_PLACE = 2e-6 * SPAN, 1e-2
_LEAST_INTERVAL = 1e-8 * SPAN


@dataclass
class Event:
    point: Doubles  # from the most symmetric branch, along which it is found most sharply
    ends: list[tuple[int, int]]  # a branch, and 0 for its low end or 1 for its high one


class Diagram:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._geometry: Any = model.space.geometry(True, framed=True)
        self.branches, self.events = list[Branch](), list[Event]()
        self._spans = np.zeros((0, 2))
        prepare(same_in_box)

    def _is_same(self, one: Doubles, other: Doubles, tolerance: float) -> bool:
        return same_in_box(self._geometry, np.ascontiguousarray(one), np.ascontiguousarray(other), tolerance)

    def points_at(self, p: float) -> list[tuple[Doubles, float]]:
        spanning = np.flatnonzero((self._spans[:, 0] - 1e-11 <= p) & (p <= self._spans[:, 1] + 1e-11))
        return [self.branches[k].at(p) for k in spanning]

    def unknown(self, seeds: Doubles) -> list[Doubles]:
        """Those that lie on no branch, each once."""
        fresh, space = list[Doubles](), self._model.space
        for p in np.unique(seeds[:, -1]):
            known, own = self.points_at(p), seeds[seeds[:, -1] == p]
            known_keys, own_keys = (
                space.invariants(np.reshape(each, (-1, space.n + 1))[:, :-1] * space.scale, True)
                for each in ([point for point, _ in known], own)
            )
            slack, first = np.array([error for _, error in known]), len(fresh)
            for seed, key in zip(own, own_keys, strict=True):
                near = np.flatnonzero(np.abs(known_keys - key) <= slack * (1 + np.abs(seed).max()))
                rivals = [*(known[k] for k in near), *((each, 1e-7) for each in fresh[first:][-20:])]
                fresh += [seed] * (not any(self._is_same(point, seed, error) for point, error in rivals))
        return fresh

    def new_parts(self, branch: Branch) -> list[Branch]:
        """What is left of a branch without its overlaps with those that are known."""
        low, high = np.maximum(self._spans[:, 0], branch.low), np.minimum(self._spans[:, 1], branch.high)
        for k in np.flatnonzero(high - low > min(_SAME_VALUE, (branch.high - branch.low) / 2)):
            known, middle = self.branches[k], (low[k] + high[k]) / 2
            if (known.level, known.copies) == (branch.level, branch.copies):
                (one, error), (other, other_error) = known.at(middle), branch.at(middle)
                if self._is_same(one, other, error + other_error):
                    rests = [(branch.low, known.low), (known.high, branch.high)]
                    parts = [branch.part(*rest) for rest in rests if rest[1] - rest[0] > _SAME_VALUE]
                    return [each for part in parts for each in self.new_parts(part)]
        return [branch]

    def add(self, branch: Branch) -> list[Doubles]:
        """Returns the events that are new."""
        self.branches.append(branch)
        self._spans, fresh = np.vstack([self._spans, [branch.low, branch.high]]), []
        for side, point in enumerate(branch.points[[0, -1]]):
            if branch.ends[side] in (RANGE, EDGE):
                continue
            near = (each for each in self.events if abs(each.point[-1] - point[-1]) <= _SAME_VALUE)
            event = next((each for each in near if self._is_same(each.point, point, _SAME_PLACE)), None)
            if event is None:
                self.events.append(event := Event(point, []))
                fresh.append(point)
            elif branch.copies < min(self.branches[k].copies for k, _ in event.ends):
                event.point = point
            event.ends.append((len(self.branches) - 1, side))
        return fresh

    def kind_of(self, event: Event) -> str | None:
        """By the branches that meet there. None where a branch only goes on."""
        reasons, sides = {self.branches[k].ends[side] for k, side in event.ends}, [side for _, side in event.ends]
        alike = len({self.branches[k].copies for k, _ in event.ends}) == 1
        if len(sides) == 1:
            return "loose_ends"
        if len(sides) > 2 or not alike:
            return "branch_points"
        if sides[0] == sides[1]:
            return "folds"
        changes = len({self.branches[k].level for k, _ in event.ends}) > 1
        return (
            "branch_points"
            if reasons == {SINGULAR_POINT}
            else "hopf_points"
            if changes and self._model.has_rates
            else None
        )

    def facts(self) -> dict[str, Any]:
        """Entries for the summary."""
        swept, spans = self._model.swept, self._spans.copy()
        assert swept
        facts: dict[str, Any] = {name: [] for name in ("folds", "branch_points", "hopf_points", "loose_ends")}
        cuts, marks = [0.0, SPAN], []
        for event in sorted(self.events, key=lambda each: each.point[-1]):
            spans[tuple(np.transpose(event.ends))] = event.point[-1]
            if kind := self.kind_of(event):
                facts[kind].append(parameter_of(swept, float(event.point[-1])))
                marks.append([kind, *min(event.ends, key=lambda end: self.branches[end[0]].copies)])
                cuts.append(event.point[-1])
        cuts += [spans[k, side] for k, each in enumerate(self.branches) for side in (0, 1) if each.ends[side] == EDGE]
        cuts = [
            cut
            for cut, after in itertools.pairwise([*np.unique(np.clip(cuts, 0, SPAN)), math.inf])
            if after - cut > _LEAST_INTERVAL
        ]
        cuts[0], copies = 0.0, np.array([each.copies for each in self.branches], np.int64)
        signs, facts["counts"], sums = (
            np.array([(-1) ** abs(each.level) for each in self.branches], np.int64),
            [],
            set(),
        )
        for low, high in itertools.pairwise(cuts):
            there = (spans[:, 0] < (low + high) / 2) & ((low + high) / 2 <= spans[:, 1])
            ends = {"from": float(parameter_of(swept, low)), "to": float(parameter_of(swept, high))}
            facts["counts"].append(ends | {"distinct": int(there.sum()), "total": int(copies[there].sum())})
            sums.add(int(np.sum(signs[there] * copies[there])))
        holds = None if self._model.index_sum is None else sums == {self._model.index_sum}
        return facts | {"branches": len(self.branches), "index_sum_holds": holds, "events": marks}
