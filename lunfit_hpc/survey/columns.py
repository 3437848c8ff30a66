"""What each column of a catalogue is, and the values in those that are options."""

import difflib
import re
from dataclasses import dataclass
from typing import Any, Self

from lunfit_hpc.core import parsing
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.columns import Table, missing_column
from lunfit_hpc.io.tables.option_cells import option_cells
from lunfit_hpc.raw.options import number_grid
from lunfit_hpc.raw.run_options import RUN_OPTIONS
from lunfit_hpc.workflow.options import OPTIONS

# Columns that describe a source, and are copied to the summary. A column that is neither one of
# these nor an option is refused, because it may be a misspelt option.
_CARRIED = re.compile(
    r"(notes?|comments?|remarks?|description|true|name|id|alias|type|class|refs?|references?"
    r"|telescope|survey|date|mjd|raj?|decj?|gl|gb|dm|rm|pdot|p1|dist|distance)(\b|_)"
    r"|.*[ _](err|error|ref)\b",
    re.IGNORECASE,
)
_ONE_COMMA = re.compile(r"\d+,\d+")


@dataclass(frozen=True)
class CatalogueColumns:
    """A catalogue's columns, by their names in it."""

    source: str
    pulses: str | None
    observations: list[str]  # raw data or pulse stacks, which are told apart by their content
    options: dict[str, str]  # by the option's name
    carried: list[str]

    @classmethod
    def of(cls, table: Table) -> Self:
        """Raises `InputError` for a column that is missing or unknown."""
        source, pulses = table.find("source", "name"), table.find("pulses")
        found = table.find("observations", "observation"), table.find("stacks", "stack")
        observations = [column for column in found if column]
        if source is None or not (pulses or observations):
            wanted = "source" if source is None else "pulses"
            remedy = "A catalogue needs source, and pulses or observations."
            raise missing_column(table, repr(wanted), remedy)
        if not len(table):
            raise InputError(f"{table.path}: has no sources. Add one row for each.")
        # Those of a run come first, so that `width (ms)` is not taken for the switch `width`.
        names = [*(RUN_OPTIONS if observations else ()), *OPTIONS]
        options: dict[str, str] = {}
        for name in names:
            if (column := table.find(name)) and column not in options.values():
                options[name] = column
        known = {source, pulses, *observations, *options.values()} - {options.get("dm")}
        carried = [column for column in table.value_names if column not in known]
        for column in carried:
            if not _CARRIED.match(column):
                close = difflib.get_close_matches(column.lower(), names, 1, cutoff=0.7)
                raise InputError(
                    f"{table.path}: column {table.names.index(column) + 1}, {column!r}, is no "
                    f"option of lunfit fit{' or lunfit run' * bool(observations)}. "
                    + (f"Did you mean {close[0]}? " if close else "")
                    + f"To carry it into the summary, call it note_{column}."
                )
        return cls(source, pulses, observations, options, carried)

    def option_values(self, table: Table) -> dict[str, list[Any]]:
        """Each option's cells in a form that it can parse, with None for blanks."""
        values = {}
        for name, column in self.options.items():
            parse = (OPTIONS.get(name) or RUN_OPTIONS[name][2]).parse
            values[name] = option_cells(table, column, parse)
            if name in ("start", "end"):
                values[name] = _in_seconds(table, column, values[name])
            elif parse is number_grid:
                values[name] = self._grids(table, column, values[name])
        return values

    def _grids(self, table: Table, column: str, cells: list[Any]) -> list[Any]:
        """In a table with decimal commas, `2,5` is one number and not two."""
        if table.decimal_mark == ".":
            return cells
        others = [self.options[name] for name in ("dm", "period") if name in self.options]
        is_certain = any("," in cell for other in others for cell in table.text(other))
        for row, cell in enumerate(cells):
            if cell and _ONE_COMMA.fullmatch(cell) and not is_certain:
                one, two = cell.replace(",", "."), cell.replace(",", " ")
                raise table.fault(row, column, f"may be one number or two. Write {one} or {two}.")
        return [
            cell and re.sub(r"(?<![\d,.])(\d+),(\d+)(?![\d,.])", r"\1.\2", cell) for cell in cells
        ]


def _in_seconds(table: Table, column: str, cells: list[Any]) -> list[Any]:
    try:
        factor = parsing.duration(f"1{table.unit(column) or ''}")
    except ValueError:
        raise InputError(
            f"{table.path}: column {column!r} must be a time from each file's start. Give it in s."
        ) from None
    return [cell and cell * factor for cell in cells]
