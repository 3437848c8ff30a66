"""The injection–recovery campaign: a pilot to find the turn-on, then the grid, on the task farm."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core import limits
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw import planning
from lunfit_hpc.raw.campaign import external
from lunfit_hpc.raw.campaign.files import (
    Columns,
    Metadata,
    ObservationFiles,
    blame,
    require_some,
    rows_of,
    searched_segment,
    stacked,
    stamp_of,
)
from lunfit_hpc.raw.campaign.search import SearchResult
from lunfit_hpc.raw.injection import Injector, PlannedInjections
from lunfit_hpc.raw.matching import Matching
from lunfit_hpc.raw.options import InjectionOptions, OwnPipeline, Tolerance
from lunfit_kernels.arrays import Floats

_TASK_INJECTIONS, _TASK_COPIES = 1000, 200
_PILOT_PER_LEVEL, _PILOT_SEGMENTS, _PILOT_ROUNDS = 12, 4, 3
_LEAST_PER_LEVEL = 10
_DECIMALS = {"injected_snr": 6, "measured_snr": 4, "measured_width_ms": 4, "search_snr": 3}
_TABLE = (
    "injected_snr", "detected", "measured_snr", "width_ms", "measured_width_ms", "search_snr",
    "observation", "time", "copy", "clipped",
)  # fmt: skip


@dataclass(eq=False)
class Recovery:
    """The injections table, and what is known of how it came about."""

    table: Columns
    matching: Matching | None = None  # with the user's own pipeline
    failed: dict[str, str] = field(default_factory=dict)  # cause by injected copy
    warnings: list[Notice] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """A summary for JSON."""
        table, matching = self.table, self.matching
        return {
            "n_injected": len(table["detected"]),
            "n_recovered": int(table["detected"].sum()),
            "n_sites": len(
                set(zip(table["observation"].tolist(), table["time"].tolist(), strict=True))
            ),
            "snr_range": [table["injected_snr"].min(), table["injected_snr"].max()],
            "widths_ms": np.unique(table["width_ms"]).tolist(),
            "clipped_samples": int(table["clipped"].sum()),
            "time_offset": matching and matching.time_offset,
            "chance_matches": matching and matching.chance_matches,
            "failed_copies": self.failed,
        }


@dataclass(frozen=True, eq=False)
class Campaign:
    """Injections into the observations of `search`. Journals are kept in the folder `work`."""

    search: SearchResult
    farm: Farm
    work: Path
    seed: int
    pipeline: OwnPipeline = field(default_factory=OwnPipeline)
    tolerance: Tolerance = field(default_factory=Tolerance)

    def run(self, grid: InjectionOptions) -> Recovery:
        """Inject the grid. An observation that fails is dropped from `search` too."""
        limits.require_within(grid.count or 0, limits.MAX_ROWS, "Injections", "Lower --count.")
        external.check(self.pipeline)
        widths = grid.widths_ms or (self._mean_width(),)
        step = max(one.metadata.clock.step for one in self.search.observations)
        if not 0.05 * step <= min(widths) * 1e-3 <= max(widths) * 1e-3 <= 250 * step:
            raise InputError(
                f"Injections must have σ from {50 * step:.3g} to {25e4 * step:.3g} ms at this "
                f"sampling, not {', '.join(map(str, widths))}. Change --width-ms or --downsample."
            )
        coverages = [one.coverage for one in self.search.observations]
        count = grid.count or planning.usual_count(coverages, widths)
        levels = np.array(grid.levels)
        if not grid.levels:
            most = count // (_LEAST_PER_LEVEL * len(widths))
            levels = planning.covering_levels(self._turn_ons(widths, step), max(most, 8))
        # The pilot may have dropped an observation.
        coverages = [one.coverage for one in self.search.observations]
        recovery = self._trial("injections", coverages, dict.fromkeys(widths, levels), count)
        table = recovery.table
        if dimmed := np.count_nonzero(table["injected_snr"] < table["wanted"] - 1e-5):
            message = (
                f"{dimmed} injections are brighter than the data's levels can hold, and stand in "
                "the table at the S/N that they reached. Lower the top of --snr."
            )
            recovery.warnings.append(Notice("saturated", message))
        recovery.table = {name: table[name] for name in _TABLE}
        return recovery

    def _mean_width(self) -> float:
        widths = np.sort(self.search.pulses()["width_ms"])
        if not len(widths):
            raise InputError(
                "No pulse was found, so there is no width to inject. Check --dm, or give "
                "--width-ms."
            )
        # A few wild fits must not set it.
        trimmed = widths[len(widths) // 10 : len(widths) - len(widths) // 10]
        return float(f"{trimmed.mean():.3g}")

    def _turn_ons(self, widths: Sequence[float], step: float) -> list[float]:
        """Try a wide range of S/N in a few segments, and move it until it holds the turn-on."""
        threshold = self.search.observations[0].metadata.files.raw.search_threshold
        guesses = {width: planning.expected_turn_on(width, step, threshold) for width in widths}
        pilot = replace(self, pipeline=replace(self.pipeline, folder=None))
        found: dict[float, float] = {}
        for attempt in range(1, _PILOT_ROUNDS + 1):
            levels = {width: guess * planning.PILOT_FACTORS for width, guess in guesses.items()}
            count = _PILOT_PER_LEVEL * len(planning.PILOT_FACTORS) * len(levels)
            table = pilot._trial(f"pilot-{attempt}", self._pilot_coverages(), levels, count).table
            for width, tried in levels.items():
                rows = rows_of(table, table["width_ms"] == width)
                middle = planning.turn_on(tried, rows["wanted"], rows["detected"])
                guesses[width] = tried[-1] if middle is None else middle
                if middle is not None:
                    found[width] = middle
                    if tried[0] < middle < tried[-3]:
                        del guesses[width]
            if not guesses:
                break
        if not found:
            raise InputError(
                f"Hardly any injection was recovered, up to S/N {table['injected_snr'].max():.0f}. "
                "Check the search and --dm, or choose the levels with --snr."
            )
        return list(found.values())

    def _pilot_coverages(self) -> list[planning.Coverage]:
        """The observing time of a few segments, spread over the campaign."""
        observations = self.search.observations
        segments = [
            (index, live)
            for index, one in enumerate(observations)
            for first, last in zip(one.metadata.edges, one.metadata.edges[1:], strict=False)
            if np.diff(live := one.coverage.live.clip(first, last)).any()
        ]
        picks = np.unique(np.linspace(0, len(segments) - 1, _PILOT_SEGMENTS).round().astype(int))
        ranges = [np.empty((0, 2), dtype=np.int64) for _ in observations]
        for index, live in (segments[pick] for pick in picks):
            ranges[index] = np.vstack((ranges[index], live[live[:, 1] > live[:, 0]]))
        return [
            replace(one.coverage, live=live) for one, live in zip(observations, ranges, strict=True)
        ]

    def _trial(
        self,
        label: str,
        coverages: Sequence[planning.Coverage],
        levels: dict[float, Floats],
        count: int,
    ) -> Recovery:
        by_observation = planning.plan(coverages, levels, count, np.random.default_rng(self.seed))
        planned = dict(zip(self.search.observations, by_observation, strict=True))
        all_metadata = {one.metadata.name: one.metadata for one in planned}
        tasks = [
            one.metadata.files.task(
                f"segment {segment} part {part}", (segment, batch), injections=stamp_of(batch)
            )
            for one, its_planned in planned.items()
            for segment, part, batch in _batches(one.metadata, its_planned)
        ]
        work, journal = functools.partial(_recover, self.seed), self.work / f"{label}.jsonl"
        parts, failed = [], {}
        for outcome in self.farm.run(work, tasks, journal=journal, seed=self.seed, label=label):
            files, _, batch = outcome.task.payload
            if outcome.error is not None:
                failed[files.name] = blame(files.name, outcome.error)
                continue
            for some, columns in zip(batch, outcome.value, strict=True):
                parts.append((files.name, _table(all_metadata[files.name], some, columns)))
        self.search.drop(failed)
        tables = [part for name, part in parts if name not in failed]
        require_some(tables, failed)
        recovery = Recovery(stacked(tables))
        if self.pipeline.folder or self.pipeline.command:
            planned = {one: planned[one] for one in self.search.observations}
            copies = external.Copies(self.pipeline, self.work, label, planned)
            searches = copies.write_and_search(recovery.table, self.farm, self.seed)
            recovery.failed = searches.failed
            recovery.table, recovery.matching = searches.apply(recovery.table, self.tolerance)
            recovery.warnings += searches.warnings(recovery.matching)
        return recovery


def _batches(
    metadata: Metadata, planned: Sequence[PlannedInjections]
) -> Iterator[tuple[int, int, list[PlannedInjections]]]:
    """Each segment's planned in tasks of bounded cost, with no copy split between two."""
    segments = [metadata.segment_at(some.time) for some in planned]
    for segment in range(len(metadata.edges) - 1):
        here = [some[places == segment] for some, places in zip(planned, segments, strict=True)]
        if not here or not len(all_copies := np.concatenate([some.copy for some in here])):
            continue
        copies, sizes = np.unique(all_copies, return_counts=True)
        costs = np.maximum(sizes / _TASK_INJECTIONS, 1 / _TASK_COPIES)
        parts = (np.cumsum(costs) - costs).astype(int)
        for part in np.unique(parts).tolist():
            batch = [some[np.isin(some.copy, copies[parts == part])] for some in here]
            yield segment, part, [some for some in batch if len(some.time)]


def _recover(
    seed: int, payload: tuple[ObservationFiles, int, list[PlannedInjections]], _: int
) -> list[Columns]:
    files, segment, batch = payload
    results = [
        Injector(searched_segment(files, segment), planned, seed).recover() for planned in batch
    ]
    return [
        r | {name: r[name].round(places) for name, places in _DECIMALS.items()} for r in results
    ]


def _table(metadata: Metadata, planned: PlannedInjections, recovered: dict[str, list]) -> Columns:
    columns = {name: np.array(values) for name, values in recovered.items()} | {
        "wanted": planned.snr,
        "width_ms": np.full(len(planned.time), planned.width_ms),
        "observation": np.full(len(planned.time), metadata.label),
        "time": planned.time,
        "copy": planned.copy,
    }
    return rows_of(columns, columns["usable"])
