"""Summing a block of spectra over the band, along the source's sweep and at DM 0.

A block is `words[word, time]` (see `words`), of which the first `count` times are filled. Each
channel's weight × (sample − mean) is added to series[time + lead] and to zero_dm[time]. A channel's
lead is the whole sweep less its own delay, in spectra.
"""

from typing import Any

import numpy as np

from lunfit_kernels.arrays import Floats, Integers
from lunfit_kernels.jit import inner_kernel, lean_kernel
from lunfit_kernels.raw.words import CORRUPT, Singles, Words, level, place_of


@inner_kernel
def _add_floats(row: Singles, weight: Any, mean: Any, series: Singles, zero_dm: Singles) -> None:
    for time in range(len(row)):
        value = (row[time] - mean) * weight
        value = value if abs(value) < CORRUPT else np.float32(0)
        series[time] += value
        zero_dm[time] += value


@lean_kernel
def dedisperse_floats(
    count: int,
    floats: Singles,
    weights: Singles,
    means: Singles,
    leads: Integers,
    series: Singles,
    zero_dm: Singles,
) -> None:
    """For samples that are floats, in `floats[channel, time]`."""
    for channel in range(len(weights)):
        if weights[channel] != 0:
            row, swept = floats[channel, :count], series[leads[channel] :]
            _add_floats(row, weights[channel], means[channel], swept, zero_dm)


@inner_kernel
def _add_levels(
    row: Words, shift: int, top: int, gain: Any, bias: Any, series: Singles, zero_dm: Singles
) -> None:
    for time in range(len(row)):
        value = level(row[time], shift, top) * gain + bias
        series[time] += value
        zero_dm[time] += value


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
    """For samples that are offsets[c] + Σ_p scales[p, c] × level(p, c), as in `scaling`."""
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
            word, shift = place_of(polarisation * len(offsets) + channel, nbits, high_bits_first)
            gain, swept = scales[polarisation, channel] * weight, series[leads[channel] :]
            _add_levels(words[word, :count], shift, top, gain, bias, swept, zero_dm)
            bias = np.float32(0)


@lean_kernel
def downsample(
    sums: Singles, changes: Integers, factor: int, least: float, means: Floats, cells: Floats
) -> None:
    """Average each `factor` sums over their cells, or give NaN where those are fewer than `least`.

    The number of cells in sums[i] is changes[0] + … + changes[i].
    """
    count = 0
    for sample in range(len(means)):
        total, n_cells = 0.0, 0
        for time in range(sample * factor, (sample + 1) * factor):
            count += changes[np.uint64(time)]
            total, n_cells = total + sums[np.uint64(time)], n_cells + count
        means[sample], cells[sample] = total / n_cells if n_cells >= least else np.nan, n_cells
