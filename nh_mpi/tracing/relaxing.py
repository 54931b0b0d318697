"""Steps that need no Hessian: L-BFGS downhill, and the lowest mode from differences of the gradient."""

import math

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.compiled.kernels import inlined, kernel
from nh_mpi.compiled.routines import VALUES
from nh_mpi.compiled.structs import Struct, offset
from nh_mpi.compiled.vectors import EPSILON, combine, copy, dot, fill, multiply, norm, normalise, zeros
from nh_mpi.spaces.geometry import zero_modes
from nh_mpi.tracing.roots import Polisher
from nh_mpi.tracing.system import System, evaluate

LEAST_VARIABLES = 48  # from here on, a factorisation costs as much as very many gradients
_MEMORY = 6
_BACKTRACKS = 8
_PROBE = 1e-6


class Relaxer(Struct):
    system: System
    x: Doubles
    gradient: Doubles
    energy: float
    calls: int  # ever
    mode: Doubles  # of unit length
    # L-BFGS.
    steps: Doubles  # (_MEMORY, m)
    changes: Doubles  # (_MEMORY, m) of the gradient
    reciprocals: Doubles  # (_MEMORY,) of their products
    shares: Doubles  # (_MEMORY,)
    learnt: int  # pairs
    compliance: float
    # Working space.
    step: Doubles
    trial: Doubles
    other: Doubles
    image: Doubles


def new_relaxer(polisher: Polisher) -> Relaxer:
    """It moves the polisher's x."""
    m = polisher.system.m
    return Relaxer(
        system=polisher.system,
        x=polisher.x,
        **{name: zeros(m) for name in ("gradient", "mode", "step", "trial", "other", "image")},
        **{name: zeros(_MEMORY * m) for name in ("steps", "changes")},
        **{name: zeros(_MEMORY) for name in ("reciprocals", "shares")},
    )


@kernel
def probe(relaxer: Relaxer, x: Doubles) -> bool:
    relaxer.calls += 1
    relaxer.system.held = 0
    return evaluate(relaxer.system, x, VALUES)


@kernel
def arrive(relaxer: Relaxer, afresh: bool) -> bool:
    """After a change of x."""
    system = relaxer.system
    if afresh:
        relaxer.learnt, relaxer.compliance = 0, 0.2 / system.geometry.stiffness
    finite = probe(relaxer, relaxer.x)
    copy(system.m, relaxer.gradient, system.f)
    relaxer.energy = system.energy
    return finite


@inlined
def _take_out(m: int, vector: Doubles, unit: Doubles) -> None:
    combine(m, vector, vector, -dot(m, vector, unit), unit)


@inlined
def _find_step(relaxer: Relaxer, step: Doubles) -> None:
    """Turns a gradient into the inverse Hessian times it, by Nocedal's two loops."""
    m, first = relaxer.system.m, max(relaxer.learnt - _MEMORY, 0)
    for k in range(relaxer.learnt - 1, first - 1, -1):
        at = k % _MEMORY
        relaxer.shares[at] = relaxer.reciprocals[at] * dot(m, offset(relaxer.steps, at * m), step)
        combine(m, step, step, -relaxer.shares[at], offset(relaxer.changes, at * m))
    multiply(m, step, relaxer.compliance, step)
    for k in range(first, relaxer.learnt):
        at = k % _MEMORY
        share = relaxer.shares[at] - relaxer.reciprocals[at] * dot(m, offset(relaxer.changes, at * m), step)
        combine(m, step, step, share, offset(relaxer.steps, at * m))


@kernel
def relax(relaxer: Relaxer, steps: int, reach: float, tolerance: float, across: bool) -> bool:
    """Lowers the energy, if `across` at right angles to the mode. True at a force of `tolerance` stiffnesses."""
    system, m, step, change = relaxer.system, relaxer.system.m, relaxer.step, relaxer.other
    for _ in range(steps):
        copy(m, step, relaxer.gradient)
        if across:
            _take_out(m, step, relaxer.mode)
        if norm(m, step) < tolerance * system.geometry.stiffness:
            return True
        _find_step(relaxer, step)
        if across:
            _take_out(m, step, relaxer.mode)
        share, tries = -min(1.0, reach / norm(m, step)), 0
        while True:
            combine(m, relaxer.trial, relaxer.x, share, step)
            if probe(relaxer, relaxer.trial) and system.energy <= relaxer.energy + 8.0 * EPSILON * abs(relaxer.energy):
                break
            share, tries = 0.25 * share, tries + 1
            if tries == _BACKTRACKS or system.halt[0]:
                return False
        combine(m, change, system.f, -1.0, relaxer.gradient)
        if across:
            _take_out(m, change, relaxer.mode)
        product = share * dot(m, step, change)
        if product > 0.0:
            at = relaxer.learnt % _MEMORY
            multiply(m, offset(relaxer.steps, at * m), share, step)
            copy(m, offset(relaxer.changes, at * m), change)
            relaxer.reciprocals[at], relaxer.compliance = 1.0 / product, product / dot(m, change, change)
            relaxer.learnt += 1
        else:  # the surface bends down here
            relaxer.learnt, relaxer.compliance = 0, 2.0 * relaxer.compliance
        copy(m, relaxer.x, relaxer.trial)
        copy(m, relaxer.gradient, system.f)
        relaxer.energy = system.energy
    return False


@kernel
def make_internal(relaxer: Relaxer, vector: Doubles, rigid: int) -> float:
    """Takes the first so many of the system's zero modes out of a vector, and normalises it."""
    m = relaxer.system.m
    for k in range(rigid):
        _take_out(m, vector, offset(relaxer.system.modes, k * m))
    return normalise(m, vector)


@kernel
def hessian_times(relaxer: Relaxer, out: Doubles, unit: Doubles) -> None:
    m = relaxer.system.m
    combine(m, relaxer.trial, relaxer.x, _PROBE, unit)
    probe(relaxer, relaxer.trial)
    combine(m, out, relaxer.system.f, -1.0, relaxer.gradient)
    multiply(m, out, 1.0 / _PROBE, out)


@kernel
def soften_mode(relaxer: Relaxer, turns: int, tolerance: float) -> float:
    """Turns the mode towards the lowest, by conjugate gradients on its curvature. Returns that curvature."""
    system, m, mode, image = relaxer.system, relaxer.system.m, relaxer.mode, relaxer.image
    way, work, rigid = relaxer.step, relaxer.other, zero_modes(system.geometry, relaxer.x, system.modes)
    make_internal(relaxer, mode, rigid)
    hessian_times(relaxer, image, mode)
    fill(m, way, 0.0)
    curvature, last, length = dot(m, mode, image), math.inf, 0.0
    for _ in range(turns):
        combine(m, work, image, -curvature, mode)
        residual = norm(m, work)
        if not residual > tolerance * abs(curvature):
            break
        combine(m, way, work, length * (residual / last) ** 2, way)
        _take_out(m, way, mode)
        last, length = residual, make_internal(relaxer, way, rigid)
        hessian_times(relaxer, work, way)
        angle = 0.5 * math.atan2(-2.0 * dot(m, way, image), dot(m, way, work) - curvature)
        cosine, sine = math.cos(angle), math.sin(angle)
        multiply(m, image, cosine, image)
        combine(m, image, image, sine, work)
        multiply(m, work, cosine, mode)
        multiply(m, mode, -sine, mode)
        combine(m, work, work, sine, way)
        combine(m, way, mode, cosine, way)
        copy(m, mode, work)
        curvature = dot(m, mode, image)
    return curvature
