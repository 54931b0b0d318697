"""CSV, NPZ and extended XYZ. Rows stream through in the file's order, so the size of a result does not matter."""

import os
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nh_mpi.analysis.outputs import output
from nh_mpi.compiled.arrays import Doubles
from nh_mpi.errors import InputError
from nh_mpi.options import energy_range, index_range
from nh_mpi.problems.contract import Model
from nh_mpi.problems.parameters import refuse_unknown
from nh_mpi.problems.space import Space, act
from nh_mpi.progress import Progress
from nh_mpi.report import coordinate_names
from nh_mpi.storage.layout import Columns
from nh_mpi.storage.snapshot import Snapshot

FORMATS = ("csv", "npz", "xyz", "pathsample")
_SCALARS = ("row", "energy", "index", "copies", "residual", "singular", "index_uncertain", "hits")
_ROWS_AT_ONCE = 20_000


def images(x: Doubles, copies: int, space: Space) -> Doubles:
    """The point's distinct copies, itself first. Equal images have equal keys, so the widest gaps part the classes."""
    every, periods = act(space.group, x), space.periods
    angles = 2 * np.pi * every / np.where(periods, periods, 1.0)
    weights = np.random.default_rng(0).normal(size=(2, space.n))
    # In a user's box a tiny coordinate may be all that tells two images apart, so values count by their digits.
    values = np.arcsinh(every / np.abs(x[x != 0]).min(initial=1.0)) if space.relative else every / space.scale
    keys = np.where(periods, np.sin(angles), values) @ weights[0] + np.cos(angles) @ (weights[1] * (periods > 0))
    order = np.argsort(keys)
    cuts = np.sort(np.argsort(-np.diff(keys[order]))[: copies - 1]) + 1
    chosen = every[np.sort(np.minimum.reduceat(order, np.concatenate([[0], cuts])))]
    turns = np.floor((chosen - np.where(periods, space.lower, 0.0)) / np.where(periods, periods, 1.0) + 1e-12)
    return chosen - periods * turns + 0.0


class _Selection:
    def __init__(self, snapshot: Snapshot, wanted: np.ndarray, copies: bool, progress: Progress) -> None:
        self.snapshot, self.wanted, self.copies, self.progress = snapshot, wanted, copies, progress
        self.space = snapshot.subject.space
        self.scalars = [name for name in _SCALARS if name == "row" or name in snapshot.subject.columns]
        self.count = int(snapshot.column("copies")[wanted].sum() if copies else wanted.sum())

    def blocks(self, names: list[str]) -> Iterator[Columns]:
        first, size = 0, max(1, _ROWS_AT_ONCE // (len(self.space.group) if self.copies else 1))
        for block in self.snapshot.blocks({"copies", *names} - {"row"}):
            block["row"] = first + np.arange(len(block["copies"]))
            first += len(block["row"])
            kept = np.flatnonzero(self.wanted[block["row"]])
            for start in range(0, len(kept), size):
                rows = kept[start : start + size]
                self.progress.show(f"writing row {block['row'][rows[0]]:,} of {self.snapshot.count:,}")
                yield self._expanded({name: column[rows] for name, column in block.items()})

    def _expanded(self, block: Columns) -> Columns:
        if not self.copies:
            return block
        result = {name: np.repeat(column, block["copies"], axis=0) for name, column in block.items()}
        if "x" in block:
            result["x"] = np.concatenate(
                [images(x, k, self.space) for x, k in zip(block["x"], block["copies"], strict=True)]
            )
        return result | {"copies": np.ones_like(result["copies"])}


def _word(name: str) -> str:
    """Names come from a file. As plain words they cannot become spreadsheet formulas or break a line."""
    return re.sub(r"[^\w\[\]]", "_", name)


def _lines(block: Columns, names: list[str]) -> Iterator[tuple[Any, ...]]:
    columns = [(block[name].astype(int) if block[name].dtype == bool else block[name]).tolist() for name in names]
    return zip(*columns, *block["x"].T.tolist(), strict=True)


def _write_csv(selection: _Selection, path: Path) -> None:
    names = selection.scalars
    variables = map(_word, coordinate_names(selection.snapshot.subject.names, selection.space.atoms))
    header = [*names, *(name + "_" * (name in names) for name in variables)]
    with open(path, "w", encoding="utf-8" if "".join(header).isascii() else "utf-8-sig") as stream:  # for Excel
        stream.write(",".join(header) + "\n")
        for block in selection.blocks([*names, "x"]):
            stream.writelines(",".join(map(repr, line)) + "\n" for line in _lines(block, names))


def _write_xyz(selection: _Selection, path: Path) -> None:
    names = ["energy", "index", "row", "singular"]
    comment = 'Properties=species:S:1:pos:R:3 energy=%r morse_index=%d row=%d singular=%d pbc="F F F"'
    atoms = [f"{_word(element):2} %24r %24r %24r" for element in selection.snapshot.subject.names]
    frame = "\n".join([str(len(atoms)), comment, *atoms, ""])
    with open(path, "w", encoding="utf-8") as stream:
        for block in selection.blocks([*names, "x"]):
            stream.writelines(frame % line for line in _lines(block, names))


def _write_npz(selection: _Selection, path: Path) -> None:
    kinds = selection.snapshot.subject.columns | {"row": "i8"}
    with zipfile.ZipFile(path, "w") as archive:
        for name in ["x", *selection.scalars]:
            shape = (selection.count, selection.space.n) if name == "x" else (selection.count,)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                header = {"descr": np.dtype(kinds[name]).str, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(stream, header)
                for block in selection.blocks([name]):
                    stream.write(block[name].astype(kinds[name]).tobytes())


def _format_of(out: str | os.PathLike[str], given: str | None) -> str:
    ending = Path(out).suffix.lower()[1:]
    name = (given or {"": "pathsample", "extxyz": "xyz"}.get(ending, ending)).lower()
    if given is None and name not in FORMATS:
        raise InputError(f"the ending of {out} names no format: use .csv, .npz, .xyz, a folder's name, or --format")
    refuse_unknown("format", [name], FORMATS)
    return name


def _wanted(snapshot: Snapshot, index: Any, energy: Any) -> np.ndarray:
    wanted = np.ones(snapshot.count, bool)
    for name, value, read in (("index", index, index_range), ("energy", energy, energy_range)):
        if value is not None:
            low, high = read(name, value)
            if not snapshot.subject.potential:
                raise InputError(f"{snapshot.subject.title} is a system of equations, so it has no {name} to filter by")
            column = snapshot.column(name)
            wanted &= (low <= column) & (column <= high)
    return wanted


def export_file(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str],
    form: str | None,
    index: Any,
    energy: Any,
    copies: bool,
    model: Model | None,
    progress: Progress,
) -> int:
    form = _format_of(out, form)
    with Snapshot(path) as snapshot:
        wanted, cluster = _wanted(snapshot, index, energy), snapshot.subject.space.atoms
        if form in ("xyz", "pathsample") and not cluster:
            raise InputError(
                f"{form} is a format for atoms, and {snapshot.subject.title} is no cluster: use .csv or .npz"
            )
        if copies and cluster:
            raise InputError("a cluster has infinitely many copies; --copies is for finite groups")
        if form == "pathsample":
            from nh_mpi.analysis.pathsample import write_database

            return write_database(snapshot, wanted, Path(out), model, progress)
        selection = _Selection(snapshot, wanted, copies, progress)
        with output(out) as draft:
            {"csv": _write_csv, "npz": _write_npz, "xyz": _write_xyz}[form](selection, draft)
        return selection.count
