"""Pulsars with a known truth, as energies and as series."""

import numpy as np

from lunfit_hpc.nulling.records import RotationEnergies
from lunfit_hpc.nulling.series import FoldableSeries


def emitting(rng, count, fraction, null_length=None):
    """Which rotations emit: independently, or in runs of geometric length."""
    if null_length is None:
        return rng.random(count) >= fraction
    means = np.tile([null_length, null_length * (1 - fraction) / fraction], count)
    runs = rng.geometric(1 / means)
    runs = runs[: np.searchsorted(runs.cumsum(), count) + 1]
    return np.repeat(np.arange(len(runs)) % 2 == 1, runs)[:count]


def table(rng, pulses, labels=None, noise=None):
    noise = noise or rng.standard_normal
    return RotationEnergies.from_table(pulses + noise(len(pulses)), noise(len(pulses)), labels)


def samples(rng, length, arrivals, peaks, width=2.0):
    """White noise with a Gaussian pulse at each arrival, all in samples."""
    values = rng.standard_normal(length)
    places = np.rint(arrivals).astype(int)[:, None] + np.arange(-int(5 * width), int(5 * width) + 1)
    shapes = np.exp(-0.5 * ((places + 0.5 - arrivals[:, None]) / width) ** 2)
    inside = (places >= 0) & (places < length)
    np.add.at(values, places[inside], (peaks[:, None] * shapes)[inside])
    return values


def series(values, period, name="one"):
    """Samples of 1 s each."""
    return FoldableSeries(
        name, lambda first, last: values[first:last], len(values), period, 0.0, 1.0
    )


def assert_covers(values, truth):
    """Within the 99.7 % interval, so that the test holds for other seeds."""
    low, high = np.quantile(values, [0.0015, 0.9985])
    slack = 0.25 * (high - low)
    assert low - slack <= truth <= high + slack
