"""Injections and selection curves: which columns of a table hold them, and in what unit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lunfit_hpc.core import limits, parsing, units
from lunfit_hpc.core.constants import SNR
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.records import Injections
from lunfit_hpc.io.tables.brightness import (
    BRIGHTNESS,
    Brightness,
    brightness_column,
    brightness_like,
    other_meaning,
    read_brightness,
    stated_unit,
    suits,
)
from lunfit_hpc.io.tables.columns import Table, choose_column, missing_column
from lunfit_hpc.io.tables.files import TableSource, read_table
from lunfit_hpc.io.tables.hints import NO_HINTS, TableHints
from lunfit_hpc.io.tables.names import words
from lunfit_hpc.io.tables.pulses import repeated_totals, widths_ms
from lunfit_hpc.io.tables.rows import ChosenRows, Texts, choose_rows
from lunfit_kernels.arrays import Floats, Integers


class CurvePoints(NamedTuple):
    """A selection curve as its table gives it."""

    brightness: Floats  # in rising order
    probability: Floats
    unit: str
    warnings: tuple[Notice, ...]


def read_injections(
    path: TableSource,
    measured_column: str | int | None = None,
    unit: str | None = None,
    hints: TableHints = NO_HINTS,
    *,
    where: Texts = None,
    merge_by: Texts = None,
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
        The unit of brightness, to which the columns are converted. By default it is that of the
        column of injected brightness, or else S/N.
    hints
        The separator, decimal mark, header, sheet or encoding, where the file leaves it in doubt.
    where
        One or several conditions, such as `"width_ms = 2"`, that a row must pass.
    merge_by
        One or several columns. Rows with the same values in them are one injection, which was
        detected if any of them was. Its brightness is combined as by `read_pulses`.

    Returns
    -------
    Injections
        One element for each injection, counts having been expanded: `injected`, `detected` and,
        where the table has them, `measured`, `width_ms`, `measured_width_ms` and `noise_id`.

    Raises
    ------
    InputError
        If the file cannot be read or has no rows, a column is missing, a brightness is negative
        or cannot be converted to `unit`, a count is impossible, or `where` is malformed or keeps no
        row. The message names the file and the line.
    """
    table, unit = read_table(path, hints), None if unit is None else parsing.unit(unit)
    if not len(table):
        raise InputError(f"{table.path}: has no injections. Add one row for each.")
    names = (
        _injection_columns(table, unit) if table.has_header else _unnamed_injection_columns(table)
    )
    if measured_column is not None:
        names["measured"] = choose_column(table, measured_column, "--measured-column")
    rows = choose_rows(table, where, merge_by)
    table, level = rows.table, names["injected"]
    # Tables in any unit may have the standard names, so injected_snr does not contradict a unit.
    injected = read_brightness(table, level, unit, relabel=True)
    _refuse_where(table, injected.values < 0, level, "is negative. No injected brightness can be.")
    width = widths_ms(table, "injected_width", "width")
    if "detected" in names:
        injections = _from_rows(rows, names, injected, width, unit)
    elif merge_by:
        raise InputError(f"{table.path}: holds counts, which --merge-by cannot join.")
    else:
        injections = _from_counts(table, names, injected.values, width, injected.unit)
    warnings = [*rows.warnings, *_relabelled(level, injected.unit, "injections'")]
    if injected.adds_up:
        warnings += repeated_totals(rows, injected.values, level)
    counts = rows.counts.combined_by("sum" if injected.adds_up else "largest")
    return replace(injections, column=level, rows=counts, warnings=tuple(warnings))


