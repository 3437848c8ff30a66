"""Values as people type them. Each function raises `ValueError` with what to write instead."""

import math
import re
from collections.abc import Callable
from typing import Any

from lunfit_hpc.core import units
from lunfit_hpc.core.constants import SNR


def text(value: Any) -> str:
    """Text without the spaces around it."""
    return str(value).strip()


def unit(value: Any) -> str:
    """One spelling for S/N; any other unit as it is."""
    if hasattr(value, "physical_type"):  # one of astropy's
        return units.unit_of(1 * value) or SNR
    return SNR if text(value).lower().replace("/", "") in ("sn", "snr") else text(value)


def number(value: Any) -> float:
    """A finite number."""
    try:
        parsed = math.nan if isinstance(value, bool) else float(str(value).replace("−", "-"))
    except ValueError:
        parsed = math.nan
    if not math.isfinite(parsed):
        raise ValueError("give a finite number, with a decimal point")
    return parsed


def not_negative(value: Any) -> float:
    """A finite number, 0 or above."""
    if number(value) < 0:
        raise ValueError("give a number, 0 or above")
    return number(value)


def positive(value: Any) -> float:
    """A finite number above 0."""
    if number(value) <= 0:
        raise ValueError("give a number above 0")
    return number(value)


def count(value: Any) -> int:
    """A whole number above 0, which may be written as 1e6."""
    if not positive(value).is_integer():
        raise ValueError("give a whole number")
    return int(number(value))


def duration(value: Any) -> float:
    """Seconds, from a number or from text such as `59.5h`."""
    if units.unit_of(value):
        return positive(units.in_unit(value, "s", "duration"))
    match = re.fullmatch(r"(.*[\d.])\s*([^\d.]*)", text(value).lower())
    if match is None or (seconds := units.seconds_per(match[2] or "s")) is None:
        raise ValueError("give seconds, or a number with the unit us, ms, s, min, h or d")
    return positive(match[1]) * seconds


def boolean(value: Any) -> bool:
    """yes or no, in their usual spellings."""
    word = text(value).lower().removesuffix(".0")
    if word not in ("true", "yes", "y", "1", "false", "no", "n", "0"):
        raise ValueError("give true or false")
    return word in ("true", "yes", "y", "1")


def one_of(*choices: str) -> Callable[[Any], str]:
    """A reader that accepts only `choices`."""

    def parse(value: Any) -> str:
        word = text(value).lower().replace("_", "-")
        if word not in choices:
            raise ValueError(f"choose from {', '.join(choices)}")
        return word

    return parse
