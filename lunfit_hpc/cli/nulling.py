"""`lunfit nulling`."""

from pathlib import Path

import click

from lunfit_hpc.cli.common import (
    seed_flag,
)
from lunfit_hpc.cli.options import only_flags
from lunfit_hpc.cli.outputs import refuse_overwriting
from lunfit_hpc.cli.raw_flags import reading_flags, rotations_output
from lunfit_hpc.cli.raw_output import Output
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.raw.options import RawOptions
from lunfit_hpc.workflow.options import TABLE_OPTIONS, FitOptions


@click.command("nulling", short_help="Nulling fraction from every rotation: Ritchings, mixture.")
@click.argument("files", nargs=-1, required=True, metavar="ONOFF... | OBS...")
@click.option(
    "--emission",
    type=click.Choice(["gaussian", "lognormal"], case_sensitive=False),
    multiple=True,
    default=("gaussian", "lognormal"),
    help="The mixture's pulse energies.  [default: both, weighted by their evidence]",
)
@click.option("--per-observation", is_flag=True, help="Also fit each observation alone.")
@rotations_output
@seed_flag
@click.option("--on-column", metavar="NAME_OR_NUMBER", help="The on-pulse energy.  [default: on]")
@click.option("--off-column", metavar="NAME_OR_NUMBER", help="The off-pulse one.  [default: off]")
@only_flags(("period", *TABLE_OPTIONS))
@reading_flags
def command(
    files: tuple[str, ...],
    emission: tuple[str, ...],
    per_observation: bool,
    output: Output,
    seed: int,
    on_column: str | None,
    off_column: str | None,
    options: FitOptions,
    raw: RawOptions,
) -> None:
    """Nulling fraction by Ritchings' method and a mixture fit.

    Both need every rotation: a table of its `on` and `off` energy, or raw data and a period.

    \b
    Example:
      lunfit simulate filterbank --duration 60 --out pulsar.fil
      lunfit nulling pulsar.fil --dm 30 --period 0.5 --out rotations.csv
      lunfit nulling rotations.csv --emission gaussian
    """
    from lunfit_hpc.io.tables.rotations import read_rotations, write_rotations
    from lunfit_hpc.io.telescope.readers import is_observation
    from lunfit_hpc.nulling import measure_nulling

    refuse_overwriting(output.out, map(Path, files))
    if any(map(is_observation, files)):
        from lunfit_hpc.raw.campaign.fold import fold_observations

        if options.period is None:
            raise InputError("Raw data are folded at the pulsar's period. Give it with --period.")
        rotations, notices = fold_observations(files, raw, options.period)
    else:
        rotations, notices = read_rotations(files, on_column, off_column, options.hints), []
    try:
        result = measure_nulling(
            rotations.on,
            rotations.off,
            emission=emission,
            observation=rotations.observation if per_observation else None,
            seed=seed,
        ).with_warnings(notices)
    except InputError as error:
        raise InputError(f"{', '.join(files[:3])}: {error}") from error

    if output.out:
        write_rotations(output.out, rotations, result.null_probability)
    if output.plots:
        from lunfit_hpc.plots.nulling import nulling_figure
        from lunfit_hpc.plots.style import save_figures

        save_figures({"nulling": nulling_figure(result)}, output.plots, output.plot_format)
    failed = any(notice.code == "observation_failed" for notice in notices)
    output.finish(result.to_dict(), result.summary(), result.warnings, failed)
