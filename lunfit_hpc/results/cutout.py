"""A pulse cut out of the dedispersed series, as the gallery figure shows it."""

from dataclasses import dataclass

from lunfit_kernels.arrays import Floats


@dataclass(frozen=True, eq=False)
class Cutout:
    """One pulse and its fit, for the user to look at."""

    observation: str
    time: float  # s
    milliseconds: Floats  # from `time`
    values: Floats  # less the baseline, over σ_noise; NaN where masked
    model: Floats
    snr: float
    width_ms: float
    failure: str
