"""Ties the roots that a proof meets to the rows of the file, and adds those that have none.

No tolerance decides. A row, or an image of it, stands for a root only if Krawczyk's test about it encloses that root.
"""

import bisect
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from nh_mpi.catalogue.records import SINGULAR
from nh_mpi.compiled.arrays import Doubles
from nh_mpi.compiled.kernels import prepare
from nh_mpi.compiled.vectors import EPSILON, equilibrated
from nh_mpi.errors import InputError
from nh_mpi.models.stability import count_unstable
from nh_mpi.proof.certifying import Certification, Verdict
from nh_mpi.proof.existence import LOCATED, is_regular_box, locate, new_locator
from nh_mpi.proof.program import enclose_smoothly, new_program
from nh_mpi.proof.statement import Statement
from nh_mpi.spaces.space import act
from nh_mpi.storage.store import Store
from nh_mpi.text import in_brief

_KEY_WINDOW = 1e-4  # in which a root's row is looked for
_DIGITS, _ROUNDINGS, _ZERO = 1e-6, 1e3, 1e-12  # how near a row must be to its root, as for `certify`
_UNIQUE_WITHIN = 1e-10  # of scale + |x|: the box that a certificate is tried for
_ENERGY_DIGITS = 1e-8


class Root(NamedTuple):
    x: Doubles
    radius: Doubles


def _proved_index(middle: Doubles, spread: Doubles, sizes: Doubles) -> tuple[int, bool]:
    """The index, and whether it is that of every matrix so near: it is if a congruent one is diagonally dominant."""
    level = equilibrated(np.abs(middle), sizes)
    values, vectors = np.linalg.eigh(middle * level * level[:, None])
    basis = level[:, None] * vectors / np.sqrt(np.abs(values) + 1e-100)
    congruent = basis.T @ middle @ basis
    doubt = np.abs(basis).T @ (spread + 4 * len(sizes) * EPSILON * np.abs(middle)) @ np.abs(basis)
    is_dominant = np.all(1.99 * np.abs(np.diag(congruent)) > np.sum(np.abs(congruent) + doubt, axis=1))
    return int(np.sum(np.diag(congruent) < 0)), bool(is_dominant)


