"""Finds the sizes of a user's variables and equations, by a few runs of Newton's method from starts of all sizes."""

import dataclasses
import time

import numpy as np

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.problems.boxes import sample_points
from nh_mpi.problems.contract import Evaluator, Model
from nh_mpi.problems.space import Space, power_of_two

_STARTS, _ITERATIONS = 16, 80
_BUDGET = 1.0  # seconds; only a slow function meets it
_TOLERATED = 200.0  # a scale within this factor of the roots' size is left alone


def _newton(evaluator: Evaluator, x: Doubles, deadline: float) -> Doubles | None:
    for _ in range(_ITERATIONS):
        f, jacobian = evaluator.slopes(x)
        try:
            step = np.linalg.solve(jacobian, f)
        except np.linalg.LinAlgError:
            return None
        x = x - step
        if not np.abs(x).max() < 1e60 or time.monotonic() > deadline:
            return None
        if np.all(np.abs(step) <= 1e-9 * np.abs(x) + 1e-15 * np.abs(x).max()):
            return x
    return None


def _needs_finer_scale(evaluator: Evaluator, root: Doubles, i: int, scale: float) -> bool:
    """A small coordinate may be a zero with rounding. It matters if F is linear only on that small a scale."""
    jacobian = evaluator.slopes(root)[1]

    def is_linear(distance: float) -> bool:
        moved = evaluator.values(root + distance * (np.arange(len(root)) == i))[1]
        return bool(
            np.linalg.norm(moved - distance * jacobian[:, i]) < 0.1 * abs(distance) * np.linalg.norm(jacobian[:, i])
        )

    return is_linear(0.02 * root[i]) and is_linear(-0.02 * root[i]) and not is_linear(scale / _TOLERATED)


def _pilot_sizes(evaluator: Evaluator, space: Space, deadline: float) -> Doubles:
    """(roots, n): each root's coordinates in units of the scale, or 1 where that scale will do."""
    random, scale, sizes = np.random.default_rng(2), np.array(space.scale), []
    for k, start in enumerate(sample_points(space, _STARTS)):
        wild = start * 10 ** random.uniform(-6, 6, 1 if k % 2 else space.n) if k >= 4 else start
        root = _newton(evaluator, np.clip(wild, space.lower, space.upper), deadline)
        if root is not None and np.all((space.lower <= root) & (root <= space.upper)):
            size = np.abs(root) / scale
            for i in np.flatnonzero(size < 1 / _TOLERATED).tolist():
                size[i] = size[i] if size[i] > 1e-60 and _needs_finer_scale(evaluator, root, i, scale[i]) else 1.0
            sizes.append(size)
            if np.all((size >= 1 / _TOLERATED) & (size <= _TOLERATED)):
                break
        if time.monotonic() > deadline:
            break
    return np.array(sizes or [np.ones(space.n)])


def _scales(sizes: Doubles, space: Space) -> Doubles:
    least, most, width = sizes.min(axis=0), sizes.max(axis=0), np.subtract(space.upper, space.lower)
    factor = np.where(least > _TOLERATED, least, np.where(least < 1 / _TOLERATED, np.maximum(least, 1e-4 * most), 1.0))
    factor[list(space.periodic)] = 1.0
    scale = np.minimum(factor * space.scale, np.maximum(width / 8, space.scale))
    return power_of_two(scale[space.group >> 1].min(axis=0))  # variables that a symmetry exchanges share one scale


def calibrate(model: Model) -> Model:
    if model.weights is not None:
        return model
    with np.errstate(all="ignore"):
        evaluator, deadline = Evaluator(model), time.monotonic() + _BUDGET
        scale = _scales(_pilot_sizes(evaluator, model.space, deadline), model.space)
        space = dataclasses.replace(model.space, scale=tuple(scale.tolist()))
        rows = []
        for x in sample_points(space, 8):
            slopes = evaluator.slopes(x)[1] * scale * (scale[:, None] if model.potential else 1.0)
            rows.append(np.nan_to_num(np.abs(slopes), nan=0.0, posinf=0.0).max(axis=1))
            if time.monotonic() > deadline:
                break
        typical = np.quantile(rows, 0.6, axis=0)
        typical = np.full(space.n, typical.max()) / scale if model.potential else typical
        weights = np.where((typical > 1e-200) & (typical < 1e200), 1 / typical, scale if model.potential else 1.0)
    return dataclasses.replace(model, space=space, weights=tuple(power_of_two(weights).tolist()))
