"""Pulse stacks in any format, told from tables and raw data by their content."""

import gzip
import re
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.telescope import text_stacks
from lunfit_hpc.io.telescope.archives import read_archive
from lunfit_hpc.io.telescope.readers import is_observation
from lunfit_hpc.io.telescope.stack_rows import (
    FEWEST_BINS,
    blank_zapped,
    require_a_stack,
    with_whole_pulses,
)
from lunfit_hpc.io.telescope.subint import FITS_START, FOLD_MODE
from lunfit_hpc.io.text import decode, read_bytes
from lunfit_hpc.nulling.records import PulseStack
from lunfit_kernels.raw.words import Singles

_SNIFFED_BYTES = 1 << 16
_HIGH_BASELINE = 1e4  # times the values' scatter
# Binary files that the reader of tables reads or names: zip, HDF5, old Excel, Parquet and PDF.
_OTHER_BINARIES = (b"PK\x03\x04", b"\x89HDF", b"\xd0\xcf\x11\xe0", b"PAR1", b"%PDF")


def stack_format(name: str, *, named_columns: bool = False) -> str | None:
    """`psrfits`, `pdv`, `text`, `npy` or an `unknown` binary; None for a table or raw data.

    With `named_columns`, the user has chosen columns, so an array of any shape is a table.
    """
    start = _start(Path(name))
    if start.startswith(FITS_START):
        return "psrfits" if FOLD_MODE.search(start) else None
    if start.startswith(b"\x93NUMPY"):
        shape = re.search(rb"'descr': '.*'shape': \(([\d, ]*)\)", start[:1000])
        lengths = [int(word) for word in re.findall(rb"\d+", shape[1])] if shape else []
        is_table = len(lengths) == 2 and lengths[1] < FEWEST_BINS
        return "npy" if lengths and not is_table and not named_columns else None
    try:
        text = decode(start, name)[0]
    except InputError:
        # PSRCHIVE's older formats have no signature.
        return None if start.startswith(_OTHER_BINARIES) or is_observation(name) else "unknown"
    if text_stacks.is_pdv(text):
        return "pdv"
    return "text" if text_stacks.is_bins_and_values(text) else None


def read_stack(
    path: str | Path, *, period: float | None = None, dm: float | None = None
) -> PulseStack:
    """Read a file of single pulses as total intensity by rotation and phase bin.

    Parameters
    ----------
    path
        Fold-mode PSRFITS with one rotation in each row; the text of `pdv -t`; lines of bin and
        value; or a NumPy array of rotations by phase bins. The content decides, not the name.
    period
        In seconds, for a file that does not give it.
    dm
        In pc cm⁻³, to dedisperse an archive at another DM than its header's.

    Returns
    -------
    PulseStack
        Its `values` have a row for each rotation, with NaN where data are zapped or absent. It
        also has the file's `name`, the `period` and `source` if known, and `warnings`.

    Raises
    ------
    InputError
        If the file is damaged or in another format, holds a single profile, or has several
        rotations in each row.
    """
    stack = _read(str(path), period, dm)
    return replace(stack, values=with_whole_pulses(stack.values))


def _read(name: str, period: float | None, dm: float | None) -> PulseStack:
    kind = stack_format(name)
    if kind == "psrfits":
        return read_archive(name, period, dm)
    if kind == "npy":
        return PulseStack(name, as_stack(_load(name), name), period)
    if kind == "unknown":
        raise InputError(
            f"{name}: is a binary file, but not FITS. If it is an archive in another of "
            "PSRCHIVE's formats, convert it with `psrconv -o PSRFITS`."
        )
    text = decode(read_bytes(name), name)[0]
    if kind is None:
        raise InputError(
            f"{name}: is not a pulse stack. Give fold-mode PSRFITS, the text of `pdv -t`, lines "
            "of bin and value, or a NumPy array of rotations by phase bins."
        )
    read = text_stacks.read_pdv if kind == "pdv" else text_stacks.read_bins_and_values
    return read(name, text, period)


def as_stack(array: Any, name: str) -> Singles:
    """A copy of an array of rotations by phase bins, with NaN where it is masked or flat."""
    try:
        values = np.ma.asarray(array)
    except ValueError as error:
        raise InputError(f"{name}: its rotations differ in length. Give a 2-D array.") from error
    if values.dtype.kind not in "iuf":
        raise InputError(f"{name}: holds {values.dtype} values. Give total intensity as numbers.")
    if values.ndim > 2:  # PSRCHIVE's `get_data` keeps the axes of polarisation and frequency
        values = values.squeeze()
    if values.ndim > 2:
        raise InputError(
            f"{name}: has shape {values.shape}. Dedisperse, and sum the channels and "
            "polarisations, to leave rotations by phase bins."
        )
    values = np.ma.atleast_2d(values)
    require_a_stack(name, *values.shape)
    with np.errstate(over="ignore"):
        # Single precision would lose the noise on a high baseline.
        first = np.ma.masked_invalid(values[:: len(values) // 8 + 1].astype(float))
        if abs(level := float(np.ma.median(first) or 0)) > _HIGH_BASELINE * float(first.std() or 0):
            values = values - level
        rows = np.ma.filled(values.astype(np.float32, order="C"), np.nan)
    blank_zapped(rows := np.asarray(rows))
    return rows


def _load(name: str) -> np.ndarray:
    try:
        return np.load(name, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"{name}: cannot be read as a NumPy array ({error}). Save it again, uncompressed."
        ) from error


def _start(path: Path) -> bytes:
    """A file's first bytes, decompressed. A pipe is left unread, since it can be read only once."""
    try:
        if not path.is_file():
            return b""
        with path.open("rb") as stream:
            start = stream.read(_SNIFFED_BYTES)
        if start.startswith(b"\x1f\x8b"):
            with gzip.open(path) as unpacked:
                return unpacked.read(_SNIFFED_BYTES)
    except (OSError, EOFError, zlib.error):
        return b""
    return start
