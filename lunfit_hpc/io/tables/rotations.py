"""Tables with one row per rotation: its on- and off-pulse energy, and its null probability."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lunfit_hpc.core import units
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.records import RowCounts
from lunfit_hpc.io.tables.brightness import is_error_or_flag, stated_unit
from lunfit_hpc.io.tables.columns import Table, choose_column, missing_column
from lunfit_hpc.io.tables.files import TableSource, read_table, write_csv
from lunfit_hpc.io.tables.hints import TableHints
from lunfit_hpc.io.tables.memory import is_table
from lunfit_hpc.io.tables.names import words
from lunfit_hpc.io.tables.rows import ChosenRows, Texts, all_counts, choose_rows, choose_rows_of_all
from lunfit_hpc.results.rotations import EveryRotation
from lunfit_kernels.arrays import Floats

_ZAPPED = ("zapped", "zap", "masked", "missing")


class Rotations(NamedTuple):
    """One element for each rotation. The energies of a missing one are NaN."""

    on: Floats
    off: Floats
    observation: NDArray[np.str_]
    rows: RowCounts | None = None
    warnings: tuple[Notice, ...] = ()


def read_rotations(
    sources: Sequence[TableSource],
    on: str | None,
    off: str | None,
    hints: TableHints,
    where: Texts = None,
    merge_by: Texts = None,
) -> Rotations:
    """Tables joined in order. A table without the column `observation` is one observation.

    A row that fails `where` stays as a missing rotation, so that the rotations on either side of it
    are not taken for neighbours. The rows that `merge_by` joins are one rotation, and are summed.
    """
    tables = [read_table(source, hints) for source in sources]
    chosen, parts = choose_rows_of_all(tables, where, merge_by), []
    for number, (table, rows) in enumerate(zip(tables, chosen, strict=True), 1):
        names = _window_column(table, "on", on), _window_column(table, "off", off)
        if names[0] == names[1]:
            raise missing_column(table, "off", "Give --on-column and --off-column different ones.")
        label = table.find("observation")
        own = f"table {number}" if is_table(sources[number - 1]) else str(table.path)
        labels = np.array(table.text(label) if label else [own] * len(table), dtype=str)
        parts.append(_in_order(table, rows, _energies(rows.table, *names), labels, merge_by))
    on_pulse, off_pulse, observation = map(np.concatenate, zip(*parts, strict=True))
    counts, warnings = all_counts(chosen, "sum")
    return Rotations(on_pulse, off_pulse, observation, counts, warnings)


def _in_order(
    table: Table,
    rows: ChosenRows,
    energies: tuple[Floats, Floats],
    labels: NDArray[np.str_],
    merge_by: Texts,
) -> tuple[Floats, Floats, NDArray[np.str_]]:
    """The energies and label of each of the whole table's rotations, NaN where no row was kept."""
    everything = choose_rows(table, None, merge_by)
    rotation = np.arange(len(table)) if everything.pulse is None else everything.pulse
    names, used = labels[everything.brightest(np.zeros(len(table)))], rotation[rows.kept]
    if (stray := labels != names[rotation]).any():
        complaint = "differs among the rows of one rotation. Add --merge-by for this column too."
        raise table.fault(int(stray.argmax()), table.find("observation") or "", complaint)
    sums = [np.bincount(used, values, len(names)).astype(float) for values in energies]
    for values in sums:
        values[np.bincount(used, minlength=len(names)) == 0] = np.nan
    # An observation of which nothing was kept is not there at all.
    present = np.isin(names, names[used]) if len(used) < len(table) else slice(None)
    return sums[0][present], sums[1][present], names[present]


def write_rotations(path: str | Path, rotations: EveryRotation) -> None:
    """A row for each rotation, blank if it is missing. `read_rotations` reads the table again."""
    times = {} if rotations.time is None else {"time": rotations.time}
    values = {name: getattr(rotations, name) for name in ("on", "off", "null_probability", "gain")}
    write_csv(path, {"observation": rotations.labels} | times | values)


def _energies(table: Table, on_name: str, off_name: str) -> tuple[Floats, Floats]:
    """Both columns, with NaN in the rows that are marked as zapped, blank, or 0 in both."""
    on, off = (table.numbers(name, allow_blank=True) for name in (on_name, off_name))
    on_unit, off_unit = stated_unit(on_name), stated_unit(off_name)
    if on_unit and off_unit:
        if (factor := units.conversion(off_unit, on_unit)) is None:
            raise InputError(
                f"{table.path}: column {on_name!r} is in {on_unit}, but {off_name!r} is in "
                f"{off_unit}. Choose two columns of the same quantity."
            )
        off = off * factor
    if len(on) >= 8 and np.mean(np.diff(on) == 1) > 0.7:
        raise InputError(
            f"{table.path}: column {on_name!r} counts up in ones, so it holds no energies. If this "
            "is a pulse stack, save it as plain text with a bin and a value on each line."
        )
    missing = (np.isnan(on) & np.isnan(off)) | ((on == 0) & (off == 0))
    if flag := table.find(*_ZAPPED):
        missing |= table.flags(flag)
    for name, values in ((on_name, on), (off_name, off)):
        if (blank := np.flatnonzero(np.isnan(values) & ~missing)).size:
            remedy = "Give a number, or leave both energies blank if the rotation was zapped."
            raise table.fault(blank[0], name, f"is missing. {remedy}")
    return np.where(missing, np.nan, on), np.where(missing, np.nan, off)


def _window_column(table: Table, window: str, wanted: str | None) -> str:
    flag = f"--{window}-column"
    if wanted is not None:
        return choose_column(table, wanted, flag)
    if not table.has_header and len(table.value_names) == 2:
        return table.value_names[window == "off"]
    if name := table.find(window):
        return name
    matches = [name for name in table.names if {window, f"{window}pulse"} & set(words(name))]
    if len(matches) > 1:  # the others may be its error, or a flag
        matches = [name for name in matches if not is_error_or_flag(table, name)]
    if len(matches) != 1:
        remedy = (
            f"Choose it with {flag}. If this is a pulse stack and not a table of energies, save it "
            "as a NumPy array of rotations by phase bins."
        )
        raise missing_column(table, window, remedy)
    return matches[0]
