"""The SUBINT table of a PSRFITS file, read through astropy: what fold and search mode share.

The format is that of Hotan, van Straten & Manchester (2004, PASA 21, 302). A stored value stands
for DATA × DAT_SCL + DAT_OFFS, and a channel whose DAT_WTS is 0 is masked in that row.

astropy reads the headers and lays out the columns. The rows, which may be larger than memory, are
then read in parts.
"""

import io
import itertools
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.telescope.binary import BinaryFile
from lunfit_kernels.arrays import Floats

FITS_START, FITS_BLOCK = b"SIMPLE  =", 2880
_FOLD_MODES = "PSR|CAL|FOLD|FO[NF]|PCM|LEV"
FOLD_MODE = re.compile(f"OBS_MODE= *'({_FOLD_MODES})".encode())
_INTENSITY_FIRST = ("IQUV", "STOKE", "INTEN")  # values of POL_TYPE
_MOST_HEADER_BYTES = 1 << 23  # in all; with more, a header has lost its end or points backwards
# FITS allows no more axes or columns than that, and astropy would go through every one.
_OVER_999 = re.compile(rb"(NAXIS|TFIELDS) *= *\+?0*[1-9]\d{3}")
_SHORT_ROW, _READ_BYTES = 1 << 14, 1 << 22  # shorter rows are read whole, this much at a time


def _value(header: Any, key: str) -> Any:
    from astropy.io import fits

    try:
        return header.get(key)
    except fits.VerifyError:  # a bare `*`, as in the format's template
        return None


def text_in(header: Any, key: str) -> str:
    """A key's value as text. Empty if it is absent or unset."""
    value = _value(header, key)
    return "" if value is None else str(value).strip(" *")


def number_in(header: Any, key: str) -> float | None:
    """A key's value. None if it is absent, or unset, which PSRFITS marks with `*`."""
    try:
        value = float(_value(header, key))
    except (TypeError, ValueError):
        return None
    return value if math.isfinite(value) else None


class Column(NamedTuple):
    """One cell of each row. Its numbers are `scale` × what is stored + `zero`."""

    offset: int  # bytes into the row
    size: int  # bytes
    kind: np.dtype
    scale: float
    zero: float


