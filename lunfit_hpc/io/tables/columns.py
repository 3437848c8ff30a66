"""A table in memory. A column is converted when asked for, so unused ones may hold anything."""

import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables import cells
from lunfit_hpc.io.tables.names import keys, unit_in
from lunfit_hpc.io.text import require_western
from lunfit_kernels.arrays import Flags, Floats

Column = list[str] | NDArray[Any]

# A spreadsheet runs text that starts with one of these, unless an apostrophe comes first.
FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")
_FLAGS = dict.fromkeys(("1", "yes", "y", "true", "t", "1.0", "1,0"), 1.0)
_FLAGS |= dict.fromkeys(("0", "no", "n", "false", "f", "0.0", "0,0"), 0.0)
_INDEX_NAMES = ("", "index", "unnamed0")


class Table:
    """Named columns of equal length. A column without a name is named by its number, from 1.

    `lines` holds each row's line in the file; binary files have none. `decimal` is the decimal mark
    that the user gave, and `usual_decimal` the one that the file as a whole suggests.
    """

    def __init__(
        self,
        path: str | Path,
        header: Sequence[str] | None,
        columns: Sequence[Column],
        lines: Sequence[int] | None = None,
        *,
        decimal: str | None = None,
        usual_decimal: str = ".",
    ) -> None:
        self.path = path
        self.has_header = header is not None
        self.encoding_guessed = False
        self._lines, self._decimal, self._usual_decimal = lines, decimal, usual_decimal
        self._columns: dict[str, Column] = {}
        self.value_names: list[str] = []  # without an index column and empty margins
        for number, column in enumerate(columns, 1):
            given = " ".join(header[number - 1].split()) if header else ""
            name = given or str(number)
            while name in self._columns:
                name = f"{name} () ({number})"
            self._columns[name] = column
            is_index = number == 1 < len(columns) and header and keys(given)[0] in _INDEX_NAMES
            if not is_index and (given or not isinstance(column, list) or any(column)):
                self.value_names.append(name)
        self.names = list(self._columns)

    def __len__(self) -> int:
        return len(self._columns[self.names[0]])

    def place(self, row: int) -> str:
        """Where a row, counted from 0, stands in the file."""
        if self._lines is None:
            return f"{self.path}: row {row + 1}"
        return f"{self.path}:{self._lines[row]}"

    def find(self, *aliases: str) -> str | None:
        """The column named by the first alias that matches, blind to case, spaces and units."""
        for alias in aliases:
            wanted = keys(alias)[0]
            matches = [name for name in self.names if wanted and wanted in keys(name)]
            if len(matches) > 1:
                numbers = " and ".join(str(self.names.index(name) + 1) for name in matches)
                raise InputError(
                    f"{self.path}: columns {numbers} are both called {alias!r}. Rename one."
                )
            if matches:
                return matches[0]
        return None

    def unit(self, name: str) -> str | None:
        """The unit that the file gives for a column."""
        return unit_in(name)

    def labels(self, name: str) -> list[str]:
        """A column as text for comparing only. Unlike `text`, it accepts a misread encoding."""
        column = self._columns[name]
        if not isinstance(column, list):
            return ["" if value != value else str(value) for value in column.tolist()]
        plain = (cell.replace("\0", "").replace("\xa0", " ").strip() for cell in column)
        return [unicodedata.normalize("NFC", cell) for cell in plain]

    def text(self, name: str) -> list[str]:
        """A column as trimmed text."""
        values = self.labels(name)
        if self.encoding_guessed:
            for row, value in enumerate(values):
                require_western(value, self.place(row), "Name it, as in --encoding cp1251.")
        return [
            value[1:] if value[:1] == "'" and value[1:2] in FORMULA_SIGNS else value
            for value in values
        ]

    def numbers(self, name: str, allow_blank: bool = False) -> Floats:
        """A column as finite numbers. With `allow_blank`, a missing one is NaN."""
        column = self._columns[name]
        if isinstance(column, list):
            values = self._plain_numbers(column, allow_blank)
            if values is None:
                values = self._written_numbers(name, column)
        else:
            values = column.astype(float)
        bad = np.flatnonzero(np.isinf(values) if allow_blank else ~np.isfinite(values))
        if bad.size:
            cause = "is infinite" if np.isinf(values[bad[0]]) else "is missing"
            raise self.fault(bad[0], name, f"{cause}. Give a number, or remove the row.")
        return values

    def flags(self, name: str) -> Flags:
        """A column of yes and no, true and false, or 1 and 0."""
        column = self._columns[name]
        if isinstance(column, list):
            meaning = {cell: _flag(cell) for cell in set(column)}
            values = np.array([meaning[cell] for cell in column], dtype=float)
        else:
            values = column.astype(float)
        if (bad := np.flatnonzero((values != 0) & (values != 1))).size:
            raise self.fault(bad[0], name, "must be yes or no, true or false, or 1 or 0.")
        return values == 1

    def fault(self, row: int, name: str, complaint: str) -> InputError:
        """The error for one cell: its place, its content and `complaint`."""
        cell = str(self._columns[name][row]).strip()[:40]
        content = f" ({cell!r})" if cell else ""
        return InputError(f"{self.place(row)}: the value in column {name!r}{content} {complaint}")

    def _plain_numbers(self, column: list[str], allow_blank: bool) -> Floats | None:
        """The fast way, for a column with one decimal mark and nothing else unusual."""
        joined, comma = "\n".join(column), (self._decimal or self._usual_decimal) == ","
        if "_" in joined or (comma and "." in joined):  # Python reads 1_0 as 10
            return None
        plain = [cell.replace(",", ".") for cell in column] if comma else column
        try:
            return np.array([cell or "nan" for cell in plain] if allow_blank else plain, float)
        except ValueError:
            return None

    def _written_numbers(self, name: str, column: list[str]) -> Floats:
        tidied = [cells.tidy(cell) for cell in column]
        proven = next(filter(None, map(cells.decimal_mark, tidied)), None)
        # --decimal applies to all of a command's tables, so an unambiguous cell overrules it.
        mark = proven or self._decimal or self._usual_decimal
        values = np.full(len(column), np.nan)
        for row, cell in enumerate(tidied):
            if cell.lower() in cells.MISSING:
                continue
            if self._decimal != mark and mark not in cell and cells.reads_two_ways(cell):
                remedy = "Say which with --decimal point or --decimal comma."
                raise self.fault(row, name, f"may hold a decimal or a thousands mark. {remedy}")
            if (value := cells.to_number(cell, mark)) is None:
                raise self.fault(row, name, _why_not_a_number(cell, mark, row))
            values[row] = value
        return values


def _flag(cell: str) -> float | None:
    word = cells.tidy(cell).lower()
    return _FLAGS.get(word, cells.to_number(word.replace(",", "."), "."))


def _why_not_a_number(cell: str, mark: str, row: int) -> str:
    if cells.decimal_mark(cell):
        usual = "point" if mark == "." else "comma"
        return f"lacks the decimal {usual} of the other values. Use one mark."
    if row == 0:
        return "is not a number. Correct it, or give the line of the names with --header LINE."
    return "is not a number. Correct it, or remove the row."
