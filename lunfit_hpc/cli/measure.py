"""`lunfit measure`: another pipeline's candidates to a table of pulses."""

import click

from lunfit_hpc.cli import common, flags, outputs, raw_output
from lunfit_hpc.cli.sections import SectionedCommand
from lunfit_hpc.raw.options import RawOptions, Tolerance
from lunfit_hpc.workflow.options import ROW_OPTIONS, TABLE_OPTIONS, FitOptions


@click.command("measure", cls=SectionedCommand, first="--candidates --dm --out --plots")
@common.observations_argument
@click.option(
    "--candidates",
    multiple=True,
    required=True,
    metavar="FILE",
    help="From PRESTO, Heimdall, TransientX, your or FETCH. Repeatable; quote a * to take many.",
)
@raw_output.table_and_figures
@flags.search_flags
@flags.candidate_flags
@flags.fit_flags(["period", *ROW_OPTIONS, *TABLE_OPTIONS])
@common.workers_flag
def command(
    observations: tuple[str, ...],
    candidates: tuple[str, ...],
    output: raw_output.Output,
    raw: RawOptions,
    tolerance: Tolerance,
    options: FitOptions,
    workers: int,
) -> None:
    """Measure the S/N of another pipeline's candidates.

    Candidates near the source's DM are merged across DM trials, and each pulse is fitted with a
    Gaussian. Fits that fail are listed beside the output, in NAME.failed.csv.

    \b
    Example:
      lunfit simulate filterbank --duration 60 --out short.fil
      lunfit measure short.fil --candidates short.truth.csv --dm 30 --out measured.csv
    """
    from lunfit_hpc.io.telescope.candidate_rows import read_chosen_candidates
    from lunfit_hpc.io.telescope.candidates import expand
    from lunfit_hpc.parallel.farm import Farm
    from lunfit_hpc.raw.campaign.measure import measure
    from lunfit_hpc.raw.campaign.search import search_observations

    with Farm(workers) as farm:
        paths = expand(candidates)
        outputs.refuse_overwriting(output.out, [*raw_output.inputs(observations, raw), *paths])
        chosen = read_chosen_candidates(paths, options.hints, options.where, options.merge_by)
        farm.hold(output.work)
        search = search_observations(observations, raw, farm, output.work, options.period)
        search.notices += chosen.warnings
        measure(search, chosen.tables, tolerance, farm, output.work)
        output.finish_search(search, farm, chosen.rows)
