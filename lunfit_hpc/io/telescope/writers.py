"""Writing SIGPROC files: injected copies of observations, and simulated ones."""

import re
import shutil
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.atomic import replacing
from lunfit_hpc.io.telescope.observation import Bytes, Observation
from lunfit_hpc.io.telescope.packed import PackedFile
from lunfit_hpc.io.telescope.pointing import sigproc_angle, telescope_id
from lunfit_hpc.io.telescope.presto import PrestoSeries, renamed_description
from lunfit_hpc.io.telescope.readers import require_sigpyproc
from lunfit_kernels.arrays import Flags
from lunfit_kernels.raw.words import Singles

_CHUNK_BYTES = 1 << 24
_LONGEST_TEXT = 79  # PRESTO keeps header strings in 80 bytes
_UNEVEN = 0.1  # of a channel; channels further than this from an even spacing need a table
_FILLER_SPECTRA = 1024  # from which the level that fills masked cells is measured


def copy_suffix(observation: Observation) -> str:
    """The suffix of an injected copy. A file that is read as floats is written as floats."""
    if isinstance(observation, PackedFile):
        return Path(observation.name).suffix
    return ".fil" if observation.n_channels > 1 else ".tim"


@contextmanager
def editable_copy(
    observation: Observation, path: Path
) -> Iterator[tuple[Observation, Callable[[int, Bytes], None]]]:
    """Yield a copy to read, and a function that overwrites its spectra from a given one on.

    The copy of a `PackedFile` keeps its header byte for byte, and its length. Cells that the
    original masks are never overwritten, since a real pulse would be lost there too.
    """
    with replacing(path, sync=False) as temporary:
        if isinstance(observation, PackedFile):
            shutil.copyfile(observation.name, temporary)
            offset = observation.offset
        else:
            offset = _write(temporary, observation)
        shared: dict[str, Any] = {f.name: getattr(observation, f.name) for f in fields(Observation)}
        shared["name"] = str(temporary)
        copy = PackedFile(**shared, offset=offset)
        with temporary.open("r+b") as stream:

            def overwrite(first: int, spectra: Bytes) -> None:
                for low, high, usable in observation.stretches(first, first + len(spectra)):
                    changed = np.ascontiguousarray(spectra[low - first : high - first])
                    if not usable.all():  # only floats are masked by channel
                        kept = copy.packed(low, high - low).view(np.float32)
                        changed = np.where(usable, changed.view(np.float32), kept)
                    stream.seek(offset + low * observation.spectrum_bytes)
                    stream.write(changed.data)
                stream.flush()

            yield copy, overwrite
        if isinstance(observation, PrestoSeries):
            original = Path(observation.name).with_suffix(".inf")
            with replacing(path.with_suffix(".inf"), sync=False) as description:
                description.write_bytes(renamed_description(original, path.stem))


def write_filterbank(path: Path, observation: Observation) -> None:
    """Write all of `observation` as a SIGPROC filterbank."""
    require_sigpyproc()
    require_room(
        path.parent, observation.n_spectra * observation.spectrum_bytes, "Make the file shorter."
    )
    with replacing(path, sync=False) as temporary:
        _write(temporary, observation)


def require_room(folder: Path, size: float, remedy: str) -> None:
    """Refuse to start on `size` bytes that would not fit under `folder`."""
    existing = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if size > (free := shutil.disk_usage(existing).free):
        raise InputError(
            f"{folder}: has {free / 1e9:,.1f} GB free, not {size / 1e9:,.1f} GB. {remedy}"
        )


