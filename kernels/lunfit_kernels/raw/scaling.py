"""Stored levels with scales and offsets: making total intensity of them, and dedispersing it.

Total intensity is offsets[c] + Σ_p scales[p, c] × level(p, c), over polarisations p. The levels are
in `words[word, time]` (see `words`), with all the channels of one polarisation before the next's.
"""

from typing import Any

import numpy as np

from lunfit_kernels.arrays import Integers
from lunfit_kernels.jit import inline_kernel, inner_kernel, lean_kernel
from lunfit_kernels.raw.spectra import CORRUPT
from lunfit_kernels.raw.words import Singles, Words, level


@inner_kernel
def _set_scaled(row: Words, shift: int, top: int, scale: Any, offset: Any, target: Singles) -> None:
    for time in range(len(row)):
        target[time] = level(row[time], shift, top) * scale + offset


@inner_kernel
def _add_scaled(row: Words, shift: int, top: int, scale: Any, target: Singles) -> None:
    for time in range(len(row)):
        target[time] += level(row[time], shift, top) * scale


@inner_kernel
def _add_to_sums(
    row: Words, shift: int, top: int, gain: Any, bias: Any, series: Singles, zero_dm: Singles
) -> None:
    for time in range(len(row)):
        value = level(row[time], shift, top) * gain + bias
        series[time] += value
        zero_dm[time] += value


@inline_kernel
def _place(index: int, nbits: int, high_bits_first: bool) -> tuple[int, int]:
    """The word that holds this level of a spectrum, and the bit at which it starts."""
    return index * nbits // 32, (index * nbits % 32) ^ (8 - nbits if high_bits_first else 0)


@lean_kernel
def scale_levels(
    count: int,
    words: Words,
    nbits: int,
    high_bits_first: bool,
    scales: Singles,
    offsets: Singles,
    target: Singles,
    start: int,
) -> None:
    """Put the total intensity of `count` spectra into target[channel, start + time]."""
    top = (1 << nbits) - 1
    for channel in range(len(offsets)):
        values = target[channel, start:]
        for polarisation in range(len(scales)):
            word, shift = _place(polarisation * len(offsets) + channel, nbits, high_bits_first)
            row, scale = words[word, :count], scales[polarisation, channel]
            if polarisation == 0:
                _set_scaled(row, shift, top, scale, offsets[channel], values)
            else:
                _add_scaled(row, shift, top, scale, values)


@lean_kernel
def dedisperse_levels(
    count: int,
    words: Words,
    nbits: int,
    high_bits_first: bool,
    scales: Singles,
    offsets: Singles,
    weights: Singles,
    means: Singles,
    leads: Integers,
    series: Singles,
    zero_dm: Singles,
) -> None:
    """Do with the total intensity what `spectra.dedisperse` does, without forming it."""
    top = (1 << nbits) - 1
    for channel in range(len(offsets)):
        weight = weights[channel]
        bias = (offsets[channel] - means[channel]) * weight
        largest = abs(bias)
        for polarisation in range(len(scales)):
            largest += abs(scales[polarisation, channel] * weight) * np.float32(top)
        if weight == 0 or not largest < CORRUPT:
            continue
        for polarisation in range(len(scales)):
            word, shift = _place(polarisation * len(offsets) + channel, nbits, high_bits_first)
            gain, swept = scales[polarisation, channel] * weight, series[leads[channel] :]
            _add_to_sums(words[word, :count], shift, top, gain, bias, swept, zero_dm)
            bias = np.float32(0)
