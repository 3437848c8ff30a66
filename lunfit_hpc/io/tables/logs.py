"""When each observation of a log began, and how long it lasted."""

import re
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from lunfit_hpc.core import parsing
from lunfit_hpc.core.constants import DAY
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.core.units import seconds_per
from lunfit_hpc.io.tables.arrivals import MJD_RANGE, arrival_times
from lunfit_hpc.io.tables.cells import MISSING, looks_numeric
from lunfit_hpc.io.tables.columns import Table, missing_column
from lunfit_hpc.io.tables.dates import clock_seconds, is_day_first, parse_date
from lunfit_hpc.io.tables.names import words
from lunfit_kernels.arrays import Floats

_START = {"start", "begin", "tstart", "from", "startmjd", "mjdstart", "starttime", "startdate"}
_END = {"end", "stop", "finish", "tend", "tstop", "to", "endmjd", "mjdend", "endtime", "enddate"}
_WHEN = {"mjd", "jd", "date", "utc", "ut", "time", "epoch", "night", "day", "datetime", "obsdate"}
_NOT_THE_START = {"local", "lst", "mid", "middle", "midpoint", "centre", "center"}
_DURATION = {"duration", "dur", "length", "exposure", "exptime", "tobs", "obstime", "integration"}
_DURATION |= {"tint", "onsource", "observingtime", "observationtime"}
# Durations without a unit are taken for seconds only if one of them exceeds this.
_SHORTEST_IN_SECONDS = 300
# Spreadsheets count days from 1899-12-30. Their dates until 2036 look like MJDs before late 1995.
_SPREADSHEET_ZERO, _LAST_SPREADSHEET_DAY = 15_018, 50_000
_OFFSET_FROM_UTC = re.compile(r"(?:utc?|gmt)[ _]?([-+−]) ?(\d\d?)(?::?(\d\d))?(?![\d.])", re.I)
_MIXED_UNITS = re.compile(r"(?:(\d+) ?h[a-z]* ?)?(?:(\d+) ?m(?:in)? ?)?(?:(\d+(?:\.\d*)?) ?s)?")


@dataclass(frozen=True, eq=False)
class Schedule:
    """Each row's start and end as MJDs, NaN where unknown, and its observing time in seconds."""

    starts: Floats
    ends: Floats
    seconds: Floats
    columns: tuple[str, ...]  # that were read


def read_named_schedule(table: Table) -> Schedule:
    """From `obs_time`, `start_mjd` and `end_mjd` alone, for groups that their pulses name."""
    time, start, end = map(table.find, ("obs_time", "start_mjd", "end_mjd"))
    assert time is not None
    starts, ends = (
        table.numbers(name, allow_blank=True) if name else np.full(len(table), np.nan)
        for name in (start, end)
    )
    return Schedule(starts, ends, _seconds(table, time), tuple(filter(None, (time, start, end))))


def read_schedule(table: Table, arrivals: Floats | None = None) -> Schedule:
    """Read the starts and lengths from the columns that give a start, and a duration or an end.

    `arrivals` are the pulses' MJDs. In a column that does not say MJD, a number such as 44982.2 is
    taken for a spreadsheet's date, unless some pulse has an MJD that small too.
    """
    early = arrivals is not None and bool((arrivals < _LAST_SPREADSHEET_DAY).any())
    parts = {name: set(words(name)) for name in table.value_names}
    duration = table.find("obs_time") or _duration_column(table)
    times = [name for name in parts if name != duration and not parts[name] & _NOT_THE_START]
    ending = [name for name in times if parts[name] & _END]
    starting = [name for name in times if name not in ending and parts[name] & _START]
    starting += [name for name in times if name not in ending + starting and parts[name] & _WHEN]
    starts, is_timed, used = _moments(table, starting, None, early)
    ends, end_is_timed, used_for_end = _moments(table, ending, starts, early)
    if duration is None and (not used or not used_for_end):
        raise missing_column(
            table, "obs_time", "Give each row a duration with its unit, or a start and an end."
        )
    if used and (blank := np.flatnonzero(np.isnan(starts))).size and not table.find("group"):
        raise table.fault(blank[0], used[0], "is missing. Give the start, or remove the row.")
    # A date without a time of day stands for the whole day.
    ends = ends + ~end_is_timed
    if duration is None:
        if not (is_timed & end_is_timed).all():
            remedy = "Give the times of day, or a duration."
            raise table.fault(
                int((is_timed & end_is_timed).argmin()), used[0], f"is a date. {remedy}"
            )
        seconds = (ends - starts) * DAY
        if (backward := np.flatnonzero(seconds <= 0)).size:
            raise table.fault(backward[0], used_for_end[0], "is not after the start. Correct it.")
    else:
        seconds = _seconds(table, duration)
        seconds = np.where(np.isnan(seconds), (ends - starts) * DAY, seconds)
    ends = np.where(np.isnan(ends) & ~is_timed, starts + np.ceil(seconds / DAY), ends)
    return Schedule(starts, ends, seconds, (*used, *used_for_end, *filter(None, [duration])))


