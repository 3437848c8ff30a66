"""SIGTERM and Ctrl-C, turned into an exception only where no finished work would be lost."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

SIGNALS = (signal.SIGTERM, signal.SIGINT)

# How soon a signal is repeated that came where no exception could be raised.
_REPEAT_SECONDS = 0.02

_received = 0
_raised = False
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
    global _raised
    if _received:
        _raised = True
        raise Stopped(_received)


def _handle(number: int, frame: FrameType | None) -> None:
    global _received, _raised
    _received = _received or number
    # Launchers repeat a signal that the scheduler has already sent to every rank.
    if _raised or not _interruptible:
        return
    if _within_compiler(frame):
        _repeat()
    else:
        _raised = True
        raise Stopped(_received)


def _within_compiler(frame: FrameType | None) -> bool:
    """LLVM calls back into Python, and an exception there would be lost along with the code."""
    while frame is not None and not frame.f_globals.get("__name__", "").startswith("llvmlite."):
        frame = frame.f_back
    return frame is not None


def _repeat() -> None:
    main_thread = threading.get_ident()

    def send() -> None:
        if _received:
            signal.pthread_kill(main_thread, _received)

    timer = threading.Timer(_REPEAT_SECONDS, send)
    timer.daemon = True
    timer.start()


@contextmanager
def listening() -> Iterator[None]:
    """Within the block, SIGTERM and Ctrl-C are recorded and do not end the process."""
    global _received, _raised
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def unraisable(lost: Any) -> None:
        """Python would print, and then drop, an exception raised in a finaliser or a callback."""
        global _raised
        if not isinstance(lost.exc_value, Stopped):
            return previous_hook(lost)
        _raised = False
        return _repeat()

    previous = [signal.signal(number, _handle) for number in SIGNALS]
    previous_hook, sys.unraisablehook = sys.unraisablehook, unraisable
    try:
        yield
    finally:
        _received, _raised, sys.unraisablehook = 0, False, previous_hook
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
