"""A result in memory: the catalogue with all that belongs to it, and the way from and to a file's columns."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nh_mpi.errors import InputError
from nh_mpi.problems.contract import Model
from nh_mpi.searching.census import Census
from nh_mpi.searching.history import History
from nh_mpi.searching.points import INDEX_UNCERTAIN, SINGULAR, SYMMETRIC
from nh_mpi.storage.layout import Columns, Subject
from nh_mpi.storage.snapshot import Snapshot

_FLAGS = {"singular": SINGULAR, "index_uncertain": INDEX_UNCERTAIN, "symmetric": SYMMETRIC}
_PLAIN = ("copies", "residual", "hits", "radius", "energy", "index")
_SCALED = ("x", "error")


def subject_of(model: Model, symmetry: bool) -> Subject:
    return Subject(
        title=model.title,
        identity=model.identity,
        space=model.space,
        weights=model.weights or (),
        potential=model.potential,
        names=model.names,
        index_sum=model.index_sum,
        symmetry=symmetry or not model.space.generators,
    )


def same_problem(one: dict[str, Any], other: dict[str, Any]) -> bool:
    """Compares identities. A function is known by its values at fixed points, which may differ in their last digits."""
    apart = ("samples", "origin")
    if {k: v for k, v in one.items() if k not in apart} != {k: v for k, v in other.items() if k not in apart}:
        return False
    given, held = (each.get("origin", {}).get("parameters", {}) for each in (one, other))
    if any(given[name] != held[name] for name in given.keys() & held.keys()):
        return False
    # Release 0.1.0 took any number of samples.
    pairs = np.array(list(zip(one.get("samples", []), other.get("samples", []), strict=False))).reshape(-1, 2)
    return bool(np.allclose(pairs[:, 0], pairs[:, 1], rtol=1e-9, atol=0.0, equal_nan=True))


def require_same(snapshot: Snapshot, subject: Subject, remedy: str) -> None:
    held = snapshot.subject
    if not same_problem(held.identity, subject.identity):
        which = f"a different version of {held.title}" if held.title == subject.title else held.title
        raise InputError(f"{snapshot.name} holds another problem: {which}; {remedy}")
    if held.symmetry != subject.symmetry:
        raise InputError(f"{snapshot.name} was made {'without' if held.symmetry else 'with'} --no-symmetry; {remedy}")


class Holdings:
    def __init__(self, subject: Subject) -> None:
        self.subject = subject
        self.census = Census(subject.space, subject.symmetry, subject.potential)
        self.history = History()
        self.options: dict[str, Any] = {}
        self.tables: Columns = {}  # results of analysis, by path; they are replaced, never changed in place
        self.remarks: dict[str, Any] = {"stop_reason": None}  # entries of the summary that do not follow from the rest

    @classmethod
    def read(cls, snapshot: Snapshot) -> "Holdings":
        holdings = cls(snapshot.subject)
        holdings.history, holdings.options = History.from_json(snapshot.note("history")), snapshot.note("options")
        holdings.tables, holdings.remarks = snapshot.tables(), snapshot.note("remarks")
        holdings.census.catalogue.reserve(snapshot.count)
        for block in snapshot.blocks():
            holdings.census.absorb(holdings.records(block), trusted=True)
        return holdings

    def records(self, block: Columns) -> np.ndarray:
        """A file's rows as the catalogue keeps them."""
        space = self.subject.space
        records = np.zeros(len(block["x"]), self.census.catalogue.dtype)
        records["energy"], records["index"] = np.nan, -1
        for name, values in block.items():
            if name in _PLAIN:
                records[name] = values
            elif name in _SCALED:
                np.divide(values, space.scale, out=records[name])
            elif name in _FLAGS:
                records["flags"] |= _FLAGS[name] * values
        if not np.isfinite(block["x"]).all() or np.any((records["index"] > space.n) | (records["hits"] < 0)):
            raise InputError("the result file holds a row that no run could have written; it was left as it is")
        self.census.catalogue.set_keys(records)
        return records

    def blocks(self, first: int, last: int) -> Iterator[Columns]:
        """The catalogue's rows as a file keeps them."""
        for records in self.census.catalogue.blocks(first, last):
            block = {name: records[name] for name in _PLAIN}
            block |= {
                name: records[name] * self.subject.space.scale for name in _SCALED if name in self.subject.columns
            }
            yield block | {name: records["flags"] & bit != 0 for name, bit in _FLAGS.items()}
