"""The union of several runs of one problem."""

import contextlib
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from nh_mpi.catalogue.history import History
from nh_mpi.errors import InputError
from nh_mpi.progress import Progress
from nh_mpi.storage.layout import EDGES
from nh_mpi.storage.reader import ResultReader
from nh_mpi.storage.store import Store, require_same
from nh_mpi.storage.summary import summarise
from nh_mpi.storage.writer import ResultWriter


def merge_files(
    paths: Sequence[str | os.PathLike[str]], out: str | os.PathLike[str], progress: Progress
) -> dict[str, Any]:
    """Keeps edges, but no certificates: those speak of one whole set of rows."""
    if not paths:
        raise InputError("merge needs at least one result file")
    with contextlib.ExitStack() as stack:
        writer = stack.enter_context(ResultWriter(out))
        snapshots = list(
            {each.path: each for each in (stack.enter_context(ResultReader(path)) for path in paths)}.values()
        )
        for reader in snapshots[1:]:
            require_same(reader, snapshots[0].subject, f"it cannot be merged with {snapshots[0].name}")
        if writer.path.exists() and all(reader.path != writer.path for reader in snapshots):
            raise InputError(f"{writer.name} exists; choose another --out, or list it among the files to merge")
        store, edges = Store(snapshots[0].subject), [np.empty((0, 3), np.int64)]
        store.options, store.remarks = snapshots[0].note("options"), {"stop_reason": "merged"}
        for reader in snapshots:
            store.history.include(History.from_json(reader.note("history")))
            if reader.note("options").get("index") != store.options.get("index"):
                store.options["index"] = None
            rows = []
            for block in reader.blocks():
                rows.append(store.catalogue.absorb(store.records(block)))
                progress.show(f"merging {reader.name}: {len(store.catalogue):,} distinct points")
            new_rows = np.concatenate([*rows, [-1]])  # so that -1, an unknown end, stays -1
            edges.append(new_rows[reader.tables().get(EDGES, edges[0])])
        joined = np.concatenate(edges)
        if len(joined):
            store.tables[EDGES] = joined[np.unique(joined[:, 0], return_index=True)[1]]
        writer.finish(store)
        return summarise(store) | {"file": writer.name}
