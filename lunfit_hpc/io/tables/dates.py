"""Dates and times of day as logs write them. They are UTC, unless they state an offset."""

import re
from collections.abc import Iterable
from datetime import datetime

from lunfit_hpc.core.constants import DAY, MJD_ZERO

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR = r"(?P<year>(19|20)\d\d)"
_DAY_OF_MONTH = r"(?P<day>\d\d?)"
_WORD = r"(?P<month>[a-z]{3,9})\.?"
_CLOCK = re.compile(r"(\d{1,3}):([0-5]\d)(?::([0-5]\d(?:[.,]\d*)?))?")
_TIME = (
    rf"((t|_|,? +)(?P<clock>{_CLOCK.pattern}) ?(?P<half>[ap]m)?"
    r" ?(z|utc?|gmt)?((?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?)?"
)
_DATES = [
    re.compile(pattern + _TIME, re.ASCII)
    for pattern in (
        rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.]{_DAY_OF_MONTH}",
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)",
        rf"{_DAY_OF_MONTH}\.(?P<month>\d\d?)\.{_YEAR}",
        rf"{_YEAR}[- /]{_WORD}[- /]{_DAY_OF_MONTH}",
        rf"{_DAY_OF_MONTH}[- /]{_WORD},?[- /]{_YEAR}",
        rf"{_WORD} {_DAY_OF_MONTH},? {_YEAR}",
    )
]
_EITHER_ORDER = re.compile(r"(\d\d?)[-/](\d\d?)[-/](\d{4})\b")


def is_day_first(cells: Iterable[str]) -> bool | None:
    """Whether the day comes first, as in 25/09/2021. None if no number above 12 decides it."""
    pairs = [found.groups() for found in map(_EITHER_ORDER.match, cells) if found]
    first, second = (any(int(pair[i]) > 12 for pair in pairs) for i in (0, 1))
    return first if first != second else None


def parse_date(text: str, day_first: bool | None = None) -> float:
    """The MJD. Raises `ValueError`, with what to write, for text that is not certainly a date."""
    text = " ".join(text.lower().split())
    if day_first is not None:
        text = _EITHER_ORDER.sub(r"\3-\2-\1" if day_first else r"\3-\1-\2", text)
    if not (found := next(filter(None, (each.fullmatch(text) for each in _DATES)), None)):
        doubt = "is no MJD or date"
        if _EITHER_ORDER.match(text):
            doubt = "may have its day or its month first"
        raise ValueError(f"{doubt}. Write it as 2021-09-25 22:37:01, or as an MJD")
    try:
        month = found["month"]
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        day = (datetime(int(found["year"]), number, int(found["day"])) - MJD_ZERO).days
    except ValueError:
        raise ValueError("is not in the calendar. Correct it") from None
    seconds = clock_seconds(found["clock"] or "0:00") or 0.0
    if seconds > DAY:
        raise ValueError("has a time of day after 24:00. Correct it")
    if found["half"]:
        seconds = seconds % 43200 + 43200 * (found["half"] == "pm")
    if found["sign"]:
        offset = 3600 * int(found["hours"]) + 60 * int(found["minutes"] or 0)
        seconds -= offset if found["sign"] == "+" else -offset
    return day + seconds / DAY


def clock_seconds(text: str) -> float | None:
    """The seconds in `22:37` or `22:37:01.5`; None for other text."""
    if not (found := _CLOCK.fullmatch(text)):
        return None
    return 3600 * int(found[1]) + 60 * int(found[2]) + float((found[3] or "0").replace(",", "."))
