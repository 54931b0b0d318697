"""A worker's inner loop: draw a start, follow it, collect the roots. It returns to Python in bounded slices."""

from nh_mpi.compiled.arrays import Doubles, Ints
from nh_mpi.compiled.chance import below, reseed, uniform
from nh_mpi.compiled.kernels import clock, kernel
from nh_mpi.compiled.structs import Struct, address_of
from nh_mpi.compiled.vectors import norm
from nh_mpi.searching.collector import DOUBTFUL, MOST_DOUBTS, NEW, REJECTED, Collector, collect
from nh_mpi.searching.moves import (
    CURVE_FROM_ROOT,
    FIRST_WITH_PARENT,
    MOVES,
    NEWTON,
    NOTHING,
    ROAM,
    Mover,
    draw_start,
    parent_at,
)
from nh_mpi.tracing.crossings import MOST_GUESSES, find_guesses, polish_guess
from nh_mpi.tracing.curve import Curve, advance, begin, set_out
from nh_mpi.tracing.endings import CLOSED, CUT_SHORT, GOING, LEFT_INDICES, UNDEFINED
from nh_mpi.tracing.roots import converge


class Explorer(Struct):
    curve: Curve
    mover: Mover
    collector: Collector
    guesses: Doubles
    adaptive: bool  # cut curves short, and limit Newton's steps
    steered: bool  # only some indices are wanted
    seed: int
    next_start: int
    last_start: int  # one past it
    batch: int  # return when this many rows are touched
    shares: Doubles  # (MOVES,) of the time
    debts: Doubles  # (MOVES,) seconds used over share; the least goes next
    # The start under way.
    move: int
    legs: int  # directions of its curve still to end
    patience: int  # steps that a curve may take without a new point
    idle: int
    slack: int  # how far the index may stray from the wanted ones
    leeway: int  # the same, for a curve that began further away
    start_index: int
    # Tallies, which Python reads and clears.
    seconds: Doubles  # (MOVES,)
    endings: Ints
    steps: int
    crossings: int


@kernel
def _choose_move(explorer: Explorer) -> int:
    best = -1
    for move in range(MOVES if explorer.mover.parent_count else FIRST_WITH_PARENT):
        if explorer.shares[move] > 0.0 and (best < 0 or explorer.debts[move] < explorer.debts[best]):
            best = move
    return best


@kernel
def _stray(explorer: Explorer, index: int) -> int:
    return max(explorer.collector.least_index - index, index - explorer.collector.most_index, 0)


@kernel
def _start_leg(explorer: Explorer, sense: float) -> None:
    set_out(explorer.curve, sense)
    explorer.idle, explorer.leeway = 0, _stray(explorer, explorer.start_index) + explorer.slack + 1


@kernel
def _take_start(explorer: Explorer) -> None:
    mover, collector, curve = explorer.mover, explorer.collector, explorer.curve
    polisher, chance, geometry = mover.polisher, mover.chance, curve.system.geometry
    reseed(chance, explorer.seed, explorer.next_start)
    explorer.move = collector.move = _choose_move(explorer)
    collector.stamp += 1
    before = polisher.iterations
    method = draw_start(mover, explorer.move)
    collector.parent = address_of(parent_at(mover, mover.parent)) if mover.parent >= 0 else 0
    if method == NEWTON:
        reach = 0.4 if geometry.atoms else 1.0 if explorer.adaptive else 1e100
        if converge(polisher, reach, 40 if explorer.adaptive else 100):
            explorer.crossings += 1
            collect(collector, False)
    elif method == ROAM:
        explorer.crossings += collect(collector, True) != REJECTED
    elif method != NOTHING and begin(curve, polisher.x, method == CURVE_FROM_ROOT):
        explorer.legs, explorer.start_index, explorer.slack = 2, curve.index, 1
        if explorer.adaptive:  # heavy tails: most curves get little rope, and a few get a great deal
            explorer.patience = int(min((20 + geometry.n) / uniform(chance) ** 0.8, 1e5))
            curve.far = min((10.0 + 3.0 * norm(geometry.m, polisher.x)) / uniform(chance) ** 3, 1e12)
            curve.margin = 0.1 / uniform(chance)
            explorer.slack = int(collector.least_index == collector.most_index or below(chance, 4) == 0)
        _start_leg(explorer, 1.0)
    elif method != NOTHING:
        explorer.endings[UNDEFINED] += 1
    explorer.steps += polisher.iterations - before


@kernel
def _take_step(explorer: Explorer) -> None:
    curve, polisher = explorer.curve, explorer.mover.polisher
    ending = advance(curve)
    explorer.steps += 1
    explorer.idle += 1
    for k in range(find_guesses(curve, explorer.guesses)):
        if polish_guess(curve, polisher, explorer.guesses[k]):
            explorer.crossings += 1
            outcome = collect(explorer.collector, False)
            if outcome == NEW or outcome == DOUBTFUL:
                explorer.idle = 0
    if ending == GOING and explorer.adaptive:
        stray = _stray(explorer, curve.index) if explorer.steered else 0
        explorer.leeway = min(explorer.leeway, stray + explorer.slack + int(stray > 0))
        if stray > explorer.leeway:
            ending = LEFT_INDICES
        elif explorer.idle > explorer.patience:
            ending = CUT_SHORT
    if ending != GOING and not curve.system.halt[0]:
        explorer.endings[ending] += 1
        # A loop that the curve only fell into leaves the other direction unseen.
        explorer.legs = 0 if ending == CLOSED and curve.came_home else explorer.legs - 1
        if explorer.legs:
            _start_leg(explorer, -1.0)


@kernel
def explore(explorer: Explorer, seconds: float) -> None:
    """Works until the time, the starts or the room for results run out, or `halt` is set."""
    collector, halt = explorer.collector, explorer.curve.system.halt
    now = clock()
    deadline = now + seconds
    while now < deadline and explorer.next_start < explorer.last_start:
        if collector.touched_count >= explorer.batch or collector.doubt_count > MOST_DOUBTS - 4 * MOST_GUESSES:
            return
        if explorer.legs == 0:
            _take_start(explorer)
        for _ in range(3):
            if explorer.legs:
                _take_step(explorer)
        if halt[0]:  # what was cut off is not finished
            return
        explorer.next_start += explorer.legs == 0
        spent = clock() - now
        now += spent
        explorer.seconds[explorer.move] += spent
        explorer.debts[explorer.move] += spent / max(explorer.shares[explorer.move], 1e-3)
