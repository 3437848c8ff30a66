"""Search pipelines with a known behaviour, most of which break the paper's assumptions.

Each takes true brightness and a generator, and returns which pulses it finds and what it measures.
"""

import numpy as np
from scipy.special import expit


def paper(t, rng):
    """The paper's own assumptions."""
    s = rng.normal(t, 0.4)
    return rng.random(len(t)) < expit((s - 2.1) / 0.22), s


def boxcar(t, rng):
    """A threshold on a boxcar's sum, and a fitted amplitude that shares part of its noise."""
    shared, own = rng.standard_normal((2, len(t)))
    return 2.8 * t + shared > 5.6, t + 0.3 / (1 + t) + 0.4 * (0.6 * shared + 0.8 * own)


def loses_bright(t, rng):
    """The same, with a filter of interference that removes most bright pulses."""
    found, s = boxcar(t, rng)
    return found & (rng.random(len(t)) < 0.9 - 0.6 * expit(t - 7)), s


def varying_gain(t, rng):
    """Scatter that grows in proportion to the brightness."""
    received = t * rng.lognormal(0, 0.35, len(t))
    return rng.normal(received, 0.2) > 2.2, rng.normal(received, 0.3)


def interference(t, rng):
    """Chance matches to 1 % of the pulses, and failed fits of 3 %."""
    found, s = boxcar(t, rng)
    failed = rng.random(len(t)) < 0.03
    return found | (rng.random(len(t)) < 0.01), s + failed * 5 * rng.standard_t(3, len(t))


def saturating(t, rng):
    """A measurement that levels off."""
    found, s = boxcar(t, rng)
    return found, rng.normal(8 * np.tanh(s / 8), 0.1)


def search_snr(t, rng):
    """The search's own S/N as the measurement: another scale, a hard threshold, one decimal."""
    s = np.round(rng.normal(3.4 * t - 2, 1 + 0.05 * t), 1)
    return s >= 6, s


SEARCHES = (paper, boxcar, loses_bright, varying_gain, interference, saturating, search_snr)


def on_a_grid(count):
    """Injected brightness as `lunfit run` chooses it: dense on the turn-on, and a few bright."""
    return np.resize(np.append(np.linspace(0.5, 4, 32), np.geomspace(4.5, 11, 8)), count)
