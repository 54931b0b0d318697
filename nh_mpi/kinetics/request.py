"""What a user asks of `rates`."""

import re
from typing import Any, NamedTuple

from nh_mpi.errors import InputError
from nh_mpi.storage.layout import ProblemRecord
from nh_mpi.text import shortened
from nh_mpi.values import real, whole

_ROOM_TEMPERATURE, _ATMOSPHERE = 298.15, 101325.0
_KELVINS, _PASCALS = (
    {"k": 1.0},
    {"kpa": 1e3, "mbar": 100.0, "pa": 1.0, "bar": 1e5, "atm": _ATMOSPHERE, "torr": _ATMOSPHERE / 760},
)
_SANE = (1e-30, 1e30)  # beyond these, powers of the number overflow
_HOTTEST = 1e6  # K; a mode's entropy loses its digits far above this
_MOST_ROWS = 2**62


def _quantity(name: str, value: Any, units: dict[str, float], example: str) -> float:
    match = (
        re.fullmatch(rf"(.*?)\s*({'|'.join(units)})", value.strip().lower()[:60]) if isinstance(value, str) else None
    )
    try:
        number = real(name, match[1]) * units[match[2]] if match else real(name, value)
    except InputError:
        number = 0.0
    if not _SANE[0] < number < _SANE[1]:
        raise InputError(f"{name} must be a number above zero, such as {example}, not {shortened(value)}")
    return number


class Request(NamedTuple):
    """The conditions, and the two rows of a passage if one is wanted."""

    temperature: float
    pressure: float | None  # in Pa; None for a model
    rows: tuple[int, int] | None

    @classmethod
    def read(cls, problem: ProblemRecord, temperature: Any, pressure: Any, first: Any, last: Any) -> "Request":
        if not problem.potential:
            raise InputError(f"rates needs a potential, and {problem.title} is a system of equations")
        if (first is None) != (last is None):
            raise InputError("--from and --to go together: each is the row of a minimum")
        rows = None if first is None else (whole("from", first, 0, _MOST_ROWS), whole("to", last, 0, _MOST_ROWS))
        if "elements" in problem.identity:
            temperature = _ROOM_TEMPERATURE if temperature is None else temperature
            pressure = _quantity(
                "pressure", _ATMOSPHERE if pressure is None else pressure, _PASCALS, "1atm, 2bar or 101325Pa"
            )
            if (kelvins := _quantity("temperature", temperature, _KELVINS, "298.15, in kelvin")) > _HOTTEST:
                raise InputError(f"temperature must be at most {_HOTTEST:,.0f} K, not {shortened(temperature)}")
            return cls(kelvins, pressure, rows)
        if temperature is None:
            raise InputError(f"{problem.title} has no kelvin: give --temperature as kT, in its own unit of energy")
        if pressure is not None:
            raise InputError(f"{problem.title} is no gas of molecules, so it takes no --pressure")
        return cls(
            _quantity("temperature", temperature, {"kt": 1.0}, "0.15, which is kT in the model's unit"), None, rows
        )
