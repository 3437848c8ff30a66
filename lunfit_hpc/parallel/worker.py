"""What a worker does with a chunk of items, be it an MPI rank or a local process."""

import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from typing import Any

from lunfit_hpc.core.errors import InputError, WorkerDied, output_error_behind
from lunfit_hpc.parallel import hold, stopping


@dataclass(frozen=True)
class Chunk:
    """Items sent to one worker in one message. It hands back any not begun within `seconds`."""

    function: bytes | None  # pickled; None if the worker has it already
    items: list[Any]
    seconds: float
    holds: tuple[hold.Hold, ...] = field(default_factory=hold.current.get)  # the sender's


@dataclass(frozen=True)
class Failure:
    """An exception as text, since not every exception can be pickled or stored."""

    message: str
    traceback: str = ""
    bad_input: bool = False
    ends_job: bool = False  # the fault is the output's, and would fail every other task too

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        if isinstance(error, TaskError):
            return error.failure
        if cause := output_error_behind(error):
            return cls(str(cause), bad_input=True, ends_job=True)
        if isinstance(error, WorkerDied):
            return cls(str(error))
        bad_input = isinstance(error, InputError)
        message = str(error) if bad_input else f"{type(error).__name__}: {error}"
        return cls(message, "".join(traceback.format_exception(error)), bad_input)

    @property
    def is_death(self) -> bool:
        """Whether the item ended its worker's process, which leaves no traceback."""
        return not (self.traceback or self.bad_input)

    def exception(self) -> Exception:
        """What to raise in the code that asked for the task."""
        if self.bad_input:
            return InputError(self.message)
        return WorkerDied(self.message) if self.is_death else TaskError(self)


class TaskError(RuntimeError):
    """A task failed on a worker, for a reason other than bad input."""

    def __init__(self, failure: Failure) -> None:
        super().__init__(failure.traceback or failure.message)
        self.failure = failure


@dataclass(frozen=True)
class Reply:
    """A worker's answer to a chunk."""

    results: list[Any]  # a value or a `Failure` for each item that it finished, in order
    seconds: float = 0.0  # spent on those items
    signal: int = 0  # the signal that told the worker to stop, if any
    death: str | None = None  # how the worker's process ended, if it did


class Worker:
    """Runs chunks, and keeps the function so that it and its data are sent only once."""

    def __init__(self) -> None:
        self._pickled = b""
        self._function: Callable[[Any], Any] | None = None

    def __call__(self, chunk: Chunk) -> Reply:
        if chunk.function is not None:
            self._pickled, self._function = chunk.function, None
        hold.current.set(chunk.holds)
        start, results = time.perf_counter(), []
        with suppress(stopping.Stopped), stopping.interruptible():
            for item in chunk.items:
                stopping.check()
                result = self._attempt(item)
                stopping.check()  # an item that a signal interrupted has no result to keep
                results.append(result)
                if time.perf_counter() - start > chunk.seconds:
                    break
        return Reply(results, time.perf_counter() - start, stopping.received())

    def _attempt(self, item: Any) -> Any:
        try:
            if self._function is None:
                self._function = pickle.loads(self._pickled)
            return self._function(item)
        except BaseException as error:  # `sys.exit` in a user's model must not end the worker
            return Failure.of(error)


def serve(pipe: Connection, worker: Callable[[Chunk], Reply | None]) -> None:
    """A worker process: send None to show that it started, then answer chunks until sent None."""
    with stopping.listening(), stopping.interruptible(False), suppress(EOFError, OSError):
        pipe.send(None)
        while chunk := pipe.recv():
            pipe.send(worker(chunk))
    # Nothing is left to save, and unloading the libraries would take longer than most chunks.
    sys.stdout.flush()
    os._exit(0)


def cause_of_death(status: int) -> str:
    """A process's exit status, which is negative for a signal, in words."""
    return f"signal {-status}" if status < 0 else f"exit status {status}"
