"""What the dispatcher is asked to do: apply one function to some items."""

import math
import pickle
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol

Deliver = Callable[[list[int], list[Any]], None]
_LOOK_AHEAD = 64  # items among which one is chosen for a worker; a longer search would delay others


class SharedFunction:
    """A function and its data, pickled once. A worker that holds it is not sent it again."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.pickled = pickle.dumps(function)
        self.seconds_per_item = math.inf  # as last measured


class Request:
    """A function, its items, and how far the work on them has come.

    `deliver(positions, results)` is called in the dispatcher's thread as results arrive, in any
    order. While none arrives it may be called with empty lists, to keep a display up to date.
    `singly` and `meanwhile` are for `Farm.share`. `reads` holds each item's `Task.reads`.
    """

    def __init__(
        self,
        function: SharedFunction,
        items: Sequence[Any],
        deliver: Deliver,
        *,
        singly: bool = False,
        meanwhile: Callable[[], None] | None = None,
        reads: Sequence[Hashable] = (),
    ) -> None:
        self.function, self.items, self._deliver = function, items, deliver
        self.singly, self.meanwhile = singly, meanwhile
        self.waiting = deque(range(len(items)))  # the positions in `items` that no worker holds
        self.lost_once: set[int] = set()  # the positions that a worker held when it died
        self.n_unfinished = len(items)
        self._reads = reads if any(each is not None for each in reads) else ()
        self._readers: dict[Hashable, int] = {}  # the first worker that was given each

    def bring_forward(self, worker: int) -> None:
        """Put first the items whose data this worker has read, or else that no worker has."""
        if not self._reads or self.lost_once:
            return
        ahead = [self.waiting.popleft() for _ in range(min(_LOOK_AHEAD, len(self.waiting)))]

        def preference(position: int) -> int:
            reader = self._readers.get(self._reads[position])
            return 0 if reader == worker else 1 if reader is None else 2

        self.waiting.extendleft(sorted(ahead, key=preference)[::-1])

    def take(self, count: int, worker: int) -> list[int]:
        """The positions of the next waiting items, which this worker will now hold."""
        positions = [self.waiting.popleft() for _ in range(count)]
        for position in positions if self._reads else ():
            self._readers.setdefault(self._reads[position], worker)
        return positions

    def deliver(self, positions: list[int], results: list[Any]) -> None:
        """Hand on the results of these items."""
        self._deliver(positions, results)
        self.n_unfinished -= len(positions)


class Runner(Protocol):
    """Whatever sees a request through: the dispatcher, or a staged task's link to it."""

    def run(self, request: Request) -> None:
        """Return once every item has its result."""
