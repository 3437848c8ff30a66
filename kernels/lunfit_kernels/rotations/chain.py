"""Nulls as a two-state Markov chain, by the forward algorithm.

Each rotation belongs to a cell, for which a table holds p(energy | pulse) / p(energy | null).
The transition probabilities are `to_pulse`, from a null, and `to_null`, from a pulse; their plurals
hold one for each column. `bounds` holds the first rotation of each observation, and the total. The
chain starts each observation afresh, from its long-term shares.
"""

import numpy as np

from lunfit_kernels.arrays import Floats, Integers
from lunfit_kernels.elementary import log
from lunfit_kernels.jit import inline_kernel, kernel
from lunfit_kernels.lanes import WIDTH, Lanes, if_less, lane_sum, load, spread, store

LONGEST_RUN = 16  # rotations without rescaling: ratios within 1e±15 stay in range for this long
# The forward probabilities of this many rotations are held at once; all of them would fill memory.
BLOCK = 4096


@inline_kernel
def advance(
    null: Lanes, pulse: Lanes, to_pulse: Lanes, to_null: Lanes, ratio: Lanes
) -> tuple[Lanes, Lanes]:
    """The weights of the two states after one more rotation."""
    return null * (1 - to_pulse) + pulse * to_null, (
        null * to_pulse + pulse * (1 - to_null)
    ) * ratio


@kernel
def chain_log_likelihoods(
    ratios: Floats, cells: Integers, bounds: Integers, to_pulses: Floats, to_nulls: Floats
) -> Floats:
    """ln L over that of nulls alone, for each column of `ratios`; there are a multiple of WIDTH."""
    count = len(to_pulses)
    totals, nulls = np.zeros(count), np.empty(count)
    for observation in range(len(bounds) - 1):
        for i in range(count):
            nulls[i] = to_nulls[i] / (to_nulls[i] + to_pulses[i])
        for start in range(bounds[observation], bounds[observation + 1], LONGEST_RUN):
            stop = min(start + LONGEST_RUN, bounds[observation + 1])
            for first in range(0, count, WIDTH):
                to_pulse, to_null, null = (
                    load(to_pulses, first),
                    load(to_nulls, first),
                    load(nulls, first),
                )
                pulse = 1 - null
                for rotation in range(start, stop):
                    ratio = load(ratios, cells[np.uintp(rotation)] * count + first)
                    null, pulse = advance(null, pulse, to_pulse, to_null, ratio)
                store(totals, first, load(totals, first) + log(null + pulse))
                store(nulls, first, null / (null + pulse))
    return totals


@inline_kernel
def _filter(
    ratios: Floats, cells: Integers, null: Lanes, to_pulse: Lanes, to_null: Lanes, filtered: Floats
) -> Lanes:
    """Store each rotation's probability of a null, given those up to it; return the last."""
    for i in range(len(cells)):
        null, pulse = advance(null, 1 - null, to_pulse, to_null, load(ratios, cells[i] * WIDTH))
        null = null / (null + pulse)
        store(filtered, i * WIDTH, null)
    return null


@kernel
def draw_states(
    ratios: Floats,
    cells: Integers,
    bounds: Integers,
    to_pulses: Floats,
    to_nulls: Floats,
    singles: Floats,
    values: Floats,
    rng: np.random.Generator,
    null_probability: Floats,
) -> Floats:
    """Draw every rotation's state for WIDTH columns, forward filtering and backward sampling.

    Returns (2, WIDTH): the number of nulls drawn, and the sum of their `values`, both over the
    rotations outside cell 0. Each rotation's probability of being a null, summed over the
    columns, is added to `null_probability`. `singles` is the chance of a null outside the chain,
    which `ratios` must include.
    """
    filtered, uniforms = np.empty((BLOCK, WIDTH)), np.empty(WIDTH)
    before_block = np.empty((len(cells) // BLOCK + 1, WIDTH))
    sums, to_pulse, to_null = np.zeros((2, WIDTH)), load(to_pulses, 0), load(to_nulls, 0)
    for observation in range(len(bounds) - 1):
        first, last = bounds[observation], bounds[observation + 1]
        null = to_null / (to_null + to_pulse)
        for start in range(first, last, BLOCK):
            store(before_block, (start - first) // BLOCK * WIDTH, null)
            stop = min(start + BLOCK, last)
            null = _filter(ratios, cells[start:stop], null, to_pulse, to_null, filtered)
        drawn = smoothed = spread(0.0)
        for i in range(last - 1, first - 1, -1):
            block, place = divmod(i - first, BLOCK)
            if place == BLOCK - 1:
                null = load(before_block, block * WIDTH)
                _filter(ratios, cells[i - place : i + 1], null, to_pulse, to_null, filtered)
            # The probability of a null here, if the next rotation is a null, and if it is not.
            before_null = before_pulse = null = load(filtered, place * WIDTH)
            if i < last - 1:
                before_null = null * (1 - to_pulse) / (null * (1 - to_pulse) + (1 - null) * to_null)
                before_pulse = null * to_pulse / (null * to_pulse + (1 - null) * (1 - to_null))
            chance = before_pulse + drawn * (before_null - before_pulse)
            for lane in range(WIDTH):
                uniforms[lane] = rng.random()
            drawn = if_less(load(uniforms, 0), chance, 1.0, 0.0)
            smoothed = before_pulse + smoothed * (before_null - before_pulse)
            single = load(singles, 0) / load(ratios, cells[i] * WIDTH)
            null_probability[i] += lane_sum(smoothed + (1 - smoothed) * single)
            if cells[i]:
                # Above `chance` the same uniform number is still uniform, so it serves again.
                either = if_less(load(uniforms, 0), chance + (1 - chance) * single, 1.0, 0.0)
                store(sums, 0, load(sums, 0) + either)
                store(sums, WIDTH, load(sums, WIDTH) + either * values[i])
    return sums
