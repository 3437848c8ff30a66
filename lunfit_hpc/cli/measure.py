"""`lunfit measure`: another pipeline's candidates to a table of pulses."""

from pathlib import Path

import click

from lunfit_hpc.cli import common, outputs, raw_flags, raw_output
from lunfit_hpc.cli.options import only_flags
from lunfit_hpc.raw.options import RawOptions, Tolerance
from lunfit_hpc.workflow.options import TABLE_OPTIONS, FitOptions


@click.command("measure")
@raw_flags.observations_argument
@click.option(
    "--candidates",
    multiple=True,
    required=True,
    metavar="FILE",
    help="From PRESTO, Heimdall, TransientX, your or FETCH. Repeatable; quote a * to take many.",
)
@raw_flags.table_output
@raw_flags.search_flags
@raw_flags.candidate_flags
@only_flags(["period", *TABLE_OPTIONS])
@outputs.plots_flag
@common.figure_format_flag
@common.workers_flag
@common.json_flag
def command(
    observations: tuple[str, ...],
    candidates: tuple[str, ...],
    out: Path,
    raw: RawOptions,
    tolerance: Tolerance,
    options: FitOptions,
    plots: Path | None,
    plot_format: str,
    workers: int,
    as_json: bool,
) -> None:
    """Measure the S/N of another pipeline's candidates.

    Candidates near the source's DM are merged across DM trials, and each pulse is fitted with a
    Gaussian. Fits that fail are listed beside the output, in NAME.failed.csv.

    \b
    Example:
      lunfit simulate filterbank --duration 60 --out short.fil
      lunfit measure short.fil --candidates short.truth.csv --dm 30 --out measured.csv
    """
    from lunfit_hpc.io.telescope.candidates import expand, read_candidates
    from lunfit_hpc.parallel.farm import Farm
    from lunfit_hpc.raw.campaign.measure import measure
    from lunfit_hpc.raw.campaign.search import search_observations

    with Farm(workers) as farm:
        paths, work = expand(candidates), raw_output.work_folder(out)
        outputs.refuse_overwriting(out, [*raw_output.inputs(observations, raw), *paths])
        tables = [read_candidates(path, options.hints) for path in paths]
        search = search_observations(observations, raw, farm, work, options.period)
        measure(search, tables, tolerance, farm, work)
        raw_output.finish_pulses(search, farm, out, plots, plot_format, as_json)
