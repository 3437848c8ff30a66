"""What the benchmarks share: timers, tables, and a command line for the checks."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import click

OUT = Path(__file__).parent / "out"  # for figures and long runs' files


@dataclass(frozen=True)
class Row:
    """A measured figure beside its target: a floor, or a ceiling if `at_most`."""

    what: str
    value: float
    target: float | None
    unit: str = "×"
    at_most: bool = False
    detail: str = ""

    def __str__(self) -> str:
        target = met = ""
        if self.target is not None:
            target = f"{'≤' if self.at_most else '≥'} {self.target:,g} {self.unit}"
            passed = self.value <= self.target if self.at_most else self.value >= self.target
            met = "yes" if passed else "**no**"
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return f"| {self.what} | {value} {self.unit} | {target} | {met} | {self.detail} |"


def best_time(function: Callable[[], object], repeats: int = 5) -> float:
    """The shortest of several runs in seconds, which is the one least disturbed by the machine."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def best_times(functions: Sequence[Callable[[], object]], repeats: int) -> list[float]:
    """`best_time` of each, taken in turns, so that a slow spell of the machine hits all alike."""
    rounds = [[best_time(function, 1) for function in functions] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def timed_command(*command: object) -> tuple[float, bytes]:
    """Seconds on the clock, and what the command printed."""
    start = time.perf_counter()
    done = subprocess.run(list(map(str, command)), capture_output=True, check=True)
    return time.perf_counter() - start, done.stdout


def process_cost(*words: str) -> tuple[float, float]:
    """Seconds and peak gigabytes of a whole `lunfit` process with these arguments."""
    # A child starts with its parent's peak, so a small process stands between us and it.
    report = (
        "import resource, subprocess, sys;"
        "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command, start = [sys.executable, "-m", "lunfit_hpc", *words], time.perf_counter()
    kilobytes = subprocess.check_output([sys.executable, "-c", report, *command])
    return time.perf_counter() - start, int(kilobytes) * 1024 / 1e9


def print_table(rows: Iterable[Row]) -> None:
    """Print rows as Markdown, as they arrive."""
    print("| what | measured | target | met | detail |\n|---|---|---|---|---|")
    for row in rows:
        print(row, flush=True)


def print_rows(header: str, rows: Iterable[Iterable[object]]) -> None:
    """Print a Markdown table. The header's cells are separated by bars."""
    print(f"\n| {header} |\n" + "|---" * (header.count("|") + 1) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def run_checks(checks: Iterable[Callable[..., None]], *options: click.Option) -> None:
    """Run the checks that the command line names, or all. Each is given the options' values."""
    by_name = {check.__name__: check for check in checks}

    def run(names: tuple[str, ...], **values: object) -> None:
        for name in names or by_name:
            by_name[name](**values)

    names = click.Argument(["names"], nargs=-1, type=click.Choice(list(by_name)))
    click.command(params=[names, *options], help="Run the named checks, or all.")(run)()
