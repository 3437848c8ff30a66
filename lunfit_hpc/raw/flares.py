"""Telling the source's own pulses from interference, among the flares that would mask a channel.

A bright burst that fills a part of the band, or whose sweep is long, lights a few channels of one
chunk just as interference does. But in the channels beside them it comes with the source's delay.
"""

from dataclasses import dataclass

import numpy as np

from lunfit_hpc.io.telescope.observation import Observation
from lunfit_kernels.arrays import Flags, Floats, Integers

_FLARE = 1.7  # times a channel's usual power; noise does not reach it in a chunk
_FREQUENT = 0.25  # of the chunks; a channel that flares in more holds interference
# Shares of the band: how far away the channels are that a flare is compared with, and how far on
# each side of it a burst is taken to reach.
_OFFSETS, _REACH = np.array([-3, -2, -1, 1, 2, 3]) / 24, 0.25
_ALIKE = 0.45  # correlation of two profiles; noise gives 0.125 in a chunk of 64 spectra
_CLOSER = 0.85  # of the misfit with no delay, which that with the source's delays must be under
_MOST_REFUSED = 32  # flares; this bounds the reading where there is much interference


@dataclass(frozen=True, eq=False)
class Chunks:
    """The stretches of spectra from which the channels are judged."""

    observation: Observation
    starts: Integers
    size: int
    delays: Integers  # of each channel at the source's DM, in spectra
    means: Floats  # of each channel
    sigmas: Floats

    def profile(self, start: int, channel: int) -> Floats:
        """One channel's samples in σ from its mean; 0 where there are none."""
        profile = np.zeros(self.size)
        span = max(start, 0), min(start + self.size, self.observation.n_spectra)
        for low, high, usable in self.observation.stretches(*span) if span[0] < span[1] else ():
            if usable[channel]:
                samples = self.observation.unpack(self.observation.packed(low, high - low))
                profile[low - start : high - start] = samples[:, channel] - self.means[channel]
        return np.where(abs(profile) < 1e30, profile, 0) / self.sigmas[channel]


def lit_by_the_source(chunks: Chunks, channels: Integers, powers: Floats, bad: Flags) -> Flags:
    """Which cells, by chunk and channel, may hold a pulse of the source.

    `powers` are those of the usable `channels` over their usual ones, and `bad` marks the channels
    that are about to be masked.
    """
    flares = powers > _FLARE
    untested = np.where(flares & bad & (flares.mean(axis=0) <= _FREQUENT), powers, 0)
    lit, refused = np.zeros(powers.shape, dtype=bool), 0
    reach = round(_REACH * len(channels))
    while refused < _MOST_REFUSED and untested.any():
        chunk, place = divmod(int(untested.argmax()), len(channels))
        places = np.unique(place + np.rint(_OFFSETS * len(channels)).astype(np.int64))
        others = channels[places[(places >= 0) & (places < len(channels)) & (places != place)]]
        near = slice(max(place - reach, 0), place + reach + 1)
        if _is_dispersed(chunks, int(chunks.starts[chunk]), int(channels[place]), others):
            lit[chunk, near] = True
        else:
            refused += 1
        untested[chunk, near] = 0
    return lit


def _is_dispersed(chunks: Chunks, start: int, channel: int, others: Integers) -> bool:
    """Whether a flare recurs in other channels with the source's delays, better than with none."""
    own = chunks.profile(start, channel)

    def likeness(lags: Integers) -> float:
        pairs = zip(lags.tolist(), others.tolist(), strict=True)
        total = np.sum([chunks.profile(start + lag, other) for lag, other in pairs], axis=0)
        return float(own @ total / max(np.linalg.norm(own) * np.linalg.norm(total), 1e-30))

    lags = chunks.delays[others] - chunks.delays[channel]
    if not lags.any() or (swept := likeness(lags)) < _ALIKE:
        return False
    # The misfit must be clearly smaller, since a long flare looks alike at any delay.
    return 1 - swept < _CLOSER * (1 - likeness(0 * lags))
