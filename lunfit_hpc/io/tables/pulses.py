"""A table of detected pulses."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from lunfit_hpc.core import parsing
from lunfit_hpc.core.conditions import parse_condition
from lunfit_hpc.core.constants import DAY, NOT_PULSES
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.records import Pulses
from lunfit_hpc.core.units import seconds_per
from lunfit_hpc.io.tables import cells
from lunfit_hpc.io.tables.arrivals import arrival_column, arrival_times
from lunfit_hpc.io.tables.brightness import brightness_column, other_meaning, read_brightness
from lunfit_hpc.io.tables.columns import Table, choose_column, missing_column
from lunfit_hpc.io.tables.files import TableSource, read_table
from lunfit_hpc.io.tables.hints import NO_HINTS, TableHints
from lunfit_hpc.io.tables.logs import written_arrivals
from lunfit_hpc.io.tables.names import keys, words
from lunfit_hpc.io.tables.rows import ChosenRows, Texts, choose_rows
from lunfit_kernels.arrays import Floats, Integers

CHOOSE_COLUMN = "Choose one with --column."
_LONGEST_PULSE = 60.0  # seconds; merged rows that lie further apart are suspect


def read_pulses(
    path: TableSource,
    column: str | int | None = None,
    unit: str | None = None,
    hints: TableHints = NO_HINTS,
    *,
    where: Texts = None,
    merge_by: Texts = None,
    with_width: bool | None = False,
    with_groups: bool = False,
    with_mjd: bool | None = None,
) -> Pulses:
    """Read a table of detected pulses.

    Parameters
    ----------
    path
        A file of delimited text, LaTeX, ECSV, a journal's table, VOTable, FITS, .npy or .xlsx,
        which may be gzipped. Or a DataFrame, an astropy table, or a dict of columns.
    column
        The column of brightness: its name, or its number counted from 1. By default it is found
        by its name (S/N, flux, fluence or energy) or its unit, or is the table's only column.
    unit
        The unit of brightness, to which the column is converted. By default it is the column's
        own, or else S/N.
    hints
        The separator, decimal mark, header, sheet or encoding, where the file leaves it in doubt.
    where
        One or several conditions, such as `"snr >= 7"`, that a row must pass.
    merge_by
        One or several columns. Rows with the same values in them are one pulse: its fluences or
        energies are summed, and of a flux or S/N the largest is kept. Applied after `where`.
    with_width
        True requires a column `width_ms`, the Gaussian σ of each pulse. False ignores the widths.
        None reads them if every pulse has one, and otherwise leaves them out without an error.
    with_groups
        Whether to read the column `group`, where the table has it.
    with_mjd
        True requires each pulse's arrival time, as an MJD or a date. False ignores the times. None
        reads MJDs if every pulse has one.

    Returns
    -------
    Pulses
        `brightness`, its `unit` and its `column`; `width_ms`, `group` and `mjd`, each None unless
        it was read; `n_observations`, the number of different entries in the column
        `observation`, or 1; the `rows` that each step removed; and any `warnings`.

    Raises
    ------
    InputError
        If the file cannot be read, the column is missing or ambiguous or cannot be converted to
        `unit`, a value that is needed is not a finite number, or `where` is malformed or keeps no
        row. The message names the file and the line.
    """
    whole, unit = read_table(path, hints), None if unit is None else parsing.unit(unit)
    if column is None:
        name = brightness_column(whole, unit, CHOOSE_COLUMN)
    else:
        name = choose_column(whole, column, "--column")
    rows = choose_rows(whole, where, merge_by)
    table = rows.table
    removed_up_to = _removed_up_to(rows, name, unit)
    parts, unit, adds_up = read_brightness(table, name, unit)
    leading = rows.brightest(parts)

    width = None
    if with_width is None:
        with suppress(InputError):
            width = widths_ms(table, "width")
    elif with_width and (width := widths_ms(table, "width")) is None:
        raise missing_column(table, "width_ms", "Add each pulse's Gaussian σ in ms.")
    times = None
    if with_mjd or (with_groups and table.find("mjd")):
        times = _arrival_times(rows, required=True)
    elif with_mjd is None:
        with suppress(InputError):
            times = _arrival_times(rows, required=False)
    mjd = None if times is None else rows.smallest(times)

    warnings = [*rows.warnings, *_not_pulses(table), *_limits_as_values(table, name)]
    if meaning := other_meaning(whole, name):
        message = f"Column {name!r} seems to be {meaning}, not a brightness. Check --column."
        warnings.append(Notice("not_a_brightness", message))
    if adds_up:
        warnings += repeated_totals(rows, parts, name)
    if times is not None:
        warnings += _far_apart(rows, times)
    observation = table.find("observation")
    return Pulses(
        rows.total(parts) if adds_up else parts[leading],
        unit,
        width_ms=None if width is None else width[leading],
        group=_groups(rows, leading) if with_groups else None,
        mjd=None if mjd is None or np.isnan(mjd).any() else mjd,
        n_observations=max(len(set(table.labels(observation))), 1) if observation else 1,
        column=name,
        rows=rows.counts.combined_by("sum" if adds_up else "largest"),
        warnings=tuple(warnings),
        removed_up_to=removed_up_to,
    )


def widths_ms(table: Table, *stems: str, allow_blank: bool = False) -> Floats | None:
    """A column `<stem>_ms`, or `<stem>` with a unit of time, in ms."""
    for stem in stems:
        name = table.find(f"{stem}_ms") or table.find(stem)
        if name is None:
            continue
        unit = "ms" if "ms" in words(name) else table.unit(name)
        if seconds := seconds_per(unit):
            return table.numbers(name, allow_blank or stem != "width") * (1000 * seconds)
    return None


def _removed_up_to(rows: ChosenRows, name: str, unit: str | None) -> float | None:
    """The highest brightness, in `unit`, that a condition on its own column did not let pass."""
    bounds = []
    for step in rows.counts.steps:
        if step.step != "where" or not step.removed:
            continue
        condition = parse_condition(step.text)
        if choose_column(rows.table, condition.column, "--where") != name:
            continue
        if condition.operator in ("<", "<="):
            bounds.append(math.inf)
        elif condition.operator in (">", ">="):
            bound = Table(rows.table.path, [name], [[condition.value]], decimal=".")
            bounds.append(float(read_brightness(bound, name, unit).values[0]))
    return max(bounds, default=None)


def _arrival_times(rows: ChosenRows, required: bool) -> Floats | None:
    """Each row's MJD, or NaN. It is enough that one of a pulse's rows has one."""
    table = rows.table
    if (name := arrival_column(table)) is not None:
        times = arrival_times(table, name)
    elif not required:
        return None  # since dates are slow to read
    elif written := written_arrivals(table):
        times, name = written
    else:
        remedy = "Add each pulse's arrival time, as an MJD or as 2021-09-25 22:37:01."
        raise missing_column(table, "mjd", remedy)
    if required and (unknown := np.isnan(rows.smallest(times))).any():
        row = (unknown if rows.pulse is None else unknown[rows.pulse]).argmax()
        raise table.fault(int(row), name, "is missing. Give a number, or remove the row.")
    return times


def _groups(rows: ChosenRows, leading: Integers) -> NDArray[np.str_] | None:
    if (name := rows.table.find("group")) is None:
        return None
    groups = np.array(rows.table.text(name), dtype=str)
    if rows.pulse is not None and (stray := groups != groups[leading][rows.pulse]).any():
        complaint = (
            "differs from that of another row of the same pulse. A pulse can count in one group "
            f"only: keep one with --where, or add --merge-by {name} if they are different pulses."
        )
        raise rows.table.fault(int(stray.argmax()), name, complaint)
    return groups[leading]


def _not_pulses(table: Table) -> Iterator[Notice]:
    """Warn of rows that our search of raw data flagged as probable interference."""
    if "flag" not in table.names:
        return
    flags = table.labels("flag")
    if counts := {flag: count for flag in NOT_PULSES if (count := flags.count(flag))}:
        found = " and ".join(f"{count:,} row(s) flagged {flag}" for flag, count in counts.items())
        remedy = " ".join(f"--where 'flag != {flag} or blank'" for flag in counts)
        message = (
            f"The table has {found}. They are probably interference, but were taken for pulses. "
            f"To leave them out, give {remedy}."
        )
        yield Notice("flagged_rows", message)


def _limits_as_values(table: Table, name: str) -> Iterator[Notice]:
    """Warn of values that a separate column, such as l_Fluence, marks as limits."""
    own = keys(name)[1]
    for other in table.names:
        if other != name and keys(other)[1] in (f"l{own}", f"{own}lim", f"{own}limit"):
            count = sum(label[:1] in tuple(cells.LIMIT_SIGNS) for label in table.labels(other))
            if count:
                message = (
                    f"Column {other!r} marks {count:,} value(s) of {name!r} as limits, but they "
                    f"were taken as measurements. To see how much that matters, leave them out "
                    f"with --where '{other} = \"\"'."
                )
                yield Notice("limits_as_values", message)


def repeated_totals(rows: ChosenRows, parts: Floats, name: str) -> Iterator[Notice]:
    """Some catalogues repeat a whole burst's fluence in the row of each of its components."""
    if rows.pulse is None:
        return
    several = np.bincount(rows.pulse) > 1
    same = several & (rows.largest(parts) == rows.smallest(parts))
    if 2 * same.sum() > several.sum():
        message = (
            f"In {int(same.sum()):,} of the {int(several.sum()):,} merged pulses every row has the "
            f"same {name}, and these were summed. If each row repeats the pulse's total, keep one "
            "row of each with --where, in place of --merge-by."
        )
        yield Notice("merged_rows", message)


def _far_apart(rows: ChosenRows, times: Floats) -> Iterator[Notice]:
    """Warn if merged rows are far apart in time, as when pulse numbers restart each night."""
    if rows.pulse is None:
        return
    if (apart := (rows.largest(times) - rows.smallest(times)) * DAY > _LONGEST_PULSE).any():
        message = (
            f"{int(apart.sum()):,} merged pulse(s) join rows that are over a minute apart, first "
            f"at {rows.table.place(int(apart[rows.pulse].argmax()))}. If the numbering starts "
            "again in each observation, give --merge-by for the observation's column too."
        )
        yield Notice("merged_rows", message)
