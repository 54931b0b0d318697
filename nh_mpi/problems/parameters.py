"""Checks on the numbers that users give, and their place in titles and file names."""

import math
import numbers
import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

from nh_mpi.errors import InputError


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


def shortened(value: Any, width: int = 60) -> str:
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."


def in_brief(x: Iterable[float]) -> str:
    """A point for a message."""
    return shortened([float(f"{value:.6g}") for value in x])


def refuse_unknown(what: str, given: Iterable[str], known: Iterable[str]) -> None:
    known = list(known)
    for name in given:
        if name not in known:
            close = [each for each in known if each.lower() == name.lower()] or get_close_matches(name, known, 1)
            hint = f"did you mean {close[0]}?" if close else f"known: {', '.join(known[:20]) or 'none'}"
            raise InputError(f"unknown {what} {shortened(name)}; {hint}")


def labels(name: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """A model's `title` and `stem`, such as "phi4 N=4 J=0.6" and "phi4-N4-J0.6"."""
    shown = {key: str(value).removesuffix(".0") for key, value in values.items()}
    stem = "-".join([name, *(key + value for key, value in shown.items())])
    return {
        "title": " ".join([name, *(f"{key}={value}" for key, value in shown.items())]),
        "stem": re.sub(r"[^\w.+-]", "_", stem)[:100],
    }
