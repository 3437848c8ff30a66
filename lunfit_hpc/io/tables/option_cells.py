"""A table's column as values for an option, such as `obs_time (h)` in a catalogue."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from lunfit_hpc.core import parsing, units
from lunfit_hpc.core.constants import SNR
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.brightness import stated_unit, unit_factor
from lunfit_hpc.io.tables.cells import MISSING, looks_numeric
from lunfit_hpc.io.tables.columns import Table

_NUMERIC = (parsing.number, parsing.not_negative, parsing.positive, parsing.count)
_BRIGHTNESS_OPTIONS = ("threshold", "noise", "cut", "above", "prior_scale")


def option_cells(table: Table, column: str, parse: Callable[[Any], Any]) -> list[Any]:
    """Cells that `parse` can take, with None for blanks. A duration gains its column's unit."""
    if parse in _NUMERIC:
        return _numbers(table, column)
    texts = table.text(column)
    if not isinstance(table.column(column), list):  # whole numbers become floats beside a blank
        texts = [text.removesuffix(".0") for text in texts]
    cells = [None if text.lower() in MISSING else text for text in texts]
    if parse is not parsing.duration:
        return cells
    try:
        cells = [number if number is None else repr(number) for number in _numbers(table, column)]
    except InputError:
        if all(looks_numeric(cell) for cell in cells if cell):
            raise
    unit = table.unit(column) or ""
    return [cell + unit if cell and looks_numeric(cell) else cell for cell in cells]


def in_one_unit(
    cells: Mapping[str, Any], columns: Mapping[str, str], unit: str | None
) -> dict[str, Any]:
    """A row's options, with those that are a brightness converted to `unit` from their columns'.

    Without a unit, that of a column such as `threshold (Jy ms)` becomes the option `unit`.
    """
    converted = dict(cells)
    for name in _BRIGHTNESS_OPTIONS:
        stated = stated_unit(columns.get(name, ""))
        if cells.get(name) is None or stated is None:
            continue
        # Groups may have scales, which convert S/N.
        if stated == SNR and not cells.get("groups"):
            if unit is None:
                converted["unit"] = unit = stated
            elif unit_factor(stated, unit) is None:
                raise InputError(
                    f"column {columns[name]!r} is in S/N, but the pulses are in {unit}. Give it in "
                    "that unit, or rename the column if it is only a remark."
                )
        if not units.is_physical(stated):
            continue
        if not units.is_physical(unit) and unit != SNR:
            converted["unit"] = unit = stated
        if (factor := units.conversion(stated, unit or stated)) is None:
            raise InputError(f"column {columns[name]!r} cannot be converted to {unit}. Correct it.")
        converted[name] = units.rescaled(cells[name], factor)
    return converted


def _numbers(table: Table, column: str) -> list[Any]:
    values = table.numbers(column, allow_blank=True).tolist()
    return [None if math.isnan(value) else value for value in values]
