"""Tables that are already in memory: DataFrames, astropy's tables, and columns by name.

They are known by what they offer, so that neither pandas nor astropy is imported.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core import limits, units
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.columns import Column, Table
from lunfit_hpc.io.tables.header import with_unit


def is_table(data: Any) -> bool:
    """Whether `data` is a DataFrame, an astropy table, a record array or a mapping of columns."""
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    return isinstance(data, Mapping) or hasattr(data, "columns")


def from_memory(data: Any, path: str | Path | None = None) -> Table:
    """The columns of anything that `is_table`. A column's unit joins its name, in brackets."""
    path = path or ("the DataFrame" if type(data).__name__ == "DataFrame" else "the table")
    columns = _named_columns(data)
    if not columns:
        raise InputError(f"{path}: has no columns.")
    try:
        [length] = {len(values) for _, values in columns}
    except (TypeError, ValueError):
        raise InputError(f"{path}: its columns must be lists or arrays of one length.") from None
    limits.require_rows(length, path)
    limits.require_columns(len(columns), path)
    names = [_name(label, values) for label, values in columns]
    # pandas numbers the columns from 0 when they have no names.
    unnamed = [label for label, _ in columns] == list(range(len(columns)))
    return Table(path, None if unnamed else names, [as_column(values) for _, values in columns])


def _named_columns(data: Any) -> list[tuple[Any, Any]]:
    if isinstance(data, np.ndarray):
        return [(name, data[name]) for name in data.dtype.names or ()]
    if isinstance(data, Mapping):
        return list(data.items())
    if hasattr(data, "colnames") or not hasattr(data, "index"):
        return [(name, data[name]) for name in getattr(data, "colnames", data.columns)]
    # A DataFrame's named index is data too. It comes last, so that columns keep their numbers.
    index = [name for name in data.index.names if name is not None and name not in data.columns]
    return [*data.items(), *((name, data.index.get_level_values(name)) for name in index)]


def _name(label: Any, values: Any) -> str:
    name = " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    unit = "MJD" if hasattr(values, "jd1") else units.unit_of(values)
    return with_unit(name, unit) if unit else name


def as_column(values: Any) -> Column:
    """Numbers with NaN where masked, or else text."""
    values = values.mjd if hasattr(values, "jd1") else units.in_unit(values, None, "column")
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):  # sky coordinates, or lists of several lengths
        return ["(an array)"] * len(values)
    if array.ndim != 1:
        return ["(an array)"] * len(array)
    masked = np.zeros(len(array), dtype=bool)
    if not hasattr(values, "iloc"):  # whose `mask` is a method
        masked |= getattr(values, "mask", False)
    if array.dtype.kind in "biuf":
        return np.where(masked, np.nan, array) if masked.any() else array.copy()
    if array.dtype.kind in "Mm":
        masked, array = masked | np.isnat(array), array.astype(str)
    return [
        "" if hidden or value is None else _text(value)
        for value, hidden in zip(array.tolist(), masked, strict=True)
    ]


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
