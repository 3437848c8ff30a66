"""Which character separates the columns of a table in plain text, and a line's cells under it."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.cells import is_value
from lunfit_hpc.io.tables.header import HEADER_SEARCH_ROWS
from lunfit_hpc.io.tables.hints import SEPARATORS, TableHints
from lunfit_hpc.io.tables.names import is_known

# The "separator" of a table with one column. Decoded text never holds it, so it splits nothing.
UNSPLIT = "\r"
_BREAK = "\udc00"  # stands in for a line break; decoded text never holds it either
# A line of more characters than this is not tried as column names, which would be slow.
LONGEST_HEADER = 10_000
_ONE_NUMBER = re.compile(r"\s*[-+−]?\d+(,\d+)?([eE][-+]?\d+)?\s*")
NAME_AND_UNIT = re.compile(r"[^\s(\[]+(?:\s*(?:\([^)]*\)|\[[^\]]*\]))?")


def split_line(line: str, separator: str) -> list[str]:
    if separator in (" ", UNSPLIT) and "#" in line:
        line = re.split(r"\s#(?![A-Z/0]{3})", line, maxsplit=1)[0]
    if '"' not in line:
        return line.split(None if separator == " " else separator) or [""]
    if separator == UNSPLIT:
        return [line.strip().strip('"')]
    if separator == " ":
        line = line.replace("\t", " ").strip()
    # Under a wrong separator a line break stands outside the quotes, which `csv` would refuse.
    rows = csv.reader([line.replace("\n", _BREAK)], delimiter=separator, skipinitialspace=True)
    return [cell.replace(_BREAK, "\n") for cell in next(rows)] or [""]


def choose_separator(sample: Sequence[str], given: str | None) -> tuple[str, int]:
    """The separator, and the number of columns that it gives.

    Each line of the sample votes for each separator, at the width that this gives it. A vote is
    worth 100 for splitting the line at all, and up to 100 more for the share of its characters
    that then stand in numbers. A line left whole gets up to 200 for being one number, and a line
    without numbers up to 200 for known column names. So clean numbers or names decide.
    """
    present = [mark for mark in SEPARATORS.values() if any(mark in line for line in sample)]
    if not present:
        return UNSPLIT, 1
    if "\t" in present and " " not in present:
        present.append(" ")
    if given not in (None, UNSPLIT) and not any(str(given) in line for line in sample):
        given = None  # the flag was meant for another of the command's tables
    usual_width = max(len(line.split()) for line in sample[-4:])
    scores: Counter[tuple[str, int]] = Counter()
    for separator in [given] if given else [*present, UNSPLIT]:
        for line in reversed(sample):
            cells = [cell.strip() for cell in split_line(line, separator)]
            if separator == " " and len(line) < LONGEST_HEADER and '"' not in line:
                cells = NAME_AND_UNIT.findall(" ".join(cells)) or cells
                if len(cells) < line.count(" ") + 1 == usual_width:  # single spaces, and a blank
                    cells = line.split(" ")
            if len(cells) == 1 and separator != UNSPLIT and not given:
                continue
            numeric = sum(len(cell) for cell in cells if is_value(cell))
            share = 100 * numeric // max(sum(map(len, cells)), 1)
            known = 0 if numeric else 200 * sum(map(is_known, cells)) // len(cells)
            scores[separator, len(cells)] += known + (100 + share if len(cells) > 1 else 2 * share)
    separator, width = scores.most_common(1)[0][0]
    return (UNSPLIT if width == 1 and separator != "," else separator), width


def is_one_column_with_commas(
    lines: list[str], numbers: list[int], path: str | Path, hints: TableHints
) -> bool:
    """Whether lines such as `3,5` hold one number each, and not two integers."""
    head = [lines[n - 1] for n in numbers[:HEADER_SEARCH_ROWS]]
    start = next((index for index, line in enumerate(head) if _ONE_NUMBER.fullmatch(line)), None)
    if start is None or hints.decimal == ".":
        return False
    data = [line for line in head[start:] if line.lstrip(" -+−")[:1].isdigit()]
    with_comma = [line for line in data if "," in line]
    if not with_comma or not all(map(_ONE_NUMBER.fullmatch, data)):
        return False
    above = next((line for line in reversed(lines[: numbers[start] - 1]) if line.strip()), "")
    names = [name.strip() for name in split_line(above.lstrip("# "), ",")]
    if hints.decimal == "," or (len(names) == 1 and is_known(names[0])):
        return len(names) != 2 or not all(map(is_known, names))
    if len(names) == 2 and (", " not in above or all(map(is_known, names))):
        return False
    if len(with_comma) < len(data) or any(re.search(r",0\d", line) for line in with_comma):
        return True
    raise InputError(
        f"{path}:{numbers[start]}: {data[0].strip()!r} may be one number or two. "
        "Say which with --decimal comma or --separator comma."
    )
