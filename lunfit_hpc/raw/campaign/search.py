"""A campaign's first stage: the source's own pulses, and the time in which they were sought."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.errors import Notice
from lunfit_hpc.io.tables.files import write_csv
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw.campaign.files import (
    Columns,
    Metadata,
    ObservationFiles,
    blame,
    read_all_metadata,
    require_some,
    rows_of,
    searched_segment,
    stacked,
)
from lunfit_hpc.raw.measurement import Guess
from lunfit_hpc.raw.options import RawOptions
from lunfit_hpc.raw.planning import Coverage
from lunfit_hpc.raw.preparation import DISPERSION_CONSTANT
from lunfit_hpc.raw.search import one_per_rotation
from lunfit_hpc.results.cutout import Cutout

_DECIMALS = {"snr": 4, "time": 6, "width_ms": 4, "search_snr": 3}
_TABLE = ("snr", "observation", "time", "mjd", "width_ms", "search_snr", "flag")
_GALLERY, _GALLERY_FAILURES = 20, 5


@dataclass(eq=False)
class ObservationResult:
    """One observation after the search."""

    metadata: Metadata
    coverage: Coverage
    events: Columns  # rows of the pulses table, failed fits among them
    masked_channels: int
    bursts: int


@dataclass(eq=False)
class SearchResult:
    """All observations after the search. Those that failed are in neither pulses nor time."""

    names: Sequence[str]  # as given
    observations: list[ObservationResult]
    failed: dict[str, str]  # cause by file
    period: float | None = None
    notices: list[Notice] = field(default_factory=list)

    @property
    def obs_time(self) -> float:
        """Seconds of unmasked data."""
        return sum(one.coverage.seconds for one in self.observations)

    def drop(self, causes: dict[str, str]) -> None:
        """Leave out the observations on which a later stage failed."""
        self.failed |= causes
        self.observations = [one for one in self.observations if one.metadata.name not in causes]
        require_some(self.observations, self.failed)

    def events(self) -> Columns:
        """Every event, but only the brightest of a rotation if the period is known."""
        parts = []
        for one in self.observations:
            events = one.events
            if self.period is not None:
                # An event without a measurement must not displace one that has it.
                rank = np.where(events["failure"] == "", events["search_snr"], -1)
                events = rows_of(events, one_per_rotation(events["time"], rank, self.period))
            parts.append(events)
        return stacked(parts)

    def pulses(self) -> Columns:
        """The pulses table."""
        events = self.events()
        return rows_of({name: events[name] for name in _TABLE}, events["failure"] == "")

    def failures(self) -> Columns:
        """The events whose fit failed, with the reason."""
        events = stacked([one.events for one in self.observations])
        names = ("observation", "time", "search_snr", "failure")
        return rows_of({name: events[name] for name in names}, events["failure"] != "")

    def write(self, path: Path) -> None:
        """Write the pulses table, and the failed fits beside it."""
        write_csv(path, self.pulses())
        failures, beside = self.failures(), path.with_name(f"{path.stem}.failed.csv")
        if count := len(failures["time"]):
            write_csv(beside, failures)
            message = (
                f"{count} event(s) could not be measured, and are listed with the reason in "
                f"{beside} instead. Look at them in the gallery figure."
            )
            self.notices.append(Notice("failed_fits", message))
        else:
            beside.unlink(missing_ok=True)

    def warnings(self) -> list[Notice]:
        """Doubts about the files and the pulses, each once."""
        notices = [notice for one in self.observations for notice in one.metadata.warnings]
        steps = [one.metadata.clock.step * 1e3 for one in self.observations]
        if max(steps) > 1.1 * min(steps):
            message = (
                f"The series have samples of {min(steps):.3g} to {max(steps):.3g} ms, and S/N "
                "grows as the root of that. Fit these observations as separate groups."
            )
            notices.append(Notice("mixed_resolution", message))
        notices += [
            Notice("observation_failed", f"{cause} It is left out of the observing time.")
            for cause in self.failed.values()
        ]
        return list(dict.fromkeys(notices + self.notices))

    def to_dict(self) -> dict[str, Any]:
        """A summary for JSON."""
        pulses = self.pulses()
        return {
            "n_pulses": len(pulses["snr"]),
            "n_failed_fits": len(self.failures()["time"]),
            "obs_time": self.obs_time,
            "dispersion_constant": DISPERSION_CONSTANT,
            "observations": [
                {
                    "observation": one.metadata.label,
                    "dm": one.metadata.dm,
                    "obs_time": one.coverage.seconds,
                    "sample_time": one.metadata.clock.step,
                    "n_pulses": int((pulses["observation"] == one.metadata.label).sum()),
                    "masked_channels": one.masked_channels,
                    "blanked_bursts": one.bursts,
                }
                for one in self.observations
            ],
            "failed": self.failed,
        }

    def gallery(self, farm: Farm) -> list[Cutout]:
        """Pulses from the faintest to the brightest, then some failures, each with its fit."""
        events = self.events()
        events = rows_of(events, events["segment"] >= 0)
        bad = np.flatnonzero(events["failure"] != "")[:_GALLERY_FAILURES]
        good = np.flatnonzero(events["failure"] == "")
        good = good[np.argsort(events["snr"][good])]
        picks = np.linspace(0, len(good) - 1, min(len(good), _GALLERY - len(bad))).round()
        sources = {one.metadata.label: one.metadata.files for one in self.observations}
        chosen = rows_of(events, np.append(good[picks.astype(int)], bad))
        places = zip(
            *(chosen[name].tolist() for name in ("observation", "segment", "guess")), strict=True
        )
        items = [(sources[label], label, segment, guess) for label, segment, guess in places]
        # In the order of the data, so that each segment is read once.
        order = sorted(range(len(items)), key=lambda index: items[index][1:3])
        cutouts = dict(zip(order, farm.map(_cutout, [items[i] for i in order]), strict=True))
        return [cutouts[index] for index in range(len(items))]


def _cutout(item: tuple[ObservationFiles, str, int, list[float]]) -> Cutout:
    files, label, segment, (centre, boxcar, first, last) = item
    guess = Guess(centre, boxcar, int(first), int(last))
    return searched_segment(files, segment).cutout(guess, label)


def search_observations(
    names: Sequence[str], raw: RawOptions, farm: Farm, work: Path, period: float | None = None
) -> SearchResult:
    """Search every observation, segment by segment. `work` is the folder for journals."""
    if period is not None:
        # A wider boxcar could join the pulses of two rotations, or a pulse and an injection.
        raw = replace(raw, max_boxcar_ms=min(raw.max_boxcar_ms, 1e3 * period / 4))
    all_metadata, failed = read_all_metadata(names, raw, farm)
    tasks = [
        metadata.files.task(f"segment {segment}", (segment,))
        for metadata in all_metadata
        for segment in range(len(metadata.edges) - 1)
    ]
    segments: dict[str, list[dict[str, Any]]] = {}
    for outcome in farm.run(_search, tasks, journal=work / "search.jsonl", seed=0, label="search"):
        name = outcome.task.payload[0].name
        if outcome.error is not None:
            failed.setdefault(name, blame(name, outcome.error))
        segments.setdefault(name, []).append(outcome.value)
    observations = []
    for metadata in all_metadata:
        name = metadata.name
        if name in failed:
            continue
        parts = segments[name]
        live, occupied = (
            np.array([row for part in parts for row in part[key]], dtype=np.int64).reshape(-1, 2)
            for key in ("live", "occupied")
        )
        if not len(live):
            failed[name] = f"{name}: all of its time is masked or constant. Check --mask."
            continue
        rows = [row | {"segment": i} for i, part in enumerate(parts) for row in part["rows"]]
        coverage, bursts = Coverage(metadata.clock, live, occupied), sum(p["bursts"] for p in parts)
        events = event_columns(rows, metadata)
        if period is not None:
            good = rows_of(events, events["failure"] == "")
            coverage = coverage.with_rotations(good["time"], good["width_ms"], period)
        observations.append(
            ObservationResult(metadata, coverage, events, parts[0]["masked"], bursts)
        )
    require_some(observations, failed)
    return SearchResult(names, observations, failed, period)


def _search(payload: tuple[ObservationFiles, int], seed: int) -> dict[str, Any]:
    searched = searched_segment(*payload)
    masked = np.count_nonzero(searched.series.prepared.band.weights == 0)
    extras = {"rows": searched.own_pulses(), "bursts": searched.series.bursts, "masked": masked}
    return searched.layout() | extras


def event_columns(rows: Sequence[dict[str, Any]], metadata: Metadata) -> Columns:
    """Rows of `SegmentResult.row`, each with its segment, as columns in order of time."""
    rows = sorted(rows, key=lambda row: row["time"])
    columns = {
        name: np.array([row.get(name, math.nan) for row in rows], dtype=float).round(decimals)
        for name, decimals in _DECIMALS.items()
    }
    return columns | {
        "observation": np.full(len(rows), metadata.label),
        "mjd": (metadata.data.mjd + columns["time"] / 86400).round(11),
        "flag": np.array([row.get("flag", "") for row in rows], dtype=str),
        "failure": np.array([row["failure"] for row in rows], dtype=str),
        "segment": np.array([row["segment"] for row in rows], dtype=int),
        "guess": np.array([row.get("guess", (0,) * 4) for row in rows], dtype=float).reshape(-1, 4),
    }
