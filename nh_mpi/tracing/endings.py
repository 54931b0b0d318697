"""Why one direction of a curve ended."""

GOING = 0
CLOSED = 1
DIVERGED = 2
LEFT_RANGE = 3
DISSOCIATED = 4
UNDEFINED = 5
STALLED = 6
STEP_LIMIT = 7
LEFT_INDICES = 8
CUT_SHORT = 9

NAMES = {
    CLOSED: "closed",
    DIVERGED: "diverged",
    LEFT_RANGE: "left_range",
    DISSOCIATED: "dissociated",
    UNDEFINED: "undefined",
    STALLED: "stalled",
    STEP_LIMIT: "step_limit",
    LEFT_INDICES: "left_indices",
    CUT_SHORT: "cut_short",
}
