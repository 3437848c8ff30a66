"""The histogram scaling of Ritchings (1976, MNRAS 176, 249).

NF is chosen so that Σ (ON − NF × OFF) vanishes over the bins of negative energy. Whatever the
bins, that is the share of on-pulse energies below zero over the share of off-pulse ones.
"""

import numpy as np

from lunfit_hpc.nulling.noise import Noise
from lunfit_kernels.arrays import Floats

_DRAWS = 100_000  # enough that the quantiles' own scatter is far below the interval's width


def zero_level(noise: Noise) -> float:
    """Zero, unless the off-pulse mean shows that the baseline was not taken off."""
    tolerance = max(0.1, 4 / np.sqrt(noise.count))
    return 0.0 if abs(noise.mean) < min(tolerance, 0.5) * noise.rms else noise.mean


def ritchings_samples(on: Floats, off: Floats, noise: Noise, rng: np.random.Generator) -> Floats:
    """Draws of NF, with each share's binomial uncertainty under Jeffreys' prior."""

    def share_below_zero(energy: Floats) -> Floats:
        count = np.count_nonzero(energy < zero_level(noise))
        return rng.beta(count + 0.5, len(energy) - count + 0.5, _DRAWS)

    return np.minimum(share_below_zero(on) / share_below_zero(off), 1.0)
