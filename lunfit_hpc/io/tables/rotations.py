"""Tables with one row per rotation: its on- and off-pulse energy, and its null probability."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lunfit_hpc.io.tables.columns import Table
from lunfit_hpc.io.tables.files import read_table, write_csv
from lunfit_hpc.io.tables.hints import TableHints
from lunfit_hpc.io.tables.inputs import choose_column, missing_column
from lunfit_hpc.io.tables.names import words
from lunfit_kernels.arrays import Floats


class Rotations(NamedTuple):
    """One element for each rotation."""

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
        parts.append((*map(table.numbers, names), np.array(labels, dtype=str)))
    return Rotations(*map(np.concatenate, zip(*parts, strict=True)))


def write_rotations(path: str | Path, rotations: Rotations, null_probability: Floats) -> None:
    """A table that `read_rotations` reads again."""
    times = {} if rotations.time is None else {"time": rotations.time}
    energies = {"on": rotations.on, "off": rotations.off, "null_probability": null_probability}
    write_csv(path, {"observation": rotations.observation} | times | energies)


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
        raise missing_column(table, window, f"Choose it with {flag}.")
    return matches[0]
