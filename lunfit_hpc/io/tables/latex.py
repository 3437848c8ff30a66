"""Tables in LaTeX: a `tabular`, `longtable` or `deluxetable`, or only its rows."""

import re
from pathlib import Path

from lunfit_hpc.core import limits
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables import cells
from lunfit_hpc.io.tables.columns import Table
from lunfit_hpc.io.tables.header import (
    HEADER_SEARCH_ROWS,
    Row,
    refuse_totals,
    usual_decimal,
    with_unit,
)
from lunfit_hpc.io.tables.hints import TableHints, choose_sheet
from lunfit_hpc.io.tables.markup import BRACES, plain_text
from lunfit_hpc.io.tables.names import is_unit

_OPTION = r"(?:\s*\[[^\]]*\])?"
_BEGIN = re.compile(
    rf"\\begin\{{((?:split)?deluxetable\*?|(?:long|super|x)?tab(?:ular[x*]?)|longtable\*?)\}}"
    rf"{_OPTION}(?:\s*{BRACES}){{1,2}}{_OPTION}"
)
# A table of one column inside a cell only breaks the cell's text into lines.
_STACKED = re.compile(
    r"\\begin\{tabular\}(?:\[.\])?\{(?:@\{\})?[lcr](?:@\{\})?\}([^&\n]*?)\\end\{tabular\}"
)
_COMMENT = re.compile(r"(?<!\\)%.*|^\s*(?:#|```).*", re.M)
_NOT_CELLS = re.compile(
    r"\\(?:hline|tableline|(?:top|mid|bottom)rule|addlinespace|hdashline|endhead|(?:page|no)break"
    rf"|centering|newpage)\b{_OPTION}"
    r"|\\(?:cline|cmidrule(?:\([a-z]*\))?|noalign|caption\*?|label|cutinhead|sidehead|vspace\*?)"
    rf"{_OPTION}\s*{BRACES}"
)
# A longtable's heading and footing for its later pages.
_REPEATS = re.compile(r"\\endfirsthead.*\\end(?:head|foot|lastfoot)\b", re.S)
_FOOTING = re.compile(r"\\endhead.*\\end(?:foot|lastfoot)\b", re.S)
_ROW_END = r"(?:\\\\\*?|\\tabularnewline\b|\\cr\b)(?:\[[^\]]*\])?"
_SPAN = re.compile(rf"\s*\\(?:multicolumn\s*\{{\s*(\d{{1,3}})\s*\}}\s*{BRACES}|twocolhead)")
_ROWS = re.compile(
    rf"\\multirow{_OPTION}\s*\{{\s*(-?\d+)\s*\}}{_OPTION}\s*(?:{BRACES}|\*){_OPTION}"
)
_COLUMN_NUMBER = re.compile(r"\(\d+\)")
_SAMPLE = 20  # lines at the end of a file, by which bare rows are recognised


def is_latex(text: str) -> bool:
    """Whether the text has a table's environment, or its rows are divided by & and nothing else."""
    if "\\startdata" in text or ("\\begin{" in text and _BEGIN.search(text)):
        return True
    if "&" not in text:
        return False
    lines = _NOT_CELLS.sub("", _COMMENT.sub("", text[-20_000:])).split("\n")
    rows = [line for line in lines if line.strip()][-_SAMPLE:]
    divided = [row for row in rows if "&" in row]
    if 2 * len(divided) <= len(rows):
        return False
    if any(row.rstrip().endswith("\\\\") for row in divided):
        return True
    # Otherwise the & may join two authors in a column of references, in a table of another kind.
    split = [list(map(plain_text, row.split("&"))) for row in divided]
    others = ([cell for cell in row if re.search("[,;|]", cell)] for row in split)
    if all(any(not cells.is_value(cell) for cell in row) for row in others):
        return False
    return any(cells.is_value(cell) for row in split for cell in row) and "&" in rows[-1]


def parse_latex(text: str, path: str | Path, hints: TableHints) -> Table:
    """The only table in the text, or the one that `--sheet` gives by its number or label."""
    limits.require_rows(text.count("\n"), path)
    text = _STACKED.sub(r"{\1}", _COMMENT.sub("", text))
    start, end = _extent(text, path, hints)
    line, text = text.count("\n", 0, start) + 1, text[start:end]
    for pattern in (_REPEATS, _FOOTING, _NOT_CELLS):
        text = pattern.sub(lambda match: "\n" * match[0].count("\n"), text)
    before, marked, data = text.rpartition("\\startdata")
    rows = _rows(data.partition("\\enddata")[0], line + before.count("\n"))
    head = []
    if heading := re.search(r"\\tablehead\s*\{", before):
        inside = _up_to_closing_brace(before[heading.end() :])
        head = _rows(inside, line + before.count("\n", 0, heading.end()))
    elif not marked:
        count = _heading_rows(rows, hints.header, path)
        head, rows = rows[:count], rows[count:]
    if not (head or rows):
        raise InputError(f"{path}: the LaTeX table has no rows. Check the path.")
    width = max(len(row.cells) for row in head or rows)
    limits.require_columns(width, path)
    names = _names(head, width) if head else None
    repeated = [row.cells for row in head]
    rows = [row for row in rows if not (row.commented or row.cells in repeated)]
    for row in rows:
        if len(row.cells) < width or any(row.cells[width:]):
            raise InputError(
                f"{path}:{row.line}: has {len(row.cells)} field{'s' * (len(row.cells) != 1)}, but "
                f"the table has {width}. Correct the row's & and \\\\, or start a remark with %."
            )
    if rows:
        refuse_totals(rows[-1], path)
    columns = [[row.cells[index] for row in rows] for index in range(width)]
    lines, decimal = [row.line for row in rows], usual_decimal(rows[:HEADER_SEARCH_ROWS])
    return Table(path, names, columns, lines, decimal=hints.decimal, usual_decimal=decimal)


