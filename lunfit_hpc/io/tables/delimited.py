"""Tables in plain text: which lines hold the header and the data, and cutting them into columns."""

import csv
import re
from itertools import repeat
from pathlib import Path

import numpy as np

from lunfit_hpc.core import limits
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.cells import MISSING, looks_numeric
from lunfit_hpc.io.tables.columns import Table
from lunfit_hpc.io.tables.header import (
    HEADER_SEARCH_ROWS,
    Header,
    Row,
    find_header,
    refuse_totals,
    usual_decimal,
)
from lunfit_hpc.io.tables.hints import TableHints
from lunfit_hpc.io.tables.names import is_known, is_unit
from lunfit_hpc.io.tables.separators import (
    LONGEST_HEADER,
    NAME_AND_UNIT,
    UNSPLIT,
    choose_separator,
    is_one_column_with_commas,
    split_line,
)

# The separator is chosen from this many lines at each end, so that a preamble cannot outvote data.
_SAMPLE = 16
# A spreadsheet's error value in the first column is a missing value, not a comment.
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//\s|```)")
# Excel's first line, `sep=;`, which names the separator.
_DECLARED = re.compile(r'"?sep=(.)"?\s*', re.I)
_OPEN_QUOTE = re.compile(r'(^|[,;|\s])"([^"]|"")*$')
_UNIT_OR_WORD = re.compile(r"\([^)]*\)|\[[^\]]*\]|\S+")


def parse_text(text: str, path: str | Path, hints: TableHints) -> Table:
    """The table in decoded text."""
    # The margin is for titles and blank lines; the exact count is checked once they are gone.
    if (count := text.count("\n")) > 1.01 * limits.MAX_ROWS:
        limits.require_rows(count, path)
    lines = text.split("\n")
    separator = hints.separator
    if (declared := _DECLARED.fullmatch(lines[0])) and declared[1] != '"':
        separator, lines[0] = separator or declared[1], ""
    if '"' in text:
        _join_quoted(lines, path)
    numbers = [n for n, line in enumerate(lines, 1) if line[:1].isdigit() or _is_content(line)]
    try:
        return _parse_lines(lines, numbers, separator, path, hints)
    except csv.Error as error:
        raise InputError(f"{path}: is not a table ({error}). Check its quotes.") from error


def _parse_lines(
    lines: list[str], numbers: list[int], separator: str | None, path: str | Path, hints: TableHints
) -> Table:
    # With nothing but comments, the last may be the header of a table without rows.
    only_comment = [n for n, line in enumerate(lines, 1) if "#" in line][-1:] if not numbers else []
    for number in only_comment:
        lines[number - 1] = lines[number - 1].lstrip("# ")
    numbers = numbers or only_comment
    if not numbers:
        raise InputError(f"{path}: is empty. A table without rows still needs its column names.")
    sample = [lines[n - 1] for n in numbers[:_SAMPLE] + numbers[_SAMPLE:][-_SAMPLE:]]
    limits.require_columns(max(map(sample[-1].count, ",;\t|")), path)
    if separator is None and is_one_column_with_commas(lines, numbers, path, hints):
        separator = UNSPLIT
    separator, width = choose_separator(sample, separator)
    rows = _first_rows(lines, numbers, separator, width)
    header = find_header(rows, width, hints.header, path)
    if only_comment and not any(map(is_known, header.names or ())):
        raise InputError(f"{path}: holds only comments. Add the column names and the data.")

    numbers = numbers[
        np.searchsorted(numbers[: HEADER_SEARCH_ROWS + 1], header.data_after, side="right") :
    ]
    body = [lines[n - 1] for n in numbers]
    heading = lines[header.line - 1]
    if header.names and heading in body:  # files joined with cat
        numbers = [n for n in numbers if lines[n - 1] != heading]
        body = [lines[n - 1] for n in numbers]
    limits.require_rows(len(body), path)
    if header.names and separator == " " and _has_blank_first_name(heading, header.names, body):
        header = header._replace(names=["", *header.names])
    width = len(header.names) if header.names else width
    limits.require_columns(width, path)
    if body:
        refuse_totals(Row(numbers[-1], split_line(body[-1], separator)), path)
    cells = _regular_cells(body, separator, width)
    if cells is None:
        cells = _irregular_cells(lines, numbers, separator, width, header, path)
    decimal = usual_decimal(rows, "," if separator == ";" else ".")
    columns = [cells[index::width] for index in range(width)]
    return Table(path, header.names, columns, numbers, decimal=hints.decimal, usual_decimal=decimal)


def _is_content(line: str) -> bool:
    if '"' in line and line.strip() != '""':  # alone, "" is a missing value in the only column
        line = line.replace('""', "")
    return bool(line.strip(" \t,;|\0\xa0\f")) and not _COMMENT.match(line)


def _join_quoted(lines: list[str], path: str | Path) -> None:
    """Move the rest of a quoted field that spans lines up to its first line."""
    odd = iter([index for index, line in enumerate(lines) if line.count('"') % 2])
    for start in odd:
        if _COMMENT.match(lines[start]) or not _OPEN_QUOTE.search(lines[start][-2000:]):
            continue
        end = next(odd, None)
        if end is None or _both_open(lines[start][-2000:], lines[end][-2000:]):
            raise InputError(f'{path}:{start + 1}: a quote (") is not closed. Close or remove it.')
        lines[start : end + 1] = ["\n".join(lines[start : end + 1])] + [""] * (end - start)


