"""Progress on standard error: a bar on a terminal, and plain lines now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

# The time between two lines of a log is a quarter of the time run so far, within these bounds.
_SHORTEST_GAP_SECONDS, _LONGEST_GAP_SECONDS = 5.0, 60.0
_REDRAW_SECONDS = 0.2  # often enough for the bar to look alive, without slowing the dispatcher


def say(message: str) -> None:
    """Print one line on standard error. A log on a full disk is no reason to stop the work."""
    with suppress(OSError):
        print(message, file=sys.stderr, flush=True)


@contextmanager
def progress(label: str, done: int, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function to be called often with the number of tasks finished since its last call."""
    if not sys.stderr.isatty():
        yield _Log(label, done, total)
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        label, bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeElapsedColumn(),
        bars.TimeRemainingColumn(),
    )  # fmt: skip
    # Refreshed from here and not by a thread, which would keep workers from being forked.
    console, drawn = Console(stderr=True), 0.0
    with bars.Progress(*columns, console=console, transient=True, auto_refresh=False) as bar:
        task = bar.add_task(label, completed=done, total=total)

        def advance(count: int) -> None:
            nonlocal drawn
            bar.advance(task, count)
            if time.monotonic() - drawn > _REDRAW_SECONDS:
                drawn = time.monotonic()
                bar.refresh()

        yield advance


class _Log:
    """Lines that come further apart as the run gets longer."""

    def __init__(self, label: str, done: int, total: int) -> None:
        self._label, self._done, self._total = label, done, total
        # The time and count at the first result. The pace is measured from there, after compiling.
        self._first: tuple[float, int] | None = None
        self._start, self._next = time.monotonic(), _SHORTEST_GAP_SECONDS

    def __call__(self, count: int) -> None:
        self._done += count
        elapsed = time.monotonic() - self._start
        if count and self._first is None:
            self._first = elapsed, self._done
        if elapsed < self._next:
            return
        self._next = elapsed + min(max(elapsed / 4, _SHORTEST_GAP_SECONDS), _LONGEST_GAP_SECONDS)
        line = f"{self._label}: {self._done:,} of {self._total:,} after {_clock(elapsed)}"
        if self._first and self._done > self._first[1]:
            pace = (elapsed - self._first[0]) / (self._done - self._first[1])
            line += f", about {_clock(pace * (self._total - self._done))} left"
        say(line)


def _clock(seconds: float) -> timedelta:
    return timedelta(seconds=round(seconds))
