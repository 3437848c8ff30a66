"""The number in a cell, as spreadsheets, journals and Fortran write it."""

import re
import unicodedata

MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", "*", "...", "…", "?", "nan", "na", "n/a", "#n/a", "<na>"}
    | {"none", "null", "\\nodata"}
)
_EXPONENT = r"([eEdD][-+]?\d+)?"


def _number_pattern(mark: str, thousands: str) -> re.Pattern[str]:
    plain = rf"(\d+([{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"
    grouped = rf"[1-9]\d{{0,2}}([{thousands}' ]\d{{3}})+([{mark}]\d*)?"
    return re.compile(rf"[-+]?({plain}|{grouped})", re.ASCII)


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_SIMPLE = re.compile(rf"[-+−]?(\d+([.,]\d*)?|[.,]\d+){_EXPONENT}|[-+]?(nan|inf|infinity)", re.I)
_GROUPED = re.compile(r"[-+−]?\d{1,3}([.,'\u00a0\u202f]\d{3})+([.,]\d*)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def looks_numeric(cell: str) -> bool:
    """Whether a trimmed cell is a number under either decimal mark."""
    return bool(_SIMPLE.fullmatch(cell) or _GROUPED.fullmatch(cell))


def tidy(cell: str) -> str:
    """A cell without padding, and with plain digits, spaces and minus signs."""
    if not cell.isascii():
        # Only these are folded: NFKC would also turn 10² into 102.
        cell = "".join(
            unicodedata.normalize("NFKC", sign) if sign.isspace() or sign >= "\uff00" else sign
            for sign in cell
        )
        cell = re.sub(r"[−–](?=[\d.,])", "-", cell)
    return cell.strip(" \t\x00")


def to_number(cell: str, mark: str) -> float | None:
    """The value of a tidy cell whose decimal mark is `mark`, or None if it is not a number."""
    if not _NUMBERS[mark].fullmatch(cell):
        return None
    digits = re.sub("[,' ]" if mark == "." else "[.' ]", "", cell)
    return float(digits.replace(",", ".").lower().replace("d", "e"))


def reads_two_ways(cell: str) -> bool:
    """Whether the mark in a cell such as 1,234 could be a decimal or a thousands mark."""
    return _EITHER.fullmatch(cell) is not None


def decimal_mark(cell: str) -> str | None:
    """The decimal mark of a tidy cell that is a number under only one of the two; else None."""
    marks = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(cell)]
    return marks[0] if len(marks) == 1 else None
