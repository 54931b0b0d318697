"""Why one direction of a curve ended."""

from nh_mpi.spaces.space import Space

ENDINGS = 12
(
    GOING, CLOSED, DIVERGED, OUTSIDE, UNDEFINED, STALLED, STEP_LIMIT, LEFT_INDICES, CUT_SHORT, LEFT_WINDOW, SADDLE,
    LEFT_OUT,
) = range(ENDINGS)  # fmt: skip


def ending_names(space: Space) -> tuple[str, ...]:
    limits = "step_limit", "left_indices", "cut_short", "left_window"
    return "", "closed", "diverged", space.leaving, "undefined", "stalled", *limits, "saddle", "singular_and_left_out"
