"""A proof that no root is missing, as a job for the master and its workers.

The master holds every box that is still open. A worker gets a few, works on them for a slice of time, and gives back
what is left. So the load balances itself, and a checkpoint is just the open boxes.
"""

import math
import time
from collections import Counter, defaultdict, deque
from typing import Any, NamedTuple

import numpy as np

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.compiled.kernels import prepare
from nh_mpi.options import Options
from nh_mpi.proof.branching import MOST_ZONES, branch, new_brancher
from nh_mpi.proof.existence import NO_ROOT, NOT_SMOOTH, SINGULAR_ROOT
from nh_mpi.proof.program import new_program
from nh_mpi.proof.register import Register, Root
from nh_mpi.proof.statement import statement_of
from nh_mpi.proof.symmetry import cuts_of
from nh_mpi.storage.layout import BOXES, COMPLETENESS_REVISION, ZONES, ProblemRecord
from nh_mpi.storage.store import Store
from nh_mpi.text import counted

_SHORTEST_SLICE, _USUAL_SLICE, _SLICE_FOR_EACH_WORKER = 0.002, 0.1, 0.004
_YOUNG_SLICE = 0.2  # of the time so far
_MOST_BOXES = 256  # in one order
_CONTINUUM = 0.05  # of a zone's coordinates: no singular root needs so wide a zone
_LISTED_ZONES = 5
_REASONS = {SINGULAR_ROOT: "singular_root", NOT_SMOOTH: "not_smooth", NO_ROOT: "rounding"}


class BoxOrder(NamedTuple):
    boxes: Doubles
    zones: Doubles
    seconds: float


class BoxReport(NamedTuple):
    boxes: Doubles  # still open
    zones: Doubles
    roots: Doubles
    examined: int


class BoxWorker:
    def __init__(self, subject: ProblemRecord) -> None:
        statement = statement_of(subject)
        program = new_program(statement.tape, statement.potential)
        self.brancher = new_brancher(program, cuts_of(statement.group), statement.floor)
        prepare(branch)

    def halt(self) -> None:
        self.brancher.halt[0] = 1

    def check(self) -> None:
        pass

    def perform(self, order: BoxOrder) -> BoxReport:
        brancher = self.brancher
        brancher.height, brancher.zone_count, brancher.root_count, brancher.boxes = (
            len(order.boxes),
            len(order.zones),
            0,
            0,
        )
        brancher.stack[: brancher.height], brancher.zones[: brancher.zone_count] = order.boxes, order.zones
        branch(brancher, order.seconds)
        lists = (
            (brancher.stack, brancher.height),
            (brancher.zones, brancher.zone_count),
            (brancher.roots, brancher.root_count),
        )
        boxes, zones, roots = (memory[:count].copy() for memory, count in lists)
        return BoxReport(boxes, zones, roots, brancher.boxes)


