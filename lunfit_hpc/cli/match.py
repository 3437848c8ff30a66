"""`lunfit match`: a truth table and another pipeline's candidates to a table of injections."""

from pathlib import Path

import click

from lunfit_hpc.cli import flags, outputs, raw_output
from lunfit_hpc.raw.options import Tolerance
from lunfit_hpc.workflow.options import ROW_OPTIONS, TABLE_OPTIONS, FitOptions


@click.command("match")
@click.argument("truth", type=click.Path(path_type=Path))
@click.argument("candidates", nargs=-1, required=True)
@raw_output.table_output
@flags.matching_flags
@flags.fit_flags([*ROW_OPTIONS, *TABLE_OPTIONS])
def command(
    truth: Path,
    candidates: tuple[str, ...],
    output: raw_output.Output,
    tolerance: Tolerance,
    options: FitOptions,
) -> None:
    """Match your own pipeline's candidates with injected pulses.

    TRUTH is the truth.csv of `lunfit inject --write`, or any table with time and injected_snr.
    Each candidates file is named after the injected copy that it is from. --where and --merge-by
    apply to the candidates.

    \b
    Example:
      lunfit simulate filterbank --duration 60 --out short.fil
      lunfit inject short.fil --dm 30 --snr 1,3 --count 16 --write copies --out own.csv
      lunfit search copies/short_copy0001.fil --dm 30 --out short_copy0001.csv
      lunfit match copies/truth.csv short_copy0001.csv --out matched.csv
    """
    from lunfit_hpc.io.tables.files import write_csv
    from lunfit_hpc.io.telescope.candidate_rows import read_chosen_candidates
    from lunfit_hpc.io.telescope.candidates import expand
    from lunfit_hpc.raw.campaign.match import match_files

    paths = expand(candidates)
    outputs.refuse_overwriting(output.out, [truth, *paths])
    chosen = read_chosen_candidates(paths, options.hints, options.where, options.merge_by)
    recovery = match_files(truth, chosen.tables, tolerance, options.hints)
    write_csv(output.out, recovery.table)
    summary = recovery.counts()
    text = f"{raw_output.describe_injections(summary)}\nwrote {output.out}"
    output.finish(summary, text, [*chosen.warnings, *recovery.warnings], rows=chosen.rows)
