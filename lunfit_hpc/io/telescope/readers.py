"""Opening SIGPROC, PSRFITS and PRESTO files, by their content, through sigpyproc.

Packed samples go to the kernels as they lie on disk, so `sigpyproc.readers`, which is slow to
import and unpacks everything, is not needed.
"""

import importlib.util
import io
import logging
import math
import re
import struct
import warnings
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.io.telescope.observation import Bytes, Observation
from lunfit_hpc.io.telescope.pointing import (
    Position,
    position_from_sigproc,
    position_from_text,
    telescope_name,
)
from lunfit_hpc.io.telescope.subint import number_in

_SIGPROC_START = b"\x0c\0\0\0HEADER_START"
_FITS_START = b"SIMPLE  ="
FOLD_MODE = re.compile(rb"OBS_MODE= *'(?!SEARCH|SRCH)(PSR|CAL|FOLD|FO[NF]|PCM|LEV)")
_FITS_BLOCK = 2880


@dataclass(frozen=True, eq=False, kw_only=True)
class PackedFile(Observation):
    """Spectra that follow one another from byte `offset` on: .fil, .tim and .dat."""

    offset: int

    @cached_property
    def _stream(self) -> io.FileIO:
        stream = io.FileIO(self.name)
        weakref.finalize(self, stream.close)
        return stream

    def read_into(self, first: int, spectra: Bytes) -> None:
        unfilled = spectra.data.cast("B")
        with _naming_errors(self.name):
            self._stream.seek(self.offset + first * self.spectrum_bytes)
            while unfilled:
                if not (count := self._stream.readinto(unfilled)):
                    raise InputError(f"{self.name}: became shorter while it was being read.")
                unfilled = unfilled[count:]


