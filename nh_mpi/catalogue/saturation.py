"""How much is left, and when to stop. Both are evidence, never proof."""

import math
from typing import NamedTuple

import numpy as np

from nh_mpi.catalogue.catalogue import RARE, Catalogue
from nh_mpi.catalogue.history import History
from nh_mpi.options import Options

# The search goes on without a new point for at least this many steps (or seconds, where F is slow) ...
LEAST_QUIET_STEPS, LEAST_QUIET_SECONDS = 600_000, 4.0
# ... and for so many times the effort that the known points took: less if even the rarest was hit often.
PATIENCE, PATIENCE_WITH_RARE_POINTS = 2.0, 6.0
WRONG_SUM_FACTOR = 20.0
NO_SUM_FACTOR = 4.0  # on the least steps, where no index sum would betray a missing point


class Evidence(NamedTuple):
    unseen: float  # Chao's estimate from the points hit once and twice; a lower bound in expectation
    hit_once: int
    fewest_hits: int  # up to RARE
    index_sum: int | None  # None where the sum says nothing
    sum_is_off: bool


def weigh(catalogue: Catalogue, indices: tuple[int, int], expected_sum: int | None, top: float = math.inf) -> Evidence:
    by_hits = catalogue.by_hits_below(top)[indices[0] : indices[1] + 1].sum(axis=0)
    once, twice = int(by_hits[1]), int(by_hits[2])
    fewest = int(np.argmax(by_hits > 0)) if by_hits.any() else RARE
    whole = (
        indices[0] == 0 and indices[1] >= catalogue.classes - 1 and not catalogue.singular and not catalogue.uncertain
    )
    whole &= top == math.inf
    total = (
        int(catalogue.copies[::2].sum() - catalogue.copies[1::2].sum()) if whole and expected_sum is not None else None
    )
    return Evidence(once * (once - 1) / (2 * (twice + 1)), once, fewest, total, total not in (None, expected_sum))


def quietness(history: History, evidence: Evidence, n: int) -> float:
    """The effort since the last new point, as a share of what the stopping rule asks. At 1 the search is saturated."""
    now, then = history.effort, history.effort_at_news
    steps, patience = now.steps - then.steps, PATIENCE if evidence.fewest_hits >= RARE else PATIENCE_WITH_RARE_POINTS
    least_steps = LEAST_QUIET_STEPS * (NO_SUM_FACTOR if evidence.index_sum is None else 1.0)
    share = min(
        max(steps / least_steps, (now.seconds - then.seconds) / LEAST_QUIET_SECONDS),
        (now.starts - then.starts) / (200 + 20 * n),
        (steps + 1) / (patience * then.steps + 1),
    )
    return share / WRONG_SUM_FACTOR if evidence.sum_is_off else share


def limit_reached(options: Options, catalogue: Catalogue, history: History) -> str | None:
    """The `stop_reason` for a count that the user has set."""
    for reason, limit, count in (
        ("stop_at", options.stop_at, len(catalogue)),
        ("calls", options.max_calls, history.calls),
        ("starts", options.starts, history.starts),
    ):
        if limit is not None and count >= limit:
            return reason
    return None
