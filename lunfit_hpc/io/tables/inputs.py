"""Pulses, injections and selection curves: which columns of a table hold them, and in what unit."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from lunfit_hpc.core import limits
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.core.records import SNR, Injections, Pulses
from lunfit_hpc.io.tables.arrivals import arrival_column, arrival_times
from lunfit_hpc.io.tables.columns import Table
from lunfit_hpc.io.tables.files import read_table
from lunfit_hpc.io.tables.hints import NO_HINTS, TableHints
from lunfit_hpc.io.tables.names import UNCERTAINTY, without_unit, words
from lunfit_kernels.arrays import Floats, Integers

_PHYSICAL = ("fluence", "flux", "energy")
_BRIGHTNESS = ("snr", *_PHYSICAL, "brightness", "amplitude")
_NOT_BRIGHTNESS = ("time", "mjd", "dm", "width", "width_ms", "toa")
_UNIT_WORDS = {"jy": "Jy", "mjy": "mJy", "jyms": "Jy ms", "ms": "ms", "s": "s", "erg": "erg"}
_MILLISECONDS = {"ms": 1.0, "s": 1e3, "us": 1e-3, "µs": 1e-3, "μs": 1e-3}


def read_pulses(
    path: str | Path,
    column: str | int | None = None,
    unit: str | None = None,
    hints: TableHints = NO_HINTS,
    *,
    with_width: bool | None = False,
    with_groups: bool = False,
    with_mjd: bool | None = None,
) -> Pulses:
    """Read a table of detected pulses, one row for each.

    Parameters
    ----------
    path
        Delimited text, ECSV, a journal's table, VOTable, FITS, .npy or .xlsx; it may be gzipped.
    column
        The column of brightness: its name, or its number counted from 1. By default it is found
        by its name (S/N, flux, fluence or energy), or is the table's only column.
    unit
        The unit of brightness. By default it is taken from the column's name, or else is S/N.
    hints
        The separator, decimal mark, header, sheet or encoding, where the file leaves it in doubt.
    with_width
        True requires a column `width_ms`, the Gaussian σ of each pulse. False ignores the widths.
        None reads them if every pulse has one, and otherwise leaves them out without an error.
    with_groups
        Whether to read the column `group`, where the table has it.
    with_mjd
        True requires each pulse's arrival time, as an MJD. False ignores the times. None reads
        them if every pulse has one.

    Returns
    -------
    Pulses
        `brightness` and its `unit`; `width_ms`, `group` and `mjd`, each None unless it was read;
        and `n_observations`, the number of different entries in the column `observation`, or 1.

    Raises
    ------
    InputError
        If the file cannot be read, the column is missing or ambiguous, or a value that is needed
        is not a finite number. The message names the file and the line.
    """
    table = read_table(path, hints)
    name = _brightness_column(table) if column is None else choose_column(table, column, "--column")
    brightness, width = table.numbers(name), None
    if with_width is None:
        with suppress(InputError):
            width = _widths(table, "width")
    elif with_width and (width := _widths(table, "width")) is None:
        raise missing_column(table, "width_ms", "Add each pulse's Gaussian σ in ms.")
    group = table.find("group") if with_groups else None
    mjd = None
    if with_mjd or (with_groups and table.find("mjd")):
        if (arrival := arrival_column(table)) is None:
            raise missing_column(table, "mjd", "Add each pulse's arrival time, as an MJD.")
        mjd = arrival_times(table, arrival)
    elif with_mjd is None:
        with suppress(InputError):
            arrival = arrival_column(table)
            mjd = arrival_times(table, arrival) if arrival else None
    observation = table.find("observation")
    return Pulses(
        brightness,
        unit or _unit_of(table, name),
        width_ms=width,
        group=np.array(table.text(group), dtype=str) if group else None,
        mjd=mjd,
        n_observations=max(len(set(table.labels(observation))), 1) if observation else 1,
    )


def read_injections(
    path: str | Path,
    measured_column: str | int | None = None,
    unit: str | None = None,
    hints: TableHints = NO_HINTS,
) -> Injections:
    """Read a table of injected pulses: one row for each, or counts at each brightness.

    Without a header, the columns are taken to be `injected_snr, detected[, measured_snr]` or
    `injected_snr, n_injected, n_detected`.

    Parameters
    ----------
    path
        A table in any format that `read_pulses` reads.
    measured_column
        The column of measured brightness: its name, or its number counted from 1. By default it
        is found by its name, and may be absent.
    unit
        The unit of brightness. By default it is taken from the name of the column of injected
        brightness, or else is S/N.
    hints
        The separator, decimal mark, header, sheet or encoding, where the file leaves it in doubt.

    Returns
    -------
    Injections
        One element for each injection, counts having been expanded: `injected`, `detected` and,
        where the table has them, `measured`, `width_ms`, `measured_width_ms` and `noise_id`.

    Raises
    ------
    InputError
        If the file cannot be read or has no rows, a column is missing, a brightness is negative,
        or a count is impossible. The message names the file and the line.
    """
    table = read_table(path, hints)
    if not len(table):
        raise InputError(f"{path}: has no injections. Add one row for each.")
    names = _injection_columns(table) if table.has_header else _unnamed_injection_columns(table)
    if measured_column is not None:
        names["measured"] = choose_column(table, measured_column, "--measured-column")
    level = names["injected"]
    injected, unit = table.numbers(level), unit or _unit_of(table, level)
    _refuse_where(table, injected < 0, level, "is negative. An injected brightness cannot be.")
    width = _widths(table, "injected_width", "width")
    if "detected" not in names:
        return _from_counts(table, names, injected, width, unit)
    measured = table.numbers(names["measured"], allow_blank=True) if "measured" in names else None
    return Injections(
        injected,
        table.flags(names["detected"]),
        None if measured is None or np.isnan(measured).all() else measured,
        width_ms=width,
        measured_width_ms=_widths(table, "measured_width", allow_blank=True),
        noise_id=_noise_ids(table),
        unit=unit,
    )


def read_curve(path: str | Path, hints: TableHints = NO_HINTS) -> tuple[Floats, Floats]:
    """Brightness, in rising order, and the probability of detection at each."""
    table = read_table(path, hints)
    chance = table.find(
        "probability", "p_det", "detection_probability", "completeness", "efficiency", "fraction",
        "detection_fraction", "prob", "p",
    )  # fmt: skip
    others = [name for name in table.value_names if name != chance]
    if chance is None and len(others) == 2 and not table.find("detected"):
        # Unnamed columns are brightness then probability, unless the second is named a brightness.
        chance = others.pop(0 if _brightness_like(others) == others[1:] else 1)
    if chance is None or not others or len(table) < 2:
        raise InputError(
            f"{path}: is not a selection curve, which has at least two rows and the two columns "
            "snr and probability. A table of injections goes with --injections."
        )
    level = others[0] if len(others) == 1 else _brightness_column(table, "Keep only one.")
    brightness, probability = table.numbers(level), table.numbers(chance)
    if table.unit(chance) in ("%", "percent", "per cent"):
        probability = probability / 100
    outside = (probability < 0) | (probability > 1)
    _refuse_where(
        table, outside, chance, "is not from 0 to 1. Mark percentages by (%) in its name."
    )
    if brightness[0] > brightness[-1] and (np.diff(brightness) <= 0).all():
        return brightness[::-1].copy(), probability[::-1].copy()
    order = np.argsort(brightness, kind="stable")
    return brightness[order], probability[order]


def choose_column(table: Table, wanted: str | int, flag: str) -> str:
    """The column that the user gave, by name or by number, with `flag`."""
    text = str(wanted).strip()
    numbered = {str(number): name for number, name in enumerate(table.names, 1)}
    name = numbered.get(text) or (text if text in table.names else table.find(text))
    if name is None:
        raise missing_column(table, repr(text), f"Correct {flag}.")
    return name


def missing_column(table: Table, what: str, remedy: str) -> InputError:
    """The error for a column that is not there, with those that are."""
    shown = ", ".join(name[:40] for name in table.names[:40]) + ", …" * (len(table.names) > 40)
    found = f"its columns are {shown}"
    if not table.has_header:
        found = f"it has {len(table.names)} column(s) and no header"
    return InputError(f"{table.path}: has no column {what}; {found}. {remedy}")


def _refuse_where(table: Table, bad: np.ndarray, name: str, complaint: str) -> None:
    if bad.any():
        raise table.fault(int(bad.argmax()), name, complaint)


def _brightness_like(names: list[str]) -> list[str]:
    return [
        name
        for name in names
        if not set(parts := words(without_unit(name))).isdisjoint(_BRIGHTNESS)
        and UNCERTAINTY.isdisjoint(parts)
    ]


def _brightness_column(table: Table, remedy: str = "Choose one with --column.") -> str:
    if name := table.find("snr"):
        return name
    if table.find("injected_snr") and table.find("detected"):
        raise InputError(f"{table.path}: is a table of injections, which goes with --injections.")
    if name := table.find("measured_snr"):
        return name
    if len(table.value_names) == 1 and not table.find(*_NOT_BRIGHTNESS):
        return table.value_names[0]
    candidates = _brightness_like(table.value_names)
    if len(candidates) > 1:
        raise InputError(
            f"{table.path}: the brightness may be any of {', '.join(candidates)}. {remedy}"
        )
    if candidates:
        return candidates[0]
    # PRESTO's name for S/N, but beside a brightness it would be that one's error.
    if (name := table.find("sigma")) and table.find("downfact"):
        return name
    raise missing_column(table, "snr, flux, fluence or energy", remedy)


def _unit_of(table: Table, name: str) -> str:
    """S/N, unless the name or its brackets say otherwise. A bare `fluence` is its own unit."""
    parts, given = words(without_unit(name)), table.unit(name)
    quantity = next((kind for kind in _PHYSICAL if kind in "".join(parts)), None)
    is_title = len(without_unit(name).split()) > 3 and not given
    if is_title or "snr" in parts or words(given or "") in (["snr"], ["sigma"], ["σ"]):
        return SNR
    if quantity is None:
        return given if given and re.search("jy|erg", given, re.I) else SNR
    suffix = " ".join(_UNIT_WORDS[part] for part in parts if part in _UNIT_WORDS)
    return given or suffix or quantity


def _widths(table: Table, *stems: str, allow_blank: bool = False) -> Floats | None:
    """A column `<stem>_ms`, or `<stem>` with a unit of time, in ms."""
    for stem in stems:
        name = table.find(f"{stem}_ms") or table.find(stem)
        if name is None:
            continue
        unit = "ms" if "ms" in words(name) else table.unit(name)
        if unit in _MILLISECONDS:
            return table.numbers(name, allow_blank or stem != "width") * _MILLISECONDS[unit]
    return None


def _injection_columns(table: Table) -> dict[str, str]:
    def of_brightness(*roles: str) -> str | None:
        pairs = [(role, kind) for role in roles for kind in _BRIGHTNESS]
        exact = table.find(*(f"{a} {b}" for pair in pairs for a, b in (pair, pair[::-1])), *roles)
        loose = [name for name in _brightness_like(table.names) if set(roles) & set(words(name))]
        return exact or (loose[0] if len(loose) == 1 else None)

    measured = of_brightness("measured", "recovered")
    found = {
        "injected": of_brightness("injected", "true", "inj")
        or (None if measured else table.find("snr")),
        "measured": measured,
        "detected": table.find("detected", "found", "is_detected"),
        "n_injected": table.find("n_injected", "n_inj", "trials"),
        "n_detected": table.find("n_detected", "n_det", "n_found", "n_recovered"),
    }
    names = {role: name for role, name in found.items() if name is not None}
    if "injected" not in names:
        raise missing_column(table, "injected_snr", "Name the injected brightness so.")
    if "detected" not in names and not {"n_injected", "n_detected"} <= names.keys():
        raise missing_column(table, "detected", "Add it, or the counts n_injected and n_detected.")
    return names


def _unnamed_injection_columns(table: Table) -> dict[str, str]:
    """Roles by position, where the values leave no doubt about them."""

    def holds_flags(name: str) -> bool:
        try:
            table.flags(name)
        except InputError:
            return False
        return True

    names = table.value_names
    flagged = [name for name in names if holds_flags(name)]
    if len(names) in (2, 3) and flagged == names[1:2]:
        return dict(zip(("injected", "detected", "measured"), names, strict=False))
    if len(names) == 3 and names[1] not in flagged:
        if not (table.numbers(names[1], allow_blank=True) % 1).any():
            return dict(zip(("injected", "n_injected", "n_detected"), names, strict=True))
        if flagged == names[2:]:
            return dict(zip(("injected", "measured", "detected"), names, strict=True))
    raise missing_column(table, "injected_snr", "Add a first line such as injected_snr,detected.")


def _from_counts(
    table: Table, names: dict[str, str], levels: Floats, width: Floats | None, unit: str
) -> Injections:
    tried, found = table.numbers(names["n_injected"]), table.numbers(names["n_detected"])
    for role, counts in (("n_injected", tried), ("n_detected", found)):
        bad = (counts < 0) | (counts % 1 != 0)
        _refuse_where(table, bad, names[role], "is not a count. Give a whole number.")
    _refuse_where(table, found > tried, names["n_detected"], "exceeds n_injected. Correct it.")
    what = f"{table.path}: injections"
    limits.require_within(tried.sum(), limits.MAX_ROWS, what, "Give the curve with --selection.")
    level = np.repeat(np.arange(len(levels)), tried.astype(int))
    rank = np.arange(len(level)) - (np.cumsum(tried) - tried)[level]
    widths = None if width is None else width[level]
    return Injections(levels[level], rank < found[level], width_ms=widths, unit=unit)


def _noise_ids(table: Table) -> Integers | None:
    """Equal for injections at the same time of the same observation."""
    time = table.find("time", "time_s")
    if time is None:
        return None
    try:
        times = table.numbers(time, allow_blank=True)
    except InputError:  # dates and clock times serve as well
        times = np.unique(table.text(time), return_inverse=True)[1].astype(float)
    ids = np.unique(times, return_inverse=True, equal_nan=False)[1]
    if observation := table.find("observation"):
        files = np.unique(table.labels(observation), return_inverse=True)[1]
        ids = np.unique(files * len(ids) + ids, return_inverse=True)[1]
    return ids.astype(np.int64)
