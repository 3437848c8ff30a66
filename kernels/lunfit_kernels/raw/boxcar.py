"""The boxcar search of a series with zero mean and unit noise, given as its running sum."""

import numpy as np

from lunfit_kernels.arrays import Flags, Floats, Integers
from lunfit_kernels.jit import inner_kernel, kernel

_STRETCH = 128  # positions checked at once by a vectorised loop, which skips plain noise quickly
_WING_SNR = 2.0  # a pulse extends for as long as each further step has this S/N


@inner_kernel
def _count_above(before: Floats, after: Floats, limit: float) -> int:
    count = 0
    for index in range(len(before)):
        count += after[index] - before[index] > limit
    return count


@kernel
def peaks(total: Floats, widths: Integers, noises: Floats, threshold: float, found: Floats) -> int:
    """Fill rows of `found` with (first sample, width, S/N) and return how many there are.

    A row is a boxcar above the threshold, the best of its width among those that overlap it.
    `found` needs Σ (len(total) / width + 1) rows.
    """
    count = 0
    for trial in range(len(widths)):
        width, noise = widths[trial], noises[trial]
        positions, previous = len(total) - width, -width
        for start in range(0, positions, _STRETCH):
            stop = min(start + _STRETCH, positions)
            if _count_above(total[start:stop], total[start + width :], threshold * noise) == 0:
                continue
            for first in range(start, stop):
                snr = (total[first + width] - total[first]) / noise
                if snr <= threshold:
                    continue
                if first - previous >= width:
                    count += 1
                elif snr <= found[count - 1, 2]:
                    continue
                found[count - 1, 0], found[count - 1, 1], found[count - 1, 2] = first, width, snr
                previous = first
    return count


@kernel
def claim(total: Floats, firsts: Integers, widths: Integers, taken: Flags, spans: Integers) -> None:
    """Reduce boxcars, given brightest first, to one per pulse.

    Each claims the samples of its pulse: its own, the wings for as long as they stay above the
    noise, and one width more. `spans` gets that range, or stays empty for a boxcar that overlaps
    an earlier claim. `taken` marks every claimed sample.
    """
    size = len(taken)
    for index in range(len(firsts)):
        width, low = widths[index], firsts[index]
        high, overlap = low + width, False
        for sample in range(low, high):
            overlap |= taken[sample]
        if overlap:
            continue
        step, reach = max(width // 2, 2), max(4 * width, 64)
        wing = _WING_SNR * np.sqrt(step)
        lowest, highest = max(low - reach, 0), min(high + reach, size)
        while low - step >= lowest and total[low] - total[low - step] > wing:
            low -= step
        while high + step <= highest and total[high + step] - total[high] > wing:
            high += step
        spans[index, 0], spans[index, 1] = low - max(width, 3), high + max(width, 3)
        for sample in range(max(spans[index, 0], 0), min(spans[index, 1], size)):
            taken[sample] = True
