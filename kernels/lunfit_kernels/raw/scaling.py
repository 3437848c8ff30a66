"""Turning stored levels into total intensity, in the layout that `words` describes.

Levels are transposed while they are still packed, which moves far fewer bytes than floats would.
"""

from typing import Any

from lunfit_kernels.jit import inner_kernel, lean_kernel
from lunfit_kernels.raw.words import Singles, Words, level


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
    words: Words,
    count: int,
    nbits: int,
    high_bits_first: bool,
    scales: Singles,
    offsets: Singles,
    target: Singles,
    start: int,
) -> None:
    """target[c, start + t] = offsets[c] + Σ_p scales[p, c] × level(p, c, t), for t < `count`.

    In `words[word, time]`, all the channels of one polarisation come before those of the next.
    """
    per_word, top = 32 // nbits, (1 << nbits) - 1
    reversal = 8 - nbits if high_bits_first else 0
    for channel in range(len(offsets)):
        values = target[channel, start:]
        for polarisation in range(len(scales)):
            index, scale = polarisation * len(offsets) + channel, scales[polarisation, channel]
            row, shift = words[index // per_word, :count], (index % per_word * nbits) ^ reversal
            if polarisation == 0:
                _set_scaled(row, shift, top, scale, offsets[channel], values)
            else:
                _add_scaled(row, shift, top, scale, values)
