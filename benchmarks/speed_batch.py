"""How sweeps and surveys scale.

Whole commands are timed, start-up and tables included: `python -m benchmarks.speed_batch`.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lunfit_hpc as lf
from benchmarks.harness import Row, print_table, process_cost, timed_command
from lunfit_hpc.io.tables.pulses import read_pulses
from lunfit_hpc.raw.run_options import RunOptions
from lunfit_hpc.survey.catalogue import read_catalogue
from lunfit_hpc.survey.simulated import write_trial_catalogue
from lunfit_hpc.workflow.selections import selection_from

PAPER_JOB = Path(__file__).parents[1] / "jobs/paper_sweep.toml"
LUNFIT = (sys.executable, "-m", "lunfit_hpc")
TWO_RANKS = (Path(sys.executable).with_name("mpiexec"), "-n", 2)


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        yield from _survey(folder)
        yield from _sweep(folder)


def _start(*command: Any) -> subprocess.Popen:
    quiet = subprocess.DEVNULL
    return subprocess.Popen(list(map(str, command)), stdout=quiet, stderr=quiet)


def _sweep(folder: Path) -> Iterator[Row]:
    """Two unrelated sweeps do twice the work of one, and show what the machine's two cores give."""
    command = *LUNFIT, "sweep", PAPER_JOB, "--no-plots", "--out"
    start = time.perf_counter()
    for process in [_start(*command, folder / name) for name in "ab"]:
        if process.wait():
            raise subprocess.CalledProcessError(process.returncode, process.args)
    unrelated = time.perf_counter() - start
    yield Row("the paper's sweep on one core, beside another", unrelated, None, "s")
    # Nearly all of a run with nothing to do is the start, which more workers cannot shorten.
    idle, _ = timed_command(*command, folder / "a")
    yield Row("… again, with nothing to do", idle, None, "s")
    for way, launcher, workers in (("local workers", (), 2), ("MPI ranks", TWO_RANKS, 1)):
        two, _ = timed_command(*launcher, *command, folder / way, "--workers", workers)
        what = f"… its fits on two {way} against one"
        yield Row(what, (unrelated - idle) / (two - idle), 1.9, detail=f"{two:.1f} s in all")


def _survey(folder: Path) -> Iterator[Row]:
    catalogue = write_trial_catalogue(folder / "trial", 3000, 0, seed=1)
    small = catalogue.with_name("small.csv")
    small.write_text("".join(catalogue.read_text().splitlines(keepends=True)[:301]))
    bare = 10 * _bare_fits(small)  # first, since it compiles any kernels that are missing
    few, few_memory = process_cost("survey", str(small), "--out", str(folder / "few"))
    many, many_memory = process_cost("survey", str(catalogue), "--out", str(folder / "many"))
    detail = f"{many:.1f} s; {bare / 3:.1f} ms a fit"
    yield Row(
        "survey of 3,000 against its bare fits", many / bare, 1.3, at_most=True, detail=detail
    )
    detail = f"{few:.1f} s and {many:.1f} s"
    yield Row("survey: time for 3,000 against 300", many / few, 10, at_most=True, detail=detail)
    ratio, detail = many_memory / few_memory, f"{few_memory:.2f} and {many_memory:.2f} GB"
    yield Row("survey: memory for 3,000 against 300", ratio, 1.2, at_most=True, detail=detail)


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


if __name__ == "__main__":
    print_table(rows())
