"""Putting another pipeline's candidates on the clocks of the observations that hold them."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from lunfit_hpc.core.constants import DAY
from lunfit_hpc.core.errors import Notice
from lunfit_hpc.io.telescope.barycentre import LATEST_MJD, barycentric_drift
from lunfit_hpc.io.telescope.candidates import Candidates, CandidateTable
from lunfit_hpc.io.telescope.placing import Searched, Streams, as_data_files, assign_to_files
from lunfit_hpc.io.telescope.scans import FileHeader
from lunfit_hpc.raw.campaign.found import ObservationResult
from lunfit_hpc.raw.campaign.search import SearchResult
from lunfit_hpc.raw.drift import drift_warning, without_drift
from lunfit_hpc.raw.matching import constant_offset, merge_trials, offset_warning, pairs_within
from lunfit_hpc.raw.options import Tolerance
from lunfit_kernels.arrays import Floats

# A file with this many of our own events of this S/N, and no candidate, was hardly searched.
_OBVIOUS_COUNT, _OBVIOUS_SNR = 3, 12.0
# Seconds within which a candidate lies on an event, if its series' start is exact or barycentred.
_ON_EVENT, _NEAR_EVENT = 0.03, 0.25
# PRESTO trims its series, so they may fall short of the data by this share and these seconds.
_TRIMMED_SHARE, _TRIMMED_SECONDS = 0.02, 1.0


def place_candidates(
    search: SearchResult, tables: Sequence[CandidateTable], tolerance: Tolerance
) -> tuple[list[Candidates], float]:
    """Each observation's candidates, one for each pulse, and the offset taken off their times.

    Files that the pipeline did not search are dropped from `search`, which also gets the warnings.
    """
    files = _Files(search)
    given = assign_to_files(tables, files.streams.files, tolerance.offset)
    searched = {search.names[index] for each in given.values() for index in each.files}
    lacking = {
        file.name: _lacking(file.name, one)
        for one in search.observations
        for file in one.files
        if file.name not in searched
    }
    search.drop_files(lacking)
    longest = max(header.seconds for header in files.headers)
    for origin in sorted(given.keys() - files.scans.keys()):
        if count := np.count_nonzero(given.pop(origin).candidates.time > longest):
            message = (
                f"{count:,} candidates seem to be from later files, but count their times from the "
                f"start of {search.names[origin]}, which is not known. They were left out. Leave "
                "that file out too, and give its length as --time-offset."
            )
            search.notices.append(Notice("candidates_outside", message))
    given = {
        origin: _from_its_epoch(each, files.own_events(origin, each.files), tolerance)
        for origin, each in given.items()
    }
    search.notices += _partly_searched_warnings(files, given)
    by_origin, offset = _on_our_clock(search, files, given, tolerance)
    placed = files.by_observation(by_origin)
    merged = [placed[one] for one in search.observations]
    search.notices += _unsearched_warnings(search, merged)
    return merged, offset


def _lacking(name: str, one: ObservationResult) -> str:
    """Why a file is left out."""
    hint = (
        " If its whole scan was searched at once, keep PRESTO's .inf beside the candidates, or "
        "take the data file's name out of theirs."
    )
    return f"{name}: no candidates file is for it." + hint * (len(one.metadata.members) > 1)


class _Files:
    """The files that the user gave, by their index among `search.names`."""

    def __init__(self, search: SearchResult) -> None:
        index_of = {name: index for index, name in enumerate(search.names)}
        # A file that failed is listed too, so that its candidates are not given to another.
        self.headers = [FileHeader(name, np.nan) for name in search.names]
        self.scans: dict[int, ObservationResult] = {}
        self._places: dict[int, int] = {}  # of each file in its observation
        labels = list(search.names)
        for one in search.observations:
            for place, file in enumerate(one.metadata.members):
                index = index_of[file.name]
                self.headers[index], labels[index] = file.header, file.label
                self.scans[index], self._places[index] = one, place
        pairs = zip(as_data_files(self.headers), labels, strict=True)
        self.streams = Streams([replace(file, name=label) for file, label in pairs])

    def _lead(self, index: int, origin: int) -> float:
        """What to add to a time on the clock of a file's observation, to count it from `origin`."""
        in_its_scan = self.scans[index].metadata.starts[self._places[index]]
        return self.streams.start(index, origin) - in_its_scan

    def own_events(self, origin: int, indices: frozenset[int]) -> Candidates:
        """Our own events in some files, with times from the start of `origin`."""
        parts = []
        for index in sorted(indices & self.scans.keys()):
            events = self.scans[index].candidates()
            inside = self.scans[index].metadata.file_at(events.time) == self._places[index]
            parts.append(events[inside].earlier(-self._lead(index, origin)))
        return Candidates.joined(parts)

    def counted(self, origin: int, indices: frozenset[int]) -> Floats:
        """Rows of (start, end) of the observing time in some files, from the start of `origin`."""
        rows = [np.empty((0, 2))]
        for index in indices & self.scans.keys():
            one, start = self.scans[index], self.streams.start(index, origin)
            live = one.coverage.live * one.metadata.clock.step + self._lead(index, origin)
            rows.append(live.clip(start, start + self.headers[index].seconds))
        return np.vstack(rows)

    def by_observation(
        self, by_origin: dict[int, Candidates]
    ) -> dict[ObservationResult, Candidates]:
        """Each candidate in the observation that holds its time, on that observation's clock."""
        parts = defaultdict(list)
        for origin, candidates in by_origin.items():
            holders = self.streams.file_at(origin, candidates.time)
            for index in np.unique(holders).tolist():
                own = candidates[holders == index].earlier(self._lead(index, origin))
                parts[self.scans[index]].append(own)
        return {one: Candidates.joined(parts[one]) for one in self.scans.values()}


