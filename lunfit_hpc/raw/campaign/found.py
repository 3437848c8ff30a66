"""What the search found in one observation, and each of its files' share of that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from lunfit_hpc.io.telescope.candidates import Candidates
from lunfit_hpc.nulling.records import Fold
from lunfit_hpc.raw.campaign.files import (
    Columns,
    Metadata,
    rows_of,
)
from lunfit_hpc.raw.measurement import BOXCAR_PER_SIGMA, Guess
from lunfit_hpc.raw.planning import Coverage
from lunfit_hpc.raw.rotations import brightest_nearby, one_per_rotation
from lunfit_kernels.arrays import Flags, Integers

_DECIMALS = {"snr": 4, "time": 6, "width_ms": 4, "search_snr": 3}
PULSE_COLUMNS = ("snr", "observation", "time", "mjd", "width_ms", "search_snr", "flag")
OFF_PHASE = "off_phase"  # the flag of an event that is not at the pulse's phase


@dataclass(frozen=True)
class FileResult:
    """One file's share of an observation."""

    name: str  # its path, as the user gave it
    label: str  # its name in tables
    seconds: float  # of observing time
    masked_channels: int
    bursts: int  # undispersed bursts that the zero-DM filter blanked


@dataclass(eq=False)
class ObservationResult:
    """What the search found in one observation: a file, or a scan's consecutive files."""

    metadata: Metadata
    coverage: Coverage
    events: Columns  # rows of the pulses table, failed fits among them
    files: list[FileResult]  # those that count
    fold: Fold | None = None  # where the pulse's phase is known

    @property
    def name(self) -> str:
        """The path of its first file, as the user gave it."""
        return self.metadata.name

    def leave_out(self, name: str) -> None:
        """Take one file's events and observing time away."""
        index = [file.name for file in self.metadata.members].index(name)
        first, last = _file_edges(self.metadata)[index : index + 2]
        live = np.vstack((self.coverage.live.clip(None, first), self.coverage.live.clip(last)))
        self.coverage = replace(self.coverage, live=live[live[:, 1] > live[:, 0]])
        self.events = rows_of(self.events, self.metadata.file_at(self.events["scan_time"]) != index)
        self.files = [file for file in self.files if file.name != name]

    def candidates(self) -> Candidates:
        """The events, in the form that is compared with another pipeline's candidates."""
        time, sigma = self.events["scan_time"], np.nan_to_num(self.events["width_ms"]) * 1e-3
        dms = np.full(len(time), self.metadata.dm or np.nan)
        return Candidates(time, dms, self.events["search_snr"], BOXCAR_PER_SIGMA * sigma)

    def off_phase(self) -> Flags:
        """Which events are known to lie outside the emitting phases."""
        times = self.events["scan_time"]
        return self.fold.off_pulse(times) if self.fold else np.zeros(len(times), dtype=bool)

    def off_phase_share(self) -> float:
        """The share of the time at which an event would be known to be off the pulse's phase."""
        if self.fold is None:
            return 0.0
        edges = self.metadata.edges
        times = self.coverage.clock.time_of(np.linspace(edges[0], edges[-1], 1000))
        return float(np.isfinite(self.fold.phase(times)).mean() * (1 - self.fold.emitting.mean()))

    def in_separate_rotations(self, period: float) -> tuple[Flags, int]:
        """Which events to keep so that no rotation has two pulses.

        Also returns how many measured events were dropped because they came too often, rather
        than because they were next to a brighter one. Events off the pulse's phase are not kept,
        and displace none.
        """
        on_phase = ~self.off_phase()
        events = rows_of(self.events, on_phase)
        times, measured = events["scan_time"], events["failure"] == ""
        # An event without a measurement must not displace one that has it.
        rank = np.where(measured, events["search_snr"], -1)
        kept = one_per_rotation(times, rank, period, self.coverage.rotations(period))
        surplus = int((brightest_nearby(times, rank, period) & measured & ~kept).sum())
        on_phase[on_phase.copy()] = kept
        return on_phase, surplus

    def table(self, period: float | None, with_phase: bool) -> Columns:
        """Its rows of the pulses table: the pulses, and flagged among them those off the phase."""
        events, off_phase = self.events, self.off_phase()
        columns = {name: events[name] for name in PULSE_COLUMNS}
        columns["flag"] = np.where(off_phase, OFF_PHASE, events["flag"])
        if with_phase:
            unknown = np.full(len(off_phase), np.nan)
            phases = self.fold.phase(events["scan_time"]) if self.fold else unknown
            columns["phase"] = phases.round(4)
        kept = True if period is None else self.in_separate_rotations(period)[0] | off_phase
        return rows_of(columns, kept & (events["failure"] == ""))


