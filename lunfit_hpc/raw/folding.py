"""On-pulse and off-pulse energies of every rotation, for the classical nulling estimates."""

from dataclasses import dataclass

import numpy as np

from lunfit_hpc.core.errors import InputError
from lunfit_kernels.arrays import Floats, Integers

_MOST_BINS = 512
_FEWEST_SAMPLES, _FEWEST_ROTATIONS = 12, 8


@dataclass(frozen=True, eq=False)
class FoldedSeries:
    """The rotations that no mask touches. Energies are in units of the off-pulse rms."""

    on: Floats
    off: Floats
    sample: Floats  # middle of the on-pulse window
    profile_snr: float  # of the folded profile, which set the window


def require_foldable(length: int, period: float, name: str) -> None:
    """Refuse a series of `length` samples that holds too few rotations of `period` samples."""
    if period < _FEWEST_SAMPLES or length < (_FEWEST_ROTATIONS + 2) * period:
        raise InputError(
            f"{name}: folding needs {_FEWEST_ROTATIONS + 2} rotations of {_FEWEST_SAMPLES} "
            f"samples, but has {length / period:.0f} of {period:.3g}. Check --period and "
            "--downsample."
        )


def on_off(values: Floats, period: float, name: str) -> FoldedSeries:
    """Fold a series (NaN where masked) at `period` samples, and sum each rotation's windows.

    The on-pulse window is centred on the best boxcar of the folded profile, and half as wide
    again. The off-pulse window is as wide and half a turn later. Each is taken against the mean
    of the stretches on its two sides, so both have the same noise and neither feels a slope.
    """
    require_foldable(len(values), period, name)
    masked = np.isnan(values)
    total = np.append(0, np.cumsum(np.where(masked, 0, values - np.nanmean(values))))
    gaps = np.append(0, np.cumsum(masked))
    centre, boxcar, snr = _pulse_phase(total, gaps, period)
    width = int(min(max(1.5 * boxcar, 2), period / 3))
    flank = int(period / 2 - width)

    def energies(middles: Floats) -> Floats:
        first = np.rint(middles - width / 2).astype(np.int64)
        whole = _sums(total, gaps, first - flank, width + 2 * flank)
        window = _sums(total, gaps, first, width)
        return window - (whole - window) * width / (2 * flank)

    middles = centre + period * np.arange(-1, len(values) // period + 1)
    on, off = energies(middles), energies(middles + period / 2)
    kept = np.isfinite(on + off)
    if kept.sum() < _FEWEST_ROTATIONS:
        raise InputError(f"{name}: only {kept.sum()} rotations are free of masks. Check --mask.")
    noise = off[kept].std()
    return FoldedSeries(on[kept] / noise, off[kept] / noise, middles[kept] - 0.5, snr)


def _sums(total: Floats, gaps: Integers, first: Integers, length: int) -> Floats:
    """Sums of `length` samples; NaN where one is masked or beyond the series."""
    low, high = first.clip(0, len(total) - 1), (first + length).clip(0, len(total) - 1)
    whole = (high - low == length) & (gaps[high] == gaps[low])
    return np.where(whole, total[high] - total[low], np.nan)


def _pulse_phase(total: Floats, gaps: Integers, period: float) -> tuple[float, float, float]:
    """Centre and width in samples, and S/N, of the best boxcar on the folded profile."""
    samples, length = np.arange(len(total) - 1), round(period)
    residuals = np.diff(total) - _sums(total, gaps, samples - length // 2, length) / length
    known, bins = np.isfinite(residuals), min(int(period), _MOST_BINS)
    if not known.any():
        return 0.0, 1.0, 0.0
    phase = ((samples[known] + 0.5) / period % 1 * bins).astype(int)
    sums, counts = (
        np.append(0, np.tile(np.bincount(phase, weights, bins), 2).cumsum())
        for weights in (residuals[known], None)
    )
    best = (0.0, 1.0, 0.0)
    for width in np.unique(np.geomspace(1, bins / 3, 24).astype(int)).tolist():
        inside = np.maximum((counts[width:] - counts[:-width])[:bins], 1)
        snrs = (sums[width:] - sums[:-width])[:bins] / np.sqrt(inside * (1 - width / bins))
        if snrs.max() > best[2]:
            best = (float(snrs.argmax()) + width / 2, width, float(snrs.max()))
    return best[0] * period / bins, best[1] * period / bins, best[2] / residuals[known].std()
