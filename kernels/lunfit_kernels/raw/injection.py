"""Adding dispersed pulses to a block of spectra.

A block is `words[word, time]` (see `words`), of which the first `count` times are filled.
"""

from typing import Any

import numpy as np

from lunfit_kernels.arrays import Floats, Integers
from lunfit_kernels.jit import inline_kernel, inner_kernel, lean_kernel
from lunfit_kernels.raw.words import Singles, Words, level

_GOLDEN = (5**0.5 - 1) / 2


@inline_kernel
def _rounded(amplitude: Any, dither: Any) -> Any:
    """`amplitude` rounded up with a chance equal to its fraction, for a dither uniform modulo 1."""
    return np.floor(amplitude + (dither - np.floor(dither)))


@inner_kernel
def _raise_levels(row: Words, shift: int, top: int, channel: Any, pulses: Any, write: bool) -> None:
    weight, gain, delay, offset = channel
    starts, profiles, dithers, changes, clipped = pulses
    for pulse in range(len(starts)):
        start = starts[pulse] + delay
        first, last = max(0, -start), min(profiles.shape[1], len(row) - start)
        if last <= first:
            continue
        under, profile = row[start + first : start + last], profiles[pulse, first:last]
        dither, change = dithers[pulse, first:last], changes[pulse, first:last]
        saturated = np.float32(0)
        for time in range(len(under)):
            wanted = _rounded(profile[time] * gain, dither[time] + offset)
            room = np.float32(top) - level(under[time], shift, top)
            change[time] += weight * (wanted if wanted < room else room)
            saturated += np.float32(1) if wanted > room else np.float32(0)
        clipped[pulse] += saturated
        for time in range(len(under) if write else 0):
            wanted = _rounded(profile[time] * gain, dither[time] + offset)
            under[time] += int(min(wanted, top - level(under[time], shift, top))) << shift


@inner_kernel
def _raise_floats(row: Singles, channel: Any, pulses: Any, write: bool) -> None:
    weight, gain, delay, _ = channel
    starts, profiles, _, changes, _ = pulses
    for pulse in range(len(starts)):
        start = starts[pulse] + delay
        first = max(0, -start)
        profile, change = profiles[pulse, first:], changes[pulse, first:]
        under = row[start + first : start + first + len(profile)]
        for time in range(len(under)):
            change[time] += weight * gain * profile[time]
        for time in range(len(under) if write else 0):
            under[time] += gain * profile[time]


@lean_kernel
def inject(
    words: Words,
    count: int,
    nbits: int,
    weights: Singles,
    gains: Singles,
    delays: Integers,
    starts: Integers,
    profiles: Singles,
    dithers: Singles,
    changes: Singles,
    clipped: Floats,
    write: bool,
) -> None:
    """Add to `changes[pulse]` what each pulse does to the dedispersed sum, within this block.

    Pulse p puts gain × profiles[p, i] into each channel at time starts[p] + delay + i, rounded
    stochastically and saturating at the top level; `clipped[p]` counts the saturated samples.
    The block itself is changed only if `write` is set.
    """
    per_word, top = 32 // nbits, (1 << nbits) - 1
    floats, pulses = words.view(np.float32), (starts, profiles, dithers, changes, clipped)
    for index in range(len(weights)):
        # Evenly spread offsets of the dither make the rounding errors cancel across the band.
        channel = weights[index], gains[index], delays[index], np.float32(index * _GOLDEN % 1)
        if nbits == 32:
            _raise_floats(floats[index, :count], channel, pulses, write)
        else:
            row, shift = words[index // per_word, :count], index % per_word * nbits
            _raise_levels(row, shift, top, channel, pulses, write)
