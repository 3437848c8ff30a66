"""Workers on this machine: the process itself, or local processes."""

import multiprocessing
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, Protocol

from lunfit_hpc.core.defaults import THREAD_VARIABLES
from lunfit_hpc.parallel import stopping
from lunfit_hpc.parallel.worker import Batch, Reply, Worker


class Pool(Protocol):
    """Numbered workers, each of which takes one batch at a time."""

    size: int
    description: str

    def idle(self) -> list[int]:
        """The workers that have no batch."""

    def submit(self, worker: int, batch: Batch) -> None:
        """Hand a batch to an idle worker."""

    def collect(self, timeout: float) -> tuple[int, Reply] | None:
        """A worker and its reply, or None if none comes within `timeout` seconds."""

    def interrupt(self, status: int) -> None:
        """The program is about to end with `status`: cut short what is running, if possible."""

    def release(self) -> None:
        """The farm needs the workers no longer."""


class OwnProcess:
    """No other process: a batch is run when it is submitted."""

    size = 1
    description = "1 process"

    def __init__(self) -> None:
        self._worker = Worker()
        self._replies: list[Reply] = []

    def idle(self) -> list[int]:
        return [0]

    def submit(self, worker: int, batch: Batch) -> None:
        self._replies = [self._worker(batch)]

    def collect(self, timeout: float) -> tuple[int, Reply] | None:
        return (0, self._replies.pop()) if self._replies else None

    def interrupt(self, status: int) -> None:
        pass

    def release(self) -> None:
        pass


class LocalProcesses:
    """Processes that are started when first needed, each with a pipe of its own.

    schwimmbad's MultiPool shares one queue, and waits for ever on a task whose process was killed.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.description = f"{size} local processes"
        self._children: dict[int, tuple[Any, Connection]] = {}
        self._busy: dict[Any, int] = {}
        self._greeted: set[int] = set()

    def idle(self) -> list[int]:
        return sorted(set(range(self.size)) - set(self._busy.values()))

    def submit(self, worker: int, batch: Batch) -> None:
        if worker not in self._children:
            context: Any = multiprocessing.get_context("fork" if _can_fork() else "spawn")
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs,), daemon=True)
            with _one_thread():
                process.start()
            theirs.close()
            self._children[worker] = process, ours
        pipe = self._children[worker][1]
        self._busy[pipe] = worker
        with suppress(OSError):  # it has died, which `collect` reports
            pipe.send(batch)

    def collect(self, timeout: float) -> tuple[int, Reply] | None:
        ready: list[Any] = wait(list(self._busy), timeout)
        if not ready:
            return None
        worker = self._busy[ready[0]]
        try:
            reply = ready[0].recv()
        except (EOFError, OSError):
            del self._busy[ready[0]]
            return worker, self._bury(worker)
        if reply is None:
            self._greeted.add(worker)
            return None
        return self._busy.pop(ready[0]), reply

    def _bury(self, worker: int) -> Reply:
        process, pipe = self._children.pop(worker)
        pipe.close()
        process.join()
        code = process.exitcode
        if worker not in self._greeted and code > 0 and not stopping.received():
            raise RuntimeError(
                "A worker process could not start. A script that uses workers needs its work "
                'under `if __name__ == "__main__":`.'
            )
        self._greeted.discard(worker)
        return Reply([], death=f"signal {-code}" if code < 0 else f"exit status {code}")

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
        self._children, self._busy, self._greeted = {}, {}, set()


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
    """Limit the libraries of a process started within the block, unless the user has chosen."""
    unset = [name for name in THREAD_VARIABLES if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, "1"))
    try:
        yield
    finally:
        for name in unset:
            del os.environ[name]


def _serve(pipe: Connection) -> None:
    threading.Thread(target=_die_with_parent, daemon=True).start()
    worker = Worker()
    with stopping.listening(), stopping.interruptible(False), suppress(EOFError, OSError):
        pipe.send(None)
        while batch := pipe.recv():
            pipe.send(worker(batch))
    # Nothing is left to save, and unloading the libraries would take longer than most batches.
    sys.stdout.flush()
    os._exit(0)


def _die_with_parent() -> None:
    """An orphan would go on writing files beside those of the next run."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
