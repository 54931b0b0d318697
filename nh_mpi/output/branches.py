"""The bifurcation diagram of a sweep."""

from typing import Any

import numpy as np

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.errors import InputError, import_extra
from nh_mpi.output.figures import INK, new_figure, say_empty
from nh_mpi.storage.layout import BRANCH_ENDS
from nh_mpi.storage.reader import ResultReader
from nh_mpi.text import counted

_MARKS = {
    "folds": ("o", "fold"),
    "branch_points": ("s", "branch point"),
    "hopf_points": ("D", "Hopf point"),
    "loose_ends": ("X", "loose end"),
}
_MOST_IN_LEGEND = 8


def _heights(reader: ResultReader, x: Doubles) -> tuple[Doubles, str]:
    """The first of a few variables, or else a size that all copies of a point share."""
    space = reader.subject.space
    if x.shape[1] <= 3 and not space.generators and not space.periodic:
        return x[:, 0], reader.subject.names[0]
    periods = space.periods[:-1]
    x = x - periods * np.round(x / np.where(periods, periods, 1.0))
    return np.sqrt(np.mean(x**2, axis=1)), "root mean square of the variables"


def draw_branches(reader: ResultReader, _: Any) -> Any:
    subject, summary = reader.subject, reader.summary
    if not subject.is_sweep:
        raise InputError(f"{reader.name} holds no branches: they come from `sweep`")
    figure = new_figure(7.5, 6.2, f"{subject.title}: {counted(summary['branches'], 'branch', 'branches')}")
    axes, below = figure.subplots(2, 1, sharex=True, height_ratios=(4, 1))
    y, spans = reader.column("x"), reader.tables()[BRANCH_ENDS][:, :2]
    heights, label = _heights(reader, y[:, :-1])
    name = next((each for each in ("index", "unstable") if each in subject.columns), None)
    levels = reader.column(name)[spans[:, 0]] if name else np.zeros(len(spans), int)
    shades = import_extra("matplotlib", "plot").colormaps["plasma"]
    for level in np.unique(levels):
        colour = shades(0.25 + 0.6 * (level - 1) / max(levels.max() - 1, 2)) if level > 0 else INK
        words = (
            f"index {level}"
            if name == "index"
            else "stable"
            if level == 0
            else f"{level} unstable"
            if level > 0
            else "unknown"
        )
        is_named = name and (
            levels.max() < _MOST_IN_LEGEND or level in np.linspace(0, levels.max(), _MOST_IN_LEGEND).round()
        )
        style = {
            "color": colour,
            "linestyle": "--" if level and name == "unstable" else "-",
            "linewidth": 1.0 if level else 1.8,
        }
        for k, (first, last) in enumerate(spans[levels == level]):
            axes.plot(y[first:last, -1], heights[first:last], label=words if is_named and not k else None, **style)
    for kind, (marker, words) in _MARKS.items():
        if rows := [spans[branch, side] - side for each, branch, side in summary["events"] if each == kind]:
            style = {
                "color": "white" if kind == "folds" else "0.2",
                "mec": "0.2",
                "markersize": 4.5 if len(spans) < 40 else 3,
            }
            axes.plot(y[rows, -1], heights[rows], marker, label=words, **style)
    if not len(spans):
        say_empty(axes, "no branches")
    elif axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside lower center", ncols=5, frameon=False)
    totals, edges = [each["total"] for each in summary["counts"]], [each["from"] for each in summary["counts"]]
    below.stairs(totals, [*edges, summary["counts"][-1]["to"]], baseline=None, color="0.2")
    below.set(ylabel="points" if subject.potential else "roots", xlim=subject.identity["sweep"][1:])
    if max(totals) > 50 * max(min(totals), 1):
        below.set_yscale("log")
    else:
        below.set_ylim(-0.05 * max(*totals, 1), 1.15 * max(*totals, 1))
        below.yaxis.get_major_locator().set_params(integer=True, nbins=3)
    axes.set_ylabel(label, parse_math=False)
    below.set_xlabel(summary["parameter"], parse_math=False)
    return figure
