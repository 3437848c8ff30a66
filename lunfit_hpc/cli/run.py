"""`lunfit run`: raw data to a result."""

from pathlib import Path

import click

from lunfit_hpc.cli import common, raw_flags, raw_output
from lunfit_hpc.cli.options import fit_flags
from lunfit_hpc.cli.outputs import FILE, FOLDER, deliver
from lunfit_hpc.raw.options import InjectionOptions, RawOptions
from lunfit_hpc.workflow.options import ROW_OPTIONS, SELECTION_SOURCES, TABLE_OPTIONS, FitOptions

_SETTLED_BY_THE_DATA = ("column", "measured_column", "injections_where", "obs_time", "width")


@click.command("run")
@raw_flags.observations_argument
@click.option("--out", type=FOLDER, required=True, metavar="DIR", help="Folder for all output.")
@raw_flags.search_flags
@raw_flags.injection_flags
@fit_flags(
    *_SETTLED_BY_THE_DATA, *SELECTION_SOURCES, "selection_error", *ROW_OPTIONS, *TABLE_OPTIONS
)
@click.option(
    "--scales",
    type=FILE,
    metavar="F.csv",
    help="A table of `observation` and `scale`: what S/N 1 is in each, in a common --unit.",
)
@click.option("--source", metavar="NAME", help="The source's name. Default: the header's.")
@common.figure_format_flag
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
    from lunfit_hpc.parallel.farm import Farm
    from lunfit_hpc.raw.campaign.run import run_all_stages

    with Farm(workers) as farm:
        farm.hold(out)
        result, search = run_all_stages(
            observations,
            out,
            raw,
            grid,
            options,
            farm,
            scales=scales,
            seed=seed,
            source=source,
            plot_format=plot_format,
        )
    click.echo(raw_output.describe_pulses(search.to_dict()), err=True)
    deliver(result, as_json=as_json)
    click.echo(f"wrote the tables, selection.h5, result.h5 and figures to {out}", err=True)
    if search.failed:
        raise SystemExit(1)
