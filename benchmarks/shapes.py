"""Sources whose luminosity function is not one of the paper's. No code of the product is used.

A source is a shape, an expected number of detections and a detected fraction.
"""

import functools
import zlib
from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import optimize, special, stats

MIDPOINT, SCALE, NOISE, CUT = 2.1, 0.22, 0.4, 2.0


def _power_law_tail(rng: Generator, size: int) -> np.ndarray:
    """A log-normal of σ 0.5 up to ln t = 0.5, and t^−3 above."""
    body, tail = stats.norm.cdf(1), stats.norm.pdf(0.5, 0, 0.5) / 2
    low = 0.5 * special.ndtri(rng.random(size) * body)
    high = 0.5 + rng.exponential(1 / 2, size)
    return np.exp(np.where(rng.random(size) < body / (body + tail), low, high))


def _giant_pulses(rng: Generator, size: int) -> np.ndarray:
    factor = np.where(rng.random(size) < 0.02, 3 * (1 + rng.pareto(1.5, size)), 1)
    return rng.lognormal(0, 0.4, size) * factor


SHAPES: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "lognormal": lambda r, k: r.lognormal(0, 0.5, k),
    "exponential": lambda r, k: r.exponential(1, k),
    "gamma": lambda r, k: r.gamma(3, 1, k),
    "weibull": lambda r, k: r.weibull(1.5, k),
    "gaussian": lambda r, k: 1 + 0.4 * special.ndtri(r.uniform(special.ndtr(-2.5), 1, k)),
    "tail": _power_law_tail,
    "two_peaks": lambda r, k: r.lognormal(0, 0.4, k) * np.where(r.random(k) < 0.3, 3.0, 1.0),
    "scintillating": lambda r, k: r.lognormal(0, 0.5, k) * r.exponential(1, k),
    "loglogistic": lambda r, k: np.exp(r.logistic(0, 1 / 3.5, k)),
}
FURTHER_SHAPES: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "broad": lambda r, k: r.lognormal(0, 1.0, k),
    "narrow": lambda r, k: r.lognormal(0, 0.25, k),
    "steep_gamma": lambda r, k: r.gamma(0.7, 1, k),
    "inverse_gamma": lambda r, k: 1 / r.gamma(4, 1, k),
    "lomax": lambda r, k: r.pareto(3, k),
    "giant_pulses": _giant_pulses,
    "transit": lambda r, k: r.lognormal(0, 0.35, k) * np.exp(-(r.uniform(-1.2, 1.2, k) ** 2)),
}

# These have no pulse below 1, and are densest there.
SHARP_SHAPES: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "power law, α = 2": lambda r, k: 1 + r.pareto(1, k),
    "power law, α = 3": lambda r, k: 1 + r.pareto(2, k),
    "power law, α = 4.5": lambda r, k: 1 + r.pareto(3.5, k),
    "shifted exponential": lambda r, k: 1 + r.exponential(1, k),
}


def completeness(s: np.ndarray) -> np.ndarray:
    """D(s), a logistic curve above the cut."""
    return special.expit((s - MIDPOINT) / SCALE) * (s >= CUT)


@functools.cache
def _scale_for(name: str, fraction: float) -> float:
    rng = np.random.default_rng(0)
    t, noise = (SHAPES | FURTHER_SHAPES)[name](rng, 100_000), rng.normal(0, NOISE, 100_000)
    return optimize.brentq(lambda a: completeness(a * t + noise).mean() - fraction, 1e-3, 500)


def simulate(name: str, detections: int, fraction: float, seed: int) -> tuple[np.ndarray, int]:
    """The measured S/N of the detected pulses, and the true N."""
    rng = np.random.default_rng([zlib.crc32(f"{name} {detections} {fraction}".encode()), seed])
    total = round(detections / fraction)
    t = _scale_for(name, fraction) * (SHAPES | FURTHER_SHAPES)[name](rng, total)
    return _detected(t, rng), total


def simulate_sharp_end(name: str, end: float, total: int, seed: int) -> np.ndarray:
    """The measured S/N of those detected among `total` pulses, none truly fainter than `end`."""
    rng = np.random.default_rng([zlib.crc32(f"{name} {end} {total}".encode()), seed])
    return _detected(end * SHARP_SHAPES[name](rng, total), rng)


def _detected(t: np.ndarray, rng: Generator) -> np.ndarray:
    s = t + rng.normal(0, NOISE, len(t))
    return s[rng.random(len(t)) < completeness(s)]
