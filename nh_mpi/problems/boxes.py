"""Users' ranges and declared symmetries, turned into a `Space` and checked."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.errors import InputError
from nh_mpi.problems.contract import Evaluator, Model
from nh_mpi.problems.parameters import shortened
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
    space = Space(lower, upper, scale, tuple(sorted(set(periodic))), tuple(map(tuple, generators)))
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


def _agree(a: Doubles, b: Doubles, tolerance: float) -> bool:
    return bool(np.all(np.abs(a - b) <= tolerance * np.abs(a).max(axis=0, initial=0.0) + 1e-300))


def check_symmetries(model: Model) -> None:
    """A map is a symmetry if it keeps the energy or, for equations, mixes them in one fixed linear way."""
    space = model.space
    if not space.generators and not space.periodic:
        return
    evaluator = Evaluator(model)
    points = sample_points(space, 12 if model.potential else 2 * space.n + 12)

    def observe(places: Doubles) -> Doubles:
        values = [evaluator.values(x) for x in places]
        return np.array([[energy] if model.potential else f for energy, f in values])

    images = {f"symmetry {k}": np.array([act(each, x) for x in points]) for k, each in enumerate(space.generators, 1)}
    images |= {
        f"the period of {model.names[i]}": points + space.periods * (np.arange(space.n) == i) for i in space.periodic
    }
    before = observe(points)
    for what, moved in images.items():
        after = observe(moved)
        defined = np.isfinite(before).all(axis=1)
        a, b = before[defined], after[defined]
        if np.isfinite(b).all() and not model.potential:
            rows = np.abs(a).max(axis=1, keepdims=True, initial=1e-300)
            a, b = a / rows / np.abs(a / rows).max(axis=0, initial=1e-300), b / rows
            a = a @ np.linalg.lstsq(a, b)[0]
        if len(a) < len(points) / 4 or not _agree(b, a, 1e-9):
            raise InputError(f"{what} does not hold: it changes the {'potential' if model.potential else 'equations'}")
