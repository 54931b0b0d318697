"""The kinds of start. Each draws a point, and names the method that takes it from there."""

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.compiled.chance import Chance, add_noise, below, log_uniform
from nh_mpi.compiled.kernels import inlined, kernel
from nh_mpi.compiled.structs import Struct, struct_at
from nh_mpi.compiled.vectors import combine, copy, fill, normalise
from nh_mpi.problems.contract import VALUES, Model
from nh_mpi.problems.symmetry import keep_symmetry, transform
from nh_mpi.searching.points import SYMMETRIC, Point, point_at
from nh_mpi.searching.sampling import (
    change_locally,
    local_direction,
    patterned_point,
    project_at_random,
    random_point,
    recombine,
    shake,
    symmetric_point,
)
from nh_mpi.searching.sizes import choose_frame, draw_decades, draw_logarithms, resize, zoom
from nh_mpi.tracing.frames import to_frame
from nh_mpi.tracing.logarithmic import approach_in_logarithms
from nh_mpi.tracing.roots import Polisher, descend
from nh_mpi.tracing.system import System, evaluate, hold, weigh_equations

NAMES = (
    "curve_random",  # from a random start, as in the paper
    "curve_subspace",  # from a random start that has a symmetry
    "newton_random",
    "newton_subspace",
    "descent_random",  # downhill to a minimum
    "newton_pattern",  # from a start whose variables are alike: equal, of one sign, or on a smooth arc
    "newton_decades",  # from a start whose variables have any sizes, by steps that can cross decades
    "curve_decades",
    "newton_logarithmic",  # in the logarithms of the variables and of the equations' terms
    "curve_through",  # through a known point, with a random d
    "curve_local",  # ... with d on a few variables or pairs of atoms
    "curve_stiff",  # ... setting out in such a direction, not in the softest response to it
    "curve_symmetric",  # ... keeping one of the point's symmetries
    "newton_shaken",  # from a known point with noise
    "newton_local",  # ... with a few variables or one atom changed
    "newton_symmetric",  # ... with noise that keeps a symmetry, or projected on a subspace
    "newton_recombined",
    "newton_image",  # from a symmetry copy, when copies are stored one by one
    "descent_near",
    "zoom",  # from a known point, with a much finer or coarser step, or with some variables of another size
)
(
    CURVE_RANDOM,
    CURVE_SUBSPACE,
    NEWTON_RANDOM,
    NEWTON_SUBSPACE,
    DESCENT_RANDOM,
    NEWTON_PATTERN,
    NEWTON_DECADES,
    CURVE_DECADES,
    NEWTON_LOGARITHMIC,
    CURVE_THROUGH,
    CURVE_LOCAL,
    CURVE_STIFF,
    CURVE_SYMMETRIC,
    NEWTON_SHAKEN,
    NEWTON_LOCAL,
    NEWTON_SYMMETRIC,
    NEWTON_RECOMBINED,
    NEWTON_IMAGE,
    DESCENT_NEAR,
    ZOOM,
) = range(len(NAMES))
MOVES = len(NAMES)
FIRST_WITH_PARENT = CURVE_THROUGH

NOTHING, CURVE_FROM_START, CURVE_FROM_ROOT, NEWTON, ROAM = range(5)
_LOGARITHMIC_TRIES = 8  # most end at once, on signs that allow no root
_system_at = struct_at(System)


