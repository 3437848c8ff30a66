"""The text of `--where` and `--merge-by`. It is parsed, and never evaluated."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

_OPERATORS = {"==": "=", "≠": "!=", "≤": "<=", "≥": ">="}
_QUOTED = r""""[^"]*"|'[^']*'|`[^`]*`"""
_SIGNS = "<>=!≠≤≥"
_CONDITION = re.compile(
    rf"(?P<column>(?:{_QUOTED})\s*|[^{_SIGNS}]+)(?P<operator>[{_SIGNS}]+)(?P<value>.*)", re.S
)
_OR_BLANK = re.compile(r"\sor\s+blank$", re.I)
_JOINED = re.compile(r"\s(and|or)\s|&&|\|\||\s[&|]\s", re.I)
_FORM = "write COLUMN OP VALUE, such as 'snr >= 7', where OP is =, !=, <, <=, > or >="


class Condition(NamedTuple):
    """A test of one column's cells."""

    column: str
    operator: str  # =, !=, <, <=, > or >=
    value: str
    quoted: bool = False  # the value is text, even if it looks like a number
    or_blank: bool = False  # a missing cell passes


def parse_condition(text: str) -> Condition:
    """`COLUMN OP VALUE`, perhaps followed by `or blank`; or a `ValueError` with the cause."""
    match = _CONDITION.fullmatch(text.strip())
    if match is None:
        raise ValueError(_FORM)
    column, operator = _unquoted(match["column"].strip()), match["operator"]
    if not column:
        raise ValueError(f"it names no column; {_FORM}")
    if (operator := _OPERATORS.get(operator, operator)) not in ("=", "!=", "<", "<=", ">", ">="):
        raise ValueError(f"{operator} is no operator; {_FORM}")
    value, or_blank = _OR_BLANK.subn("", match["value"])
    value = value.strip()
    if not value:
        raise ValueError(f'it has no value; {_FORM}. For an empty cell, write {column} = ""')
    quoted = re.fullmatch(_QUOTED, value) is not None
    if not quoted and (_JOINED.search(value) or re.search(f"[{_SIGNS}]|^[\"'`]", value)):
        raise ValueError(
            "give one comparison at a time, and repeat the flag for another. Put quotes around a "
            "value that holds an operator, 'and' or 'or'"
        )
    if not _unquoted(value) and operator not in ("=", "!="):
        raise ValueError('only = and != can be followed by ""')
    return Condition(column, operator, _unquoted(value), quoted, bool(or_blank))


def conditions(value: Any) -> tuple[str, ...]:
    """The texts of one or several conditions, each checked. Semicolons separate them too."""
    texts = _entries(value)
    for text in texts:
        parse_condition(text)
    return texts


def column_names(value: Any) -> tuple[str, ...]:
    """One or several columns, by name or number. Semicolons separate them too."""
    return tuple(map(_unquoted, _entries(value)))


def _entries(value: Any) -> tuple[str, ...]:
    several = isinstance(value, Iterable) and not isinstance(value, str)
    entries: list[str] = []
    for text in map(str, value if several else [value]):
        parts = [part.strip() for part in re.findall(rf"(?:(?<!\w)(?:{_QUOTED})|[^;])+", text)]
        if not any(parts):
            raise ValueError("it is empty")
        entries += filter(None, parts)
    return tuple(entries)


def _unquoted(text: str) -> str:
    return text[1:-1].strip() if re.fullmatch(_QUOTED, text) else text
