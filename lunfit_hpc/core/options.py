"""Declaring an option once, as a dataclass field that knows its parser and its help text.

The declaration serves the command line, a catalogue's columns and job files alike.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from lunfit_hpc.core import parsing


@dataclass(frozen=True)
class Option:
    """How an option is read from text, and what `--help` says of it."""

    parse: Callable[[Any], Any]
    metavar: str
    help: str
    kind: Literal["value", "switch", "repeatable"] = "value"


def option(parse: Callable[[Any], Any], metavar: str, text: str, default: Any = None) -> Any:
    """A field that takes a value; with the default `()`, any number of them."""
    kind: Any = "repeatable" if default == () else "value"
    return field(default=default, metadata={"option": Option(parse, metavar, text, kind)})


def choice(text: str, *choices: str) -> Any:
    """A field that takes one of `choices`, the first by default."""
    return option(parsing.one_of(*choices), "|".join(choices), text, choices[0])


def switch(text: str) -> Any:
    """A field that is off by default."""
    return field(default=False, metadata={"option": Option(parsing.boolean, "", text, "switch")})


def flag(name: str) -> str:
    """An option's spelling on the command line."""
    return "--" + name.replace("_", "-")
