"""A simulated observation of a nulling pulsar, with interference and a wandering baseline.

Pulses are added to Gaussian noise at their exact delays, and the sum is then quantised, as in a
telescope. Nothing here is shared with the injector, so each can check the other.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from lunfit_hpc.core import limits
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.telescope.observation import Bytes, Observation
from lunfit_hpc.raw.options import SimulationOptions
from lunfit_hpc.raw.preparation import dispersion_delays, usual_downsampling
from lunfit_kernels.arrays import Floats, Integers
from lunfit_kernels.raw.words import Singles

_COUNTS_PER_SIGMA = {1: 1.0, 2: 1.0, 4: 2.5, 8: 16.0, 16: 1000.0}  # the digitiser's gain, by bits
_BLOCK_CELLS = 1 << 20  # samples made at a time, each block from its own seed
_REACH = 5.0  # σ at which a pulse is cut off
_WAVES = 6  # sinusoids that add up to the baseline's wander


@dataclass(frozen=True, eq=False, kw_only=True)
class SimulatedObservation(Observation):
    """Spectra that are made when they are read, the same each time."""

    setup: SimulationOptions
    seed: int
    times: Floats  # s, of the pulses that were emitted
    snrs: Floats
    rotations: int
    bursts: Floats  # rows of time (s), σ (s) and S/N of undispersed interference
    waves: Floats  # rows of period (s) and phase of the wander
    bad_channels: Integers

    def read_into(self, first: int, spectra: Bytes) -> None:
        size = max(_BLOCK_CELLS // self.n_channels, 1)
        for block in range(first // size, math.ceil((first + len(spectra)) / size)):
            low = max(block * size - first, 0)
            part = self._quantised(self._block(block, size))[first + low - block * size :]
            spectra[low : low + len(part)] = part[: len(spectra) - low]

    def _block(self, block: int, size: int) -> Singles:
        """Spectra in units of the noise of one sample."""
        setup, tick = self.setup, self.sample_time
        rng = np.random.default_rng([self.seed, block])
        data = rng.standard_normal((size, self.n_channels), dtype=np.float32)
        clock = (block * size + np.arange(size)) * tick
        cells = (self.n_channels - len(self.bad_channels)) * usual_downsampling(tick)
        unit = 1 / (_efficiency(self.nbits) * math.sqrt(cells))  # of S/N in the series

        periods, phases = self.waves.T
        common = np.sin(2 * np.pi * (clock[:, None] / periods + phases)).sum(axis=1)
        common *= setup.wander * math.sqrt(2 / _WAVES)
        for time, width, snr in self.bursts[
            abs(self.bursts[:, 0] - clock.mean()) < np.ptp(clock) + 1
        ]:
            common += snr * np.exp(-0.5 * ((clock - time) / width) ** 2)
        data += (unit * common).astype(np.float32)[:, None]
        for channel in self.bad_channels.tolist():
            data[:, channel] = 2 * data[:, channel] + 3 * np.sin(7 * clock + channel)

        width, delays = setup.width_ms * 1e-3, dispersion_delays(self.frequencies, setup.dm)
        reach = math.ceil(_REACH * width / tick)
        earliest, latest = clock[0] - delays.max() - reach * tick, clock[-1] + reach * tick
        for pulse in range(*np.searchsorted(self.times, (earliest, latest))):
            centres = (self.times[pulse] + delays) / tick - block * size
            channels = np.flatnonzero((centres > -reach) & (centres < size + reach))
            rows = np.rint(centres[channels]).astype(int) + np.arange(-reach, reach + 1)[:, None]
            profile = np.exp(-0.5 * ((rows - centres[channels]) * tick / width) ** 2)
            inside = (rows >= 0) & (rows < size)
            columns = np.broadcast_to(channels, rows.shape)[inside]
            data[rows[inside], columns] += unit * self.snrs[pulse] * profile[inside]
        return data

    def _quantised(self, data: Singles) -> Bytes:
        if self.nbits == 32:
            return data.view(np.uint8)
        levels = np.floor(data * _COUNTS_PER_SIGMA[self.nbits] + (1 << self.nbits - 1))
        levels = levels.clip(0, (1 << self.nbits) - 1).astype("<u2" if self.nbits == 16 else "u1")
        if self.nbits >= 8:
            return levels.view(np.uint8)
        per_byte = 8 // self.nbits
        return np.bitwise_or.reduce(
            [levels[:, i::per_byte] << i * self.nbits for i in range(per_byte)]
        )


def _efficiency(nbits: int) -> float:
    """The S/N of a faint signal after quantisation, over that before."""
    if nbits > 8:
        return 1.0
    thresholds = (np.arange(1, 1 << nbits) - (1 << nbits - 1)) / _COUNTS_PER_SIGMA[nbits]
    chances = np.diff(ndtr(thresholds), prepend=0, append=1)
    variance = chances @ (np.arange(1 << nbits) - ((1 << nbits) - 1) / 2) ** 2
    return float(np.exp(-0.5 * thresholds**2).sum() / math.sqrt(2 * math.pi * variance))


def simulate_observation(
    setup: SimulationOptions, brightness: Callable[[int, np.random.Generator], Floats], seed: int
) -> SimulatedObservation:
    """`brightness(count, rng)` draws the S/N of the pulses, as `lunfit measure` would find it.

    The file runs on for one sweep after `setup.duration`, so that is the observing time.
    """
    rng = np.random.default_rng(seed)
    step = setup.bandwidth / setup.channels
    frequencies = setup.top_frequency - step * np.arange(setup.channels)
    sweep = dispersion_delays(frequencies, setup.dm).max()
    rotations = math.floor(setup.duration / setup.period * (1 + 1e-12))
    if rotations == 0 or setup.width_ms * 1e-3 > setup.period / 4:
        raise InputError("--period must be under --duration, and at least 4 times --width-ms.")
    limits.require_within(rotations, limits.MAX_ROWS, "Rotations", "Lower --duration.")
    emitting = rng.choice(rotations, round(rotations * (1 - setup.nulling_fraction)), replace=False)
    count = rng.poisson(setup.bursts_per_minute * setup.duration / 60)
    bad = round(setup.bad_channels * setup.channels)
    return SimulatedObservation(
        name="simulation",
        frequencies=frequencies,
        sample_time=setup.sample_time,
        n_spectra=round(setup.duration / setup.sample_time) + round(sweep / setup.sample_time),
        nbits=setup.bits,
        mjd=60000.0,
        source="simulated",
        setup=setup,
        seed=seed,
        times=(np.sort(emitting) + 0.5) * setup.period,
        snrs=brightness(len(emitting), rng),
        rotations=rotations,
        bursts=rng.uniform((0, 1e-3, 10), (setup.duration, 5e-3, 60), (count, 3)),
        waves=rng.uniform((5, 0), (60, 1), (_WAVES, 2)),
        bad_channels=rng.choice(setup.channels, bad, replace=False),
    )
