"""Telling titles, column names, units and data apart, in text and in worksheets alike.

A row is passed over only when it stands above the names or cannot be data. Whatever is in doubt
is kept as data, where a bad value is refused by its line.
"""

import re
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.cells import MISSING, decimal_mark, is_value, looks_numeric, tidy
from lunfit_hpc.io.tables.names import is_known, is_unit

# The column names are looked for among this many rows, which leaves room for a long preamble.
HEADER_SEARCH_ROWS = 60
_RULE = re.compile(r":?[-=_+ ]{3,}:?")
_STARTS_AS_NUMBER = re.compile(r"[-+−<>~≈(]*[.,]?\d")
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|mean|average):?", re.I)


class Row(NamedTuple):
    """The trimmed cells of one line."""

    line: int
    cells: list[str]
    commented: bool = False


class Header(NamedTuple):
    """Column names with their units in brackets, and where they and the data stand."""

    names: list[str] | None
    line: int  # 0 without names
    data_after: int  # the last line that is not data


def find_header(rows: Sequence[Row], width: int, hint: str | None, path: str | Path) -> Header:
    """The header among the first rows of a table, most of which have `width` cells.

    `hint` is the user's `--header`. Up to three rows below the names may be units or ruled lines.
    """
    plain = [row for row in rows if not row.commented]
    full = [row for row in plain if len(row.cells) == width]
    first_data = _first_data_line(plain, full)
    if hint is not None and hint.isdecimal():
        chosen = next((row for row in rows if row.line == int(hint)), None)
        if chosen is None:
            raise InputError(f"{path}:{hint}: holds no column names. Correct --header.")
    else:
        chosen = _likeliest_names([row for row in rows if row.line < first_data], full, width)
        if chosen is None and hint == "yes":
            chosen = plain[0]
        elif chosen and hint == "no" and not any(map(is_known, chosen.cells)):
            chosen = None
    if chosen is None:
        start = next((row for row in plain if hint or _may_be_data(row, width)), plain[0])
        return Header(None, 0, start.line - 1)
    names = [""] * _lacks_index_name(chosen, full) + chosen.cells
    last = chosen.line
    # Under a commented header, the units are commented too.
    for row in [row for row in rows if chosen.line + 1 == row.line and row.commented]:
        if _gives_units(row, len(names)):
            names = [with_unit(name, unit) for name, unit in zip(names, row.cells, strict=True)]
    below = [row for row in plain if chosen.line < row.line < first_data][:3]
    for row, following in zip_longest(below, below[1:]):
        # VizieR rules off its row of units, so that even unfamiliar ones are known for units.
        ruled_off = following and _is_rule(following) and len(row.cells) == len(names)
        if _gives_units(row, len(names)) or (ruled_off and _may_be_units(row)):
            names = [with_unit(name, unit) for name, unit in zip(names, row.cells, strict=True)]
        elif not _is_rule(row):
            break
        last = row.line
    return Header(names, chosen.line, last)


def with_unit(name: str, unit: str) -> str:
    """A column's name, followed by its unit in brackets if it has one."""
    unit = re.sub(r"^[(\[{](.*)[)\]}]$", r"\1", unit.strip()).strip()
    return name if unit in MISSING else f"{name} ({unit})"


def usual_decimal(rows: Sequence[Row], default: str = ".") -> str:
    """The decimal mark of most of the cells that can be read only one way."""
    with_comma = [cell for row in rows for cell in row.cells if "," in cell]
    if not with_comma:
        return "."
    marks = [decimal_mark(tidy(cell)) for row in rows if not row.commented for cell in row.cells]
    commas, points = marks.count(","), marks.count(".")
    return default if commas == points else ",."[points > commas]


def refuse_totals(last: Row, path: str | Path) -> None:
    """Refuse a last row of sums, which would otherwise pass for one more, very bright, pulse."""
    label = next((cell.strip() for cell in last.cells if cell.strip()), "")
    if _TOTAL.fullmatch(label):
        raise InputError(f"{path}:{last.line}: is a row of totals ({label!r}). Remove it.")


