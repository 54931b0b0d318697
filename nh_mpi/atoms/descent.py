"""Trust-region minimisation, whose short steps keep near the steepest-descent path."""

import contextlib

import numpy as np

from nh_mpi.atoms.quasi_newton import STEP, QuasiNewtonState
from nh_mpi.atoms.steps import (
    LEAST_CURVATURE,
    ConvergenceTest,
    PathAbandoned,
    require_low_and_intact,
    trust_region_step,
)
from nh_mpi.atoms.surface import CalculatorFailed
from nh_mpi.compiled.arrays import Doubles

_MOST_STEPS = 400
_OTHER_LENGTHS = (0.5, 2.0, 3.5)  # times a step at whose end the calculator fails


def step_around_failure(state: QuasiNewtonState, step: Doubles) -> None:
    """An SCF often fails only in a narrow band, where two states cross; so it stops short of that, or jumps it."""
    for factor in (1.0, *_OTHER_LENGTHS[:-1]):
        with contextlib.suppress(CalculatorFailed):
            state.move(factor * step)
            return
    state.move(_OTHER_LENGTHS[-1] * step)


def minimise(state: QuasiNewtonState, has_converged: ConvergenceTest) -> None:
    radius = state.longest_step / 2
    for _ in range(_MOST_STEPS):
        values, vectors = state.eigenpairs(0)
        gradient = vectors.T @ state.project_out_rigid(state.gradient)
        if has_converged(state, vectors @ (-gradient / np.maximum(np.abs(values), LEAST_CURVATURE))):
            return
        step, before = trust_region_step(np.abs(values), gradient, radius), state.energy
        step_around_failure(state, vectors @ step)
        require_low_and_intact(state, np.inf)
        if state.energy > before + state.surface.noise:
            radius = max(0.5 * np.linalg.norm(step), 0.02 * STEP)
        else:
            radius = min(1.3 * radius, state.longest_step)
    raise PathAbandoned("step_limit")
