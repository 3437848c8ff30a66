"""Searching 8-bit PSRFITS, against the same samples as a filterbank: 800 to 400 MHz, 327.68 µs.

Every row has scales and offsets of its own. The files are simulated in a temporary folder, which
needs twice the size of one, and are read from the page cache. For files of another size:

    python -m benchmarks.speed_psrfits 0.5
"""

import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits
from click.testing import CliRunner
from sigpyproc.io.sigproc import encode_header

from benchmarks.harness import Row, best_times, print_table, process_cost
from lunfit_hpc.cli import lunfit
from lunfit_hpc.io.telescope.observation import Bytes, Observation
from lunfit_hpc.raw.options import SimulationOptions
from lunfit_hpc.raw.synthetic import simulate_observation

DM, SAMPLE_TIME, PER_ROW = 50.0, 327.68e-6, 2048
DISTINCT_ROWS = 12  # which the files repeat


def _sky(channels: int) -> Observation:
    duration = (DISTINCT_ROWS * PER_ROW + 1) * SAMPLE_TIME
    setup = SimulationOptions(
        duration=duration, period=4.0, dm=DM, channels=channels, sample_time=SAMPLE_TIME
    )
    return simulate_observation(setup, lambda n, rng: rng.lognormal(1, 0.5, n), 1)


def _write_filterbank(path: Path, sky: Observation, samples: Bytes, n_rows: int) -> None:
    first, second = sky.frequencies[:2]
    header = {"nchans": sky.n_channels, "fch1": first, "foff": second - first}
    with path.open("wb") as stream:
        stream.write(encode_header(header | {"nbits": 8, "tsamp": SAMPLE_TIME}))
        for row in range(n_rows):
            stream.write(samples[row % DISTINCT_ROWS].data)


def _write_psrfits(
    path: Path, sky: Observation, samples: Bytes, n_rows: int, polarisations: int
) -> None:
    """With several polarisations, each holds the same samples."""
    channels, rng = sky.n_channels, np.random.default_rng(1)
    row = np.zeros(
        1,
        [
            ("OFFS_SUB", ">f8"),
            *((name, ">f4", channels) for name in ("DAT_FREQ", "DAT_WTS")),
            *((name, ">f4", polarisations * channels) for name in ("DAT_OFFS", "DAT_SCL")),
            ("DATA", "u1", (PER_ROW, polarisations, channels)),
        ],
    )
    row["DAT_FREQ"], row["DAT_WTS"] = sky.frequencies, 1
    primary, subint = fits.PrimaryHDU().header, fits.BinTableHDU(row.copy(), name="SUBINT").header
    primary.update(FITSTYPE="PSRFITS", OBS_MODE="SEARCH")
    subint.update(NAXIS2=n_rows, NCHAN=channels, NPOL=polarisations, POL_TYPE="AABBCRCI")
    subint.update(NBITS=8, NSBLK=PER_ROW, TBIN=SAMPLE_TIME, ZERO_OFF=127.5)
    with path.open("wb") as stream:
        stream.write((primary.tostring() + subint.tostring()).encode())
        for number in range(n_rows):
            row["OFFS_SUB"] = (number + 0.5) * PER_ROW * SAMPLE_TIME
            row["DAT_SCL"] = rng.normal(1, 0.01, polarisations * channels)
            row["DAT_OFFS"] = rng.normal(100, 0.1, polarisations * channels)
            row["DATA"] = samples[number % DISTINCT_ROWS][:, None]
            stream.write(row.tobytes())
        stream.write(bytes(-stream.tell() % 2880))


def _pair(folder: str, gigabytes: float, channels: int, polarisations: int = 1) -> list[Path]:
    """A PSRFITS file of this size, and a filterbank of one of its polarisations."""
    sky = _sky(channels)
    samples = sky.packed(0, DISTINCT_ROWS * PER_ROW).reshape(DISTINCT_ROWS, PER_ROW, -1)
    n_rows = max(round(gigabytes * 1e9 / (samples[0].size * polarisations)), 4)
    paths = [Path(folder) / "sky.fits", Path(folder) / "sky.fil"]
    _write_psrfits(paths[0], sky, samples, n_rows, polarisations)
    _write_filterbank(paths[1], sky, samples, n_rows)
    return paths


def _search(path: Path, folder: str) -> list[str]:
    """The words of a search that can reuse nothing from the last one."""
    path.touch()
    return ["search", str(path), "--dm", str(DM), "--out", f"{tempfile.mkdtemp(dir=folder)}/p.csv"]


def _search_here(path: Path, folder: str) -> None:
    if (outcome := CliRunner().invoke(lunfit, _search(path, folder))).exit_code:
        raise RuntimeError(outcome.output)


def _without_start_up(what: str, paths: list[Path], folder: str, target: float | None) -> Row:
    psrfits, filterbank = best_times([partial(_search_here, path, folder) for path in paths], 3)
    detail = f"{paths[0].stat().st_size / 1e9:.1f} GB: {psrfits:.2f} s against {filterbank:.2f} s"
    return Row(what, psrfits / filterbank, target, at_most=True, detail=detail)


def rows(gigabytes: float = 4.2) -> Iterator[Row]:
    """The PSRFITS rows of the table."""
    with tempfile.TemporaryDirectory() as folder:
        paths = _pair(folder, gigabytes, 1024)
        yield _without_start_up("PSRFITS against filterbank, 1,024 channels", paths, folder, 2)
        (psrfits, memory), (filterbank, _) = (process_cost(*_search(p, folder)) for p in paths)
        detail = f"{psrfits:.1f} s against {filterbank:.1f} s"
        yield Row("the same, whole process", psrfits / filterbank, 2, at_most=True, detail=detail)
        size = f"{paths[0].stat().st_size / 1e9:.1f} GB file"
        yield Row("peak memory of a search of PSRFITS", memory, 1, "GB", at_most=True, detail=size)
        paths = _pair(folder, gigabytes / 2, 4096)
        yield _without_start_up("PSRFITS against filterbank, 4,096 channels", paths, folder, 2)
        paths = _pair(folder, gigabytes, 1024, 4)
        yield _without_start_up(
            "four polarisations against one, 1,024 channels", paths, folder, None
        )


if __name__ == "__main__":
    print_table(rows(*map(float, sys.argv[1:])))
