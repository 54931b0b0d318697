"""The summary that a file carries, so that `show` need not read the points."""

from typing import Any

import numpy as np

from nh_mpi.options import ANY_INDEX
from nh_mpi.searching.saturation import weigh
from nh_mpi.storage.holdings import Holdings
from nh_mpi.storage.layout import CERTIFIED, EDGES, REVISION, VERDICTS, Subject

LISTED_POINTS = 30  # a result this small is listed in its summary
LISTED_VARIABLES = 4  # of a lattice or a cluster, whose coordinates say less than its table of indices


def _is_listed(subject: Subject) -> bool:
    return subject.space.relative or subject.space.n <= LISTED_VARIABLES


def _rank(point: dict[str, Any]) -> list[float]:
    """Values that agree in the digits shown count as equal, so that the next one decides."""
    return [point.get("index", 0), *(float(f"{value:.9e}") for value in (point.get("energy", 0.0), *point["x"]))]


def _listing(holdings: Holdings) -> list[dict[str, Any]] | None:
    subject, count = holdings.subject, len(holdings.census)
    if count > LISTED_POINTS or not _is_listed(subject):
        return None
    shown = [name for name in ("x", "energy", "index", "copies", "singular") if name in subject.columns]
    points: list[dict[str, Any]] = [
        {name: block[name][k].tolist() for name in shown}
        for block in holdings.blocks(0, count)
        for k in range(len(block["x"]))
    ]
    return sorted(points, key=_rank)


def _analysis(holdings: Holdings) -> dict[str, int]:
    tables, done = holdings.tables, {}
    if VERDICTS in tables:
        done["certified"] = int(np.sum(tables[VERDICTS] == CERTIFIED))
    if REVISION in tables:
        done["certificate_revision"] = int(tables[REVISION][0])
    if EDGES in tables:
        done["connected"] = int(np.sum(tables[EDGES].min(axis=1) >= 0))
    return done


def summarise(holdings: Holdings) -> dict[str, Any]:
    subject, history, counts = holdings.subject, holdings.history, holdings.census.counts
    low, high = holdings.options.get("index") or (0, ANY_INDEX)
    evidence = weigh(holdings.census, (low, high), subject.index_sum)
    by_index = np.trim_zeros(counts.distinct, "b").tolist() if subject.potential else []
    cluster, found = bool(subject.space.atoms), len(holdings.census) > 0
    return (
        {
            "problem": subject.title,
            "distinct": len(holdings.census),
            "total": None if cluster else int(counts.copies.sum()),
            "by_index": by_index,
            "total_by_index": None if cluster else counts.copies[: len(by_index)].tolist(),
            "potential": subject.potential,
            "lowest_energy": counts.lowest_energy if subject.potential and found else None,
            "largest_residual": counts.largest_residual if found else None,
            "singular": counts.singular,
            "index_uncertain": counts.uncertain,
            "not_isolated": history.continua,
            "variables": list(subject.names) if _is_listed(subject) else None,
            "points": _listing(holdings),
            "unseen_estimate": evidence.unseen,
            "hit_once": evidence.hit_once,
            "index_sum": evidence.index_sum,
            "expected_index_sum": subject.index_sum,
            "strategy": holdings.options.get("strategy"),
            "index_range": holdings.options.get("index"),
            "seed": holdings.options.get("seed"),
            "starts": history.starts,
            "steps": history.steps,
            "crossings": history.crossings,
            "function_calls": history.calls or None,
            "starts_since_new_point": history.effort.starts - history.effort_at_news.starts,
            "search_seconds": history.search_seconds,
            "curve_endings": dict((+history.endings).most_common()),
            "moves": {
                name: {"seconds": seconds, "new_points": history.move_points[name]}
                for name, seconds in history.move_seconds.items()
            },
        }
        | holdings.remarks
        | _analysis(holdings)
    )
