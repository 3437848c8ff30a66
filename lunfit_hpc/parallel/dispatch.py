"""Feeding a pool's workers with chunks until every item has a result."""

import math
import pickle
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from lunfit_hpc.parallel import stopping
from lunfit_hpc.parallel.pools import Pool
from lunfit_hpc.parallel.worker import Chunk, Failure, Reply

# The work in one chunk: long enough that sending it costs little, and short enough that little
# is lost if the job is killed.
CHUNK_SECONDS = 0.5
# After a signal, the workers have this long to send back what they have finished.
_GRACE_SECONDS = 5.0
# The longest wait for a reply before the dispatcher looks for a signal and updates the progress.
_POLL_SECONDS = 0.2

Deliver = Callable[[list[int], list[Any]], None]


class Dispatcher:
    """Applies one function to items. Each worker is sent the function, and its data, once."""

    def __init__(self, pool: Pool, function: Callable[[Any], Any]) -> None:
        self._pool = pool
        self._function = pickle.dumps(function)
        self._have_function: set[int] = set()
        self._seconds_per_item = math.inf

    def run(self, items: Sequence[Any], deliver: Deliver) -> None:
        """Call `deliver(positions, results)` as results arrive, in any order.

        While none arrives it is called with empty lists, so that it can keep a display up to date.
        """
        self._items, self._deliver = items, deliver
        self._waiting = deque(range(len(items)))  # positions in `items`
        self._in_progress: dict[int, list[int]] = {}  # the positions that each worker holds
        self._lost_once: set[int] = set()  # the positions that a worker held when it died
        self._signal = 0
        with stopping.interruptible(False):
            try:
                while (self._waiting or self._in_progress) and not self._stop_signal():
                    self._send_chunks()
                    self._receive_reply()
            except BaseException:
                self._pool.interrupt(1)
                raise
            if self._stop_signal():
                self._wind_down()

    def _stop_signal(self) -> int:
        return stopping.received() or self._signal

    def _send_chunks(self) -> None:
        for worker in self._pool.idle():
            if not self._waiting:
                return
            positions = self._next_positions()
            function = None if worker in self._have_function else self._function
            self._have_function.add(worker)
            self._in_progress[worker] = positions
            items = [self._items[position] for position in positions]
            # The size of a chunk is a guess from earlier items, so its time is limited too.
            self._pool.submit(worker, Chunk(function, items, 2 * CHUNK_SECONDS))

    def _next_positions(self) -> list[int]:
        if self._waiting[0] in self._lost_once:
            return [self._waiting.popleft()]
        # Chunks shrink towards the end, so that the workers finish together.
        fair = len(self._waiting) / (2 * self._pool.size)
        count = max(1, int(min(CHUNK_SECONDS / self._seconds_per_item, fair)))
        return [self._waiting.popleft() for _ in range(count)]

    def _receive_reply(self) -> None:
        arrival = self._pool.collect(_POLL_SECONDS)
        # A reply from a worker that holds nothing belongs to an earlier, interrupted run.
        if arrival is None or arrival[0] not in self._in_progress:
            return self._deliver([], [])
        worker, reply = arrival
        positions = self._in_progress.pop(worker)
        if reply.death:
            self._have_function.discard(worker)
            return self._retry(positions, reply)
        done = len(reply.results)
        self._signal = self._signal or reply.signal
        self._waiting.extendleft(reversed(positions[done:]))
        if done:
            self._seconds_per_item = max(reply.seconds / done, 1e-6)
        return self._deliver(positions[:done], reply.results)

    def _retry(self, positions: list[int], reply: Reply) -> None:
        """Send a dead worker's items out again, one by one. One that kills a second has failed."""
        if len(positions) > 1 or positions[0] not in self._lost_once or self._stop_signal():
            self._lost_once.update(positions)
            self._waiting.extendleft(reversed(positions))
        else:
            message = (
                f"The worker process died twice on this task ({reply.death}). It may need more "
                "memory: try fewer workers."
            )
            self._deliver(positions, [Failure(message)])

    def _wind_down(self) -> None:
        """Keep what the workers have finished, then stop."""
        stop = stopping.Stopped(self._stop_signal())
        self._pool.interrupt(128 + self._stop_signal())
        deadline = time.monotonic() + _GRACE_SECONDS
        while self._in_progress and time.monotonic() < deadline:
            self._receive_reply()
        raise stop