def gathered(
    metadata: Metadata, segments: Sequence[dict[str, Any]], period: float | None
) -> ObservationResult:
    """One observation's result, from those of its segments."""
    live, occupied = (
        np.array([row for part in segments for row in part[key]], dtype=np.int64).reshape(-1, 2)
        for key in ("live", "occupied")
    )
    coverage, step = Coverage(metadata.clock, live, occupied), metadata.clock.step
    events = event_columns(_joined([part["rows"] for part in segments], step), metadata)
    if period is not None:
        good = rows_of(events, events["failure"] == "")
        coverage = coverage.with_rotations(good["scan_time"], good["width_ms"], period)
    edges = _file_edges(metadata)
    seconds = [float(np.diff(live.clip(*ends)).sum() * step) for ends in pairwise(edges)]
    masked = [count for part in segments for count in part["masked"]]
    bursts = np.histogram([first for part in segments for first in part["bursts"]], edges)[0]
    files = [
        FileResult(file.name, file.label, seconds[index], masked[index], int(bursts[index]))
        for index, file in enumerate(metadata.members)
    ]
    return ObservationResult(metadata, coverage, events, files)


def _file_edges(metadata: Metadata) -> Integers:
    """The sample of the series at which each file starts, and at which the last ends."""
    return np.rint(metadata.firsts * metadata.clock.sample_time / metadata.clock.step).astype(int)


def _joined(segments: Sequence[list[dict[str, Any]]], step: float) -> list[dict[str, Any]]:
    """All segments' rows, with one row for a pulse that is reported on both sides of a join."""
    rows: list[dict[str, Any]] = []
    for segment, found in enumerate(segments):
        new: list[dict[str, Any]] = [row | {"segment": segment} for row in found]
        if rows and new:
            before, after = Guess(*rows[-1]["guess"]), Guess(*new[0]["guess"])
            if abs(new[0]["time"] - rows[-1]["time"]) <= step * max(before.boxcar, after.boxcar):
                if rows[-1].get("in_margin"):
                    del rows[-1]
                else:
                    del new[0]
        rows += new
    return rows


def event_columns(rows: Sequence[dict[str, Any]], metadata: Metadata) -> Columns:
    """Rows of `SegmentResult.row`, each with its segment, as columns in order of time.

    `scan_time` is on the observation's clock, and `time` counts from the start of the event's file.
    """
    rows = sorted(rows, key=lambda row: row["time"])
    columns = {
        name: np.array([row.get(name, math.nan) for row in rows], dtype=float).round(decimals)
        for name, decimals in _DECIMALS.items()
    }
    columns |= {"scan_time": columns["time"]}
    columns |= metadata.in_files(columns["scan_time"], _DECIMALS["time"])
    return columns | {
        "mjd": columns["mjd"].round(11),
        "flag": np.array([row.get("flag", "") for row in rows], dtype=str),
        "failure": np.array([row["failure"] for row in rows], dtype=str),
        "segment": np.array([row["segment"] for row in rows], dtype=int),
        "guess": np.array([row.get("guess", (0,) * 4) for row in rows], dtype=float).reshape(-1, 4),
    }