class SubintTable:
    """A file's rows. They stay on disk until they are asked for."""

    def __init__(self, name: str, units: Any) -> None:
        if "SUBINT" not in units:
            raise InputError(f"{name}: has no SUBINT table. It may be truncated; copy it again.")
        self.name, self.file, self._units = name, BinaryFile(name), units
        subint = units["SUBINT"]
        self.primary, self.header = units[0].header, subint.header
        self.n_rows, self.row_bytes = int(self.header["NAXIS2"]), self.count("NAXIS1")
        if self.n_rows < 1:
            raise InputError(f"{name}: has a header but no data. Copy it again.")
        self._start, self._columns = subint.fileinfo()["datLoc"], _columns(subint)
        if (size := sum(column.size for column in self._columns.values())) != self.row_bytes:
            raise InputError(
                f"{name}: its columns fill {size} bytes, but NAXIS1 is {self.row_bytes}. Fix the "
                "header, or copy the file again if it is damaged."
            )
        self._end = self._start + subint.fileinfo()["datSpan"]
        self.n_channels, self.n_polarisations = self.count("NCHAN"), self.count("NPOL")

    def count(self, key: str) -> int:
        """A key of the table's header that gives the length of an axis."""
        value = number_in(self.header, key)
        if value is None or value < 1:
            raise InputError(f"{self.name}: the SUBINT header lacks {key}. Fix the header.")
        return int(value)

    def other_table(self, name: str) -> Any | None:
        """The rows of another of the file's tables, if it is there and has any."""
        rows = self._units[name].data if name in self._units else None
        return rows if rows is not None and len(rows) else None

    @property
    def is_folded(self) -> bool:
        """Whether the rows hold profiles."""
        if mode := text_in(self.primary, "OBS_MODE").upper():
            return bool(re.match(_FOLD_MODES, mode))
        return (number_in(self.header, "NBIN") or 1) > 1

    @property
    def uncounted_rows(self) -> int:
        """Rows after those that the header counts, as a recorder that was killed leaves them."""
        with Path(self.name).open("rb") as stream:
            stream.seek(self._end)
            if stream.read(8) in (b"", b"XTENSION"):
                return 0
            return (stream.seek(0, io.SEEK_END) - self._start) // self.row_bytes - self.n_rows

    def has(self, column: str) -> bool:
        """Whether the table has this column."""
        return column in self._columns

    def column(self, name: str) -> Column:
        """How a column that must be there is stored."""
        if not self.has(name) or self._columns[name].kind.kind not in "iuf":
            raise InputError(f"{self.name}: the SUBINT table lacks {name}. Write it again.")
        return self._columns[name]

    def position(self, column: str, row: int) -> int:
        """The byte of the file at which a cell begins."""
        return self._start + row * self.row_bytes + self._columns[column].offset

    def cells(self, name: str, rows: slice = slice(None)) -> np.ndarray:
        """A column's numbers, with each row flattened: writers disagree on its TDIM."""
        column, numbers = self.column(name), range(self.n_rows)[rows]
        stored = np.empty((len(numbers), column.size), dtype=np.uint8)
        if self.row_bytes < _SHORT_ROW and numbers.step == 1:
            count = _READ_BYTES // self.row_bytes
            for done in range(0, len(numbers), count):
                whole = np.empty((min(count, len(numbers) - done), self.row_bytes), dtype=np.uint8)
                self.file.read_into(self._start + numbers[done] * self.row_bytes, whole)
                stored[done : done + count] = whole[:, column.offset :][:, : column.size]
        else:
            for row, cell in zip(numbers, stored, strict=True):
                self.file.read_into(self.position(name, row), cell)
        values = stored.view(column.kind)
        if (column.scale, column.zero) == (1, 0):
            return values
        return values * column.scale + column.zero

    def per_row(self, column: str) -> Floats | None:
        """A column that has one number in each row, or None if it is absent."""
        return self.cells(column)[:, 0].astype(float) if self.has(column) else None

    def frequencies(self) -> Floats:
        """Each channel's centre in MHz.

        The median over the rows is taken, as PSRCHIVE gives a zapped profile the frequency 0.
        """
        sample = self._by_channel("DAT_FREQ", slice(None, None, self.n_rows // 64 + 1), 1)[:, 0]
        if (sample == sample[0]).all():
            return np.where(sample[0] > 0, sample[0], np.nan)
        return np.ma.median(np.ma.masked_where(~(sample > 0), sample), axis=0).filled(np.nan)

    def weights(self, rows: slice) -> Floats:
        """(rows, channels). Anything but a finite weight above 0 is 0."""
        weights = self._by_channel("DAT_WTS", rows, 1, default=1.0)[:, 0]
        return np.where(np.isfinite(weights) & (weights > 0), weights, 0.0)

    def scales(self, rows: slice) -> Floats:
        """(rows, polarisations, channels)."""
        return self._by_channel("DAT_SCL", rows, self.n_polarisations, default=1.0)

    def offsets(self, rows: slice) -> Floats:
        """(rows, polarisations, channels)."""
        return self._by_channel("DAT_OFFS", rows, self.n_polarisations, default=0.0)

    @property
    def n_summed(self) -> int:
        """How many of the leading polarisations add up to total intensity: I, or AA and BB."""
        kind = text_in(self.header, "POL_TYPE").upper()
        summed_already = kind == "AA+BB" and self.n_polarisations != 2
        alone = self.n_polarisations == 1 or summed_already or kind.startswith(_INTENSITY_FIRST)
        return 1 if alone else 2

    @property
    def source(self) -> str:
        """The source's name."""
        return text_in(self.primary, "SRC_NAME")

    def _by_channel(
        self, column: str, rows: slice, polarisations: int, default: float | None = None
    ) -> Floats:
        shape = (len(range(self.n_rows)[rows]), polarisations, self.n_channels)
        if default is not None and not self.has(column):
            return np.full(shape, default)
        values = self.cells(column, rows)
        # Some back ends give one value for all of a channel's polarisations, and some a weight
        # for each polarisation.
        if values.shape[1] not in (self.n_channels, self.n_polarisations * self.n_channels):
            raise InputError(
                f"{self.name}: {column} has {values.shape[1]} values in a row, but there are "
                f"{self.n_channels} channels. Fix the header."
            )
        with np.errstate(invalid="ignore"):
            by_channel = values.reshape(len(values), -1, self.n_channels)
            values = by_channel[:, :polarisations].astype(float)
        return np.broadcast_to(values, shape)


def _columns(subint: Any) -> dict[str, Column]:
    # astropy would hold the cells to their TDIM, which often disagrees with their size.
    for key in list(subint.header["TDIM*"]):
        del subint.header[key]
    kinds = [subint.columns.dtype[index] for index in range(len(subint.columns))]
    offsets = itertools.accumulate((kind.itemsize for kind in kinds), initial=0)
    return {
        column.name.upper(): Column(
            offset,
            kind.itemsize,
            kind.base.newbyteorder(">"),
            float(column.bscale or 1),
            float(column.bzero or 0),
        )
        for column, kind, offset in zip(subint.columns, kinds, offsets, strict=False)
    }


class _Headers(io.FileIO):
    """A file from which astropy cannot read without end. It maps the small tables."""

    _allowance = _MOST_HEADER_BYTES

    def read(self, size: int | None = -1) -> bytes:
        content = super().read(size) if self._allowance > 0 else b""
        self._allowance -= len(content)
        if card := _OVER_999.search(content):
            raise OverflowError(f"{card[1].decode()} is over 999")
        return content


@contextmanager
def open_subint(name: str) -> Iterator[SubintTable]:
    """Open a PSRFITS file. What astropy raises within the block becomes an `InputError`.

    The table's rows can still be read afterwards, but the file's other tables cannot.
    """
    from astropy.io import fits
    from astropy.utils.exceptions import AstropyWarning

    faults = (OSError, ValueError, LookupError, TypeError, AttributeError, ArithmeticError)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)
            warnings.filterwarnings("error", "File may have been truncated")
            with _Headers(name) as stream, fits.open(stream, memmap=True) as units:
                table = SubintTable(name, units)
                yield table
                table.file.close()
    except InputError:
        raise
    except AstropyWarning as error:
        raise InputError(f"{name}: is truncated. Copy it again.") from error
    except (*faults, AssertionError, fits.VerifyError) as error:
        cause = " ".join(str(error).split())[:200].rstrip(".")
        raise InputError(
            f"{name}: cannot be read as PSRFITS ({cause}). It is damaged or truncated; copy it "
            "again."
        ) from error