def _first_data_line(plain: Sequence[Row], full: Sequence[Row]) -> float:
    """The first row that has numbers where the rows at the end have them."""
    tail = [[is_value(cell) for cell in row.cells] for row in full[-5:]]
    numeric = [index for index, column in enumerate(zip(*tail, strict=True)) if any(column)]
    for row in plain:
        if _is_pandas_header(row) or row.cells[0].endswith(":"):
            continue
        found = [is_value(cell) for cell in row.cells]
        fits = len(found) == len(full[0].cells) if full else False
        if all(found) or (fits and 2 * sum(found[index] for index in numeric) > len(numeric)):
            return row.line
    return float("inf")


def _likeliest_names(above: Sequence[Row], full: Sequence[Row], width: int) -> Row | None:
    """Of the rows above the data, the one that looks most like column names, if any does."""
    used = max((_filled_width(row) for row in full[-5:]), default=width)
    has_numbers = any(is_value(cell) for row in full[-1:] for cell in row.cells)
    best, best_rank = None, None
    for row in above:
        filled = [cell for cell in row.cells if cell]
        known = sum(map(is_known, filled))
        fits = (used <= len(row.cells) and _filled_width(row) <= width) or _lacks_index_name(
            row, full
        )
        if not (fits or 2 * known > len(filled)):
            continue
        if not (known or _is_pandas_header(row) or (filled and all(map(_may_be_name, filled)))):
            continue
        # Of equals, the one nearest the data is taken, unless it could itself be data: a damaged
        # value in a single column, or a row of a table of text.
        could_be_data = not known if width == 1 else known or not has_numbers
        order = -row.line if could_be_data and not row.commented else row.line
        rank = (known > 0, not row.commented, known, len(filled), order)
        if best_rank is None or rank > best_rank:
            best, best_rank = row, rank
    return best


def _filled_width(row: Row) -> int:
    return max((index for index, cell in enumerate(row.cells, 1) if cell), default=0)


def _may_be_name(cell: str) -> bool:
    damaged = cell.lower() in MISSING or _STARTS_AS_NUMBER.match(cell) or re.match("#[A-Z]", cell)
    return not (damaged or _RULE.fullmatch(cell))


def _may_be_data(row: Row, width: int) -> bool:
    filled = [cell for cell in row.cells if cell]
    if len(row.cells) == width and (width == 1 or len(filled) > 1):
        return True
    return not filled or not _may_be_name(filled[0])


def _is_pandas_header(row: Row) -> bool:
    return len(row.cells) > 1 and row.cells == ["", *map(str, range(len(row.cells) - 1))]


def _lacks_index_name(row: Row, full: Sequence[Row]) -> bool:
    """Whether the first column holds row numbers and has no name, as R and pandas write it."""
    below = [other.cells for other in full if other.line > row.line]
    if not below or len(row.cells) != len(below[0]) - 1:
        return False
    labels = [cells[0] for cells in below]
    if not all(label.isdecimal() and len(label) < 12 for label in labels):
        return False
    return sorted(set(labels), key=int) == labels


def _is_rule(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    # A column that is one or two characters wide has a rule as short.
    ruled = [cell for cell in filled if _RULE.fullmatch(cell)]
    return not filled or (bool(ruled) and all(c in ruled or c in ("-", "--") for c in filled))


def _may_be_units(row: Row) -> bool:
    return not (_is_rule(row) or any(map(is_value, row.cells)))


def _gives_units(row: Row, width: int) -> bool:
    given = [cell for cell in row.cells if cell not in MISSING]
    if len(row.cells) != width or any(map(looks_numeric, given)):
        return False
    if width > 1 and set(row.cells) <= {"", "-"}:  # a dash marks a quantity without a unit
        return True
    return 2 * sum(map(is_unit, given)) > len(given)
