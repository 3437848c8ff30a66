"""`lunfit search`: raw data to a table of pulses."""

import click

from lunfit_hpc.cli import common, flags, outputs, raw_output
from lunfit_hpc.cli.sections import SectionedCommand
from lunfit_hpc.raw.options import RawOptions
from lunfit_hpc.workflow.options import FitOptions


@click.command("search", cls=SectionedCommand, first="--dm --period --mask --out --plots")
@common.observations_argument
@raw_output.table_and_figures
@flags.search_flags
@flags.fit_flags(["period"])
@common.workers_flag
def command(
    observations: tuple[str, ...],
    output: raw_output.Output,
    raw: RawOptions,
    options: FitOptions,
    workers: int,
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
        outputs.refuse_overwriting(output.out, raw_output.inputs(observations, raw))
        farm.hold(output.work)
        search = search_observations(observations, raw, farm, output.work, options.period)
        output.finish_search(search, farm)
