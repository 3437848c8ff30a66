"""A sweep: simulate each source of a job's grids, fit it, and compare the fit with the truth."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc import __version__
from lunfit_hpc.core.defaults import SEED
from lunfit_hpc.core.digests import file_digest
from lunfit_hpc.core.records import Pulses
from lunfit_hpc.fitting.fit import fit_pulses
from lunfit_hpc.fitting.setup import has_own_priors, models_of
from lunfit_hpc.io.atomic import write_text
from lunfit_hpc.io.tables.files import write_rows
from lunfit_hpc.io.text import read_text
from lunfit_hpc.models import Model, get_model
from lunfit_hpc.parallel import recomputing
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.parallel.progress import say
from lunfit_hpc.parallel.tasks import Outcomes, Task, task_seed
from lunfit_hpc.report.summary_table import (
    BESIDE_ESTIMATE_COLUMNS,
    ESTIMATE_COLUMNS,
    SummaryRow,
    result_row,
    write_summary,
)
from lunfit_hpc.selection import Selection
from lunfit_hpc.simulation.sources import Simulation, simulate_injections, simulate_pulses
from lunfit_hpc.sweep import calibration
from lunfit_hpc.sweep.coverage import GridScore
from lunfit_hpc.sweep.grid import SourceGrid
from lunfit_hpc.sweep.job_file import read_job
from lunfit_hpc.workflow.batch import BatchResult
from lunfit_hpc.workflow.fingerprints import (
    MODEL_DATA_CHANGED,
    OWN_MODEL_KEPT,
    read_while_fitting,
    still_as_read,
)
from lunfit_hpc.workflow.fit import priors_for
from lunfit_hpc.workflow.options import FitOptions

_Source = tuple[int, int, tuple[float, ...], int]  # the grid's position, the count, θ, the repeat
_MODEL_DATA = "model_data"  # a key in the journal, and no column
_RESULT_COLUMNS = (
    "status", "error", "n_detected", "max_pulses", "best_model",
    *ESTIMATE_COLUMNS, *BESIDE_ESTIMATE_COLUMNS,
)  # fmt: skip


@dataclass(frozen=True)
class Sweep(BatchResult):
    """A finished sweep. It has `table`, `figures`, `n_tasks`, `n_resumed` and `failures` too.

    Attributes
    ----------
    scores
        For each grid of the job file, in order, how its fits compare with the truth.
    """

    scores: Sequence[GridScore]

    def to_dict(self) -> dict[str, Any]:
        return {**super().to_dict(), "grids": [score.to_dict() for score in self.scores]}

    def summary(self) -> str:
        return "\n\n".join((*(score.summary() for score in self.scores), super().summary()))


def run_sweep(
    job: str | Path,
    out: str | Path,
    *,
    workers: int = 1,
    seed: int | None = None,
    repeats: int | None = None,
    plot_format: str | None = "png",
    recompute: bool = False,
) -> Sweep:
    """Run or resume a job file, and write `summary.csv`, `coverage.csv` and figures to `out`.

    A source that cannot be fitted becomes a failed row, and the others are still fitted.

    Parameters
    ----------
    job
        A TOML file with a `[[grid]]` table for each set of sources to simulate.
    out
        The output folder. Sources that an earlier run finished there are not fitted again, unless
        their settings have changed.
    workers
        The number of local processes. Under `mpiexec` or `srun` the ranks are used instead.
    seed
        Overrides the job file's seed.
    repeats
        Overrides the number of sources for each combination of a grid's values, in every grid.
    plot_format
        `png`, `pdf` or `svg`; or None to draw nothing.
    recompute
        Fit every source again, as when something that your own model uses has changed unseen.

    Returns
    -------
    Sweep
        The paths of the table and figures, the failures and each grid's score. Under MPI only
        rank 0 returns.

    Raises
    ------
    InputError
        If the job file is bad (the message names the line), `out` cannot be written, or another
        run uses it.
    SystemExit
        On SIGTERM or Ctrl-C, once the finished sources are saved.
    """
    folder = Path(out)
    with Farm(workers) as farm:
        grids, job_seed = read_job(Path(job), repeats)
        text = read_text(job)
        seed = next(value for value in (seed, job_seed, SEED) if value is not None)
        tasks = [
            Task(f"{grid.name}/{grid.source_name(*source)}", (index, *source), grid.inputs)
            for index, grid in enumerate(grids)
            for source in grid.sources()
        ]
        farm.hold(folder)
        journal = folder / "journal.jsonl"
        outcomes = farm.run(
            functools.partial(_journal_value, grids, seed),
            tasks,
            journal=journal,
            seed=seed,
            label="simulations",
            outdated=functools.partial(_reason_to_redo, grids, functools.cache(file_digest)),
            recompute=recompute and not recomputing.has_begun(journal),
        )
        if outcomes.n_resumed and ".py:" in text:
            say(OWN_MODEL_KEPT.message)

        if Path(job).resolve() != (copy := folder / "job-as-run.toml").resolve():
            flags = f"--seed {seed}" + f" --repeats {repeats}" * bool(repeats)
            write_text(copy, f"# Run by lunfit-hpc {__version__} with {flags}\n{text}")

        scores = {grid.name: GridScore(grid) for grid in grids}
        truths = dict.fromkeys(f"true_{name}" for grid in grids for name in grid.parameter_names)
        write_summary(
            folder / "summary.csv",
            functools.partial(_rows, grids, outcomes),
            first=("grid", "true_model", "design", "repeat", *truths, "true_N", *_RESULT_COLUMNS),
            last=("warnings",),
            on_row=lambda row: scores[row["grid"]].add(row),
            figures=("recovery_*", "bayes_ratio_*", "comparison_*", "grids_*", "calibration_*"),
        )
        lines = [line for score in scores.values() for line in score.coverage()]
        write_rows(folder / "coverage.csv", GridScore.COLUMNS, lines)
        figures = _draw(farm, folder, plot_format) if plot_format else []
    return Sweep.of(outcomes, figures, scores=list(scores.values()))


def _journal_value(
    grids: Sequence[SourceGrid], job_seed: int, source: _Source, seed: int
) -> dict[str, Any]:
    """A source's row, with the fingerprints of any files that the user's densities read for it."""
    row = simulate_and_fit(grids, job_seed, source, seed)
    read = read_while_fitting(grids[source[0]].with_true_model)
    return row | {_MODEL_DATA: read} if read else row


def _reason_to_redo(
    grids: Sequence[SourceGrid], of_file: Callable[[Path], str], task: Task, value: dict[str, Any]
) -> str | None:
    read = value.get(_MODEL_DATA)
    if read and not still_as_read(read, grids[task.payload[0]].with_true_model, of_file):
        return MODEL_DATA_CHANGED
    return None


def simulate_and_fit(
    grids: Sequence[SourceGrid], job_seed: int, source: _Source, seed: int
) -> SummaryRow:
    """Simulate and fit one source, and return its row of the summary.

    Its pulses depend on its truth and repeat number but not on its grid, so grids that differ only
    in how they fit are compared on the same data.
    """
    index, count, theta, repeat = source
    grid, model = grids[index], get_model(grids[index].model)
    rng = np.random.default_rng(task_seed(job_seed, grid.source_name(count, theta, repeat)))
    truth, simulation = _simulate(grid, model, count, theta, rng)
    row: SummaryRow = {f"true_{name}": value for name, value in truth.items()}
    selection, options = _estimated_selection(grid, rng), grid.options
    if grid.bound_factor is not None:
        options = replace(options, max_pulses=max(math.ceil(grid.bound_factor * truth["N"]), 1))
    if not (len(simulation.brightness) or _has_limit(options)):
        return row | {"status": "undetected", "n_detected": 0}
    pulses = Pulses(simulation.brightness, selection.unit)
    result = fit_pulses(pulses, selection, options, seed=seed)
    row |= {"status": "ok", **result_row(result)}
    if model.name in result.models:
        samples = result.models[model.name].samples
        row |= {f"rank_{name}": calibration.rank(samples[name], truth[name], rng) for name in truth}
    if grid.conventional:
        from lunfit_hpc.sweep.conventional import scale_up

        priors = priors_for(model, options, selection)
        estimates = scale_up(model, priors, simulation.brightness, selection)
        row |= {f"conventional_{name}": value for name, value in estimates.items()}
    return row


def _has_limit(options: FitOptions) -> bool:
    """Whether a source with no detections gets an upper limit, which needs the user's priors."""
    own = (has_own_priors(model, dict(options.prior)) for model in models_of(options))
    return options.n_prior_for_models(0) == "uniform" and any(own)


