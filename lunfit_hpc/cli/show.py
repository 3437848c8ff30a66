"""`lunfit show`."""

from pathlib import Path

import click

from lunfit_hpc.cli.common import figure_format_flag, json_flag
from lunfit_hpc.cli.outputs import FILE, deliver, plots_flag, refuse_overwriting
from lunfit_hpc.core.errors import InputError


@click.command("show")
@click.argument("stored", type=FILE)
@click.option(
    "--samples", type=FILE, metavar="F.csv", help="Write the posterior samples as a table."
)
@click.option("--latex", is_flag=True, help="Print a LaTeX table instead of the summary.")
@plots_flag
@figure_format_flag
@json_flag
def command(
    stored: Path,
    samples: Path | None,
    latex: bool,
    plots: Path | None,
    plot_format: str,
    as_json: bool,
) -> None:
    """Show a stored result or selection.

    \b
    Example:
      lunfit show lunfit-demo/result.h5 --samples samples.csv
    """
    from lunfit_hpc import Nulling, Result, Selection, load
    from lunfit_hpc.io.tables.files import write_csv
    from lunfit_hpc.io.tables.samples import write_samples

    if latex and (as_json or plots):
        raise InputError("--latex prints a table alone. Leave out --json and --plots.")
    refuse_overwriting(samples, [stored])
    product = load(stored)
    if isinstance(product, Selection):
        if samples or latex:
            raise InputError(f"{stored}: is a selection, and --samples and --latex need a result.")
    elif samples:
        if isinstance(product, Nulling):
            write_csv(samples, product.estimate.samples)
        else:
            write_samples(product, samples)
        click.echo(f"wrote {samples}", err=True)
    if latex and isinstance(product, Result | Nulling):
        from lunfit_hpc.report import latex_table

        click.echo(latex_table([product]))
    else:
        deliver(product, as_json=as_json, plots=plots, plot_format=plot_format)
