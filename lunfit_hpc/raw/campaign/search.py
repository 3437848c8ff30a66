"""A campaign's first stage: the source's own pulses, and the time in which they were sought."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.constants import DISPERSION_CONSTANT
from lunfit_hpc.core.errors import Notice
from lunfit_hpc.io.atomic import remove
from lunfit_hpc.io.tables.files import write_csv
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw import false_events
from lunfit_hpc.raw.campaign.files import (
    Columns,
    Metadata,
    ObservationFiles,
    require_some,
    rows_of,
    run_tasks,
    searched_segment,
    stacked,
)
from lunfit_hpc.raw.campaign.found import (
    OFF_PHASE,
    PULSE_COLUMNS,
    FileResult,
    ObservationResult,
    gathered,
)
from lunfit_hpc.raw.campaign.scans import on_every_scan
from lunfit_hpc.raw.narrow_band import NARROW_BAND
from lunfit_hpc.raw.options import RawOptions
from lunfit_hpc.raw.series import runs

# A period that is slightly off costs a pulse now and then. Above this share, warn.
_TOLERATED_SURPLUS = 0.01


@dataclass(eq=False)
class SearchResult:
    """What the search found. An observation that failed adds neither pulses nor time."""

    names: Sequence[str]  # as given
    observations: list[ObservationResult]
    failed: dict[str, str]  # cause by file
    period: float | None = None
    notices: list[Notice] = field(default_factory=list)

    @property
    def obs_time(self) -> float:
        """Seconds of unmasked data."""
        return sum(one.coverage.seconds for one in self.observations)

    @property
    def files(self) -> list[FileResult]:
        """The files that count, in the order given."""
        by_name = {file.name: file for one in self.observations for file in one.files}
        return [by_name[name] for name in self.names if name in by_name]

    def scan_of(self, label: str) -> ObservationResult:
        """The observation that holds the file with this name in tables."""
        return next(
            one
            for one in self.observations
            if any(file.label == label for file in one.metadata.members)
        )

    def drop(self, causes: dict[str, str]) -> None:
        """Leave out the observations on which a later stage failed, with all of their files."""
        lost = [one for one in self.observations if one.name in causes]
        self.drop_files({file.name: causes[one.name] for one in lost for file in one.files})

    def drop_files(self, causes: dict[str, str]) -> None:
        """Leave out single files, each for its cause."""
        self.failed |= causes
        for one in self.observations:
            for file in [file for file in one.files if file.name in causes]:
                one.leave_out(file.name)
        self.observations = [one for one in self.observations if one.files]
        require_some(self.observations, self.failed)

    def events(self) -> Columns:
        """Every event, but only the brightest of a rotation if the period is known."""
        if self.period is None:
            return stacked([one.events for one in self.observations])
        return stacked(
            [
                rows_of(one.events, one.in_separate_rotations(self.period)[0])
                for one in self.observations
            ]
        )

    def pulses(self) -> Columns:
        """The source's pulses, as columns of the pulses table and `scan_time`."""
        events = self.events()
        columns = {name: events[name] for name in (*PULSE_COLUMNS, "scan_time")}
        return rows_of(columns, events["failure"] == "")

    @property
    def n_off_phase(self) -> int:
        """The measured events that are not at the pulse's phase."""
        return sum(
            int((one.off_phase() & (one.events["failure"] == "")).sum())
            for one in self.observations
        )

    def most_false(self) -> int:
        """A count that the false events among the pulses are very unlikely to exceed."""
        from_noise = on_time = 0.0
        for one in self.observations:
            raw, step = one.metadata.files.raw, one.metadata.clock.step
            widest = max(int(raw.max_boxcar_ms * 1e-3 / step), 1)
            seconds = one.coverage.seconds
            from_noise += false_events.expected_from_noise(
                seconds / step, widest, raw.search_threshold
            )
            on_time += seconds * (1 - one.off_phase_share())
        on_share = float(on_time / self.obs_time)
        count = len(self.pulses()["snr"])
        return false_events.most_false(count, from_noise, self.n_off_phase, on_share)

    def failures(self) -> Columns:
        """The events whose fit failed or that are narrow-band, with the reason."""
        events = stacked([one.events for one in self.observations])
        names = ("observation", "time", "search_snr", "failure")
        return rows_of({name: events[name] for name in names}, events["failure"] != "")

    @property
    def n_narrow_band(self) -> int:
        """The events that were left out because they fill too little of the band."""
        events = stacked([one.events for one in self.observations])
        return int(((events["flag"] == NARROW_BAND) & (events["failure"] != "")).sum())

    @property
    def n_failed_fits(self) -> int:
        """The events that were left out because they could not be measured."""
        return len(self.failures()["time"]) - self.n_narrow_band

    def write(self, path: Path, with_phase: bool = False) -> None:
        """Write the pulses table, and the failed fits beside it."""
        write_csv(path, stacked([one.table(self.period, with_phase) for one in self.observations]))
        failures, beside = self.failures(), path.with_name(f"{path.stem}.failed.csv")
        if len(failures["time"]):
            write_csv(beside, failures)
        else:
            remove(beside)
        self.warn_of_failures(beside)

    def warn_of_failures(self, table: Path | None) -> None:
        """Add the warnings about the events that were left out. `table` lists them, if written."""
        if count := self.n_failed_fits:
            message = f"{count} event(s) could not be measured, and " + (
                f"are listed with the reason in {table} instead. Look at them in the gallery "
                "figure."
                if table
                else "were left out. The command line lists them with the reason, and draws them."
            )
            self.notices.append(Notice("failed_fits", message))
        if count := self.n_narrow_band:
            listed = f"{table} gives their frequencies, and the gallery figure shows some. "
            message = (
                f"{count:,} event(s) fill too little of the band, and were left out as "
                f"interference. {listed if table else ''}If the source's own bursts are that "
                "narrow, lower --min-bandwidth."
            )
            self.notices.append(Notice("narrow_band_events", message))

    def warnings(self) -> list[Notice]:
        """Warnings about the files and the pulses, each once."""
        notices = [notice for one in self.observations for notice in one.metadata.warnings]
        steps = [one.metadata.clock.step * 1e3 for one in self.observations]
        if max(steps) > 1.1 * min(steps):
            message = (
                f"The series have samples of {min(steps):.3g} to {max(steps):.3g} ms, and S/N "
                "grows as the root of that. Fit these observations as separate groups."
            )
            notices.append(Notice("mixed_resolution", message))
        if self.period is not None:
            surplus = sum(one.in_separate_rotations(self.period)[1] for one in self.observations)
            if surplus > max(_TOLERATED_SURPLUS * len(self.pulses()["snr"]), 1):
                message = (
                    f"Events come more often than once in {self.period:g} s, so {surplus} "
                    "of them were left out to keep one pulse for each rotation. Check --period, "
                    "and look for periodic interference."
                )
                notices.append(Notice("more_events_than_rotations", message))
        if count := self.n_off_phase:
            message = (
                f"{count:,} event(s) are not at the pulse's phase, and are probably interference. "
                f"They have the flag {OFF_PHASE} in the pulses table, and were left out of the "
                "fit. If they are many, some will be at the pulse's phase too: mask them."
            )
            notices.append(Notice("off_phase_events", message))
        if count := int((self.pulses()["flag"] == NARROW_BAND).sum()):
            message = (
                f"{count:,} candidate(s) look like narrow-band interference. They are in the "
                f"pulses table, with the flag {NARROW_BAND}. Look at their dynamic spectra, and "
                "remove those that are not the source's before you fit."
            )
            notices.append(Notice("narrow_band_events", message))
        notices += [
            Notice("observation_failed", f"{cause} It is left out of the observing time.")
            for cause in self.failed.values()
        ]
        return list(dict.fromkeys(notices + self.notices))

    def to_dict(self) -> dict[str, Any]:
        """A summary for JSON."""
        pulses = self.pulses()
        scans = {file.name: one.metadata for one in self.observations for file in one.files}
        counts = Counter(pulses["observation"].tolist())
        return {
            "n_pulses": len(pulses["snr"]),
            "n_off_phase": self.n_off_phase,
            "n_failed_fits": self.n_failed_fits,
            "n_narrow_band": self.n_narrow_band,
            "obs_time": self.obs_time,
            "dispersion_constant": DISPERSION_CONSTANT,
            "observations": [
                {
                    "observation": file.label,
                    "scan": scans[file.name].label,
                    "dm": scans[file.name].dm,
                    "obs_time": file.seconds,
                    "sample_time": scans[file.name].clock.step,
                    "n_pulses": counts[file.label],
                    "masked_channels": file.masked_channels,
                    "blanked_bursts": file.bursts,
                }
                for file in self.files
            ],
            "failed": self.failed,
        }


