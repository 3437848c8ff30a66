"""The record of finished tasks: one file, one writer, one line of JSON for each task.

Lines are only ever added, so a kill can harm none but the last. Each carries a checksum, and one
that fails it counts as not done. The last line for a key is the one that holds.
"""

import json
import os
import time
import zlib
from collections.abc import Container, Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from lunfit_hpc.core.errors import InputError, OutputError, cannot_write, explaining_writes
from lunfit_hpc.parallel import hold

FORMAT, FORMAT_VERSION = "lunfit-hpc journal", 1
# A line starts with the checksum of all that follows it.
_CHECKSUM = b'{"crc":"%08x",'
_CHECKSUM_LENGTH = len(_CHECKSUM % 0)
# Flushing to disk is slow on a cluster, so it is done this seldom. A power cut loses no more.
_SYNC_SECONDS = 10.0
# A hold that was there this recently is there still, as taking it over takes seconds.
_HOLD_SECONDS = 0.1


def _as_list(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise TypeError(f"a task's value cannot hold a {type(value).__name__}")
    return value.tolist()


def encode(key: str, inputs: Mapping[str, str], **outcome: Any) -> bytes:
    """A task's line. `outcome` is its `value`, or its `error` and `traceback`."""
    record = {"key": key, "inputs": inputs, **outcome}
    body = json.dumps(record, separators=(",", ":"), default=_as_list)[1:].encode() + b"\n"
    return _CHECKSUM % zlib.crc32(body) + body


def decode(line: bytes) -> dict[str, Any] | None:
    """A line's record, or None if it is damaged."""
    if line[:_CHECKSUM_LENGTH] != _CHECKSUM % zlib.crc32(line[_CHECKSUM_LENGTH:]):
        return None
    return json.loads(line)


def kind_of(path: Path) -> str | None:
    """The kind of the tasks in a journal; None if there is no journal."""
    try:
        with path.open("rb") as stream:
            return json.loads(stream.readline(4096))["kind"]
    except (OSError, ValueError, KeyError, TypeError):
        return None


def last_records(path: Path, keys: Container[str] | None = None) -> dict[str, dict[str, Any]]:
    """The record that holds for each key, or for each of `keys`. Another job may be writing."""
    with suppress(OSError):
        records = (record for _, record in Journal(path, "").records())
        return {each["key"]: each for each in records if keys is None or each["key"] in keys}
    return {}


class Journal:
    """Within a `with` block the journal is open for adding lines, and held against other jobs."""

    def __init__(self, path: Path, kind: str) -> None:
        self.path = path
        header = {"format": FORMAT, "format_version": FORMAT_VERSION, "kind": kind}
        self._header = json.dumps(header).encode() + b"\n"
        self._kind = kind
        self._synced, self._held = time.monotonic(), 0.0

    def __enter__(self) -> "Journal":
        with ExitStack() as stack, explaining_writes(self.path):
            stack.enter_context(hold.holding(self.path, is_file=True))
            hold.check()
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._stream = stack.enter_context(self.path.open("a+b", buffering=0))
            self._begin()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        with explaining_writes(self.path), self._stack:
            os.fsync(self._stream.fileno())

    def _begin(self) -> None:
        """Write the header if it is absent or was cut short, and end a line that a kill cut."""
        with self.path.open("rb") as stream:
            first = stream.readline(4096)
        if first != self._header and self._header.startswith(first):
            self._stream.truncate(0)
            self._end = 0
            self.add([self._header])
            return
        self._check_header(first)
        self._end = self._stream.seek(-1, os.SEEK_END) + 1
        if self._stream.read(1) != b"\n":
            self.add([b" torn\n"])

    def _check_header(self, line: bytes) -> None:
        try:
            header = json.loads(line)
            ours, kind = header["format"] == FORMAT, header["kind"]
            newer = header["format_version"] > FORMAT_VERSION
        except (ValueError, KeyError, TypeError):
            ours = False
        if not ours:
            raise InputError(
                f"{self.path}: this is not a lunfit journal, or its first line is damaged. Delete "
                "it to start again, or choose another output."
            )
        if newer:
            raise InputError(
                f"{self.path}: a newer lunfit-hpc wrote this (format version "
                f"{header['format_version']}). Upgrade, or choose another output."
            )
        if kind != self._kind:
            raise InputError(
                f"{self.path}: this is the journal of a run of {kind}, not of {self._kind}. Choose "
                "another output."
            )

    def records(self) -> Iterator[tuple[int, dict[str, Any]]]:
        """The offset and the record of every undamaged line, oldest first."""
        with self.path.open("rb") as stream:
            offset = len(stream.readline())
            for line in stream:
                if (record := decode(line)) is not None:
                    yield offset, record
                offset += len(line)

    def add(self, lines: list[bytes]) -> list[int]:
        """Write the lines now, and return their offsets."""
        # Not the monotonic clock, which stands still while a machine sleeps.
        if not 0 <= time.time() - self._held < _HOLD_SECONDS:
            self._held = time.time()
            hold.check()
        offsets = []
        for line in lines:
            offsets.append(self._end)
            self._end += len(line)
        try:
            unwritten = memoryview(b"".join(lines))
            while unwritten:
                unwritten = unwritten[self._stream.write(unwritten) :]
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(self._stream.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            raise OutputError(str(cannot_write(self.path, error))) from error
        return offsets
