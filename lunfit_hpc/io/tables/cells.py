"""The number in a cell, as spreadsheets, journals and Fortran write it."""

import re
import unicodedata

from lunfit_hpc.io.tables.markup import plain_text

MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", "*", "...", "…", "?", "nan", "na", "n/a", "#n/a", "<na>"}
    | {"none", "null", "nat", "\\nodata"}
)
# The same in their usual cases, to be looked up without converting each cell.
BLANKS = MISSING | {*map(str.upper, MISSING), *map(str.title, MISSING), "NaN", "NaT"}
LIMIT_SIGNS = "<>≤≥≲≳⩽⩾"
_EXPONENT = r"([eEdD][-+]?\d+)?"


def _number_pattern(mark: str, thousands: str) -> re.Pattern[str]:
    plain = rf"(\d+([{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"
    grouped = rf"[1-9]\d{{0,2}}([{thousands}' ]\d{{3}})+([{mark}]\d*)?"
    return re.compile(rf"[-+]?({plain}|{grouped})", re.ASCII)


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_SIMPLE = re.compile(rf"[-+−]?(\d+([.,]\d*)?|[.,]\d+){_EXPONENT}|[-+]?(nan|inf|infinity)", re.I)
_GROUPED = re.compile(r"[-+−]?\d{1,3}([.,'\u00a0\u202f]\d{3})+([.,]\d*)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_DIGITS = r"[\d.,]*\d\.?"
_ERROR = rf"{_DIGITS}(?:[eE][-+]?\d+)?"
# A value, its error in any of the journals' forms, a power of ten, and the mark of a footnote.
_WITH_ERROR = re.compile(
    rf"[~≈∼]? ?(\()? ?(?P<value>[-+]?{_DIGITS})(?:[eE](?P<own>[-+]?\d+))?"
    rf"(?: ?(?:±|\+/?-) ?{_ERROR}| ?\({_DIGITS}\)"
    rf"| ?[\^_]? ?(?:\+ ?{_ERROR} ?[_/]? ?-|- ?{_ERROR} ?[\^/]? ?\+) ?{_ERROR})?"
    r"(?(1) ?\)(?= ?[×x·*eE]))(?:(?: ?[×x·*] ?10(?:\^|\*\*)|[eE])(?P<power>[-+]?\d+))? ?[*†‡]*"
)
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-")


def is_missing(cell: str) -> bool:
    """Whether a cell stands for no value."""
    return cell in BLANKS or tidy(cell).lower() in MISSING


def is_limit(cell: str) -> bool:
    """Whether a tidy cell is an upper or lower limit, such as `>4.5`."""
    bound = cell.lstrip(LIMIT_SIGNS)
    return bound != cell and looks_numeric(without_error(bound.lstrip("= ")))


def without_error(cell: str) -> str:
    """The value in a tidy cell such as `1.2±0.3`, `1.2(3)`, `1.2^+0.3_-0.2` or `(1.2±0.3)×10^37`.

    Any other cell is returned as it is.
    """
    raised = re.sub("(?<=[×x·]10)(?=[⁺⁻⁰¹²³⁴-⁹])", "^", re.sub("(?<=[×x·]) ", "", cell))
    match = _WITH_ERROR.fullmatch(raised.translate(_RAISED) if "10^" in raised else cell)
    if match is None or (match["own"] and match["power"]):
        return cell
    # In 1.2±0.3e37 the power may belong to both numbers or to the error alone.
    if not (match[1] or match["own"]) and re.search(r"(±|\+/?-) ?[\d.,]+[eE]", cell):
        return cell
    power = match["own"] or match["power"]
    return f"{match['value']}e{power}" if power else match["value"]


def looks_numeric(cell: str) -> bool:
    """Whether a trimmed cell is a number under either decimal mark."""
    return bool(_SIMPLE.fullmatch(cell) or _GROUPED.fullmatch(cell))


def is_value(cell: str) -> bool:
    """Whether a cell is a number, even with an error or as a limit."""
    return looks_numeric(cell) or looks_numeric(without_error(tidy(cell).lstrip(LIMIT_SIGNS + " ")))


def tidy(cell: str) -> str:
    """A cell without padding or LaTeX, and with plain digits, spaces and minus signs."""
    if "\\" in cell or "$" in cell or "{" in cell:
        # A lone $ is a currency's sign, and must not pass for LaTeX.
        cell = cell if cell.count("$") % 2 else plain_text(cell)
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
