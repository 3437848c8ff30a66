"""Telling SIGPROC, PSRFITS and PRESTO files apart by their content, and opening them."""

import importlib.util
import math
from pathlib import Path

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.telescope.binary import unreadable
from lunfit_hpc.io.telescope.observation import Observation
from lunfit_hpc.io.telescope.presto import open_presto
from lunfit_hpc.io.telescope.psrfits import open_psrfits
from lunfit_hpc.io.telescope.sigproc import open_sigproc
from lunfit_hpc.io.telescope.sigproc_header import SIGPROC_STARTS
from lunfit_hpc.io.telescope.subint import FITS_BLOCK, FITS_START

_OPENERS = {"sigproc": open_sigproc, "psrfits": open_psrfits, "presto": open_presto}
# Beyond these a header is damaged: the sample time in seconds, and the MJD.
_SAMPLE_TIMES, _LARGEST_MJD = (1e-9, 1e4), 1e7


def is_observation(path: str | Path) -> bool:
    """Whether a file holds telescope data rather than a table."""
    try:
        return _kind(Path(path)) is not None
    except OSError:
        return False


def require_sigpyproc() -> None:
    """Say what raw data need, where that is missing."""
    if importlib.util.find_spec("sigpyproc") is None:
        raise InputError(
            "Raw data need sigpyproc, which needs Python 3.12 or later. Install lunfit-hpc under "
            "such a Python; the commands that start from tables work here as they are."
        )


def open_observation(name: str) -> Observation:
    """Read and check a file's header. The samples stay on disk."""
    require_sigpyproc()
    try:
        if (kind := _kind(Path(name))) is None:
            empty = "is empty" if Path(name).stat().st_size == 0 else "is in no known format"
            raise InputError(
                f"{name}: {empty}. Give a SIGPROC .fil or .tim, a search-mode PSRFITS file, or a "
                "PRESTO .dat with its .inf."
            )
        observation = _OPENERS[kind](name)
    except OSError as error:
        raise unreadable(name, error) from error
    if not _SAMPLE_TIMES[0] <= observation.sample_time <= _SAMPLE_TIMES[1]:
        raise InputError(f"{name}: the sample time is {observation.sample_time:g}. Fix the header.")
    if not abs(observation.mjd) < _LARGEST_MJD:
        raise InputError(f"{name}: starts at MJD {observation.mjd:g}. Fix the header.")
    if not math.isfinite(observation.dm or 0):
        raise InputError(f"{name}: the DM is {observation.dm}. Fix the header.")
    if observation.n_spectra == 0:
        raise InputError(f"{name}: has a header but no data. It may be truncated; copy it again.")
    return observation


def _kind(path: Path) -> str | None:
    with path.open("rb") as stream:
        start = stream.read(4 * FITS_BLOCK)
    if start.startswith(SIGPROC_STARTS):
        return "sigproc"
    if start.startswith(FITS_START):
        return "psrfits" if b"PSRFITS" in start or b"OBS_MODE" in start else None
    suffix = path.suffix.lower()
    paired = suffix == ".dat" and (path.with_suffix(".inf").exists() or b"\0" in start)
    return "presto" if suffix == ".inf" or paired else None
