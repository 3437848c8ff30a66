"""Measuring another pipeline's candidates in place of our own events."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.digests import digest
from lunfit_hpc.core.errors import Notice
from lunfit_hpc.io.telescope.barycentre import barycentric_drift
from lunfit_hpc.io.telescope.candidates import Candidates, CandidateTable
from lunfit_hpc.io.telescope.placing import Searched, Streams, as_data_files, assign_to_files
from lunfit_hpc.io.telescope.scans import FileHeader
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw.campaign.files import ObservationFiles, rows_of, run_tasks, searched_segment
from lunfit_hpc.raw.campaign.search import ObservationResult, SearchResult, event_columns
from lunfit_hpc.raw.drift import drift_warning, without_drift
from lunfit_hpc.raw.matching import constant_offset, merge_trials, offset_warning
from lunfit_hpc.raw.measurement import Guess
from lunfit_hpc.raw.misplaced import BRIGHT_SNR, NO_PULSE, Landing, misplaced_warnings
from lunfit_hpc.raw.narrow_band import NARROW_BAND, narrow_band
from lunfit_hpc.raw.options import Tolerance
from lunfit_kernels.arrays import Floats

# Seconds on each side of a candidate in which its pulse is sought: its width and its smearing at
# a wrong DM, but within these bounds.
_LEAST_REACH, _MOST_REACH = 0.03, 1.0
_OUTSIDE = {"failure": "the candidate is outside the span used", "segment": -1}
# A file with this many of our own events of this S/N, and no candidate, was hardly searched.
_OBVIOUS_COUNT, _OBVIOUS_SNR = 3, 12.0


def measure(
    search: SearchResult,
    tables: Sequence[CandidateTable],
    tolerance: Tolerance,
    farm: Farm,
    work: Path,
) -> None:
    """Replace the events in `search` with the candidates, merged and measured."""
    files = _Files(search)
    given = assign_to_files(tables, files.streams.files, tolerance.offset)
    searched = {search.names[index] for each in given.values() for index in each.files}
    search.drop_files(
        {
            file.name: _lacking(file.name, one)
            for one in search.observations
            for file in one.files
            if file.name not in searched
        }
    )
    given = {origin: each for origin, each in given.items() if origin in files.scans}
    by_origin, offset = _on_our_clock(search, files, given, tolerance)
    placed = files.by_observation(by_origin)
    merged = [placed[one] for one in search.observations]
    search.notices += _unsearched_warnings(search, merged)
    search.notices += misplaced_warnings(_fit(search, merged, farm, work), offset)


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
        return (
            self.streams.start(index, origin)
            - self.scans[index].metadata.starts[self._places[index]]
        )

    def own_events(self, origin: int, indices: frozenset[int]) -> Candidates:
        """Our own events in some files, with times from the start of `origin`."""
        parts = []
        for index in sorted(indices & self.scans.keys()):
            events = self.scans[index].candidates()
            inside = self.scans[index].metadata.file_at(events.time) == self._places[index]
            parts.append(events[inside].earlier(-self._lead(index, origin)))
        return Candidates.joined(parts)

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


def _on_our_clock(
    search: SearchResult, files: _Files, given: dict[int, Searched], tolerance: Tolerance
) -> tuple[dict[int, Candidates], float]:
    """One candidate for each pulse, less any drift and offset. Also returns that offset."""
    pairs, other_dms, rates = {}, 0, []
    for origin, each in given.items():
        metadata, header = files.scans[origin].metadata, files.headers[origin]
        near = ~(abs(each.candidates.dm - metadata.dm) > tolerance.in_dm(metadata.dm))
        other_dms += int((~near).sum())
        merged = merge_trials(each.candidates[near], metadata.sweep_per_dm).earlier(
            tolerance.offset
        )
        position = (each.series and each.series.position) or header.position
        # A barycentred series is on the same clock as the candidates that were found in it.
        drifts = position and not header.barycentred and header.mjd > 0
        expected = partial(barycentric_drift, position, header.mjd) if position and drifts else None
        own, stated = files.own_events(origin, each.files), each.series and each.series.barycentred
        merged, rate = without_drift(own, merged, tolerance, expected, bool(stated))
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


def _fit(
    search: SearchResult, merged: Sequence[Candidates], farm: Farm, work: Path
) -> list[Landing]:
    """Measure each observation's candidates, and tell which of them lie on a pulse."""
    tasks, segments = [], {}
    for one, candidates in zip(search.observations, merged, strict=True):
        metadata = one.metadata
        smear = np.nan_to_num(abs(candidates.dm - metadata.dm)) * metadata.sweep_per_dm
        reaches = np.minimum(np.maximum(candidates.width, _LEAST_REACH) + smear, _MOST_REACH)
        counted = np.isin([file.name for file in metadata.members], [f.name for f in one.files])
        counted = counted[metadata.file_at(candidates.time)]
        segments[one] = np.where(counted, metadata.segment_at(candidates.time), -1)
        for segment in np.unique(segments[one][segments[one] >= 0]).tolist():
            here = segments[one] == segment
            payload = segment, candidates.time[here], reaches[here], candidates.snr[here]
            tasks.append(
                metadata.files.task(f"segment {segment}", payload, candidates=digest(payload))
            )
    results, failed = run_tasks(farm, _measure, tasks, work / "fits.jsonl")
    given = dict(zip(search.observations, merged, strict=True))
    search.drop(failed)
    landings = []
    for one in search.observations:
        # In the order of the tasks, after those that are in no segment.
        candidates = given[one][np.argsort(segments[one], kind="stable")]
        unused = candidates[: np.count_nonzero(segments[one] < 0)]
        missed = [False] * len(unused) + [
            each for part in results[one.name] for each in part["missed"]
        ]
        landings.append(_landing(one, candidates, np.array(missed, dtype=bool)))
        rows = [
            _OUTSIDE | {"time": time, "search_snr": snr}
            for time, snr in zip(unused.time, unused.snr, strict=True)
        ]
        events = event_columns(
            rows + [r for part in results[one.name] for r in part["rows"]], one.metadata
        )
        # Candidates that the merging left apart may still lead to one pulse.
        again = np.diff(events["scan_time"], prepend=-np.inf) < events["width_ms"] * 1e-3
        again[1:] &= events["failure"][:-1] == ""
        one.events = rows_of(events, ~again)
    return landings


