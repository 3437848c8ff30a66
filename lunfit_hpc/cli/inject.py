"""`lunfit inject`: the injection–recovery campaign."""

import click

from lunfit_hpc.cli import common, flags, outputs, raw_output
from lunfit_hpc.cli.sections import SectionedCommand
from lunfit_hpc.raw.options import InjectionOptions, OwnPipeline, RawOptions, Tolerance
from lunfit_hpc.workflow.options import FitOptions


@click.command("inject", cls=SectionedCommand, first="--dm --period --out --plots")
@common.observations_argument
@raw_output.table_and_figures
@flags.injection_flags
@flags.search_flags
@flags.fit_flags(["period"])
@flags.pipeline_flags
@flags.matching_flags
@common.workers_flag
@common.seed_flag
def command(
    observations: tuple[str, ...],
    output: raw_output.Output,
    grid: InjectionOptions,
    raw: RawOptions,
    options: FitOptions,
    pipeline: OwnPipeline,
    tolerance: Tolerance,
    workers: int,
    seed: int,
) -> None:
    """Inject pulses into raw data, and see which are recovered.

    They go through the search and measurement that real pulses do: the built-in search, in
    memory, or your own with --command. Give the --period that the search had, if any. Run the
    same command again to resume. The observations are never changed.

    \b
    Example:
      lunfit simulate filterbank --duration 60 --out short.fil
      lunfit inject short.fil --dm 30 --width-ms 10 --count 1000 --out short-injections.csv
    """
    from lunfit_hpc.io.tables.files import write_csv
    from lunfit_hpc.parallel.farm import Farm
    from lunfit_hpc.raw.campaign.inject import Campaign
    from lunfit_hpc.raw.campaign.search import search_observations

    with Farm(workers) as farm:
        outputs.refuse_overwriting(output.out, raw_output.inputs(observations, raw))
        farm.hold(output.work)
        search = search_observations(observations, raw, farm, output.work, options.period)
        recovery = Campaign(search, farm, output.work, seed, pipeline, tolerance).run(grid)
        write_csv(output.out, recovery.table)
        if output.plots is not None:
            from lunfit_hpc.plots.raw import injection_figures
            from lunfit_hpc.plots.style import save_figures

            save_figures(injection_figures(recovery.table), output.plots, output.plot_format)
    summary = search.to_dict() | recovery.to_dict()
    lines = [raw_output.describe_pulses(summary), raw_output.describe_injections(summary)]
    written = f"wrote {output.out}" + (
        f", and the copies in {pipeline.folder}" if pipeline.folder else ""
    )
    notices, failed = search.warnings() + recovery.warnings, search.failed | recovery.failed
    output.finish(summary, "\n".join([*lines, written]), notices, bool(failed))
