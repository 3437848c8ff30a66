"""How many ranks one job can feed, observed on real ranks whose tasks sleep.

`python -m benchmarks.ranks_fed --ranks 16 64`. A rank needs about 60 MB. Ranks spin while MPI
starts, so on two cores 256 of them do not get that far in ten minutes.

Each task stands for a source of the paper's sweep: it takes as long, and returns a real row to the
journal. Then the clock is sped up, for tasks and chunks alike, so that K ranks at speed s ask as
much of rank 0 as K × s would. The tasks finished in a second, times the length of a real task, are
the ranks that were kept busy. The workers share the cores with rank 0, so that is a lower bound.
Rank 0's CPU time for a task, under that load, gives the ranks that a core of its own could feed.
"""

import argparse
import functools
import json
import math
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import lunfit_hpc as lf
from benchmarks.harness import Row, print_table
from lunfit_hpc.parallel import dispatch, mpi
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.parallel.journal import Journal
from lunfit_hpc.parallel.tasks import Task

PAPER_JOB = Path(__file__).parents[1] / "jobs/paper_sweep.toml"
RANKS = (16, 64)
_SECONDS = 6.0  # of sleep for each worker, in one measurement
_MOST_TASKS = 400_000
_BUSY_SHARE = 0.9  # of their time, for ranks to count as fed


def rows(ranks: Sequence[int] = RANKS) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        sweep = functools.partial(lf.run_sweep, PAPER_JOB, plot_format=None, repeats=1)
        sweep(Path(folder, "warm"))
        start = time.process_time()
        count = sweep(Path(folder, "timed")).n_tasks
        seconds = (time.process_time() - start) / count
        yield from _observed(Path(folder, "timed/journal.jsonl"), seconds, ranks)


def _observed(journal: Path, task_seconds: float, ranks: Sequence[int]) -> Iterator[Row]:
    """`journal` is that of a sweep, whose sources took `task_seconds` each."""
    fed, cheapest = [], math.inf
    for size in ranks:
        launcher = Path(sys.executable).with_name("mpiexec"), "-n", size
        call = f"from {__spec__.name} import observe; observe({str(journal)!r}, {task_seconds})"
        command = list(map(str, (*launcher, sys.executable, "-c", call)))
        for line in subprocess.check_output(command, text=True, timeout=600).splitlines():
            speed, per_second, cpu_per_task = json.loads(line)
            busy, offered = per_second * task_seconds, (size - 1) * speed
            cost = f"{1e6 * cpu_per_task:.0f} µs of rank 0 for a task"
            detail = f"{busy / offered:.0%} of {offered:,}; {cost}"
            yield Row(
                f"kept busy: {size} ranks at speed {speed}", busy, None, "ranks", detail=detail
            )
            cheapest = min(cheapest, cpu_per_task)
            fed += [offered] * (busy > _BUSY_SHARE * offered)
    detail = f"the most that were {_BUSY_SHARE:.0%} busy, with tasks of {1e3 * task_seconds:.1f} ms"
    yield Row(
        "ranks × speed that one job was seen to feed",
        max(fed, default=0),
        None,
        "ranks",
        detail=detail,
    )
    limit, detail = task_seconds / cheapest, f"{1e6 * cheapest:.1f} µs of rank 0 for a task"
    yield Row("… extrapolated to all of rank 0's core", limit, 1000, "ranks", detail=detail)


class _Sleeper:
    """Tasks of a set length. What one sleep overshoots, the next makes up for."""

    def __init__(self, seconds: float, row: dict[str, Any]) -> None:
        self._seconds, self._row, self._due, self._left = seconds, row, 0.0, 0.0

    def __call__(self, payload: Any, seed: int) -> dict[str, Any]:
        now = time.perf_counter()
        # Time spent waiting for rank 0 is lost, and must not be made up for.
        self._due = self._seconds + (self._due + max(now - self._left, 0) if self._due else now)
        time.sleep(max(self._due - now, 0))
        self._left = time.perf_counter()
        return self._row


def observe(journal: str, task_seconds: float) -> None:
    """On every rank. Prints each speed, the tasks done in a second, and rank 0's CPU for one."""
    mpi.MAX_RANKS_WITH_ROOT_WORKING = 0  # as in a large job
    chunk_seconds = dispatch.CHUNK_SECONDS
    with Farm(quiet=True) as farm, tempfile.TemporaryDirectory() as folder:
        record = json.loads(Path(journal).read_text().splitlines()[1])
        farm.map(time.sleep, [0.5] * farm.pool.size)  # until every rank has answered once
        for speed in 1, 2, 4, 8, 16, 32, 64:
            dispatch.CHUNK_SECONDS = chunk_seconds / speed
            count = min(round(farm.pool.size * speed * _SECONDS / task_seconds), _MOST_TASKS)
            payload = 0, 150, (0.1, 0.5), 1
            tasks = [Task(f"{record['key']}{i}", payload, record["inputs"]) for i in range(count)]
            work = _Sleeper(task_seconds / speed, record["value"])
            seconds, cpu = _steady_cost(farm, work, tasks, Path(folder, "journal.jsonl"))
            print(json.dumps([speed, 1 / seconds, cpu]), flush=True)
            if task_seconds / seconds < _BUSY_SHARE * farm.pool.size * speed:
                break


def _steady_cost(farm: Farm, work: Any, tasks: list[Task], journal: Path) -> tuple[float, float]:
    """Seconds, and rank 0's seconds of CPU, for each task, once all workers have their first."""
    marks: list[tuple[int, float, float]] = []
    add = Journal.add

    def timed_add(opened: Journal, lines: list[bytes]) -> list[int]:
        done = len(lines) + (marks[-1][0] if marks else 0)
        marks.append((done, time.perf_counter(), time.process_time()))
        return add(opened, lines)

    with mock.patch.object(Journal, "add", timed_add):
        farm.run(work, tasks, journal=journal, seed=0, label="tasks")
    journal.unlink()
    # Chunks shrink towards the end of a job, which a long job hardly notices.
    done, seconds, cpu = zip(*(m for m in marks if 0.1 < m[0] / len(tasks) < 0.85), strict=True)
    return tuple(statistics.linear_regression(done, clock).slope for clock in (seconds, cpu))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=RANKS)
    print_table(rows(parser.parse_args().ranks))
