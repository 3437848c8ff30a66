"""The injection–recovery campaign: a pilot to find the turn-on, then the grid, on the task farm."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from lunfit_hpc.core import limits
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.parallel.tasks import Task
from lunfit_hpc.raw import planning
from lunfit_hpc.raw.campaign import external
from lunfit_hpc.raw.campaign.command import check_command
from lunfit_hpc.raw.campaign.files import (
    Columns,
    Metadata,
    ObservationFiles,
    fingerprint,
    require_some,
    rows_of,
    run_tasks,
    searched_segment,
    stacked,
)
from lunfit_hpc.raw.campaign.found import ObservationResult
from lunfit_hpc.raw.campaign.recovery import Recovery
from lunfit_hpc.raw.campaign.search import SearchResult
from lunfit_hpc.raw.injection import Injector, PlannedInjections
from lunfit_hpc.raw.options import InjectionOptions, OwnPipeline, Tolerance
from lunfit_kernels.arrays import Floats

# The most injections and the most copies in one task. Tasks are kept short so that workers finish
# together and a kill loses little.
_TASK_INJECTIONS, _TASK_COPIES = 1000, 200
# The pilot only has to find the turn-on roughly: injections at each S/N, segments of the data that
# it uses, and times that it may move its range of S/N.
_PILOT_PER_LEVEL, _PILOT_SEGMENTS, _PILOT_ROUNDS = 12, 4, 3
_DECIMALS = {"injected_snr": 6, "measured_snr": 4, "measured_width_ms": 4, "search_snr": 3}
_TABLE = (
    "injected_snr", "detected", "measured_snr", "width_ms", "measured_width_ms", "search_snr",
    "observation", "time", "copy", "clipped",
)  # fmt: skip

_Planned = dict[ObservationResult, list[PlannedInjections]]
# The selection's share of the variance of ln N with these injections; None if there is no fit.
ShareOf = Callable[[Recovery], float | None]


@dataclass(frozen=True, eq=False)
class Campaign:
    """Injections into the observations of `search`. Journals are kept in the folder `work`."""

    search: SearchResult
    farm: Farm
    work: Path
    seed: int
    pipeline: OwnPipeline = field(default_factory=OwnPipeline)
    tolerance: Tolerance = field(default_factory=Tolerance)

    def run(self, grid: InjectionOptions, share_of: ShareOf | None = None) -> Recovery:
        """Inject the grid. An observation that fails is dropped from `search` too.

        Given `share_of`, a grid without a count is injected in rounds, until that share is small.
        """
        limits.require_within(grid.count or 0, limits.MAX_ROWS, "Injections", "Lower --count.")
        check_command(self.pipeline)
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
            most = count // (planning.LEAST_PER_LEVEL * len(widths))
            levels = planning.covering_levels(self._turn_ons(widths, step), max(most, 8))
        # The pilot may have dropped an observation.
        coverages = [one.coverage for one in self.search.observations]
        by_width = dict.fromkeys(widths, levels)
        if share_of and not grid.count:
            recovery = self._in_rounds(coverages, by_width, count, share_of)
        else:
            recovery = self._trial("injections", coverages, by_width, count)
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
        # Leave out the narrowest and widest tenth, so that a few wild fits do not set the mean.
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
        """Plan `count` injections at the S/N `levels` of each width, and recover them."""
        planner = planning.Planner(coverages, levels, count, np.random.default_rng(self.seed))
        planned = dict(zip(self.search.observations, planner.more(count), strict=True))
        table = self._table_of(self._recovered(label, planned))
        if not (self.pipeline.folder or self.pipeline.command):
            return Recovery(table)
        planned = {one: planned[one] for one in self.search.observations}
        copies = external.Copies(self.pipeline, self.work, label, planned)
        return copies.write_and_search(table, self.farm, self.seed, self.tolerance)

    def _in_rounds(
        self,
        coverages: Sequence[planning.Coverage],
        levels: dict[float, Floats],
        most: int,
        share_of: ShareOf,
    ) -> Recovery:
        """Like `_trial` with the built-in search, but only as many of `most` as are needed.

        The size of a round follows from the table so far, so neither the number of workers nor a
        restart changes it. Each has its own journal.
        """
        planner = planning.Planner(coverages, levels, most, np.random.default_rng(self.seed))
        observations, parts = list(self.search.observations), []
        done, wanted = 0, planning.first_count(levels, most)
        while done < wanted:
            planned = dict(zip(observations, planner.more(wanted - done), strict=True))
            parts += self._recovered(f"injections-after-{done}" if done else "injections", planned)
            recovery = Recovery(self._table_of(parts))
            recovery.selection_share = share_of(recovery)
            done, wanted = wanted, planning.next_count(wanted, recovery.selection_share, most)
        return recovery

    def _recovered(self, label: str, planned: _Planned) -> list[tuple[ObservationResult, Columns]]:
        """Parts of the injections table, each with its observation."""
        planned = {one: planned[one] for one in self.search.observations}
        batches = {one: list(_batches(one.metadata, planned[one])) for one in planned}
        tasks = [_task(one.metadata.files, *batch) for one in planned for batch in batches[one]]
        work, journal = functools.partial(_recover, self.seed), self.work / f"{label}.jsonl"
        recovered, failed = run_tasks(self.farm, work, tasks, journal, self.seed)
        self.search.drop(failed)
        return [
            (one, _table(one.metadata, some, columns))
            for one in self.search.observations
            for (_, _, batch), results in zip(batches[one], recovered[one.name], strict=True)
            for some, columns in zip(batch, results, strict=True)
        ]

    def _table_of(self, parts: Sequence[tuple[ObservationResult, Columns]]) -> Columns:
        """The parts as one table, without the observations that have since been dropped."""
        kept = set(self.search.observations)
        tables = [table for one, table in parts if one in kept]
        require_some(tables, self.search.failed)
        return stacked(tables)


def _batches(
    metadata: Metadata, planned: Sequence[PlannedInjections]
) -> Iterator[tuple[int, int, list[PlannedInjections]]]:
    """Divide the injections into tasks: (segment, part, injections). No copy is split in two."""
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


def _task(files: ObservationFiles, segment: int, part: int, batch: list[PlannedInjections]) -> Task:
    key = f"segment {segment} part {part}"
    task = files.task(key, (segment, batch), injections=fingerprint(batch))
    return replace(task, reads=(files.key, segment))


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
        "scan_time": planned.time,
        "copy": planned.copy,
    }
    columns |= metadata.in_files(planned.time, 7)
    return rows_of(columns, columns["usable"])
