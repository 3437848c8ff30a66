"""The SUBINT table of a PSRFITS file, read through astropy: what fold and search mode share.

The format is that of Hotan, van Straten & Manchester (2004, PASA 21, 302). A stored value stands
for DATA × DAT_SCL + DAT_OFFS, and a channel whose DAT_WTS is 0 is masked in that row.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from lunfit_hpc.core.errors import InputError
from lunfit_kernels.arrays import Floats

FITS_START = b"SIMPLE  ="
_STOKES = ("IQUV", "STOKE")  # both spellings are in use


def number_in(header: Any, key: str) -> float | None:
    """A key's value. None if it is absent, or unset, which PSRFITS marks with `*`."""
    try:
        value = float(header[key])
    except (KeyError, TypeError, ValueError):
        return None
    return value if math.isfinite(value) else None


class SubintTable:
    """An open file's rows. They stay on disk until they are asked for."""

    def __init__(self, name: str, units: Any) -> None:
        if "SUBINT" not in units:
            raise InputError(f"{name}: has no SUBINT table. It may be truncated; copy it again.")
        self.name, self._units = name, units
        self.primary, self.header = units[0].header, units["SUBINT"].header
        self.n_rows = int(self.header["NAXIS2"])
        if not self.n_rows:
            raise InputError(f"{name}: has a header but no data. Copy it again.")
        self._rows = units["SUBINT"].data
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

    def has(self, column: str) -> bool:
        """Whether the table has this column."""
        return column in self._rows.names

    def cells(self, column: str, rows: slice = slice(None)) -> np.ndarray:
        """A column as stored, with each row flattened: writers disagree on its TDIM."""
        if not self.has(column):
            raise InputError(f"{self.name}: the SUBINT table lacks {column}. Write it again.")
        values = np.asarray(self._rows[column][rows])
        return values.reshape(len(values), -1)

    def per_row(self, column: str) -> Floats | None:
        """A column that has one number in each row, or None if it is absent."""
        return self.cells(column)[:, 0].astype(float) if self.has(column) else None

    def frequencies(self) -> Floats:
        """Each channel's centre in MHz.

        The median over the rows is taken, as PSRCHIVE gives a zapped profile the frequency 0.
        """
        sample = self._by_channel("DAT_FREQ", slice(None, None, self.n_rows // 64 + 1), 1)[:, 0]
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
        kind = str(self.header.get("POL_TYPE", "")).strip().upper()
        return 1 if self.n_polarisations == 1 or kind.startswith(_STOKES) else 2

    @property
    def source(self) -> str:
        """The source's name."""
        return str(self.primary.get("SRC_NAME", "")).strip(" *")

    def _by_channel(
        self, column: str, rows: slice, polarisations: int, default: float | None = None
    ) -> Floats:
        shape = (len(range(self.n_rows)[rows]), polarisations, self.n_channels)
        if default is not None and not self.has(column):
            return np.full(shape, default)
        values = self.cells(column, rows).astype(float)
        # Some back ends give one value for all of a channel's polarisations.
        if values.shape[1] not in (self.n_channels, polarisations * self.n_channels):
            raise InputError(
                f"{self.name}: {column} has {values.shape[1]} values in a row, but there are "
                f"{self.n_channels} channels. Fix the header."
            )
        return np.broadcast_to(values.reshape(len(values), -1, self.n_channels), shape)


@contextmanager
def open_subint(name: str) -> Iterator[SubintTable]:
    """Open a PSRFITS file. What astropy raises within the block becomes an `InputError`."""
    from astropy.io import fits

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fits.verify.VerifyWarning)
            warnings.filterwarnings("error", "File may have been truncated")
            with open(name, "rb") as stream, fits.open(stream, memmap=True) as units:  # noqa: PTH123
                yield SubintTable(name, units)
    except InputError:
        raise
    except Warning as error:
        raise InputError(f"{name}: is truncated. Copy it again.") from error
    except (OSError, ValueError, KeyError, TypeError, IndexError, fits.VerifyError) as error:
        cause = " ".join(str(error).split())[:200].rstrip(".")
        raise InputError(f"{name}: cannot be read as PSRFITS ({cause}). Copy it again.") from error
