"""A TOML file as sections whose errors name a line. `tomllib` keeps no line numbers itself."""

import difflib
import re
import tomllib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.text import read_text

_Lines = list[tuple[int, str]]  # each with its number in the file


class _LocatedError(InputError):
    """An error that names its line already."""


@dataclass(frozen=True)
class Section:
    """A table of the file, and the lines on which its keys may stand, the likeliest first."""

    path: Path
    values: Mapping[str, Any]
    lines: _Lines

    def _lines_from(self, key: str | None) -> _Lines:
        """The section's lines, starting at the first that sets `key`, if one does."""
        spelled = "[-_]".join(map(re.escape, re.split("[-_]", key or "")))
        pattern = re.compile(rf"""(?<![\w-]){spelled}["']?\s*[=.\]]""", re.IGNORECASE)
        for index, (_, line) in enumerate(self.lines):
            if key and pattern.search(line.partition("#")[0]):
                return self.lines[index:] + self.lines[:index]
        return self.lines

    def error_at(self, key: str | None, complaint: str) -> InputError:
        """An error that names the line of `key`, or else the first line of the section."""
        return _LocatedError(f"{self.path}:{self._lines_from(key)[0][0]}: {complaint}")

    @contextmanager
    def errors_at(self, key: str | None) -> Iterator[None]:
        """Add the line of `key` to any `InputError` from the block that has no line yet."""
        try:
            yield
        except _LocatedError:
            raise
        except InputError as error:
            raise self.error_at(key, str(error)) from error

    def allow_only(self, known: Collection[str]) -> None:
        """Refuse any other key."""
        for key in self.values:
            if key not in known:
                close = difflib.get_close_matches(key.lower(), known, 1)
                remedy = f"Did you mean {close[0]}?" if close else f"Use {', '.join(known)}."
                raise self.error_at(key, f"unknown key {key!r}. {remedy}")

    def get(self, key: str, parse: Callable[[Any], Any], default: Any = None) -> Any:
        """A key's value, read by a function of `parsing`."""
        if key not in self.values:
            return default
        try:
            return parse(self.values[key])
        except InputError as error:
            raise self.error_at(key, str(error)) from error
        except (TypeError, ValueError, OverflowError) as error:
            raise self.error_at(key, f"{key} cannot be {self.values[key]!r}: {error}.") from None

    def table(self, key: str) -> "Section":
        """The table under a key; empty if there is none."""
        values = self.values.get(key, {})
        if not isinstance(values, dict):
            raise self.error_at(key, f"{key} must be a table, such as {key} = {{ name = value }}.")
        return Section(self.path, values, self._lines_from(key))


def read_sections(path: Path, repeated: str) -> tuple[Section, list[Section]]:
    """The keys outside the `[[repeated]]` tables, and each of those tables."""
    text = read_text(path)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        line = re.search(r"at line (\d+)", str(error))
        place = f"{path}:{line[1] if line else len(text.splitlines())}"
        raise InputError(
            f"{place}: this is not valid TOML: {error}. Text needs straight quotes, and numbers a "
            "decimal point."
        ) from error
    outside: _Lines = []
    inside: list[_Lines] = []
    current = outside
    for number, line_text in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*(\[\[?)\s*([A-Za-z][\w-]*)\s*([.\]])", line_text):
            if header[2] != repeated:
                current = outside
            elif header[3] == "]":
                inside.append(current := [])
        current.append((number, line_text))
    outside = outside or [(1, "")]
    tables = document.pop(repeated, [])
    top = Section(path, document, outside)
    tables = [tables] if isinstance(tables, dict) else tables
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise top.error_at(repeated, f"write each {repeated} as a [[{repeated}]] table.")
    if len(inside) != len(tables):  # they are written inline
        inside = [outside] * len(tables)
    return top, [Section(path, *pair) for pair in zip(tables, inside, strict=True)]
