"""What a user can say about a table whose layout is ambiguous."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from lunfit_hpc.core.errors import InputError

# In order of preference, where two explain a file equally well.
SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
DECIMALS = {"point": ".", "comma": ","}
_Sheet = TypeVar("_Sheet")


@dataclass(frozen=True)
class TableHints:
    """How to read a table. Whatever is None is worked out from the file.

    A separator or decimal mark may be given by name, and is stored as its character.
    """

    separator: str | None = None  # a key or value of SEPARATORS
    decimal: str | None = None  # a key or value of DECIMALS
    header: str | None = None  # yes, no, or the number of the line that holds the names
    sheet: str | None = None  # name or number, from 1, of a worksheet or FITS table
    encoding: str | None = None  # any that Python knows

    def __post_init__(self) -> None:
        for name, marks in (("separator", SEPARATORS), ("decimal", DECIMALS)):
            object.__setattr__(self, name, _mark(name, getattr(self, name), marks))
        if self.header is not None:
            header = str(self.header).strip().lower()
            header = {"true": "yes", "false": "no"}.get(header, header)
            if header not in ("yes", "no") and not (header.isdecimal() and len(header) < 9):
                raise InputError(f"--header {self.header}: give yes, no or a line number.")
            object.__setattr__(self, "header", header)
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError) as error:
                raise InputError(
                    f"--encoding {self.encoding}: no such encoding. Try utf-8, cp1252 or gbk."
                ) from error


def _mark(name: str, given: str | None, marks: dict[str, str]) -> str | None:
    if given is None or given in marks.values():
        return given
    word = given.strip().lower()
    word = {"\\t": "tab", "dot": "point", "whitespace": "space"}.get(word, word)
    if word not in marks:
        raise InputError(f"--{name} {given}: give one of {', '.join(marks)}.")
    return marks[word]


def choose_sheet(
    options: Mapping[str, _Sheet], wanted: str | None, path: str | Path, kind: str
) -> _Sheet:
    """The only sheet or table of a file, or the one that `--sheet` gives by name or number."""
    if not options:
        raise InputError(f"{path}: holds no {kind} with data. Check the path.")
    if wanted is None and len(options) == 1:
        return next(iter(options.values()))
    by_name = {name.casefold(): option for name, option in options.items()}
    by_number = {str(number): option for number, option in enumerate(options.values(), 1)}
    if wanted is not None and wanted.casefold() in (choices := by_number | by_name):
        return choices[wanted.casefold()]
    problem = f"has several {kind}s" if wanted is None else f"has no {kind} {wanted!r}"
    raise InputError(f"{path}: {problem}. Choose with --sheet from: {', '.join(options)}.")


NO_HINTS = TableHints()
