"""The gain as a random walk on levels, summed out together with the chain of nulls.

The gain is constant within a block of rotations. `blocks` holds the first rotation of each, and
the total, and `fresh` marks those that begin an observation. `ratios` is (cells, levels), as in
`chain.py`; `start` is the levels' probability in a fresh block, and `walk` is (from, to).
"""

import math

import numpy as np

from lunfit_kernels.arrays import Flags, Floats, Integers
from lunfit_kernels.jit import inline_kernel, kernel
from lunfit_kernels.lanes import WIDTH, Lanes, lane_sum, larger, load, spread, store
from lunfit_kernels.rotations.chain import advance

_LEAST = 1e-60  # of a level's weight; smaller ones would become denormal, and slow


@inline_kernel
def _through_block(
    null: Lanes, pulse: Lanes, ratios: Floats, level: int, cells: Integers, chain: Floats
) -> tuple[Lanes, Lanes]:
    to_pulse, to_null = spread(chain[0]), spread(chain[1])
    for cell in cells:
        null, pulse = advance(
            null, pulse, to_pulse, to_null, load(ratios, cell * ratios.shape[1] + level)
        )
    return null, pulse


@kernel
def filter_gain(
    ratios: Floats,
    cells: Integers,
    blocks: Integers,
    fresh: Flags,
    chain: Floats,
    start: Floats,
    walk: Floats,
    filtered: Floats,
) -> float:
    """ln L over that of nulls alone. `chain` is (to_pulse, to_null).

    `filtered` is (blocks, 2, levels), and receives the probability of each state and level at the
    end of each block. If only ln L is wanted, it may have two rows.
    """
    levels, share, total = len(start), chain[1] / (chain[0] + chain[1]), 0.0
    now = filtered[0]
    for block in range(len(fresh)):
        before, now = now, filtered[block % len(filtered)]
        own, weight = cells[blocks[block] : blocks[block + 1]], spread(0.0)
        for level in range(0, levels, WIDTH):
            if fresh[block]:
                null, pulse = load(start, level) * share, load(start, level) * (1 - share)
            else:
                null = pulse = spread(0.0)
                for old in range(levels):
                    step = load(walk, old * levels + level)
                    null += step * before[0, np.uintp(old)]
                    pulse += step * before[1, np.uintp(old)]
            null, pulse = _through_block(null, pulse, ratios, level, own, chain)
            store(now, level, null)
            store(now, levels + level, pulse)
            weight += null + pulse
        scale = lane_sum(weight)
        total += math.log(scale)
        for first in range(0, 2 * levels, WIDTH):
            store(now, first, larger(load(now, first) * (1 / scale), _LEAST))
    return total


@kernel
def draw_gain(
    ratios: Floats,
    cells: Integers,
    blocks: Integers,
    fresh: Flags,
    chain: Floats,
    walk: Floats,
    filtered: Floats,
    uniforms: Floats,
) -> Integers:
    """A posterior draw of each block's level, backwards from the output of `filter_gain`."""
    levels, to_pulse, to_null = len(walk), chain[0], chain[1]
    path, totals = np.empty(len(fresh), np.int64), np.empty(2 * levels)
    state = level = 0
    for block in range(len(fresh) - 1, -1, -1):
        joined = block + 1 < len(fresh) and not fresh[block + 1]
        # How likely the next block, at its level and with its last state, is after each state.
        null, pulse = (1.0 - state, 1.0 * state) if joined else (1.0, 1.0)
        if joined:
            for i in range(blocks[block + 2] - 1, blocks[block + 1] - 1, -1):
                pulse *= ratios[cells[i], level]
                null, pulse = (
                    null * (1 - to_pulse) + pulse * to_pulse,
                    null * to_null + pulse * (1 - to_null),
                )
            null, pulse = null / (null + pulse), pulse / (null + pulse)
        total = 0.0
        for choice in range(2 * levels):
            state, old = divmod(choice, levels)
            step = walk[old, level] if joined else 1.0
            total += filtered[block, state, old] * step * (pulse if state else null)
            totals[choice] = total
        choice = 0
        while choice < 2 * levels - 1 and totals[choice] < uniforms[block] * total:
            choice += 1
        state, level = divmod(choice, levels)
        path[block] = level
    return path
