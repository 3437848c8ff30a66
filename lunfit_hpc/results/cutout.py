"""A pulse cut out of the data, as the gallery figure shows it."""

from dataclasses import dataclass

from lunfit_kernels.arrays import Floats


@dataclass(frozen=True, eq=False)
class DynamicSpectrum:
    """The dedispersed data around a pulse."""

    snr: Floats  # of each pixel, by sub-band from the lowest up and by time; NaN where masked
    milliseconds: tuple[float, float]  # its edges, from the pulse
    frequencies: tuple[float, float]  # its edges, MHz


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
    failure: str  # why it is not counted as a pulse, if so
    spectrum: DynamicSpectrum | None  # None for data that came dedispersed
