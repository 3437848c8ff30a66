"""A survey's catalogue, checked and turned into one entry for each source."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lunfit_hpc.core.digests import digest, is_readable
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.formatting import listed
from lunfit_hpc.io.tables.cells import MISSING
from lunfit_hpc.io.tables.columns import Table
from lunfit_hpc.io.tables.files import TableSource, read_table
from lunfit_hpc.io.tables.hints import NO_HINTS
from lunfit_hpc.io.tables.option_cells import in_one_unit
from lunfit_hpc.raw.run_options import RUN_OPTIONS, SETTLED_BY_THE_DATA, RunOptions
from lunfit_hpc.survey.columns import CatalogueColumns
from lunfit_hpc.survey.patterns import observations_in
from lunfit_hpc.survey.periods import PeriodTable
from lunfit_hpc.workflow.fingerprints import model_files
from lunfit_hpc.workflow.fit import check_options
from lunfit_hpc.workflow.options import FitOptions

_LONGEST_FILE_NAME = 80  # characters; with a tag and a suffix, still far below the usual 255


@dataclass(frozen=True, slots=True)
class Observed:
    """A source's raw data or pulse stacks, and how they are to be treated."""

    names: tuple[str, ...]
    options: RunOptions
    own_options: tuple[str, ...]  # those that its row gives, and not the flags

    def are_raw(self) -> bool:
        """Whether the files are raw data, rather than stacks or energies. This opens them."""
        from lunfit_hpc.raw.nulling import are_raw

        nulling = self.options.nulling
        return are_raw(self.names, named_columns=bool(nulling.on_column or nulling.off_column))

    def for_stacks(self) -> RunOptions:
        """The options without a mask or span from the flags, which are meant for raw data."""
        if {"mask", "masks", "start", "end"} & set(self.own_options):
            return self.options
        return replace(self.options, raw=replace(self.options.raw, masks=(), start=0.0, end=None))


@dataclass(frozen=True, slots=True)
class CatalogueEntry:
    """A source, and how it is to be fitted. It has either `pulses` or `observed`."""

    source: str
    pulses: Path | None
    observed: Observed | None
    options: FitOptions
    file_name: str  # safe in any folder, and unlike that of any other source
    as_listed: str  # its cell of pulses or observations
    period_from: str | None  # "catalogue", "--period", or the table of periods and its SHA-256
    carried: dict[str, str]  # notes, which go into the summary as they are


def read_catalogue(
    path: TableSource, defaults: RunOptions, periods: Path | None = None
) -> tuple[list[CatalogueEntry], list[Notice]]:
    """The catalogue's sources, and a warning if the table `periods` lacks some of them.

    A source's period is that of its own row, or else that in `periods`, or else the default.
    """
    lookup = PeriodTable(periods) if periods else None
    try:
        return _entries(read_table(path), defaults, lookup)
    except InputError:
        # The flags for tables are meant for the sources' files, but may settle this one as well.
        if defaults.fit.hints == NO_HINTS:
            raise
        return _entries(read_table(path, defaults.fit.hints), defaults, lookup)


def _entries(
    table: Table, defaults: RunOptions, lookup: PeriodTable | None
) -> tuple[list[CatalogueEntry], list[Notice]]:
    columns = CatalogueColumns.of(table)
    sources, cells = _sources(table, columns.source), columns.option_values(table)
    notes = {column: table.text(column) for column in columns.carried}
    folder = Path(table.path).parent
    entries, unusable = [], []
    rows = zip(sources, _file_names(sources), _data_cells(table, columns), strict=True)
    for row, (source, file_name, (is_table, files)) in enumerate(rows):
        values = {name: column[row] for name, column in cells.items() if column[row] is not None}
        period_from = "catalogue" if "period" in values else None
        if lookup and period_from is None:
            try:
                values["period"], period_from = lookup.period_of(source), lookup.version
            except InputError as error:
                unusable.append(f"{source} ({error})")
        try:
            values = in_one_unit(values, columns.options, values.get("unit") or defaults.fit.unit)
            observed = None if is_table else _observed(files, values, defaults, folder)
            options = observed.options.fit if observed else _for_table(values, defaults, folder)
        except InputError as error:
            raise InputError(f"{table.place(row)}: {source}: {error}") from error
        period_from = period_from or ("--period" if options.period else None)
        carried = {column: texts[row] for column, texts in notes.items()}
        pulses = folder / files if is_table else None
        entries.append(
            CatalogueEntry(
                source, pulses, observed, options, file_name, files, period_from, carried
            )
        )
    return entries, list(_period_warnings(unusable, defaults.fit))


