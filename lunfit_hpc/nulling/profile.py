"""The mean profile, and the weights that it gives to the phases of a rotation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import (
    gaussian_filter1d,
    label,
    maximum_filter1d,
    median_filter,
    uniform_filter1d,
)

from lunfit_hpc.core.constants import MAD_TO_SIGMA
from lunfit_kernels.arrays import Flags, Floats

_COMPONENT_SNR = 4.5  # of a peak in the smoothed profile that counts as emission
_FAINTEST_WING = 0.02  # of the peak
_MOST_EMITTING = 0.55  # of a turn; the rest must give the baseline and the noise
# The weights are level wherever the profile is above this share of its peak. That costs 3 % of the
# S/N of a steady pulse, and keeps one that wanders into the wings from passing for a null.
_PLATEAU = 0.35
_MOST_OFF_PHASES = 8
_MOST_HUMS = 3  # frequencies of periodic interference that are removed
_HUM_POWER = 2.5  # the least power of one, over that of the noise at nearby frequencies
_MOST_ADDED_VARIANCE = 1.25  # as a factor, by one more term of the baseline
_AMPLE_SNR = 25.0  # above it, the profile of all rotations is used even if pulses are rare
_PULSE_SNR = 4.5  # of a rotation that is taken for a pulse, in the profile of a sparse source


def _widths(bins: int) -> list[int]:
    return np.unique(np.geomspace(1, max(bins / 3, 1), 16).round().astype(int)).tolist()


def _around(flags: Flags, reach: int) -> Flags:
    return maximum_filter1d(flags, 2 * reach + 1, mode="wrap")


def halves(count: int) -> Flags:
    """Split the rotations in two by the golden ratio, which no periodic modulation can follow."""
    return (np.arange(count) * (np.sqrt(5) - 1) / 2 + 0.25) % 1 < 0.5


@dataclass(frozen=True, eq=False)
class ProfileSums:
    """Sums of rotations of unit noise: (all or only the clear pulses, the two halves, bins)."""

    sums: Floats
    counts: Floats

    @classmethod
    def of(cls, stack: Floats, pulse: float = 0.5) -> Self:
        """From rotations with the main pulse near the phase `pulse`, and 0 where masked."""
        count, bins = stack.shape
        middle = stack[:, (int(pulse * bins) + np.arange(-(bins // 8), bins // 8 + 1)) % bins]
        clear = np.zeros(count, dtype=bool)
        for level in range(int(np.log2(middle.shape[1]))):
            middle = middle[:, : middle.shape[1] // 2 * 2]
            pairs = middle[:, 1:] + middle[:, :-1]
            clear |= pairs.max(axis=1) > _PULSE_SNR * np.sqrt(2 << level)
            middle = pairs[:, ::2]
        half = halves(count)
        members = np.array([[half, ~half], [half & clear, ~half & clear]], dtype=float)
        return cls(members @ stack, members.sum(axis=2))

    @classmethod
    def empty(cls, bins: int) -> Self:
        """The sums of no rotations."""
        return cls(np.zeros((2, 2, bins)), np.zeros((2, 2)))

    def __add__(self, other: "ProfileSums") -> "ProfileSums":
        return ProfileSums(self.sums + other.sums, self.counts + other.counts)

    def rolled(self, shift: int) -> "ProfileSums":
        """Moved later by `shift` bins."""
        return ProfileSums(np.roll(self.sums, shift, axis=-1), self.counts)

    def profile(self, half: int | None = None) -> Floats:
        """The profile of one half or of both, in units of its noise.

        Where pulses are rare, the rotations without one would drown it, and are left out.
        """
        which = slice(None) if half is None else slice(half, half + 1)
        counts = self.counts[:, which].sum(axis=1)
        every, clear = self.sums[:, which].sum(axis=1) / np.sqrt(counts.clip(1))[:, None]
        snr = best_boxcar(every)[0]
        return clear if snr < _AMPLE_SNR and best_boxcar(clear)[0] > 1.5 * snr + 3 else every

    def of_every_rotation(self) -> Floats:
        """The plain profile, in which no phase is favoured, in units of its noise."""
        return self.sums[0].sum(axis=0) / np.sqrt(max(self.counts[0].sum(), 1))


def best_boxcar(profile: Floats) -> tuple[float, int, int]:
    """The S/N, width and middle bin of the best boxcar on a profile of unit noise."""
    profile, best = profile - profile.mean(), (0.0, 1, len(profile) // 2)
    for width in _widths(len(profile)):
        means = uniform_filter1d(profile, width, mode="wrap")
        snr = float(means.max() * np.sqrt(width / (1 - width / len(profile))))
        best = max(best, (snr, width, int(means.argmax())))
    return best


def best_shift(profile: Floats, template: Floats, reach: int) -> int:
    """The shift of at most `reach` bins that lays a profile on the template."""
    match = np.fft.irfft(np.fft.rfft(template) * np.fft.rfft(profile).conj(), len(profile))
    shifts = np.arange(-reach, reach + 1)
    return int(shifts[match[shifts].argmax()])


def emission(profile: Floats, pulse: float = 0.5) -> Floats:
    """The smoothed profile with a peak of 1, and 0 at the phases that do not emit.

    If no shape is seen, it is a usual one at the phase `pulse`.
    """
    bins, (snr, width, _) = len(profile), best_boxcar(profile)
    if snr < _COMPONENT_SNR:
        return _usual_emission(bins, max(width / 2.5, bins / 100) if snr > 3 else bins / 50, pulse)
    sigma = max(width * float(np.clip(3 / snr, 0.12, 0.35)), 0.3)
    smooth = gaussian_filter1d(profile, sigma, mode="wrap")
    white = min(1 / np.sqrt(2 * np.sqrt(np.pi) * sigma), 1)
    emitting = smooth > np.quantile(smooth, _MOST_EMITTING)
    for _ in range(3):
        smooth -= np.median(smooth[~emitting])
        noise = max(white, MAD_TO_SIGMA * float(np.median(abs(smooth[~emitting]))))
        floor = max(noise, _FAINTEST_WING * smooth.max(), np.quantile(smooth, 1 - _MOST_EMITTING))
        # Turned so that no component lies across the ends.
        turn = int(smooth.argmin())
        turned = np.roll(smooth, -turn)
        parts = label(turned > floor)[0]
        strong = turned >= min(max(_COMPONENT_SNR * noise, 2 * floor), turned.max())
        emitting = np.roll(np.isin(parts, parts[strong]) & (parts > 0), turn)
    if not emitting.any():
        return _usual_emission(bins, bins / 50, pulse)
    return np.where(emitting, smooth / smooth.max(), 0)


def _usual_emission(bins: int, sigma: float, pulse: float) -> Floats:
    apart = (np.arange(bins) - int(pulse * bins)) / min(max(sigma, 0.5), bins / 12)
    return np.where(abs(apart) < 2.8, np.exp(-0.5 * apart**2), 0)


def pulse_weights(shape: Floats) -> Floats:
    """The weight of each phase in a rotation's energy, for the result of `emission`."""
    return np.minimum(shape / _PLATEAU, 1)