def written_arrivals(table: Table) -> tuple[Floats, str] | None:
    """Pulses' MJDs and their column, from dates with times, or dates beside a time of day."""
    parts = {name: set(words(name)) for name in table.value_names}
    others = _START | _END | _NOT_THE_START
    names = [n for n in parts if parts[n] & {*_WHEN, "toa", "arrival"} and not parts[n] & others]
    mjd, _, used = _moments(table, names, None, early=False)
    return (mjd, used[0]) if used else None


def _duration_column(table: Table) -> str | None:
    """A column that is named as a duration; or else by a unit of time, such as `hours`."""
    moments = _START | _END | {"ut", "utc"}
    names = [name for name in table.value_names if not set(words(name)) & moments]
    found = [name for name in names if _has_any(name, _DURATION)]
    found = found or [
        name
        for name in names
        if _unit_seconds(table, name) and set(words(name)) & {"time", "t", "hours", "minutes"}
    ]
    if len(found) > 1:
        raise InputError(
            f"{table.path}: the observing time may be any of {', '.join(found)}. Call the one that "
            "counts obs_time, with its unit in brackets."
        )
    return found[0] if found else None


def _has_any(name: str, wanted: Collection[str]) -> bool:
    """Whether a word of the name is wanted, or two in a row are, as in `T_obs`."""
    parts = words(name)
    return any(each in wanted for each in (*parts, *map(str.__add__, parts, parts[1:])))


def _unit_seconds(table: Table, name: str) -> float | None:
    """The unit of time that stands in a column's brackets, or among the words of its name."""
    for unit in filter(None, (table.unit(name), *reversed(words(name)))):
        if not unit.isalpha():
            return None
        if seconds := seconds_per(unit):
            return seconds
    return None


def _seconds(table: Table, name: str) -> Floats:
    """Durations with a unit in the column's name or in each cell, or as hours:minutes:seconds."""
    unit = _unit_seconds(table, name)
    try:
        numbers = table.numbers(name, allow_blank=True)
    except InputError:
        if all(looks_numeric(cell) or cell.lower() in MISSING for cell in table.labels(name)):
            raise
    else:
        # As everywhere else, an `obs_time` is in seconds unless it says otherwise.
        in_seconds = name == table.find("obs_time") or (numbers > _SHORTEST_IN_SECONDS).any()
        if unit is None and (table.unit(name) or not in_seconds):
            raise InputError(
                f"{table.path}: column {name!r} states no known unit of time. End its name in "
                "(s), (min) or (h)."
            )
        return numbers * (unit or 1.0)

    # Two numbers with a colon are hours and minutes, unless the name says otherwise.
    says = re.search(r"(h+:)?m(m|in)?:s", name.lower())
    in_minutes = not says[1] if says else unit == 60

    def duration(cell: str) -> float:
        if looks_numeric(cell):
            return parsing.number(cell) * (unit or 1.0)
        if seconds := clock_seconds(cell):
            return seconds / 60 if in_minutes and cell.count(":") == 1 else seconds
        if mixed := _MIXED_UNITS.fullmatch(cell.lower()):
            return float(np.dot([float(part or 0) for part in mixed.groups()], (3600, 60, 1)))
        return parsing.duration(cell)

    return np.array(_parsed(table, name, duration, "is no duration: "))


def _parsed(
    table: Table, name: str, parse: Callable[[str], float], prefix: str = ""
) -> list[float]:
    """Each cell's value, NaN for a blank, or the error for the first that `parse` refuses."""
    values = []
    for row, cell in enumerate(table.text(name)):
        try:
            values.append(np.nan if cell.lower() in MISSING else parse(cell))
        except ValueError as error:
            raise table.fault(row, name, f"{prefix}{error}.") from None
    return values


