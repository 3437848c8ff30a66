"""What is checked before any command starts its work: the launcher, and the outputs."""

import functools
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click

from lunfit_hpc.core.errors import InputError

_OUTPUT_FLAGS = frozenset({"--out", "--plots", "--samples", "--write", "--checkpoint"})


def with_preflight(command: click.Command) -> click.Command:
    """Make a command, and its subcommands, refuse at once an output that cannot be written."""
    if command.callback is not None and not hasattr(command.callback, "has_preflight"):
        command.callback = _after_checks(command, command.callback)
    for subcommand in getattr(command, "commands", {}).values():
        with_preflight(subcommand)
    return command


def _after_checks(command: click.Command, callback: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(callback)
    def checked(**values: Any) -> Any:
        from lunfit_hpc.parallel.launcher import several_ranks

        if "workers" in values and several_ranks():
            _check_on_first_rank(command, values)
        elif problem := _problem(command, values):
            raise InputError(problem)
        return callback(**values)

    vars(checked)["has_preflight"] = True
    return checked


def _check_on_first_rank(command: click.Command, values: Mapping[str, Any]) -> None:
    """One rank asks the file system and gives the message, however many there are."""
    from mpi4py.MPI import COMM_WORLD as world

    if problem := world.bcast(None if world.rank else _problem(command, values)):
        if world.rank:
            sys.exit(0)  # any other status could end rank 0 before it has spoken
        raise InputError(problem)


def _problem(command: click.Command, values: Mapping[str, Any]) -> str | None:
    from lunfit_hpc.io.atomic import require_writable

    files, folders = list[Path](), list[Path]()
    for flag in command.params:
        if isinstance(flag.type, click.Path) and _OUTPUT_FLAGS & set(flag.opts):
            given = values.get(flag.name or "")
            paths = filter(None, given if isinstance(given, tuple) else [given])
            (folders if flag.type.dir_okay else files).extend(map(Path, paths))
    try:
        require_writable(files, folders)
    except InputError as error:
        return str(error)
    return None
