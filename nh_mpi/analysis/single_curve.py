"""One curve, step by step, for looking at."""

import os
import secrets
from pathlib import Path
from typing import Any

import numpy as np

from nh_mpi.analysis.outputs import output
from nh_mpi.compiled.arrays import Doubles
from nh_mpi.compiled.chance import Chance, reseed
from nh_mpi.compiled.vectors import padded_copy, zeros
from nh_mpi.errors import InputError
from nh_mpi.options import ANY_INDEX
from nh_mpi.problems.contract import Model
from nh_mpi.problems.parameters import real, whole
from nh_mpi.report import coordinate_names, counted, table
from nh_mpi.searching.calibration import calibrate
from nh_mpi.searching.moves import CURVE_RANDOM, Mover, draw_start
from nh_mpi.searching.points import SINGULAR
from nh_mpi.searching.sieve import Sieve
from nh_mpi.tracing import endings
from nh_mpi.tracing.crossings import MOST_GUESSES, find_guesses, polish_guess
from nh_mpi.tracing.curve import Curve, advance, begin, new_curve, set_out
from nh_mpi.tracing.system import CURVE_GROWTH, new_system

_LISTED = 40


class CurveTracer:
    def __init__(self, model: Model) -> None:
        self.model = calibrate(model)
        self.scale, self.sieve = np.array(self.model.space.scale), Sieve(self.model, False, (0, ANY_INDEX))
        system = new_system(self.model, self.sieve.routine, self.sieve.frame, CURVE_GROWTH)
        self.curve: Curve = new_curve(system, faithful=True)

    def random_start(self, seed: int) -> Doubles:
        """Start 0 of `--strategy random` with this seed."""
        mover = Mover(chance=Chance(), polisher=self.sieve.polisher, d=self.curve.d)
        reseed(mover.chance, seed, 0)
        draw_start(mover, CURVE_RANDOM)
        return (self.sieve.frame.origin + mover.polisher.x * self.sieve.frame.scale)[: len(self.scale)]

    def _crossing(self, u: float) -> dict[str, Any] | None:
        records = self.sieve.judge() if polish_guess(self.curve, self.sieve.polisher, u) else None
        if records is None:
            return None
        record = records[0]
        crossing = {"x": (record["x"] * self.scale).tolist(), "singular": bool(record["flags"] & SINGULAR)}
        return crossing | (
            {"energy": float(record["energy"]), "index": int(record["index"])} if self.model.potential else {}
        )

    def _leg(self, sense: float, path: list[tuple[float, float]], crossings: list[dict[str, Any]]) -> int:
        curve, guesses, length, ending = self.curve, zeros(MOST_GUESSES), 0.0, endings.GOING
        set_out(curve, sense)
        while ending == endings.GOING:
            ending = advance(curve)
            for u in guesses[: find_guesses(curve, guesses)]:
                crossing = self._crossing(u)
                if crossing and not (
                    crossings and crossing["x"] == crossings[-1]["x"]
                ):  # a touch is met from both sides
                    crossings.append({"s": sense * (length + u * curve.last)} | crossing)
            length += curve.last
            path.append((sense * length, curve.here.t / curve.start.t))
            self.sieve.routine.check()
        return ending

    def trace(self, start: Doubles) -> dict[str, Any]:
        frame = self.sieve.frame
        if not begin(self.curve, padded_copy((start - frame.origin[: len(start)]) / frame.scale[: len(start)]), False):
            self.sieve.routine.check()
            raise InputError(
                "no curve starts here: F or its Jacobian is not finite at this point, or F is already zero"
            )
        path, crossings, bifurcations = [(0.0, 1.0)], list[dict[str, Any]](), self.curve.bifurcations
        ends = [self._leg(1.0, path, crossings)]
        if not self.curve.came_home:
            ends.append(self._leg(-1.0, path, crossings))
        s, t = zip(*sorted(path), strict=True)
        return {
            "problem": self.model.title,
            "variables": coordinate_names(self.model.names, self.model.space.atoms),
            "start": start.tolist(),
            "endings": [endings.NAMES[each] for each in ends],
            "steps": len(path) - 1,
            "bifurcations": self.curve.bifurcations - bifurcations,
            "distinct": len({tuple(each["x"]) for each in crossings}),
            "crossings": sorted(crossings, key=lambda each: each["s"]),
            "s": list(s),
            "t": list(t),
        }


