"""MPI ranks as workers, on schwimmbad's pool."""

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
from lunfit_hpc.parallel.launcher import library_name, load_mpi
from lunfit_hpc.parallel.worker import Batch, Reply, work

# Up to this many ranks, rank 0 computes as well. Beyond it, dispatching is a job of its own.
MOST_RANKS_SHARING = 32


def _wait_until(
    ready: Callable[[], Any], longest_nap: float, timeout: float = float("inf")
) -> bool:
    """Poll, sleeping for a twentieth of the time waited so far. MPI's own waits burn a core."""
    start = time.perf_counter()
    while not ready():
        waited = time.perf_counter() - start
        if waited > timeout:
            return False
        time.sleep(min(waited / 20, longest_nap))
    return True


class _SleepingComm:
    """A communicator whose blocking calls, as the pool's worker loop makes them, sleep."""

    def __init__(self, comm: Any) -> None:
        self._comm = comm

    def __getattr__(self, name: str) -> Any:
        return getattr(self._comm, name)

    def recv(self, source: int, tag: int, status: Any) -> Any:
        _wait_until(lambda: self._comm.Iprobe(source, tag), longest_nap=0.02)
        return self._comm.recv(source=source, tag=tag, status=status)

    def ssend(self, message: Any, destination: int, tag: int) -> None:
        _wait_until(self._comm.isend(message, destination, tag).Test, longest_nap=0.002)


class Ranks(MPIPool):
    """The ranks of the job. All but rank 0 stay in the constructor, working, until the end.

    schwimmbad dismisses them when rank 0 exits. Closing the pool as well would send that message
    twice, which makes MPICH fail a run that has succeeded.
    """

    def __init__(self) -> None:
        self._mpi = load_mpi()
        super().__init__(_SleepingComm(self._mpi.COMM_WORLD))
        self._world = self._mpi.COMM_WORLD
        self.description = f"{self._world.size} ranks of {library_name(self._mpi)}"
        self._idle = set(self.workers)
        self._own_replies: queue.SimpleQueue[Reply] = queue.SimpleQueue()
        self._own_batches: queue.SimpleQueue[Batch] = queue.SimpleQueue()
        if self._world.size <= MOST_RANKS_SHARING:
            self._idle.add(0)
            # The dispatcher needs the interpreter often, and only for microseconds.
            sys.setswitchinterval(2e-4)
            threading.Thread(target=self._work_here, daemon=True).start()
        self.size = len(self._idle)
        self._status = 1
        atexit.register(self._abort_if_busy)

    def wait(self, callback: None = None) -> None:
        """schwimmbad's worker loop, whose own way to abort exits with status 0."""
        try:
            with stopping.listening(), stopping.interruptible(False):
                super().wait()
        except BaseException:
            traceback.print_exc()
            self._mpi.COMM_WORLD.Abort(1)

    def _work_here(self) -> None:
        while True:
            self._own_replies.put(work(self._own_batches.get()))

    def idle(self) -> list[int]:
        return sorted(self._idle, reverse=True)

    def submit(self, worker: int, batch: Batch) -> None:
        self._idle.remove(worker)
        if worker == 0:
            self._own_batches.put(batch)
        else:
            self._world.send((work, batch), dest=worker)

    def collect(self, timeout: float) -> tuple[int, Reply] | None:
        def arrived() -> bool:
            return self._world.Iprobe() or not self._own_replies.empty()

        if not _wait_until(arrived, longest_nap=0.004, timeout=timeout):
            return None
        if self._own_replies.empty():
            status = self._mpi.Status()
            reply = self._world.recv(status=status)
            worker = status.source
        else:
            worker, reply = 0, self._own_replies.get()
        self._idle.add(worker)
        return worker, reply

    def interrupt(self, status: int) -> None:
        self._status = status

    def release(self) -> None:
        pass

    def _abort_if_busy(self) -> None:
        """A rank in the middle of a long task would keep the whole job alive."""
        if len(self._idle) < self.size:
            sys.stdout.flush()
            sys.stderr.flush()
            self._world.Abort(self._status)


@functools.cache
def ranks() -> Ranks:
    """The job's one pool, so that a second farm finds the workers of the first."""
    return Ranks()
