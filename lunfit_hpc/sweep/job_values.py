"""The kinds of value in a job file: axes of a grid, counts, names, and options of a fit."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from lunfit_hpc.core import limits, parsing
from lunfit_hpc.sweep.toml_sections import Section
from lunfit_hpc.workflow.options import FitOptions


def read_axis(section: Section, key: str, parse: Any) -> tuple[Any, ...]:
    """One value, a list, or `{ from, to, count }` in even steps; with `log`, in even ratios."""
    if isinstance(section.values[key], dict):
        table = section.table(key)
        table.allow_only(("from", "to", "count", "log"))
        if not {"from", "to", "count"} <= set(table.values):
            raise section.error_at(key, f"a range of {key} needs from, to and count.")
        log = table.get("log", parsing.boolean, False)
        ends = [table.get(end, parsing.positive if log else parse) for end in ("from", "to")]
        count = table.get("count", parsing.count)
        with section.errors_at(key):
            require_few(count, f"values of {key}")
        steps = (np.geomspace if log else np.linspace)(ends[0], ends[1], count)
        listed = (
            np.round(steps) if isinstance(parse(1), int) else [float(f"{x:.12g}") for x in steps]
        )
        section = replace(section, values={key: list(listed)})
    values = section.get(key, lambda v: tuple(map(parse, v if isinstance(v, list) else [v])))
    if not values or len(set(values)) < len(values):
        raise section.error_at(
            key, f"give {key} at least one value, and each once. For more, use repeats."
        )
    return values


def require_few(count: int, what: str) -> None:
    """Refuse a job with more sources than one sweep can hold."""
    limits.require_within(count, limits.MAX_GRID_FITS, what, "Split the job into several.")


def whole_number(value: Any) -> int:
    """0 or above. An integer is kept exact, since a seed may be too long for a float."""
    if type(value) is int and value >= 0:
        return value
    return parsing.count(value) if parsing.not_negative(value) else 0


def at_least_one(value: Any) -> float:
    """The factor by which the bound on N exceeds the true N."""
    if parsing.number(value) < 1:
        raise ValueError("the bound must be at least the true N, so give 1 or more")
    return parsing.number(value)


def grid_name(value: Any) -> str:
    """A name that is safe within a file's name."""
    if not re.fullmatch(r"[A-Za-z0-9][\w.+-]{0,59}", str(value), re.ASCII):
        raise ValueError("it goes into file names, so use up to 60 letters, digits and . + - _")
    return str(value)


def with_table(options: FitOptions, table: Section, skip: tuple[str, ...] = ()) -> FitOptions:
    """`options`, overridden by the table's keys but `skip`. Paths are relative to the job file."""
    for key, value in table.values.items():
        if key not in skip:
            with table.errors_at(key):
                options = options.updated({key: value}, table.path.parent)
    return options


def section_with(top: Section, own: Section, *keys: str) -> Section:
    """The top of the file if only that sets any of `keys`, and otherwise the grid's own table."""
    inherits = not any(key in own.values for key in keys)
    return top if inherits and any(key in top.values for key in keys) else own
