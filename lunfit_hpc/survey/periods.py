"""Rotation periods, looked up by name in a local catalogue such as the RRATalog or ATNF's."""

import re
import unicodedata
from collections import defaultdict
from pathlib import Path

from lunfit_hpc.core import parsing
from lunfit_hpc.core.digests import file_digest
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.columns import missing_column
from lunfit_hpc.io.tables.files import read_table
from lunfit_hpc.io.tables.option_cells import option_cells

_NAME_COLUMNS = ("name", "source", "psrj", "jname", "psr", "psrb", "bname", "pulsar")
_PERIOD_COLUMNS = ("period", "period_val", "p0", "period_s", "p")


class PeriodTable:
    """A table of periods. The summary cites it by `version`: its name and part of its SHA-256."""

    def __init__(self, path: Path) -> None:
        self._table = table = read_table(path)
        names = {column for alias in _NAME_COLUMNS if (column := table.find(alias))}
        period = table.find(*_PERIOD_COLUMNS)
        if not names or period is None:
            wanted = "of periods" if names else "of names"
            raise missing_column(table, wanted, "Call the columns name and period.")
        self.version = f"{path.name} sha256:{file_digest(path)}"
        self._cells = option_cells(table, period, parsing.duration)
        self._rows: dict[str, set[int]] = defaultdict(set)
        for column in names:
            for row, name in enumerate(table.labels(column)):
                self._rows[_comparable(name)].add(row)

    def period_of(self, source: str) -> float:
        """The period in seconds, or an `InputError` that says why there is none."""
        rows = sorted(self._rows.get(_comparable(source), ()))
        if not rows:
            raise InputError(f"{self._table.path} does not list it")
        periods = set()
        for row in rows:
            if self._cells[row] is None:
                raise InputError(f"{self._table.place(row)} gives it no period")
            try:
                periods.add(parsing.duration(self._cells[row]))
            except ValueError:
                place = self._table.place(row)
                raise InputError(f"{place} gives its period as {self._cells[row]!r}") from None
        if len(periods) > 1:
            raise InputError(f"{' and '.join(map(self._table.place, rows))} disagree on its period")
        return periods.pop()


def _comparable(name: str) -> str:
    """A name reduced so that, for instance, `PSR J1559−5545` and `j1559-5545` are equal."""
    plain = re.sub("[−–—‐‑]", "-", unicodedata.normalize("NFKC", name)).casefold()
    return re.sub(r"^(psr|rrat)[\s_]*|\s", "", plain.strip())
