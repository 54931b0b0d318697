"""Users' ranges and declared symmetries, turned into a `Space` and checked."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.errors import InputError
from nh_mpi.problems.contract import Evaluator, Model
from nh_mpi.problems.parameters import in_brief, shortened
from nh_mpi.problems.space import Space, act, power_of_two

MAX_VARIABLES = 500
_WIDEST = 1e100


def _range(name: str, ends: Any) -> tuple[float, float]:
    try:
        if isinstance(ends, str) or any(isinstance(end, bool) for end in ends):
            raise TypeError
        low, high = (
            open_end if end is None else float(end) for end, open_end in zip(ends, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"the range of {name} must be two numbers, such as [-5, 5], not {shortened(ends)}") from None
    low, high = low if low > -_WIDEST or low != low else -math.inf, high if high < _WIDEST or high != high else math.inf
    if not high - low > 1e-100:
        raise InputError(f"the range of {name} must run from a lower to a higher number, not {shortened(ends)}")
    return low, high


def _scale(low: float, high: float) -> float:
    """An eighth of the range. A very wide one says little of the roots, so it counts as no range."""
    nearest = abs(min(max(0.0, low), high))
    return float(power_of_two((high - low) / 8 if high - low <= 1000 * max(1.0, nearest) else max(1.0, nearest)))


def box_space(
    names: Sequence[str], ranges: Sequence[Any], periodic: Sequence[int] = (), generators: Sequence[Sequence[int]] = ()
) -> Space:
    if not 1 <= len(names) <= MAX_VARIABLES:
        raise InputError(f"a problem needs from 1 to {MAX_VARIABLES} variables, not {len(names):,}")
    ends = [_range(name, each) for name, each in zip(names, ranges, strict=True)]
    for i in periodic:
        if ends[i][1] - ends[i][0] == math.inf:
            raise InputError(f"{names[i]} is periodic, so its range must be finite: it is one period")
    for number, generator in enumerate(generators, 1):
        if sorted(code >> 1 for code in generator) != list(range(len(names))):
            raise InputError(f"symmetry {number} is not a signed permutation: it must use each variable once")
        for i, code in enumerate(generator):
            low, high = ends[code >> 1]
            image = (-high, -low) if code & 1 else (low, high)
            if i in periodic:
                fits = code >> 1 in periodic and math.isclose(high - low, ends[i][1] - ends[i][0])
            else:
                fits = code >> 1 not in periodic and image == ends[i]
            if not fits:
                raise InputError(
                    f"symmetry {number} does not take the range of {names[code >> 1]} to that of {names[i]}"
                )
    lower, upper = zip(*ends, strict=True)
    scale = tuple(_scale(*((0.0, high - low) if i in periodic else (low, high))) for i, (low, high) in enumerate(ends))
    space = Space(lower, upper, scale, tuple(sorted(set(periodic))), tuple(map(tuple, generators)), relative=True)
    _ = space.group  # refuses one that is too large
    return space


def box_identity(space: Space) -> dict[str, Any]:
    """The part of a box that defines the problem, as it comes back from JSON."""
    lists = {name: list(getattr(space, name)) for name in ("lower", "upper", "periodic")}
    return lists | {"generators": [list(each) for each in space.generators]}


def sample_points(space: Space, count: int) -> Doubles:
    """The same points on every call, inside the ranges, most of them within a few scales of the origin."""
    random, lower, upper = np.random.default_rng(1), np.array(space.lower), np.array(space.upper)
    origin, reach = np.clip(0.0, lower, upper), 4 * np.array(space.scale)
    low, high = np.maximum(lower, origin - reach), np.minimum(upper, origin + reach)
    points = low + (high - low) * random.uniform(0.02, 0.98, (count, space.n))
    return origin + (points - origin) * np.resize([1.0, 0.3], count)[:, None]


def probes(space: Space, count: int) -> Doubles:
    """Fixed points at several scales. Result files know a Python function by its values at these, so they must stay."""
    points, origin = sample_points(space, count), np.clip(0.0, space.lower, space.upper)
    points[3::4] = origin + 0.03 * (points[3::4] - origin)
    return points


def _is_kept(before: Doubles, after: Doubles, potential: bool) -> bool:
    """Each row holds the energy, or F, at one point. Equations may mix, in one fixed linear way."""
    defined = np.isfinite(before).all(axis=1)
    a, b = before[defined], after[defined]
    if len(a) < len(before) / 8 or not np.isfinite(b).all():
        return False
    if potential:
        return bool(np.all(np.abs(a - b) <= 1e-10 * (np.abs(a) + np.median(np.abs(a)))))
    rows = np.abs(a).max(axis=1, keepdims=True) + 1e-3 * np.median(np.abs(a)) + 1e-300
    a, b = a / rows / np.abs(a / rows).max(axis=0, initial=1e-300), b / rows
    return bool(np.all(np.abs(a @ np.linalg.lstsq(a, b)[0] - b) <= 1e-9 * np.abs(b).max(axis=0)))


def check_symmetries(model: Model, extra_points: int) -> None:
    """At sample points. A narrow feature can hide between them, so `check_images` looks again at the roots."""
    space, evaluator = model.space, Evaluator(model)
    scale = np.where(space.periods, space.spans, space.scale)  # a step of one period must not swallow the point
    points = probes(
        dataclasses.replace(space, scale=tuple(scale)), 24 + extra_points + (0 if model.potential else 2 * space.n)
    )
    maps: dict[str, Any] = {f"symmetry {k}": functools.partial(act, g) for k, g in enumerate(space.generators, 1)}
    for i in space.periodic:
        maps[f"the period of {model.names[i]}"] = functools.partial(np.add, space.periods * np.eye(space.n)[i])

    for what, move in maps.items():
        pairs = np.array([(evaluator.primitive(x), evaluator.primitive(move(x))) for x in points])
        if not _is_kept(pairs[:, 0], pairs[:, 1], model.potential):
            raise InputError(f"{what} does not hold: it changes the {'potential' if model.potential else 'equations'}")


def is_near_root(evaluator: Evaluator, model: Model, x: Doubles) -> bool:
    """A loose test, for a calibrated model and a point that ought to be a root."""
    f, scale = evaluator.values(x)[1], np.array(model.space.scale)
    if not model.space.relative:
        if np.abs(f * np.array(model.weights)).max() <= 1e-6:
            return True
        return bool(np.all(np.abs(f) <= 1e-7 * np.abs(evaluator.slopes(x)[1]) @ (scale + np.abs(x))))
    for point in (x, np.where(np.abs(x) < 1e-14 * scale, 0.0, x)):  # release 0.1.0 left rounding in place of a zero
        f, jacobian = evaluator.slopes(point)
        allowed = 1e-7 * np.where(np.isfinite(jacobian), np.abs(jacobian), 0.0) @ np.abs(point)
        if np.all(np.abs(f) <= allowed) or np.all(np.abs(f) <= allowed + 100 * evaluator.noise(point)):
            return True
    return False


def check_images(evaluator: Evaluator, model: Model, root: Doubles) -> None:
    for k, generator in enumerate(model.space.generators, 1):
        if not is_near_root(evaluator, model, act(generator, root)):
            raise InputError(f"symmetry {k} does not hold: {in_brief(root)} is a root, but its image is not")