def _landing(one: ObservationResult, candidates: Candidates, missed: np.ndarray) -> Landing:
    metadata = one.metadata
    end = metadata.firsts[-1] * metadata.clock.sample_time
    return Landing(
        candidates,
        missed,
        (candidates.time < -_LEAST_REACH) | (candidates.time > end + _LEAST_REACH),
        one.candidates(),
        metadata.dm,
        metadata.sweep_per_dm,
        metadata.clock.step,
        metadata.files.raw.max_boxcar_ms * 1e-3,
    )


def _measure(
    payload: tuple[ObservationFiles, int, Floats, Floats, Floats], seed: int
) -> dict[str, list[Any]]:
    """A row for each pulse, and for each candidate whether the data there are usable but empty."""
    files, segment, times, reaches, snrs = payload
    searched = searched_segment(files, segment)
    series, clock = searched.series, searched.series.prepared.clock
    samples = clock.sample_at(times) - series.first
    live = ~np.isnan(series.values[np.rint(samples).astype(int)])
    missed = [
        bool(usable) and searched.event_near(sample, reach) is None
        for usable, sample, reach in zip(live, samples, reaches / clock.step, strict=True)
    ]
    brightest: dict[Guess, tuple[float, bool]] = {}
    for guess, each in zip(
        searched.guesses_at(times, reaches), zip(snrs.tolist(), missed, strict=True), strict=True
    ):
        brightest[guess] = max(each, brightest.get(guess, each))
    rows = [
        searched.row(guess, snr) | {"segment": segment} for guess, (snr, _) in brightest.items()
    ]
    # Flagged but kept: the other pipeline, which also judges the injections, has accepted them.
    places = narrow_band(series, list(brightest), np.full(len(rows), np.nan))
    for row, place, (snr, empty) in zip(rows, places, brightest.values(), strict=True):
        if place and not row["failure"]:
            row["flag"] = NARROW_BAND
        elif empty and snr >= BRIGHT_SNR:
            row["flag"] = NO_PULSE
    return {"rows": rows, "missed": missed}
