"""The flags and the ending that `lunfit sweep` and `lunfit survey` share."""

import functools
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from lunfit_hpc.cli import common

if TYPE_CHECKING:
    from lunfit_hpc.workflow.batch import BatchResult


def batch_flags(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add `out`, `workers`, `recompute`, `as_json` and `plot_format` (None: no plots)."""

    @common.out_folder_flag
    @common.workers_flag
    @common.figure_format_flag
    @click.option("--no-plots", is_flag=True, help="Draw no figures.")
    @common.recompute_flag
    @common.json_flag
    @functools.wraps(command)
    def with_format(plot_format: str, no_plots: bool, **arguments: Any) -> Any:
        return command(plot_format=None if no_plots else plot_format, **arguments)

    return with_format


def finish(batch: "BatchResult", as_json: bool) -> None:
    """Print the outcome, and exit with status 1 if any work failed."""
    if as_json:
        common.print_json(batch.to_dict())
    else:
        click.echo(batch.summary())
    if not batch.succeeded:
        sys.exit(1)
