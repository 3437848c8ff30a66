"""A survey: fit every source of a catalogue, and gather the results in one table."""

import functools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lunfit_hpc.core.defaults import SEED
from lunfit_hpc.core.digests import file_digest
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.io.atomic import require_writable
from lunfit_hpc.io.stored.results import save_result
from lunfit_hpc.io.tables.files import TableSource, read_table, write_csv
from lunfit_hpc.io.tables.memory import is_table
from lunfit_hpc.parallel.farm import Farm, Outcomes, Task
from lunfit_hpc.report.summary_table import (
    BESIDE_ESTIMATE_COLUMNS,
    ESTIMATE_COLUMNS,
    SummaryRow,
    remove_figures,
    result_row,
    write_summary,
)
from lunfit_hpc.survey.catalogue import CatalogueEntry, read_catalogue
from lunfit_hpc.workflow.batch import BatchResult
from lunfit_hpc.workflow.fingerprints import fingerprints
from lunfit_hpc.workflow.fit import fit_file
from lunfit_hpc.workflow.options import SELECTION_SOURCES, FitOptions

_FIRST_COLUMNS = (
    "source", "status", "error", "n_detected", "best_model", *ESTIMATE_COLUMNS,
    "obs_time", "period", "period_from", "max_pulses", "unit", *BESIDE_ESTIMATE_COLUMNS,
)  # fmt: skip


@dataclass(frozen=True)
class Survey(BatchResult):
    """A finished survey. It has `table`, `figures`, `n_tasks`, `n_resumed` and `failures` too.

    Attributes
    ----------
    warning_counts
        The number of sources that carry each warning, by its code, the commonest first.
    warnings
        Warnings about the survey as a whole, such as periods that were not found.
    """

    warning_counts: Mapping[str, int]
    warnings: Sequence[Notice]

    def to_dict(self) -> dict[str, Any]:
        return {
            **super().to_dict(),
            "warning_counts": dict(self.warning_counts),
            "warnings": [notice.to_dict() for notice in self.warnings],
        }

    def summary(self) -> str:
        lines = [super().summary(), f"Results: {self.table.with_name('results')}"]
        if self.warning_counts:
            counts = ", ".join(f"{code} ({count:,})" for code, count in self.warning_counts.items())
            lines.append(f"Sources with warnings: {counts}. `lunfit show` a result for the advice.")
        return "\n".join(lines)


