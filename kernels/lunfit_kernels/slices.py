"""Integrals of exp(h) along lines, from h at scattered nodes.

Slice j holds the ascending nodes x[starts[j]:starts[j + 1]], at least three of them. Between nodes
h is a cubic, so a Gaussian is exact however few nodes it has. Interval i runs from node i to node
i + 1; the last node of a slice has none.
"""

import math

import numpy as np

from lunfit_kernels.arrays import Floats, Integers
from lunfit_kernels.elementary import exp, log
from lunfit_kernels.jit import inline_kernel, kernel
from lunfit_kernels.lanes import if_less, larger, smaller
from lunfit_kernels.piecewise import locate

CELLS = 4  # in an interval; h is straight across each
_STEEPEST = 1e100  # a larger change of h between nodes is a cliff
_HIGHEST = 30.0  # above the best node; only the rounding of a hopeless model's h gives more
_END_MARGIN = 4.0  # an open end is followed until it holds e^−4 of the allowance


@inline_kernel
def bend(x: Floats, h: Floats, middle: int, first: int, last: int) -> float:
    """The second divided difference around a node, or NaN if a neighbour is missing."""
    if middle <= first or middle >= last or min(h[middle - 1], h[middle + 1]) == -math.inf:
        return math.nan
    right = (h[middle + 1] - h[middle]) / (x[middle + 1] - x[middle])
    left = (h[middle] - h[middle - 1]) / (x[middle] - x[middle - 1])
    return (right - left) / (x[middle + 1] - x[middle - 1])


@inline_kernel
def _peak(start: float, end: float, left_excess: float, right_excess: float) -> float:
    """How high h could rise in an interval, if it is concave: where its neighbours' lines meet.

    An excess is how far that line passes above the interval's far end; NaN or below 0 is no line.
    """
    if left_excess > 0 and right_excess > 0:
        share = right_excess / (left_excess + right_excess)
        return max(start, end, start + share * (end - start + left_excess))
    if left_excess > 0:
        return max(start, end + left_excess)
    return max(end, start + right_excess) if right_excess > 0 else max(start, end)


@inline_kernel
def _cubic(x: Floats, h: Floats, i: int, first: int, last: int) -> tuple[float, float, float]:
    """The bends of h at the two ends of interval i, and ln of the error of its integral."""
    width = x[i + 1] - x[i]
    left, right = bend(x, h, i, first, last), bend(x, h, i + 1, first, last)
    before, after = x[i + 1] - x[max(i - 1, first)], x[min(i + 2, last)] - x[i]
    peak = _peak(h[i], h[i + 1], -left * width * before, -right * width * after)
    left, right = left * width * width, right * width * width
    doubt = abs(left - right) / 4 if left == left and right == right else 0.5
    left = left if left == left else (right if right == right else 0.0)
    right = right if right == right else left
    # The cubic's bend runs in a straight line between those of the two parabolas.
    slope = (right - left) * width / (before + after - width)
    left += slope * (before - width) / width
    right = left + slope
    doubt = 0.1 * doubt + 0.01 * (max(abs(left), abs(right)) / 4) ** 2
    if not doubt < 0.15:
        left, right, doubt = 0.0, 0.0, 1.0
    return left, right, peak + log(width * doubt + 1e-300)


@inline_kernel
def _log_cliff_mass(x: Floats, h: Floats, i: int, first: int, last: int) -> float:
    """What interval i would hold if h went on as it came, up to a cliff at the far end."""
    edge, inner = (i, i - 1) if h[i] > h[i + 1] else (i + 1, i + 2)
    width, gain = x[i + 1] - x[i], 0.0
    if first <= inner <= last and h[inner] > -math.inf:
        gain = max(h[edge] - h[inner], 0.0) * width / abs(x[edge] - x[inner])
    return h[edge] + gain + log(width)


