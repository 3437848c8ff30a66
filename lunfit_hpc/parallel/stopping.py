"""SIGTERM and Ctrl-C, turned into an exception only where no finished work would be lost."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

SIGNALS = (signal.SIGTERM, signal.SIGINT)

_received = 0
_interruptible = False


class Stopped(SystemExit):
    """The program was told to stop. Its exit status is the shell's: 128 + the signal."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)


def received() -> int:
    """The signal that this process has been sent, or 0."""
    return _received


def check() -> None:
    """Raise `Stopped` if a signal has come.

    The handler raises it too, but that is lost if compiled code was calling back into Python.
    """
    if _received:
        raise Stopped(_received)


def _handle(number: int, frame: FrameType | None) -> None:
    global _received
    # Launchers repeat a signal that the scheduler has already sent to every rank.
    first, _received = not _received, _received or number
    if first and _interruptible:
        raise Stopped(number)


@contextmanager
def listening() -> Iterator[None]:
    """Within the block, SIGTERM and Ctrl-C are recorded and do not end the process."""
    global _received
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = [signal.signal(number, _handle) for number in SIGNALS]
    try:
        yield
    finally:
        _received = 0
        for number, handler in zip(SIGNALS, previous, strict=True):
            signal.signal(number, handler)


@contextmanager
def interruptible(allowed: bool = True) -> Iterator[None]:
    """Say whether a signal raises `Stopped` within the block. Only the main thread gets signals."""
    global _interruptible
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous, _interruptible = _interruptible, allowed
    try:
        yield
    finally:
        _interruptible = previous