def _both_open(first: str, second: str) -> bool:
    """Whether both lines open a quote, so that the second does not close the first.

    Two stray quotes, such as ditto marks, would otherwise swallow the rows between them.
    """
    if not _OPEN_QUOTE.search(second):
        return False
    before = [len(re.findall("[,;|\t]", line.rpartition('"')[0])) for line in (first, second)]
    return before[0] == before[1] > 0 or bool(re.search(r'(?<!")"\w', second.split('",')[0]))


def _first_rows(lines: list[str], numbers: list[int], separator: str, width: int) -> list[Row]:
    """The first rows and the comments among them, any of which may be the header."""
    content = set(numbers[:HEADER_SEARCH_ROWS])
    rows = []
    for number, line in enumerate(lines[: max(content)], 1):
        commented = number not in content
        if commented and not _COMMENT.match(line):
            continue
        line = line.lstrip("#% ") if commented else line
        cells = [cell.strip() for cell in split_line(line, separator)]
        if (
            len(cells) != width
            and len(line) < LONGEST_HEADER
            and not any(map(looks_numeric, cells))
        ):
            cells = _spaced_names(line, width, commented or separator == " ") or cells
        rows.append(Row(number, cells, commented))
    return rows


def _spaced_names(line: str, width: int, loosely: bool) -> list[str] | None:
    """Names that hold spaces, or that a comment separates in its own way."""
    if not loosely:
        return None
    units_attached = NAME_AND_UNIT.findall(line)
    paired: list[str] = []
    for word in units_attached:
        if paired and is_known(f"{paired[-1]} {word}") and "(" not in paired[-1]:
            paired[-1] += f" {word}"
        else:
            paired.append(word)
    choices = [line.split(","), re.split(r"\s{2,}|\t", line.strip()), units_attached, paired]
    if all(cell in MISSING or is_unit(cell) for cell in _UNIT_OR_WORD.findall(line)):
        choices.insert(0, _UNIT_OR_WORD.findall(line))
    return next(
        ([name.strip() for name in names] for names in choices if len(names) == width), None
    )


def _has_blank_first_name(heading: str, names: list[str], body: list[str]) -> bool:
    """Whether a table with single spaces starts with an unnamed index column, as pandas writes."""
    if heading != " " + " ".join(names) or not body:
        return False
    return all(line[0] != " " and line.count(" ") == len(names) for line in body)


def _regular_cells(body: list[str], separator: str, width: int) -> list[str] | None:
    """All cells, row after row, in one fast split. None if any line needs a closer look."""
    joined = separator.join(body)
    if not body or '"' in joined or "#" in joined:
        return None
    if separator == " ":
        regular = set(map(len, map(str.split, body))) == {width}
        return joined.split() if regular else None
    regular = set(map(str.count, body, repeat(separator))) == {width - 1}
    return joined.split(separator) if regular else None


def _irregular_cells(
    lines: list[str],
    numbers: list[int],
    separator: str,
    width: int,
    header: Header,
    path: str | Path,
) -> list[str]:
    """All cells, row after row, split line by line. A row of the wrong width is refused."""
    cells: list[str] = []
    for number in numbers:
        row = split_line(lines[number - 1], separator)
        if len(row) < width and separator == " ":
            heading = [lines[header.line - 1].replace("#", " ", 1)] if header.names else []
            spaced = _cells_with_gaps(heading, [lines[n - 1] for n in numbers], width)
            if spaced is not None:
                return spaced
        if len(row) < width or "".join(row[width:]).strip():
            other = f"the header on line {header.line} has" if header.names else "other rows have"
            remedy = "Mark an empty field with --" if separator == " " else "Correct the row"
            raise InputError(
                f"{path}:{number}: has {len(row)} field{'s' * (len(row) != 1)}, but {other} "
                f"{width}. {remedy}, start a remark with #, or give --separator or --header LINE."
            )
        cells += row[:width]
    return cells


def _cells_with_gaps(heading: list[str], body: list[str], width: int) -> list[str] | None:
    """Cells of a space-separated table with blanks, if the spacing shows where the blanks are."""
    if all(line.count(" ") == width - 1 and "\t" not in line for line in body):
        return " ".join(body).split(" ")
    length = max(map(len, heading + body))
    if length * len(body) > limits.MAX_FILE_BYTES // 4:  # NumPy takes 4 bytes a character
        return None
    # In a table of aligned columns, the gaps are the positions at which every line has a space.
    signs = np.array(heading + body, dtype=f"U{length}").view(np.uint32).reshape(-1, length)
    edges = np.flatnonzero(np.diff((signs > 32).any(axis=0), prepend=False, append=False))
    if len(edges) != 2 * width:
        return None
    spans = edges.reshape(-1, 2).tolist()
    cells = [line[start:end].strip() for line in body for start, end in spans]
    return None if any(" " in cell for cell in cells) else cells