class Register:
    def __init__(self, store: Store, statement: Statement) -> None:
        self._store, self._space, self._shown = store, store.subject.space, statement.group
        self._group = self._space.group if store.subject.symmetry else self._space.group[:1]
        self._locator, self._n = new_locator(new_program(statement.tape, statement.potential)), self._space.n
        self._scale, self._periods = np.array(self._space.scale), self._space.periods
        self._keys: list[tuple[float, int]] = []  # ascending, with their rows
        self.added = 0
        prepare(locate, is_regular_box)

    def _locate(self, guess: Doubles) -> Root | None:
        locator, n = self._locator, self._n
        locator.x[:n], locator.radius[:n] = guess, _ZERO * self._scale
        return Root(locator.x[:n].copy(), locator.radius[:n].copy()) if locate(locator) == LOCATED else None

    def _is_regular(self, root: Root, reach: Doubles) -> bool:
        program, reach = self._locator.program, reach + 2 * EPSILON * (reach + np.abs(root.x))
        program.low[: self._n], program.high[: self._n] = root.x - reach, root.x + reach
        return is_regular_box(self._locator)

    def _apart(self, points: Doubles, x: Doubles) -> Doubles:
        """The short way round a period."""
        return points - x - self._periods * np.round((points - x) / np.where(self._periods, self._periods, 1.0))

    def _allowed(self, root: Root, blur: float) -> Doubles:
        """How far from the root a row may lie that admits this error."""
        sizes = np.abs(root.x) + self._periods
        zero = _ZERO * self._scale * (np.abs(root.x) <= root.radius)
        return (
            _DIGITS * sizes
            + _ROUNDINGS * root.radius
            + zero
            + 8 * blur * (self._scale + sizes) * (not self._space.relative)
        )

    def _candidates(self, x: Doubles) -> np.ndarray:
        store, first = self._store, len(self._keys)
        for block in store.blocks(first, len(store.catalogue)):
            keys = self._space.invariants(block["x"], store.subject.symmetry).tolist()
            for each in zip(keys, itertools.count(len(self._keys))):
                bisect.insort(self._keys, each)
        key, window = (
            self._space.invariants(x[None], store.subject.symmetry)[0],
            _KEY_WINDOW * (1 + np.abs(x / self._scale).max()),
        )
        near = self._keys[bisect.bisect(self._keys, (key - window,)) : bisect.bisect(self._keys, (key + window,))]
        records = store.catalogue.points.take(np.array([row for _, row in near], np.int64))
        return records[records["flags"] & SINGULAR == 0]

    def _is_held(self, root: Root) -> bool | None:
        """None if a row's root can be told neither to be this one nor to be another."""
        answer: bool | None = False
        for record in self._candidates(root.x):
            apart = self._apart(act(self._group, record["x"] * self._scale), root.x)
            for shift in apart[np.all(np.abs(apart) <= self._allowed(root, record["radius"]), axis=1)]:
                other = self._locate(root.x + shift)
                if other and np.all(np.abs(other.x - root.x) <= 1.01 * (other.radius + root.radius)):
                    if self._is_regular(root, root.radius + 2.1 * other.radius):
                        return True
                    answer = None
        return answer

    def _copies(self, root: Root) -> int:
        """Images that overlap are one root, if none but it lies within three times its largest radius."""
        reach = 1.01 * (root.radius[self._group >> 1] + root.radius) + 4 * EPSILON * self._periods
        kept = np.all(np.abs(self._apart(act(self._group, root.x), root.x)) <= reach, axis=1)
        is_sure = kept.sum() == 1 or self._is_regular(root, 2 * reach[kept].max(axis=0))
        return len(self._group) // int(kept.sum()) if is_sure else 0

    def _energy_and_index(self, root: Root) -> tuple[float, float, int, bool]:
        """The middle and the radius of the first, and whether the second is proved."""
        locator, program, n = self._locator, self._locator.program, self._n
        if not program.potential:
            return math.nan, 0.0, -1, True
        self._is_regular(root, root.radius)
        low, high = program.low[program.energy], program.high[program.energy]
        middle, spread = (each.reshape(n, -1)[:, :n] for each in (locator.middle, locator.spread))
        return (low + high) / 2, (high - low) / 2, *_proved_index(middle, spread, root.radius / root.radius.max())

    def _add(self, root: Root) -> None:
        space, program, copies = self._space, self._locator.program, max(self._copies(root), 1)
        energy, _, index, is_sure = self._energy_and_index(root)
        x = np.where(np.abs(root.x) <= root.radius, 0.0, root.x)
        x = np.where(
            self._periods * (x >= space.upper - 2 * root.radius), space.lower, np.clip(x, space.lower, space.upper)
        )
        program.low[: self._n] = program.high[: self._n] = root.x
        enclose_smoothly(program, program.value_nodes)
        row = {
            "x": x,
            "error": root.radius + np.abs(self._apart(x, root.x)),
            "copies": copies,
            "hits": 0,
            "energy": energy,
        }
        row["residual"] = np.abs(program.low[program.equations] + program.high[program.equations]).max() / 2
        row |= {"radius": np.max(root.radius / (self._scale + np.abs(x))), "symmetric": copies < len(self._group)}
        row |= {"index": index, "index_uncertain": not is_sure}
        if "unstable" in self._store.subject.columns:
            self._is_regular(root, root.radius)
            row["unstable"] = count_unstable(self._locator.middle.reshape(self._n, -1)[:, : self._n])
        columns = {name: np.array([row[name]]) for name in row.keys() & self._store.subject.columns}
        self._store.catalogue.absorb(self._store.records(columns), trusted=True)
        self.added += 1

    def enter(self, root: Root) -> bool:
        """Sees to it that the file holds the root and its images. False if that cannot be shown."""
        elements = self._shown[:1] if self._store.subject.symmetry else self._shown
        for element in elements:
            image = Root(act(element, root.x), root.radius[element >> 1])
            if (is_held := self._is_held(image)) is None:
                return False
            if not is_held:
                self._add(image)
        return True

    def _require_images(self, root: Root) -> None:
        """Of a symmetry that is not shown to hold: each of the row's images must be near a root of its own."""
        places, radii = np.zeros((2, 0, self._n))
        for x in np.unique(act(self._group, root.x), axis=0):
            other = self._locate(x)
            if not (
                other and np.all(np.abs(other.x - x) <= self._allowed(other, 0.0) + _ROUNDINGS * root.radius.max())
            ):
                raise InputError(
                    f"a declared symmetry does not hold: {in_brief(root.x)} is a root, but its image is not"
                )
            if not np.all(np.abs(self._apart(places, other.x)) <= 1.01 * (radii + other.radius), axis=1).any():
                places, radii = np.vstack([places, other.x]), np.vstack([radii, other.radius])
        if len(places) < self._copies(root):
            raise InputError(f"a declared symmetry only nearly holds: two images of {in_brief(root.x)} are one root")

    def _certificate(self, record: Any) -> tuple[list[float], int]:
        """What `Certification` takes, and the row's proved copies."""
        x = record["x"] * self._scale
        if record["flags"] & SINGULAR:
            return [Verdict.singular], 0
        if not (root := self._locate(x)) or np.any(np.abs(root.x - x) > self._allowed(root, record["radius"])):
            return [Verdict.unchecked], 0
        if len(self._group) > len(self._shown):
            self._require_images(root)
        extents, bounds = self._scale + np.abs(x), (np.abs(root.x - x) + root.radius) * (1 + 4 * EPSILON)
        wide = np.maximum(_UNIQUE_WITHIN * extents, root.radius)
        radius = np.min((wide if self._is_regular(root, wide) else root.radius) / extents)
        energy, blur, index, is_sure = self._energy_and_index(Root(root.x, bounds))
        is_off = abs(energy - record["energy"]) > _ENERGY_DIGITS * abs(energy) + _ROUNDINGS * blur
        verdict = Verdict.certified if is_sure and index == record["index"] and not is_off else Verdict.unchecked
        return [verdict, np.max(bounds / extents) * (1 + 4 * EPSILON), radius, *bounds], self._copies(root)

    def certify(self) -> tuple[int, int]:
        """Stores a certificate for each row that doubles can give one; `certify` has more digits for the others.

        Returns the number of distinct roots that the rows stand for, and that of the rows that stand for none.
        """
        store, width = self._store, 3 + self._n * self._space.relative
        records = (record for block in store.catalogue.points.blocks(0, len(store.catalogue)) for record in block)
        with np.errstate(all="ignore"):
            results = list(map(self._certificate, records))
        answers = np.array([(each + [np.nan] * width)[:width] for each, _ in results]).reshape(-1, width)
        certification, copies = Certification(store, None), np.array([each for _, each in results], np.int64)
        earlier = np.flatnonzero(certification.verdicts != Verdict.unchecked)
        rows = np.setdiff1d(np.arange(len(answers)), earlier[answers[earlier, 0] == Verdict.unchecked])
        certification.receive(rows, answers[rows])
        certification.write_tables()
        copies[certification.verdicts == Verdict.duplicate] = 0
        return int(copies.sum()), int(np.sum(copies == 0))
