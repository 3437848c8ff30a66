"""Reading a range of bytes from a data file.

Files are read and not mapped. Mapped pages count towards a process's memory, which a cluster
limits, and a mapped file that shrinks ends the process without a message.
"""

import io
import weakref

import numpy as np

from lunfit_hpc.core.errors import InputError


class BinaryFile:
    """A file that is opened when it is first read, and closed when it is no longer used."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._stream: io.FileIO | None = None

    def read_into(self, position: int, target: np.ndarray) -> None:
        """Fill a contiguous array with the bytes from `position` on."""
        unfilled = target.data.cast("B")
        try:
            if self._stream is None:
                self._stream = io.FileIO(self.name)
                weakref.finalize(self, self._stream.close)
            self._stream.seek(position)
            while unfilled:
                if not (count := self._stream.readinto(unfilled)):
                    raise InputError(f"{self.name}: became shorter while it was being read.")
                unfilled = unfilled[count:]
        except OSError as error:
            raise unreadable(self.name, error) from error

    def close(self) -> None:
        """Let go of the file until it is read again."""
        if self._stream is not None:
            self._stream.close()
            self._stream = None


def unreadable(name: str, error: OSError) -> InputError:
    """What the system said, with the file's name."""
    return InputError(f"{name}: cannot be read: {error.strerror or error}. Check the file.")