def _extent(text: str, path: str | Path, hints: TableHints) -> tuple[int, int]:
    """Where the chosen table's rows begin and end in the text."""
    tables: dict[str, tuple[int, int]] = {}
    previous = 0
    for begin in _BEGIN.finditer(text):
        if begin.start() < previous:
            continue
        end = text.find(f"\\end{{{begin[1]}}}", begin.end())
        end = len(text) if end < 0 else end
        # The label of a tabular stands beside it, in the environment that floats them.
        opening = max(text.rfind("\\begin{table", previous, begin.start()), previous)
        labels = re.findall(r"\\label\{([^{}]+)\}", text[opening:end])
        name = labels[-1] if labels and labels[-1] not in tables else str(len(tables) + 1)
        tables[name], previous = (begin.end(), end), end
    if len(tables) > 1:
        return choose_sheet(tables, hints.sheet, path, "table")
    ending = re.search(r"\\end\{(tabular|longtable|deluxetable)", text)
    return next(iter(tables.values()), (0, ending.start() if ending else len(text)))


def _up_to_closing_brace(text: str) -> str:
    depth = 1
    for brace in re.finditer(r"(?<!\\)[{}]", text):
        depth += 1 if brace[0] == "{" else -1
        if depth == 0:
            return text[: brace.start()]
    return text


def _split(text: str, separator: str) -> list[str]:
    """The text between those separators that stand outside braces."""
    parts, start, depth = [], 0, 0
    for token in re.finditer(rf"({separator})|\\.|[{{}}]", text):
        if token[1] and (depth <= 0 or "\n" in token[1]):
            parts.append(text[start : token.start()])
            start, depth = token.end(), 0
        depth += {"{": 1, "}": -1}.get(token[0], 0)
    return [*parts, text[start:]]


def _rows(text: str, line: int) -> list[Row]:
    """The rows that hold anything. One that only spans the others, as a title, is `commented`."""
    rows: list[Row] = []
    # By column: the text of a cell that spans rows, and how many are still to come.
    spanning: dict[int, tuple[str, int]] = {}
    for part in _split(text, _ROW_END) if re.search(_ROW_END, text) else re.split("(?<=\n)", text):
        number = line + part.count("\n", 0, len(part) - len(part.lstrip()))
        line += part.count("\n")
        row: list[str] = []
        spans = 0
        for cell in _split(part, "&"):
            count = 1
            if span := _SPAN.match(cell):
                count, cell = int(span[1] or 2), cell[span.end() :]
            tall = _ROWS.search(cell)
            plain = plain_text(cell[tall.end() :] if tall else cell)
            above, left = spanning.pop(len(row), ("", 0))
            if tall and int(tall[1]) < 0:
                for earlier in rows[len(rows) + int(tall[1]) + 1 :]:
                    earlier.cells[len(row) : len(row) + 1] = [plain]
            elif tall:
                spanning[len(row)] = (plain, int(tall[1]) - 1)
            elif left > 0 and not plain:
                plain, spanning[len(row)] = above, (above, left - 1)
            row += [plain] * count
            spans += count > 1 and bool(plain)
        if any(row):
            is_title = spans == 1 and len(set(row) - {""}) == 1
            rows.append(Row(number, row, is_title))
    return rows


def _heading_rows(rows: list[Row], hint: str | None, path: str | Path) -> int:
    """How many rows stand above the data."""
    if hint and hint.isdecimal():
        if int(hint) not in (lines := [row.line for row in rows]):
            raise InputError(f"{path}:{hint}: holds no column names. Correct --header.")
        del rows[: lines.index(int(hint))]
    if hint == "no":
        return 0
    # A row without numbers further down is data, with its values missing.
    for count, row in enumerate(rows[:6]):
        has_values = any(map(cells.is_value, row.cells)) and not row.commented
        if (has_values or set(row.cells[1:]) == {"…"}) and (count or not hint):
            return count
    return min(len(rows), 1)


def _names(head: list[Row], width: int) -> list[str]:
    """Each column's name, from all the rows of the heading."""
    head = [row for row in head if len(row.cells) == width or not row.commented]
    head = [row for row in head if not (row.commented and all(row.cells) and len(head) > 1)]
    names = [""] * width
    for row in head:
        for index, cell in enumerate(row.cells[:width]):
            if cell in cells.MISSING or _COLUMN_NUMBER.fullmatch(cell) or cell == names[index]:
                continue
            name = names[index]
            names[index] = with_unit(name, cell) if name and is_unit(cell) else f"{name} {cell}"
            names[index] = names[index].strip()
    return names
