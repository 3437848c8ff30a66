"""`--where` and `--merge-by`: which rows of a table count, and which of them are one pulse."""

import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lunfit_hpc.core.conditions import Condition, column_names, conditions, parse_condition
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.formatting import listed
from lunfit_hpc.core.options import read_option
from lunfit_hpc.core.records import RowCounts, RowStep
from lunfit_hpc.io.tables import cells
from lunfit_hpc.io.tables.columns import Table, choose_column, flag_value
from lunfit_hpc.io.tables.keys import distinct_if_few, first_alike, first_equal, numbered
from lunfit_kernels.arrays import Flags, Floats, Integers

Texts = str | Sequence[str] | None
_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "=": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le,
    ">": operator.gt, ">=": operator.ge,
}  # fmt: skip
# Dates and times of day in this form are in order when they are in alphabetical order.
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?|\d\d:\d\d.*")
_VALUES_SHOWN = 8


@dataclass(frozen=True, eq=False)
class ChosenRows:
    """The rows that passed `--where`, and how `--merge-by` joins them.

    Its methods take an array with an element for each row of `table`, and return one with an
    element for each pulse, in the order of the pulses' first rows.
    """

    table: Table
    kept: Integers  # the position of each row of `table` in the whole table
    counts: RowCounts
    warnings: tuple[Notice, ...] = ()
    pulse: Integers | None = None  # for each row, the pulse that it is part of; None if unmerged

    def total(self, values: Floats) -> Floats:
        """The sum over each pulse's rows."""
        if self.pulse is None:
            return values
        return np.bincount(self.pulse, values, self.counts.kept).astype(float)

    def largest(self, values: Floats) -> Floats:
        """The largest of each pulse's values; NaN only if all are."""
        if self.pulse is None:
            return values
        largest = np.full(self.counts.kept, np.nan)
        np.fmax.at(largest, self.pulse, values)
        return largest

    def smallest(self, values: Floats) -> Floats:
        """The smallest, likewise."""
        return values if self.pulse is None else -self.largest(-values)

    def brightest(self, values: Floats) -> Integers:
        """The row that has each pulse's largest value; of equals, the first."""
        if self.pulse is None:
            return np.arange(len(values))
        rows = np.flatnonzero(~(values < self.largest(values)[self.pulse]))
        first = np.full(self.counts.kept, len(values))
        np.minimum.at(first, self.pulse[rows], rows)
        return first


def choose_rows(
    table: Table,
    where: Texts = None,
    merge_by: Texts = None,
    *,
    may_keep_none: bool = False,
) -> ChosenRows:
    """Apply each condition in turn, and then find the rows that have the same key."""
    read, kept, steps = len(table), np.arange(len(table)), []
    warnings: list[Notice] = []
    for text in () if where is None else read_option("where", conditions, where):
        condition = parse_condition(text)
        name = choose_column(table, condition.column, f"--where {text!r}")
        passed, notices = _passing(table, name, condition, text)
        if len(table) and not (may_keep_none or passed.any()):
            raise _keeps_no_row(table, name, text, after_others=len(table) < read)
        steps.append(RowStep("where", text, len(table) - int(passed.sum())))
        warnings += notices
        if not passed.all():
            table, kept = table.subset(np.flatnonzero(passed)), kept[passed]
    chosen = ChosenRows(table, kept, RowCounts(read, steps, len(table)), tuple(warnings))
    keys = () if merge_by is None else read_option("merge_by", column_names, merge_by)
    return _merged(chosen, _key_columns(table, keys)) if keys else chosen


def choose_rows_of_all(tables: Sequence[Table], where: Texts, merge_by: Texts) -> list[ChosenRows]:
    """`choose_rows` for tables that belong together, of which some may keep no row."""
    chosen = [choose_rows(table, where, merge_by, may_keep_none=True) for table in tables]
    if not any(rows.counts.kept for rows in chosen):
        for table in tables:
            choose_rows(table, where)  # which says what the column holds
    return chosen