def usable_moves(model: Model, strategy: str, symmetry: bool, least_index: int) -> list[int]:
    if strategy != "auto":
        return [CURVE_RANDOM if strategy == "random" else NEWTON_RANDOM]
    space, unfit = model.space, set()
    if not space.generators and not space.atoms:
        unfit |= {CURVE_SUBSPACE, NEWTON_SUBSPACE, CURVE_SYMMETRIC, NEWTON_SYMMETRIC}
    if not model.potential or least_index > 0:
        unfit |= {DESCENT_RANDOM, DESCENT_NEAR}
    if not space.relative:
        unfit |= {NEWTON_PATTERN, NEWTON_DECADES, CURVE_DECADES, ZOOM}
    if space.n == 1 or not (model.new_ratios and model.new_ratios()):
        unfit.add(NEWTON_LOGARITHMIC)
    if space.n == 1:
        unfit.add(NEWTON_PATTERN)
    if space.atoms:
        unfit.add(NEWTON_RECOMBINED)
    if symmetry or not space.generators:
        unfit.add(NEWTON_IMAGE)
    return [move for move in range(MOVES) if move not in unfit]


class Mover(Struct):
    chance: Chance
    polisher: Polisher  # its x receives the start
    ratios: int  # the address of a `System` of the model's `new_ratios`
    d: Doubles  # receives the direction of a curve through a root
    parents: int  # the address of their records
    words: int  # in a record
    parent_count: int
    parent: int  # the number of the latest start's parent, or -1


@inlined
def parent_at(mover: Mover, k: int) -> Point:
    return point_at(mover.parents + 8 * mover.words * k)


@kernel
def _choose_parent(mover: Mover, move: int) -> int:
    choice = below(mover.chance, mover.parent_count)
    for _ in range(12):
        other = below(mover.chance, mover.parent_count)
        if move == DESCENT_NEAR and parent_at(mover, other).index < parent_at(mover, choice).index:
            choice = other
        if (move == CURVE_SYMMETRIC or move == NEWTON_SYMMETRIC) and parent_at(mover, other).flags & SYMMETRIC:
            return other
    return choice


@kernel
def _weigh(mover: Mover) -> None:
    if mover.polisher.system.frame.records.relative:
        weigh_equations(mover.polisher.system, mover.polisher.x)


@kernel
def _fresh_start(mover: Mover, move: int) -> int:
    polisher, chance, x = mover.polisher, mover.chance, mover.polisher.x
    geometry = polisher.system.geometry
    symmetric = move == CURVE_SUBSPACE or move == NEWTON_SUBSPACE
    if move == NEWTON_PATTERN:
        patterned_point(geometry, chance, x)
    elif not symmetric:
        random_point(geometry, chance, x)
    elif not symmetric_point(geometry, chance, x):
        return NOTHING
    _weigh(mover)
    if move == DESCENT_RANDOM:
        descend(polisher, 0.5 if geometry.atoms else 2.0, 100 + 2 * geometry.n)
    elif geometry.atoms:  # curves from raw packings almost never reach t = 0, so relax them to a random degree
        descend(polisher, 0.4, int(log_uniform(chance, 3.0, 15.0 if symmetric else 20.0 + 2.0 * geometry.n)))
        fill(geometry.n, mover.d, 0.0)
        add_noise(chance, geometry.n, mover.d, log_uniform(chance, 0.002, 0.02))
        if symmetric:
            keep_symmetry(geometry, chance, x, mover.d)
        combine(geometry.m, x, x, 1.0, mover.d)
    return CURVE_FROM_START if move <= CURVE_SUBSPACE else NEWTON


@kernel
def _new_direction(mover: Mover, move: int) -> int:
    system, chance, x, d = mover.polisher.system, mover.chance, mover.polisher.x, mover.d
    geometry, m = system.geometry, system.m
    _weigh(mover)
    if move == CURVE_THROUGH or (move != CURVE_LOCAL and below(chance, 2)):
        fill(system.n, d, 0.0)
        add_noise(chance, system.n, d, 1.0)
    else:
        local_direction(geometry, chance, x, d)
    if move == CURVE_SYMMETRIC:
        keep_symmetry(geometry, chance, x, d)
    if normalise(m, d) < 1e-9:
        return NOTHING
    if move == CURVE_STIFF:
        hold(system, x)
        combine(m, d, x, 1e-3, d)
        if not evaluate(system, d, VALUES):
            return NOTHING
        copy(m, d, system.f)
    return CURVE_FROM_ROOT


