"""The files that a catalogue's cell of observations names."""

import glob
import os
import re
import shlex
from pathlib import Path


def observations_in(cell: str, folder: Path) -> tuple[str, ...]:
    """The paths in a cell, with each pattern replaced by its matches in order, as a shell does.

    Several have `;`, `|`, commas or spaces between them. A name may hold those too, so text is
    only divided if it does not name files as it stands. What matches nothing is kept, for the
    run to report.
    """
    return tuple(dict.fromkeys(_expanded(cell, folder, (r"[;|\n]", ",", " "))))


def _expanded(text: str, folder: Path, separators: tuple[str, ...]) -> list[str]:
    if matches := _matches(text, folder):
        return matches
    if not separators:
        return [str(folder / text)]
    parts = _words(text) if separators[0] == " " else re.split(separators[0], text)
    parts = [part.strip() for part in parts if part.strip()]
    if separators[0] == " " and not any(_matches(part, folder) for part in parts):
        parts = [text]  # more likely one missing file than several
    return [path for part in parts for path in _expanded(part, folder, separators[1:])]


def _words(text: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError:  # an apostrophe that is not a quotation mark
        return text.split()


def _matches(text: str, folder: Path) -> list[str]:
    text = os.path.expanduser(text)  # noqa: PTH111  (Path's raises for an unknown user)
    if os.path.lexists(folder / text):
        return [str(folder / text)]
    found = glob.glob(text, root_dir=folder, recursive=True)  # noqa: PTH207  (may be absolute)
    files = {folder / name for name in found if not os.path.isdir(folder / name)}  # noqa: PTH112
    # A PRESTO series is two files, and one observation.
    files -= {file.with_suffix(".inf") for file in files if file.suffix == ".dat"}
    return sorted(map(str, files))
