"""Shell completion of values. Click offers nothing for plain text, not even the names of files."""

import re
from typing import Any

import click
from click.shell_completion import CompletionItem


class _CompletedText(click.ParamType):
    name = "text"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        return click.STRING.convert(value, param, ctx)

    def shell_complete(
        self, ctx: click.Context, param: click.Parameter, incomplete: str
    ) -> list[CompletionItem]:
        if not re.fullmatch(r"[a-z-]+(\|[a-z-]+)+", choices := param.metavar or ""):
            return [CompletionItem(incomplete, type="file")]
        return [CompletionItem(word) for word in choices.split("|") if word.startswith(incomplete)]


def with_completion(command: click.Command) -> click.Command:
    """Make each text parameter complete to the choices in its metavar, or else to a path."""
    for parameter in command.params:
        if parameter.type is click.STRING:
            parameter.type = _CompletedText()
    for subcommand in getattr(command, "commands", {}).values():
        with_completion(subcommand)
    return command
