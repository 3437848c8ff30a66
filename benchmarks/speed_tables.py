"""The cost of `--where` and `--merge-by`: `python -m benchmarks.speed_tables [ROWS]`."""

import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import Row, best_times, print_table
from lunfit_hpc.io.tables.files import write_csv
from lunfit_hpc.io.tables.pulses import read_pulses

STEPS: dict[str, dict[str, Any]] = {
    "one key": {"where": ["dish != tr", "width_ms < 30"], "merge_by": "id"},
    "a key of two columns": {"where": ["snr >= 5.2"], "merge_by": ["night", "burst"]},
}


def _write_bursts(path: Path, count: int) -> None:
    """Components of bursts, two to a burst on average, with 1 % of the widths missing."""
    rng = np.random.default_rng(1)
    burst = np.sort(rng.integers(count // 2, size=count))
    columns = {
        "id": np.char.add("B", burst.astype(str)),
        "night": burst // 1000,
        "burst": burst % 1000,
        "dish": rng.choice(["o8", "st", "wb", "tr"], count, p=[0.4, 0.3, 0.25, 0.05]),
        "mjd": (59000 + burst // 1000 + burst % 1000 * 1e-4).round(8),
        "snr": (5 + rng.exponential(8, count)).round(1),
        "width_ms": np.where(rng.random(count) < 0.01, np.nan, rng.lognormal(1, 1, count).round(2)),
        "fluence_jyms": rng.lognormal(0, 1, count).round(4),
    }
    write_csv(path, columns)


def rows(count: int = 1_000_000) -> Iterator[Row]:
    """What filtering and merging add to the time of reading a table of pulses, over that time."""
    with tempfile.TemporaryDirectory() as folder:
        _write_bursts(path := Path(folder) / "bursts.csv", count)
        read = partial(read_pulses, path, "fluence_jyms")
        plain, *others = best_times([read, *(partial(read, **s) for s in STEPS.values())], 3)
    for name, seconds in zip(STEPS, others, strict=True):
        what = f"filtering and merging {count:,} rows by {name}, against reading them"
        detail = f"{plain:.2f} s to read, and {seconds - plain:.2f} s more"
        yield Row(what, seconds / plain - 1, 1, at_most=True, detail=detail)


if __name__ == "__main__":
    print_table(rows(*map(int, sys.argv[1:2])))
