"""A worker that does its tasks in a child process, so that it outlives a task that kills.

An MPI job ends when any rank dies, and cannot tell afterwards whether a task or a person killed it.
So the job that follows a killed one runs every task this way. A task that kills then costs only
the child, and the rank that sees it die can say so; when the whole job is killed, none is blamed.
"""

import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path

from lunfit_hpc.parallel import stopping
from lunfit_hpc.parallel.launcher import environment_without_launcher
from lunfit_hpc.parallel.worker import Chunk, Reply, Worker, cause_of_death, serve

# A rank cannot safely fork, and multiprocessing would run the user's script again in a new process.
_PROGRAM = (
    "import sys; descriptor, parent, *sys.path[:] = sys.argv[1:]\n"
    f"from {__name__} import serve_parent; serve_parent(int(descriptor), int(parent))"
)
_POLL_SECONDS = 0.2


class IsolatedWorker:
    """Runs chunks as a `Worker` does, in a child that is started when needed."""

    def __init__(self) -> None:
        self._child: tuple[subprocess.Popen, Connection] | None = None
        self._can_start = True
        self._function: bytes | None = None
        self._in_process = Worker()

    def __call__(self, chunk: Chunk) -> Reply:
        self._function = chunk.function or self._function
        try:
            reply = self._in_child(chunk)
        except (EOFError, OSError):
            return Reply([], signal=stopping.received(), death=cause_of_death(self.close()))
        return reply or self._in_process(replace(chunk, function=self._function))

    def _in_child(self, chunk: Chunk) -> Reply | None:
        """None if the chunk cannot leave this process, as with a model defined in a notebook."""
        if self._child is None and self._can_start:
            self._start()
            chunk = replace(chunk, function=self._function)
        if self._child is None:
            return None
        try:
            items = pickle.dumps(chunk.items)
        except Exception:
            items = b""  # which the child refuses, but it must still be told the function
        self._child[1].send(replace(chunk, items=[items]))
        return self._receive()

    def _start(self) -> None:
        ours, theirs = multiprocessing.Pipe()
        arguments = str(theirs.fileno()), str(os.getpid()), *map(str, sys.path)
        try:
            with theirs:
                process = subprocess.Popen(
                    [sys.executable, "-c", _PROGRAM, *arguments],
                    stdin=subprocess.DEVNULL,
                    pass_fds=[theirs.fileno()],
                    env=environment_without_launcher(),
                )
            self._child = process, ours
            self._receive()  # the first message of `serve`
        except (EOFError, OSError):
            if self._child and self._child[0].wait() < 0:
                raise
            self.close()  # no task has run, so none may be blamed
            self._can_start = False

    def _receive(self) -> Reply | None:
        assert self._child is not None
        process, pipe = self._child
        # The pipe alone would not show a death if the child's own children still held it open.
        while not pipe.poll(_POLL_SECONDS):
            if process.poll() is not None and not pipe.poll():
                raise EOFError
            if number := stopping.received():
                process.send_signal(number)
        return pipe.recv()

    def close(self) -> int:
        """End the child, and return its exit status."""
        if self._child is None:
            return 0
        (process, pipe), self._child = self._child, None
        pipe.close()
        with suppress(subprocess.TimeoutExpired):
            return process.wait(1.0)
        process.kill()
        return process.wait()


def serve_parent(descriptor: int, parent: int) -> None:
    """The child's whole life."""
    # When memory runs out, Linux should kill this process rather than its rank.
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()
    serve(Connection(descriptor), _ChildWorker())


class _ChildWorker:
    """Unpickles a chunk's items and runs it; or answers None if something cannot be unpickled."""

    def __init__(self) -> None:
        self._worker, self._has_function = Worker(), False

    def __call__(self, chunk: Chunk) -> Reply | None:
        try:
            if chunk.function is not None:
                self._has_function = False
                pickle.loads(chunk.function)
                self._worker(replace(chunk, items=[]))
                self._has_function = True
            items = pickle.loads(chunk.items[0])
        except Exception:
            return None
        if not self._has_function:
            return None
        return self._worker(replace(chunk, function=None, items=items))


def _die_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_POLL_SECONDS)
    os._exit(1)
