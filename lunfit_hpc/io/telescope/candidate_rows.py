"""`--where` and `--merge-by` for files of candidates."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.records import RowCounts
from lunfit_hpc.io.tables.files import read_table
from lunfit_hpc.io.tables.hints import TableHints
from lunfit_hpc.io.tables.rows import ChosenRows, Texts, all_counts, choose_rows_of_all
from lunfit_hpc.io.telescope.candidates import (
    CandidateTable,
    candidates_in,
    is_empty,
    read_candidates,
)


class ChosenCandidates(NamedTuple):
    """The candidates of each file, and what became of all the files' rows."""

    tables: list[CandidateTable]
    rows: RowCounts | None = None  # None if no row was to be removed
    warnings: tuple[Notice, ...] = ()


def read_chosen_candidates(
    paths: Sequence[Path], hints: TableHints, where: Texts, merge_by: Texts
) -> ChosenCandidates:
    """The candidates that pass `where`. Of a file's rows that are merged, the brightest is kept."""
    if not (where or merge_by):
        return ChosenCandidates([read_candidates(path, hints) for path in paths])
    filled = [path for path in paths if not is_empty(path)]
    chosen = choose_rows_of_all([read_table(path, hints) for path in filled], where, merge_by)
    kept = {path: _candidates(rows) for path, rows in zip(filled, chosen, strict=True)}
    tables = [kept[path] if path in kept else read_candidates(path, hints) for path in paths]
    return ChosenCandidates(tables, *all_counts(chosen, "largest"))


def _candidates(rows: ChosenRows) -> CandidateTable:
    table = rows.table
    if not len(table):
        return CandidateTable(str(table.path), np.empty(0), np.empty(0), np.empty(0))
    found = candidates_in(table)
    if rows.pulse is None:
        return found
    if len(found.snr) < len(table):
        raise InputError(f"{table.path}: has rejected candidates. Add --where 'label = 1'.")
    return candidates_in(table.subset(rows.brightest(found.snr)))
