"""How sweeps and surveys scale, what the farm costs, and when a pool helps dynesty.

Whole commands are timed, start-up and tables included: `python -m benchmarks.speed_batch`.
"""

import functools
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lunfit_hpc as lf
from benchmarks.harness import Row, print_table
from lunfit_hpc.io.tables.pulses import read_pulses
from lunfit_hpc.parallel import dispatch, mpi
from lunfit_hpc.parallel.farm import Farm, Task
from lunfit_hpc.raw.run_options import RunOptions
from lunfit_hpc.survey.catalogue import read_catalogue
from lunfit_hpc.survey.simulated import write_trial_catalogue
from lunfit_hpc.workflow.selections import selection_from

PAPER_JOB = Path(__file__).parents[1] / "jobs/paper_sweep.toml"
PAPER_SOURCES = 560
LUNFIT = (sys.executable, "-m", "lunfit_hpc")
TWO_RANKS = (Path(sys.executable).with_name("mpiexec"), "-n", 2)


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        yield from _sweep(folder)
        yield from _survey(folder)
        yield from _dynesty(folder)


def _start(*command: Any) -> subprocess.Popen:
    quiet = subprocess.DEVNULL
    return subprocess.Popen(list(map(str, command)), stdout=quiet, stderr=quiet)


def _run(*command: Any) -> tuple[float, float]:
    """Wall-clock seconds, and the peak memory in MB of the largest process."""
    start = time.perf_counter()
    process = _start(*command)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def _two_against_one(what: str, one: float, command: tuple, folder: Path) -> Iterator[Row]:
    for way, launcher, workers in (("local workers", (), 2), ("MPI ranks", TWO_RANKS, 1)):
        two, _ = _run(*launcher, *command, "--workers", workers, "--out", folder / f"{what} {way}")
        detail = f"{one:.1f} s and {two:.1f} s"
        yield Row(f"{what}: two {way} against one", one / two, 1.9, detail=detail)


def _sweep(folder: Path) -> Iterator[Row]:
    command = *LUNFIT, "sweep", PAPER_JOB, "--no-plots"
    _run(*command, "--out", folder / "pilot")
    resumed, _ = _run(*command, "--out", folder / "pilot")
    alone, _ = _run(*command, "--out", folder / "alone")
    start = time.perf_counter()
    for process in [_start(*command, "--out", folder / name) for name in "ab"]:
        process.wait()
    ceiling = 2 * alone / (time.perf_counter() - start)
    yield Row("this machine: two unrelated sweeps at once", ceiling, None, detail="the ceiling")

    repeats = math.ceil(65 / (alone - resumed))
    command = *command, "--repeats", repeats
    one, _ = _run(*command, "--out", folder / "one")
    yield from _two_against_one("sweep", one, command, folder)

    count = repeats * PAPER_SOURCES
    tabulating = (_run(*command, "--out", folder / "one")[0] - resumed) / (count - PAPER_SOURCES)
    yield Row("resuming and tabulating, on rank 0", 1e6 * tabulating, None, "µs a source")
    yield _ranks_fed(folder / "one/journal.jsonl", (one - resumed) / count - tabulating)


def _ranks_fed(journal: Path, task_seconds: float) -> Row:
    command = *TWO_RANKS, sys.executable, "-m", __spec__.name, journal, task_seconds
    cost = float(subprocess.run(list(map(str, command)), capture_output=True, check=True).stdout)
    detail = f"{1e6 * cost:.1f} µs of rank 0 for a task of {1e3 * task_seconds:.1f} ms"
    return Row("ranks that one job can feed", task_seconds / cost, 1000, "ranks", detail=detail)


def _same_row(row: dict, payload: Any, seed: int) -> dict:
    return row


