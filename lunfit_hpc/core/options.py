"""Declaring an option once, as a dataclass field that knows its parser and its help text.

The declaration serves the command line, a catalogue's columns and job files alike.
"""

import difflib
from collections.abc import Callable, Collection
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
        return read_option(self.name, self.parse, value)


def read_option(name: str, parse: Callable[[Any], Any], value: Any) -> Any:
    """`parse(value)`, or an `InputError` that names the option's flag."""
    try:
        return parse(value)
    except (TypeError, ValueError, OverflowError) as error:
        # A repeatable flag that was given once arrives as a tuple, which the user did not type.
        given = value[0] if isinstance(value, tuple) and len(value) == 1 else value
        raise InputError(f"{flag(name)} cannot be {given!r}: {error}.") from None


def option_name(key: str, known: Collection[str], command: str) -> str:
    """The one of `known` that `key` spells in any case, with hyphens or underscores."""
    name = key.strip().lower().replace("-", "_")
    if name not in known:
        close = difflib.get_close_matches(name, known, 1)
        remedy = f"Did you mean {close[0]}?" if close else f"See lunfit {command} --help."
        raise InputError(f"There is no option {key!r}. {remedy}")
    return name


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
