"""`lunfit run`: raw data to a result."""

from pathlib import Path

import click

from lunfit_hpc.cli import common, flags, raw_output
from lunfit_hpc.cli.outputs import FOLDER, deliver
from lunfit_hpc.cli.sections import SectionedCommand
from lunfit_hpc.raw.options import InjectionOptions, RawOptions
from lunfit_hpc.raw.run_options import SETTLED_BY_THE_DATA, RunOptions
from lunfit_hpc.workflow.options import TABLE_OPTIONS, FitOptions


@click.command("run", cls=SectionedCommand, first="--dm --period --mask --out --workers")
@common.observations_argument
@click.option("--out", type=FOLDER, required=True, metavar="DIR", help="Folder for all output.")
@flags.search_flags
@flags.injection_flags
@flags.fit_flags(but=(*SETTLED_BY_THE_DATA, *TABLE_OPTIONS))
@flags.scales_flag
@click.option("--source", metavar="NAME", help="The source's name. Default: the header's.")
@common.figure_format_flag
@common.recompute_flag
@common.workers_flag
@common.seed_flag
@common.json_flag
def command(
    observations: tuple[str, ...],
    out: Path,
    raw: RawOptions,
    grid: InjectionOptions,
    options: FitOptions,
    scales: Path | None,
    source: str | None,
    plot_format: str,
    recompute: bool,
    workers: int,
    seed: int,
    as_json: bool,
) -> None:
    """Go from raw data to a result: search, inject and fit.

    With --period, the estimate comes from the energy of every rotation, and the paper's fit of the
    detections is shown beside it.

    DIR gets pulses.csv, injections.csv, selection.h5, result.h5 and figures. The observing time is
    the unmasked time of OBS. Run the same command again to resume, or to refit with other options.

    \b
    Example:
      lunfit simulate filterbank --duration 60 --out short.fil
      lunfit run short.fil --dm 30 --period 0.5 --count 1000 --out short-run
    """
    from lunfit_hpc.raw.run import finished_run

    run = RunOptions(raw, grid, fit=options, scales=scales, seed=seed, plot_format=plot_format)
    result, summary = finished_run(observations, out, run, source, workers, recompute)
    click.echo(raw_output.describe_pulses(summary), err=True)
    click.echo(raw_output.describe_injections(summary), err=True)
    deliver(result, as_json=as_json)
    click.echo(f"wrote the tables, selection.h5, result.h5 and figures to {out}", err=True)
    if summary["failed"]:
        raise SystemExit(1)