def _moments(
    table: Table, names: Iterable[str], after: Floats | None, early: bool
) -> tuple[Floats, np.ndarray, list[str]]:
    """MJDs, whether each has its time of day, and the columns that gave them.

    The most exact of `names` is taken: MJDs, dates with times, or a date beside a time of day.
    With `after`, a time of day alone means the next time that the clock shows it. `early` says
    that MJDs before 1995 are to be expected.
    """
    kinds: dict[str | None, str] = {}
    for each in names:
        kinds.setdefault(_kind(table, each), each)
    timed, clock = np.ones(len(table), dtype=bool), kinds.get("clock")
    name = next(
        (kinds[kind] for kind in ("mjd", "date and time", "day", "date") if kind in kinds), None
    )
    if name in (kinds.get("mjd"), kinds.get("day")) and name:
        mjd = arrival_times(table, name)
        says_mjd = any("jd" in word for word in words(name))
        if not (says_mjd or early or (mjd >= _LAST_SPREADSHEET_DAY).any()):
            mjd = mjd + _SPREADSHEET_ZERO
    elif name:
        day_first = is_day_first(table.labels(name))
        mjd = np.array(_parsed(table, name, lambda cell: parse_date(cell, day_first)))
        timed = np.array([":" in cell for cell in table.labels(name)])
    elif clock and after is not None:
        return after + (_day_fractions(table, clock) - _offset(clock) - after) % 1, timed, [clock]
    else:
        return np.full(len(table), np.nan), timed, []
    # Workbooks and DataFrames write a date as its midnight.
    if clock and not (mjd % 1 > 0).any():
        mjd = mjd + _day_fractions(table, clock) - (_offset(clock) or _offset(name))
        return mjd, np.ones(len(table), dtype=bool), [name, clock]
    return mjd - _offset(name), timed, [name]


def _offset(name: str) -> float:
    """The days by which a column such as `Start (UTC+8)` is ahead of UTC."""
    if not (found := _OFFSET_FROM_UTC.search(name)):
        return 0.0
    hours = int(found[2]) + int(found[3] or 0) / 60
    return hours / 24 if found[1] == "+" else -hours / 24


def _day_fractions(table: Table, name: str) -> Floats:
    if (fractions := _numbers_as_clock(table, name)) is not None:
        return fractions
    return np.array(_parsed(table, name, lambda cell: parse_date(f"1970-01-01 {cell}") % 1))


def _numbers_as_clock(table: Table, name: str) -> Floats | None:
    """Fractions of a day, if the column holds times of day as 0430, or as 4.5 under `UT (h)`."""
    parts = set(words(name))
    # A bare `time` may be a length of time, and `start` may begin `start frequency`.
    if not parts & (_START | _END | {"ut", "utc"}):
        return None
    if not parts <= _START | _END | {"ut", "utc", "time", "h", "hr", "hours", "hhmm"}:
        return None
    with suppress(InputError):
        numbers = table.numbers(name)
        if _unit_seconds(table, name) == 3600:
            return numbers / 24 if ((numbers >= 0) & (numbers <= 24)).all() else None
        if all(re.fullmatch(r"([01]\d|2[0-3])[0-5]\d", cell) for cell in table.labels(name)):
            return (numbers // 100 + numbers % 100 / 60) / 24
    return None


def _kind(table: Table, name: str) -> str | None:
    """What a column holds: `mjd`, whole MJDs (`day`), `date`, `date and time` or `clock`."""
    with suppress(InputError):
        days = arrival_times(table, name)
        days = days[~np.isnan(days)]
        if len(days) and MJD_RANGE[0] < np.median(days) < MJD_RANGE[1]:
            return "mjd" if (days % 1).any() else "day"
    if len(table) and _numbers_as_clock(table, name) is not None:
        return "clock"
    cells = [cell for cell in table.labels(name)[:20] if cell.lower() not in MISSING]
    for cell in cells:
        if looks_numeric(cell) and {"mjd", "jd"} & set(words(name)):
            return "mjd"  # so that a damaged cell is reported
        if clock_seconds(cell.split()[0].rstrip("Zz")) is not None:
            return "clock"
        # Anything with three numbers, or a month's name between two, was meant as a date.
        if len(words(cell)) > 2 or (len(cell) == len("20210925") and cell.isdigit()):
            return "date and time" if ":" in cell else "date"
    return None
