"""The options of a fit as command-line flags."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import click

from lunfit_hpc.core import parsing
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.core.options import flag
from lunfit_hpc.workflow.options import OPTIONS, FitOptions

_Command = Callable[..., Any]


def fit_flags(*excluded: str) -> Callable[[_Command], _Command]:
    """Add every option of a fit but `excluded`. The command receives `options`, a `FitOptions`."""
    return only_flags(name for name in OPTIONS if name not in excluded)


def only_flags(names: Iterable[str]) -> Callable[[_Command], _Command]:
    """Add the named options of a fit. The command receives `options`, a `FitOptions`."""
    names = list(names)

    def decorate(command: _Command) -> _Command:
        @functools.wraps(command)
        def with_options(**arguments: Any) -> Any:
            given = {name: arguments.pop(name) for name in names}
            return command(options=FitOptions().updated(given), **arguments)

        for name in reversed(names):
            option = OPTIONS[name]
            kinds: dict[str, dict[str, Any]] = {
                "switch": {"is_flag": True},
                "value": {"metavar": option.metavar},
                "repeatable": {"metavar": option.metavar, "multiple": True},
            }
            click.option(flag(name), name, help=option.help, **kinds[option.kind])(with_options)
        return with_options

    return decorate


def assignment(text: str) -> tuple[str, float]:
    """The name and the number in `--param NAME=NUMBER`."""
    name, _, value = text.partition("=")
    try:
        return name.strip(), parsing.number(value)
    except ValueError:
        raise InputError(
            f"--param cannot be {text!r}: write NAME=NUMBER, such as mu=0.9."
        ) from None
