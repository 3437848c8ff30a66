"""The N-choose-n factor of the likelihood, C(N, n) (1 − p)^(N − n), with N summed out or drawn.

Under either prior on N, the number of missed pulses K = N − n is negative binomial with shape r
(n + 1 for the uniform prior, n for the log-uniform), cut off at K_max = M − n:

    Σ_{K=0..K_max} C(K + r − 1, K) (1 − p)^K = p^−r I_p(r, K_max + 1)
"""

import math

import numpy as np

from lunfit_kernels.arrays import Floats
from lunfit_kernels.elementary import exp, log
from lunfit_kernels.jit import inline_kernel, kernel
from lunfit_kernels.lanes import if_less, smaller
from lunfit_kernels.piecewise import locate
from lunfit_kernels.special import LARGE, log_choose, log_rising, log_rising_of_large

# I_p turns from 0 to 1 over a range of logit p, where its series need about √n terms. That range
# is tabulated, in units of its width, so that the cost does not grow with n.
_TABLE_REACH = 9.0  # widths on either side
_TABLE_DENSITY = 16  # nodes in a width, for cubic interpolation good to 2e-5
_TABLE_SIZE = int(2 * _TABLE_REACH * _TABLE_DENSITY) + 1
_CELLS = 96  # of the distribution of K, which spans about 10 σ: a tenth of a σ each
_BLOCK = 64  # neighbouring values of p that share two such tables


@kernel
def _log_series(p: float, shape: float, terms: float, log_leading: float) -> float:
    """ln[p^−r I_p(r, b)], with r = `shape`, b = `terms` and `log_leading` = ln C(r + b − 1, r)."""
    if p >= 1:
        return 0.0
    log_term = log_leading + terms * math.log1p(-p)
    if p < (shape + 1) / (shape + terms + 2):
        # The continued fraction of the incomplete beta function, by Lentz's method.
        c, d = 1.0, 1 / (1 - (shape + terms) * p / (shape + 1))
        fraction = d
        for m in range(1, 100_000):
            k = shape + 2 * m
            even = m * (terms - m) * p / ((k - 1) * k)
            odd = -(shape + m) * (shape + terms + m) * p / (k * (k + 1))
            d, c = 1 / (1 + even * d), 1 + even / c
            fraction *= c * d
            d, c = 1 / (1 + odd * d), 1 + odd / c
            fraction *= c * d
            if abs(c * d - 1) < 1e-11:
                break
        return log_term + math.log(fraction)
    # 1 − I_p is the chance of fewer than r successes in r + b − 1 trials. Summing that directly
    # avoids forming 1 − p, which loses a tiny p.
    log_p = math.log(p)
    log_term += (shape - 1) * log_p
    if log_term < -60:
        return -shape * log_p
    term = shortfall = math.exp(log_term) * shape / terms
    k, odds = shape - 1, (1 - p) / p
    while k > 0 and term > 1e-15:
        term *= k * odds / (shape + terms - k)
        shortfall += term
        k -= 1
    return math.log1p(-shortfall) - shape * log_p


@kernel
def tabulate_sum(shape: float, max_missed: float) -> Floats:
    """What `log_sum_over_missed` needs: five constants, then ln I_p on an even grid of logit p."""
    terms = max_missed + 1
    table = np.empty(5 + _TABLE_SIZE)
    step = math.sqrt(1 / shape + 1 / terms) / _TABLE_DENSITY
    start = math.log(shape / terms) - step * (_TABLE_SIZE - 1) / 2
    log_leading = log_choose(shape + terms - 1, shape)
    table[0], table[1], table[2], table[3], table[4] = shape, terms, log_leading, start, 1 / step
    for i in range(_TABLE_SIZE):
        p = 1 / (1 + math.exp(-(start + i * step)))
        table[5 + i] = _log_series(p, shape, terms, log_leading) + shape * math.log(p)
    return table


@kernel
def log_sum_over_missed(detected_fraction: Floats, table: Floats) -> Floats:
    """ln[p^−r I_p(r, K_max + 1)] for each p in [0, 1], to 2e-5."""
    shape, terms, log_leading = table[0], table[1], table[2]
    out, positions = np.empty(len(detected_fraction)), np.empty(len(detected_fraction))
    # The logarithms have a loop of their own, which vectorises.
    for i in range(len(out)):
        p = detected_fraction[i]
        out[i] = log(p) if p > 1e-300 else -math.inf
        positions[i] = (out[i] - (log(1 - p) if p < 1 else -math.inf) - table[3]) * table[4]
    for i in range(len(out)):
        p, log_p, position = detected_fraction[i], out[i], positions[i]
        # Far below the turn the table's relative error tells, and the series is short.
        if 1 <= position < _TABLE_SIZE - 2 and table[int(position) + 4] > -25:
            node = int(position)
            x = position - node
            a, b, c, d = table[node + 4], table[node + 5], table[node + 6], table[node + 7]
            bend = (2 - x) * (a - 2 * b + c) + (1 + x) * (b - 2 * c + d)
            out[i] = b + x * (c - b) - x * (1 - x) * bend / 6 - shape * log_p
        elif position >= _TABLE_SIZE - 2 and table[-1] > -1e-12:
            out[i] = -shape * log_p
        else:
            out[i] = _log_series(p, shape, terms, log_leading)
    return out


