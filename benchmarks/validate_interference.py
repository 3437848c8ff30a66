"""Narrow-band interference against narrow-band bursts. Prints tables of the validation page.

python -m benchmarks.validate_interference [SEEDS]
"""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from benchmarks import sky
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw.campaign.search import search_observations
from lunfit_hpc.raw.options import RawOptions

DM, SECONDS = 41.0, 300


def _pulse_times(path: Path, **options) -> np.ndarray:
    with Farm(quiet=True) as farm, tempfile.TemporaryDirectory() as work:
        search = search_observations([str(path)], RawOptions(dm=DM, **options), farm, Path(work))
    return search.pulses()["time"]


def _near(times: np.ndarray, others) -> np.ndarray:
    return abs(times[:, None] - np.asarray(others)).min(axis=1, initial=1) < 0.02


def rrat(folder: Path, seeds: int) -> None:
    """The same RRAT with and without interference, searched without its period."""
    counts = np.zeros((2, 4), dtype=int)
    for seed in range(1, seeds + 1):
        truth = sky.make(sky.CASES["rrat"], seed, folder)
        path, emitted = Path(truth["paths"][0]), truth["pulse_times"][0]
        clean = _pulse_times(path)
        clean = clean[_near(clean, emitted)]
        sky.make(sky.CASES["rrat_rfi"], seed, folder)
        for row, options in zip(counts, ({}, {"min_bandwidth": 0}), strict=True):
            found = _pulse_times(path, **options)
            false = ~_near(found, emitted)
            row += false.sum(), len(found), _near(clean, found).sum(), len(clean)
    print("| | false pulses | pulses kept, of those found without interference |\n|---|---|---|")
    for name, (false, found, kept, clean) in zip(("default", "test off"), counts, strict=True):
        print(f"| {name} | {false} of {found} | {kept} of {clean} |")


def spectra(folder: Path) -> None:
    """Bursts of each spectrum near the search's threshold, with the test on and off."""
    rng, place = np.random.default_rng(1), (np.arange(sky.CHANNELS) + 0.5) / sky.CHANNELS

    def flat(span: int) -> np.ndarray:
        first = rng.integers(sky.CHANNELS - span + 1)
        return np.isin(np.arange(sky.CHANNELS), range(first, first + span)).astype(float)

    def scintles(mhz: float) -> np.ndarray:
        return sky.scintillation(SimpleNamespace(scintle=(mhz, 1.0)), np.zeros(1), rng)[0]

    def gaussian(fwhm: float) -> np.ndarray:
        return 0.5 ** ((2 * (place - rng.uniform(0.1, 0.9)) / fwhm) ** 2)

    kinds: dict[str, tuple[Callable[[], np.ndarray], float]] = {
        "a burst, flat over a fifth of the band": (lambda: flat(13), DM),
        "a burst, Gaussian with a FWHM of a fifth": (lambda: gaussian(0.2), DM),
        "a burst over a fifth, each channel a scintle": (
            lambda: flat(13) * rng.exponential(size=sky.CHANNELS),
            DM,
        ),
        "a pulse with scintles of 5 % of the band": (lambda: scintles(10), DM),
        "a burst in 4 channels": (lambda: flat(4), DM),
        **{
            f"interference in {n} channel(s)": (lambda n=n: flat(n), 0.0) for n in (1, 3, 6, 10, 20)
        },
    }
    usual = RawOptions().min_bandwidth
    print("\n| events | found with the test off | found with it on |\n|---|---|---|")
    for name, (draw, dm) in kinds.items():
        data = sky.RMS * rng.standard_normal((int(SECONDS / sky.STEP), sky.CHANNELS), np.float32)
        for time in np.arange(1, SECONDS - 1, 0.731):
            spectrum = draw()
            unsaturated = 110 * spectrum.mean() / spectrum.max()
            peak = min(3 * rng.lognormal(0, 0.5), unsaturated)
            sky.add_pulse(
                data, time, rng.uniform(0.002, 0.01), peak, spectrum / spectrum.mean(), dm
            )
        sky.write_filterbank(path := folder / "bursts.fil", data, 60000.0)
        off, on = (len(_pulse_times(path, auto_mask=False, min_bandwidth=b)) for b in (0, usual))
        print(f"| {name} | {off} | {on} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        rrat(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 20)
        spectra(Path(scratch))
