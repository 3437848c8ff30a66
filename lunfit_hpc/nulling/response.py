"""How a pulse's true energy is spread over bins of measured energy, by the measured noise.

All energies here are in units of the noise. The noise is whatever the off-pulse energies show: a
mixture of fixed Gaussians is fitted to them, so that its tails on either side are their own.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr

from lunfit_hpc.nulling.noise import Noise
from lunfit_hpc.nulling.records import RotationEnergies
from lunfit_kernels.arrays import Floats, Integers

STEP = 0.2  # in ln(energy), between the nodes of the luminosity function and the levels of gain
_FINE = 8  # points of the response to each step
_LINEAR_RANGE, _BIN = 5.0, 0.08  # bins are 0.4σ wide near zero, and 8 % of a bright energy
_LOWEST_BIN = -10  # at −4.4σ; it takes in all below
_BRIGHTEST = 1e9
FLOOR = 1e-12  # under any bin's probability, so that one wild value cannot decide the fit
_FEWEST_OFF = 10  # off-pulse energies from which an observation's own noise is measured
_DIFFERENT = 3.5  # standard errors by which it must differ from the others' to be used
_SYSTEMATIC = 0.015  # in σ: on- and off-pulse noise are not trusted to agree better than this
_TAILS = (3, 5, 8, np.inf)  # σ; between each two, the noise has an error of its own
_EM_STEPS, _SCALINGS = 150, 4
_FINE_BIN, _DETAIL = 0.008, 0.1  # of the noise's own histogram, and its smoothing, as for _BIN
_PLENTIFUL = 5.0  # values in a fine bin


def standardised(energies: RotationEnergies) -> tuple[Floats, Floats, Floats]:
    """Energies above the baseline, in units of each observation's noise: on, off and redrawn."""
    on, off, rms_of = energies.on.copy(), energies.off.copy(), np.empty(len(energies.names))
    mean_of = rms_of.copy()
    common = Noise.from_off(off[np.isfinite(off)])
    bounds = observation_bounds(energies.observation)
    for rows in map(slice, bounds[:-1], bounds[1:]):
        own, mean, rms = off[rows][np.isfinite(off[rows])], common.mean, common.rms
        if len(own) >= _FEWEST_OFF and np.median(abs(own - np.median(own))) > 0:
            noise = Noise.from_off(own)
            error = _DIFFERENT / np.sqrt(noise.count)
            rms = noise.rms if abs(np.log(noise.rms / rms)) > error / np.sqrt(2) else rms
            mean = noise.mean if abs(noise.mean - mean) > error * rms else mean
        on[rows], off[rows] = (on[rows] - mean) / rms, (off[rows] - mean) / rms
        index = energies.observation[rows.start]
        mean_of[index], rms_of[index] = mean, rms
    redrawn = np.empty((0, 0))
    if energies.redrawn is not None:
        indices = energies.observation[energies.unphased]
        redrawn = (energies.redrawn - mean_of[indices]) / rms_of[indices]
    for values in (on, off, redrawn):
        values.clip(-_BRIGHTEST, _BRIGHTEST, out=values)
    return on, off, redrawn


def blurred(energy: Floats, rng: np.random.Generator) -> Floats:
    """Energies whose excess over 5σ is scattered by about a STEP.

    Bright pulses that are all alike are narrower than any grid of the luminosity function. Blurring
    lets it fit, and takes no rotation across the divide between nulls and pulses.
    """
    factors = np.exp(1.25 * STEP * rng.standard_normal(energy.shape))
    return np.where(energy > 5, 5 + (energy - 5) * factors, energy)


def observation_bounds(observation: Integers) -> Integers:
    """The first rotation of each observation, followed by the total number of rotations."""
    return np.flatnonzero(np.diff(observation, prepend=-1, append=-1))


def _bin_numbers(energy: Floats) -> Integers:
    numbers = np.floor(np.arcsinh(energy / _LINEAR_RANGE) / _BIN)
    return np.maximum(numbers, _LOWEST_BIN).astype(np.int64) - _LOWEST_BIN


