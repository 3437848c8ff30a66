"""Speed and memory on raw data: 1,024 channels from 800 to 400 MHz, 8 bits, 327.68 µs, DM 50.

The files are simulated in a temporary folder, which needs 5 GB, and are read from the page cache.
"""

import json
import shutil
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import curve_fit

from benchmarks.harness import Row, best_time, best_times, print_table, process_cost
from lunfit_hpc.io.telescope.masks import read_mask
from lunfit_hpc.io.telescope.readers import open_observation
from lunfit_hpc.io.telescope.writers import write_filterbank
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw.campaign.inject import Campaign
from lunfit_hpc.raw.campaign.search import search_observations
from lunfit_hpc.raw.options import InjectionOptions, RawOptions, SimulationOptions
from lunfit_hpc.raw.preparation import PreparedObservation, dispersion_delays
from lunfit_hpc.raw.series import dedisperse
from lunfit_hpc.raw.synthetic import simulate_observation

DM, WIDTH_MS = 50.0, 10.0
RAW = RawOptions(dm=DM)
SETUP = SimulationOptions(
    duration=120, period=5.0, dm=DM, channels=1024, sample_time=327.68e-6, bad_channels=0.0
)


def _make(path: Path) -> Path:
    write_filterbank(path, simulate_observation(SETUP, lambda n, rng: rng.lognormal(1, 0.5, n), 1))
    return path


def _repeated(path: Path, times: int) -> Path:
    """The same whole rotations several times over, under the one header."""
    observation, longer = open_observation(str(path)), path.with_stem(f"times{times}")
    spectra = observation.packed(0, round(SETUP.duration / observation.sample_time))
    header_bytes = path.stat().st_size - observation.n_spectra * observation.spectrum_bytes
    with path.open("rb") as original, longer.open("wb") as stream:
        stream.write(original.read(header_bytes))
        for _ in range(times):
            stream.write(spectra.data)
    return longer


def _read(path: Path) -> None:
    """Through one buffer that fits the processor's cache, which is the quickest way to read."""
    buffer = bytearray(1 << 20)
    with path.open("rb", buffering=0) as stream:
        while stream.readinto(buffer):
            pass


def _our_series(path: Path) -> None:
    """Everything from the header on, with channel statistics, mask and zero-DM filter."""
    observation = open_observation(str(path))
    prepared = PreparedObservation(observation, RAW, read_mask(observation, ())[0])
    for segment in range(len(prepared.edges) - 1):
        dedisperse(prepared, segment)


def _their_series(path: Path) -> np.ndarray:
    from sigpyproc.readers import FilReader

    with FilReader(path) as reader:
        return reader.dedisperse(DM, quiet=True).data


def _dedispersion(path: Path) -> Iterator[Row]:
    cells = path.stat().st_size
    ways = _our_series, _read, Path.read_bytes
    ours, read, whole = best_times([partial(way, path) for way in ways], 5)
    what = "file to dedispersed series, over reading it into a 1 MB buffer"
    yield Row(what, ours / read, 1.5, at_most=True, detail=f"{ours:.2f} s and {read:.3f} s")
    yield Row("… over reading all of it into memory", ours / whole, None, detail=f"{whole:.2f} s")
    theirs = best_time(lambda: _their_series(path), 2)
    detail = f"{cells / ours:.2g} against {cells / theirs:.2g} samples × channels per second"
    yield Row("file to dedispersed series, against sigpyproc", theirs / ours, 8, detail=detail)


def _gaussian(x: np.ndarray, height: float, centre: float, width: float, offset: float):
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2) + offset