def run_survey(
    catalogue: TableSource,
    out: str | Path,
    options: FitOptions | Mapping[str, Any] | None = None,
    *,
    periods: TableSource | None = None,
    workers: int = 1,
    seed: int = SEED,
    source_plots: bool = False,
    plot_format: str | None = "png",
) -> Survey:
    """Run or resume a survey, and write `summary.csv`, `results/` and a figure to `out`.

    A source that cannot be fitted becomes a failed row, and the others are still fitted.

    Parameters
    ----------
    catalogue
        A table with the columns `source` and `pulses`, and any options of `lunfit fit` as further
        columns. Paths in it are relative to it, or to the working folder if it is a DataFrame or
        an astropy table.
    out
        The output folder. Sources that an earlier run finished there are not fitted again, unless
        their files or options have changed.
    options
        Defaults for the rows, by the names of the options, such as `{"obs_time": "2h"}`. A table
        in memory, here or as `periods`, is saved in `out`/inputs for the workers to read.
    periods
        A table of names and periods, for the rows that give no period.
    workers
        The number of local processes. Under `mpiexec` or `srun` the ranks are used instead.
    seed
        Each source's seed is derived from this and the source's name.
    source_plots
        Whether to draw each source's figures too, in `figures/SOURCE/`.
    plot_format
        `png`, `pdf` or `svg`; or None to draw nothing.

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
        if not isinstance(options, FitOptions):
            given = {name: _as_file(v, name, folder) for name, v in (options or {}).items()}
            options = FitOptions().updated(given)
        periods = _as_file(periods, "periods", folder)
        for file in options.input_files():
            if not file.is_file():
                raise InputError(f"{file}: no such file. Check the path.")
        entries, notices = read_catalogue(catalogue, options, Path(periods) if periods else None)
        summary = (folder / "summary.csv").resolve()
        if not is_table(catalogue) and summary == Path(catalogue).resolve():
            raise InputError(f"{catalogue}: the summary would replace it. Choose another --out.")
        farm.hold(folder)
        require_writable(folders=[folder, folder / "results"])
        source_format = plot_format if source_plots else None
        outcomes = farm.run(
            functools.partial(fit_source, folder, source_format),
            list(_tasks(entries)),
            journal=folder / "journal.jsonl",
            seed=seed,
            label="sources",
            intact=functools.partial(_intact, folder, source_format),
        )
        counts: Counter[str] = Counter()
        write_summary(
            folder / "summary.csv",
            functools.partial(_rows, outcomes),
            first=_FIRST_COLUMNS,
            last=("warnings", "verdict", "result", *entries[0].carried),
            on_row=lambda row: counts.update(row.get("warnings", "").split()),
            figures=("nulling_fractions",),
        )
        figures = _draw(folder, plot_format) if plot_format else []
    return Survey.of(outcomes, figures, warning_counts=dict(counts.most_common()), warnings=notices)


def _as_file(value: Any, name: str, folder: Path) -> Any:
    """A table in memory as a file, which has a fingerprint and which every worker can read."""
    if name not in (*SELECTION_SOURCES, "periods") or not is_table(value):
        return value
    table, path = read_table(value), folder / "inputs" / f"{name}.csv"
    require_writable(folders=[path.parent])
    write_csv(path, {column: table.column(column) for column in table.names})
    return path


def fit_source(
    folder: Path, plot_format: str | None, entry: CatalogueEntry, seed: int
) -> SummaryRow:
    """Fit and store one source. Returns its row, and a fingerprint of each file written."""
    written = [folder / "results" / f"{entry.file_name}.h5"]
    figure_folder = folder / "figures" / entry.file_name
    if figure_folder.is_dir():
        remove_figures(figure_folder, ["*"])
    try:
        result = fit_file(entry.pulses, entry.options, source=entry.source, seed=seed)
    except Exception:
        # A result stored by an earlier run came from other inputs, and must not pass for this one.
        written[0].unlink(missing_ok=True)
        raise
    # Its fingerprint exposes a file that a power cut has damaged, so there is no need to flush.
    save_result(result, written[0], sync=False)
    if plot_format:
        from lunfit_hpc.plots.style import save_figures

        written += save_figures(result.figures(), figure_folder, plot_format)
    files = {path.relative_to(folder).as_posix(): file_digest(path) for path in written}
    row = {"status": "ok", **result_row(result)}
    row |= {"obs_time": result.obs_time, "unit": result.unit, "verdict": result.verdict}
    return {"row": row | {"result": next(iter(files))}, "files": files}


def _tasks(entries: Sequence[CatalogueEntry]) -> Iterator[Task]:
    of_shared_file = functools.cache(file_digest)  # sources often share one selection
    for entry in entries:
        options = fingerprints(entry.options, of_shared_file)
        yield Task(entry.source, entry, {"pulses": file_digest(entry.pulses), **options})


def _intact(folder: Path, plot_format: str | None, task: Task, value: SummaryRow) -> bool:
    """Whether all the files that this run wants of a finished source are there, unchanged."""
    files = value["files"]
    has_figures = plot_format is None or any(name.endswith(f".{plot_format}") for name in files)
    return (
        has_figures
        and f"results/{task.payload.file_name}.h5" in files
        and all(file_digest(folder / name) == digest for name, digest in files.items())
    )


def _rows(outcomes: Outcomes) -> Iterator[SummaryRow]:
    for outcome in outcomes:
        entry = outcome.task.payload
        failed = {"status": "failed", "error": outcome.error}
        yield {
            "source": entry.source,
            "obs_time": entry.options.obs_time,
            "period": entry.options.period,
            "period_from": entry.period_from,
            **entry.carried,
            **(outcome.value["row"] if outcome.value else failed),
        }


def _draw(folder: Path, plot_format: str) -> list[Path]:
    from lunfit_hpc.plots.style import save_figures
    from lunfit_hpc.plots.survey import survey_figures

    return save_figures(survey_figures(folder / "summary.csv"), folder, plot_format)
