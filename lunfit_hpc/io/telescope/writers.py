"""Writing SIGPROC files: injected copies of observations, and simulated ones."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.atomic import replacing
from lunfit_hpc.io.telescope.observation import Bytes, Observation
from lunfit_hpc.io.telescope.readers import PackedFile, require_sigpyproc

_CHUNK_BYTES = 1 << 24
_LONGEST_TEXT = 79  # PRESTO keeps header strings in 80 bytes


def copy_suffix(observation: Observation) -> str:
    """The suffix of an injected copy. PSRFITS becomes a filterbank of floats."""
    return Path(observation.name).suffix if isinstance(observation, PackedFile) else ".fil"


@contextmanager
def editable_copy(
    observation: Observation, path: Path
) -> Iterator[tuple[Observation, Callable[[int, Bytes], None]]]:
    """Yield a copy to read, and a function that overwrites its spectra from a given one on.

    A copy keeps its original's header byte for byte, and its length.
    """
    with replacing(path, sync=False) as temporary, _writing(path):
        if isinstance(observation, PackedFile):
            shutil.copyfile(observation.name, temporary)
            offset = observation.offset
        else:
            offset = _write(temporary, observation)
        shared: dict[str, Any] = {f.name: getattr(observation, f.name) for f in fields(Observation)}
        shared["name"] = str(temporary)
        with temporary.open("r+b") as stream:

            def overwrite(first: int, spectra: Bytes) -> None:
                stream.seek(offset + first * observation.spectrum_bytes)
                stream.write(np.ascontiguousarray(spectra).data)
                stream.flush()

            yield PackedFile(**shared, offset=offset), overwrite
        if offset == 0:
            with replacing(path.with_suffix(".inf"), sync=False) as description:
                first, _, rest = (
                    Path(observation.name).with_suffix(".inf").read_bytes().partition(b"\n")
                )
                label = first.partition(b"=")[0]
                description.write_bytes(b"%b=  %b\n%b" % (label, path.stem.encode(), rest))


def write_filterbank(path: Path, observation: Observation) -> None:
    """Write all of `observation` as a SIGPROC filterbank."""
    require_sigpyproc()
    require_room(
        path.parent, observation.n_spectra * observation.spectrum_bytes, "Make the file shorter."
    )
    with replacing(path, sync=False) as temporary, _writing(path):
        _write(temporary, observation)


def require_room(folder: Path, size: float, remedy: str) -> None:
    """Refuse to start on `size` bytes that would not fit under `folder`."""
    existing = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if size > (free := shutil.disk_usage(existing).free):
        raise InputError(
            f"{folder}: has {free / 1e9:,.1f} GB free, not {size / 1e9:,.1f} GB. {remedy}"
        )


def _write(path: Path, observation: Observation) -> int:
    from sigpyproc.io.sigproc import encode_header

    frequencies = observation.frequencies
    header = {
        "telescope_id": 0,
        "machine_id": 0,
        "data_type": 1,
        "source_name": observation.source.encode("ascii", "replace")[:_LONGEST_TEXT].decode()
        or "none",
        "src_raj": 0.0,
        "src_dej": 0.0,
        "tstart": observation.mjd,
        "tsamp": observation.sample_time,
        "nbits": observation.nbits,
        "fch1": frequencies[0],
        "foff": (frequencies[-1] - frequencies[0]) / (len(frequencies) - 1),
        "nchans": len(frequencies),
        "nifs": 1,
    }
    with path.open("wb") as stream:
        offset = stream.write(encode_header(header))
        size = max(_CHUNK_BYTES // observation.spectrum_bytes, 1)
        for first in range(0, observation.n_spectra, size):
            stream.write(observation.packed(first, min(size, observation.n_spectra - first)).data)
    return offset


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Make room.") from error