class ProofMaster:
    def __init__(self, store: Store, options: Options, workers: int) -> None:
        self._store, self._options, self._workers, self._n = store, options, workers, store.subject.space.n
        self._statement = statement_of(store.subject)
        self._register, self._out = Register(store, self._statement), defaultdict[int, deque[Doubles]](deque)
        if store.remarks.get("proof", {}).get("revision") != COMPLETENESS_REVISION or BOXES not in store.tables:
            store.drop_proof()
        self._earlier = {"boxes": 0, "seconds": 0.0, "added": 0} | store.remarks.get("proof", {})
        self._open = list(store.tables.get(BOXES, [np.append(self._statement.box, 1.0)]))
        self._zones: Doubles = store.tables.get(ZONES, np.zeros((0, 2 * self._n + 1)))
        self._examined, self._began, self._counts = 0, math.inf, dict[str, int]()
        self.lent_seconds = 0.0  # to a search

    @property
    def seconds(self) -> float:
        return max(time.perf_counter() - self._began - self.lent_seconds, 0.0)

    def order(self, worker: int) -> BoxOrder | None:
        """The latest boxes go first, which keeps the list short. A worker gets a second order only if all can."""
        if len(self._open) <= self._workers * bool(self._out[worker]) or len(self._zones) >= MOST_ZONES:
            return None
        self._began = min(self._began, time.perf_counter())
        count = min(1 + len(self._open) // (2 * self._workers), _MOST_BOXES)
        boxes, self._open[-count:] = np.array(self._open[-count:]), []
        self._out[worker].append(boxes)
        usual = min(max(_USUAL_SLICE, _SLICE_FOR_EACH_WORKER * self._workers), self._options.checkpoint_every / 4)
        is_scarce = len(self._open) < self._workers - 1
        return BoxOrder(
            boxes, self._zones, _SHORTEST_SLICE + min(_YOUNG_SLICE * self.seconds, usual / (1 + 9 * is_scarce))
        )

    def _note_zone(self, zone: Doubles) -> None:
        n, zones = self._n, self._zones
        if not np.any(np.all((zones[:, :n] <= zone[:n]) & (zone[n:-1] <= zones[:, n:-1]), axis=1)):
            is_inside = np.all((zone[:n] <= zones[:, :n]) & (zones[:, n:-1] <= zone[n:-1]), axis=1)
            self._zones = np.vstack([zones[~is_inside], zone])

    def receive(self, worker: int, report: BoxReport) -> None:
        """The order stays open until its roots are in the file, in case that fails."""
        for x, radius in report.roots:
            if not self._register.enter(Root(x, radius)):
                self._note_zone(np.concatenate([x - 2 * radius, x + 2 * radius, [NO_ROOT]]))
        for zone in report.zones:
            self._note_zone(zone)
        self._open += list(report.boxes)
        self._out[worker].popleft()
        self._examined += report.examined

    def _unfinished(self) -> Doubles:
        boxes = [*self._open, *(box for orders in self._out.values() for order in orders for box in order)]
        return np.reshape(boxes, (-1, 2 * self._n + 1))

    def _described(self, zone: Doubles) -> dict[str, Any]:
        space = self._store.subject.space
        low, high = np.clip(zone[:-1].reshape(2, -1), space.lower, space.upper)
        is_wide = zone[-1] == SINGULAR_ROOT and np.any(
            high - low > _CONTINUUM * (np.maximum(-low, high) + self._statement.floor)
        )
        return {
            "reason": "continuum" if is_wide else _REASONS[int(zone[-1])],
            "lower": low.tolist(),
            "upper": high.tolist(),
        }

    def publish(self) -> None:
        """Brings the store up to date, for a checkpoint."""
        store, boxes, zones = self._store, self._unfinished(), list(map(self._described, self._zones))
        store.tables |= {BOXES: boxes, ZONES: self._zones}
        store.remarks["proof"] = {
            "complete": bool(self._counts) and not len(boxes) and not zones,
            "added": self._register.added + self._earlier["added"] * (not self._earlier.get("complete")),
            "undecided": len(boxes) + len(zones),
            "boxes": self._earlier["boxes"] + self._examined,
            "seconds": self._earlier["seconds"] + self.seconds,
            "share_done": max(1 - float(boxes[:, -1].sum()), 0.0),
            "reasons": dict(Counter(each["reason"] for each in zones) + Counter(not_examined=len(boxes))),
            "places": zones[:_LISTED_ZONES],
            "symmetries_used": len(self._statement.group),
            "rows": len(store.catalogue),
            "digest": store.digest(len(store.catalogue)),
            "revision": COMPLETENESS_REVISION,
        } | self._counts

    def status(self) -> str:
        done, examined = 1 - self._unfinished()[:, -1].sum(), self._earlier["boxes"] + self._examined
        added = counted(self._register.added, "row")
        return f"proving: about {done:.1%} done, {counted(examined, 'box', 'boxes')}, {added} added"

    def outcome(self) -> str | None:
        if any(self._out.values()) or (self._open and len(self._zones) < MOST_ZONES):
            return None
        return "undecided" if len(self._zones) else "proved"

    def stop_reason(self) -> str | None:
        if outcome := self.outcome():
            self._counts = dict(zip(("roots", "unconfirmed_rows"), self._register.certify(), strict=True))
        return outcome
