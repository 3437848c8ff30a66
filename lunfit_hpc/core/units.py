"""Units of brightness and time as tables spell them, and astropy's quantities as plain numbers.

Astropy is imported only when two different units meet, since it would slow every command.
"""

import re
import unicodedata
import warnings
from datetime import date, timedelta
from typing import Any

from lunfit_hpc.core.constants import DAY, MJD_ZERO
from lunfit_hpc.core.errors import InputError

_SECONDS = {
    "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1.0, "sec": 1.0, "second": 1.0, "ks": 1e3,
    "m": 60.0, "min": 60.0, "minute": 60.0, "h": 3600.0, "hr": 3600.0, "hour": 3600.0,
    "d": DAY, "day": DAY,
}  # fmt: skip
_PREFIXES = {"milli": "m", "micro": "u", "μ": "u", "kilo": "k", "mega": "M"}
_SUPERSCRIPTS = re.compile("[⁺⁻]?[⁰¹²³⁴-⁹]+")
# In names such as FluxmJy or Fjyms, nothing else shows where the unit begins.
_FUSED = re.compile(r"(flux|fluence|peak|density|energy|(?<![a-z])[sf])(?=[mkuμ]?jy)", re.I)
# Tools that tidy names split them at capitals, and so make fluence_m_jy of FluencemJy.
_SPLIT = re.compile(r"(?<![a-z])([mμ])[ _](?=jy)", re.I)
_HEAD = re.compile(
    r"(?<![a-zμ])(?:(?P<time>[mnuμ]?s)[ .*·]+(?=[mkuμ]?jy$))?"
    r"(?:(?P<prefix>milli|micro|kilo|mega|[mkuμ])?(?:janskys?|jy)|ergs?(?![a-z]))",
    re.I,
)
_FACTOR = re.compile(
    r"[\s_.*·×-]*(?P<per>per|/)?[\s_(]*"
    r"(?P<name>[mnuμ]?s(?:ec(?:onds?)?)?|[kmg]?hz|beam|[ck]m|[km]?pc|sr|m(?=\W{0,3}\d)|(?<!_)h|(?<!_)min)"
    r"(?:(?:\^|\*\*)?(?P<power>[-+]?[12]))?(?![a-z\d])",
    re.I,
)
_SPELLINGS = {name.lower(): name for name in ("Hz", "kHz", "MHz", "GHz", "Mpc")}
_POWER_OF_TEN = re.compile(
    r"(?<![\d.])(?:10(?:\^|\*\*|(?=[-+]\d+\s*[a-z]))|1(?:\.0*)?e|10(?=\d\d\s*erg))([-+]?\d{1,2})(?!\d)",
    re.I,
)
_MULTIPLE = re.compile(r"(?:^|[(\[])\s*(\d*\.?\d+(?:e[-+]?\d+)?)\s+$", re.I)
# These are words or initials as well, so they count as units only if they stand alone.
_STANDING_ALONE = re.compile(
    r"(\S*\d\s*)?([mk]?K|[kM]?[JW])([ ./(]+(m?s|Hz|c?m)\^?-?\d?\)?)*"
    r"|(?i:counts?|cts?|adu|a\.? ?u\.?|arb.*)"
)
_SNR_NAMES = re.compile(r"(?<![a-z])(s ?/ ?nr?|snr?|sigma|σ)(?![a-z])", re.I)


def _plain(text: str) -> str:
    raised = _SUPERSCRIPTS.sub(r"^\g<0>", text)
    return re.sub("[{}]", "", unicodedata.normalize("NFKC", raised)).replace("−", "-").strip()


def unit_within(text: str) -> str | None:
    """A unit in janskys or ergs wherever it stands in `text`, in its usual spelling.

    `fluence_jyms` gives `Jy ms`, and `E (10^37 erg)` gives `1e37 erg`.
    """
    return _spelled(text)[0]


def _spelled(text: str) -> tuple[str | None, bool]:
    """The unit, and whether the text holds nothing else."""
    text = _SPLIT.sub(lambda match: match[1].lower(), _FUSED.sub(r"\1 ", _plain(text)))
    for head in _HEAD.finditer(text):
        is_energy, prefix = head[0].lower().startswith("erg"), head["prefix"] or ""
        # Mega is meant only where the case is exact: MJY and mjy are millijanskys.
        prefix = "M" if "MJy" in head[0] else _PREFIXES.get(prefix.lower(), prefix.lower())
        unit, end = "erg" if is_energy else f"{prefix}Jy", head.end()
        if head["time"]:
            unit += " " + head["time"].lower().replace("μ", "u")
        while factor := _FACTOR.match(text, end):
            name = re.sub("ec.*", "", factor["name"].lower()).replace("μ", "u")
            power = int(factor["power"] or 1)
            # An erg is never multiplied by anything, so `erg_hz` means per hertz.
            below = factor["per"] or power < 0 or is_energy or name == "beam"
            unit += " /"[bool(below)] + _SPELLINGS.get(name, name) + "2" * (abs(power) == 2)
            end = factor.end()
        if text[end : end + 1].isalpha():
            continue
        before, after = text[: head.start()], text[end:]
        if multiple := _MULTIPLE.search(before) or _POWER_OF_TEN.search(text):
            is_power = _POWER_OF_TEN.search(text)
            unit = f"1e{int(is_power[1])} {unit}" if is_power else f"{multiple[1]} {unit}"
            before = before[: multiple.start()] + before[multiple.end() :]
        return unit, not (before + after).strip(" ()×x*_")
    return None, False


