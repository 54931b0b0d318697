"""Why one direction of a curve ended."""

from nh_mpi.spaces.space import Space

ENDINGS = 9
GOING, CLOSED, DIVERGED, OUTSIDE, UNDEFINED, STALLED, STEP_LIMIT, LEFT_INDICES, CUT_SHORT = range(ENDINGS)


def ending_names(space: Space) -> tuple[str, ...]:
    return "", "closed", "diverged", space.leaving, "undefined", "stalled", "step_limit", "left_indices", "cut_short"
