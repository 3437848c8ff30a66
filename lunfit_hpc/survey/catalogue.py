"""A survey's catalogue, checked and turned into one entry for each source."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from lunfit_hpc.core.digests import digest
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.io.tables.columns import missing_column
from lunfit_hpc.io.tables.files import Table, TableSource, read_table
from lunfit_hpc.io.tables.hints import NO_HINTS
from lunfit_hpc.io.tables.option_cells import in_one_unit, option_cells
from lunfit_hpc.survey.periods import PeriodTable
from lunfit_hpc.workflow.fit import check_options
from lunfit_hpc.workflow.options import OPTIONS, FitOptions

# Columns that describe a source, and are copied to the summary. A column that is neither one of
# these nor an option is refused, because it may be a misspelt option.
_CARRIED = re.compile(
    r"(notes?|comments?|remarks?|description|true|name|id|alias|type|class|refs?|references?"
    r"|telescope|survey|date|mjd|raj?|decj?|gl|gb|dm|rm|pdot|p1|dist|distance)(\b|_)"
    r"|.*[ _](err|error|ref)\b",
    re.IGNORECASE,
)
_LONGEST_FILE_NAME = 80  # characters; with a tag and a suffix, still far below the usual 255
_SOURCES_LISTED = 20  # in a warning


@dataclass(frozen=True, slots=True)
class CatalogueEntry:
    """A source, and how it is to be fitted."""

    source: str
    pulses: Path
    options: FitOptions
    file_name: str  # safe in any folder, and unlike that of any other source
    period_from: str | None  # "catalogue", "--period", or the table of periods and its SHA-256
    carried: dict[str, str]  # notes, which go into the summary as they are


def read_catalogue(
    path: TableSource, defaults: FitOptions, periods: Path | None = None
) -> tuple[list[CatalogueEntry], list[Notice]]:
    """The catalogue's sources, and a warning if the table `periods` lacks some of them.

    A source's period is that of its own row, or else that in `periods`, or else the default.
    """
    lookup = PeriodTable(periods) if periods else None
    try:
        return _entries(read_table(path), defaults, lookup)
    except InputError:
        # The flags for tables are meant for the sources' files, but may settle this one as well.
        if defaults.hints == NO_HINTS:
            raise
        return _entries(read_table(path, defaults.hints), defaults, lookup)


def _entries(
    table: Table, defaults: FitOptions, lookup: PeriodTable | None
) -> tuple[list[CatalogueEntry], list[Notice]]:
    source_column, pulses_column, option_columns, carried_columns = _columns(table)
    sources, files = _sources(table, source_column), table.text(pulses_column)
    cells = {
        name: option_cells(table, column, OPTIONS[name].parse)
        for name, column in option_columns.items()
    }
    notes = {column: table.text(column) for column in carried_columns}
    folder = Path(table.path).parent
    entries, unusable = [], []
    for row, (source, file_name) in enumerate(zip(sources, _file_names(sources), strict=True)):
        if not files[row]:
            raise table.fault(
                row, pulses_column, "is missing. Name the file of this source's pulses."
            )
        values = {name: column[row] for name, column in cells.items()}
        period_from = None if values.get("period") is None else "catalogue"
        if lookup and period_from is None:
            try:
                values["period"], period_from = lookup.period_of(source), lookup.version
            except InputError as error:
                unusable.append(f"{source} ({error})")
        try:
            values = in_one_unit(values, option_columns, values.get("unit") or defaults.unit)
            options = defaults.updated(values, folder)
            _check(options)
        except InputError as error:
            raise InputError(f"{table.place(row)}: {source}: {error}") from error
        period_from = period_from or ("--period" if options.period else None)
        carried = {column: texts[row] for column, texts in notes.items()}
        pulses = folder / files[row]
        entries.append(CatalogueEntry(source, pulses, options, file_name, period_from, carried))
    return entries, list(_period_warnings(unusable, defaults))


def _columns(table: Table) -> tuple[str, str, dict[str, str], list[str]]:
    """The columns of names and of files, each option's column, and those carried along."""
    source, pulses = table.find("source", "name"), table.find("pulses")
    if source is None or pulses is None:
        wanted = "source" if source is None else "pulses"
        raise missing_column(table, repr(wanted), "A catalogue needs source and pulses.")
    if not len(table):
        raise InputError(f"{table.path}: has no sources. Add one row for each.")
    options = {name: column for name in OPTIONS if (column := table.find(name))}
    known = {source, pulses, *options.values()}
    others = [column for column in table.value_names if column not in known]
    for column in others:
        if not _CARRIED.match(column):
            close = difflib.get_close_matches(column.lower(), OPTIONS, 1, cutoff=0.7)
            raise InputError(
                f"{table.path}: column {table.names.index(column) + 1}, {column!r}, is no option "
                "of lunfit fit. "
                + (f"Did you mean {close[0]}? " if close else "")
                + f"To carry it into the summary, call it note_{column}."
            )
    return source, pulses, options, others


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


def _check(options: FitOptions) -> None:
    """Refuse options that cannot work.

    Models in a missing file are left unchecked, so that only their own source fails, later.
    """
    found = all(file.is_file() for file in FitOptions(model=options.model).input_files())
    check_options(options if found else replace(options, model=(), prior=()))


def _file_names(sources: Sequence[str]) -> list[str]:
    """A safe file name for each source.

    A name that had to be changed, or that differs from another in case alone, is made unique by a
    tag from its digest. The tag does not depend on the order of the rows.
    """
    plain = [unicodedata.normalize("NFKD", source).replace("−", "-") for source in sources]
    plain = [re.sub(r"[^A-Za-z0-9+._-]+", "_", name).strip("._-") for name in plain]
    uses = Counter(name.lower() for name in sources)
    return [
        name
        if name == source and uses[name.lower()] == 1 and len(name) <= _LONGEST_FILE_NAME
        else f"{name[:_LONGEST_FILE_NAME] or 'source'}~{digest(source)[:12]}"
        for name, source in zip(plain, sources, strict=True)
    ]


def _period_warnings(unusable: Sequence[str], defaults: FitOptions) -> Iterator[Notice]:
    if unusable:
        listed = "; ".join(unusable[:_SOURCES_LISTED]) + "; …" * (len(unusable) > _SOURCES_LISTED)
        outcome = "take --period" if defaults.period else "have no nulling fraction"
        message = (
            f"{len(unusable)} source(s) got no period from the table, and so {outcome}: {listed}. "
            "Give their periods in the catalogue's period column."
        )
        yield Notice("period_not_found", message)