@dataclass(frozen=True, eq=False)
class EnergyResponse:
    """The probability of each bin of measured energy, for a null and for any pulse."""

    edges: Floats  # the first and the last bin also take in what lies beyond them
    off_counts: Floats
    null: Floats
    log_energies: Floats
    pulse: Floats  # (bins, log_energies), for pulses spread over one `step` around each
    step: float
    # (changes, bins): ln `null` may change by each of these times a standard normal number. They
    # are the errors of its mean, its width, and each part of its upper tail.
    errors: Floats

    @classmethod
    def of(cls, on: Floats, off: Floats, step: float = STEP) -> Self:
        """From standardised energies, for a luminosity function on nodes `step` apart in ln t."""
        column_means = np.nanmean(off.clip(-4, 4), axis=0)
        off = off[np.isfinite(off)]
        top = max(float(np.nanmax(on)), 8.0)
        count = int(_bin_numbers(np.array(top))) + 2
        edges = _LINEAR_RANGE * np.sinh(_BIN * (_LOWEST_BIN + np.arange(count + 1)))
        places, cumulative = _noise_distribution(off)

        def in_bins(energy: Floats) -> Floats:
            below = np.interp(edges[1:-1, None] - energy, places, cumulative)
            return np.diff(below, axis=0, prepend=0, append=1).clip(0) + FLOOR

        log_energies = np.arange(np.log(1e-3), np.log(4 * top), STEP / _FINE)
        # Without this a bright pulse between two nodes would fall into a bin that neither reaches.
        apart = abs(log_energies[:, None] - log_energies) / step
        spreading = np.maximum(1 - apart, 0)
        pulse = in_bins(np.exp(log_energies)) @ (spreading / spreading.sum(axis=0))
        off_counts = np.bincount(np.minimum(_bin_numbers(off), count - 1), minlength=count)

        middles = (edges[1:] + edges[:-1]) / 2
        core, error = middles.clip(-3, 3), np.hypot(len(off) ** -0.5, _SYSTEMATIC)
        # Where the baseline differs among the off-pulse phases, it differs as much under the pulse.
        errors = [core * np.hypot(error, column_means.std()), (core**2 - 1) * error / np.sqrt(2)]
        for low, high in pairwise(_TAILS):
            tail = (middles > low) & (middles <= high)
            errors.append(tail * np.hypot((off_counts[tail].sum() + 1) ** -0.5, 0.05))
        null = in_bins(np.zeros(1))[:, 0]
        return cls(
            edges, off_counts.astype(float), null, log_energies, pulse, step, np.array(errors)
        )

    def bins_of(self, energy: Floats) -> Integers:
        """The bin of each energy; −1 for a missing one."""
        numbers = np.minimum(_bin_numbers(np.nan_to_num(energy)), len(self.null) - 1)
        return np.where(np.isfinite(energy), numbers, -1)

    def pulse_shares(self, on: Floats) -> Floats:
        """Roughly how likely each rotation is to be a pulse, from the histogram alone."""
        bins = self.bins_of(on)
        counts = np.bincount(bins[bins >= 0], minlength=len(self.null))
        expected = self.null * counts.sum()
        excess = (counts - expected - 2 * np.sqrt(expected)) / np.maximum(counts, 1)
        return np.where(on > 1, excess.clip(0)[bins], 0) + 1e-9

    def columns(self, log_energy: Floats) -> Integers:
        """The nearest column of `pulse` to each ln(true energy)."""
        places = np.rint((log_energy - self.log_energies[0]) * (_FINE / STEP))
        return places.clip(0, len(self.log_energies) - 1).astype(np.int64)

    def lognormal(self, log_medians: Floats, sigma: float) -> Floats:
        """(bins, medians): the probability of each bin for log-normal pulses."""
        nodes = self.log_energies[:: _FINE // 2, None]
        log_masses = -0.5 * ((nodes - log_medians) / sigma) ** 2
        masses = np.exp(np.maximum(log_masses - log_masses.max(axis=0), -50))
        return self.pulse[:, :: _FINE // 2] @ (masses / masses.sum(axis=0))


def _noise_distribution(off: Floats) -> tuple[Floats, Floats]:
    """Energies, and the probability that the noise is below each."""
    reach = max(float(abs(off).max()), 8.0)
    far = 3 * 1.4 ** np.arange(int(np.log(reach / 3) / np.log(1.4)) + 2)
    means = np.concatenate(([0, 0, 0, -1, 1], far, -far))
    widths = np.concatenate(([1, 0.7, 1.6, 0.8, 0.8], far / 3.5, far / 3.5))
    limit = np.arcsinh(4 * reach / _LINEAR_RANGE)
    places = _LINEAR_RANGE * np.sinh(np.arange(-limit, limit, _FINE_BIN))
    cumulative = ndtr((places[:, None] - means) / widths)
    counts = np.histogram(off, places[::5])[0]
    shares = np.diff(cumulative[::5], axis=0)[counts > 0] + 1e-300
    # Expectation–maximisation. The prior is worth a few dozen Gaussian values, and a fraction of
    # one outlier, since a tail that was not seen in so many values is rare but not impossible.
    prior = np.concatenate(([30, 0, 0, 0, 0], np.tile(0.05 * (3 / far), 2)))
    weights = np.concatenate(([1, 0.02, 0.02, 0.02, 0.02], np.full(2 * len(far), 1e-3)))
    for _ in range(_EM_STEPS):
        weights = weights * (counts[counts > 0] / (shares @ weights) @ shares) + prior
        weights /= weights.sum()
    # Very many values show more detail than the mixture has, so it is scaled to their smoothed
    # histogram wherever they are plentiful.
    masses, seen = np.diff(cumulative @ weights), np.histogram(off, places)[0].astype(float)
    for _ in range(_SCALINGS):
        smooth = gaussian_filter1d([seen, len(off) * masses], _DETAIL / _FINE_BIN) + _PLENTIFUL
        masses *= smooth[0] / smooth[1]
    return places, np.append(0, np.cumsum(masses / masses.sum()))
