"""Repeating sources whose rate and slope are known. No code of the product draws them.

Brightness is in units of the threshold's. A source emits on many nights, at a steady rate or not,
and a telescope adds noise and misses the faint pulses.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special, stats

import lunfit_hpc as lf

FIRST_MJD = 60000.25
# Each is a distribution of true brightness. The power laws go on far below the threshold.
SHAPES = {
    "power law 1.8": stats.pareto(0.8, scale=0.25),
    "power law 2.5": stats.pareto(1.5, scale=0.25),
    "power law 4": stats.pareto(3.0, scale=0.3),
    "log-normal": stats.lognorm(0.5, scale=1.0),
    "bright log-normal": stats.lognorm(0.4, scale=4.0),
    "exponential": stats.expon(scale=0.6),
    "Schechter": stats.gamma(0.3, scale=4.0),
}
# Each night's rate over the mean rate.
NIGHTS: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "steady": lambda rng, size: np.ones(size),
    "log-normal 0.5": lambda rng, size: rng.lognormal(-0.125, 0.5, size),
    "log-normal 1": lambda rng, size: rng.lognormal(-0.5, 1.0, size),
    "log-normal 1.5": lambda rng, size: rng.lognormal(-1.125, 1.5, size),
    "gamma 0.5": lambda rng, size: rng.gamma(0.5, 2.0, size),
    "on 30 %": lambda rng, size: (rng.random(size) < 0.3) / 0.3,
}


@dataclass(frozen=True)
class Telescope:
    """A step or a logistic curve at `threshold`, with the softness and the noise in its units."""

    softness: float = 0.0
    noise: float = 0.0
    threshold: float = 1.0

    def chance(self, measured: np.ndarray) -> np.ndarray:
        s = measured / self.threshold
        if not self.softness:
            return 1.0 * (s >= 1)
        return special.expit((s - 1) / self.softness) * (s >= 0.8)

    def selection(self) -> lf.Selection:
        noise = self.noise * self.threshold
        if not self.softness:
            return lf.Selection.from_threshold(self.threshold, noise=noise)
        s = self.threshold * np.linspace(0.8, 1 + 9 * self.softness, 40)
        return lf.Selection.from_curve(s, self.chance(s * (1 + 1e-12)), noise=noise)

    def observe(self, true: np.ndarray, rng: Generator) -> np.ndarray:
        """The measured brightness of the pulses that are detected."""
        measured = true + self.noise * self.threshold * rng.standard_normal(len(true))
        return measured[rng.random(len(true)) < self.chance(measured)]


TELESCOPES = {
    "step": Telescope(),
    "noise": Telescope(noise=0.14),
    "soft": Telescope(softness=0.12, noise=0.16),
}


@dataclass(frozen=True)
class Campaign:
    """What was seen, and the mean rate per hour of all pulses."""

    brightness: np.ndarray
    mjd: np.ndarray
    groups: list[lf.Group]
    rate_per_hour: float


def observe(
    shape: str,
    telescopes: list[Telescope],
    pulses: float,
    rng: Generator,
    nights: int = 1,
    variation: str = "steady",
) -> Campaign:
    """`pulses` are expected to be truly brighter than 1. The telescopes take nights in turn."""
    hours = rng.uniform(0.5, 2, nights)
    rate = pulses / SHAPES[shape].sf(1.0) / hours.sum()
    emitted = rng.poisson(rate * hours * NIGHTS[variation](rng, nights))
    true = np.split(SHAPES[shape].isf(rng.random(emitted.sum())), np.cumsum(emitted)[:-1])
    selections = [telescope.selection() for telescope in telescopes]
    seen, times, groups = [], [], []
    for night, turn in enumerate(np.arange(nights) % len(telescopes)):
        seen.append(telescopes[turn].observe(true[night], rng))
        start = FIRST_MJD + night
        times.append(start + rng.random(len(seen[-1])) * hours[night] / 24)
        groups.append(lf.Group(str(night), selections[turn], hours[night] * 3600, start_mjd=start))
    return Campaign(np.concatenate(seen), np.concatenate(times), groups, rate)
