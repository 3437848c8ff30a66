"""Tables with one row per rotation: its on- and off-pulse energy, and its null probability."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.columns import Table
from lunfit_hpc.io.tables.files import read_table, write_csv
from lunfit_hpc.io.tables.hints import TableHints
from lunfit_hpc.io.tables.inputs import choose_column, missing_column
from lunfit_hpc.io.tables.names import words
from lunfit_hpc.results.rotations import EveryRotation
from lunfit_kernels.arrays import Floats

_ZAPPED = ("zapped", "zap", "masked", "missing")


class Rotations(NamedTuple):
    """One element for each rotation. The energies of a missing one are NaN."""

    on: Floats
    off: Floats
    observation: NDArray[np.str_]
    time: Floats | None = None  # seconds from the observation's start


def read_rotations(
    paths: Sequence[str], on: str | None, off: str | None, hints: TableHints
) -> Rotations:
    """Tables joined in order. A table without the column `observation` is one observation."""
    parts = []
    for path in paths:
        table = read_table(path, hints)
        names = _window_column(table, "on", on), _window_column(table, "off", off)
        if names[0] == names[1]:
            raise missing_column(table, "off", "Give --on-column and --off-column different ones.")
        label = table.find("observation")
        labels = table.text(label) if label else [path] * len(table)
        parts.append((*_energies(table, *names), np.array(labels, dtype=str)))
    return Rotations(*map(np.concatenate, zip(*parts, strict=True)))


def write_rotations(path: str | Path, rotations: EveryRotation) -> None:
    """A row for each rotation, blank if it is missing. `read_rotations` reads the table again."""
    times = {} if rotations.time is None else {"time": rotations.time}
    values = {name: getattr(rotations, name) for name in ("on", "off", "null_probability", "gain")}
    write_csv(path, {"observation": rotations.labels} | times | values)


def _energies(table: Table, on_name: str, off_name: str) -> tuple[Floats, Floats]:
    """Both columns, with NaN in the rows that are marked as zapped, blank, or 0 in both."""
    on, off = (table.numbers(name, allow_blank=True) for name in (on_name, off_name))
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
    if len(matches) != 1:
        remedy = (
            f"Choose it with {flag}. If this is a pulse stack and not a table of energies, save it "
            "as a NumPy array of rotations by phase bins."
        )
        raise missing_column(table, window, remedy)
    return matches[0]
