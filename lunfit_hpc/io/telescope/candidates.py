"""Candidate files of PRESTO, Heimdall, TransientX, `your` and FETCH, told apart by content."""

import glob
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.constants import DAY, MJD_ZERO
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.core.units import seconds_per
from lunfit_hpc.io.tables.columns import Table
from lunfit_hpc.io.tables.files import read_table
from lunfit_hpc.io.tables.hints import NO_HINTS, TableHints
from lunfit_hpc.io.telescope.presto_search import SearchedSeries, searched_series
from lunfit_hpc.io.text import read_bytes
from lunfit_kernels.arrays import Floats

_NUMBER = r"(\d+(?:\.\d*)?(?:e[-+]?\d+)?)"
_FETCH_NAME = re.compile(rf"tstart_{_NUMBER}_tcand_{_NUMBER}_dm_{_NUMBER}_snr_{_NUMBER}")
_HEIMDALL_NAME = re.compile(r"\d{4}-\d\d-\d\d-\d\d:\d\d:\d\d")


@dataclass(frozen=True, eq=False)
class Candidates:
    """Candidates or known pulses in one file."""

    time: Floats  # s from the file's start
    dm: Floats  # NaN if unknown
    snr: Floats
    width: Floats  # s, in full; 0 if unknown

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Any) -> "Candidates":
        return Candidates(self.time[rows], self.dm[rows], self.snr[rows], self.width[rows])

    @classmethod
    def joined(cls, parts: Sequence["Candidates"]) -> "Candidates":
        """All of `parts`, which may be none."""
        names = [field.name for field in fields(cls)]
        return cls(*(np.concatenate([[], *(getattr(p, name) for p in parts)]) for name in names))

    def earlier(self, seconds: float) -> "Candidates":
        """The same with `seconds` taken off the times."""
        return replace(self, time=self.time - seconds)

    def brightest(self, count: int) -> "Candidates":
        """The `count` of highest S/N."""
        return self[np.argsort(-self.snr, kind="stable")[:count]]


@dataclass(frozen=True)
class DataFile:
    """A file that candidates may refer to."""

    name: str
    mjd: float  # of its start; NaN if unknown
    seconds: float
    sample_time: float  # 0 if unknown
    scan: str = ""  # the same for files that follow one another with no gap; empty if unknown
    stream: str = ""  # the same for scans that only a few missing files part


@dataclass(frozen=True, eq=False)
class CandidateTable:
    """One candidates file. Formats give either `time` or `mjd`, or both."""

    path: str
    dm: Floats
    snr: Floats
    time: Floats | None = None
    mjd: Floats | None = None
    width: Floats | None = None  # s, or samples if `in_samples`
    in_samples: bool = False
    files: list[str] | None = None  # the data file that each row names
    n_files: int = 1  # how many files `your` searched as one
    series: SearchedSeries | None = None  # from the .inf beside a file of PRESTO's
    block_mjd: float | None = None  # from the name of a file of Heimdall's

    def candidates(self, data: DataFile, rows: slice | np.ndarray = slice(None)) -> Candidates:
        """Some rows, with times counted from the start of `data`."""
        time = self.time
        if self.mjd is not None and not np.isnan(data.mjd):
            time = (self.mjd - data.mjd) * DAY
        if time is None and data.seconds == 0:  # a file that could not be opened
            time = np.full(len(self.snr), np.nan)
        if time is None:
            raise InputError(
                f"{self.path}: gives times as MJD, but the start of {data.name} is unknown. "
                "Add the column mjd to the truth table."
            )
        width = np.zeros(len(time)) if self.width is None else self.width
        scale = data.sample_time if self.in_samples else 1.0
        return Candidates(time, self.dm, self.snr, width * scale)[rows]


def expand(patterns: Sequence[str]) -> list[Path]:
    """The files that names or globs stand for, each once."""
    matches = [[] if Path(text).exists() else sorted(glob.glob(text)) for text in patterns]  # noqa: PTH207
    names = [
        name for text, found in zip(patterns, matches, strict=True) for name in found or [text]
    ]
    return list(dict.fromkeys(map(Path, names)))


def read_candidates(path: str | Path, hints: TableHints = NO_HINTS) -> CandidateTable:
    """Read any of the five formats, or a table with the columns `time`, `snr` and maybe `dm`."""
    if is_empty(path):
        return _with_context(CandidateTable(str(path), np.empty(0), np.empty(0), np.empty(0)))
    return candidates_in(read_table(path, hints))


def is_empty(path: str | Path) -> bool:
    """Whether a file holds nothing, which is how PRESTO says that it found nothing."""
    return not read_bytes(path).strip(b" \t\r\n\xef\xbb\xbf")


