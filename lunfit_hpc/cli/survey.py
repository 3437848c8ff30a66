"""`lunfit survey`."""

from pathlib import Path
from typing import Any

import click

from lunfit_hpc.cli import flags
from lunfit_hpc.cli.batch import batch_flags, finish
from lunfit_hpc.cli.common import print_warnings, seed_flag
from lunfit_hpc.cli.sections import SectionedCommand
from lunfit_hpc.raw.options import InjectionOptions, RawOptions
from lunfit_hpc.raw.run_options import RunOptions
from lunfit_hpc.workflow.options import FitOptions


@click.command(
    "survey",
    short_help="Fit every source of a catalogue.",
    cls=SectionedCommand,
    first="--out --workers --periods",
)
@click.argument("catalogue", type=click.Path(path_type=Path))
@batch_flags
@click.option(
    "--periods",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="A table of names and periods, for rows that give no period.",
)
@click.option(
    "--plots", is_flag=True, help="Draw the figures of each table's fit too, which takes longest."
)
@seed_flag
@flags.fit_flags()
@flags.search_flags
@flags.injection_flags
@flags.scales_flag
def command(
    catalogue: Path,
    options: FitOptions,
    raw: RawOptions,
    grid: InjectionOptions,
    scales: Path | None,
    plots: bool,
    as_json: bool,
    **arguments: Any,
) -> None:
    """Fit every source of CATALOGUE, a table with the columns source, and pulses or observations.

    A row's pulses are a table; its observations are raw data or pulse stacks, as paths or patterns.
    Any option of `lunfit fit` or `lunfit run` may be a further column, such as obs_time or dm; the
    flags are the defaults. Paths in the catalogue are relative to it. Writes summary.csv, results/,
    runs/ and a figure of the nulling fractions. Running the same command again resumes.

    \b
    Example:
      lunfit simulate catalogue --sources 10 --out trial
      lunfit survey trial/catalogue.csv --out trial-results
    """
    if plots and arguments["plot_format"] is None:
        raise click.UsageError("--plots and --no-plots contradict each other. Give one.")
    from lunfit_hpc.survey.run import run_survey

    defaults = RunOptions(raw, grid, fit=options, scales=scales)
    survey = run_survey(catalogue, options=defaults, source_plots=plots, **arguments)
    print_warnings(survey.warnings)
    finish(survey, as_json)
