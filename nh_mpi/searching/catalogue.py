"""Distinct points up to symmetry, with a look-up whose cost does not grow with their number.

A point's invariant keys fall in one cell of a grid, and the cell is hashed. A look-up also tries the neighbouring cell
wherever a key is near an edge. The keys only propose: two points are the same only if a symmetry lays one on the other.
"""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from nh_mpi.compiled.arrays import Ints
from nh_mpi.compiled.chance import scramble
from nh_mpi.compiled.kernels import inlined, kernel
from nh_mpi.compiled.structs import Struct, address_of, copy_words, offset, prefetch
from nh_mpi.problems.geometry import KEYS, Geometry, new_geometry
from nh_mpi.problems.space import Space
from nh_mpi.problems.symmetry import find_keys, same
from nh_mpi.searching.points import Point, point_at, point_dtype

SAME = 1e-8  # points that agree to this, plus a few times their own errors, are one
_CELL = 2e-3
# Points less accurate than this may lie cells apart, so the first few thousand are also kept in a plain list.
_BLURRED, _MOST_BLURRED = 2e-6, 4096
_ROW_BITS = 0xFFFFFFFF
_CHUNK_BYTES = 1 << 24


class Table(Struct):
    geometry: Geometry
    words: int  # in a record
    count: int
    chunks: Ints  # addresses
    shift: int  # a chunk holds 2^shift records
    slots: Ints  # 31 bits of the cell's hash, then 32 bits of row + 1; zero if free
    mask: int
    blurred: Ints
    blurred_count: int


@inlined
def row_at(table: Table, row: int) -> Point:
    return point_at(table.chunks[row >> table.shift] + 8 * table.words * (row & ((1 << table.shift) - 1)))


@inlined
def tolerance(radii: float) -> float:
    return SAME + 4.0 * radii


@kernel
def set_keys(geometry: Geometry, point: Point) -> None:
    find_keys(geometry, point.x)
    keys = geometry.keys
    point.key0, point.key1, point.key2, point.key3 = keys[0], keys[1], keys[2], keys[3]


@inlined
def _in_cells(point: Point, k: int) -> float:
    """Key k in units of the grid. Round numbers are common, so the grid is shifted to keep them off the edges."""
    return (point.key0, point.key1, point.key2, point.key3)[k] / _CELL + 0.3183


@kernel
def _cell_hash(point: Point, corner: int) -> int:
    """Of the point's cell, moved to the nearer neighbour in each key whose bit is set in `corner`."""
    code = 0
    for k in range(KEYS):
        place = _in_cells(point, k)
        cell = int(np.floor(place))
        if corner >> k & 1:
            cell += 1 if place - cell > 0.5 else -1
        code = scramble(code ^ cell) >> 1
    return code & 0x7FFFFFFF


@inlined
def expect(table: Table, point: Point) -> None:
    """Says that this point will soon be looked up. In a large table, waiting for its slot is most of the cost."""
    prefetch(offset(table.slots, _cell_hash(point, 0) & table.mask))


@inlined
def _matches(table: Table, row: int, point: Point) -> bool:
    known = row_at(table, row)
    return same(table.geometry, point.x, known.x, tolerance(point.radius + known.radius))


@kernel
def find(table: Table, point: Point) -> int:
    """The row that holds this point, whose keys are set, or -1."""
    margin, near_edge = (2e-5 + 300.0 * point.radius) / _CELL, 0
    for k in range(KEYS):
        place = _in_cells(point, k)
        near_edge |= int(abs(place - np.rint(place)) <= margin) << k
    for corner in range(near_edge + 1):
        code = _cell_hash(point, corner) if corner & near_edge == corner else -1
        slot = code & table.mask
        while code >= 0 and table.slots[slot]:
            row = (table.slots[slot] & _ROW_BITS) - 1
            if table.slots[slot] >> 32 == code and _matches(table, row, point):
                return row
            slot = (slot + 1) & table.mask
    for k in range(table.blurred_count if point.radius > 0.01 * _BLURRED or table.geometry.relative else 0):
        if _matches(table, table.blurred[k], point):
            return table.blurred[k]
    return -1