def all_counts(
    chosen: Sequence[ChosenRows], rule: str
) -> tuple[RowCounts | None, tuple[Notice, ...]]:
    """The counts and the warnings of several tables together. `rule` combined their merged rows."""
    counts = [rows.counts.combined_by(rule) for rows in chosen]
    warnings = tuple(notice for rows in chosen for notice in rows.warnings)
    return sum(counts[1:], counts[0]) if counts else None, warnings


def _passing(
    table: Table, name: str, condition: Condition, text: str
) -> tuple[Flags, list[Notice]]:
    """Which rows pass, and warnings of those that failed only for want of a value."""
    distinct, index = distinct_if_few(table, name)
    if not condition.value:
        blank = distinct.blanks(name)[index]
        return (blank if condition.operator == "=" else ~blank | condition.or_blank), []
    passed, blank = _compare(distinct, name, condition, text)
    is_limit = np.flatnonzero(_limits(distinct, name, blank)[index])
    passed, blank, notices = passed[index], blank[index], []
    if is_limit.size:
        blank[is_limit] = False
        message = (
            f"--where {text!r} left out {len(is_limit):,} row(s) whose {name} is only a limit, "
            f"first at {table.place(is_limit[0])}. If they are pulses, N is too low and the "
            "luminosity function is biased: remove the signs to take the limits as values."
        )
        notices.append(Notice("rows_without_value", message))
    notices += _near_misses(distinct, name, condition, text)
    if condition.or_blank:
        return passed | blank, notices
    if condition.operator == "!=" and blank.any():
        message = (
            f"--where {text!r} also left out {int(blank.sum()):,} row(s) whose {name} is blank. "
            f"To keep them, give --where {text + ' or blank'!r}."
        )
        notices.append(Notice("rows_without_value", message))
    return passed, notices


def _near_misses(table: Table, name: str, condition: Condition, text: str) -> list[Notice]:
    """Text is compared exactly, which leaves `RFI` in after `flag != rfi` or `flag != rfi,edge`."""
    value = condition.value
    if condition.operator not in ("=", "!=") or condition.quoted or flag_value(value) is not None:
        return []
    labels = set(table.labels(name)) if isinstance(table.column(name), list) else set()
    meant = {value} if value in labels else {value, *re.split(r"\s*[,|]\s*", value)}
    wanted = {each.casefold() for each in meant}
    starts = tuple(each[:-1] for each in wanted if each.endswith("*") and each != "*")
    near = sorted(
        label
        for label in labels - {value}
        if label.casefold() in wanted or label.casefold().startswith(starts)
    )
    if not near:
        return []
    message = (
        f"--where {text!r} compares the exact text, so it "
        f"{'left out' if condition.operator == '=' else 'kept'} the rows whose {name} is "
        f"{' or '.join(near[:_VALUES_SHOWN])}. If that was not meant, correct the table or give a "
        "condition for each value; if it was, put the value in quotes."
    )
    return [Notice("similar_values", message)]


