"""Which data files another pipeline's candidates are from, and where in them they lie.

A search of several files counts its times from the start of the first, and may name that file in
every row. So a table's names only tell where its times start. The time then tells the file.

A scan is a run of files with no gap between them. A stream is a run of scans that only a few
missing files part, which a search may have read as one.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lunfit_hpc.core.constants import DAY
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.telescope.candidates import Candidates, CandidateTable, DataFile
from lunfit_hpc.io.telescope.presto_search import SearchedSeries
from lunfit_hpc.io.telescope.scans import FileHeader, find_scans
from lunfit_kernels.arrays import Flags, Floats, Integers

LARGEST_OFFSET = 600.0  # s; barycentring shifts times by up to 570
_MOST_MISSING = 5  # files in a row that a stream may lack
_SAME_START = 0.25  # s; the start of a barycentred series is known only about this well
_NEARBY_SCANS = 64  # on each side in time, that are compared; enough for any receiver's beams
_BEYOND = 0.5  # s into the next file, from which a candidate shows that this was searched too
_DM_IN_NAME = re.compile(r"_DM\d+(\.\d+)?")


@dataclass(frozen=True, eq=False)
class Searched:
    """What another pipeline found, with times from the start of one file."""

    candidates: Candidates
    files: frozenset[int]  # the indices of all that it searched
    series: SearchedSeries | None  # PRESTO's own account of what it searched
    # Where a series began after that file or before it, these seconds belong on each time.
    leads: Floats
    # The start and the length, in s, of each table's series. The length is infinite if unknown.
    spans: tuple[tuple[float, float], ...]


def as_data_files(headers: Sequence[FileHeader]) -> list[DataFile]:
    """The files with their scans, and with the streams that those make up across short gaps."""
    scans = sorted(find_scans(headers), key=lambda scan: np.nan_to_num(headers[scan[0]].mjd))

    def goes_on(before: list[int], after: list[int]) -> bool:
        last, first = headers[before[-1]], headers[after[0]]
        longest = max(headers[index].seconds for index in (*before, *after))
        gap = first.seconds_after(last) - last.seconds
        return (
            -_BEYOND < gap <= _MOST_MISSING * longest
            and first.mjd > last.mjd
            and first.is_like(last)
        )

    files: dict[int, DataFile] = {}
    for number, scan in enumerate(scans):
        stream = name = headers[scan[0]].name
        recent = scans[max(number - _NEARBY_SCANS, 0) : number]
        streams = {files[before[0]].stream for before in recent if goes_on(before, scan)}
        twin = any(
            other is not scan
            and abs(headers[other[0]].seconds_after(headers[scan[0]])) < _BEYOND
            and headers[other[0]].is_like(headers[scan[0]])
            for other in scans[max(number - _NEARBY_SCANS, 0) : number + _NEARBY_SCANS]
        )
        if len(streams) == 1 and not twin:
            stream = streams.pop()
        for index in scan:
            one = headers[index]
            files[index] = DataFile(one.name, one.mjd, one.seconds, one.sample_time, name, stream)
    return [files[index] for index in range(len(headers))]


def assign_to_files(
    tables: Sequence[CandidateTable], files: Sequence[DataFile], offset: float = 0.0
) -> dict[int, Searched]:
    """Gather the candidates by the index of the file from whose start their times count.

    They run `offset` seconds late, which is not taken off here.
    """
    streams, found = Streams(files), defaultdict(list)
    in_order = _paired_in_order(tables, streams)
    for position, table in enumerate(tables):
        if table.time is not None and table.mjd is not None and not streams.hold(table.mjd).any():
            table = replace(table, mjd=None)
        parts = defaultdict(list)
        for index, rows in _rows_by_file(table, streams, position if in_order else None).items():
            parts[index if table.mjd is None else streams.scan(index)[0]].append((index, rows))
        for origin, own in parts.items():
            candidates = table.candidates(files[origin], np.any([rows for _, rows in own], axis=0))
            known = {index for index, _ in own}
            searched = _all_searched(table, candidates.time - offset, origin, known, streams)
            span = _span_of(table, origin, streams)
            leads = np.full(len(candidates), span[0])
            found[origin].append(
                Searched(candidates, frozenset(searched), table.series, leads, (span,))
            )
    return {
        origin: Searched(
            Candidates.joined([part.candidates for part in parts]),
            frozenset().union(*(part.files for part in parts)),
            next((part.series for part in parts if part.series), None),
            np.concatenate([part.leads for part in parts]),
            tuple(span for part in parts for span in part.spans),
        )
        for origin, parts in found.items()
    }


class Streams:
    """The data files, as a search may have read them: one after another, in order of time."""

    def __init__(self, files: Sequence[DataFile]) -> None:
        self.files = files
        self._scans: dict[str | int, list[int]] = defaultdict(list)
        self._streams: dict[str | int, list[int]] = defaultdict(list)
        for index in np.argsort([file.mjd for file in files], kind="stable").tolist():
            self._scans[files[index].scan or index].append(index)
            self._streams[files[index].stream or index].append(index)

    def scan(self, index: int) -> list[int]:
        """The files that follow one another with no gap, among which this is."""
        return self._scans[self.files[index].scan or index]

    def stream(self, index: int) -> list[int]:
        """The same with those before and after a short gap."""
        return self._streams[self.files[index].stream or index]

    def start(self, index: int, origin: int) -> float:
        """Seconds from the start of the file `origin` to that of another."""
        return 0.0 if index == origin else (self.files[index].mjd - self.files[origin].mjd) * DAY

    def file_at(self, origin: int, times: Floats) -> Integers:
        """The file in or after which each time lies. They count from the start of `origin`."""
        stream = self.stream(origin)
        starts = [self.start(index, origin) for index in stream[1:]]
        return np.array(stream)[np.searchsorted(starts, times, side="right")]

    def hold(self, mjd: Floats) -> Flags:
        """Which files hold any of these MJDs."""
        ordered = np.sort(mjd)
        spans = np.array([(file.mjd, file.mjd + file.seconds / DAY) for file in self.files])
        return np.searchsorted(ordered, spans[:, 1]) > np.searchsorted(ordered, spans[:, 0])


def _rows_by_file(
    table: CandidateTable, streams: Streams, position: int | None
) -> dict[int, Flags]:
    """The files that a table is known to be for, each with the rows that refer to it.

    The first of these that applies decides: the file names in its rows, a file's name in its path,
    the times that it states, and its `position` among the tables.
    """
    files, every = streams.files, np.ones(len(table.snr), dtype=bool)
    stems = [Path(data.name).stem for data in files]
    indices = {name: _file_named(name, files, stems) for name in set(table.files or [])}
    named = np.array([indices[name] for name in table.files or []], dtype=int)
    by_path = _file_named(table.path, files, stems)
    if (named >= 0).any():
        if table.mjd is not None:
            # TransientX may name the file before the one that holds a pulse, and that may be lost.
            lost = np.flatnonzero((named >= 0) & np.isnan([data.mjd for data in files])[named])
            named[lost] = _held_by(streams, table.mjd[lost], 0.0, named[lost])
        kept = range(len(files)) if by_path < 0 else {by_path, *named[named >= 0].tolist()}
        return {index: named == index for index in kept}
    if by_path >= 0 and len(files) > 1:
        return {by_path: every}
    dates = [data.mjd for data in files if not np.isnan(data.mjd)]
    if table.mjd is not None and dates and len(set(dates)) == len(dates):
        held = _held_by(streams, table.mjd, LARGEST_OFFSET, -1)
        if len(files) > 1 or (held >= 0).any():
            return {index: held == index for index in range(len(files))}
    if len(files) > 1 and (origin := _stated_origin(table, streams)) is not None:
        return {origin: every}
    if len(set(table.files or [])) <= 1:
        if position is not None:
            return {position: every}
        usable = [index for index, data in enumerate(files) if not np.isnan(data.mjd)] or [0]
        if len(stream := streams.stream(usable[0])) == len(usable) and (
            len(files) == 1 or len(stream) > 1
        ):
            return dict.fromkeys(streams.scan(stream[0]), ~every) | {stream[0]: every}
    if len(table.snr) == 0:
        return {}
    raise InputError(
        f"{table.path}: it is not clear which data file these candidates are from. Put "
        f"that file's name in its own, as in {stems[0]}.cand."
    )


def _held_by(streams: Streams, mjd: Floats, reach: float, otherwise: Integers | int) -> Integers:
    """The file that holds each MJD, or the nearest within `reach` seconds."""
    nearest, least = np.full(len(mjd), otherwise), np.full(len(mjd), reach)
    # Of files that overlap, or whose ends are not known, the one that began last has it.
    for index in np.argsort([file.mjd for file in streams.files]).tolist():
        since = (mjd - streams.files[index].mjd) * DAY
        outside = np.maximum(np.maximum(-since, since - streams.files[index].seconds), 0)
        nearer = outside <= least
        nearest[nearer], least[nearer] = index, outside[nearer]
    return nearest


def _stated_origin(table: CandidateTable, streams: Streams) -> int | None:
    """The file from which the times count, by PRESTO's .inf or by the date in Heimdall's name."""
    starts = np.array([file.mjd for file in streams.files])
    if table.series is not None:
        for mjd in table.series.possible_starts():
            if len(found := np.flatnonzero(abs(starts - mjd) * DAY < _SAME_START)) == 1:
                return int(found[0])
    if table.block_mjd is not None:
        # The name gives the start of the block that was searched, cut down to whole seconds.
        found = np.flatnonzero(streams.hold(np.array([table.block_mjd + 1 / DAY])))
        if len(found) == 1:
            index, times = int(found[0]), table.time if table.time is not None else np.empty(0)
            beyond = times.max(initial=0) > streams.files[index].seconds + _BEYOND
            return streams.stream(index)[0] if beyond else index
    return None


def _span_of(table: CandidateTable, origin: int, streams: Streams) -> tuple[float, float]:
    """Seconds from the start of the file `origin` to that of a table's series, and its length."""
    if (series := table.series) is None or table.mjd is not None:
        return 0.0, np.inf
    leads = [(mjd - streams.files[origin].mjd) * DAY for mjd in series.possible_starts()]
    last = streams.stream(origin)[-1]
    inside = -series.seconds < leads[-1] < streams.start(last, origin) + streams.files[last].seconds
    known = series.position is not None or not series.barycentred
    elsewhere = inside and known and min(map(abs, leads)) >= _SAME_START
    return leads[-1] if elsewhere else 0.0, series.seconds


