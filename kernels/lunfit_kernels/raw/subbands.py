"""Sub-band sums along an event's sweep, and the part of the band that the event fills."""

from typing import Any

import numpy as np

from lunfit_kernels.arrays import Floats, Integers
from lunfit_kernels.jit import inline_kernel, inner_kernel, lean_kernel
from lunfit_kernels.raw.words import CORRUPT, Singles, Words, level


@inline_kernel
def _sum_levels(row: Words, shift: int, top: int, mean: Any) -> Any:
    total = np.float32(0)
    for time in range(len(row)):
        total += level(row[time], shift, top) - mean
    return total


@inline_kernel
def _sum_floats(row: Singles, weight: Any, mean: Any) -> Any:
    total = np.float32(0)
    for time in range(len(row)):
        value = row[time] - mean
        total += value if abs(value * weight) < CORRUPT else np.float32(0)
    return total


@lean_kernel
def accumulate(
    words: Words,
    count: int,
    nbits: int,
    weights: Singles,
    means: Singles,
    delays: Integers,
    subbands: Integers,
    spans: Integers,
    sums: Floats,
    cells: Floats,
) -> None:
    """Add this block's weight × (sample − mean) to sums[span, sub-band], and count them in `cells`.

    A span is (first, last) in spectra of the block at the highest frequency. Each channel reads it
    later by its own delay. The block is as in `dedispersion`.
    """
    per_word, top = 32 // nbits, (1 << nbits) - 1
    floats = words.view(np.float32)
    for channel in range(len(weights)):
        weight, mean, delay = weights[channel], means[channel], delays[channel]
        if weight == 0:
            continue
        word, shift, subband = channel // per_word, channel % per_word * nbits, subbands[channel]
        for span in range(len(spans)):
            first, last = max(spans[span, 0] + delay, 0), min(spans[span, 1] + delay, count)
            if last <= first:
                continue
            if nbits == 32:
                total = _sum_floats(floats[word, first:last], weight, mean)
            else:
                total = _sum_levels(words[word, first:last], shift, top, mean)
            sums[span, subband] += weight * total
            cells[span, subband] += last - first


@inner_kernel
def _best_range(excess: Floats, variance: Floats) -> tuple[int, int, float, float]:
    """First and last sub-band, sum and S/N of the range with the highest S/N."""
    best_first, best_last, best_sum, best_variance = 0, 0, 0.0, 1.0
    for first in range(len(excess)):
        total = spread = 0.0
        for last in range(first, len(excess) if excess[first] > 0 else first):
            total, spread = total + excess[last], spread + variance[last]
            if total > 0 and total**2 * best_variance > best_sum**2 * spread:
                best_first, best_last, best_sum, best_variance = first, last + 1, total, spread
    return best_first, best_last, best_sum, best_sum / np.sqrt(best_variance)


@inner_kernel
def _end_of_wing(excess: Floats, variance: Floats, end: int, step: int, floor: float) -> int:
    """The last sub-band that belongs to a feature, going on from `end` in steps of ±1.

    A neighbour belongs if it is above 2 σ and above `floor`. Scintles leave gaps, so a sub-band up
    to three further on belongs too, if it is above 3.3 σ.
    """
    place = end + step
    while 0 <= place < len(excess) and abs(place - end) <= 4:
        least_snr = 2.0 if abs(place - end) == 1 else 3.3
        if excess[place] > max(least_snr * np.sqrt(variance[place]), floor):
            end = place
        place += step
    return end


@lean_kernel
def remove_lines(
    excess: Floats,
    variance: Floats,
    shares: Floats,
    widest: float,
    least_snr: float,
    least_ratio: float,
    found: Floats,
) -> None:
    """Take the narrow features out of each row's spectrum, the strongest first.

    A feature is the range of sub-bands with the highest S/N, and its wings. Its `excess` and
    `variance` are set to 0. That ends at a feature under `least_snr`, or with under `least_ratio`
    of the first one's sum, or that would bring the removed `shares` of the band above `widest`.

    Each row of `found` gets the first feature's S/N, sum, and first and last sub-band; and the S/N
    of the feature that was too wide, or 0.
    """
    for row in range(len(excess)):
        removed = 0.0
        while True:
            first, last, total, snr = _best_range(excess[row], variance[row])
            if snr < least_snr or total < least_ratio * found[row, 1]:
                break
            floor = 0.5 * least_ratio * total / (last - first)
            first = _end_of_wing(excess[row], variance[row], first, -1, floor)
            last = _end_of_wing(excess[row], variance[row], last - 1, 1, floor) + 1
            if removed == 0:
                found[row, 0], found[row, 1], found[row, 2], found[row, 3] = snr, total, first, last
            for subband in range(first, last):
                removed += shares[row, subband] if variance[row, subband] > 0 else 0.0
            if removed > widest:
                found[row, 4] = snr
                break
            for subband in range(first, last):
                excess[row, subband] = variance[row, subband] = 0.0
