"""Candidate files of PRESTO, Heimdall, TransientX, `your` and FETCH, told apart by content."""

import glob
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.files import Table, read_table
from lunfit_hpc.io.tables.hints import NO_HINTS, TableHints
from lunfit_hpc.io.text import read_bytes
from lunfit_kernels.arrays import Floats

_NUMBER = r"(\d+(?:\.\d*)?(?:e[-+]?\d+)?)"
_FETCH_NAME = re.compile(rf"tstart_{_NUMBER}_tcand_{_NUMBER}_dm_{_NUMBER}_snr_{_NUMBER}")
_SECONDS = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "min": 60.0, "h": 3600.0}
_DAY = 86400.0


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

    def candidates(self, data: DataFile, rows: slice | np.ndarray = slice(None)) -> Candidates:
        """Some rows, with times counted from the start of `data`."""
        time = self.time
        if time is None:
            if self.mjd is None or np.isnan(data.mjd):
                raise InputError(
                    f"{self.path}: gives times as MJD, but the start of {data.name} is unknown. "
                    "Add the column mjd to the truth table."
                )
            time = (self.mjd - data.mjd) * _DAY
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
        return CandidateTable(str(path), np.empty(0), np.empty(0), np.empty(0))
    return candidates_in(read_table(path, hints))


def is_empty(path: str | Path) -> bool:
    """Whether a file holds nothing, which is how PRESTO says that it found nothing."""
    return not read_bytes(path).strip(b" \t\r\n\xef\xbb\xbf")


def candidates_in(table: Table) -> CandidateTable:
    """`read_candidates`, for a table that has been read."""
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
    return CandidateTable(
        str(path),
        dm=table.numbers(dm) if dm else np.full(len(table), np.nan),
        snr=table.numbers(snr),
        time=times,
        mjd=table.numbers(mjd) if mjd and not time else None,
        width=width,
        in_samples=in_samples,
        files=table.text(file) if file else None,
    )


def seconds_in(table: Table, name: str) -> Floats:
    """A column of times in seconds, whatever unit its name gives."""
    return table.numbers(name) * _SECONDS.get((table.unit(name) or "").lower(), 1.0)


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
    return CandidateTable(str(table.path), dm, snr, time, start + time / _DAY)


def assign_to_files(
    tables: Sequence[CandidateTable], files: Sequence[DataFile]
) -> dict[int, Candidates]:
    """Assign the candidates to the data files. The result is keyed by index in `files`.

    The first of these that applies decides: the file names in a table's rows, a file's name in the
    table's path, and the candidates' MJD. Otherwise tables and files are paired in order.
    """
    stems = [Path(data.name).stem for data in files]
    found: dict[int, list[Candidates]] = {}
    for position, table in enumerate(tables):
        named = np.array([_file_named(name, files, stems) for name in table.files or []])
        by_path = _file_named(table.path, files, stems)
        places: dict[int, np.ndarray]
        every = np.ones(len(table.snr), dtype=bool)
        if (named >= 0).any():
            places = {index: named == index for index in range(len(files))}
            if by_path >= 0:
                places = {i: rows for i, rows in places.items() if i == by_path or np.any(rows)}
        elif by_path >= 0 and len(files) > 1:
            places = {by_path: every}
        elif table.mjd is not None and len({data.mjd for data in files}) == len(files):
            since = [(table.mjd - data.mjd) * _DAY for data in files]
            places = {
                i: (since[i] >= 0) & (since[i] <= files[i].seconds) for i in range(len(files))
            }
            if len(files) == 1 and not np.any(places[0]):
                places = {0: every}
        elif len(files) in (1, len(tables)) and len(set(table.files or [])) <= 1:
            places = {position if len(files) > 1 else 0: every}
        elif len(table.snr) == 0:
            places = {}
        else:
            raise InputError(
                f"{table.path}: it is not clear which data file these candidates are from. Put "
                f"that file's name in its own, as in {stems[0]}.cand."
            )
        for index, rows in places.items():
            found.setdefault(index, []).append(table.candidates(files[index], rows))
    return {index: Candidates.joined(parts) for index, parts in found.items()}


def _file_named(text: str, files: Sequence[DataFile], stems: Sequence[str]) -> int:
    """The index of the data file whose name, or else longest stem, stands in a path; or −1."""
    if exact := [index for index, data in enumerate(files) if data.name == text]:
        return exact[0]
    for part in reversed(Path(text).parts[-2:]):
        inside = [
            stem
            for stem in stems
            if stem in part and re.search(rf"(?<![^\W_]){re.escape(stem)}(?![^\W_])", part)
        ]
        if inside and stems.count(longest := max(inside, key=len)) == 1:
            return stems.index(longest)
    return -1
