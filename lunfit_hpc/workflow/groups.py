"""The table of `--groups`: an observing log, or epochs and telescopes with their own selections."""

import difflib
from collections.abc import Collection, Iterable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core import parsing, units
from lunfit_hpc.core.constants import DAY, MJD_ZERO, SNR
from lunfit_hpc.core.errors import InputError, Notice, located
from lunfit_hpc.core.records import Pulses
from lunfit_hpc.io.tables.brightness import stated_unit
from lunfit_hpc.io.tables.columns import missing_column
from lunfit_hpc.io.tables.files import TableSource, read_table
from lunfit_hpc.io.tables.log_checks import unfiltered_log, unused_columns
from lunfit_hpc.io.tables.logs import Schedule, read_named_schedule, read_schedule
from lunfit_hpc.io.tables.option_cells import in_one_unit, option_cells
from lunfit_hpc.io.tables.rows import choose_rows
from lunfit_hpc.likelihood.groups import Group, checked_groups
from lunfit_hpc.selection import Selection
from lunfit_hpc.workflow.options import OPTIONS, FitOptions, SelectionOptions
from lunfit_hpc.workflow.selections import selection_from
from lunfit_kernels.arrays import Floats

_SELECTION_KEYS = tuple(entry.name for entry in fields(SelectionOptions))
_KEYS = (*_SELECTION_KEYS, "scale")
_NAMED_KEYS = ("group", "obs_time", "start_mjd", "end_mjd")
# A column whose name is at least this similar to one of those counts as a misspelling. The bar is
# higher in a log, which has many columns of its own.
_ALIKE, _ALIKE_IN_A_LOG = 0.7, 0.8


