"""Which rows of a table have the same value in a column, found quickly for millions of rows.

Rows that are alike are known by the position of the first of them.
"""

import re
from itertools import count

import numpy as np

from lunfit_hpc.io.tables.cells import BLANKS
from lunfit_hpc.io.tables.columns import Table
from lunfit_kernels.arrays import Flags, Integers

_SAMPLE = 5000  # rows, by which a column is judged to hold few different values
_WORD = 8  # bytes of text that one integer holds


def first_alike(table: Table, name: str) -> tuple[Integers, Flags]:
    """For each row, the first that has the same value; and which rows have none.

    Text is compared as text, since burst 1.10 is not burst 1.1. But 7.0 is 7.
    """
    column = table.column(name)
    if not isinstance(column, list):
        return first_equal(column), table.blanks(name)
    if not _has_few_values(column) and (packed := _as_integers(column)) is not None:
        blanks = [int.from_bytes(mark.encode(), "little") for mark in BLANKS]
        return first_equal(packed), np.isin(packed, np.array(blanks, dtype=np.uint64))
    first, seen = _first_same(column)
    if not _is_plain("\r".join(seen)):
        leads, index = numbered(first)
        labels = "\r".join(label.replace("\r", "\n") for label in table.subset(leads).labels(name))
        alike, seen = _first_same(re.sub(r"\.0+(e0)?(?=\r|\Z)", "", labels).split("\r"))
        first = leads[alike[index]]
        seen = {mark: leads[seen[mark]] for mark in BLANKS if mark in seen}
    return first, np.isin(first, [seen[mark] for mark in BLANKS if mark in seen])


def first_equal(values: np.ndarray) -> Integers:
    """For each number, the position of the first that equals it."""
    if not len(values):
        return np.empty(0, dtype=np.int64)
    order = np.argsort(values)
    ordered = values[order]
    starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
    first = np.empty_like(order)
    first[order] = np.repeat(np.minimum.reduceat(order, starts), np.diff(starts, append=len(order)))
    return first


def numbered(first: Integers) -> tuple[Integers, Integers]:
    """The rows that are the first of their kind, and the number of each row's kind."""
    is_first = first == np.arange(len(first))
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[first]


def distinct_if_few(table: Table, name: str) -> tuple[Table, Integers | slice]:
    """A row for each different cell, and which of these each row is, where that saves time."""
    column = table.column(name)
    if not (isinstance(column, list) and _has_few_values(column)):
        return table, slice(None)
    leads, index = numbered(_first_same(column)[0])
    return table.subset(leads), index


def _has_few_values(column: list[str]) -> bool:
    sample = column[:: len(column) // _SAMPLE + 1]
    return 2 * len(set(sample)) <= len(sample)


def _is_plain(joined: str) -> bool:
    """Whether cells that differ as they stand differ in value too."""
    return joined.isascii() and not any(sign in joined for sign in (".0", " ", "\t", "\0"))


def _first_same(column: list[str]) -> tuple[Integers, dict[str, int]]:
    """The first row that has the same cell: for each row, and for each different cell."""
    seen: dict[str, int] = {}
    return np.fromiter(map(seen.setdefault, column, count()), np.int64, len(column)), seen


def _as_integers(column: list[str]) -> np.ndarray | None:
    """The bytes of each cell as one integer, since sorting those beats hashing text.

    None if a cell is too long for that, or needs tidying.
    """
    if not _is_plain(joined := "\r".join(column)):
        return None
    content = joined.encode() + b"\r" + bytes(_WORD)
    ends = np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\r"))
    lengths = np.diff(ends, prepend=-1) - 1
    if len(ends) != len(column) or lengths.max() > _WORD:
        return None
    # The eight bytes from each position on, of which those beyond the cell are then cleared.
    words = np.ndarray(len(content) - _WORD, "<u8", content, strides=(1,))
    masks = np.array([256**length - 1 for length in range(_WORD + 1)], dtype=np.uint64)
    return words[ends - lengths] & masks[lengths]
