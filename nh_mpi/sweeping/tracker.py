"""Follows one root, both ways, to the next fold, branch point or edge.

Wherever a step changes something that only such an event can change, it is taken back and halved. So the event is found
on the curve itself, and a jump to a neighbouring curve is undone.
"""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from nh_mpi.compiled.arrays import Doubles, Shorts
from nh_mpi.compiled.kernels import prepare
from nh_mpi.compiled.routines import EXACT_SLOPES, VALUES
from nh_mpi.models.contract import Evaluator, Model
from nh_mpi.models.stability import MOST_FOR_EIGENVALUES, count_negative, count_unstable
from nh_mpi.spaces.box.geometry import stabiliser_order
from nh_mpi.spaces.frames import new_frame
from nh_mpi.spaces.space import act
from nh_mpi.sweeping.branches import EDGE, LOOSE, RANGE, REGULAR_POINT, SINGULAR_POINT, Branch
from nh_mpi.sweeping.extended import SPAN, extended_model, set_parameter
from nh_mpi.tracing.curve import advance, correct, linearise, new_curve
from nh_mpi.tracing.system import CURVE_GROWTH, new_system
from nh_mpi.turns import Halted

_PARAMETER_STEP, _LONGEST_STEP = SPAN / 64, 0.25  # the latter for each variable, beside 1 + |x|
_RESOLUTION = 2e-10  # of a step beside an event
_STRAIGHT_STEP = 1e-2  # a shorter one is first tried along the tangent, where the symmetry is kept exactly
_KEPT_STEP = 1e-5  # shorter ones are not stored
_MOST_STEPS, _FURTHEST = 20_000, 1e8
_SYMMETRIC, _ON_EDGE = 1e-7, 1e-9
_SINGULAR = 1e-3  # an eigenvalue this much smaller than at the start is zero
_MOST_FOR_EIGENVALUES = 200  # variables, where they serve only to show a multiple crossing


class _Mark(NamedTuple):
    """What stays the same along a branch."""

    is_inside: bool
    rises: bool
    sign: float
    level: int
    symmetries: int


class _Station(NamedTuple):
    y: Doubles
    tangent: Doubles
    mark: _Mark
    energy: float
    residual: float


def displacements(model: Model, elements: Shorts, x: Doubles) -> Doubles:
    """How far each of these symmetries moves a scaled point."""
    apart, space = act(elements, x) - x, model.space
    if space.periodic:
        periods = space.periods / space.scale
        apart -= periods * np.round(apart / np.where(periods, periods, 1.0))
    return apart


