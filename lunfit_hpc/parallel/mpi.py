"""MPI ranks as workers, on schwimmbad's pool.

schwimmbad runs the workers' loop. Its `map` cannot time out, stop early or let rank 0 compute, so
rank 0 exchanges the messages itself. That relies on details which schwimmbad does not document:

- a worker waits in `comm.recv(source=, tag=, status=)` for a pair `(function, argument)`, and
  answers with `comm.ssend(result, 0, tag)`;
- the constructor enters that loop through `wait`, and never returns on a worker;
- when rank 0 exits, it sends each worker the message that ends the loop.

They are used in this module only. `tests/parallel/test_schwimmbad.py` checks each of them, and
`pyproject.toml` bounds the version.
"""

import atexit
import functools
import queue
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any

from schwimmbad.mpi import MPIPool

from lunfit_hpc.parallel import stopping
from lunfit_hpc.parallel.isolation import IsolatedWorker
from lunfit_hpc.parallel.launcher import library_name, require_one_command
from lunfit_hpc.parallel.pools import Pool
from lunfit_hpc.parallel.worker import Chunk, Reply, Worker

# Up to this many ranks, rank 0 computes as well as dispatching. In a larger job its core would add
# 3 % at most, and any delay in dispatching would hold up many ranks.
MAX_RANKS_WITH_ROOT_WORKING = 32
# The longest sleep, in seconds, between two looks at MPI. It is the most that a message is delayed.
# An idle worker may wait long, so it looks least often; the other two keep a worker from its work.
_SLEEP_FOR_CHUNK, _SLEEP_FOR_REPLY, _SLEEP_FOR_SEND = 0.02, 0.004, 0.002
# How soon rank 0's computing thread must yield to its dispatcher. Python's default is 5 ms.
_THREAD_SWITCH_SECONDS = 2e-4

_worker, _isolated_worker = Worker(), IsolatedWorker()


def _work(chunk: Chunk) -> Reply:
    """Run a chunk on this rank's worker. Unlike a method, this is pickled by its name alone."""
    return _worker(chunk)


def _work_isolated(chunk: Chunk) -> Reply:
    return _isolated_worker(chunk)


def _wait_until(
    ready: Callable[[], Any], longest_sleep: float, timeout: float = float("inf")
) -> bool:
    """Whether `ready()` became true within `timeout` seconds.

    MPI's own waits keep a core fully busy, so this polls. It sleeps for a twentieth of the time
    waited so far, which makes no wait more than 5 % longer.
    """
    start = time.perf_counter()
    while not ready():
        waited = time.perf_counter() - start
        if waited > timeout:
            return False
        time.sleep(min(waited / 20, longest_sleep))
    return True


def _has_message(comm: Any, *source_and_tag: int) -> bool:
    """A probe that finds nothing takes in what has arrived, so only the next can find that."""
    return bool(comm.Iprobe(*source_and_tag) or comm.Iprobe(*source_and_tag))


class _SleepingComm:
    """A communicator for schwimmbad's worker loop, whose two blocking calls sleep as they wait."""

    def __init__(self, comm: Any) -> None:
        self._comm = comm

    def __getattr__(self, name: str) -> Any:
        return getattr(self._comm, name)

    def recv(self, source: int, tag: int, status: Any) -> Any:
        _wait_until(lambda: _has_message(self._comm, source, tag), _SLEEP_FOR_CHUNK)
        return self._comm.recv(source=source, tag=tag, status=status)

    def ssend(self, message: Any, destination: int, tag: int) -> None:
        _wait_until(self._comm.isend(message, destination, tag).Test, _SLEEP_FOR_SEND)


class RankPool(MPIPool, Pool):
    """The ranks of the job. All but rank 0 stay in the constructor, working, until the end.

    schwimmbad dismisses them when rank 0 exits. Closing the pool as well would send that message
    twice, which makes MPICH fail a run that has succeeded.
    """

    def __init__(self) -> None:
        from mpi4py import MPI

        self._mpi, self._work = MPI, _work
        require_one_command(MPI.COMM_WORLD)
        super().__init__(_SleepingComm(self._mpi.COMM_WORLD))
        self._world = self._mpi.COMM_WORLD
        self.description = f"{self._world.size} ranks of {library_name(self._mpi)}"
        self._idle = set(self.workers)
        # Not a SimpleQueue, whose `get` waits for ever if a signal comes just as it times out.
        self._own_replies: queue.Queue[Reply] = queue.Queue()
        self._own_chunks: queue.Queue[Chunk] = queue.Queue()
        self._root_works = self._world.size <= MAX_RANKS_WITH_ROOT_WORKING
        if self._root_works:
            self.own_worker = 0
            self._idle.add(0)
            sys.setswitchinterval(_THREAD_SWITCH_SECONDS)
            threading.Thread(target=self._work_here, daemon=True).start()
        self.size = len(self._idle)
        self._status = 1
        atexit.register(self._abort_if_busy)

    def wait(self, callback: None = None) -> None:
        """Run schwimmbad's worker loop. On an error, abort with status 1, where it would give 0."""
        try:
            with stopping.listening(), stopping.interruptible(False):
                super().wait()
        except BaseException:
            traceback.print_exc()
            self._mpi.COMM_WORLD.Abort(1)

    def _work_here(self) -> None:
        while chunk := self._own_chunks.get():
            self._own_replies.put(self._work(chunk))

    def idle(self) -> list[int]:
        return sorted(self._idle, reverse=True)  # rank 0 last, as it has dispatching to do

    def submit(self, worker: int, chunk: Chunk) -> None:
        self._idle.remove(worker)
        if worker == 0:
            self._own_chunks.put(chunk)
        else:
            self._world.send((self._work, chunk), dest=worker)

    def collect(self, timeout: float) -> tuple[int, Reply] | None:
        if self._root_works and 0 not in self._idle:
            arrival = self._collect_while_computing(timeout)
        else:
            arrived = _wait_until(lambda: _has_message(self._world), _SLEEP_FOR_REPLY, timeout)
            arrival = self._receive() if arrived else None
        if arrival is not None:
            self._idle.add(arrival[0])
        return arrival

    def _collect_while_computing(self, timeout: float) -> tuple[int, Reply] | None:
        """Each look at MPI interrupts rank 0's own task, so they are few. That task wakes this."""
        deadline = time.perf_counter() + timeout
        while not (self._own_replies.empty() and _has_message(self._world)):
            left = deadline - time.perf_counter()
            try:
                return 0, self._own_replies.get(timeout=min(max(left, 0), _SLEEP_FOR_REPLY))
            except queue.Empty:
                if left <= 0:
                    return None
        return self._receive()

    def _receive(self) -> tuple[int, Reply]:
        status = self._mpi.Status()
        reply = self._world.recv(status=status)
        return status.source, reply

    def isolate(self) -> None:
        self._work = _work_isolated

    def release(self) -> None:
        self._work = _work

    def interrupt(self, status: int) -> None:
        self._status = status

    def _abort_if_busy(self) -> None:
        """At exit, end any rank that is in the middle of a task, or it would keep the job alive."""
        if len(self._idle) < self.size:
            sys.stdout.flush()
            sys.stderr.flush()
            self._world.Abort(self._status)


@functools.cache
def rank_pool() -> RankPool:
    """The job's one pool, so that a second farm finds the workers of the first.

    `launcher.several_ranks` must have loaded MPI.
    """
    return RankPool()
