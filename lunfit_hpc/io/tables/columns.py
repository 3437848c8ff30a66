"""A table in memory. A column is converted when asked for, so unused ones may hold anything."""

import copy
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.core.formatting import listed
from lunfit_hpc.io.tables import cells
from lunfit_hpc.io.tables.names import keys, unit_in, without_unit
from lunfit_hpc.io.text import require_western
from lunfit_kernels.arrays import Flags, Floats, Integers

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
        self._rows: Integers | None = None  # of a subset: their positions in `_columns`
        self._subsets: dict[str, Column] = {}
        self._parsed: dict[str, Floats] = {}  # columns of plain numbers that have been converted

    def __len__(self) -> int:
        return len(self._columns[self.names[0]] if self._rows is None else self._rows)

    def subset(self, rows: Integers) -> "Table":
        """Some of the rows, which keep their places in the file."""
        part = copy.copy(self)
        part._rows, part._subsets = rows if self._rows is None else self._rows[rows], {}
        part._parsed = {name: values[rows] for name, values in self._parsed.items()}
        return part

    def column(self, name: str) -> Column:
        """A column as the file holds it: a list of cells, or an array of numbers."""
        whole, rows = self._columns[name], self._rows
        if rows is None:
            return whole
        if name not in self._subsets:
            if isinstance(whole, list):
                self._subsets[name] = list(map(whole.__getitem__, rows.tolist()))
            else:
                self._subsets[name] = whole[rows]
        return self._subsets[name]

    @property
    def decimal_mark(self) -> str:
        """The one that the user gave, or else the one that the file as a whole suggests."""
        return self._decimal or self._usual_decimal

    def place(self, row: int) -> str:
        """Where a row, counted from 0, stands in the file."""
        row = row if self._rows is None else int(self._rows[row])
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
        column = self.column(name)
        if not isinstance(column, list):
            return ["" if value != value else str(value) for value in column.tolist()]
        if (joined := "".join(column)).isascii() and "\0" not in joined:
            return list(map(str.strip, column))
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

    def blanks(self, name: str) -> Flags:
        """Which of a column's cells have no value."""
        column = self.column(name)
        if not isinstance(column, list):
            return np.asarray(column != column)
        labels = self.labels(name)
        if "\\" in "".join(labels):
            labels = list(map(cells.tidy, labels))
        return np.fromiter(map(cells.BLANKS.__contains__, labels), bool, len(labels))

    def values(self, name: str, allow_limits: bool = False) -> Floats:
        """A column as numbers, NaN where missing. With `allow_limits`, so is a cell such as >4."""
        if name not in self._parsed:
            column = self.column(name)
            if not isinstance(column, list):
                return column.astype(float)
            if (values := self._plain_numbers(column)) is None:
                return self._written_numbers(name, column, allow_limits)
            self._parsed[name] = values
        return self._parsed[name].copy()

    def numbers(self, name: str, allow_blank: bool = False) -> Floats:
        """A column as finite numbers. With `allow_blank`, a missing one is NaN."""
        values = self.values(name)
        bad = np.flatnonzero(np.isinf(values) if allow_blank else ~np.isfinite(values))
        if bad.size:
            cause = "is infinite" if np.isinf(values[bad[0]]) else "is missing"
            raise self.fault(bad[0], name, f"{cause}. Give a number, or remove the row.")
        return values

    def flags(self, name: str) -> Flags:
        """A column of yes and no, true and false, or 1 and 0."""
        column = self.column(name)
        if isinstance(column, list):
            meaning = {cell: flag_value(cell) for cell in set(column)}
            values = np.array([meaning[cell] for cell in column], dtype=float)
        else:
            values = column.astype(float)
        if (bad := np.flatnonzero((values != 0) & (values != 1))).size:
            raise self.fault(bad[0], name, "must be yes or no, true or false, or 1 or 0.")
        return values == 1

    def fault(self, row: int, name: str, complaint: str) -> InputError:
        """The error for one cell: its place, its content and `complaint`."""
        cell = str(self.column(name)[row]).strip()[:40]
        content = f" ({cell!r})" if cell else ""
        return InputError(f"{self.place(row)}: the value in column {name!r}{content} {complaint}")

    def _plain_numbers(self, column: list[str]) -> Floats | None:
        """The fast way, for a column with one decimal mark and nothing else unusual."""
        joined, comma = "\n".join(column), self.decimal_mark == ","
        if "_" in joined or (comma and "." in joined):  # Python reads 1_0 as 10
            return None
        plain = [cell.replace(",", ".") for cell in column] if comma else column
        with suppress(ValueError):
            return np.array(plain, float)
        with suppress(ValueError):
            return np.array(["nan" if c.strip() in cells.BLANKS else c for c in plain], float)
        return None

    def _written_numbers(self, name: str, column: list[str], allow_limits: bool) -> Floats:
        tidied = [cells.without_error(cells.tidy(cell)) for cell in column]
        proven = next(filter(None, map(cells.decimal_mark, tidied)), None)
        # --decimal applies to all of a command's tables, so an unambiguous cell overrules it.
        mark = proven or self.decimal_mark
        values = np.full(len(column), np.nan)
        for row, cell in enumerate(tidied):
            if cell.lower() in cells.MISSING or (allow_limits and cells.is_limit(cell)):
                continue
            if self._decimal != mark and mark not in cell and cells.reads_two_ways(cell):
                remedy = "Say which with --decimal point or --decimal comma."
                raise self.fault(row, name, f"may hold a decimal or a thousands mark. {remedy}")
            if (value := cells.to_number(cell, mark)) is None:
                raise self.fault(row, name, _why_not_a_number(cell, name, mark, row))
            values[row] = value
        return values


def choose_column(table: Table, wanted: str | int, flag: str) -> str:
    """The column that the user gave, by name or by number, with `flag`."""
    text = str(wanted).strip()
    numbered = {str(number): name for number, name in enumerate(table.names, 1)}
    name = numbered.get(text) or (text if text in table.names else table.find(text))
    if name is None:
        raise missing_column(table, repr(text), f"Correct {flag}.")
    return name


def missing_column(table: Table, what: str, remedy: str) -> InputError:
    """The error for a column that is not there, with those that are."""
    shown = listed([name[:40] for name in table.names], 40, ", ")
    found = f"its columns are {shown}"
    if not table.has_header:
        found = f"it has {len(table.names)} column(s) and no header"
    return InputError(f"{table.path}: has no column {what}; {found}. {remedy}")


def flag_value(cell: str) -> float | None:
    """1 for yes or true, 0 for no or false, any other number as it is, and otherwise None."""
    word = cells.tidy(cell).lower()
    return _FLAGS.get(word, cells.to_number(word.replace(",", "."), "."))


def _why_not_a_number(cell: str, name: str, mark: str, row: int) -> str:
    if cells.is_limit(cell):
        condition = f"{name if name.isdecimal() else without_unit(name)} > 0"
        return (
            "is a limit, not a number. Remove the sign to take it as a value, or leave out such "
            f"rows with --where {condition!r}."
        )
    if cells.decimal_mark(cell):
        usual = "point" if mark == "." else "comma"
        return f"lacks the decimal {usual} of the other values. Use one mark."
    if row == 0:
        return "is not a number. Correct it, or give the line of the names with --header LINE."
    return "is not a number. Correct it, or remove the row."
