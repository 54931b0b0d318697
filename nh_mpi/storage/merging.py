"""The union of several runs of one problem."""

import contextlib
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from nh_mpi.errors import InputError
from nh_mpi.progress import Progress
from nh_mpi.searching.history import History
from nh_mpi.storage.archive import Archive
from nh_mpi.storage.holdings import Holdings, require_same
from nh_mpi.storage.layout import EDGES
from nh_mpi.storage.snapshot import Snapshot
from nh_mpi.storage.summary import summarise


def merge_files(
    paths: Sequence[str | os.PathLike[str]], out: str | os.PathLike[str], progress: Progress
) -> dict[str, Any]:
    """Keeps edges, but no certificates: those speak of one whole set of rows."""
    if not paths:
        raise InputError("merge needs at least one result file")
    with contextlib.ExitStack() as stack:
        archive = stack.enter_context(Archive(out))
        snapshots = list({each.path: each for each in (stack.enter_context(Snapshot(path)) for path in paths)}.values())
        for snapshot in snapshots[1:]:
            require_same(snapshot, snapshots[0].subject, f"it cannot be merged with {snapshots[0].name}")
        if archive.path.exists() and all(snapshot.path != archive.path for snapshot in snapshots):
            raise InputError(f"{archive.name} exists; choose another --out, or list it among the files to merge")
        holdings, edges = Holdings(snapshots[0].subject), [np.empty((0, 3), np.int64)]
        holdings.options, holdings.remarks = snapshots[0].note("options"), {"stop_reason": "merged"}
        for snapshot in snapshots:
            holdings.history.include(History.from_json(snapshot.note("history")))
            if snapshot.note("options").get("index") != holdings.options.get("index"):
                holdings.options["index"] = None
            rows = []
            for block in snapshot.blocks():
                rows.append(holdings.census.absorb(holdings.records(block)))
                progress.show(f"merging {snapshot.name}: {len(holdings.census):,} distinct points")
            new_rows = np.concatenate([*rows, [-1]])  # so that -1, an unknown end, stays -1
            edges.append(new_rows[snapshot.tables().get(EDGES, edges[0])])
        joined = np.concatenate(edges)
        if len(joined):
            holdings.tables[EDGES] = joined[np.unique(joined[:, 0], return_index=True)[1]]
        archive.finish(holdings)
        return summarise(holdings) | {"file": archive.name}