def _print_dispatch_cost(journal: Path, task_seconds: float, count: int = 20_000) -> None:
    """Rank 0's CPU time for each task, with real rows in chunks of their real size.

    Polling in vain is left out, since at the limit a reply is always waiting.
    """
    record = json.loads(journal.read_text().splitlines()[1])
    size = max(int(dispatch.CHUNK_SECONDS / task_seconds), 1)
    mpi.MAX_RANKS_WITH_ROOT_WORKING = 0
    dispatch.Dispatcher._next_positions = lambda self, request: [
        request.waiting.popleft() for _ in range(min(size, len(request.waiting)))
    ]
    wait_until, polling = mpi._wait_until, []

    def timed_wait(ready: Any, *limits: float) -> bool:
        start = time.process_time()
        arrived = wait_until(ready, *limits)
        polling.append(time.process_time() - start)
        return arrived and ready()

    with Farm(quiet=True) as farm:
        mpi._wait_until = timed_wait
        payload = (0, 150, (0.1, 0.5), 1)
        tasks = [Task(f"{record['key']}{i}", payload, record["inputs"]) for i in range(count)]
        work, start = functools.partial(_same_row, record["value"]), time.process_time()
        farm.run(work, tasks, journal=journal.with_name("cost.jsonl"), seed=0, label="tasks")
        print((time.process_time() - start - sum(polling)) / count)


def _survey(folder: Path) -> Iterator[Row]:
    catalogue = write_trial_catalogue(folder / "trial", 3000, 0, seed=1)
    small = catalogue.with_name("small.csv")
    small.write_text("".join(catalogue.read_text().splitlines(keepends=True)[:301]))
    few, few_memory = _run(*LUNFIT, "survey", small, "--out", folder / "few")
    many, many_memory = _run(*LUNFIT, "survey", catalogue, "--out", folder / "many")
    bare = 10 * _bare_fits(small)
    detail = f"{many:.1f} s; {bare / 3:.1f} ms a fit"
    yield Row("survey of 3,000 against its bare fits", many / bare, 2, at_most=True, detail=detail)
    detail = f"{few:.1f} s and {many:.1f} s"
    yield Row("survey: time for 3,000 against 300", many / few, 10, at_most=True, detail=detail)
    ratio, detail = many_memory / few_memory, f"{few_memory:.0f} MB and {many_memory:.0f} MB"
    yield Row("survey: memory for 3,000 against 300", ratio, 1.2, at_most=True, detail=detail)
    yield from _two_against_one("survey", many, (*LUNFIT, "survey", catalogue), folder)


def _bare_fits(catalogue: Path) -> float:
    """Seconds in `lf.fit` alone, on arrays already in memory."""
    entries, _ = read_catalogue(catalogue, RunOptions())
    selection = selection_from(entries[0].options)
    sources = [(read_pulses(entry.pulses).brightness, entry.options) for entry in entries]
    for chosen in (sources[:1], sources):
        start = time.perf_counter()
        for brightness, options in chosen:
            lf.fit(brightness, selection, obs_time=options.obs_time, period=options.period)
    return time.perf_counter() - start


def _dynesty(folder: Path) -> Iterator[Row]:
    (folder / "mine.py").write_text(
        "import lunfit_hpc as lf\nfrom scipy import stats\n"
        "gamma = lf.Model('gamma', lambda t, a, b: stats.gamma.pdf(t, a, scale=b),\n"
        "                 {'a': 'uniform(1,10)', 'b': 'loguniform(0.1,10)'})\n"
    )
    pulses, selection = folder / "trial/pulses/SIM0001.csv", folder / "trial/selection.csv"
    fit = "fit", pulses, "--selection", selection, "--noise", 0.4, "--cut", 2, "--obs-time", "1h"
    for what, model, live_points in (
        ("log-normal", "lognormal", 500),
        ("five parameters", "double-lognormal", 500),
        ("a density in SciPy", f"{folder}/mine.py:gamma", 50),
    ):
        command = *LUNFIT, *fit, "--engine", "dynesty", "--model", model
        if what == "five parameters":
            _run(*command, "--live-points", 50)  # compiles this model
        one, two = (
            _run(*way, *command, "--live-points", live_points)[0] for way in ((), TWO_RANKS)
        )
        detail = f"{one:.1f} s and {two:.1f} s"
        yield Row(f"dynesty on two ranks against one: {what}", one / two, None, detail=detail)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        _print_dispatch_cost(Path(sys.argv[1]), float(sys.argv[2]))
    else:
        print_table(rows())
