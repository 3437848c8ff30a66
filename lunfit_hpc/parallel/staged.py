"""Staged tasks: those that hand out tasks of their own, one stage after another.

Each is plain sequential code, which runs in a thread beside the dispatcher and sleeps while its
request is with the workers. Several are open at once, so that while one waits for the last task of
a stage, the others keep the workers busy.
"""

import contextvars
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from lunfit_hpc.core.errors import OutputError
from lunfit_hpc.parallel.request import Deliver, Request, Runner
from lunfit_hpc.parallel.worker import Failure

# An open task holds its data in memory and a journal open, and a process may often open only 1,024
# files. No more than two for each worker are open in any case.
_MOST_OPEN = 256
_CLOSING_SECONDS = 2.0  # for abandoned tasks to close their files


class _Abandoned(BaseException):
    """Ends a staged task when the dispatcher has stopped. No `except Exception` catches it."""


class _OpenTask:
    """A staged task in its thread, and its link to the dispatcher."""

    def __init__(self, work: Callable[[Runner], Any], messages: queue.Queue) -> None:
        self.request: Request | None = None  # that it is waiting for
        self._messages = messages
        self._answers: queue.Queue[bool] = queue.Queue()
        inherit = contextvars.copy_context().run  # the job's holds on its output
        self.thread = threading.Thread(target=inherit, args=(self._perform, work), daemon=True)

    def _perform(self, work: Callable[[Runner], Any]) -> None:
        try:
            result = work(self)
        except BaseException as error:
            result = Failure.of(error)
        self._messages.put((self, result))

    def run(self, request: Request) -> None:
        """In the task's thread: pass the request to the dispatcher, and wait until it is done."""
        if not request.n_unfinished:
            return
        self._messages.put((self, request))
        if not self._answers.get():
            raise _Abandoned

    def wake(self, go_on: bool = True) -> None:
        """In the dispatcher's thread: let the task go on with its results, or end it."""
        self.request = None
        self._answers.put(go_on)


class StagedTasks:
    """Staged tasks, which are opened in order as the workers need more to do.

    Each of `works` is called with a `Runner`. What it returns, or its `Failure`, goes to `deliver`.
    """

    def __init__(self, works: Sequence[Callable[[Runner], Any]], deliver: Deliver) -> None:
        self._unopened, self._deliver = deque(enumerate(works)), deliver
        self._open: dict[_OpenTask, int] = {}  # with the position of each, the earliest first
        # From the threads: a task, and either its next request or its result.
        self._messages: queue.Queue[tuple[_OpenTask, Any]] = queue.Queue()

    def __bool__(self) -> bool:
        """Whether any is unfinished."""
        return bool(self._open or self._unopened)

    @property
    def requests(self) -> list[Request]:
        """What the open tasks are waiting for, the earliest task's first."""
        return [task.request for task in self._open if task.request is not None]

    @property
    def n_between_stages(self) -> int:
        """The open tasks that are running their own code, and will soon ask for more."""
        return sum(task.request is None for task in self._open)

    def run_one_by_one(self, runner: Runner) -> None:
        """Perform them all in this thread. With a single worker there is nothing to overlap."""
        while self._unopened:
            position, work = self._unopened.popleft()
            try:
                result = work(runner)
            except Exception as error:
                result = Failure.of(error)
            self._finish(position, result)

    def open_enough(self, n_idle: int, n_workers: int) -> None:
        """Open tasks until there is an item for each idle worker, and a few to spare."""
        in_sight = self.n_between_stages + sum(len(each.waiting) for each in self.requests)
        room = min(2 * n_workers, _MOST_OPEN) - len(self._open)
        for _ in range(min(n_idle + 1 + n_workers // 8 - in_sight, room, len(self._unopened))):
            position, work = self._unopened.popleft()
            task = _OpenTask(work, self._messages)
            self._open[task] = position
            task.thread.start()

    def exchange(self, timeout: float = 0.0) -> None:
        """Wake the tasks whose requests are done, and take in new requests and results.

        Waits up to `timeout` seconds for the first of those.
        """
        for task in self._open:
            if task.request is not None and not task.request.n_unfinished:
                task.wake()
        with suppress(queue.Empty):
            while self._open:
                task, message = self._messages.get(timeout=timeout)
                timeout = 0.0
                if isinstance(message, Request):
                    task.request = message
                else:
                    self._finish(self._open.pop(task), message)

    def _finish(self, position: int, result: Any) -> None:
        if isinstance(result, Failure) and result.ends_job:
            raise OutputError(result.message)
        self._deliver([position], [result])

    def abandon(self) -> None:
        """End the open tasks. One that is between stages ends at its next request."""
        for task in self._open:
            task.wake(go_on=False)
        deadline = time.monotonic() + _CLOSING_SECONDS
        for task in self._open:
            task.thread.join(max(deadline - time.monotonic(), 0))
