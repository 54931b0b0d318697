"""The master's catalogue with its running counts, and the choice of known points to start from."""

import math

import numpy as np

from nh_mpi.compiled.arrays import Doubles, Ints
from nh_mpi.compiled.chance import Chance, below
from nh_mpi.compiled.kernels import inlined, kernel, prepare
from nh_mpi.compiled.structs import Struct, address_of, copy_words
from nh_mpi.problems.space import Space
from nh_mpi.searching.catalogue import Catalogue, Table, append, expect, find, row_at
from nh_mpi.searching.moves import MOVES
from nh_mpi.searching.points import INDEX_UNCERTAIN, SINGULAR, SYMMETRIC, Point, point_at

RARE = 16  # hit counts are tallied up to this


class Counts(Struct):
    """Arrays by class have a place for each index, and one class in all without a potential."""

    table: Table
    chance: Chance
    classes: int
    distinct: Ints  # (classes,)
    copies: Ints  # (classes,)
    by_hits: Ints  # (classes, RARE + 1)
    singular: int
    uncertain: int
    lowest_energy: float
    largest_residual: float
    rewards: Doubles  # (MOVES,) which Python reads and clears
    found: Ints  # (MOVES,) new points, likewise
    # Each class is a linked list, and the symmetric points are one more.
    newest: Ints  # (classes + 1,)
    cursor: Ints  # (classes + 1,)
    untried: int  # no row from here on has been a parent
    # Rows already on disk whose hits have changed since.
    saved: int
    epoch: int
    changed: Ints
    changed_count: int


@inlined
def _add_hits(counts: Counts, row: int, hits: int, move: int) -> None:
    point = row_at(counts.table, row)
    tally = (RARE + 1) * max(point.index, 0)
    counts.by_hits[tally + min(point.hits, RARE)] -= 1
    point.hits += hits
    counts.by_hits[tally + min(point.hits, RARE)] += 1
    # When new points have become scarce, the moves that reach rare ones are the likeliest to find more.
    counts.rewards[move] += 0.5 / max(point.hits, 1) ** 2
    if row < counts.saved and point.stamp != counts.epoch:
        point.stamp, counts.changed[counts.changed_count] = counts.epoch, row
        counts.changed_count += 1


@kernel
def _enrol(counts: Counts, point: Point) -> int:
    row, group = append(counts.table, point), max(point.index, 0)
    kept = row_at(counts.table, row)
    kept.stamp, kept.link, counts.newest[group] = -1, counts.newest[group], row
    if point.flags & SYMMETRIC:
        kept.symmetric_link, counts.newest[counts.classes] = counts.newest[counts.classes], row
    counts.distinct[group] += 1
    counts.copies[group] += point.copies
    counts.by_hits[(RARE + 1) * group + min(point.hits, RARE)] += 1
    counts.singular += point.flags & SINGULAR != 0
    counts.uncertain += point.flags & INDEX_UNCERTAIN != 0
    counts.lowest_energy = min(counts.lowest_energy, point.energy)
    counts.largest_residual = max(counts.largest_residual, point.residual)
    # A point of a thinly peopled index is worth more, or the middle indices would take all the time.
    counts.rewards[point.move] += math.sqrt(counts.table.count / counts.distinct[group]) / 3.0
    counts.found[point.move] += 1
    return row


@kernel
def _absorb(counts: Counts, records: int, count: int, rows: Ints, trusted: bool) -> None:
    for k in range(count):
        expect(counts.table, point_at(records + 8 * counts.table.words * min(k + 4, count - 1)))
        point = point_at(records + 8 * counts.table.words * k)
        rows[k] = -1 if trusted else find(counts.table, point)
        if rows[k] < 0:
            rows[k] = _enrol(counts, point)
        else:
            _add_hits(counts, rows[k], point.hits, point.move)


@kernel
def _absorb_hits(counts: Counts, hits: Ints, count: int) -> None:
    for k in range(count):
        _add_hits(counts, hits[3 * k], hits[3 * k + 1], hits[3 * k + 2])


