"""The reference is generated from the docstrings, so they must name every argument and field."""

import inspect
import re
import typing

import pytest

import lunfit_hpc

EXPORTED = [getattr(lunfit_hpc, name) for name in lunfit_hpc.__all__]
FUNCTIONS = [each for each in EXPORTED if inspect.isfunction(each)]


def entries(documented):
    """The names that head the entries of a numpydoc section."""
    lines = inspect.cleandoc(documented.__doc__ or "").splitlines()
    heads = [line for line in lines if re.fullmatch(r"\**\w+(, \**\w+)*", line)]
    return set(re.findall(r"\w+", " ".join(heads)))


def public_fields(record):
    hints = typing.get_type_hints(record)
    return {name: hint for name, hint in hints.items() if not name.startswith("_")}


def records_within(hints, found):
    """Add to `found` the package's classes in these types, and those in their fields."""
    for hint in hints:
        records_within(typing.get_args(hint), found)
        if inspect.isclass(hint) and hint.__module__.startswith("lunfit") and hint not in found:
            found.append(hint)
            records_within(public_fields(hint).values(), found)
    return found


RETURNED = [typing.get_type_hints(function)["return"] for function in FUNCTIONS]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_function_documents_its_arguments_and_its_value(function):
    assert {*inspect.signature(function).parameters, "Returns"} - entries(function) == set()


@pytest.mark.parametrize("record", records_within([*EXPORTED, *RETURNED], []))
def test_a_record_documents_every_field(record):
    assert set(public_fields(record)).difference(*map(entries, record.__mro__)) == set()
