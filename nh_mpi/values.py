"""Checks on the numbers and names that users give."""

import math
import numbers
import re
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

from nh_mpi.errors import InputError
from nh_mpi.text import shortened


def real(name: str, value: Any) -> float:
    try:
        number = float(value.replace("−", "-") if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if isinstance(value, bool) or not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {shortened(value)}")
    return number


def whole(name: str, value: Any, least: int, most: int) -> int:
    digits = isinstance(value, str) and re.fullmatch(r"\s*[0-9]{1,30}\s*", value)
    number = int(value) if digits or (isinstance(value, numbers.Integral) and not isinstance(value, bool)) else None
    if number is None and real(name, value).is_integer():
        number = int(real(name, value))
    if number is None or not least <= number <= most:
        raise InputError(f"{name} must be a whole number from {least:,} to {most:,}, not {shortened(value)}")
    return number


def refuse_unknown(what: str, given: Iterable[str], known: Iterable[str]) -> None:
    known = list(known)
    for name in given:
        if name not in known:
            close = [each for each in known if each.lower() == name.lower()] or get_close_matches(name, known, 1)
            hint = f"did you mean {close[0]}?" if close else f"known: {', '.join(known[:20]) or 'none'}"
            raise InputError(f"unknown {what} {shortened(name)}; {hint}")