def emitting_phases(shape: Floats) -> Flags:
    """The phases at which a pulse may be found, with a margin."""
    return _around(shape > 0, int(np.ceil(pulse_weights(shape).sum() / 4)))


def energy_sums(weights: Floats, flank: int, hums: Sequence[float] = ()) -> Floats:
    """(bins, 1 + off-pulse phases): linear sums that give the on- and off-pulse energies.

    Each is taken against a straight baseline through the quiet bins within `flank` of it, and
    against the `hums` of `find_hums`. It has unit variance in white noise.
    """
    bins, on = len(weights), weights > 0
    overlaps = np.fft.irfft(abs(np.fft.rfft(on)) ** 2, bins) > 0.5
    shifts, taken = [], overlaps.copy()
    for shift in np.argsort(np.minimum(np.arange(bins), bins - np.arange(bins))).tolist():
        if not taken[shift]:
            shifts.append(shift)
            taken |= np.roll(overlaps, shift)
    if len(shifts) > _MOST_OFF_PHASES:
        shifts = shifts[2:][:: max((len(shifts) - 2) // _MOST_OFF_PHASES, 1)][:_MOST_OFF_PHASES]
    windows = [np.roll(weights, shift) for shift in shifts]
    if not windows or 2.4 * on.sum() > bins:
        windows = [_squeezed(weights)]
    sums = [_less_baseline(each, ~on & (each == 0), flank, hums) for each in (weights, *windows)]
    return np.array(sums).T


def _squeezed(weights: Floats) -> Floats:
    """An off-pulse window for a wide pulse: its weights, squeezed into half of the quiet bins.

    Those are the half farthest from it, which lie evenly about it and so feel no slope.
    """
    order = np.roll(np.arange(len(weights)), -int(weights.argmax()))
    quiet, shape = order[weights[order] == 0], weights[weights > 0]
    part, window = quiet[len(quiet) // 4 :][: len(quiet) // 2], np.zeros(len(weights))
    places = (np.arange(len(part)) + 0.5) * len(shape) / len(part) - 0.5
    window[part] = np.interp(places, np.arange(len(shape)), shape)
    return window


def _less_baseline(weights: Floats, quiet: Flags, flank: int, hums: Sequence[float]) -> Floats:
    """Weights on the quiet bins are added so that the sum is 0 for each term of the baseline."""
    near = quiet & _around(weights > 0, flank)
    near = near if near.sum() >= 2 else quiet
    phase = np.arange(len(weights)) / len(weights)

    def blind_to(terms: list[Floats]) -> Floats:
        basis, result = np.array(terms), weights.copy()
        result[near] = -np.linalg.lstsq(basis[:, near], basis @ weights)[0]
        return result

    terms: list[Floats] = [np.ones(len(weights))]
    waves = ([np.sin(2 * np.pi * hum * phase), np.cos(2 * np.pi * hum * phase)] for hum in hums)
    result = blind_to(terms)
    for more in ([phase], *waves):
        # A term that the quiet bins hardly fix would add more noise than it takes away.
        if (trial := blind_to(terms + more)) @ trial < _MOST_ADDED_VARIANCE * (result @ result):
            terms, result = terms + more, trial
    return result / np.linalg.norm(result)


def find_hums(stack: Floats, quiet: Flags) -> list[float]:
    """The frequencies, in cycles a turn, of mains and other periodic interference off the pulse."""
    fine, some = 8, stack[:: len(stack) // 128 + 1]
    some = (some - some[:, quiet].mean(axis=1, keepdims=True)) * quiet
    power = np.mean(abs(np.fft.rfft(some, fine * len(quiet))) ** 2, axis=0)
    excess = power / (median_filter(power, 24 * fine + 1, mode="mirror") + 1e-30)
    excess[: 4 * fine] = 0  # slower changes are the baseline's
    hums: list[float] = []
    while len(hums) < _MOST_HUMS and excess.max() > _HUM_POWER + 8 / np.sqrt(len(some)):
        peak = int(np.where(excess > _HUM_POWER, power, 0).argmax())
        hums.append(peak / fine)
        excess[max(peak - 6 * fine, 0) : peak + 6 * fine] = 0
    return hums