def seconds_per(unit: str | None) -> float | None:
    """The seconds in a unit of time, such as `ms` or `Hours`; None if `unit` is not one."""
    word = (unit or "").lower()
    return _SECONDS.get(word) or _SECONDS.get(word.removesuffix("s"))


def power_of_ten(text: str) -> float:
    """The factor in a name such as `Energy (×10^37)`; 1 if there is none."""
    match = _POWER_OF_TEN.search(_plain(text))
    return float(f"1e{match[1]}") if match else 1.0


def is_brightness_unit(text: str) -> bool:
    """Whether the whole of `text` is a unit that a brightness can have, other than S/N."""
    return _spelled(text)[1] or _STANDING_ALONE.fullmatch(_plain(text)) is not None


def is_physical(unit: str | None) -> bool:
    """Whether `unit` is a real unit, and not S/N or a label such as `fluence`."""
    return unit is not None and (is_brightness_unit(unit) or unit_within(unit) is not None)


def means_snr(unit: str) -> bool:
    """Whether a label such as `peak S/N` or `sigma` stands for signal to noise."""
    return _SNR_NAMES.search(unit) is not None and not is_physical(unit)


def adds_up(unit: str) -> bool | None:
    """Whether a pulse's parts add in this unit: a fluence's and an energy's do, a flux's do not.

    None if the unit does not show which it is.
    """
    spelled = unit_within(unit) or unit
    if "Jy" in spelled:
        return re.search(r" ([mnu]?s|h|min)\b", spelled) is not None
    if re.search(r"(erg|J)\b", spelled):
        return re.search(r"/ ?\(?m?s\b|s\^?-1", spelled) is None
    return None


def conversion(unit: str, wanted: str) -> float | None:
    """The factor that takes a value from `unit` to `wanted`; None if there is none."""
    source, target = (_comparable(text) for text in (unit, wanted))
    if source == target:
        return 1.0
    if means_snr(unit) or means_snr(wanted):
        return None
    from astropy import units

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a unit with several slashes
            factor = units.Unit(source).to(units.Unit(target))
    except (ValueError, TypeError):
        return None
    return float(f"{factor:.14g}")


def _comparable(unit: str) -> str:
    # A pulse comes from a point source, whose flux density per beam is its flux density.
    spelled, whole = _spelled(unit)
    return spelled.replace("/beam", "") if spelled and whole else _plain(unit)


def rescaled(values: Any, factor: float) -> Any:
    """`values` × `factor`, rounded so that a pulse that stood at the threshold still does."""
    if factor == 1:
        return values
    import numpy as np

    product = np.asarray(values, dtype=float) * factor
    with np.errstate(all="ignore"):
        # Powers of ten are exact up to 1e22, and so then is the rounding to 14 digits.
        places = 13 - np.floor(np.log10(np.abs(product)))
        shift = 10.0 ** np.abs(places)
        rounded = np.where(
            places > 0, np.rint(product * shift) / shift, np.rint(product / shift) * shift
        )
    result = np.where(np.abs(places) <= 22, rounded, product)
    return result if result.ndim else float(result)


def unit_of(value: Any) -> str | None:
    """The unit of an astropy quantity or column, or of a list of quantities; else None."""
    if isinstance(value, list | tuple) and value:
        value = value[0]
    unit = getattr(value, "unit", None)
    if not hasattr(unit, "to_string"):
        return None
    spelled, whole = _spelled(text := str(unit))
    return (spelled if whole and "erg" not in text else text) or None


def in_unit(value: Any, unit: str | None, what: str) -> Any:
    """A quantity as plain numbers in `unit`, or in its own if that is None. Others pass unchanged.

    Raises `InputError`, which calls the value `what`, if it cannot be converted.
    """
    if isinstance(value, list | tuple) and unit_of(value):
        return [in_unit(each, unit or unit_of(value), what) for each in value]
    if (own := unit_of(value)) is None:
        return value
    if (factor := conversion(own, unit or own)) is None:
        raise InputError(f"The {what} is in {own}, which cannot be converted to {unit}.")
    import numpy as np

    numbers = np.asarray(getattr(value, "unmasked", value), dtype=float)
    numbers = np.where(getattr(value, "mask", False), np.nan, numbers)
    return rescaled(numbers if numbers.ndim else float(numbers), factor)


def as_mjd(value: Any) -> Any:
    """An astropy time, a datetime in UTC or a quantity of days, as an MJD. Others are unchanged."""
    if hasattr(value, "jd1"):
        return value.mjd
    first = value[0] if isinstance(value, list | tuple) and value else value
    if isinstance(first, date) or getattr(getattr(first, "dtype", None), "kind", "") == "M":
        import numpy as np

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that a time zone is converted to UTC
            moments = np.asarray(value, dtype="datetime64[us]")
        return (moments - np.datetime64(MJD_ZERO)) / np.timedelta64(1, "D")
    return in_unit(value, "d", "MJD")


def as_seconds(value: Any) -> Any:
    """A time difference of Python, NumPy, pandas or astropy in seconds. Others pass unchanged."""
    if isinstance(value, timedelta):
        return value.total_seconds()
    if getattr(getattr(value, "dtype", None), "kind", "") == "m":
        import numpy as np

        return value / np.timedelta64(1, "s")
    return value.sec if hasattr(value, "jd1") and hasattr(value, "sec") else value


def as_fraction(value: Any, what: str) -> Any:
    """A quantity such as 10 % as a plain fraction. Others pass unchanged."""
    return in_unit(value, "1", what)