class BranchTracker:
    def __init__(self, model: Model) -> None:
        space, self._model, self._evaluator = model.space, model, Evaluator(model)
        self.routine, self._n, self._scale = self._evaluator.routine, space.n, np.array(space.scale)
        extended = extended_model(model, self.routine)
        self._routine = extended.new_routine(extended.space)
        frame = new_frame(extended.space, extended.weights, None, extended.space.geometry(False))
        self._curve = new_curve(new_system(extended, self._routine, frame, CURVE_GROWTH), faithful=True)
        self._curve.control.may_jump, self._curve.d[space.n], self._curve.far = True, 1.0, _FURTHEST
        self._geometry: Any = space.geometry(True, framed=True)
        self._own = space.group[:1]  # the symmetries of the branch in hand
        self._lower = np.append(np.where(space.periods, -np.inf, space.lower / self._scale - _ON_EDGE), -1e-12)
        self._upper = np.append(np.where(space.periods, np.inf, space.upper / self._scale + _ON_EDGE), SPAN + 1e-12)
        # A symmetry makes eigenvalues cross in pairs, which the determinant does not show.
        self._by_eigenvalues = model.has_rates or bool(space.generators and space.n <= _MOST_FOR_EIGENVALUES)
        prepare(advance, linearise, correct)

    def _settle(self, y: Doubles) -> float:
        """Moves y onto the curve, and returns its likely error. Rounding may not break the branch's symmetry."""
        curve, knot, n, sizes = self._curve, self._curve.trial, self._n, list[float]()
        knot.x[: n + 1], knot.t = y, y[n]
        while len(sizes) < 6 and (not sizes or sizes[-1] > 1e-13 * (1 + np.abs(y).max())):
            if not linearise(curve, knot.x, EXACT_SLOPES):
                return math.nan
            correct(curve, knot)
            knot.x[:n] += displacements(self._model, self._own, knot.x[:n]).mean(axis=0)
            sizes.append(float(np.linalg.norm(knot.x[: n + 1] - y)))
            y[:] = knot.x[: n + 1]
        return sizes[-1] if len(sizes) < 6 else max(sizes[3:])

    def _station(self, y: Doubles, ahead: Doubles) -> _Station | None:
        """A point exactly on the curve, with its tangent on the side of `ahead`."""
        curve, n, y = self._curve, self._n, y.copy()
        if math.isnan(self._settle(y)):
            return None
        tangent = np.append(act(self._own, curve.z[:n]).mean(axis=0), curve.z[n])
        tangent /= math.copysign(np.linalg.norm(tangent), tangent @ ahead)
        sign, level = curve.system.sign, -1
        set_parameter(self._model, y[n])
        wants = EXACT_SLOPES if self._model.potential or self._by_eigenvalues else VALUES
        energy, f, jacobian = self._evaluator.everything(y[:n] * self._scale, wants)
        if not (np.isfinite(y).all() and np.isfinite(f).all()):
            return None
        with contextlib.suppress(np.linalg.LinAlgError):
            level = count_negative(jacobian) if self._model.potential else count_unstable(jacobian) if wants else -1
        is_inside = bool(np.all((self._lower <= y) & (y <= self._upper)))
        symmetries = stabiliser_order(self._geometry, y, _SYMMETRIC)
        return _Station(
            y, tangent, _Mark(is_inside, bool(tangent[n] > 0), sign, level, symmetries), energy, np.abs(f).max()
        )

    def _step(self, station: _Station, length: float) -> _Station | None:
        curve, n = self._curve, self._n
        if self.routine.halt[0]:
            raise Halted
        if length < _STRAIGHT_STEP * (1 + np.abs(station.y[:n]).max()):
            curve.step, curve.last, aim = 2 * length, length, station.y + length * station.tangent
            there = self._station(aim, station.tangent)
            if there and np.linalg.norm(there.y - aim) < 0.1 * length and there.tangent @ station.tangent > 0.9:
                return there
        curve.here.x[: n + 1], curve.here.tangent[: n + 1] = station.y, station.tangent
        curve.here.t, curve.here.slope = station.y[n], station.tangent[n]
        curve.step, curve.last, curve.steps, curve.t_scale = length, 0.0, 0, SPAN
        advance(curve)
        self.routine.check()
        if self.routine.halt[0]:
            raise Halted
        return self._station(curve.here.x[: n + 1].copy(), station.tangent) if curve.last else None

    def _softness(self, station: _Station) -> float:
        set_parameter(self._model, station.y[-1])
        jacobian = self._evaluator.slopes(station.y[:-1] * self._scale)[1]
        return np.abs(np.linalg.eigvals(jacobian.toarray() if self._model.sparsity else jacobian)).min()

    def _ending(self, first: _Station, last: _Station, beyond: _Station | None) -> int:
        if min(last.y[-1], SPAN - last.y[-1]) < 1e-8:
            return RANGE
        if (beyond and not beyond.mark.is_inside) or np.abs(last.y).max() > _FURTHEST:
            return EDGE
        if beyond is None:
            return LOOSE
        only_level = beyond.mark._replace(level=0) == last.mark._replace(level=0) and not self._model.potential
        is_regular = (
            only_level and self._n <= MOST_FOR_EIGENVALUES and self._softness(last) > _SINGULAR * self._softness(first)
        )
        return REGULAR_POINT if is_regular else SINGULAR_POINT

    def _leg(self, start: _Station) -> tuple[list[_Station], int]:
        stations, length, beyond = [start], 1e-3, None
        found, passed, gap = math.inf, 0.0, math.inf  # an event was seen so far ahead; the way since; what is left
        for _ in range(_MOST_STEPS):
            here = stations[-1]
            size = 1 + np.abs(here.y[:-1]).max()
            room = SPAN - here.y[-1] if here.mark.rises else here.y[-1]
            if gap < _RESOLUTION * size or size > _FURTHEST or room < 1e-12:
                break
            longest = min(_PARAMETER_STEP, room) / (abs(here.tangent[-1]) + 1e-300)
            length = min(length, gap / 2, longest, _LONGEST_STEP * size * math.sqrt(self._n))
            there = self._step(here, length)
            if there is None or there.mark != here.mark:
                beyond, passed = there or beyond, 0.0
                gap = found = min(length, self._curve.last or length) * (1.0 if there else 0.25)
                continue
            # Steps that add up to more than the gap have met no event: it was a jump.
            passed, length = passed + self._curve.last, self._curve.step
            gap, beyond = (math.inf, None) if passed > 1.2 * found else (max(found - passed, 0.3 * found), beyond)
            found = found if gap < math.inf else gap
            if len(stations) > 1 and np.linalg.norm(here.y - stations[-2].y) < _KEPT_STEP:
                stations.pop()
            stations.append(there)
        return stations, self._ending(start, stations[-1], beyond)

    def follow(self, seed: Doubles) -> Branch | None:
        """From a simple root, with its parameter last."""
        group, self._own = self._model.space.group, self._model.space.group[:1]
        blur = np.clip(1e3 * self._settle(x := seed.copy()), _SYMMETRIC, 1e-3) * (1 + np.abs(seed[:-1]).max())
        if math.isnan(blur):
            return None
        self._own = group[np.abs(displacements(self._model, group, x[:-1])).max(axis=1) <= blur]
        start = self._station(seed, np.eye(1, self._n + 1, self._n)[0])
        if not start or not np.abs(start.y - seed).max() < 1e-3 * (1 + np.abs(seed).max()):
            return None
        back = start._replace(tangent=-start.tangent, mark=start.mark._replace(rises=False))
        (falling, first_end), (rising, last_end) = self._leg(back), self._leg(start)
        stations = [*(each._replace(tangent=-each.tangent) for each in falling[:0:-1]), *rising]
        points, tangents, _, energy, residual = zip(*stations, strict=True)
        level = start.mark.level if self._model.potential or self._model.has_rates else -1
        copies = self._geometry.identified // start.mark.symmetries
        arrays = np.array(points), np.array(tangents), np.array(energy), np.array(residual)
        return Branch(*arrays, level, copies, (first_end, last_end)) if len(stations) > 1 else None
