"""PRESTO's dedispersed series: floats in a .dat, described by the lines of an .inf.

The lines are read here because sigpyproc refuses those of artificial data, which name no source,
and passes over the list of breaks.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import numpy as np

from lunfit_hpc.core.constants import DAY
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.telescope.observation import Observation
from lunfit_hpc.io.telescope.packed import PackedFile, size_warning
from lunfit_hpc.io.telescope.pointing import position_from_text
from lunfit_hpc.io.text import decode, read_bytes
from lunfit_kernels.arrays import Flags

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", re.ASCII)
_PAIR = re.compile(r"(\d{1,15})\s*,\s*(\d{1,15})", re.ASCII)
# Older labels hold signs of their own, as in "Barycentered? (1=yes, 0=no)  =  1".
_LINE = re.compile(r"((?:[^=(]|\([^()]*\))*)=(.*)")
_CLOSING_LINES = ("data analyzed by", "any additional notes")  # only free text follows
_NO_TELESCOPE = ("none", "unknown", "unset", "fake")


@dataclass(frozen=True, eq=False, kw_only=True)
class PrestoSeries(PackedFile):
    """A series that PRESTO may have padded, between its input files or at its end."""

    recorded: tuple[tuple[int, int], ...]  # the ranges of samples that are not padding

    def stretches(self, first: int, last: int) -> Iterator[tuple[int, int, Flags]]:
        for low, high in self.recorded:
            if max(low, first) < min(high, last):
                yield max(low, first), min(high, last), np.ones(1, dtype=bool)


def open_presto(name: str) -> Observation:
    """Open a series by the name of either of its files."""
    data, description = Path(name).with_suffix(".dat"), Path(name).with_suffix(".inf")
    for path in (data, description):
        if not path.is_file():
            raise InputError(f"{name}: needs {path.name} beside it. Copy both files.")
    lines = Description(description)
    promised, on_disk = int(lines.required("Number of bins")), data.stat().st_size // 4
    sample_time = float(lines.required("Width of each time series bin"))
    if promised <= 0:
        raise InputError(f"{description}: the number of bins is {promised}. Correct it.")
    causes = [] if lines.is_whole else ["The .inf lacks its last lines."]
    if on_disk != promised:
        causes.append(f"The .inf promises {promised} samples, and the .dat holds {on_disk}.")
    epoch, dm = lines.number("Epoch of observation") or Decimal(0), lines.number("Dispersion meas")
    telescope = lines.text("Telescope used")
    return PrestoSeries(
        name=name if Path(name) == data else str(data),
        frequencies=np.ones(1),
        sample_time=sample_time,
        n_spectra=min(promised, on_disk),
        nbits=32,
        mjd=float(epoch),
        mjd_remainder=float(epoch - Decimal(float(epoch))) * DAY,
        barycentred=bool(lines.number("Barycent")),
        source=lines.text("Object being observed"),
        position=position_from_text(lines.text("J2000 Right Asc"), lines.text("J2000 Decl")),
        telescope="" if telescope.lower().startswith(_NO_TELESCOPE) else telescope,
        dm=None if dm is None else float(dm),
        warnings=(size_warning(name, " ".join(causes)),) if causes else (),
        offset=0,
        recorded=lines.recorded() or ((0, promised),),
    )


def renamed_description(description: Path, stem: str) -> bytes:
    """The content of an .inf, for a copy of its series under another name."""
    text, _ = decode(read_bytes(description), description)
    return re.sub(
        r"(?i)(Data file name[^=\n]*=).*", lambda line: f"{line[1]}  {stem}", text
    ).encode()


class Description:
    """The `label = value` lines of an .inf. A label is found by its start, whatever its case."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lines: list[tuple[int, str, str]] = []
        text, _ = decode(read_bytes(path), path)
        lines, self.is_whole = text.split("\n"), False
        for number, line in enumerate(lines, 1):
            words = " ".join(line.split())
            if words.lower().startswith(_CLOSING_LINES):
                self.is_whole = True
                break
            if words and number == len(lines):
                raise InputError(f"{path}: is truncated within line {number}. Copy it again.")
            if parts := _LINE.fullmatch(words):
                self._lines.append((number, parts[1].lower(), parts[2].strip()))

    def _find(self, label: str) -> list[tuple[int, str]]:
        """The line number and the value of each line with this label."""
        return [(n, value) for n, found, value in self._lines if found.startswith(label.lower())]

    def text(self, label: str) -> str:
        """A line's value; empty if there is no such line."""
        return next((value for _, value in self._find(label)), "")

    def number(self, label: str) -> Decimal | None:
        """A line's value with all of its digits; None if there is no such line."""
        for line, value in self._find(label):
            if not (_NUMBER.fullmatch(value) and math.isfinite(float(value))):
                raise InputError(
                    f"{self._path}:{line}: {value[:40]!r} is not a number. Correct it."
                )
            return Decimal(value)
        return None

    def required(self, label: str) -> Decimal:
        """The same, for a line that must be there."""
        if (number := self.number(label)) is None:
            raise InputError(
                f"{self._path}: lacks the line {label!r}. It may be truncated; copy it again."
            )
        return number

    def recorded(self) -> tuple[tuple[int, int], ...]:
        """The ranges that the On/Off pairs give. A last pair of equal bins only marks the end."""
        ranges: list[tuple[int, int]] = []
        for line, value in self._find("On/Off bin pair"):
            pair = _PAIR.fullmatch(value)
            if not pair or not (ranges[-1][1] - 1 if ranges else 0) <= int(pair[1]) <= int(pair[2]):
                raise InputError(
                    f"{self._path}:{line}: {value[:40]!r} is not a first and a last bin that "
                    "follow the pair before. Correct it."
                )
            if pair[1] != pair[2]:
                ranges.append((max(int(pair[1]), ranges[-1][1] if ranges else 0), int(pair[2]) + 1))
        return tuple(ranges)
