"""Tables that a library reads: .xlsx, NumPy arrays, FITS, ECSV, VOTable and journals' tables."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core import limits
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.cells import looks_numeric
from lunfit_hpc.io.tables.columns import Table
from lunfit_hpc.io.tables.header import (
    HEADER_SEARCH_ROWS,
    Row,
    find_header,
    refuse_totals,
    usual_decimal,
)
from lunfit_hpc.io.tables.hints import TableHints, choose_sheet
from lunfit_hpc.io.tables.memory import as_column, from_memory
from lunfit_hpc.io.tables.names import is_known


@contextmanager
def _reading(path: str | Path, kind: str) -> Iterator[None]:
    """Make any exception an `InputError`: on a damaged file the libraries raise every type."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{path}: cannot be read as {kind} ({cause}). Save it again, or as CSV."
        ) from error


def read_workbook(content: bytes, path: str | Path, hints: TableHints) -> Table:
    """The only worksheet of an .xlsx file that holds data, or the one named."""
    import openpyxl

    with _reading(path, "an .xlsx workbook"):
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
        limits.require_bytes(unpacked, path)
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if hints.sheet is None:
            sheets = {name: sheet for name, sheet in sheets.items() if any(_sheet_rows(sheet))}
            sheets = {name: each for name, each in sheets.items() if _holds_data(each)} or sheets
        rows = list(_sheet_rows(choose_sheet(sheets, hints.sheet, path, "sheet")))
    data = [row for row in rows if not row.commented]
    if not data:
        raise InputError(f"{path}: the sheet is empty. Choose another with --sheet.")
    width = max(len(row.cells) for row in rows)
    limits.require_columns(width, path)
    for row in rows:
        row.cells.extend([""] * (width - len(row.cells)))
    head = [row for row in rows if row.line <= data[:HEADER_SEARCH_ROWS][-1].line]
    header = find_header(head, width, hints.header, path)
    body = [row for row in data if row.line > header.data_after]
    if body:
        refuse_totals(body[-1], path)
    columns = [[row.cells[index] for row in body] for index in range(width)]
    lines, decimal = [row.line for row in body], usual_decimal(head)
    return Table(path, header.names, columns, lines, decimal=hints.decimal, usual_decimal=decimal)


def _holds_data(sheet: Any) -> bool:
    """Whether a sheet is more than notes: it has numbers in several rows, or column names."""
    head = [row.cells for row in islice(_sheet_rows(sheet), HEADER_SEARCH_ROWS)]
    named = any(2 * sum(map(is_known, cells)) > len(cells) for cells in head)
    return named or sum(any(map(looks_numeric, cells)) for cells in head) > 1


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some writers state too small a range, which would lose rows
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        # As text, 1.234 could also mean 1,234. Written as 1.234e0 it is read one way only.
        cells = [
            f"{value!r}e0" if isinstance(value, float) and f"{value:.3f}" == repr(value) else value
            for value in values
        ]
        cells = ["" if cell is None else str(cell).strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            commented = cells[0].startswith("# ")
            yield Row(line, [cells[0].removeprefix("# "), *cells[1:]], commented)


def read_array(content: bytes, path: str | Path) -> Table:
    """An .npy file: a list, rows by columns, or records with named fields."""
    with _reading(path, "a NumPy array"):
        array = np.load(io.BytesIO(content), allow_pickle=False)
        if array.dtype.names and array.ndim == 1:
            return from_memory(array, path)
        if array.ndim == 2 and len(array) == 1 and array.size > 3:  # a row vector
            array = array.T
        if array.ndim not in (1, 2) or array.dtype.names or 0 in array.shape[1:]:
            raise InputError(f"{path}: has shape {array.shape}. Save a list, or rows by columns.")
        columns = array.T if array.ndim == 2 else array[None]
        limits.require_rows(len(array), path)
        limits.require_columns(len(columns), path)
        return Table(path, None, [as_column(column) for column in columns])


def read_fits(content: bytes, path: str | Path, hints: TableHints) -> Table:
    """The only table of a FITS file, or the one named."""
    from astropy.io import fits
    from astropy.table import Table as AstropyTable

    with _reading(path, "a FITS table"), fits.open(io.BytesIO(content)) as units:
        tables: dict[str, Any] = {}
        for unit in units:
            if isinstance(unit, fits.BinTableHDU | fits.TableHDU):
                named = unit.name and unit.name not in tables
                tables[unit.name if named else str(len(tables) + 1)] = unit
        if "SUBINT" in tables:
            raise InputError(f"{path}: is raw PSRFITS data, not a table. Try `lunfit run`.")
        chosen = choose_sheet(tables, hints.sheet, path, "table")
        limits.require_rows(chosen.header["NAXIS2"], path)
        return from_memory(AstropyTable.read(chosen), path)


def astropy_format(text: str) -> str | None:
    """Astropy's name for a text format that describes its own columns."""
    head = text[:20_000].lstrip()
    if head.startswith("# %ECSV"):
        return "ascii.ecsv"
    if "Byte-by-byte Description" in head and not head.startswith("#"):
        return "ascii.mrt"
    if head.startswith("<") and "<VOTABLE" in head:
        return "votable"
    if re.match(r"(\\.*\n)*(\|.*\n)+ +[^|\s]", head):
        return "ascii.ipac"
    return None


def read_described(text: str, path: str | Path, file_format: str) -> Table:
    """A table in one of the formats that `astropy_format` names."""
    from astropy.table import Table as AstropyTable

    limits.require_rows(text.count("\n"), path)
    source = io.BytesIO(text.encode()) if file_format == "votable" else text.strip("\n").split("\n")
    with _reading(path, file_format.removeprefix("ascii.").upper()):
        return from_memory(AstropyTable.read(source, format=file_format), path)
