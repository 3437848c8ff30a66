"""A survey of raw data on two ranks, and the memory of its rank 0.

`python -m benchmarks.speed_survey [--size 1] [--part speed|memory]`. One source has three quarters
of the data and over half of the work, and comes last in the catalogue. `--size` scales the length
of every file and the number of injections.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lunfit_hpc as lf
from benchmarks.harness import Row, print_table
from benchmarks.speed_batch import LUNFIT, TWO_RANKS
from lunfit_hpc.survey.simulated import write_raw_catalogue

_FILES = (1, 1, 4, 1, 2, 32)  # of each source
_FILE_SECONDS, _INJECTIONS_PER_FILE = 150, 5000


def rows(size: float = 1.0, parts: tuple[str, ...] = ("speed", "memory")) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        catalogue = write_raw_catalogue(folder, _FILES, _FILE_SECONDS * size, 0, seed=1)
        _timed((*LUNFIT, "compile"))
        if "speed" in parts:
            yield from _speed(_with_counts(catalogue, size))
        if "memory" in parts:
            yield from _memory(catalogue)


def _with_counts(catalogue: Path, size: float) -> Path:
    """The catalogue with injections in proportion to each source's data."""
    counts = ["count", *(round(size * _INJECTIONS_PER_FILE * files) for files in _FILES)]
    lines = zip(counts, catalogue.read_text().splitlines(), strict=True)
    catalogue.with_stem("counted").write_text("".join(f"{n},{line}\n" for n, line in lines))
    return catalogue.with_stem("counted")


def _part_of(catalogue: Path, name: str, rows: list[int]) -> Path:
    """A catalogue of these rows, under new names so that they may repeat."""
    header, *lines = catalogue.read_text().splitlines(keepends=True)
    chosen = [f"{number}-{lines[row]}" for number, row in enumerate(rows)]
    catalogue.with_stem(name).write_text("".join([header, *chosen]))
    return catalogue.with_stem(name)


def _timed(*commands: tuple[Any, ...]) -> tuple[float, float]:
    """Run commands at once. Returns their mean time on the clock, and their CPU time in all."""

    def cpu() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    quiet, start, before = subprocess.DEVNULL, time.perf_counter(), cpu()
    running = [subprocess.Popen([*map(str, each)], stdout=quiet, stderr=quiet) for each in commands]
    times = []
    while running:
        time.sleep(0.05)
        for process in [each for each in running if each.poll() is not None]:
            if process.returncode:
                raise subprocess.CalledProcessError(process.returncode, process.args)
            running.remove(process)
            times.append(time.perf_counter() - start)
    return sum(times) / len(times), cpu() - before


def _speed(catalogue: Path) -> Iterator[Row]:
    """Two unrelated jobs do twice the work of the ranks, and show what the machine's cores give."""

    def survey(out: str) -> tuple[Any, ...]:
        return *LUNFIT, "survey", catalogue, "--out", catalogue.parent / out

    # The ranks run before and after, so that a drift in the machine's speed cancels.
    before = _timed((*TWO_RANKS, *survey("before")))
    unrelated, their_cpu = _timed(survey("a"), survey("b"))
    after = _timed((*TWO_RANKS, *survey("ranks")))
    ranks, cpu = ((first + second) / 2 for first, second in zip(before, after, strict=True))
    summaries = {(catalogue.parent / out / "summary.csv").read_bytes() for out in ("a", "ranks")}
    assert len(summaries) == 1
    what = "raw survey: the gain of two ranks over that of two unrelated jobs"
    detail = f"{before[0]:.0f} and {after[0]:.0f} s on the ranks; {unrelated:.0f} s for two at once"
    yield Row(what, unrelated / 2 / ranks, 0.93, detail=detail)
    detail = f"{cpu:.1f} s against {their_cpu / 2:.1f} s"
    yield Row("… the ranks' CPU time over one process's", 2 * cpu / their_cpu, None, detail=detail)
    yield Row("… running it again when it is finished", _timed(survey("a"))[0], None, "s")


def _memory(catalogue: Path) -> Iterator[Row]:
    def peak(name: str, rows: list[int], only_dispatching: bool) -> float:
        part = _part_of(catalogue, name, rows)
        words = *TWO_RANKS, sys.executable, "-m", __spec__.name, "--rank", part, only_dispatching
        done = subprocess.run([*map(str, words)], capture_output=True, check=True)
        return json.loads(done.stdout)

    for what, few, many, only_dispatching in (
        ("6 times the sources", [0, 1, 2, 4], [0, 1, 2, 4] * 6, False),
        ("a source 32 times as long, if it only dispatches", [0], [len(_FILES) - 1], True),
    ):
        less = peak(f"less-{only_dispatching}", few, only_dispatching)
        more = peak(f"more-{only_dispatching}", many, only_dispatching)
        detail = f"{less:.0f} MB and {more:.0f} MB"
        yield Row(f"rank 0's memory for {what}", more / less, 1.1, at_most=True, detail=detail)


def _print_peak_of_rank_0(catalogue: Path, only_dispatching: bool) -> None:
    """In MB. In a job of over 32 ranks, rank 0 does no tasks."""
    if only_dispatching:
        from lunfit_hpc.parallel import mpi

        mpi.MAX_RANKS_WITH_ROOT_WORKING = 0
    survey = lf.run_survey(catalogue, catalogue.with_suffix(""), {"count": 2000}, plot_format=None)
    assert survey.succeeded
    # Not `getrusage`, by which a process starts with the peak of the one that launched it.
    status = Path("/proc/self/status").read_text()
    print(int(status.partition("VmHWM:")[2].split()[0]) / 1024)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=1.0)
    parser.add_argument("--part", choices=("speed", "memory"))
    parser.add_argument("--rank", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.rank:
        _print_peak_of_rank_0(Path(given.rank[0]), given.rank[1] == "True")
    else:
        print_table(rows(given.size, (given.part,) if given.part else ("speed", "memory")))