@kernel
def _log_mass(missed: float, shape: float, log_miss: float) -> float:
    return log_rising(missed + 1, shape - 1) + missed * log_miss


@kernel
def _tabulate_missed(
    p: float, shape: float, max_missed: float, cumulative: Floats
) -> tuple[float, float, float]:
    """Fill the CDF of K at the edges of cells of whole numbers. Returns start, step and end."""
    p = min(max(p, 1e-30), 1 - 1e-16)
    log_miss = math.log1p(-p)
    mode = min(np.floor((shape - 1) * (1 - p) / p), max_missed)
    lowest = _log_mass(mode, shape, log_miss) - 13
    slope = abs(math.log((mode + shape) / (mode + 1)) + log_miss)
    stride = np.ceil(min(math.sqrt(shape * (1 - p)) / p, 3 / slope))
    start, end = max(mode - 3 * stride, 0.0), min(mode + 3 * stride, max_missed)
    while start > 0 and _log_mass(start, shape, log_miss) > lowest:
        start = max(start - stride, 0.0)
    while end < max_missed and _log_mass(end, shape, log_miss) > lowest:
        end = min(end + stride, max_missed)
    step = np.ceil((end + 1 - start) / _CELLS)
    # The first loop vectorises. The second mends the cells at which Stirling's series fails.
    masses = cumulative[1:]
    for cell in range(_CELLS):
        first = start + cell * step
        size = smaller(step, end + 1 - first)
        middle = first + (size - 1) / 2
        log_mass = log_rising_of_large(middle + 1, shape - 1) + middle * log_miss
        masses[cell] = if_less(0.0, size, size * exp(log_mass - lowest), 0.0)
    cumulative[0] = 0.0
    for cell in range(_CELLS):
        first = start + cell * step
        if first < LARGE and first <= end:
            size = min(step, end + 1 - first)
            masses[cell] = size * exp(_log_mass(first + (size - 1) / 2, shape, log_miss) - lowest)
        masses[cell] += cumulative[cell]
    return start, step, end + 1


@inline_kernel
def _invert(level: float, cumulative: Floats, cells: tuple[float, float, float]) -> float:
    start, step, end = cells
    target = level * cumulative[_CELLS]
    low = max(locate(cumulative[:_CELLS], target), 0)
    first = start + low * step
    within = (target - cumulative[low]) / (cumulative[low + 1] - cumulative[low])
    return first + within * min(step, end - first)


@kernel
def missed_quantiles(
    sorted_fraction: Floats, levels: Floats, shape: float, max_missed: float
) -> Floats:
    """The quantile of K at each level in [0, 1), given the p beside it. The p must be ascending.

    The distribution is tabulated at up to every 64th p, and its quantiles interpolated between.
    """
    count = len(levels)
    missed = np.empty(count)
    below, above = np.empty(_CELLS + 1), np.empty(_CELLS + 1)
    cells_above = _tabulate_missed(sorted_fraction[0], shape, max_missed, above)
    missed[0] = np.floor(_invert(levels[0], above, cells_above))
    first = 0
    while first < count - 1:
        last = min(first + _BLOCK, count - 1)
        p_first = max(sorted_fraction[first], 1e-300)
        while last > first + 1 and sorted_fraction[last] > 1.15 * p_first:
            last = (first + last) // 2
        below, above, cells_below = above, below, cells_above
        cells_above = _tabulate_missed(sorted_fraction[last], shape, max_missed, above)
        span = 1 / max(sorted_fraction[last], 1e-300) - 1 / p_first
        for i in range(first + 1, last + 1):
            share = (1 / max(sorted_fraction[i], 1e-300) - 1 / p_first) / span if span < 0 else 1.0
            start = _invert(levels[i], below, cells_below)
            end = _invert(levels[i], above, cells_above)
            missed[i] = min(np.floor(start + share * (end - start)), max_missed)
        first = last
    return missed


@kernel
def log_factor(n_total: Floats, n_detected: float, log_missed_fraction: Floats) -> Floats:
    """ln[C(N, n) (1 − p)^(N − n)] for each N ≥ n and the ln(1 − p) beside it."""
    out = np.empty(len(n_total))
    for i in range(len(out)):
        missed = n_total[i] - n_detected
        log_chance = missed * log_missed_fraction[i] if missed > 0 else 0.0
        out[i] = log_choose(n_total[i], n_detected) + log_chance
    return out
