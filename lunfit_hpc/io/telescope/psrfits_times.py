"""When the rows of search-mode PSRFITS were recorded.

The STT_ keys give the start of the scan, which all its files share. OFFS_SUB is the time from then
to a row's centre, and NSUBOFFS the number of rows in the scan's earlier files.
"""

from datetime import datetime

import numpy as np

from lunfit_hpc.core.constants import MJD_ZERO
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.io.telescope.subint import SubintTable, number_in, text_in
from lunfit_kernels.arrays import Floats, Integers

_JITTER = 0.01  # of a row; rows this near to their regular places are taken to be there
_MOST_MISSING = 100  # times the rows that are there; a longer gap is a damaged OFFS_SUB


def scan_start(table: SubintTable) -> tuple[float, float]:
    """A day's MJD, and the seconds since it began. Zeros if the file does not say."""
    if (day := number_in(table.primary, "STT_IMJD")) is not None:
        return day, sum(number_in(table.primary, key) or 0 for key in ("STT_SMJD", "STT_OFFS"))
    try:
        since = datetime.fromisoformat(text_in(table.primary, "DATE-OBS").rstrip("Z")) - MJD_ZERO
    except (ValueError, TypeError):
        return 0, 0
    return since.days, since.seconds + since.microseconds * 1e-6


def place_rows(
    table: SubintTable, per_row: int, sample_time: float
) -> tuple[float, Integers, list[Notice]]:
    """Seconds from the scan's start to the first spectrum, and each row's first spectrum."""
    duration, centres = per_row * sample_time, table.per_row("OFFS_SUB")
    earlier_rows = max(number_in(table.header, "NSUBOFFS") or 0, 0)
    firsts = per_row * np.arange(table.n_rows)
    # Some converters never fill the column in.
    if centres is None or not np.nan_to_num(centres).any():
        return earlier_rows * duration, firsts, []
    with np.errstate(all="ignore"):
        in_rows = centres / duration
        tolerance = _JITTER + _rounding(centres) / duration
        gaps = _gaps(table.name, in_rows, tolerance)
    firsts[1:] += np.rint(gaps * per_row).astype(np.int64).cumsum()
    # Only rounding is taken off the first row's time, since a scan need not begin with a whole row.
    rows_before, notices = _rows_before(
        table.name, in_rows[0], earlier_rows, 0.5 / per_row + tolerance - _JITTER
    )
    if gaps.any():
        message = (
            f"{table.name}: OFFS_SUB shows that {gaps.sum() * duration:.6g} s were not recorded, "
            f"first after row {gaps.nonzero()[0][0] + 1}. They do not count as observing time."
        )
        notices.append(Notice("dropped_rows", message))
    return rows_before * duration, firsts, notices


def _rounding(times: Floats) -> float:
    """The error of times that have passed through single precision; 0 for any others."""
    singles = times.astype(np.float32)
    return float(np.spacing(abs(singles).max())) if (singles == times).all() else 0.0


def _gaps(name: str, centres: Floats, tolerance: float) -> Floats:
    """How many rows are missing after each but the last. `centres` are in rows too."""
    gaps = np.diff(centres) - 1
    gaps = np.where(abs(gaps - np.rint(gaps)) <= tolerance, np.rint(gaps), gaps)
    if len(gaps) and -0.5 <= gaps[-1] < 0:
        gaps[-1] = 0  # a last row that is partly filled has its centre earlier
    wrong = ~(gaps >= 0) | (gaps.cumsum() > _MOST_MISSING * len(centres))
    if wrong.any():
        row = int(wrong.argmax()) + 1
        raise InputError(
            f"{name}: by OFFS_SUB, row {row + 1} is {gaps[row - 1] + 1:.6g} × NSBLK × TBIN after "
            f"row {row}, not 1. Fix those, or copy the file again if it is damaged."
        )
    return gaps


def _rows_before(
    name: str, centre: float, stated: float, tolerance: float
) -> tuple[float, list[Notice]]:
    """Rows from the scan's start to the file's, from the first row's centre and from NSUBOFFS."""
    rows = centre - 0.5
    # Some writers give the time of a row's start or end, and not of its centre.
    if min(abs(rows - stated + shift) for shift in (-0.5, 0, 0.5)) <= tolerance:
        return stated, []
    if stated and abs(rows) <= 0.5 + tolerance:
        message = (
            f"{name}: OFFS_SUB starts afresh, but NSUBOFFS says that {stated:.0f} rows came "
            "before. They were added to the start time, as dspsr does and PRESTO does not. If "
            "STT_SMJD is this file's own start, set NSUBOFFS to 0."
        )
        return stated, [Notice("start_time", message)]
    return float(np.rint(rows)) if abs(rows - np.rint(rows)) <= tolerance else rows, []