def read_curve(
    path: TableSource, hints: TableHints = NO_HINTS, unit: str | None = None
) -> CurvePoints:
    """The probability of detection at each brightness, which is converted to `unit` if given."""
    table = read_table(path, hints)
    chance = table.find(
        "probability", "p_det", "detection_probability", "completeness", "efficiency", "fraction",
        "detection_fraction", "prob", "p",
    )  # fmt: skip
    others = [name for name in table.value_names if name != chance]
    if chance is None and len(others) == 2 and not table.find("detected"):
        # Unnamed columns are brightness then probability, unless the second is named a brightness.
        chance = others.pop(0 if brightness_like(others) == others[1:] else 1)
    if chance is None or not others or len(table) < 2:
        raise InputError(
            f"{table.path}: is not a selection curve, which has at least two rows and the two "
            "columns snr and probability. A table of injections goes with --injections."
        )
    level = others[0] if len(others) == 1 else brightness_column(table, unit, "Keep only one.")
    brightness, unit, _ = read_brightness(table, level, unit, relabel=True)
    probability = table.numbers(chance)
    if table.unit(chance) in ("%", "percent", "per cent"):
        probability = probability / 100
    outside = (probability < 0) | (probability > 1)
    _refuse_where(
        table, outside, chance, "is not from 0 to 1. Mark percentages by (%) in its name."
    )
    order = np.argsort(brightness, kind="stable")
    if brightness[0] > brightness[-1] and (np.diff(brightness) <= 0).all():
        order = np.arange(len(brightness))[::-1]
    warnings = _relabelled(level, unit, "selection curve's")
    return CurvePoints(brightness[order], probability[order], unit, warnings)


def _relabelled(name: str, unit: str, whose: str) -> tuple[Notice, ...]:
    if stated_unit(name) != SNR or not units.is_physical(unit):
        return ()
    message = (
        f"The {whose} column {name!r} is named as S/N, but was taken to be in {unit}. If it is, "
        "put the unit in its name in place of S/N; otherwise the fit is wrong."
    )
    return (Notice("unit_mismatch", message),)


def _refuse_where(table: Table, bad: np.ndarray, name: str, complaint: str) -> None:
    if bad.any():
        raise table.fault(int(bad.argmax()), name, complaint)


def _injection_columns(table: Table, unit: str | None) -> dict[str, str]:
    def of_brightness(*roles: str) -> str | None:
        own = [name for name in table.names if set(roles) & set(words(name))]
        # Of an injected S/N and an injected fluence, the unit shows which is meant.
        suited = [name for name in own if unit and suits(name, unit) and is_usable(name)]
        if len(suited) == 1:
            return suited[0]
        pairs = [(role, kind) for role in roles for kind in BRIGHTNESS]
        exact = table.find(*(f"{a} {b}" for pair in pairs for a, b in (pair, pair[::-1])), *roles)
        loose = [name for name in brightness_like(table.names) if name in own]
        loose = loose or [name for name in own if stated_unit(name) and is_usable(name)]
        return exact or (loose[0] if len(loose) == 1 else None)

    def is_usable(name: str) -> bool:
        return other_meaning(table, name) is None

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


def _from_rows(
    rows: ChosenRows,
    names: dict[str, str],
    injected: Brightness,
    width: Floats | None,
    unit: str | None,
) -> Injections:
    table, leading = rows.table, rows.brightest(injected.values)
    parts = np.full(len(table), np.nan)
    if name := names.get("measured"):
        unit = injected.unit if units.is_physical(injected.unit) else unit
        parts = read_brightness(table, name, unit, allow_blank=True, relabel=True).values
    measured = rows.largest(parts)
    if injected.adds_up:
        measured = np.where(np.isnan(measured), np.nan, rows.total(np.nan_to_num(parts)))
    measured_width = widths_ms(table, "measured_width", allow_blank=True)
    noise_id = _noise_ids(table)
    return Injections(
        rows.total(injected.values) if injected.adds_up else injected.values[leading],
        rows.largest(table.flags(names["detected"]).astype(float)) == 1,
        None if np.isnan(measured).all() else measured,
        width_ms=None if width is None else width[leading],
        measured_width_ms=None if measured_width is None else measured_width[leading],
        noise_id=None if noise_id is None else noise_id[leading],
        unit=injected.unit,
    )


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
