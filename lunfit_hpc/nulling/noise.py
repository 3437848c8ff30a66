"""What the off-pulse energies say about a rotation without emission."""

from dataclasses import dataclass

import numpy as np

from lunfit_hpc.core.constants import MAD_TO_SIGMA
from lunfit_hpc.core.errors import InputError
from lunfit_kernels.arrays import Floats

_CLIP = 5.0  # Gaussian noise passes 5σ once in two million rotations; interference often does

FEWEST_ROTATIONS = 20


def require_enough_rotations(count: int) -> None:
    """Refuse fewer rotations than the noise can be measured from."""
    if count < FEWEST_ROTATIONS:
        raise InputError(
            f"{count} rotations are too few to measure the noise. Give at least {FEWEST_ROTATIONS}."
        )


@dataclass(frozen=True)
class Noise:
    """The noise, as the off-pulse energies show it.

    Attributes
    ----------
    mean, rms
        Their mean and standard deviation, in the data's unit.
    count
        How many were used. Spikes of interference are left out.
    """

    mean: float
    rms: float
    count: int

    @classmethod
    def from_off(cls, off: Floats) -> "Noise":
        """Measure the noise, leaving out spikes of interference."""
        distance = np.abs(off - np.median(off))
        spread = MAD_TO_SIGMA * np.median(distance)
        if not spread > 0:
            raise InputError(
                "Most off-pulse energies are equal, so they do not measure the noise. "
                "Remove the rotations that were masked or padded."
            )
        # The median deviation of a few values is itself noisy, so the clip widens for them.
        kept = off[distance < _CLIP * (1 + 20 / len(off)) * spread]
        return cls(float(kept.mean()), float(spread * (kept / spread).std(ddof=1)), len(kept))

    def standardised(self, energy: Floats) -> Floats:
        """Energy above the baseline, in units of the noise."""
        return (energy - self.mean) / self.rms