@kernel
def integrate_slices(x: Floats, h: Floats, starts: Integers) -> tuple[Floats, Floats, Floats]:
    """Returns ln of each slice's integral, ln of each interval's error, and the cells.

    An interval that is not resolved has all the mass that it could hide as its error. The cells
    are (2, nodes × CELLS): the share of the slice below each cell, and the rise of h across it.
    """
    log_masses, log_errors = np.empty(len(starts) - 1), np.empty(len(x))
    cells = np.empty((2, len(x) * CELLS))
    below, rises = cells[0], cells[1]
    for j in range(len(log_masses)):
        first, last, top = starts[j], starts[j + 1] - 1, -math.inf
        for i in range(first, last + 1):
            top = max(top, h[i])
            for cell in range(i * CELLS, (i + 1) * CELLS):
                below[cell], rises[cell] = -math.inf, 0.0
        log_masses[j], log_errors[last] = top, -math.inf
        for i in range(first, last):
            rise, previous = h[i + 1] - h[i], h[i]
            if not abs(rise) < _STEEPEST:
                log_errors[i] = _log_cliff_mass(x, h, i, first, last)
                continue
            left, right, log_errors[i] = _cubic(x, h, i, first, last)
            sag = (left + right) / (12 * CELLS**2)
            for k in range(CELLS):
                z, cell = (k + 1) / CELLS, i * CELLS + k
                value = h[i] + z * rise - z * (1 - z) * (left + z * (right - left))
                below[cell] = min(max(value, previous) - top - sag, _HIGHEST)
                rises[cell], previous = value - previous, value
    # `below` holds each cell's highest h, then its mean of e^h, and then the share below it. The
    # exponentials have a loop of their own, which vectorises.
    for cell in range(len(below)):
        fall = abs(rises[cell])
        below[cell] = exp(below[cell]) * if_less(1e-6, fall, (1 - exp(-fall)) / fall, 1.0)
    for j in range(len(log_masses)):
        first, last, total = starts[j], starts[j + 1] - 1, 0.0
        for i in range(first, last):
            width = (x[i + 1] - x[i]) / CELLS
            for cell in range(i * CELLS, (i + 1) * CELLS):
                below[cell], total = total, total + below[cell] * width
        log_masses[j] += math.log(total)
        for cell in range(first * CELLS, (last + 1) * CELLS):
            below[cell] = below[cell] / total if cell < last * CELLS and total > 0 else 1.0
    return log_masses, log_errors, cells


@kernel
def slice_quantiles(
    x: Floats, starts: Integers, cells: Floats, slices: Integers, levels: Floats
) -> tuple[Floats, Floats]:
    """Each given slice's quantile at the level in (0, 1) beside it, and d(quantile)/d(level)."""
    quantiles, stretches = np.empty(len(levels)), np.empty(len(levels))
    below, found = cells[0], np.empty((3, len(levels)))
    for m in range(len(levels)):
        first, end = CELLS * starts[slices[m]], CELLS * (starts[slices[m] + 1] - 1)
        cell = first + max(locate(below[first:end], levels[m]), 0)
        i, mass = cell // CELLS, below[cell + 1] - below[cell] + 1e-300
        width = (x[i + 1] - x[i]) / CELLS
        quantiles[m], stretches[m] = x[i] + cell % CELLS * width, width / mass
        found[0, m], found[1, m], found[2, m] = (
            (levels[m] - below[cell]) / mass,
            cells[1, cell],
            width,
        )
    for m in range(len(levels)):
        within, rise = smaller(larger(found[0, m], 1e-12), 1 - 1e-12), found[1, m]
        # Measured from the cell's higher end, so that nothing overflows.
        fall = 1 - exp(-abs(rise))
        height = 1 - fall * if_less(rise, 0.0, within, 1 - within)
        depth = -log(height) / abs(rise)
        position = if_less(rise, 0.0, depth, 1 - depth)
        quantiles[m] += if_less(1e-6, abs(rise), position, within) * found[2, m]
        stretches[m] *= if_less(1e-6, abs(rise), fall / (abs(rise) * height), 1.0)
    return quantiles, stretches


@kernel
def new_nodes(
    x: Floats, h: Floats, starts: Integers, log_errors: Floats, log_allowed: Floats
) -> tuple[Floats, Integers, float]:
    """Nodes for the intervals and open ends whose error is over their slice's allowance.

    Returns the nodes, the slice of each, and ln of the largest ratio of error to allowance.
    """
    nodes, slices = np.empty(5 * len(x)), np.empty(5 * len(x), dtype=np.int64)
    count, worst = 0, -math.inf
    for j in range(len(starts) - 1):
        first, last, before = starts[j], starts[j + 1] - 1, count
        for i in range(first, last):
            width, excess = x[i + 1] - x[i], log_errors[i] - log_allowed[j]
            if excess > 0 and width > 1e-11 * (abs(x[i]) + abs(x[i + 1])):
                pieces = 2 if excess < 3 else 3 if excess < 8 else 4
                for k in range(1, pieces):
                    nodes[count] = x[i] + width * k / pieces
                    count += 1
                worst = max(worst, excess)
        for end, inner in ((first, first + 1), (last, last - 1)):
            stride, fall = x[end] - x[inner], h[inner] - h[end]
            # What lies beyond an end, if h goes on falling as it does there.
            beyond = h[end] + math.log(abs(stride) / fall) if fall > 0 else math.inf
            if h[end] > -math.inf and beyond + _END_MARGIN > log_allowed[j]:
                nodes[count] = x[end] + stride * (1.5 if fall > 1 else 3.0)
                count += 1
                worst = max(worst, beyond - log_allowed[j])
        for k in range(before, count):
            slices[k] = j
    return nodes[:count], slices[:count], worst
