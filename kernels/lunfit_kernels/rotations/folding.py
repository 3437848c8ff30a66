"""Cutting a series into rotations, and adding the rotations up along every drift in phase."""

import math

import numpy as np

from lunfit_kernels.arrays import Floats
from lunfit_kernels.elementary import exp, log
from lunfit_kernels.jit import kernel


@kernel
def cut_rotations(
    values: Floats, starts: Floats, period: float, bins: int, circular: bool
) -> Floats:
    """(rotations, bins): the mean of the samples in each bin, or NaN if there is none.

    `starts` are where the rotations begin in `values`. If `circular`, `values` is a pulse stack
    with rows of `period` samples, and each start is a place in its own row, around which it wraps.
    """
    stack, length, step = np.empty((len(starts), bins)), int(period), period / bins
    for row in range(len(starts)):
        start = starts[row] % length if circular else starts[row]
        low = math.floor(start + 0.5)
        for column in range(bins):
            high = math.floor(start + 0.5 + (column + 1) * step)
            total, count = 0.0, 0
            for sample in range(low, high):
                index = sample
                if circular:
                    index = row * length + (sample - length if sample >= length else sample)
                if 0 <= index < len(values) and math.isfinite(values[index]):
                    total, count = total + values[index], count + 1
            stack[row, column] = total / count if count else math.nan
            low = high
    return stack


@kernel
def pulse_scores(snr: Floats, strength: float, odds: float, cap: float) -> Floats:
    """ln of how much likelier each phase of a rotation is than its others to hold the pulse.

    A pulse has the S/N `strength` and the prior `odds`. No phase counts more than 1 + `cap` times.
    """
    scores, bins = np.empty(snr.shape), snr.shape[1]
    for row in range(len(snr)):
        total = 0.0
        for column in range(bins):
            ratio = odds * exp(strength * (snr[row, column] - strength / 2))
            scores[row, column] = 1 + min(ratio, cap)
            total += scores[row, column]
        for column in range(bins):
            scores[row, column] = log(scores[row, column] * (bins / total))
    return scores


@kernel
def drifted_sums(rows: Floats, direction: int) -> Floats:
    """The fast folding algorithm (Staelin 1969), on a number of rows that is a power of two.

    Element (s, j) is the sum along the line from bin j of the first row to bin j + `direction` s
    of the last.
    """
    count, bins = rows.shape
    sums, merged, size = rows.copy(), np.empty(rows.shape), 1
    while size < count:
        for first in range(0, count, 2 * size):
            for drift in range(2 * size):
                head, tail = sums[first + drift // 2], sums[first + size + drift // 2]
                shift, out = direction * ((drift + 1) // 2) % bins, merged[first + drift]
                for j in range(bins - shift):
                    out[np.uintp(j)] = head[np.uintp(j)] + tail[np.uintp(j + shift)]
                for j in range(shift):
                    wrapped = np.uintp(bins - shift + j)
                    out[wrapped] = head[wrapped] + tail[np.uintp(j)]
        sums, merged, size = merged, sums, 2 * size
    return sums