@kernel
def _read_hits(counts: Counts, hits: Ints) -> None:
    for k in range(counts.changed_count):
        hits[k] = row_at(counts.table, counts.changed[k]).hits


@kernel
def _next_in_pool(counts: Counts, pool: int) -> int:
    """Goes round one linked list, or draws from all rows if `pool` is negative."""
    if pool < 0:
        return below(counts.chance, counts.table.count)
    row = counts.cursor[pool] if counts.cursor[pool] >= 0 else counts.newest[pool]
    point = row_at(counts.table, row)
    counts.cursor[pool] = point.symmetric_link if pool == counts.classes else point.link
    return row


@kernel
def _choose_pool(counts: Counts, least: int, most: int) -> int:
    kind = below(counts.chance, 8)
    if kind == 0 and counts.newest[counts.classes] >= 0:
        return counts.classes
    for _ in range(32 if kind < 4 else 0):  # every index gets its turn, however few points it has
        group = least + below(counts.chance, most - least + 1)
        if counts.distinct[group]:
            return group
    return -1


@kernel
def _choose_parents(counts: Counts, least: int, most: int, out: int, count: int) -> None:
    """Takes new points first, and then the least often hit of a few candidates."""
    table = counts.table
    for k in range(count):
        if counts.untried < table.count and below(counts.chance, 2):
            counts.untried = max(counts.untried, table.count - 100_000)
            best, counts.untried = counts.untried, counts.untried + 1
        else:
            pool = _choose_pool(counts, least, most)
            best = _next_in_pool(counts, pool)
            for _ in range((1 << below(counts.chance, 6)) - 1):
                if row_at(table, best).hits <= 1:
                    break
                rival = _next_in_pool(counts, pool)
                best = rival if row_at(table, rival).hits < row_at(table, best).hits else best
        copy_words(table.words, out + 8 * table.words * k, address_of(row_at(table, best)))


class Census:
    def __init__(self, space: Space, symmetry: bool, potential: bool) -> None:
        self.catalogue = Catalogue(space, symmetry)
        classes = space.n + 1 if potential else 1
        self.counts = Counts(
            table=self.catalogue.table,
            chance=Chance(),
            classes=classes,
            distinct=np.zeros(classes, np.int64),
            copies=np.zeros(classes, np.int64),
            by_hits=np.zeros((classes, RARE + 1), np.int64),
            lowest_energy=math.inf,
            rewards=np.zeros(MOVES),
            found=np.zeros(MOVES, np.int64),
            newest=np.full(classes + 1, -1, np.int64),
            cursor=np.full(classes + 1, -1, np.int64),
            changed=np.zeros(1024, np.int64),
        )
        prepare(_absorb, _absorb_hits, _read_hits, _choose_parents)

    def __len__(self) -> int:
        return len(self.catalogue)

    def absorb(self, records: np.ndarray, trusted: bool = False) -> Ints:
        """Adds points whose keys are set, and returns their rows. `trusted` ones are known to be new."""
        rows = np.empty(len(records), np.int64)
        if len(records):
            self.catalogue.reserve(len(records))
            _absorb(self.counts, records.ctypes.data, len(records), rows, trusted)
        return rows

    def absorb_hits(self, hits: Ints) -> None:
        _absorb_hits(self.counts, hits, len(hits))

    def parents(self, count: int, indices: tuple[int, int]) -> np.ndarray:
        records = np.empty(count if len(self) else 0, self.catalogue.dtype)
        least, most = (min(end, self.counts.classes - 1) for end in indices)
        _choose_parents(self.counts, least, most, records.ctypes.data, len(records))
        return records

    def mark_saved(self) -> tuple[Ints, Ints]:
        """Begins a new checkpoint interval. Returns the older rows that were hit in the last one, and their hits."""
        counts = self.counts
        rows, hits = counts.changed[: counts.changed_count].copy(), np.empty(counts.changed_count, np.int64)
        _read_hits(counts, hits)
        counts.saved, counts.epoch, counts.changed_count = len(self), counts.epoch + 1, 0
        counts.changed = np.empty(len(self) + 1, np.int64)  # only the pages that get used cost memory
        return rows, hits
