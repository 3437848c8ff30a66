"""The one table reader, which goes by a file's content and not its name, and the CSV writer."""

import os
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.atomic import replacing
from lunfit_hpc.io.tables import libraries
from lunfit_hpc.io.tables.cells import looks_numeric
from lunfit_hpc.io.tables.columns import FORMULA_SIGNS, Table
from lunfit_hpc.io.tables.delimited import parse_text
from lunfit_hpc.io.tables.hints import NO_HINTS, TableHints
from lunfit_hpc.io.tables.latex import is_latex, parse_latex
from lunfit_hpc.io.tables.memory import from_memory, is_table
from lunfit_hpc.io.text import decode, read_bytes

_NOT_TABLES = {
    b"\x89HDF": "an HDF5 file, not a table. `lunfit show` opens stored results",
    b"\x0c\0\0\0HEADER_START": "a filterbank, not a table. `lunfit run` starts from raw data",
    b"\xd0\xcf\x11\xe0": "an old or locked Excel workbook. Save it as .xlsx or CSV",
    b"PAR1": "a Parquet file. Save it as CSV",
    b"%PDF": "a PDF file. Save the table as CSV",
}


# A path, or a table in memory: a DataFrame, an astropy table, a record array or a dict of columns.
TableSource = str | os.PathLike[str] | Any


def read_table(source: TableSource, hints: TableHints = NO_HINTS) -> Table:
    """Read delimited text, LaTeX, ECSV, a journal's table, VOTable, FITS, .npy or .xlsx.

    A table that is already in memory is taken as it is.
    """
    if isinstance(source, Table):
        return source
    if is_table(source):
        return from_memory(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A {type(source).__name__} is not a table. Give a path, a DataFrame, an astropy table "
            "or a dict of columns."
        )
    path = source if isinstance(source, str) else Path(source)
    content = read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        return libraries.read_workbook(content, path, hints)
    if content.startswith(b"\x93NUMPY"):
        return libraries.read_array(content, path)
    if content.startswith(b"SIMPLE  ="):
        return libraries.read_fits(content, path, hints)
    for signature, complaint in _NOT_TABLES.items():
        if content.startswith(signature):
            raise InputError(f"{path}: is {complaint}.")
    text, guessed = decode(content, path, hints.encoding)
    if file_format := libraries.astropy_format(text):
        table = libraries.read_described(text, path, file_format)
    elif hints.separator is None and is_latex(text):
        table = parse_latex(text, path, hints)
    else:
        table = parse_text(text, path, hints)
    table.encoding_guessed = guessed
    return table


def write_csv(path: str | Path, columns: Mapping[str, Iterable[Any]]) -> None:
    """Write columns of equal length, so that every number reads back exactly.

    None and NaN become blanks, and flags 1 and 0. No text is left for a spreadsheet to run.
    """
    cells = [[_cell(name), *_cells(values)] for name, values in columns.items()]
    _write_lines(path, zip(*cells, strict=True))


def write_rows(path: str | Path, names: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """As `write_csv`, from rows that need not all be in memory. What a row lacks is blank."""
    values = (map(row.get, names) for row in rows)
    _write_lines(path, (map(_cell, line) for line in chain([names], values)))


def _write_lines(path: str | Path, rows: Iterable[Iterable[str]]) -> None:
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as stream:
        stream.writelines((",".join(row) or '""') + "\n" for row in rows)


def _cells(values: Iterable[Any]) -> Iterable[str]:
    """As `_cell` for each value, but quick for arrays."""
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "biufU":
        return map(_cell, values)
    items = values.tolist()
    if values.dtype.kind in "bU":
        return map({item: _cell(item) for item in set(items)}.__getitem__, items)
    cells = list(map(repr, items))
    for row in np.flatnonzero(np.isnan(values)).tolist():
        cells[row] = ""
    return cells


def _cell(value: Any) -> str:
    if type(value) is float:  # the commonest by far
        return repr(value) if value == value else ""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or value != value:
        return ""
    if isinstance(value, int | float):
        return repr(int(value) if isinstance(value, bool) else value)
    text = str(value)
    if text.lstrip(" ").startswith(FORMULA_SIGNS) and not looks_numeric(text):
        text = "'" + text.lstrip(" ")
    # Semicolons and tabs are quoted too: some spreadsheets would start a new cell there.
    if text.lstrip().startswith(("#", "%", "//", "`")) or any(sign in text for sign in ',;"\t\r\n'):
        return '"' + text.replace('"', '""') + '"'
    return text
