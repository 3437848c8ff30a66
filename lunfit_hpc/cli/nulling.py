"""`lunfit nulling`."""

from pathlib import Path

import click

from lunfit_hpc.cli import common, flags
from lunfit_hpc.cli.outputs import FILE, deliver, plots_flag, refuse_overwriting
from lunfit_hpc.cli.sections import SectionedCommand
from lunfit_hpc.raw.options import NullingOptions, RawOptions
from lunfit_hpc.workflow.options import ROW_OPTIONS, TABLE_OPTIONS, FitOptions


@click.command(
    "nulling",
    short_help="Nulling fraction from every rotation.",
    cls=SectionedCommand,
    first="--period --dm --out --plots",
)
@click.argument("files", nargs=-1, required=True, metavar="OBS... | STACK... | ONOFF...")
@click.option(
    "--out",
    "outputs",
    type=FILE,
    multiple=True,
    metavar="F.csv|F.h5",
    help="Write each rotation's null probability; or, if the name ends in .h5, store the result. "
    "Repeatable.",
)
@plots_flag
@common.figure_format_flag
@common.json_flag
@flags.nulling_flags
@click.option("--source", metavar="NAME", help="The source's name. Default: the file's.")
@common.workers_flag
@common.seed_flag
@flags.fit_flags(("period", *ROW_OPTIONS, *TABLE_OPTIONS))
@flags.reading_flags
def command(
    files: tuple[str, ...],
    outputs: tuple[Path, ...],
    plots: Path | None,
    plot_format: str,
    as_json: bool,
    nulling: NullingOptions,
    source: str | None,
    workers: int,
    seed: int,
    options: FitOptions,
    raw: RawOptions,
) -> None:
    """Measure the nulling fraction from the energy of every rotation, without injections.

    Give raw data and a period; or pulse stacks (fold-mode PSRFITS, `pdv -t` text, lines of bin and
    value, or .npy); or tables of each rotation's `on` and `off` energy. Ritchings' method and a
    mixture fit are shown beside the estimate.

    \b
    Example:
      lunfit simulate filterbank --duration 60 --out pulsar.fil
      lunfit nulling pulsar.fil --dm 30 --period 0.5 --out rotations.csv --out nulling.h5
      lunfit nulling rotations.csv --emission gaussian
    """
    from lunfit_hpc.io.tables.rotations import write_rotations
    from lunfit_hpc.raw.nulling import fit_nulling

    for path in outputs:
        refuse_overwriting(path, map(Path, files))
    result = fit_nulling(
        files,
        period=options.period,
        where=options.where,
        merge_by=options.merge_by,
        hints=options.hints,
        source=source,
        workers=workers,
        seed=seed,
        **vars(nulling),
        **vars(raw),
    )
    deliver(result, as_json=as_json, plots=plots, plot_format=plot_format)
    for path in outputs:
        if path.suffix.lower() in (".h5", ".hdf5"):
            result.save(path)
        else:
            write_rotations(path, result.rotations)
        click.echo(f"wrote {path}", err=True)
    if any(notice.code == "observation_failed" for notice in result.warnings):
        raise SystemExit(1)