@dataclass(frozen=True, eq=False, kw_only=True)
class Psrfits(Observation):
    """Total intensity as floats, with the file's scales, offsets and weights applied."""

    file: Any

    def read_into(self, first: int, spectra: Bytes) -> None:
        per_row, floats = self.file.sub_hdr.subint_samples, spectra.view(np.float32)
        with _naming_errors(self.name):
            for row in range(first // per_row, math.ceil((first + len(floats)) / per_row)):
                low = max(row * per_row - first, 0)
                part = self.file.read_subint_pol(row)[first + low - row * per_row :]
                floats[low : low + len(part)] = part[: len(floats) - low]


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
    with _naming_errors(name):
        kind = _kind(Path(name))
        if kind == "psrfits" and is_folded(name):
            raise InputError(
                f"{name}: is already folded. Give single pulses to `lunfit nulling`, or give the "
                "search-mode data."
            )
        if kind is None:
            empty = "is empty" if Path(name).stat().st_size == 0 else "is in no known format"
            raise InputError(
                f"{name}: {empty}. Give a SIGPROC .fil or .tim, a search-mode PSRFITS file, or a "
                "PRESTO .dat with its .inf."
            )
        observation = {"sigproc": _sigproc, "psrfits": _psrfits, "presto": _presto}[kind](name)
    if not 0 < observation.sample_time < math.inf:
        raise InputError(f"{name}: the sample time is {observation.sample_time:g}. Fix the header.")
    if observation.n_spectra == 0:
        raise InputError(f"{name}: has a header but no data. It may be truncated; copy it again.")
    return observation


def is_folded(name: str) -> bool:
    """Whether a PSRFITS file says that it is in fold mode."""
    with Path(name).open("rb") as stream:
        return bool(FOLD_MODE.search(stream.read(4 * _FITS_BLOCK)))


def _kind(path: Path) -> str | None:
    with path.open("rb") as stream:
        start = stream.read(4 * _FITS_BLOCK)
    if start.startswith(_SIGPROC_START):
        return "sigproc"
    if start.startswith(_FITS_START):
        return "psrfits" if b"PSRFITS" in start or b"OBS_MODE" in start else None
    suffix = path.suffix.lower()
    paired = suffix == ".dat" and (path.with_suffix(".inf").exists() or b"\0" in start)
    return "presto" if suffix == ".inf" or paired else None


@contextmanager
def _naming_errors(name: str) -> Iterator[None]:
    """Turn what the system or sigpyproc raises into one message that names the file."""
    try:
        yield
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{name}: the header lacks {error.args[0]}. Fix the header.") from error
    except (OSError, ValueError, NotImplementedError, IndexError, struct.error) as error:
        cause = getattr(error, "strerror", None) or str(error).split(f"{Path(name).name}: ")[-1]
        raise InputError(f"{name}: cannot be read: {cause.rstrip('.')}. Check the file.") from error


def _sigproc(name: str) -> Observation:
    from sigpyproc.io import sigproc

    with _complaints(sigproc.logger) as complaints:
        try:
            header = sigproc.parse_header(name)
        except OSError as error:
            if not (key := re.search(r"Unknown header key (\w+) at", "".join(complaints[-1:]))):
                raise
            raise InputError(
                f"{name}: the header cannot be read beyond the unknown key {key[1][:40]!r}. Remove "
                "that key, or copy the file again if it is damaged."
            ) from error
    nbits, channels = header["nbits"], header["nchans"]
    if header.get("data_type", 1) not in (0, 1, 2, 6):
        raise InputError(
            f"{name}: has data_type {header['data_type']}, not a filterbank or series."
        )
    if header.get("nifs", 1) != 1:
        raise InputError(f"{name}: has {header['nifs']} IFs. Sum them to total intensity first.")
    if nbits not in (1, 2, 4, 8, 16, 32) or channels * nbits % 8 or channels > 1 << 20:
        raise InputError(
            f"{name}: has {channels} channels of {nbits} bits. Only 1, 2, 4, 8, 16 or 32 bits that "
            "fill whole bytes can be read."
        )
    frequencies = np.ones(1)
    if channels > 1:
        frequencies = header["fch1"] + header["foff"] * np.arange(channels)
        if not (np.isfinite(frequencies).all() and frequencies.min() > 0 and header["foff"]):
            raise InputError(
                f"{name}: fch1 = {header['fch1']:g} and foff = {header['foff']:g} do not give "
                f"{channels} distinct positive frequencies. Fix the header."
            )
    notices = [
        Notice("unknown_header_key", f"{name}: the header key {key!r} is unknown, and was skipped.")
        for key, _ in header["unknown_keys"]
    ]
    if causes := [text for text in complaints if "nsamples=" in text or "Trailing" in text]:
        notices.append(_truncated(name, " ".join(causes)))
    observation = PackedFile(
        name=name,
        frequencies=frequencies,
        sample_time=header["tsamp"],
        n_spectra=header["nsamples"],
        nbits=nbits,
        mjd=header.get("tstart", 0.0),
        barycentred=bool(header.get("barycentric")),
        source=header.get("source_name", ""),
        position=position_from_sigproc(header.get("src_raj", 0), header.get("src_dej", 0)),
        telescope=telescope_name(header.get("telescope_id", 0)),
        dm=header.get("refdm") if channels == 1 else None,
        warnings=tuple(notices),
        offset=header["hdrlen"],
    )
    if header.get("signed") and nbits in (8, 16) and observation.n_spectra:
        # Writers disagree on what the key's value means. The wrong reading wraps samples round.
        sample = observation.packed(
            observation.n_spectra // 2, -(-min(header["nsamples"], 512) // 2)
        )
        readings = (replace(observation, signed=True), observation)
        return min(readings, key=lambda reading: round(reading.unpack(sample).var(0).sum(), 1))
    return observation


def _psrfits(name: str) -> Observation:
    from sigpyproc.io.pfits import PFITSFile

    with warnings.catch_warnings():
        warnings.filterwarnings("error", "File may have been truncated")
        try:
            file = PFITSFile(name)
        except Warning as error:
            raise InputError(f"{name}: is truncated. Copy it again.") from error
    primary, rows = file.pri_hdr.header, file.sub_hdr
    seconds = float(primary.get("STT_SMJD", 0)) + float(primary.get("STT_OFFS", 0))
    seconds += float(number_in(rows.header, "NSUBOFFS") or 0) * rows.subint_samples * rows.tsamp
    observation = Psrfits(
        name=name,
        frequencies=np.asarray(rows.freqs.array.value, dtype=float),
        sample_time=rows.tsamp,
        n_spectra=rows.nsamples,
        nbits=32,
        mjd=float(primary.get("STT_IMJD", 0)) + seconds / 86400,
        source=str(primary.get("SRC_NAME", "")),
        position=position_from_text(primary.get("RA"), primary.get("DEC")),
        telescope=str(primary.get("TELESCOP", "")).strip(" *"),
        file=file,
    )
    weakref.finalize(observation, file.close)
    return observation


def _presto(name: str) -> Observation:
    from sigpyproc.header import Header

    data, description = Path(name).with_suffix(".dat"), Path(name).with_suffix(".inf")
    for path in (data, description):
        if not path.is_file():
            raise InputError(f"{name}: needs {path.name} beside it. Copy both files.")
    header, on_disk = Header.from_inffile(description), data.stat().st_size // 4
    cause = f"The .inf promises {header.nsamples} samples, and the .dat holds {on_disk}."
    return PackedFile(
        name=name if Path(name) == data else str(data),
        frequencies=np.ones(1),
        sample_time=header.tsamp,
        n_spectra=min(header.nsamples, on_disk),
        nbits=32,
        mjd=header.tstart,
        barycentred=header.frame == "barycentric",
        source=header.source,
        position=Position(float(header.coord.ra.deg), float(header.coord.dec.deg)),
        telescope=header.telescope,
        dm=header.dm,
        warnings=(_truncated(name, cause),) if on_disk != header.nsamples else (),
        offset=0,
    )


def _truncated(name: str, cause: str) -> Notice:
    return Notice(
        "truncated_file",
        f"{name}: may be truncated. {cause} Only whole samples that are there count as observing "
        "time; copy the file again if more were recorded.",
    )


@contextmanager
def _complaints(logger: logging.Logger) -> Iterator[list[str]]:
    """Collect, in place of printing, what is logged within the block."""
    messages: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        messages.append(record.getMessage())
        return False

    logger.addFilter(keep)
    try:
        yield messages
    finally:
        logger.removeFilter(keep)
