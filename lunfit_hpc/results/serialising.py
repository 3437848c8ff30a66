"""Records as JSON and back. A record's fields, in their order, are the keys."""

import functools
import types
import typing
from collections.abc import Mapping
from dataclasses import field, fields, is_dataclass
from typing import Any

from lunfit_hpc.core.errors import Notice


def json_key(key: str | None, **arguments: Any) -> Any:
    """A field that has another name in JSON; or, with None, one that is left out of it."""
    return field(metadata={"json": key}, repr=key is not None, **arguments)


def to_json(value: Any) -> Any:
    """A record as dictionaries, lists, text and numbers."""
    if value is None or isinstance(value, str | float | int):
        return value
    if isinstance(value, Notice):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {key: to_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(each) for each in value]
    record: Any = type(value)
    document = {key: to_json(getattr(value, name)) for name, key, _ in _keys(record)}
    for name in _only_if_set(record):
        if document[name] is None:
            del document[name]
    return document


def from_json(kind: Any, value: Any, **others: Any) -> Any:
    """A value of the type `kind`. `others` are fields of a record that the JSON does not give."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if value is None:
        return None
    if origin in (types.UnionType, typing.Union):  # always `X | None`
        return from_json(arguments[0], value)
    if origin is Mapping:
        return {key: from_json(arguments[1], each) for key, each in value.items()}
    if origin is list:
        return [from_json(arguments[0], each) for each in value]
    if not (isinstance(kind, type) and is_dataclass(kind)):
        return value
    given = {
        name: from_json(hint, value[key])
        for name, key, hint in _keys(kind)
        if key in value and name not in others
    }
    return kind(**given, **others)


@functools.cache
def _only_if_set(record: Any) -> list[str]:
    return [entry.name for entry in fields(record) if entry.metadata.get("only_if_set")]


@functools.cache
def _keys(record: Any) -> list[tuple[str, str, Any]]:
    """The name, the key and the type of each field that stands in JSON."""
    hints = typing.get_type_hints(record)
    keys = {entry.name: entry.metadata.get("json", entry.name) for entry in fields(record)}
    return [(name, key, hints[name]) for name, key in keys.items() if key is not None]
