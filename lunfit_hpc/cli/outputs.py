"""Printing and saving a result or a selection, as several commands do."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from lunfit_hpc.cli.common import print_json, print_warnings
from lunfit_hpc.core.errors import InputError

if TYPE_CHECKING:
    from lunfit_hpc.nulling.result import Nulling
    from lunfit_hpc.results.result import Result
    from lunfit_hpc.selection import Selection

FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)
plots_flag = click.option("--plots", type=FOLDER, metavar="DIR", help="Draw the figures here.")


def refuse_overwriting(output: Path | None, inputs: Iterable[Path]) -> None:
    """Stop an output from replacing one of the command's own inputs."""
    if output and output.exists() and any(f.exists() and output.samefile(f) for f in inputs):
        raise InputError(f"{output}: is an input, and would be replaced. Choose another output.")


def deliver(
    product: "Result | Selection | Nulling",
    *,
    as_json: bool,
    out: Path | None = None,
    plots: Path | None = None,
    plot_format: str = "png",
) -> None:
    """Print the summary and the warnings, then write what was asked for."""
    # Printed first, so that an output that cannot be written does not cost the answer.
    if as_json:
        print_json(product.to_dict())
    else:
        click.echo(product.summary())
    print_warnings(product.warnings)
    if out is not None:
        product.save(out)
        click.echo(f"wrote {out}", err=True)
    if plots is not None:
        from lunfit_hpc.plots.style import save_figures

        paths = save_figures(product.figures(), plots, plot_format)
        click.echo(f"wrote {', '.join(map(str, paths))}", err=True)
