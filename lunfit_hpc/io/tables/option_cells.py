"""A table's column as values for an option, such as `obs_time (h)` in a catalogue."""

import math
from collections.abc import Callable
from typing import Any

from lunfit_hpc.core import parsing
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.cells import MISSING, looks_numeric
from lunfit_hpc.io.tables.columns import Table

_NUMERIC = (parsing.number, parsing.not_negative, parsing.positive, parsing.count)


def option_cells(table: Table, column: str, parse: Callable[[Any], Any]) -> list[Any]:
    """Cells that `parse` can take, with None for blanks. A duration gains its column's unit."""
    if parse in _NUMERIC:
        return _numbers(table, column)
    cells = [None if text.lower() in MISSING else text for text in table.text(column)]
    if parse is not parsing.duration:
        return cells
    try:
        cells = [number if number is None else repr(number) for number in _numbers(table, column)]
    except InputError:
        if all(looks_numeric(cell) for cell in cells if cell):
            raise
    unit = table.unit(column) or ""
    return [cell + unit if cell and looks_numeric(cell) else cell for cell in cells]


def _numbers(table: Table, column: str) -> list[Any]:
    values = table.numbers(column, allow_blank=True).tolist()
    return [None if math.isnan(value) else value for value in values]
