"""The table of epochs or telescopes: one row for each, with its time and its selection."""

import difflib
from dataclasses import dataclass, fields, replace
from pathlib import Path

from lunfit_hpc.core import parsing
from lunfit_hpc.core.errors import InputError, located
from lunfit_hpc.io.tables.files import read_table
from lunfit_hpc.io.tables.inputs import missing_column
from lunfit_hpc.io.tables.option_cells import option_cells
from lunfit_hpc.likelihood.groups import Group
from lunfit_hpc.workflow.options import OPTIONS, FitOptions, SelectionOptions
from lunfit_hpc.workflow.selections import selection_from

_OWN_NUMBERS = ("scale", "start_mjd", "end_mjd")
_FIT_OPTIONS = ("obs_time", *(entry.name for entry in fields(SelectionOptions)))


@dataclass(frozen=True)
class GroupRow:
    """One group. `options` are the fit's, overridden by the row's own."""

    place: str
    name: str
    options: FitOptions
    scale: float
    start_mjd: float | None
    end_mjd: float | None

    def group(self) -> Group:
        """The group, with its selection read."""
        # A group with a scale of its own does not measure in the common unit.
        options = self.options if self.scale == 1 else replace(self.options, unit=None)
        with located(self.place):
            selection, time = selection_from(options), options.obs_time or 0.0
            return Group(self.name, selection, time, self.scale, self.start_mjd, self.end_mjd)


def read_groups(path: Path, defaults: FitOptions) -> list[GroupRow]:
    """The rows of a table of groups. Paths in it are relative to the table."""
    table, keys = read_table(path, defaults.hints), ("group", *_FIT_OPTIONS, *_OWN_NUMBERS)
    found = {key: name for key in keys if (name := table.find(key))}
    for key in ("group", "obs_time"):
        if key not in found:
            raise missing_column(table, key, "Give each group a name and an observing time.")
    # Other columns are remarks, unless they look like a misspelling of one that matters.
    for name in set(table.value_names) - set(found.values()):
        if close := difflib.get_close_matches(name.lower(), keys, 1, cutoff=0.7):
            raise InputError(f"{path}: has the unknown column {name!r}. Did you mean {close[0]}?")
    if not len(table):
        raise InputError(f"{path}: has no groups. Add one row for each.")
    columns = {
        key: option_cells(
            table, found[key], OPTIONS[key].parse if key in OPTIONS else parsing.number
        )
        for key in keys[1:]
        if key in found
    }
    defaults, rows = replace(defaults, groups=None, obs_time=None), []
    for row, name in enumerate(table.text(found["group"])):
        cells = {key: column[row] for key, column in columns.items()}
        scale, start, end = (cells.pop(key, None) for key in _OWN_NUMBERS)
        with located(table.place(row)):
            options = defaults.updated(cells, path.parent)
        rows.append(
            GroupRow(table.place(row), name, options, 1.0 if scale is None else scale, start, end)
        )
    return rows