def search_observations(
    names: Sequence[str], raw: RawOptions, farm: Farm, work: Path, period: float | None = None
) -> SearchResult:
    """Search every observation, segment by segment. `work` is the folder for journals."""
    if period is not None:
        # A wider boxcar could join the pulses of two rotations, or a pulse and an injection.
        raw = replace(raw, max_boxcar_ms=min(raw.max_boxcar_ms, 1e3 * period / 4))

    def search_all(scans: list[Metadata]) -> tuple[dict[str, list[Any]], dict[str, str]]:
        tasks = [
            metadata.files.task(f"segment {segment}", (segment,))
            for metadata in scans
            for segment in range(len(metadata.edges) - 1)
        ]
        return run_tasks(farm, _search, tasks, work / "search.jsonl")

    all_metadata, segments, failed = on_every_scan(names, raw, farm, search_all)
    observations = []
    for metadata in all_metadata:
        one = gathered(metadata, segments[metadata.name], period)
        if one.coverage.seconds:
            observations.append(one)
        else:
            cause = "all of its time is masked or constant. Check --mask."
            failed |= {file.name: f"{file.name}: {cause}" for file in one.files}
    require_some(observations, failed)
    return SearchResult(names, observations, failed, period)


def _search(payload: tuple[ObservationFiles, int], seed: int) -> dict[str, Any]:
    searched = searched_segment(*payload)
    series, prepared = searched.series, searched.series.prepared
    start = series.first + series.own.start
    # The segments at the ends also report on the files that lie beyond the span.
    low, high = (series.first + end for end in (series.own.start, series.own.stop))
    low = low * prepared.downsample if low > prepared.first else 0
    high = high * prepared.downsample if high < prepared.last else prepared.observation.n_spectra
    return {
        "live": start + runs(~np.isnan(series.values[series.own])),
        "occupied": start + runs(searched.events.taken[series.own]),
        "rows": searched.own_pulses(),
        "bursts": series.first + series.bursts,
        "masked": prepared.masked_channels(low, high),
    }
