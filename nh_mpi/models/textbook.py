"""Two small classics: Griewank and Osborne's system, and the Müller-Brown surface."""

from typing import Any

from nh_mpi.formulas.parsing import parse
from nh_mpi.models.contract import Model
from nh_mpi.models.from_formulas import formula_model
from nh_mpi.spaces.box.ranges import box_space

_NAMES = ["x", "y"]
_MULLER_BROWN = """
    - 200*exp(-(x - 1)^2 - 10*y^2)
    - 100*exp(-x^2 - 10*(y - 0.5)^2)
    - 170*exp(-6.5*(x + 0.5)^2 + 11*(x + 0.5)*(y - 1.5) - 6.5*(y - 1.5)^2)
    + 15*exp(0.7*(x + 1)^2 + 0.6*(x + 1)*(y - 1) + 0.7*(y - 1)^2)
"""


def _model(name: str, formulas: list[str], ranges: list[Any]) -> Model:
    trees = [parse(formula, name, _NAMES) for formula in formulas]
    return formula_model(trees, _NAMES, box_space(_NAMES, ranges), len(trees) == 1, title=name, stem=name)


def griewank_osborne(_: dict[str, Any]) -> Model:
    """The only root is a triple one at the origin, from which Newton's method diverges."""
    return _model("griewank-osborne", ["29/16*x^3 - 2*x*y", "y - x^2"], [(None, None)] * 2)


def muller_brown(_: dict[str, Any]) -> Model:
    return _model("muller-brown", [_MULLER_BROWN], [(-1.8, 1.2), (-0.6, 2.4)])