def _simulate(
    grid: SourceGrid, model: Model, count: int, theta: Any, rng: np.random.Generator
) -> tuple[dict[str, float], Simulation]:
    if grid.parameters is None:
        assert grid.options.max_pulses is not None
        theta, simulation = calibration.draw_source(
            model,
            priors_for(model, grid.options, grid.selection),
            grid.selection,
            max_pulses=grid.options.max_pulses,
            n_prior=grid.options.n_prior_for_models(count),
            min_detected=count,
            rng=rng,
        )
    else:
        wanted = {grid.count_name: count}
        simulation = simulate_pulses(model, theta, grid.selection, seed=rng, **wanted)
    return dict(zip(model.parameters, theta, strict=True), N=simulation.n_total), simulation


def _estimated_selection(grid: SourceGrid, rng: np.random.Generator) -> Selection:
    if not grid.injection_levels:
        return grid.selection
    levels, per_level = grid.injection_levels, grid.injections_per_level
    return Selection.from_injections(
        simulate_injections(grid.selection, levels, per_level, seed=rng),
        cut=grid.selection.cut,
        method=grid.options.method,
        calibrate=grid.options.calibrate or grid.selection.calibration is not None,
    )


def _rows(grids: Sequence[SourceGrid], outcomes: Outcomes) -> Iterator[SummaryRow]:
    for outcome in outcomes:
        index, count, theta, repeat = outcome.task.payload
        grid = grids[index]
        # θ is empty in a calibration, whose truths come with the outcome.
        truth = zip(grid.parameter_names, theta, strict=False)
        found = outcome.value or {"status": "failed", "error": outcome.error}
        found.pop(_MODEL_DATA, None)
        yield {
            "grid": grid.name,
            "true_model": grid.model_name,
            "design": f"{grid.count_name}={count}",
            "repeat": repeat,
            **{f"true_{name}": value for name, value in truth},
            **found,
        }


def _draw(farm: Farm, folder: Path, plot_format: str) -> list[Path]:
    from lunfit_hpc.plots.sweep import planned_figures

    plans = list(planned_figures(folder / "summary.csv").items())
    return farm.map(functools.partial(_save_figure, folder, plot_format), plans)


def _save_figure(folder: Path, plot_format: str, plan: tuple[str, Callable[[], Any]]) -> Path:
    from lunfit_hpc.plots.style import save_figures

    return save_figures({plan[0]: plan[1]()}, folder, plot_format)[0]