def _paired_in_order(tables: Sequence[CandidateTable], streams: Streams) -> bool:
    """Whether there is one table for each file, and not as many for the whole of a scan."""
    if len(tables) != len(streams.files):
        return False
    if max(len(streams.stream(index)) for index in range(len(tables))) == 1:
        return True
    trials_of_dm = len({_DM_IN_NAME.sub("", table.path) for table in tables}) == 1
    return not trials_of_dm and all(
        table.time is None or not table.time.max(initial=0) > file.seconds + _BEYOND > _BEYOND
        for table, file in zip(tables, streams.files, strict=True)
    )


def _all_searched(
    table: CandidateTable, times: Floats, origin: int, known: set[int], streams: Streams
) -> set[int]:
    """The files that were searched: the `known` ones, and those that the table shows were too."""
    stream, files = streams.stream(origin), streams.files
    if len(stream) == 1:
        return known
    later = stream[min(map(stream.index, known)) :]
    if table.series is not None:
        middles = {
            index: streams.start(index, origin) + files[index].seconds / 2 for index in later
        }
        return known | {index for index in later if middles[index] < table.series.seconds}
    if table.n_files > 1 and len(times):
        return known | set(later[: table.n_files])
    holders = streams.file_at(origin, times - _BEYOND)
    ends = {i: streams.start(i, origin) + files[i].seconds for i in set(holders.tolist())}
    inside = times < np.array([ends[index] for index in holders.tolist()])
    reached = (known | set(holders[inside].tolist())) & set(later)
    if len(reached) == 1:
        return known
    # A search that went on past one join is taken to have gone on to the end of the scan.
    last = streams.scan(max(reached, key=later.index))[-1]
    return known | set(later[: later.index(last) + 1])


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
