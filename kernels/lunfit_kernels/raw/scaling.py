"""Making total intensity of stored levels that have scales and offsets.

Total intensity is offsets[c] + Σ_p scales[p, c] × level(p, c), over polarisations p. The levels are
in `words[word, time]` (see `words`), with all the channels of one polarisation before the next's.
"""

from typing import Any

from lunfit_kernels.jit import inner_kernel, lean_kernel
from lunfit_kernels.raw.words import Singles, Words, level, place_of


@inner_kernel
def _set_scaled(row: Words, shift: int, top: int, scale: Any, offset: Any, target: Singles) -> None:
    for time in range(len(row)):
        target[time] = level(row[time], shift, top) * scale + offset


@inner_kernel
def _add_scaled(row: Words, shift: int, top: int, scale: Any, target: Singles) -> None:
    for time in range(len(row)):
        target[time] += level(row[time], shift, top) * scale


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
            word, shift = place_of(polarisation * len(offsets) + channel, nbits, high_bits_first)
            row, scale = words[word, :count], scales[polarisation, channel]
            if polarisation == 0:
                _set_scaled(row, shift, top, scale, offsets[channel], values)
            else:
                _add_scaled(row, shift, top, scale, values)
