"""Where a telescope pointed, and which telescope it was, as headers write them."""

import re
from typing import NamedTuple

_SEXAGESIMAL = re.compile(r"([-+]?)(\d{1,3})[: ]+(\d{1,2})(?:[: ]+(\d{1,2}(?:\.\d*)?))?", re.ASCII)

# SIGPROC's `telescope_id`, as PRESTO reads it. 0 stands for simulated data or an unknown telescope.
_TELESCOPES = {
    1: "Arecibo",
    2: "Ooty",
    3: "Nancay",
    4: "Parkes",
    5: "Jodrell",
    6: "GBT",
    7: "GMRT",
    8: "Effelsberg",
    9: "ATA",
    10: "SRT",
    11: "LOFAR",
    12: "VLA",
    20: "CHIME",
    21: "FAST",
    30: "MWA",
    64: "MeerKAT",
    65: "KAT-7",
}
_OTHER_NAMES = {
    "ao": 1,
    "arecibo305m": 1,
    "nrt": 3,
    "ncy": 3,
    "pks": 4,
    "murriyang": 4,
    "jb": 5,
    "jodrellbank": 5,
    "lovell": 5,
    "gb": 6,
    "greenbank": 6,
    "ugmrt": 7,
    "eff": 8,
    "sardinia": 10,
    "jvla": 12,
    "evla": 12,
}


class Position(NamedTuple):
    """Right ascension and declination (J2000), both in degrees."""

    ra: float
    dec: float


def position_from_text(ra: object, dec: object) -> Position | None:
    """From hh:mm:ss.s and ±dd:mm:ss.s. None if either is unset."""
    angles = []
    for text in (ra, dec):
        if not (parts := _SEXAGESIMAL.fullmatch(str(text).strip())):
            return None
        angle = int(parts[2]) + int(parts[3]) / 60 + float(parts[4] or 0) / 3600
        angles.append(-angle if parts[1] == "-" else angle)
    return _checked(*angles)


def position_from_sigproc(ra: float, dec: float) -> Position | None:
    """From the numbers hhmmss.s and ±ddmmss.s. None if they are unset."""
    angles = []
    for number in (ra, dec):
        whole, rest = divmod(abs(number), 10_000)
        minutes, seconds = divmod(rest, 100)
        angles.append((-1 if number < 0 else 1) * (whole + minutes / 60 + seconds / 3600))
    return _checked(*angles)


def sigproc_angle(angle: float) -> float:
    """Hours or degrees as the number ±ddmmss.s."""
    minutes, seconds = divmod(round(abs(angle) * 3600, 6), 60)
    whole, minutes = divmod(minutes, 60)
    return (-1 if angle < 0 else 1) * (whole * 10_000 + minutes * 100 + seconds)


def telescope_name(sigproc_id: int) -> str:
    """The name behind a SIGPROC `telescope_id`; empty if there is none."""
    return _TELESCOPES.get(sigproc_id, "")


def telescope_id(name: str) -> int:
    """The SIGPROC `telescope_id` of a telescope; 0 if it has none."""
    known = {_letters(known): number for number, known in _TELESCOPES.items()} | _OTHER_NAMES
    return known.get(_letters(name), 0)


def _letters(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


def _checked(hours: float, degrees: float) -> Position | None:
    """Writers that do not know the position give zeros."""
    known = 0 <= hours <= 24 and abs(degrees) <= 90 and (hours or degrees)
    return Position(15 * hours, degrees) if known else None
