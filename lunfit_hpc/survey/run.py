"""A survey: fit every source of a catalogue, and gather the results in one table."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from lunfit_hpc.core.defaults import SEED
from lunfit_hpc.core.digests import file_digest
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.atomic import require_writable
from lunfit_hpc.io.tables.files import TableSource, read_table, write_csv
from lunfit_hpc.io.tables.memory import is_table
from lunfit_hpc.io.tables.surveys import read_own_summary
from lunfit_hpc.parallel import hold, recomputing
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.parallel.tasks import Task, common_inputs
from lunfit_hpc.raw.run_options import RunOptions
from lunfit_hpc.report import survey_table
from lunfit_hpc.report.summary_table import SummaryRow
from lunfit_hpc.survey import folder as layout
from lunfit_hpc.survey.catalogue import CatalogueEntry, read_catalogue
from lunfit_hpc.survey.outcome import Survey, catalogue_row, conclude
from lunfit_hpc.survey.resuming import (
    lost_observations,
    reason_to_redo,
    source_tasks,
    unchecked_rows,
)
from lunfit_hpc.survey.sources import fit_source, run_source
from lunfit_hpc.workflow.options import SELECTION_SOURCES, FitOptions


def run_survey(
    catalogue: TableSource,
    out: str | Path,
    options: RunOptions | FitOptions | Mapping[str, Any] | None = None,
    *,
    periods: TableSource | None = None,
    workers: int = 1,
    seed: int = SEED,
    source_plots: bool = False,
    plot_format: str | None = "png",
    recompute: bool = False,
) -> Survey:
    """Run or resume a survey, and write `summary.csv`, `results/` and a figure to `out`.

    A source that cannot be fitted becomes a failed row, and the others are still fitted.

    Parameters
    ----------
    catalogue
        A table with the column `source`. Each row has `pulses` and any options of `lunfit fit`, or
        `observations` (raw data or pulse stacks) and any options of `lunfit run`. Paths in it are
        relative to it, or to the working folder if it is a DataFrame or an astropy table.
    out
        The output folder. Sources that an earlier run finished there are not fitted again, unless
        their files or options have changed.
    options
        Defaults for the rows, by the names of the options, such as `{"obs_time": "2h"}` or
        `{"count": 5000}`. A table in memory, here or as `periods`, is saved in `out`/inputs for
        the workers to read.
    periods
        A table of names and periods, for the rows that give no period.
    workers
        The number of local processes. Under `mpiexec` or `srun` the ranks are used instead.
    seed
        The seed of each source that has observations, as for `lunfit run`. That of a table of
        pulses is derived from this and the source's name.
    source_plots
        Whether to draw the figures of each table's fit too, in `figures/SOURCE/`. Observations
        have theirs in `runs/SOURCE/` in any case.
    plot_format
        `png`, `pdf` or `svg`; or None to draw nothing.
    recompute
        Fit every source again, as when something that your own model uses has changed unseen.

    Returns
    -------
    Survey
        The paths of the table and figures, the failures and the warnings. Under MPI only rank 0
        returns.

    Raises
    ------
    InputError
        If the catalogue or the options are bad, `out` cannot be written, or another run uses it.
    SystemExit
        On SIGTERM or Ctrl-C, once the finished sources are saved.
    """
    folder = Path(out)
    with Farm(workers) as farm:
        farm.hold(folder)
        if isinstance(options, Mapping):
            options = {name: _as_file(value, name, folder) for name, value in options.items()}
        defaults = _defaults(options, seed, plot_format)
        periods = _as_file(periods, "periods", folder)
        entries, notices = read_catalogue(catalogue, defaults, Path(periods) if periods else None)
        summary = (folder / survey_table.SUMMARY).resolve()
        if not is_table(catalogue) and summary == Path(catalogue).resolve():
            raise InputError(f"{catalogue}: the summary would replace it. Choose another --out.")
        require_writable(folders=[folder, folder / layout.RESULTS])
        notices += layout.set_aside_dropped(folder, entries)

        tasks = source_tasks(entries, farm)
        kept, not_checked = unchecked_rows(folder, tasks, common_inputs(seed))
        tasks = [task for task in tasks if task.key not in kept]
        recompute = recompute and not recomputing.has_begun(folder / survey_table.JOURNAL)
        _begin(folder, entries, tasks, kept, seed, recompute)
        notices += layout.set_aside_fuller(folder, lost_observations(folder, tasks))
        table_format = plot_format if source_plots else None
        outcomes = farm.run(
            functools.partial(fit_source, folder, table_format),
            tasks,
            journal=folder / survey_table.JOURNAL,
            seed=seed,
            label=survey_table.JOURNAL_KIND,
            outdated=functools.partial(
                reason_to_redo, folder, table_format, functools.cache(file_digest)
            ),
            stages=functools.partial(run_source, folder),
            recompute=recompute,
        )
        survey = conclude(folder, entries, outcomes, kept)
        figures = _draw(folder, plot_format) if plot_format else []
    return replace(survey, figures=figures, warnings=[*notices, *not_checked, *survey.warnings])


def _as_file(value: Any, name: str, folder: Path) -> Any:
    """A table in memory as a file, which has a fingerprint and which every worker can read."""
    if name not in (*SELECTION_SOURCES, "scales", "periods") or not is_table(value):
        return value
    table, path = read_table(value), folder / "inputs" / f"{name}.csv"
    require_writable(folders=[path.parent])
    write_csv(path, {column: table.column(column) for column in table.names})
    return path


def _defaults(
    options: RunOptions | FitOptions | Mapping[str, Any] | None, seed: int, plot_format: str | None
) -> RunOptions:
    defaults = RunOptions(seed=seed, plot_format=plot_format)
    if isinstance(options, RunOptions):
        defaults = replace(options, seed=seed, plot_format=plot_format)
    elif isinstance(options, FitOptions):
        defaults = replace(defaults, fit=options)
    else:
        defaults = defaults.updated(options or {})
    for file in filter(None, (*defaults.fit.input_files(), defaults.scales)):
        if not file.is_file():
            raise InputError(f"{file}: no such file. Check the path.")
    return defaults


def _begin(
    folder: Path,
    entries: Sequence[CatalogueEntry],
    tasks: Sequence[Task],
    kept: Mapping[str, SummaryRow],
    seed: int,
    recompute: bool,
) -> None:
    """Record what this run is to do, before any of it is done."""
    inputs = {task.key: {**task.inputs, **common_inputs(seed)} for task in tasks}
    survey_table.write_unfinished(
        folder,
        (
            (catalogue_row(each) | kept.get(each.source, {}), inputs.get(each.source))
            for each in entries
        ),
    )
    runs = [folder / layout.own_folder(task.payload) for task in tasks if task.staged]
    for run in runs:
        hold.require_free(run)  # `lunfit run` may be at work there
    if recompute and runs:
        from lunfit_hpc.raw.campaign.finished import forget_run

        for run in runs:
            forget_run(run)


def _draw(folder: Path, plot_format: str) -> list[Path]:
    from lunfit_hpc.plots.style import save_figures
    from lunfit_hpc.plots.survey import COLUMNS, survey_figures

    summary = read_own_summary(folder / survey_table.SUMMARY, COLUMNS)
    return save_figures(survey_figures(summary), folder, plot_format)
