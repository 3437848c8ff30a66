"""Feeding a pool's workers with batches until every item has a result."""

import math
import pickle
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from lunfit_hpc.parallel import stopping
from lunfit_hpc.parallel.pools import Pool
from lunfit_hpc.parallel.worker import Batch, Failure, Reply

# Long enough that dispatching costs little, and short enough that a kill loses little.
BATCH_SECONDS = 0.5
_GRACE_SECONDS = 5.0
_HEARTBEAT_SECONDS = 0.2

Deliver = Callable[[list[int], list[Any]], None]


class Dispatcher:
    """Applies one function to items. Each worker is sent the function, and its data, once."""

    def __init__(self, pool: Pool, function: Callable[[Any], Any]) -> None:
        self._pool = pool
        self._function = pickle.dumps(function)
        self._briefed: set[int] = set()
        self._seconds_per_item = math.inf

    def run(self, items: Sequence[Any], deliver: Deliver) -> None:
        """Call `deliver(positions, results)` as results arrive, and with empty lists in between."""
        self._items, self._deliver = items, deliver
        self._waiting = deque(range(len(items)))
        self._out: dict[int, list[int]] = {}
        self._suspects: set[int] = set()
        self._signal = 0
        with stopping.interruptible(False):
            try:
                while (self._waiting or self._out) and not self._stop_signal():
                    self._hand_out()
                    self._take_in()
            except BaseException:
                self._pool.interrupt(1)
                raise
            if self._stop_signal():
                self._wind_down()

    def _stop_signal(self) -> int:
        return stopping.received() or self._signal

    def _hand_out(self) -> None:
        for worker in self._pool.idle():
            if not self._waiting:
                return
            positions = self._next_positions()
            function = None if worker in self._briefed else self._function
            self._briefed.add(worker)
            self._out[worker] = positions
            items = [self._items[position] for position in positions]
            self._pool.submit(worker, Batch(function, items, 2 * BATCH_SECONDS))

    def _next_positions(self) -> list[int]:
        if self._waiting[0] in self._suspects:
            return [self._waiting.popleft()]
        # Batches shrink towards the end, so that the workers finish together.
        fair = len(self._waiting) / (2 * self._pool.size)
        count = max(1, int(min(BATCH_SECONDS / self._seconds_per_item, fair)))
        return [self._waiting.popleft() for _ in range(count)]

    def _take_in(self) -> None:
        arrival = self._pool.collect(_HEARTBEAT_SECONDS)
        # A worker that was not asked is answering a run that an exception cut short.
        if arrival is None or arrival[0] not in self._out:
            return self._deliver([], [])
        worker, reply = arrival
        positions = self._out.pop(worker)
        if reply.death:
            self._briefed.discard(worker)
            return self._retry(positions, reply)
        done = len(reply.results)
        self._signal = self._signal or reply.signal
        self._waiting.extendleft(reversed(positions[done:]))
        if done:
            self._seconds_per_item = max(reply.seconds / done, 1e-6)
        return self._deliver(positions[:done], reply.results)

    def _retry(self, positions: list[int], reply: Reply) -> None:
        """Try a dead worker's items one by one; one that kills a second worker has failed."""
        if len(positions) > 1 or positions[0] not in self._suspects or self._stop_signal():
            self._suspects.update(positions)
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
        while self._out and time.monotonic() < deadline:
            self._take_in()
        raise stop
