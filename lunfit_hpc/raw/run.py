"""`run` as Python users and `lunfit run` call it: from raw data to a result."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from lunfit_hpc.core.defaults import SEED
from lunfit_hpc.io.stored.results import load
from lunfit_hpc.io.telescope.sigpyproc_objects import observation_paths
from lunfit_hpc.models import Model
from lunfit_hpc.parallel import hold
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.parallel.progress import say
from lunfit_hpc.raw.campaign.finished import forget_run, run_once
from lunfit_hpc.raw.run_options import RunOptions
from lunfit_hpc.report.survey_table import RUNS, is_unfinished
from lunfit_hpc.results.result import Result
from lunfit_hpc.workflow.call import named_models
from lunfit_hpc.workflow.fingerprints import OWN_MODEL_KEPT, model_files


def run(
    observations: Any,
    out: str | Path,
    *,
    period: float | None = None,
    models: str | Model | Iterable[str | Model] | None = None,
    priors: Mapping[str, Any] | None = None,
    checks: bool = True,
    source: str | None = None,
    plot_format: str | None = "png",
    recompute: bool = False,
    workers: int = 1,
    seed: int = SEED,
    **options: Any,
) -> Result:
    """Go from raw data to a result, as `lunfit run` does: search, inject and fit.

    Parameters
    ----------
    observations, workers
        As for `search`.
    out
        The folder for the tables, `selection.h5`, `result.h5` and the figures. A second call
        resumes there, and does again only what a change in the data or the options affects.
    period
        In seconds. With it, the estimate comes from the energy of every rotation.
    models, priors, checks
        As for `fit`. With `workers`, a `Model` must be one that can be pickled, or `file.py:name`.
    source
        The name in the result; by default the header's.
    plot_format
        `png`, `pdf` or `svg`; or None to draw nothing.
    recompute
        Fit again even if nothing is seen to have changed.
    seed
        The random seed.
    **options
        Any other flag of the command by its name: those of `search` and `inject`, `scales`, and
        those of the fit, such as `cut` or `flux_scale`. Without a `count`, pulses are injected
        until the selection's error is under 5 % of the variance of ln N in the paper's fit, up to
        20,000. The result's `selection.n_injected` says how many that took.

    Returns
    -------
    Result
        Read its `verdict` and its `warnings` before quoting its `estimate`. Under MPI only rank 0
        returns.

    Raises
    ------
    InputError
        If an option is bad, no observation can be used, or `out` cannot be written. One
        observation of several that cannot be used gives the warning `observation_failed`.
    """
    given = options | {"period": period, "seed": seed, "plot_format": plot_format}
    given |= {} if priors is None else {"prior": priors}
    given |= {} if checks else {"no_checks": True}
    settings = RunOptions.of(given, "run", "raw", "grid", "fit", "scales", "seed", "plot_format")
    if models is not None:
        settings = replace(settings, fit=replace(settings.fit, model=named_models(models)))
    return finished_run(observations, Path(out), settings, source, workers, recompute)[0]


def finished_run(
    observations: Any,
    out: Path,
    options: RunOptions,
    source: str | None,
    workers: int,
    recompute: bool,
) -> tuple[Result, dict[str, Any]]:
    """Do what is left of a run. Returns its result, and the content of observations.json."""
    with Farm(workers) as farm:
        farm.hold(out)
        # The folder may be that of a source in a survey that is running.
        runs = out.resolve().parent
        if runs.name == RUNS and is_unfinished(runs.parent):
            hold.require_free(runs.parent)
        names = observation_paths(observations, out / "work/data")
        if recompute:
            forget_run(out)
        finished = run_once(names, out, options, farm, source)
        result = load(out / "result.h5")
    assert isinstance(result, Result)
    if finished.resumed:
        say(f"{out}: already done, from the same data and options")
        if model_files(options.fit):
            say(OWN_MODEL_KEPT.message)
    return result, finished.summary
