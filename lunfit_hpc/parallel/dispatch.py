"""Feeding a pool's workers with chunks until every item has a result."""

import time
from collections import deque

from lunfit_hpc.core.errors import InputError, OutputError
from lunfit_hpc.parallel import stopping
from lunfit_hpc.parallel.pools import Pool
from lunfit_hpc.parallel.request import Request, SharedFunction
from lunfit_hpc.parallel.staged import StagedTasks
from lunfit_hpc.parallel.worker import Chunk, Failure

# The work in one chunk: long enough that sending it costs little, and short enough that little
# is lost if the job is killed.
CHUNK_SECONDS = 0.5
# After a signal, the workers have this long to send back what they have finished.
_GRACE_SECONDS = 5.0
# The longest wait for a reply before the dispatcher looks for a signal and updates the progress.
_POLL_SECONDS = 0.2
# The longest that it waits for a staged task's next request before it looks for replies again.
_STAGE_POLL_SECONDS = 0.002


class Dispatcher:
    """Sends out the items of one request, and those of the staged tasks that run beside it."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._functions: dict[int, SharedFunction] = {}  # the one that each worker holds
        self._in_progress: dict[int, tuple[Request, list[int]]] = {}  # by worker, with positions
        self.n_killers = 0  # items that have failed by killing their workers

    @property
    def n_unanswered(self) -> int:
        """The workers that have not answered their last chunks. They may be dead."""
        return len(self._in_progress)

    def run(self, request: Request, staged: StagedTasks | None = None) -> None:
        """Return once every item has its result, and every staged task has ended.

        The staged tasks' items go first, since the request's own can fill any gap between them.
        """
        if staged and self._pool.size == 1:
            staged.run_one_by_one(self)
        self._request = request
        self._staged = staged or StagedTasks([], request.deliver)
        self._in_progress = {}
        # Items that a worker died on, with their requests. One at a time is tried alone.
        self._suspects: deque[tuple[Request, int]] = deque()
        self._on_trial, self._signal = False, 0
        if self._staged:
            self._pool.start()
        with stopping.interruptible(False):
            try:
                self._dispatch()
                if self._stop_signal():
                    self._wind_down()
            finally:
                self._staged.abandon()

    def _dispatch(self) -> None:
        try:
            if self._request.meanwhile:
                # This process's own worker would only take turns with it.
                self._send_chunks(sparing=self._pool.own_worker)
                self._request.meanwhile()
            while (self._request.n_unfinished or self._staged) and not self._stop_signal():
                if self._staged:
                    self._step_with_staged_tasks()
                else:
                    self._send_chunks()
                    self._receive_reply(_POLL_SECONDS)
        except InputError:
            self._pool.interrupt(2)
            self._wait_for_ranks()
            raise
        except BaseException:
            self._pool.interrupt(1)
            raise

    def _wait_for_ranks(self) -> None:
        """Let short chunks end unused, or MPI would add its own messages about an aborted job."""
        deadline = time.monotonic() + _GRACE_SECONDS
        while len(self._pool.idle()) < self._pool.size and time.monotonic() < deadline:
            if arrival := self._pool.collect(_POLL_SECONDS):
                self._in_progress.pop(arrival[0], None)

    def _step_with_staged_tasks(self) -> None:
        staged, pool = self._staged, self._pool
        staged.exchange()
        staged.open_enough(len(pool.idle()), pool.size)
        self._send_chunks()
        if pool.idle() and staged.n_between_stages:
            staged.exchange(_STAGE_POLL_SECONDS)
            self._receive_reply(0.0)
        elif self._in_progress:
            self._receive_reply(_POLL_SECONDS)

    def _stop_signal(self) -> int:
        return stopping.received() or self._signal

    def _send_chunks(self, sparing: int | None = None) -> None:
        if self._on_trial:
            return
        requests = [*self._staged.requests, self._request]
        for worker in self._pool.idle():
            if worker == sparing:
                continue
            if (request := next((each for each in requests if each.waiting), None)) is None:
                # A suspect waits until nothing else runs: another task may have used the memory.
                if self._suspects and not self._in_progress and not self._staged.n_between_stages:
                    request, position = self._suspects.popleft()
                    self._on_trial = True
                    self._send(worker, request, [position])
                return
            self._send(worker, request, self._next_positions(request, worker))

    def _send(self, worker: int, request: Request, positions: list[int]) -> None:
        function = request.function
        pickled = None if self._functions.get(worker) is function else function.pickled
        self._functions[worker] = function
        self._in_progress[worker] = request, positions
        items = [request.items[position] for position in positions]
        # The size of a chunk is a guess from earlier items, so its time is limited too.
        self._pool.submit(worker, Chunk(pickled, items, 2 * CHUNK_SECONDS))

    def _next_positions(self, request: Request, worker: int) -> list[int]:
        request.bring_forward(worker)
        waiting = request.waiting
        if request.singly or waiting[0] in request.lost_once:
            return request.take(1, worker)
        # Chunks shrink towards the end, so that the workers finish together.
        fair = len(waiting) / (2 * self._pool.size)
        count = max(1, int(min(CHUNK_SECONDS / request.function.seconds_per_item, fair)))
        return request.take(count, worker)

    def _receive_reply(self, timeout: float) -> None:
        arrival = self._pool.collect(timeout)
        # A reply from a worker that holds nothing belongs to an earlier, interrupted run.
        if arrival is None or arrival[0] not in self._in_progress:
            return self._request.deliver([], [])
        worker, reply = arrival
        request, positions = self._in_progress.pop(worker)
        was_alone, self._on_trial = self._on_trial, False
        self._signal = self._signal or reply.signal
        if reply.death:
            del self._functions[worker]
            return self._retry(request, positions, reply.death, was_alone)
        results = reply.results
        if fatal := next((one for one in results if type(one) is Failure and one.ends_job), None):
            raise OutputError(fatal.message)
        done = len(results)
        request.waiting.extendleft(reversed(positions[done:]))
        if done:
            request.function.seconds_per_item = max(reply.seconds / done, 1e-6)
        return request.deliver(positions[:done], results)

    def _retry(self, request: Request, positions: list[int], death: str, was_alone: bool) -> None:
        """Send a dead worker's items out again, one by one.

        An item that kills a worker by itself is a suspect, and has failed if it kills another while
        no other item is running.
        """
        if len(positions) > 1 or self._stop_signal():
            request.lost_once.update(positions)
            request.waiting.extendleft(reversed(positions))
        elif not was_alone:
            self._suspects.append((request, positions[0]))
        else:
            self.n_killers += 1
            message = (
                f"The worker process died twice on this task ({death}), the second time with no "
                "other task running. It may need more memory than a process is allowed."
            )
            request.deliver(positions, [Failure(message)])

    def _wind_down(self) -> None:
        """Keep what the workers have finished, then stop."""
        stop = stopping.Stopped(self._stop_signal())
        self._pool.interrupt(128 + self._stop_signal())
        deadline = time.monotonic() + _GRACE_SECONDS
        while self._in_progress and time.monotonic() < deadline:
            self._receive_reply(_POLL_SECONDS)
        raise stop
