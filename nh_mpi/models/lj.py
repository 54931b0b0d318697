"""Lennard-Jones clusters in reduced units: V = Σ 4 (r⁻¹² - r⁻⁶)."""

import math
from typing import Any

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.compiled.kernels import entry_point, kernel
from nh_mpi.compiled.quads import load, splat, store, total
from nh_mpi.compiled.routines import Routine
from nh_mpi.models.contract import Model
from nh_mpi.models.pairs import MAX_ATOMS, pair_model
from nh_mpi.text import labels
from nh_mpi.values import whole

DEFAULTS = {"N": 7}
PAIR = "4*(r^-12 - r^-6)"


@kernel
def _radial(data: int, count: int, squares: Doubles, pull: Doubles, bend: Doubles) -> float:
    energy, one, k = splat(0.0), splat(1.0), 0
    for spare in range(count, (count + 3) & ~3):
        squares[spare] = math.inf
    while k < count:
        two = one / load(squares, k)
        six = two * two * two
        store(pull, k, (splat(24.0) - splat(48.0) * six) * (six * two))
        store(bend, k, (splat(672.0) * six - splat(192.0)) * (six * two) * two)
        energy += (six - one) * six
        k += 4
    return 4.0 * total(energy)


def _new_radial() -> Routine:
    return Routine(entry_point(_radial))


def build(given: dict[str, Any]) -> Model:
    values = {"N": whole("N", (DEFAULTS | given)["N"], 2, MAX_ATOMS)}
    identity = {"model": "lj", "parameters": values}
    return pair_model(
        values["N"], _new_radial, 2 ** (1 / 6), 72 / 2 ** (1 / 3), identity=identity, **labels("lj", values)
    )