@inlined
def _place(table: Table, content: int) -> None:
    slot = (content >> 32) & table.mask
    while table.slots[slot]:
        slot = (slot + 1) & table.mask
    table.slots[slot] = content


@kernel
def append(table: Table, point: Point) -> int:
    """Stores a copy of the point, for which `Catalogue.reserve` has made room."""
    row = table.count
    copy_words(table.words, address_of(row_at(table, row)), address_of(point))
    _place(table, _cell_hash(point, 0) << 32 | (row + 1))
    if point.radius > _BLURRED and table.blurred_count < _MOST_BLURRED:
        table.blurred[table.blurred_count] = row
        table.blurred_count += 1
    table.count += 1
    return row


@kernel
def _rehash(table: Table, old: Ints, size: int) -> None:
    for slot in range(size):
        if old[slot]:
            _place(table, old[slot])


@kernel
def _set_all_keys(table: Table, records: int, count: int) -> None:
    for k in range(count):
        set_keys(table.geometry, point_at(records + 8 * table.words * k))


@kernel
def _gather(table: Table, rows: Ints, count: int, out: int) -> None:
    words = table.words
    for k in range(count):
        copy_words(words, out + 8 * words * k, address_of(row_at(table, rows[k])))


class Catalogue:
    """Owns the memory. Records never move, so another thread may read the older ones while new ones arrive."""

    def __init__(self, space: Space, symmetry: bool) -> None:
        self.dtype = point_dtype(space)
        self.table = Table(
            geometry=new_geometry(space, symmetry),
            words=self.dtype.itemsize // 8,
            shift=(_CHUNK_BYTES // self.dtype.itemsize).bit_length(),
            slots=np.zeros(1024, np.int64),
            mask=1023,
            blurred=np.zeros(_MOST_BLURRED, np.int64),
        )
        self._chunks: list[np.ndarray] = []
        self._spare: Future[np.ndarray] | None = None
        self.reserve(1)

    def __len__(self) -> int:
        return self.table.count

    def _new_chunk(self) -> np.ndarray:
        """The first write to fresh memory costs more than the rest of an insertion, so a thread gets it over with."""
        size = self.dtype.itemsize << self.table.shift
        memory = self._spare.result() if self._spare else np.empty(size, np.uint8)
        if self._chunks:
            helper = ThreadPoolExecutor(1)
            self._spare = helper.submit(lambda: np.ones(size, np.uint8))
            helper.shutdown(wait=False)
        return memory.view(self.dtype)

    def reserve(self, more: int) -> None:
        table, needed = self.table, self.table.count + more
        while len(self._chunks) << table.shift < needed:
            self._chunks.append(self._new_chunk())
            table.chunks = np.array([chunk.ctypes.data for chunk in self._chunks], np.int64)
        if 2 * needed > table.mask:
            old = table.slots
            table.slots = np.zeros(1 << (2 * needed).bit_length(), np.int64)
            table.mask = len(table.slots) - 1
            _rehash(table, old, len(old))

    def clear(self) -> None:
        self.table.count = self.table.blurred_count = 0
        self.table.slots[:] = 0

    def set_keys(self, records: np.ndarray) -> None:
        _set_all_keys(self.table, records.ctypes.data, len(records))

    def blocks(self, first: int, last: int) -> Iterator[np.ndarray]:
        """Views of rows first to last."""
        size = 1 << self.table.shift
        while first < last:
            chunk, start = divmod(first, size)
            block = self._chunks[chunk][start : start + last - first]
            first += len(block)
            yield block

    def take(self, rows: Ints) -> np.ndarray:
        """Copies of these rows."""
        records = np.empty(len(rows), self.dtype)
        _gather(self.table, rows, len(rows), records.ctypes.data)
        return records
