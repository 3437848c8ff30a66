"""Workers on this machine: the process itself, or local processes."""

import multiprocessing
import os
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from lunfit_hpc.core.defaults import THREAD_VARIABLES
from lunfit_hpc.parallel import stopping
from lunfit_hpc.parallel.isolation import IsolatedWorker
from lunfit_hpc.parallel.worker import Chunk, Reply, Worker, cause_of_death, serve


class Pool(ABC):
    """Numbered workers, each of which takes one chunk at a time."""

    size: int
    description: str  # for the log, such as "4 local processes"
    own_worker: int | None = None  # the one that is a thread of this process, if any

    @abstractmethod
    def idle(self) -> list[int]:
        """The workers that have no chunk."""

    @abstractmethod
    def submit(self, worker: int, chunk: Chunk) -> None:
        """Hand a chunk to an idle worker."""

    @abstractmethod
    def collect(self, timeout: float) -> tuple[int, Reply] | None:
        """A worker and its reply, or None if none comes within `timeout` seconds."""

    def start(self) -> None:  # noqa: B027
        """Start all the workers now, as this process is about to start threads."""

    def isolate(self) -> None:  # noqa: B027
        """From now on, outlive a task that kills its process. Call it before the first chunk."""

    def interrupt(self, status: int) -> None:  # noqa: B027
        """Cut short what is running, if possible. The program is about to exit with `status`."""

    def release(self) -> None:  # noqa: B027
        """Let the workers go, if they belong to this farm alone."""


class SerialPool(Pool):
    """One worker in this process, which runs a chunk as soon as it is submitted."""

    size = 1
    description = "1 process"

    def __init__(self) -> None:
        self._worker: Worker | IsolatedWorker = Worker()
        self._replies: list[Reply] = []

    def idle(self) -> list[int]:
        return [0]

    def submit(self, worker: int, chunk: Chunk) -> None:
        self._replies = [self._worker(chunk)]

    def collect(self, timeout: float) -> tuple[int, Reply] | None:
        return (0, self._replies.pop()) if self._replies else None

    def isolate(self) -> None:
        self._worker = IsolatedWorker()

    def release(self) -> None:
        if isinstance(self._worker, IsolatedWorker):
            self._worker.close()


class ProcessPool(Pool):
    """Local processes that are started when first needed, each with a pipe of its own.

    A pipe closes when its process dies, so the pool learns of a death and of the chunk that it
    cost. schwimmbad's MultiPool shares one queue, and would wait for that chunk for ever.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.description = f"{size} local processes"
        self._children: dict[int, tuple[Any, Connection]] = {}
        self._busy: dict[Any, int] = {}  # the pipe and number of each worker that has a chunk
        self._started: set[int] = set()  # the workers that got as far as their loop

    def idle(self) -> list[int]:
        return sorted(set(range(self.size)) - set(self._busy.values()))

    def start(self) -> None:
        for worker in range(self.size):
            self._pipe_to(worker)

    def _pipe_to(self, worker: int) -> Connection:
        if worker not in self._children:
            context: Any = multiprocessing.get_context("fork" if _can_fork() else "spawn")
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs,), daemon=True)
            with _one_thread():
                process.start()
            theirs.close()
            self._children[worker] = process, ours
        return self._children[worker][1]

    def submit(self, worker: int, chunk: Chunk) -> None:
        pipe = self._pipe_to(worker)
        self._busy[pipe] = worker
        with suppress(OSError):  # it has died, which `collect` reports
            pipe.send(chunk)

    def collect(self, timeout: float) -> tuple[int, Reply] | None:
        ready: list[Any] = wait(list(self._busy), timeout)
        if not ready:
            return None
        worker = self._busy[ready[0]]
        try:
            reply = ready[0].recv()
        except (EOFError, OSError):
            del self._busy[ready[0]]
            return worker, self._remove_dead(worker)
        if reply is None:  # the first message of `serve`
            self._started.add(worker)
            return None
        return self._busy.pop(ready[0]), reply

    def _remove_dead(self, worker: int) -> Reply:
        process, pipe = self._children.pop(worker)
        pipe.close()
        process.join()
        code = process.exitcode
        if worker not in self._started and code > 0 and not stopping.received():
            raise RuntimeError(
                "A worker process could not start. A script that uses workers needs its work "
                'under `if __name__ == "__main__":`.'
            )
        self._started.discard(worker)
        return Reply([], death=cause_of_death(code))

    def interrupt(self, status: int) -> None:
        for worker in self._busy.values():
            self._children[worker][0].terminate()

    def release(self) -> None:
        for process, pipe in self._children.values():
            if pipe in self._busy:
                process.kill()
            with suppress(OSError), pipe:
                pipe.send(None)
        for process, _ in self._children.values():
            process.join()
        self._children, self._busy, self._started = {}, {}, set()


def _can_fork() -> bool:
    """A fork saves loading the libraries again, but is safe only on Linux and without threads.

    Numba's OpenMP layer, which importing sigpyproc starts, does not survive one even when idle.
    """
    with suppress(KeyError, ValueError):
        sys.modules["numba"].threading_layer()  # raises until the layer has started
        return False
    threads = Path("/proc/self/task")
    return threads.is_dir() and len(list(threads.iterdir())) == 1


@contextmanager
def _one_thread() -> Iterator[None]:
    """Hold a process started within the block to one thread, unless the user has set a number."""
    unset = [name for name in THREAD_VARIABLES if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, "1"))
    try:
        yield
    finally:
        for name in unset:
            del os.environ[name]


def _serve(pipe: Connection) -> None:
    threading.Thread(target=_die_with_parent, daemon=True).start()
    serve(pipe, Worker())


def _die_with_parent() -> None:
    """Exit when the parent does, or this worker would write files beside those of the next run."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