def _compare(table: Table, name: str, condition: Condition, text: str) -> tuple[Flags, Flags]:
    """Which cells pass, and which have no value: as numbers if they are, or else as text."""
    compare, value = _COMPARISONS[condition.operator], condition.value
    ordered, column = condition.operator not in ("=", "!="), table.column(name)
    is_text = isinstance(column, list)
    number = cells.to_number(cells.tidy(value), ".") if "," not in value else None
    if number is not None and (ordered or not (condition.quoted and is_text)):
        try:
            values = table.values(name, allow_limits=True)
        except InputError:
            if ordered:
                raise
        else:
            blank = np.isnan(values)
            if isinstance(column, list):
                return compare(values, number) & ~blank, blank
            # In the column's own type, a float32's 0.1 equals 0.1, and a long integer is exact.
            whole = column.dtype.kind in "iu" and value.isdecimal()
            return compare(column, int(value) if whole else number) & ~blank, blank
    labels, blank = table.labels(name), table.blanks(name)
    if _DATE.fullmatch(value):
        for row, label in enumerate(labels if ordered else ()):
            if not (blank[row] or _DATE.fullmatch(label)):
                raise table.fault(
                    row, name, f"is not a date or time like that of --where {text!r}."
                )
        value = value.replace("T", " ")
        starts = (label[: len(value)].replace("T", " ") for label in labels)
        return np.array([compare(start, value) for start in starts], bool) & ~blank, blank
    if ordered:
        raise InputError(
            f"--where cannot be {text!r}: {condition.operator} needs a number, with a decimal "
            "point and in the column's own unit, or a date such as 2021-09-27."
        )
    equal = np.fromiter(map(value.__eq__, labels), bool, len(labels))
    if (wanted := flag_value(value)) in (0, 1) and not condition.quoted:
        meanings = {label: flag_value(label) for label in set(labels)}
        if all(each in (0, 1) or cells.is_missing(label) for label, each in meanings.items()):
            equal = np.array([meanings[label] == wanted for label in labels], dtype=bool)
    # A mark such as * or "none" usually means that there is no value, but may be asked for.
    blank &= ~equal
    return (equal if condition.operator == "=" else ~equal & ~blank), blank


def _limits(table: Table, name: str, without_value: Flags) -> Flags:
    column, is_limit = table.column(name), np.zeros_like(without_value)
    if isinstance(column, list):
        held = [column[row] for row in np.flatnonzero(without_value).tolist()]
        limits = {cell for cell in set(held) if cells.is_limit(cells.tidy(cell))}
        is_limit[without_value] = [cell in limits for cell in held]
    return is_limit


def _keeps_no_row(table: Table, name: str, text: str, after_others: bool) -> InputError:
    try:
        values = table.values(name, allow_limits=True)
        values = values[~np.isnan(values)]
        found = f"runs from {values.min():.8g} to {values.max():.8g}" if values.size else "is blank"
    except InputError:
        labels = [label[:40] or "blanks" for label in dict.fromkeys(table.labels(name))]
        found = f"holds {listed(labels, _VALUES_SHOWN, ', ')}"
    among = f"the {len(table):,} rows" + " that the conditions before it leave" * after_others
    remedy = "Correct the condition."
    if table.blanks(name).any():
        remedy = f"A blank cell fails every test, unless you give --where {text + ' or blank'!r}."
    return InputError(
        f"{table.path}: --where {text!r} keeps no row. In {among}, {name} {found}. {remedy}"
    )


def _key_columns(table: Table, keys: Sequence[str]) -> list[str]:
    """A key that is no column's name may be a list of them, with commas."""
    names = []
    for key in keys:
        is_list = "," in key and key not in table.names
        parts = key.split(",") if is_list else [key]
        names += [choose_column(table, part, "--merge-by") for part in parts]
    return list(dict.fromkeys(names))


def _merged(chosen: ChosenRows, names: list[str]) -> ChosenRows:
    table, rows = chosen.table, np.arange(len(chosen.table))
    first, blank = first_alike(table, names[0])
    for name in names[1:]:
        other, also_blank = first_alike(table, name)
        first, blank = first_equal(first * len(rows) + other), blank | also_blank
    first[blank] = rows[blank]
    leads, pulse = numbered(first)
    step = RowStep("merge_by", ", ".join(names), len(rows) - len(leads))
    warnings = chosen.warnings
    if blank.any():
        message = (
            f"{int(blank.sum()):,} row(s) have no {' or no '.join(names)}, first at "
            f"{table.place(int(blank.argmax()))}, so each counts alone. If they continue the row "
            "above, fill in its value."
        )
        warnings += (Notice("rows_without_value", message),)
    counts = RowCounts(chosen.counts.read, [*chosen.counts.steps, step], len(leads))
    return replace(chosen, counts=counts, warnings=warnings, pulse=pulse)