def _from_its_epoch(searched: Searched, own: Candidates, tolerance: Tolerance) -> Searched:
    """Count the times from the file's start, where PRESTO's series began at another time.

    An epoch can be wrong, so it is not used if the candidates lie better on our events without it.
    Nor is it where the user has stated the offset.
    """
    if searched.series is None or not any(start for start, _ in searched.spans):
        return searched
    moved = replace(searched.candidates, time=searched.candidates.time + searched.leads)
    barycentred = searched.series.barycentred
    reach = _NEAR_EVENT if barycentred else _ON_EVENT
    before, after = (
        len(np.unique(pairs_within(own, each, reach, tolerance)[0]))
        for each in (searched.candidates, moved)
    )
    if not tolerance.offset and (after > 1.5 * before if barycentred else after >= before):
        return replace(searched, candidates=moved)
    spans = tuple((-tolerance.offset, seconds) for _, seconds in searched.spans)
    return replace(searched, leads=0 * searched.leads, spans=spans)


def _partly_searched_warnings(files: _Files, given: dict[int, Searched]) -> list[Notice]:
    """Warn where PRESTO's series leave out some of the time that counts as observed."""
    notices = []
    for origin, each in given.items():
        counted, searched, reached = files.counted(origin, each.files), 0.0, -np.inf
        for start, seconds in sorted(each.spans):
            if start + seconds > reached:
                searched += np.diff(counted.clip(max(start, reached), start + seconds)).sum()
                reached = start + seconds
        total = np.diff(counted).sum()
        if total - searched > _TRIMMED_SHARE * total + _TRIMMED_SECONDS:
            message = (
                f"{files.headers[origin].name}: by its .inf, PRESTO searched only {searched:.4g} "
                f"of the {total:.4g} s that count as observing time, between "
                f"{max(min(each.spans)[0], 0):.6g} and {reached:.6g} s from this file's start. "
                "Rates will be too low. Give that span as --start and --end, or search the rest."
            )
            notices.append(Notice("not_searched", message))
    return notices


def _on_our_clock(
    search: SearchResult, files: _Files, given: dict[int, Searched], tolerance: Tolerance
) -> tuple[dict[int, Candidates], float]:
    """One candidate for each pulse, less any drift and offset. Also returns that offset."""
    pairs, other_dms, rates = {}, 0, []
    for origin, each in given.items():
        metadata, header = files.scans[origin].metadata, files.headers[origin]
        near = ~(abs(each.candidates.dm - metadata.dm) > tolerance.in_dm(metadata.dm))
        other_dms += int((~near).sum())
        merged = merge_trials(each.candidates[near], metadata.sweep_per_dm)
        own, merged = files.own_events(origin, each.files), merged.earlier(tolerance.offset)
        stated = each.series is not None and each.series.barycentred
        merged, rate = without_drift(own, merged, tolerance, _barycentring(header, each), stated)
        pairs[origin] = own, merged
        rates += [rate] if rate else []
    if other_dms and not any(merged for _, merged in pairs.values()):
        message = f"All {other_dms} candidates are at other DMs. Check --dm and --dm-tolerance."
        search.notices.append(Notice("no_candidates", message))
    if rates:
        search.notices.append(drift_warning(max(rates, key=abs)))
    offset = constant_offset(list(pairs.values()), tolerance) or 0.0
    if offset:
        search.notices.append(offset_warning(offset, tolerance))
    corrected = {origin: merged.earlier(offset) for origin, (_, merged) in pairs.items()}
    return corrected, tolerance.offset + offset


def _barycentring(origin: FileHeader, searched: Searched) -> Callable[[Floats], Floats] | None:
    """What barycentring would have added to each time after the start of `origin`, if known."""
    position = (searched.series and searched.series.position) or origin.position
    # A barycentred series is on the same clock as the candidates that were found in it.
    if position is None or origin.barycentred or not 0 < origin.mjd < LATEST_MJD:
        return None
    lead = min(start for start, _ in searched.spans) if searched.leads.any() else 0.0
    return lambda times: barycentric_drift(position, origin.mjd + lead / DAY, times - lead)


def _unsearched_warnings(search: SearchResult, merged: Sequence[Candidates]) -> list[Notice]:
    """Warn of files in a scan that count as searched, but whose plain pulses have no candidate."""
    names = []
    for one, candidates in zip(search.observations, merged, strict=True):
        own, members = one.candidates(), one.metadata.members
        obvious = one.metadata.file_at(
            own.time[(own.snr >= _OBVIOUS_SNR) & (one.events["failure"] == "")]
        )
        counts = np.bincount(obvious, minlength=len(members))
        counts[one.metadata.file_at(candidates.time)] = 0
        if len(candidates) and counts.sum() >= max(_OBVIOUS_COUNT, len(obvious) / 5):
            names += [members[index].name for index in np.flatnonzero(counts)]
    if not names:
        return []
    message = (
        f"{len(names)} file(s), such as {names[0]}, hold bright pulses but no candidate, and yet "
        "count as observing time. If your pipeline did not search them, leave them out."
    )
    return [Notice("not_searched", message)]