def _write_and_search(path: Path, snr: float) -> list[float]:
    """The baseline: one copy with a pulse every 2 s, as dense as our own copies."""
    observation, rng = open_observation(str(path)), np.random.default_rng(1)
    tick, channels = observation.sample_time, np.arange(observation.n_channels)
    delays = np.rint(dispersion_delays(observation.frequencies, DM) / tick).astype(int)
    copy = shutil.copyfile(path, path.with_stem("copy"))
    shape = observation.n_spectra, observation.n_channels
    data = np.memmap(copy, np.uint8, "r+", copy.stat().st_size - shape[0] * shape[1], shape)
    width = WIDTH_MS * 1e-3 / tick
    around = np.arange(-int(4 * width), int(4 * width) + 1)[:, None]
    height = snr * data[:2000].std(axis=0).mean() / np.sqrt(3 * len(channels))
    profile = height * np.exp(-0.5 * (around / width) ** 2)
    centres = np.rint(np.arange(1.2, SETUP.duration - 1, 2) / tick).astype(int)
    for centre in centres:
        cells = centre + around + delays, channels
        added = np.floor(profile + rng.random(cells[0].shape, dtype=np.float32))
        data[cells] = np.minimum(data[cells] + added, 255)
    del data

    series = _their_series(copy)
    series = series[: len(series) // 3 * 3].reshape(-1, 3).mean(axis=1, dtype=float)
    x, measured = np.arange(-1017, 1017), []
    off = abs(x) > 1.4 * width
    for centre in centres // 3:
        window = series[centre + x]
        fits = [np.polynomial.Chebyshev.fit(x[off], window[off], order) for order in range(11)]
        scatters = [(window[off] - fit(x[off])).std(ddof=len(fit)) for fit in fits]
        best = int(np.argmin(scatters))
        flat = (window - fits[best](x)) / scatters[best]
        measured.append(curve_fit(_gaussian, x, flat, (snr, 0, width / 3, 0))[0][0])
    return measured


def _our_campaign(path: Path, count: int) -> None:
    """From the file on: the search for the source's own pulses and the pilot as well."""
    path.touch()  # so that nothing is reused from the last repeat
    with tempfile.TemporaryDirectory() as work, Farm(quiet=True) as farm:
        search = search_observations([str(path)], RAW, farm, Path(work))
        Campaign(search, farm, Path(work), 1).run(InjectionOptions((WIDTH_MS,), count=count))


def _injections(path: Path) -> Row:
    measured, count = _write_and_search(path, 5.0), 4000
    if abs(np.median(measured) - 5) > 0.3:
        raise RuntimeError("The baseline does not recover its own injections.")
    theirs = len(measured) / best_time(lambda: _write_and_search(path, 5.0), 2)
    ours = count / best_time(lambda: _our_campaign(path, count), 3)
    what = "injections per second, against writing and searching"
    return Row(what, ours / theirs, 50, detail=f"{ours:,.0f} against {theirs:.1f} per second")


def _whole_run(path: Path, *flags: str) -> Iterator[Row]:
    """Whole processes with default options, figures included; the better of two tries."""
    tries = []
    for _ in range(2):
        with tempfile.TemporaryDirectory() as folder:
            words = str(path), "--dm", str(DM), *flags, "--out"
            search, run = ("search", *words, f"{folder}/p.csv"), ("run", *words, f"{folder}/run")
            tries.append([process_cost(*command)[0] for command in (search, run, run)])
            count = json.loads(Path(folder, "run/observations.json").read_text())["n_injected"]
    searched, ran, again = np.min(tries, axis=0).tolist()
    what = f"`{' '.join(('run', *flags[:1]))}` on {path.stat().st_size / 1e9:.1f} GB, over `search`"
    detail = f"{ran:.1f} s and {searched:.1f} s; {count:,} injections"
    yield Row(what, ran / searched, 4, at_most=True, detail=detail)
    yield Row(
        "… again, with nothing to do", again / searched, 1, at_most=True, detail=f"{again:.1f} s"
    )


def _memory(path: Path) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        words = "--dm", str(DM), "--width-ms", str(WIDTH_MS), "--out", f"{folder}/injections.csv"
        seconds, memory = process_cost("inject", str(path), *words)
    detail = f"{path.stat().st_size / 1e9:.1f} GB file; 20,000 injections in {seconds:.0f} s"
    return Row("peak memory of a campaign", memory, 1, "GB", at_most=True, detail=detail)


def rows() -> Iterator[Row]:
    """The raw-data rows of the table."""
    with tempfile.TemporaryDirectory() as folder:
        path = _make(Path(folder) / "short.fil")
        longer = _repeated(path, 3)
        yield from _dedispersion(longer)
        yield from _whole_run(longer)
        yield from _whole_run(longer, "--period", str(SETUP.period))
        longer.unlink()
        yield _injections(path)
        yield _memory(_repeated(path, 11))


if __name__ == "__main__":
    print_table(rows())
