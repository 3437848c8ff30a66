"""The single stages on raw data as Python calls, each named after its command."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lunfit_hpc.core.defaults import SEED
from lunfit_hpc.io.tables.hints import NO_HINTS, TableHints
from lunfit_hpc.io.tables.rows import Texts
from lunfit_hpc.io.telescope.candidate_rows import ChosenCandidates, read_chosen_candidates
from lunfit_hpc.io.telescope.candidates import expand
from lunfit_hpc.io.telescope.sigpyproc_objects import observation_paths
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw.campaign.inject import Campaign
from lunfit_hpc.raw.campaign.match import match_files
from lunfit_hpc.raw.campaign.measure import measure as measure_candidates
from lunfit_hpc.raw.campaign.search import SearchResult, search_observations
from lunfit_hpc.raw.options import OwnPipeline, Tolerance, command_words
from lunfit_hpc.raw.run_options import RunOptions
from lunfit_hpc.raw.tables import FoundPulses, RecoveredInjections

_Paths = str | Path | Sequence[str | Path]


def search(
    observations: Any,
    *,
    period: float | None = None,
    work: str | Path | None = None,
    workers: int = 1,
    **options: Any,
) -> FoundPulses:
    """Find and measure a source's pulses in raw data, as `lunfit search` does.

    Parameters
    ----------
    observations
        One observation or a list of them. Each is a path, or sigpyproc's `FilReader`,
        `PFITSReader`, `TimeSeries` or `FilterbankBlock`.
    period
        In seconds. With it, one event is kept for each rotation.
    work
        A folder that keeps what is finished, so that a second call resumes. By default it is a
        temporary one. On several nodes, give one that they all see.
    workers
        The number of local processes. Under `mpiexec` or `srun` the ranks are used instead.
    **options
        How to read and search, by the names of the command's flags: `dm`, `mask` (one or a list),
        `mask_order`, `auto_mask`, `zero_dm_filter`, `start`, `end`, `downsample`,
        `search_threshold`, `max_boxcar_ms` and any other.

    Returns
    -------
    FoundPulses
        The table of pulses, and the observing time.

    Raises
    ------
    InputError
        If an option is bad, or no observation can be used. One of several that cannot is left
        out, and named in `failed`.
    """
    settings = RunOptions.of(options | {"period": period}, "search", "raw", "period")
    with _searched(observations, settings, work, workers) as (found, _, _):
        return _pulses(found, {})


def measure(
    observations: Any,
    candidates: _Paths,
    *,
    period: float | None = None,
    dm_tolerance: float | None = None,
    time_offset: float = 0.0,
    where: Texts = (),
    merge_by: Texts = (),
    hints: TableHints = NO_HINTS,
    work: str | Path | None = None,
    workers: int = 1,
    **options: Any,
) -> FoundPulses:
    """Measure the S/N of another pipeline's candidates, as `lunfit measure` does.

    Parameters
    ----------
    observations, period, work, workers, **options
        As for `search`.
    candidates
        Files from PRESTO, Heimdall, TransientX, your or FETCH: a path or a pattern, or a list.
    dm_tolerance
        How far a candidate's DM may be off. By default, the larger of 10 and 10 %.
    time_offset
        The seconds by which the candidates' times run late.
    where, merge_by, hints
        Which rows of the candidates to keep and to merge, and how to read an ambiguous layout,
        as for `read_pulses`.

    Returns
    -------
    FoundPulses
        The table of pulses, and the observing time.

    Raises
    ------
    InputError
        If an option or a file of candidates is bad, or no observation can be used.
    """
    settings = RunOptions.of(options | {"period": period}, "measure", "raw", "period")
    tolerance = Tolerance(dm=dm_tolerance, offset=time_offset)
    chosen = read_chosen_candidates(_expanded(candidates), hints, where, merge_by)
    with _searched(observations, settings, work, workers) as (found, farm, folder):
        found.notices += chosen.warnings
        measure_candidates(found, chosen.tables, tolerance, farm, folder)
        return _pulses(found, _rows(chosen))


def inject(
    observations: Any,
    *,
    period: float | None = None,
    write: str | Path | None = None,
    command: str | Sequence[str] = (),
    candidates: str | None = None,
    timeout: float = OwnPipeline.timeout,
    time_tolerance: float = Tolerance.time,
    dm_tolerance: float | None = None,
    time_offset: float = 0.0,
    work: str | Path | None = None,
    workers: int = 1,
    seed: int = SEED,
    **options: Any,
) -> RecoveredInjections:
    """Inject pulses into raw data and see which are recovered, as `lunfit inject` does.

    Parameters
    ----------
    observations, period, work, workers
        As for `search`.
    write
        A folder in which to keep injected copies of the observations, with `truth.csv`.
    command, candidates, timeout
        Your own search, to be run on each copy, with `{file}`, `{stem}`, `{dir}` and `{dm}` to
        fill in; the pattern of its output; and the seconds that it may take.
    time_tolerance, dm_tolerance, time_offset
        For that search's candidates, as for `match`.
    seed
        The random seed.
    **options
        Those that `search` was given, and the grid: `width_ms` and `snr`, each a number, a list
        or text such as `"1:32:6"`, and the `count` of injections in all, by default up to 20,000.

    Returns
    -------
    RecoveredInjections
        The table. Its `injections` go to `Selection.from_injections`.

    Raises
    ------
    InputError
        If an option is bad, no observation can be used, or there is no `width_ms` and no pulse
        from which to take it.
    """
    given = options | {"period": period, "seed": seed}
    settings = RunOptions.of(given, "inject", "raw", "grid", "period", "seed")
    pipeline = OwnPipeline(
        Path(write) if write else None, command_words(command), candidates, timeout
    )
    tolerance = Tolerance(time_tolerance, dm_tolerance, time_offset)
    with _searched(observations, settings, work, workers) as (found, farm, folder):
        campaign = Campaign(found, farm, folder, settings.seed, pipeline, tolerance)
        recovery = campaign.run(settings.grid)
    return RecoveredInjections(
        recovery.table,
        found.failed | recovery.failed,
        found.warnings() + recovery.warnings,
        found.to_dict() | recovery.to_dict(),
        recovery.injections(),
    )


def match(
    truth: str | Path,
    candidates: _Paths,
    *,
    time_tolerance: float = Tolerance.time,
    dm_tolerance: float | None = None,
    time_offset: float = 0.0,
    where: Texts = (),
    merge_by: Texts = (),
    hints: TableHints = NO_HINTS,
) -> RecoveredInjections:
    """Match your own pipeline's candidates with injected pulses, as `lunfit match` does.

    Parameters
    ----------
    truth
        The `truth.csv` that `inject` wrote, or any table with `time` and `injected_snr`.
    candidates
        A path or a pattern, or a list. Each file is named after the copy that it is from.
    time_tolerance, dm_tolerance
        How far a candidate may lie from its injection, in seconds and in DM. The latter is by
        default the larger of 10 and 10 %.
    time_offset
        The seconds by which the candidates' times run late.
    where, merge_by, hints
        Which rows of the candidates to keep and to merge, and how to read an ambiguous layout,
        as for `read_pulses`.

    Returns
    -------
    RecoveredInjections
        The table. Its `injections` go to `Selection.from_injections`.

    Raises
    ------
    InputError
        If a file cannot be read, or no file of candidates is named after an injected one.
    """
    tolerance = Tolerance(time_tolerance, dm_tolerance, time_offset)
    chosen = read_chosen_candidates(_expanded(candidates), hints, where, merge_by)
    recovery = match_files(Path(truth), chosen.tables, tolerance, hints)
    notices, summary = [*chosen.warnings, *recovery.warnings], recovery.counts() | _rows(chosen)
    return RecoveredInjections(recovery.table, {}, notices, summary, recovery.injections())


@contextmanager
def _searched(
    observations: Any, options: RunOptions, work: str | Path | None, workers: int
) -> Iterator[tuple[SearchResult, Farm, Path]]:
    """The search with which every stage starts, and the farm and folder for the rest."""
    with tempfile.TemporaryDirectory() as temporary, Farm(workers) as farm:
        folder = Path(work or temporary)
        farm.hold(folder)
        names = observation_paths(observations, folder / "data")
        yield (
            search_observations(names, options.raw, farm, folder, options.fit.period),
            farm,
            folder,
        )


def _pulses(found: SearchResult, more: dict[str, Any]) -> FoundPulses:
    found.warn_of_failures(None)
    notices, summary = found.warnings(), found.to_dict() | more
    table = {name: values for name, values in found.pulses().items() if name != "scan_time"}
    return FoundPulses(table, found.failed, notices, summary, found.obs_time)


def _rows(chosen: ChosenCandidates) -> dict[str, Any]:
    return {"rows": chosen.rows.to_dict()} if chosen.rows else {}


def _expanded(candidates: _Paths) -> list[Path]:
    several = [candidates] if isinstance(candidates, str | os.PathLike) else candidates
    return expand(list(map(str, several)))