def candidates_in(table: Table) -> CandidateTable:
    """`read_candidates`, for a table that has been read."""
    return _with_context(_by_layout(table))


def _with_context(table: CandidateTable) -> CandidateTable:
    """Add what a file's name, and the files beside it, say of the search."""
    path = Path(table.path)
    return replace(table, series=searched_series(path), block_mjd=_date_in_name(path))


def _date_in_name(path: Path) -> float | None:
    """Heimdall names the candidates of each block of data after its UTC."""
    found = _HEIMDALL_NAME.match(path.name)
    try:
        date = datetime.strptime(found[0] if found else "", "%Y-%m-%d-%H:%M:%S")
    except ValueError:
        return None
    return (date - MJD_ZERO).total_seconds() / DAY


def _by_layout(table: Table) -> CandidateTable:
    path = table.path
    if not table.has_header:
        return _by_position(table)
    if (name := table.find("candidate")) and not table.find("time", "stime", "mjd"):
        return _fetch(table, name)
    time, mjd = table.find("time", "stime", "tcand", "toa"), table.find("mjd")
    snr, dm = table.find("search_snr", "snr", "sigma", "injected_snr"), table.find("dm")
    if snr is None or (time is None and mjd is None):
        raise InputError(
            f"{path}: is not a candidates file of PRESTO, Heimdall, TransientX, your or FETCH. Any "
            f"other table needs the columns time and snr, but has {', '.join(table.names[:20])}."
        )
    file = table.find("file", "observation")
    times = seconds_in(table, time) if time else None
    width, in_samples = None, False
    if times is not None and (name := table.find("downfact")) and (sample := table.find("sample")):
        width = table.numbers(name) * _sample_time(times, table.numbers(sample))
    elif table.find("stime") and (name := table.find("width")):
        width, in_samples = 2 ** table.numbers(name).clip(0, 30), True
    elif name := table.find("width_ms"):
        width = np.nan_to_num(table.numbers(name, allow_blank=True)) * 1e-3
    counts = (
        table.numbers(name, allow_blank=True) if (name := table.find("num_files")) else np.ones(1)
    )
    return CandidateTable(
        str(path),
        dm=table.numbers(dm) if dm else np.full(len(table), np.nan),
        snr=table.numbers(snr),
        time=times,
        mjd=table.numbers(mjd) if mjd and not time else None,
        width=width,
        in_samples=in_samples,
        files=table.text(file) if file else None,
        n_files=int(np.fmax.reduce(counts, initial=1).clip(1, 1e6)),
    )


def seconds_in(table: Table, name: str) -> Floats:
    """A column of times in seconds, whatever unit its name gives."""
    return table.numbers(name) * (seconds_per(table.unit(name)) or 1.0)


def _sample_time(times: Floats, samples: Floats) -> Floats:
    """Seconds per sample in each row, since a search may downsample its higher DMs."""
    known = samples > 0
    usual = np.median(times[known] / samples[known]) if known.any() else 0.0
    return np.where(samples >= 100, times / np.maximum(samples, 1), usual)


def _by_position(table: Table) -> CandidateTable:
    path, names = str(table.path), [name for name in table.names if any(table.labels(name))]

    def column(number: int) -> Floats:
        return table.numbers(names[number - 1])

    if len(names) >= 11 and re.search("[A-Za-z]{3}", table.labels(names[8])[0]):  # TransientX
        files = table.text(names[10])
        return CandidateTable(
            path, column(4), column(6), None, column(3), column(5) / 1e3, files=files
        )
    if len(names) in (9, 14) and not (column(2) % 1).any():  # Heimdall
        width = 2 ** column(4).clip(0, 30) * _sample_time(column(3), column(2))
        return CandidateTable(path, column(6), column(1), column(3), width=width)
    if len(names) >= 5 and not (column(4) % 1).any() and (column(2) % 1).any():  # PRESTO
        width = column(5) * _sample_time(column(3), column(4))
        return CandidateTable(path, column(1), column(2), column(3), width=width)
    raise InputError(
        f"{path}: has {len(names)} columns and no header, and is not laid out as PRESTO, Heimdall "
        "or TransientX write candidates. Add a header that names time, dm and snr."
    )


def _fetch(table: Table, name: str) -> CandidateTable:
    numbers = []
    for row, text in enumerate(table.labels(name)):
        if (found := _FETCH_NAME.search(text)) is None:
            raise table.fault(row, name, "is not like cand_tstart_MJD_tcand_S_dm_DM_snr_SNR.h5.")
        numbers.append([float(number) for number in found.groups()])
    label = table.find("label")
    start, time, dm, snr = np.reshape(numbers, (-1, 4))[table.flags(label) if label else ...].T
    return CandidateTable(str(table.path), dm, snr, time, start + time / DAY)