def trace_curve(model: Model, start: str | None, seed: str | None, max_steps: str | None) -> dict[str, Any]:
    given = (
        None
        if start is None
        else np.array([real("each number of --start", each) for each in start.strip("[]() ").replace(",", " ").split()])
    )
    if given is not None and len(given) != model.space.n:
        raise InputError(f"--start needs {counted(model.space.n, 'number')} for {model.title}, not {len(given)}")
    number = secrets.randbits(32) if seed is None else whole("seed", seed, 0, 2**63 - 1)
    most = None if max_steps is None else whole("max-steps", max_steps, 1, 10**8)
    tracer = CurveTracer(model)
    tracer.curve.max_steps = most or tracer.curve.max_steps
    return tracer.trace(tracer.random_start(number) if given is None else given) | {
        "seed": number if given is None else None
    }


def describe_curve(curve: dict[str, Any]) -> str:
    crossings, lines = curve["crossings"], []
    origin = "the given start" if curve["seed"] is None else f"a random start (seed {curve['seed']})"
    lines.append(
        f"{curve['problem']}: {counted(len(crossings), 'crossing')} ({curve['distinct']:,} distinct) from {origin}"
    )
    if crossings:
        numbers, width = (
            [name for name in ("s", "energy", "index") if name in crossings[0]],
            min(len(curve["start"]), 4),
        )
        rows = [
            [f"{value:.10g}" for value in (*(each[name] for name in numbers), *each["x"][:width])]
            + ["singular" * each["singular"]]
            for each in crossings[:_LISTED]
        ]
        lines += ["", *table([[*numbers, *curve["variables"][:width], ""], *rows])]
        lines += [f"  and {len(crossings) - _LISTED:,} more; --json has all"] * (len(crossings) > _LISTED)
    picks = np.unique(np.linspace(0, len(curve["s"]) - 1, 11).astype(int))
    lines += ["", *table([["s", "t"], *([f"{curve[name][k]:.5g}" for name in ("s", "t")] for k in picks)]), ""]
    ends = " and ".join(name.replace("_", " ") for name in curve["endings"])
    lines.append(
        f"{counted(curve['steps'], 'step')} over arc length s, "
        f"{counted(curve['bifurcations'], 'bifurcation')} passed; ended: {ends}"
    )
    return "\n".join(lines)


def save_curve(curve: dict[str, Any], out: str | os.PathLike[str]) -> None:
    if Path(out).suffix.lower() == ".csv":
        with output(out) as draft:
            np.savetxt(draft, np.column_stack([curve["s"], curve["t"]]), "%.17g", ",", header="s,t", comments="")
        return
    from nh_mpi.analysis.figures import ACCENT, INK, new_figure, save_figure

    figure = new_figure(8, 3.2, f"{curve['problem']}: one curve, {counted(len(curve['crossings']), 'crossing')}")
    axes = figure.subplots()
    axes.axhline(0, color="0.7", linewidth=0.8)
    axes.plot(curve["s"], curve["t"], color=INK, linewidth=0.7)
    axes.plot(
        [each["s"] for each in curve["crossings"]], np.zeros(len(curve["crossings"])), ".", color=ACCENT, markersize=4
    )
    # The ends may run off to infinity, and would flatten the part that matters.
    places = [0.0, *(each["s"] for each in curve["crossings"])]
    low, high = min(places), max(places)
    if low < high:
        inner = np.array(curve["t"])[(low <= np.array(curve["s"])) & (np.array(curve["s"]) <= high)]
        margin, reach = 0.05 * (high - low), 1.3 * np.abs(inner).max()
        axes.set(xlim=(low - margin, high + margin), ylim=(-reach, reach))
    axes.set(xlabel="arc length $s$", ylabel="$t$")
    save_figure(figure, out)
