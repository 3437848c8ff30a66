"""The flags and the ending that `lunfit sweep` and `lunfit survey` share."""

import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from lunfit_hpc.cli.common import figure_format_flag, json_flag, print_json, workers_flag

if TYPE_CHECKING:
    from lunfit_hpc.report.summary_table import Run


def batch_flags(command: Callable[..., Any]) -> Callable[..., Any]:
    """The command receives `out`, `workers`, `as_json` and `plot_format`, which may be None."""

    @click.option(
        "--out",
        type=click.Path(path_type=Path),
        metavar="DIR",
        required=True,
        help="Output folder.",
    )
    @workers_flag
    @figure_format_flag
    @click.option("--no-plots", is_flag=True, help="Draw no figures.")
    @json_flag
    @functools.wraps(command)
    def with_format(plot_format: str, no_plots: bool, **arguments: Any) -> Any:
        return command(plot_format=None if no_plots else plot_format, **arguments)

    return with_format


def finish(run: "Run", as_json: bool) -> None:
    """Print the outcome, and exit with status 1 if any task failed."""
    if as_json:
        print_json(run.to_dict())
    else:
        click.echo(run.summary())
    if run.failures:
        sys.exit(1)
