"""What a worker does with a batch, whether it is a rank, a local process or this one."""

import pickle
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.parallel import stopping


@dataclass(frozen=True)
class Batch:
    """Items for one worker. Those not begun within `seconds` are handed back."""

    function: bytes | None  # pickled; None if the worker has it already
    items: list[Any]
    seconds: float


@dataclass(frozen=True)
class Failure:
    """An exception, as data that can always be sent and stored."""

    message: str
    traceback: str = ""
    bad_input: bool = False

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        bad_input = isinstance(error, InputError)
        message = str(error) if bad_input else f"{type(error).__name__}: {error}"
        return cls(message, "".join(traceback.format_exception(error)), bad_input)


@dataclass(frozen=True)
class Reply:
    """A value or a `Failure` for each of a batch's first items."""

    results: list[Any]
    seconds: float = 0.0
    signal: int = 0  # that the worker was sent
    death: str | None = None  # how the worker's process ended, if it did


class Worker:
    """Runs batches, and keeps the function so that it and its data are sent only once."""

    def __init__(self) -> None:
        self._pickled = b""
        self._function: Callable[[Any], Any] | None = None

    def __call__(self, batch: Batch) -> Reply:
        if batch.function is not None:
            self._pickled, self._function = batch.function, None
        start, results = time.perf_counter(), []
        try:
            with stopping.interruptible():
                for item in batch.items:
                    stopping.check()
                    result = self._attempt(item)
                    stopping.check()  # the signal may have spoilt it
                    results.append(result)
                    if time.perf_counter() - start > batch.seconds:
                        break
        except stopping.Stopped:
            pass
        return Reply(results, time.perf_counter() - start, stopping.received())

    def _attempt(self, item: Any) -> Any:
        try:
            if self._function is None:
                self._function = pickle.loads(self._pickled)
            return self._function(item)
        except BaseException as error:  # `sys.exit` in a user's model must not end the worker
            return Failure.of(error)


this_process = Worker()


def work(batch: Batch) -> Reply:
    """Run a batch on this process's worker; unlike a method, this can be sent by name."""
    return this_process(batch)
