"""Reading a result file with its parts, also while a run writes it. Published files never change."""

import contextlib
import itertools
import json
import os
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from nh_mpi.errors import InputError
from nh_mpi.storage.layout import FORMAT, FORMAT_VERSION, Columns, ProblemRecord, part_path, parts_folder

TABLE_GROUPS = ("certificates", "network")
_BLOCK_BYTES = 1 << 25


class ResultReader:
    """The last checkpoint. Use it in a `with` block."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.name, self.path = os.fspath(path), Path(os.path.realpath(path))
        self._files: list[h5py.File] = []
        if not self.path.is_file():
            raise InputError(f"{self.name}: {'not a file' if self.path.exists() else 'no such file'}")
        try:
            with self._reading():
                while not self._open():
                    self.close()
                self.subject = ProblemRecord.from_json(self.note("problem"))
                self.summary: dict[str, Any] = self.note("summary") | {"file": self.name}
                self.count = sum(len(file["points/x"]) for file in self._files)
                stored = [name for name in self.subject.columns if name != "error"]
                lengths = {sum(len(file["points"][name]) for file in self._files) for name in stored}
                if lengths != {self.count} or self._files[0]["points/x"].shape[1:] != (self.subject.space.n,):
                    raise ValueError("its datasets do not fit each other")
        except BaseException:
            self.close()
            raise

    def _open(self) -> bool:
        """False if a run replaced the file meanwhile, and so may have removed parts."""
        before = self.path.stat()
        with open(self.path, "rb") as stream:
            signature = stream.read(4)
        main = h5py.File(self.path, "r", locking=False) if signature == b"\x89HDF" else None
        self._files = [] if main is None else [main]
        if main is None or main.attrs.get("format") != FORMAT:
            raise InputError(f"{self.name} is not an nh_mpi result file")
        if main.attrs["format_version"] > FORMAT_VERSION:
            raise InputError(f"{self.name} has format version {main.attrs['format_version']}; it needs a newer nh_mpi")
        self.generation: str = self.note("generation")
        listed = len(list(parts_folder(self.path).glob(f"{self.generation}-*.h5")))
        with contextlib.suppress(FileNotFoundError):
            for number in itertools.count(1):
                self._files.append(h5py.File(part_path(self.path, self.generation, number), "r", locking=False))
        unchanged = os.path.samestat(before, self.path.stat())
        if unchanged and self.parts < listed:
            raise ValueError(f"part {self.parts + 1} is missing from {parts_folder(self.path).name}")
        return unchanged

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except PermissionError:
            raise InputError(f"{self.name} cannot be read: permission denied") from None
        except (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError) as error:
            raise InputError(f"{self.name} is damaged, and was left as it is: {error}") from None

    @property
    def parts(self) -> int:
        return len(self._files) - 1

    def note(self, name: str) -> Any:
        with self._reading():
            dataset = self._files[-1]["run"][name]
            text = bytes(dataset[()])
            if zlib.crc32(text) != dataset.attrs["crc32"]:
                raise ValueError(f"/run/{name} fails its checksum")
            return json.loads(text)

    def tables(self) -> Columns:
        """The results of analysis, by path."""
        with self._reading():
            groups = [file[name] for file in self._files for name in TABLE_GROUPS if name in file]
            latest = {dataset.name[1:]: dataset for group in groups for dataset in group.values()}
            return {name: dataset[...] for name, dataset in latest.items()}

    def _rows(self, file: h5py.File, name: str, rows: slice) -> np.ndarray:
        points = file["points"]
        if name == "error" and name not in points:  # release 0.1.0 kept one error for a whole row
            return (points["radius"][rows][:, None] + 1e-13) * (self.subject.space.scale + np.abs(points["x"][rows]))
        return points[name][rows]

    def column(self, name: str) -> np.ndarray:
        with self._reading():
            pieces = [self._rows(file, name, slice(None)) for file in self._files]
            values = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
            for file in self._files[1:] if name == "hits" else ():
                values[file["changes/row"][...]] = file["changes/hits"][...]
            return values

    def blocks(self, names: Iterable[str] | None = None) -> Iterator[Columns]:
        """All rows, some thousands at a time."""
        names = list(names or self.subject.columns)
        hits, row = self.column("hits") if "hits" in names else None, 0
        size = max(1, _BLOCK_BYTES // (8 * (self.subject.space.n + 16)))
        for file in self._files:
            for first in range(0, len(file["points/x"]), size):
                with self._reading():
                    block = {name: self._rows(file, name, slice(first, first + size)) for name in names}
                count = len(block[names[0]])
                if hits is not None:
                    block["hits"] = hits[row : row + count]
                row += count
                yield block

    def coordinates(self, rows: np.ndarray) -> np.ndarray:
        """x of these rows, in their order, without holding all of x."""
        x, order, first = np.empty((len(rows), self.subject.space.n)), np.argsort(rows), 0
        ascending = rows[order]
        for block in self.blocks(["x"]) if len(rows) else ():
            low, high = np.searchsorted(ascending, (first, first + len(block["x"])))
            x[order[low:high]] = block["x"][ascending[low:high] - first]
            first += len(block["x"])
            if high == len(rows):
                break
        return x

    def close(self) -> None:
        for file in self._files:
            file.close()

    def __enter__(self) -> "ResultReader":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
