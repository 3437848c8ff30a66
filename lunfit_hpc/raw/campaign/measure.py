"""Measuring another pipeline's candidates in place of our own events."""

from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.digests import digest
from lunfit_hpc.core.errors import Notice
from lunfit_hpc.io.telescope.candidates import Candidates, CandidateTable, DataFile, assign_to_files
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw.campaign.files import ObservationFiles, rows_of, run_tasks, searched_segment
from lunfit_hpc.raw.campaign.search import SearchResult, event_columns
from lunfit_hpc.raw.matching import constant_offset, merge_trials, offset_warning
from lunfit_hpc.raw.measurement import Guess
from lunfit_hpc.raw.narrow_band import NARROW_BAND, narrow_band
from lunfit_hpc.raw.options import Tolerance
from lunfit_kernels.arrays import Floats

# Seconds on each side of a candidate in which its pulse is sought: its width and its smearing at
# a wrong DM, but within these bounds.
_LEAST_REACH, _MOST_REACH = 0.03, 1.0
_OUTSIDE = {"failure": "the candidate is outside the span used", "segment": -1}


def measure(
    search: SearchResult,
    tables: Sequence[CandidateTable],
    tolerance: Tolerance,
    farm: Farm,
    work: Path,
) -> None:
    """Replace the events in `search` with the candidates, merged and measured."""
    # A file that failed is listed too, so that its candidates are not given to another.
    opened = {one.name: one.metadata.data for one in search.observations}
    files = [opened.get(name, DataFile(name, -i, 0, 0)) for i, name in enumerate(search.names)]
    given = {search.names[index]: found for index, found in assign_to_files(tables, files).items()}
    lacking = [name for name in opened if name not in given]
    search.drop({name: f"{name}: no candidates file is for it." for name in lacking})
    merged, other_dms = [], 0
    for one in search.observations:
        candidates, dm = given[one.name], one.metadata.dm
        near = ~(abs(candidates.dm - dm) > tolerance.in_dm(dm))
        other_dms += int((~near).sum())
        merged.append(
            merge_trials(candidates[near], one.metadata.sweep_per_dm).earlier(tolerance.offset)
        )
    if other_dms and not any(merged):
        message = f"All {other_dms} candidates are at other DMs. Check --dm and --dm-tolerance."
        search.notices.append(Notice("no_candidates", message))
    pairs = list(zip((one.candidates() for one in search.observations), merged, strict=True))
    if (offset := constant_offset(pairs, tolerance)) is not None:
        search.notices.append(offset_warning(offset, tolerance))
        merged = [candidates.earlier(offset) for candidates in merged]
    _fit(search, merged, farm, work)


def _fit(search: SearchResult, merged: Sequence[Candidates], farm: Farm, work: Path) -> None:
    tasks = []
    rows: dict[str, list[dict[str, Any]]] = {}
    for one, candidates in zip(search.observations, merged, strict=True):
        metadata, segments = one.metadata, one.metadata.segment_at(candidates.time)
        smear = np.nan_to_num(abs(candidates.dm - metadata.dm)) * metadata.sweep_per_dm
        reaches = np.minimum(np.maximum(candidates.width, _LEAST_REACH) + smear, _MOST_REACH)
        outside = candidates[segments < 0]
        rows[metadata.name] = [
            _OUTSIDE | {"time": time, "search_snr": snr}
            for time, snr in zip(outside.time, outside.snr, strict=True)
        ]
        for segment in np.unique(segments[segments >= 0]).tolist():
            here = segments == segment
            payload = segment, candidates.time[here], reaches[here], candidates.snr[here]
            tasks.append(
                metadata.files.task(f"segment {segment}", payload, candidates=digest(payload))
            )
    segment_rows, failed = run_tasks(farm, _measure, tasks, work / "fits.jsonl")
    search.drop(failed)
    for one in search.observations:
        events = event_columns([*rows[one.name], *chain(*segment_rows[one.name])], one.metadata)
        # Candidates that the merging left apart may still lead to one pulse.
        again = np.diff(events["time"], prepend=-np.inf) < events["width_ms"] * 1e-3
        again[1:] &= events["failure"][:-1] == ""
        one.events = rows_of(events, ~again)


def _measure(
    payload: tuple[ObservationFiles, int, Floats, Floats, Floats], seed: int
) -> list[dict[str, Any]]:
    files, segment, times, reaches, snrs = payload
    searched = searched_segment(files, segment)
    brightest: dict[Guess, float] = {}
    for guess, snr in zip(searched.guesses_at(times, reaches), snrs.tolist(), strict=True):
        brightest[guess] = max(snr, brightest.get(guess, snr))
    rows = [searched.row(guess, snr) | {"segment": segment} for guess, snr in brightest.items()]
    # Flagged but kept: the other pipeline, which also judges the injections, has accepted them.
    places = narrow_band(searched.series, list(brightest), np.full(len(rows), np.nan))
    return [
        row | {"flag": NARROW_BAND} if place and not row["failure"] else row
        for row, place in zip(rows, places, strict=True)
    ]
