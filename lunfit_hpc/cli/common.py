"""Flags and printing that several commands share."""

import json
import os
import textwrap
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

from lunfit_hpc.core import parsing
from lunfit_hpc.core.constants import FIGURE_FORMATS
from lunfit_hpc.core.defaults import SEED
from lunfit_hpc.core.errors import InputError, Notice

json_flag = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON document instead of the summary."
)
seed_flag = click.option(
    "--seed", type=click.IntRange(min=0), default=SEED, show_default=True, help="Random seed."
)
observations_argument = click.argument("observations", nargs=-1, required=True, metavar="OBS...")
_workers_flag = click.option(
    "--workers",
    type=click.IntRange(min=1),
    default=1,
    show_default=True,
    help="Local processes. Under mpiexec or srun the ranks are used instead.",
)
recompute_flag = click.option(
    "--recompute",
    is_flag=True,
    help="Fit again what an earlier run has finished, as when something that your own model uses "
    "has changed unseen.",
)
out_folder_flag = click.option(
    "--out", type=click.Path(path_type=Path), metavar="DIR", required=True, help="Output folder."
)
figure_format_flag = click.option(
    "--plot-format",
    type=click.Choice(FIGURE_FORMATS),
    default="png",
    show_default=True,
    help="File format of the figures.",
)


def workers_flag(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add `--workers`, and `--mpi`, which stands for the variable `LUNFIT_MPI`."""
    mpi_flag = click.option(
        "--mpi/--no-mpi",
        default=None,
        expose_value=False,
        callback=_set_mpi_variable,
        help="Insist on several MPI ranks, or on none. Default: as the launcher says.",
    )
    return _workers_flag(mpi_flag(command))


def _set_mpi_variable(ctx: click.Context, param: click.Parameter, wanted: bool | None) -> None:
    if wanted is not None:
        before = os.environ.get("LUNFIT_MPI", "")
        os.environ["LUNFIT_MPI"] = str(int(wanted))
        ctx.call_on_close(lambda: os.environ.update(LUNFIT_MPI=before))


def print_json(document: Any) -> None:
    """Print strict JSON on standard output."""
    click.echo(json.dumps(document, indent=2, allow_nan=False))


def print_warnings(notices: Iterable[Notice]) -> None:
    """Print warnings on standard error."""
    for notice in notices:
        where = f" ({notice.model})" if notice.model else ""
        text = f"warning {notice.code}{where}: {notice.message}"
        click.echo(
            textwrap.fill(text, 100, subsequent_indent="  ", break_on_hyphens=False), err=True
        )


def assignment(text: str) -> tuple[str, float]:
    """The name and the number in `--param NAME=NUMBER`."""
    name, _, value = text.partition("=")
    try:
        return name.strip(), parsing.number(value)
    except ValueError:
        raise InputError(
            f"--param cannot be {text!r}: write NAME=NUMBER, such as mu=0.9."
        ) from None
