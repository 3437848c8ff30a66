"""Reading a survey's summary table, whichever release wrote it."""

import csv
import math
from collections.abc import Collection
from pathlib import Path

from lunfit_hpc.io.tables.columns import Table
from lunfit_hpc.results.estimate import kind_stated
from lunfit_hpc.results.intervals import Bounds
from lunfit_hpc.results.records import Limits


def read_own_summary(path: Path, names: Collection[str]) -> Table:
    """Some columns of a summary that was just written. The others never fill the memory."""
    with path.open(encoding="utf-8", newline="") as stream:
        rows = csv.reader(stream)
        places = {name: place for place, name in enumerate(next(rows)) if name in names}
        cells = [[row[place] for place in places.values()] for row in rows]
    return Table(path, list(places), [list(column) for column in zip(*cells, strict=True)])


def estimate_kinds(summary: Table) -> list[str]:
    """The kind of each source's estimate; blank for a source that failed.

    A table of version 1.0 has no such column, and there the verdict says which kind it stated.
    """
    if "kind" in summary.names:
        return summary.text("kind")
    ends = [f"{name}_at_{end}" for name in ("N", "nulling_fraction") for end in ("least", "most")]
    limits = (summary.numbers(column, allow_blank=True).tolist() for column in ends)
    return [
        verdict and kind_stated(verdict, _limits(*values))
        for verdict, *values in zip(summary.text("verdict"), *limits, strict=True)
    ]


def _limits(fewest: float, most: float, least_nulling: float, most_nulling: float) -> Limits:
    nulling = None if math.isnan(most_nulling) else Bounds(least_nulling, most_nulling)
    return Limits(Bounds(fewest, most), nulling)
