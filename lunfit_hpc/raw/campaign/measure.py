"""Measuring another pipeline's candidates in place of our own events."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.digests import digest
from lunfit_hpc.io.telescope.candidates import Candidates, CandidateTable
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw.campaign.candidate_times import place_candidates
from lunfit_hpc.raw.campaign.files import ObservationFiles, rows_of, run_tasks, searched_segment
from lunfit_hpc.raw.campaign.found import ObservationResult, event_columns
from lunfit_hpc.raw.campaign.search import SearchResult
from lunfit_hpc.raw.measurement import Guess
from lunfit_hpc.raw.misplaced import BRIGHT_SNR, NO_PULSE, Landing, misplaced_warnings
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
    merged, offset = place_candidates(search, tables, tolerance)
    search.notices += misplaced_warnings(_fit(search, merged, farm, work), offset)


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