def _write(path: Path, observation: Observation) -> int:
    """Write a SIGPROC file, and return the size of its header."""
    size = max(_CHUNK_BYTES // observation.spectrum_bytes, 1)
    filler = _Filler(observation)
    with path.open("wb") as stream:
        offset = stream.write(_header(observation))
        for first in range(0, observation.n_spectra, size):
            spectra = observation.packed(first, min(size, observation.n_spectra - first))
            if observation.nbits == 32:
                filler.fill(first, spectra.view(np.float32))
            stream.write(spectra.data)
    return offset


def _header(observation: Observation) -> bytes:
    from sigpyproc.io.sigproc import encode_header, encode_key

    frequencies, (ra, dec) = observation.frequencies, observation.position or (0.0, 0.0)
    source = observation.source.encode("ascii", "replace")[:_LONGEST_TEXT].decode()
    step = (frequencies[-1] - frequencies[0]) / max(len(frequencies) - 1, 1)
    header = {
        "telescope_id": telescope_id(observation.telescope),
        "machine_id": 0,
        "data_type": 1 if len(frequencies) > 1 else 2,
        "source_name": source or "none",
        "src_raj": sigproc_angle(ra / 15),
        "src_dej": sigproc_angle(dec),
        "tstart": observation.mjd,
        "tsamp": observation.sample_time,
        "nbits": observation.nbits,
        "fch1": frequencies[0],
        "foff": step,
        "nchans": len(frequencies),
        "nifs": 1,
    }
    # Older readers stop at keys that they do not know, so these are written only where needed.
    if observation.barycentred:
        header["barycentric"] = 1
    if observation.signed:
        header["signed"] = -1
    if observation.dm is not None:
        header["refdm"] = observation.dm
    if re.fullmatch("[0-9]{1,9}", observation.beam):
        header["ibeam"] = int(observation.beam)
    even = frequencies[0] + step * np.arange(len(frequencies))
    if abs(frequencies - even).max() <= _UNEVEN * abs(step):
        return encode_header(header)
    del header["fch1"], header["foff"]
    table = [encode_key("FREQUENCY_START"), encode_key("nchans", header.pop("nchans"))]
    table += [encode_key("fchannel") + struct.pack("<d", value) for value in frequencies]
    table += [encode_key("FREQUENCY_END"), end := encode_key("HEADER_END")]
    return encode_header(header).removesuffix(end) + b"".join(table)


class _Filler:
    """A filterbank has no mask, so a masked cell gets its channel's latest mean.

    Zeros would be steps, which a search takes for pulses.
    """

    def __init__(self, observation: Observation) -> None:
        self._observation = observation
        self._levels = np.zeros(observation.n_channels, dtype=np.float32)
        self._measured = np.zeros(observation.n_channels, dtype=bool)
        self._until = 0  # the spectrum up to which `_levels` follow the data

    def fill(self, first: int, spectra: Singles) -> None:
        """Fill the masked cells of these spectra. Calls must come in order of time."""
        done, last = first, first + len(spectra)
        for low, high, usable in self._observation.stretches(first, last):
            if low > done:
                spectra[done - first : low - first] = self._levels_before(done)
            if not usable.all():
                spectra[low - first : high - first, ~usable] = self._levels_before(low)[~usable]
            done = high
        if done < last:
            spectra[done - first :] = self._levels_before(done)

    def _levels_before(self, spectrum: int) -> Singles:
        observation = self._observation
        if not self._measured.any():
            # A channel that begins masked takes the level at which it is first seen.
            for low, high, usable in observation.stretches(0, observation.n_spectra):
                self._measure(low, min(high, low + _FILLER_SPECTRA), usable & ~self._measured)
        since = max(self._until - _FILLER_SPECTRA, 0)
        for low, high, usable in observation.stretches(since, spectrum):
            self._measure(max(low, high - _FILLER_SPECTRA), high, usable)
        self._until = spectrum
        return self._levels

    def _measure(self, first: int, last: int, channels: Flags) -> None:
        if last > first and channels.any():
            spectra = self._observation.packed(first, last - first).view(np.float32)
            self._levels[channels] = np.nan_to_num(spectra.mean(axis=0, dtype=float)[channels])
            self._measured |= channels
