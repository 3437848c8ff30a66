"""`lunfit selection`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from lunfit_hpc.cli import flags
from lunfit_hpc.cli.common import figure_format_flag, json_flag
from lunfit_hpc.cli.outputs import FILE, deliver, plots_flag, refuse_overwriting
from lunfit_hpc.cli.sections import SectionedCommand
from lunfit_hpc.core.errors import located
from lunfit_hpc.workflow.options import ROW_OPTIONS, TABLE_OPTIONS, FitOptions

_ESTIMATE_OPTIONS = ("method", "calibrate", "measured_column", "cut", "noise", "unit")


@click.command("selection", cls=SectionedCommand, first="--cut --out --plots")
@click.argument("injections", type=FILE)
@flags.fit_flags([*_ESTIMATE_OPTIONS, *ROW_OPTIONS, *TABLE_OPTIONS])
@click.option(
    "--out", type=FILE, metavar="F.h5", help="Store the selection, and a figure beside it."
)
@plots_flag
@figure_format_flag
@json_flag
def command(injections: Path, options: FitOptions, **outputs: Any) -> None:
    """Measure the selection function from injections.

    \b
    Example:
      lunfit selection lunfit-demo/injections.csv --out selection.h5
    """
    from lunfit_hpc.workflow.selections import estimate_selection, injections_from

    out, plot_format = outputs["out"], outputs["plot_format"]
    refuse_overwriting(out, [injections])
    options = replace(options, injections=injections, where_injections=options.where)
    table = injections_from(options, options.hints, options.unit, options.merge_by)
    with located(injections):
        selection = estimate_selection(table, options)
    deliver(selection, **outputs)
    if out is not None and outputs["plots"] is None and out.suffix != f".{plot_format}":
        from lunfit_hpc.plots.style import save_figures

        [path] = save_figures({out.stem: selection.figures()["selection"]}, out.parent, plot_format)
        click.echo(f"wrote {path}", err=True)