@kernel
def _perturb(mover: Mover, move: int) -> None:
    chance, x, d, geometry = mover.chance, mover.polisher.x, mover.d, mover.polisher.system.geometry
    if move == NEWTON_IMAGE:
        copy(geometry.m, d, x)
        transform(geometry, below(chance, geometry.order), x, d)
    elif move == NEWTON_RECOMBINED:
        to_frame(mover.polisher.system.frame, d, parent_at(mover, below(chance, mover.parent_count)).x)
        recombine(geometry, chance, x, d)
    elif move == NEWTON_SYMMETRIC and geometry.atoms == 0 and below(chance, 2):
        project_at_random(geometry, chance, x)
    elif move == NEWTON_LOCAL or (move == DESCENT_NEAR and below(chance, 2)):
        change_locally(geometry, chance, x)
        if geometry.atoms and move == NEWTON_LOCAL:
            descend(mover.polisher, 0.2, 1 + below(chance, 4))
    else:
        shake(geometry, chance, x, d)
        if move == NEWTON_SYMMETRIC:
            keep_symmetry(geometry, chance, x, d)
        combine(geometry.m, x, x, 1.5 if move == DESCENT_NEAR else 1.0, d)
    _weigh(mover)
    if move == DESCENT_NEAR:
        descend(mover.polisher, 0.5 if geometry.atoms else 2.0, 100 + 2 * geometry.n)


@kernel
def _sized_start(mover: Mover, move: int) -> int:
    chance, frame, x = mover.chance, mover.polisher.system.frame, mover.polisher.x
    if move != ZOOM:
        draw_decades(frame, chance, x)
        method = ROAM if move == NEWTON_DECADES else CURVE_FROM_START
    elif below(chance, 3):
        resize(frame, chance, x, parent_at(mover, mover.parent).x)
        method = ROAM if below(chance, 4) else CURVE_FROM_START
    else:
        zoom(frame, chance, x, parent_at(mover, mover.parent).x)
        method = CURVE_FROM_START
    if method != ROAM:
        _weigh(mover)
    return method


@kernel
def _logarithmic_start(mover: Mover) -> int:
    polisher, known = mover.polisher, parent_at(mover, below(mover.chance, mover.parent_count)).x
    for _ in range(_LOGARITHMIC_TRIES):
        draw_logarithms(polisher.system.frame, mover.chance, polisher.x, known, mover.parent_count > 0)
        polisher.iterations += 1
        if approach_in_logarithms(_system_at(mover.ratios), polisher.x):
            return ROAM
    return NOTHING


@kernel
def draw_start(mover: Mover, move: int) -> int:
    """Puts a start in `polisher.x`, and returns the method for it."""
    frame = mover.polisher.system.frame
    mover.parent = _choose_parent(mover, move) if move >= FIRST_WITH_PARENT else -1
    if move == NEWTON_LOGARITHMIC:
        return _logarithmic_start(mover)
    if move == NEWTON_DECADES or move == CURVE_DECADES or move == ZOOM:
        return _sized_start(mover, move)
    if frame.records.relative:
        example = mover.parent if mover.parent >= 0 else below(mover.chance, mover.parent_count)
        alike = move == CURVE_SUBSPACE or move == NEWTON_SUBSPACE or move == CURVE_SYMMETRIC
        alike |= move == NEWTON_SYMMETRIC or move == NEWTON_IMAGE
        choose_frame(frame, mover.chance, parent_at(mover, example).x, mover.parent_count > 0, mover.parent >= 0, alike)
    if mover.parent < 0:
        return _fresh_start(mover, move)
    to_frame(frame, mover.polisher.x, parent_at(mover, mover.parent).x)
    if move <= CURVE_SYMMETRIC:
        return _new_direction(mover, move)
    _perturb(mover, move)
    return NEWTON
