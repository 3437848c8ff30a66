"""The `lunfit` command. It parses, calls the library and prints.

Each command is the `command` of the module of its name. Those modules import the library inside
the function, so that `--help` loads nothing heavy.
"""

import codecs
import gc
import importlib
import os
import sys
from contextlib import suppress
from io import TextIOWrapper
from pathlib import Path
from typing import Any

import click

from lunfit_hpc import __version__
from lunfit_hpc.cli.completion import with_completion
from lunfit_hpc.cli.preflight import with_preflight
from lunfit_hpc.core.defaults import THREAD_VARIABLES
from lunfit_hpc.core.errors import DISK_FAULTS, InputError, WorkerDied, cannot_write

COMMANDS = (
    "demo", "fit", "selection", "show", "report", "simulate", "sweep", "survey",
    "run", "search", "measure", "inject", "match", "nulling", "compile",
)  # fmt: skip


class _BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    """Imports only the command that is asked for, and ends bad input with exit status 2."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command = importlib.import_module(f"{__name__}.{cmd_name}").command
        return with_completion(with_preflight(command))

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            raise _BadInput(str(error)) from error
        except WorkerDied as error:
            raise click.ClickException(str(error)) from error
        except OSError as error:
            if error.errno not in DISK_FAULTS:
                raise
            raise _BadInput(str(cannot_write(error.filename or "The output", error))) from error


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="lunfit")
def lunfit() -> None:
    """Find how often a pulsar, RRAT or repeating FRB really emits.

    \b
    Example:
      lunfit demo
    """


def _spelled(error: UnicodeError) -> tuple[str, int]:
    """An encoding's error handler that spells signs in ASCII, for a terminal that lacks them."""
    assert isinstance(error, UnicodeEncodeError)
    spellings = {"−": "-", "–": "-", "±": "+/-", "≥": ">=", "≤": "<=", "σ": "sigma", "×": "x"}
    return spellings.get(error.object[error.start], "?"), error.start + 1


def main() -> None:
    """Run the program with one thread per process, unless the environment says otherwise."""
    for name in THREAD_VARIABLES:
        os.environ.setdefault(name, "1")
    codecs.register_error("spell", _spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, TextIOWrapper):
            stream.reconfigure(errors="spell")
    # Imports make many objects and no garbage, so the collector's passes over them only slow the
    # start. It is made to run seldom, and `freeze` spares it a last pass at exit.
    gc.set_threshold(100_000)
    _note_status("running")
    try:
        lunfit(prog_name="lunfit")
    except SystemExit as ending:
        _note_status(str(ending.code or 0))
        raise
    except Exception as error:
        if not type(error).__module__.startswith("mpi4py"):  # as when another rank has died
            _note_status("1")
        raise
    finally:
        _drop_unwritable_output()
        gc.freeze()


def _note_status(status: str) -> None:
    """Tell a job script how rank 0 ended, which a launcher's own exit status often hides."""
    if path := os.environ.get("LUNFIT_STATUS_FILE"):
        from lunfit_hpc.parallel.launcher import is_first_rank

        if is_first_rank():
            with suppress(OSError):
                Path(path).write_text(f"{status}\n")


def _drop_unwritable_output() -> None:
    """What a full disk refused is still in the buffer, and Python would complain again at exit."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
