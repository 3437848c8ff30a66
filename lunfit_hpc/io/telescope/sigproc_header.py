"""The header of a SIGPROC file: keys and values, between HEADER_START and HEADER_END.

sigpyproc reads it. A header that SIGPROC accepts and sigpyproc refuses is walked here: one with an
empty text, no `nchans`, a table of channel frequencies, or the other byte order.
"""

import logging
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from lunfit_hpc.core.errors import InputError

_BIG_ENDIAN_START = b"\0\0\0\x0cHEADER_START"
SIGPROC_STARTS = (b"\x0c\0\0\0HEADER_START", _BIG_ENDIAN_START)
_LONGEST_TEXT = 4096


@dataclass(frozen=True)
class SigprocHeader:
    """A header as it is stored. A channel table is the list under the key `fchannel`."""

    values: dict[str, Any]
    size: int  # bytes
    big_endian: bool = False
    unknown_keys: tuple[str, ...] = ()  # whose values were skipped


def read_header(name: str) -> SigprocHeader:
    """The header of a file that begins with one of `SIGPROC_STARTS`."""
    from sigpyproc.io import sigproc

    refusals = (OSError, ValueError, NotImplementedError, struct.error)
    with suppress(*refusals), _silenced(sigproc.logger):
        values: dict[str, Any] = sigproc.parse_header(name)
        # sigpyproc's `nsamples` is the lesser of the header's and the file's, so it hides a loss.
        values["nsamples"] = _stated_samples(name, values["hdrlen"])
        unknown = tuple(key for key, _ in values["unknown_keys"])
        return SigprocHeader(values, values["hdrlen"], unknown_keys=unknown)
    with Path(name).open("rb") as stream:
        return _Walk(name, stream).header()


def _stated_samples(name: str, size: int) -> int:
    with Path(name).open("rb") as stream:
        _, found, rest = stream.read(size).rpartition(b"\x08\0\0\0nsamples")
    return int.from_bytes(rest[:4], "little") if found else 0


class _Walk:
    """Reads one key after another, with the types that sigpyproc knows for them."""

    def __init__(self, name: str, stream: BinaryIO) -> None:
        self._name, self._stream = name, stream
        self._big_endian = stream.read(len(_BIG_ENDIAN_START)) == _BIG_ENDIAN_START

    def header(self) -> SigprocHeader:
        from sigpyproc.io.sigproc import SIGPROC_SCHEMA

        codes = {key: field.fmt and field.fmt.format[-1] for key, field in SIGPROC_SCHEMA.items()}
        values: dict[str, Any] = {}
        while (key := self._text()) != "HEADER_END":
            if key == "fchannel":
                values.setdefault(key, []).append(self._number("d"))
            elif key in codes:
                values[key] = self._number(codes[key]) if codes[key] else self._text()
            elif key not in ("FREQUENCY_START", "FREQUENCY_END"):
                raise InputError(
                    f"{self._name}: the header cannot be read beyond the unknown key {key[:40]!r}. "
                    "Remove that key, or copy the file again if it is damaged."
                )
        return SigprocHeader(values, self._stream.tell(), self._big_endian)

    def _number(self, code: str) -> Any:
        layout = struct.Struct((">" if self._big_endian else "<") + code)
        return layout.unpack(self._bytes(layout.size))[0]

    def _text(self) -> str:
        if (length := self._number("I")) > _LONGEST_TEXT:
            raise InputError(
                f"{self._name}: the header is damaged at byte {self._stream.tell() - 4}. Copy the "
                "file again."
            )
        return self._bytes(length).decode(errors="replace")

    def _bytes(self, count: int) -> bytes:
        if len(content := self._stream.read(count)) < count:
            raise InputError(f"{self._name}: is truncated within its header. Copy it again.")
        return content


@contextmanager
def _silenced(logger: logging.Logger) -> Iterator[None]:
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was_disabled
