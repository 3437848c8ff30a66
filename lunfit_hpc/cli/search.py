"""`lunfit search`: raw data to a table of pulses."""

from pathlib import Path

import click

from lunfit_hpc.cli import common, outputs, raw_flags, raw_output
from lunfit_hpc.cli.options import only_flags
from lunfit_hpc.raw.options import RawOptions
from lunfit_hpc.workflow.options import FitOptions


@click.command("search")
@raw_flags.observations_argument
@raw_flags.table_output
@raw_flags.search_flags
@only_flags(["period"])
@outputs.plots_flag
@common.figure_format_flag
@common.workers_flag
@common.json_flag
def command(
    observations: tuple[str, ...],
    out: Path,
    raw: RawOptions,
    options: FitOptions,
    plots: Path | None,
    plot_format: str,
    workers: int,
    as_json: bool,
) -> None:
    """Find and measure a source's pulses in raw data.

    OBS are SIGPROC filterbanks, search-mode PSRFITS files, or dedispersed .dat or .tim series.
    With --period, one event is kept per rotation.

    \b
    Example:
      lunfit simulate filterbank --duration 60 --out short.fil
      lunfit search short.fil --dm 30 --out short-pulses.csv
    """
    from lunfit_hpc.parallel.farm import Farm
    from lunfit_hpc.raw.campaign.search import search_observations

    with Farm(workers) as farm:
        outputs.refuse_overwriting(out, raw_output.inputs(observations, raw))
        search = search_observations(
            observations, raw, farm, raw_output.work_folder(out), options.period
        )
        raw_output.finish_pulses(search, farm, out, plots, plot_format, as_json)
