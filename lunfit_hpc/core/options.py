"""Declaring an option once, as a dataclass field that knows its parser and its help text.

The declaration serves the command line, a catalogue's columns and job files alike.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

from lunfit_hpc.core import parsing
from lunfit_hpc.core.errors import InputError


@dataclass(frozen=True)
class Option:
    """How an option is read from text, and what `--help` says of it."""

    parse: Callable[[Any], Any]
    metavar: str
    help: str
    kind: Literal["value", "switch", "repeatable"] = "value"
    name: str = ""  # of its flag and column, if that is not the field's
    alias: str = ""  # another name that is accepted
    choices: tuple[str, ...] = ()

    def read(self, value: Any) -> Any:
        """The value as parsed, or an `InputError` that names the flag."""
        try:
            return self.parse(value)
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{flag(self.name)} cannot be {value!r}: {error}.") from None


def option(
    parse: Callable[[Any], Any], metavar: str, text: str, default: Any = None, **more: Any
) -> Any:
    """A field that takes a value; with the default `()`, any number of them.

    `more` are further fields of `Option`.
    """
    more.setdefault("kind", "repeatable" if default == () else "value")
    return field(default=default, metadata={"option": Option(parse, metavar, text, **more)})


def choice(text: str, *choices: str) -> Any:
    """A field that takes one of `choices`, the first by default."""
    return option(parsing.one_of(*choices), "|".join(choices), text, choices[0])


def switch(text: str, default: bool = False, alias: str = "") -> Any:
    """A field that is on or off."""
    return option(parsing.boolean, "", text, default, kind="switch", alias=alias)


def options_of(record: Any) -> dict[str, Option]:
    """The options that a dataclass declares, by the names of their fields."""
    declared = {each.name: each.metadata.get("option") for each in fields(record)}
    return {name: replace(each, name=each.name or name) for name, each in declared.items() if each}


def flag(name: str) -> str:
    """An option's spelling on the command line."""
    return "--" + name.replace("_", "-")
