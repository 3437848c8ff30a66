"""`lunfit fit`."""

from pathlib import Path

import click

from lunfit_hpc.cli import flags
from lunfit_hpc.cli.common import figure_format_flag, json_flag, seed_flag, workers_flag
from lunfit_hpc.cli.outputs import FILE, deliver, plots_flag, refuse_overwriting
from lunfit_hpc.cli.sections import SectionedCommand
from lunfit_hpc.workflow.options import FitOptions


@click.command(
    "fit",
    cls=SectionedCommand,
    first="--injections --threshold --obs-time --period --column --out --plots",
)
@click.argument("pulses", type=FILE)
@flags.fit_flags()
@click.option("--source", metavar="NAME", help="The source's name. Default: the file's.")
@click.option("--out", type=FILE, metavar="F.h5", help="Store the result.")
@plots_flag
@figure_format_flag
@click.option(
    "--checkpoint",
    type=FILE,
    help="Save dynesty's progress here, and resume from it if it exists.",
)
@workers_flag
@seed_flag
@json_flag
def command(
    pulses: Path,
    options: FitOptions,
    source: str | None,
    out: Path | None,
    plots: Path | None,
    plot_format: str,
    checkpoint: Path | None,
    workers: int,
    seed: int,
    as_json: bool,
) -> None:
    """Fit a table of detected pulses.

    Gives the luminosity function, the total pulse count N, the nulling fraction and the Bayes
    ratio between models. It gives the source's rate and slope above a brightness too. It needs one
    of --injections, --selection and --threshold; and --obs-time, or a log as --groups. A table of
    groups may hold their selections itself. Workers and MPI ranks share dynesty's work only.

    \b
    Example:
      lunfit fit lunfit-demo/pulses.csv --injections lunfit-demo/injections.csv \\
        --obs-time 2h --period 1.2 --out result.h5
    """
    from lunfit_hpc.parallel.launcher import launch
    from lunfit_hpc.workflow.fit import fit_file

    refuse_overwriting(out, [pulses, *options.input_files()])
    refuse_overwriting(checkpoint, [pulses, *options.input_files()])
    if workers == 1 and checkpoint is None and launch() is None:
        result = fit_file(pulses, options, source=source, seed=seed)
    else:
        from lunfit_hpc.workflow.pooled import fit_pooled

        result = fit_pooled(
            pulses, options, source=source, seed=seed, workers=workers, checkpoint=checkpoint
        )
    deliver(result, as_json=as_json, out=out, plots=plots, plot_format=plot_format)
