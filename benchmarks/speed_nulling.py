"""The cost of `lunfit nulling` as a whole process: `python -m benchmarks.speed_nulling`."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import sky
from benchmarks.harness import Row, print_table, process_cost

PERIOD, SAMPLES = 0.064, 64  # of the long series: seconds, and samples in a rotation


def _against_search(folder: Path) -> Row:
    made = sky.make({}, 1, folder)
    data = *made["paths"], "--dm", str(made["dm"])
    rounds = [
        (
            process_cost("search", *data, "--out", str(folder / f"pulses{index}.csv"))[0],
            process_cost("nulling", *data, "--period", str(made["period"]))[0],
        )
        for index in range(3)
    ]
    search, nulling = np.min(rounds, axis=0)
    detail = f"600 s of 64 channels: {nulling:.1f} s against {search:.1f} s"
    return Row("`nulling` against `search`", nulling / search, 2, at_most=True, detail=detail)


def _long_series(folder: Path, rotations: int) -> tuple[float, float]:
    """The cost of a dedispersed series in PRESTO's format, half of whose rotations are nulls."""
    rng, path = np.random.default_rng(1), folder / f"long{rotations}.dat"
    profile = np.exp(-0.5 * ((np.arange(SAMPLES) - 20) / 1.5) ** 2)
    with path.open("wb") as stream:
        for _ in range(rotations // 10_000):
            peaks = (rng.random((10_000, 1)) < 0.5) * rng.lognormal(np.log(5), 0.5, (10_000, 1))
            stream.write((peaks * profile + rng.normal(size=(10_000, SAMPLES))).astype("<f4").data)
    header = {
        "Data file name without suffix": path.stem,
        "Telescope used": "GBT",
        "Object being observed": "simulated",
        "J2000 Right Ascension (hh:mm:ss.ssss)": "00:00:00",
        "J2000 Declination     (dd:mm:ss.ssss)": "00:00:00",
        "Dispersion measure (cm-3 pc)": 0,
        "Central freq of low channel (MHz)": 700,
        "Number of channels": 1,
        "Channel bandwidth (MHz)": 100,
        "Epoch of observation (MJD)": 60000,
        "Number of bins in the time series": rotations * SAMPLES,
        "Width of each time series bin (sec)": PERIOD / SAMPLES,
    }
    path.with_suffix(".inf").write_text("".join(f" {k:<39}=  {v}\n" for k, v in header.items()))
    return process_cost("nulling", str(path), "--period", str(PERIOD))


def rows() -> Iterator[Row]:
    """The rows of the table for every rotation."""
    with tempfile.TemporaryDirectory() as name:
        yield _against_search(Path(name))
        seconds, memory = np.transpose([_long_series(Path(name), 10**k) for k in (4, 5, 6)])
    detail = "{:.1f}, {:.1f} and {:.0f} s for 10,000, 100,000 and 1,000,000".format(*seconds)
    what = "time for 1,000,000 rotations, against 100,000"
    yield Row(what, seconds[2] / seconds[1], 10, at_most=True, detail=detail)
    yield Row("peak memory for 1,000,000 rotations", memory[2], 0.5, "GB", at_most=True)


if __name__ == "__main__":
    print_table(rows())
