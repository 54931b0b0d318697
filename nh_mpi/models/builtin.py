"""The built-in models by name. A new one needs a `build` function and a line here."""

from collections.abc import Callable
from typing import Any

from nh_mpi.errors import InputError
from nh_mpi.models import lj, phi4, textbook
from nh_mpi.models.contract import Model
from nh_mpi.models.swept import NO_CLUSTERS, Swept
from nh_mpi.values import refuse_unknown

MODELS: dict[str, tuple[Callable[[dict[str, Any]], Model], dict[str, Any]]] = {
    "phi4": (phi4.build, phi4.DEFAULTS),
    "lj": (lj.build, lj.DEFAULTS),
    "griewank-osborne": (textbook.griewank_osborne, {}),
    "muller-brown": (textbook.muller_brown, {}),
}


def canonical(name: str) -> str:
    return name.strip().lower().replace("_", "-").replace("ü", "u")


def build(name: str, parameters: dict[str, Any], swept: Swept | None = None) -> Model:
    refuse_unknown("model", [canonical(name)], MODELS)
    builder, defaults = MODELS[canonical(name)]
    refuse_unknown(f"parameter of {canonical(name)}:", parameters, defaults)
    if swept and builder is not phi4.build:
        raise InputError(NO_CLUSTERS)
    return phi4.build_swept(parameters, swept) if swept else builder(parameters)