class GroupTable:
    """One row for each group. Paths in it are relative to the table."""

    def __init__(self, source: TableSource, defaults: FitOptions) -> None:
        whole = read_table(source, defaults.hints)
        if not len(whole):
            raise InputError(f"{whole.path}: has no groups. Add one row for each.")
        try:
            self._rows = choose_rows(whole, defaults.where_groups)
        except InputError as error:
            raise InputError(str(error).replace("--where ", "--where-groups ")) from None
        self._table = table = self._rows.table
        self._defaults = replace(defaults, groups=None, obs_time=None)
        self._folder = Path(table.path).parent
        self._found = {key: name for key in _KEYS if (name := table.find(key))}
        columns = [
            option_cells(table, name, OPTIONS[key].parse if key in OPTIONS else parsing.number)
            for key, name in self._found.items()
        ]
        # Each row's cells that bear on its selection and scale.
        self._cells = list(zip(*columns, strict=True)) or [()] * len(table)
        scales = dict(zip(self._found, columns, strict=True)).get("scale", ())
        self.has_scales = any(scale not in (None, 1) for scale in scales)
        stated = (stated_unit(name) for name in self._found.values() if not self.has_scales)
        # The unit of a column such as `threshold (Jy ms)`. The pulses must then be in it too.
        self.unit = next(filter(units.is_physical, stated), None)
        column = table.find("group")
        self.names = table.text(column) if column else None

    def input_files(self) -> list[Path]:
        """The files that its rows name."""
        rows = self._distinct_rows()
        return [
            file for row in rows for file in self._options(row, self._defaults)[0].input_files()
        ]

    def pulse_columns(self, mjd_given: bool = False) -> dict[str, Any]:
        """The arguments with which `read_pulses` reads what assigns each pulse to a group.

        That is the group's name, if this table has names, and otherwise the arrival time.
        """
        needs_times = not self.names and not mjd_given
        return {"with_groups": bool(self.names), "with_mjd": True if needs_times else None}

    def with_warnings(self, pulses: Pulses) -> Pulses:
        """The pulses, with any signs that this table's time or selections are not theirs."""
        notices = [
            Notice(each.code, each.message.replace("--where ", "--where-groups "))
            for each in self._rows.warnings
        ]
        if not self._defaults.where_groups:
            notices += unfiltered_log(self._table, pulses.rows)
        if not self._is_named_by(pulses):
            notices += unused_columns(self._table, len(self._distinct_rows()) == 1)
        return replace(pulses, warnings=(*pulses.warnings, *notices))

    def groups(
        self, pulses: Pulses, unit: str | None, default: Selection | None = None
    ) -> tuple[Group, ...]:
        """The groups for these pulses, whose brightness is in `unit`, with their selections.

        `default` serves the rows that have none, in place of the options' selection.
        """
        schedule, names = self._schedule(pulses), self.names
        if not np.isnan(schedule.starts).any() and not (names and _can_name(names)):
            names = _dates_as_names(schedule.starts)
        if names is None:
            raise missing_column(self._table, "start_mjd", "Give every row a start, or a name.")
        selections = {
            self._cells[row]: self._selection(row, unit, default) for row in self._distinct_rows()
        }
        times = (_none_for_nan(each) for each in (schedule.seconds, schedule.starts, schedule.ends))
        groups: list[Group] = []
        try:
            for name, cells, seconds, start, end in zip(names, self._cells, *times, strict=True):
                selection, scale = selections[cells]
                groups.append(Group(name, selection, seconds or 0.0, scale, start, end))
        except InputError as error:
            raise InputError(f"{self._table.place(len(groups))}: {error}") from error
        with located(self._table.path):
            return checked_groups(groups)

    def _is_named_by(self, pulses: Pulses) -> bool:
        named = () if pulses.group is None else np.unique(pulses.group).tolist()
        return bool(
            self.names
            and self._table.find("obs_time")
            and (pulses.group is not None or not len(pulses.brightness))
            and (pulses.mjd is None or (set(named) <= set(self.names) and _can_name(self.names)))
        )

    def _schedule(self, pulses: Pulses) -> Schedule:
        """Read the groups' times. If the pulses name their groups, `date` is only a remark."""
        table = self._table
        if self._is_named_by(pulses):
            schedule = read_named_schedule(table)
            self._refuse_misspellings(schedule.columns, (*_KEYS, *_NAMED_KEYS), _ALIKE)
        else:
            schedule = read_schedule(table, pulses.mjd)
            self._refuse_misspellings(schedule.columns, _KEYS, _ALIKE_IN_A_LOG)
        return schedule

    def _refuse_misspellings(
        self, used: Iterable[str], keys: Collection[str], alike: float
    ) -> None:
        """Other columns are remarks, unless they look like one that matters."""
        table = self._table
        for name in set(table.value_names) - {*used, *self._found.values(), table.find("group")}:
            if close := difflib.get_close_matches(name.lower(), keys, 1, cutoff=alike):
                raise InputError(
                    f"{table.path}: has the unknown column {name!r}. Did you mean {close[0]}?"
                )

    def _distinct_rows(self) -> list[int]:
        """The first row with each selection and scale."""
        firsts: dict[tuple[Any, ...], int] = {}
        for row, cells in enumerate(self._cells):
            firsts.setdefault(cells, row)
        return list(firsts.values())

    def _options(self, row: int, defaults: FitOptions) -> tuple[FitOptions, float]:
        """The fit's options, overridden by a row's own; and its scale."""
        cells = dict(zip(self._found, self._cells[row], strict=True))
        scale = cells.pop("scale", None)
        with located(self._table.place(row)):
            if scale in (None, 1):
                # Beside other scales, a scale of 1 converts S/N too.
                columns = {
                    key: name
                    for key, name in self._found.items()
                    if not (self.has_scales and stated_unit(name) == SNR)
                }
                cells = in_one_unit(cells, columns, defaults.unit)
            return defaults.updated(cells, self._folder), 1.0 if scale is None else scale

    def _selection(
        self, row: int, unit: str | None, default: Selection | None
    ) -> tuple[Selection, float]:
        options, scale = self._options(row, replace(self._defaults, unit=unit))
        if default is not None:
            cells = zip(self._found, self._cells[row], strict=True)
            if all(cell is None or key == "scale" for key, cell in cells):
                return default, scale
            if options.noise is None and default.noise_source == "given":
                options = replace(options, noise=default.noise)
        with located(self._table.place(row)):
            # A group with a scale of its own does not measure in the common unit.
            return selection_from(replace(options, unit=unit if scale == 1 else None)), scale


def _can_name(names: list[str]) -> bool:
    """Whether a column called `group` tells the rows apart. In a log it may mean something else."""
    return len(set(names) - {""}) == len(names)


def _dates_as_names(starts: Floats) -> list[str]:
    """Name each group by its start, such as `2021-09-25 22:37:01`. Equal names are numbered."""
    seconds = np.round(np.clip(starts, 0, 1e6) * DAY).astype("timedelta64[s]")
    texts = np.datetime_as_string(np.datetime64(MJD_ZERO, "s") + seconds).tolist()
    names = [text.replace("T", " ") for text in texts]
    return names if _can_name(names) else [f"{name} ({n})" for n, name in enumerate(names, 1)]


def _none_for_nan(values: Floats) -> list[float | None]:
    return [None if value != value else value for value in values.tolist()]