def _sources(table: Table, column: str) -> list[str]:
    sources, first_rows = table.text(column), dict[str, int]()
    for row, source in enumerate(sources):
        if not source:
            raise table.fault(row, column, "is missing. Name the source, or remove the row.")
        if (first := first_rows.setdefault(source, row)) != row:
            raise InputError(
                f"{table.place(row)}: duplicate source {source!r}, first listed at "
                f"{table.place(first)}. Rename or remove one."
            )
    return sources


def _data_cells(table: Table, columns: CatalogueColumns) -> Iterator[tuple[bool, str]]:
    """For each row, whether its data are a table of pulses, and the cell that names them."""
    names = [name for name in (columns.pulses, *columns.observations) if name]
    for row, texts in enumerate(zip(*map(table.text, names), strict=True)):
        cells = dict(zip(names, texts, strict=True))
        # Beside a filled cell, `-` or `NaN` is a blank.
        filled = [name for name in names if cells[name].lower() not in MISSING]
        filled = filled or [name for name in names if cells[name] and len(names) == 1]
        if not filled:
            what = " or ".join(names) if columns.observations else "pulses"
            raise table.fault(row, names[0], f"is missing. Name the file of this source's {what}.")
        if len(filled) > 1:
            raise table.fault(row, filled[1], f"stands beside {filled[0]}. Give only one of them.")
        yield filled[0] == columns.pulses, cells[filled[0]]


def _for_table(values: Mapping[str, Any], defaults: RunOptions, folder: Path) -> FitOptions:
    # A DM describes any source, but a mask or a count of injections would go unheeded.
    if misplaced := [name for name in values if name in RUN_OPTIONS and name != "dm"]:
        raise InputError(f"{misplaced[0]} is for observations, not for pulses. Leave it blank.")
    options = defaults.fit.updated({k: v for k, v in values.items() if k != "dm"}, folder)
    check_options(_checkable(options))
    return options


def _observed(cell: str, values: Mapping[str, Any], defaults: RunOptions, folder: Path) -> Observed:
    if misplaced := [name for name in values if name in SETTLED_BY_THE_DATA]:
        raise InputError(
            f"{misplaced[0]} is for a table of pulses. Observations settle it themselves: leave it "
            "blank."
        )
    options = defaults.updated(values, folder)
    options = replace(options, fit=options.fit_options(None))
    replace(options, fit=_checkable(options.fit)).check()
    return Observed(observations_in(cell, folder), options, tuple(values))


def _checkable(options: FitOptions) -> FitOptions:
    """Models in a missing file are left unchecked, so that only their own source fails, later."""
    found = all(map(is_readable, model_files(options)))
    return options if found else replace(options, model=(), prior=())


def file_names_of(source: str) -> tuple[str, str]:
    """The two names that a source's files can have: its own, and one that is safe and tagged."""
    plain = unicodedata.normalize("NFKD", source).replace("−", "-")
    plain = re.sub(r"[^A-Za-z0-9+._-]+", "_", plain).strip("._-")
    tagged = f"{plain[:_LONGEST_FILE_NAME] or 'source'}~{digest(source)[:12]}"
    return source if plain == source and len(plain) <= _LONGEST_FILE_NAME else tagged, tagged


def _file_names(sources: Sequence[str]) -> list[str]:
    """A safe file name for each source.

    A name that had to be changed, or that differs from another in case alone, is made unique by a
    tag from its digest. The tag does not depend on the order of the rows.
    """
    uses = Counter(source.lower() for source in sources)
    return [file_names_of(source)[uses[source.lower()] > 1] for source in sources]


def _period_warnings(unusable: Sequence[str], defaults: FitOptions) -> Iterator[Notice]:
    if unusable:
        outcome = "take --period" if defaults.period else "have no nulling fraction"
        message = (
            f"{len(unusable)} source(s) got no period from the table, and so {outcome}: "
            f"{listed(unusable)}. Give their periods in the catalogue's period column."
        )
        yield Notice("period_not_found", message)
