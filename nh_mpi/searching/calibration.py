"""Guesses the sizes of a user's variables where their ranges say little, from a few roots. It never reads a clock.

No verdict rests on the guess, and the search tries other sizes too. It only decides where most starts go.
"""

import dataclasses

import numpy as np

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.compiled.chance import Chance, reseed
from nh_mpi.problems.boxes import sample_points
from nh_mpi.problems.contract import SLOPES, Evaluator, Model
from nh_mpi.problems.geometry import new_geometry
from nh_mpi.problems.space import Space, power_of_two
from nh_mpi.searching.sizes import draw_decades
from nh_mpi.tracing.frames import from_frame, new_frame
from nh_mpi.tracing.refining import find_noise, is_simple, new_refiner, refine

# The trials end after so many Newton steps, or calls of a Python function, or roots that have a size.
_MOST_STEPS, _MOST_CALLS, _MOST_ROOTS = 20_000, 3000, 5
_TOLERATED = 200.0  # a scale within this factor of the roots' size is left alone
_UNITS_RANGE = 1e12  # scales; a range this wide is more likely in other units than a stand-in for infinity


def _is_vague(space: Space) -> np.ndarray:
    return np.subtract(space.upper, space.lower) > 16 * np.array(space.scale)


def _root_sizes(model: Model) -> Doubles:
    """(roots, n) in units of the scale, with NaN for a zero. Simple roots, if it meets any."""
    space, routine, chance = model.space, model.new_routine(model.space), Chance()
    records, n = new_geometry(space, False), space.n
    refiner = new_refiner(model, routine, records)
    frame, x = new_frame(dataclasses.replace(model, weights=space.scale), routine, records), refiner.x
    wide = dataclasses.replace(space, scale=tuple(space.spans))
    plain = np.stack([sample_points(each, 4) for each in (space, wide)], axis=1).reshape(-1, n) / space.scale
    simple, others, start = list[Doubles](), list[Doubles](), 0
    while refiner.iterations * max(1, n * n / 100) < _MOST_STEPS and routine.calls < _MOST_CALLS:
        if start < len(plain):
            x[:n] = plain[start]
        else:
            reseed(chance, 0, start)
            draw_decades(frame, chance, x)
            from_frame(frame, x, x)
        start += 1
        found = refine(refiner, 30, True) and refine(refiner, 8, False) and find_noise(refiner)
        routine.check()
        if found and np.all((records.lower <= x[:n]) & (x[:n] <= records.upper)):
            is_sized = is_simple(refiner)
            sizes = np.where(np.abs(x[:n]) > (refiner.error[:n] if is_sized else 0.0), np.abs(x[:n]), np.nan)
            if not np.isnan(sizes).all():
                (simple if is_sized else others).append(sizes)
                ordinary = is_sized and not np.any((sizes < 1 / _TOLERATED) | (sizes > _TOLERATED))
                if ordinary and not np.isnan(sizes[_is_vague(space)]).any() or len(simple) == _MOST_ROOTS:
                    break
    return np.reshape(simple or others, (-1, n))


def _scales(model: Model) -> Doubles:
    space = model.space
    scale, vague = np.array(space.scale), _is_vague(space)
    if vague.any():
        for i, sizes in enumerate(_root_sizes(model).T):
            sizes = np.sort(sizes[sizes > 0])
            if not vague[i]:
                continue
            if i in space.periodic or (not len(sizes) and space.spans[i] > _UNITS_RANGE * scale[i]):
                scale[i] = space.spans[i]
            elif len(sizes) and not np.any((sizes >= 1 / _TOLERATED) & (sizes <= _TOLERATED)):
                scale[i] = min(scale[i] * sizes[len(sizes) // 2], (space.upper[i] - space.lower[i]) / 8)
    return power_of_two(scale[space.group >> 1].max(axis=0))  # variables that a symmetry exchanges share one scale


def calibrate(model: Model) -> Model:
    if model.weights is not None:
        return model
    with np.errstate(all="ignore"):
        scale = _scales(model)
        model = dataclasses.replace(model, space=dataclasses.replace(model.space, scale=tuple(scale.tolist())))
        evaluator, rows = Evaluator(model), []
        for x in sample_points(model.space, 3):
            slopes = evaluator.slopes(x, SLOPES)[1] * scale * (scale[:, None] if model.potential else 1.0)
            rows.append(np.nan_to_num(np.abs(slopes), nan=0.0, posinf=0.0).max(axis=1))
        typical = np.median(rows, axis=0)
        typical = np.full(len(scale), typical.max()) / scale if model.potential else typical
        weights = np.where((typical > 1e-200) & (typical < 1e200), 1 / typical, scale if model.potential else 1.0)
    return dataclasses.replace(model, weights=tuple(power_of_two(weights).tolist()))
