"""The two integrals of the likelihood, for a batch of θ (Dong et al. 2024):

    f(s | θ) = ∫ Normal(s − t; σ_d) g(t | θ) dt    at a few values of s    equation 3
    p(θ)     = ∫ D_T(t) g(t | θ) dt                                        equation 4

`fixed_sums`, at the end, is the whole calculation. It works in u = ln t, and h = ln[t g(t)].

Only g depends on θ, so both are fixed weighted sums over one array of points. Each sum carries an
estimate of its error. Those that miss the tolerance are left to `patching.py` and `adaptive.py`.
"""

import math
from typing import NamedTuple

import numpy as np

from lunfit_kernels.arrays import Floats, Integers
from lunfit_kernels.density import call_density
from lunfit_kernels.elementary import LOG_SQRT_2PI, exp, log
from lunfit_kernels.jit import inline_kernel, lean_kernel
from lunfit_kernels.lanes import (
    WIDTH,
    Lanes,
    elementwise,
    if_less,
    lane_sum,
    larger,
    load,
    smaller,
    spread,
    store,
)
from lunfit_kernels.piecewise import locate

ORDER = 8  # points in a Gauss rule, which is exact for polynomials of degree 15
# The shared grid's largest step, in units of σ_d. The trapezoid rule's error on the noise's
# Gaussian alone is then 2 exp(−2π² / 0.6²) = 3e-24, which leaves room for the shape of g.
GRID_STEP = 0.6
UNDERFLOW = 1e-280  # a smaller sum has lost digits, and is done again in log space
# An 8-point rule's relative error goes as the 8th power of (rise² × the first + |bend| × the
# second), where rise and bend are the differences of ln(integrand) across its nodes. The factors
# match the rule's error on an exponential and on a Gaussian.
_ERROR_PER_RISE, _ERROR_PER_BEND = 0.0012, 0.037
# What lies beyond the outermost node of p's rule is taken as at most this many times t g(t) there,
# which holds for any tail that falls faster than t^−1.01.
_TAIL_FACTOR = 100
_RESOLVED_PANEL = 11  # a peak is resolved by a panel of well under this many of its widths
# p enters through N·p, so for any N below 1e15 this much is nothing.
NO_FRACTION = 1e-21


class Rules(NamedTuple):
    """Points and weights for one noise level and one selection function.

    `t` and `u` = ln t hold, in order: the trapezoid grid that the faint values of s share; a
    Gauss rule for each panel of p; a Gauss–Hermite rule for each bright s; and each s for which
    the noise does not matter. Each of the four is padded to whole lanes, and a lane holds a rule.
    """

    measured: Floats  # the values of s, ascending
    counts: Floats  # the weight of each in the sum of ln f
    noise: float
    t: Floats
    u: Floats
    grid_weights: Floats  # (faint values of s / WIDTH, grid points, WIDTH)
    rule_weights: Floats  # ((panels + bright values of s) / WIDTH, ORDER, WIDTH)
    panels: Floats  # (3, panels): the lower and upper u, and the largest D_T
    recovery_edges: Floats  # D_T as a piecewise polynomial
    recovery_coefficients: Floats


class Sums(NamedTuple):
    """A row for each θ. NaN marks what is still to be integrated."""

    log_f: Floats  # at each value of s
    shares: Floats  # of p, from each panel
    landmarks: Floats  # as the density gave them
    n_landmarks: Integers


@elementwise
def gauss_error(rise: Lanes, bend: Lanes) -> Lanes:
    """An 8-point rule's relative error, from the first and second differences of ln(integrand)."""
    base = _ERROR_PER_RISE * rise * rise + _ERROR_PER_BEND * bend.call("fabs")
    base = base * base
    return base * base * base * base


@inline_kernel
def _gauss_sums(rules: Rules, h: Floats, g: Floats, group: int) -> tuple[Lanes, Lanes]:
    """Eight Gauss rules side by side: their sums and relative errors."""
    first = rules.grid_weights.shape[1] + group * ORDER * WIDTH
    total = spread(0.0)
    for k in range(ORDER):
        total += load(rules.rule_weights, (group * ORDER + k) * WIDTH) * load(g, first + k * WIDTH)
    start, end = load(h, first), load(h, first + 7 * WIDTH)
    error = gauss_error(
        end - start, start + end - load(h, first + 3 * WIDTH) - load(h, first + 4 * WIDTH)
    )
    # However steep g is, little can lie between an outermost node and its panel's edge.
    steepest = larger(start - load(h, first + WIDTH), end - load(h, first + 6 * WIDTH))
    return total, smaller(error, exp(0.3 * larger(steepest, 0.0)))


@inline_kernel
def _grid_resolves(rules: Rules, marks: Floats, sharpest: float) -> bool:
    """Whether each peak of g is wide enough for the shared grid's step at that place."""
    size, resolved = rules.grid_weights.shape[1], True
    for mark in range(0, len(marks), 2):
        point = min(max(locate(rules.u[:size], marks[mark]), 0), size - 2)
        step = rules.u[point + 1] - rules.u[point]
        resolved &= marks[mark + 1] == 0 or step * step < sharpest * marks[mark + 1] ** 2
    return resolved


@inline_kernel
def _faint_sums(rules: Rules, g: Floats, group: int, tolerance: float) -> Lanes:
    """f at eight faint values of s, or 0 where the grid's ends hold too much."""
    weights, size = rules.grid_weights, rules.grid_weights.shape[1]
    first = group * size * WIDTH
    # Four sums take turns, so that each addition need not wait for the last.
    a = b = c = d = spread(0.0)
    for quarter in range(size // 4):
        k = np.uintp(4 * quarter)
        at = first + 4 * quarter * WIDTH
        a += load(weights, at) * g[k]
        b += load(weights, at + WIDTH) * g[k + np.uintp(1)]
        c += load(weights, at + 2 * WIDTH) * g[k + np.uintp(2)]
        d += load(weights, at + 3 * WIDTH) * g[k + np.uintp(3)]
    total = a + b + c + d
    ends = 3 * g[0] * load(weights, first) + g[size - 1] * load(weights, first + (size - 1) * WIDTH)
    return if_less(ends, tolerance * total, total, 0.0)


@inline_kernel
def _trusted_log(rules: Rules, marks: Floats, row: int, f: Lanes, tolerance: float) -> Lanes:
    """ln f; NaN if f is 0, or if the noise reaches a break or a peak between its nodes."""
    narrowest = rules.noise if row >= WIDTH * len(rules.grid_weights) else 0.0
    least = spread(UNDERFLOW)
    for mark in range(0, len(marks), 2):
        t = exp(marks[mark])
        width = t * marks[mark + 1]
        if width <= narrowest:
            offset = load(rules.measured, row) - t
            reach = exp(offset * offset * (-0.5 / (rules.noise**2 + width**2)) - LOG_SQRT_2PI)
            least = larger(least, reach * (1 / (rules.noise * tolerance)))
    return if_less(least, f, log(f), math.nan)


@inline_kernel
def _landmark_errors(rules: Rules, marks: Floats, first: int) -> Lanes:
    """For eight panels, the mass that a break or a narrow peak could put between their nodes."""
    count, errors = rules.panels.shape[1], spread(0.0)
    low, high = load(rules.panels, first), load(rules.panels, count + first)
    for mark in range(0, len(marks), 2):
        centre, sharpness = marks[mark], 1 / (marks[mark + 1] + 1e-100)
        gap = larger(larger(low - centre, centre - high), 0.0) * sharpness
        size = smaller((high - low) * (sharpness / _RESOLVED_PANEL), 1.0)
        size = size * size * size * size
        errors += size * size * size * size * if_less(gap, 9.0, exp(-0.5 * gap * gap), 0.0)
    return errors * load(rules.panels, 2 * count + first)


@inline_kernel
def _detected_fraction(
    rules: Rules,
    h: Floats,
    g: Floats,
    marks: Floats,
    tolerance: float,
    shares: Floats,
    errors: Floats,
) -> float:
    """p, the sum of its panels' `shares`. It is NaN if any of them misses the tolerance."""
    count, total = rules.panels.shape[1], spread(0.0)
    if count == 0:
        return 0.0
    for group in range(count // WIDTH):
        share, error = _gauss_sums(rules, h, g, group)
        store(shares, group * WIDTH, share)
        store(errors, group * WIDTH, share * error + _landmark_errors(rules, marks, group * WIDTH))
        total += share
    # The outermost panels also answer for everything beyond them.
    first_point, open_below = rules.grid_weights.shape[1], rules.recovery_edges[0] <= 0
    below = _TAIL_FACTOR * rules.panels[2, 0] * g[first_point] if open_below else 0.0
    above = _TAIL_FACTOR * rules.panels[2, count - 1] * g[first_point + ORDER * count - 1]
    for mark in range(0, len(marks), 2):
        below = 1.0 if open_below and marks[mark] < rules.panels[0, 0] else below
        above = 1.0 if marks[mark] > rules.panels[1, count - 1] else above
    allowed, total = tolerance * min(lane_sum(total), 1.0) + NO_FRACTION, spread(0.0)
    for group in range(count // WIDTH):
        share = if_less(load(errors, group * WIDTH), allowed, load(shares, group * WIDTH), math.nan)
        store(shares, group * WIDTH, share)
        total += share
    if below > allowed:
        shares[0] = math.nan
    if above > allowed:
        shares[count - 1] = math.nan
    return smaller(1.0, lane_sum(total)) if max(below, above) <= allowed else math.nan


@lean_kernel
def fixed_sums(
    density: int,
    thetas: Floats,
    rules: Rules,
    tolerance: float,
    sums: Sums,
    totals: Floats,
    work: Floats,
) -> int:
    """Fill `sums`, and the two rows of `totals`: Σ counts · ln f, and p. Returns how many hold NaN.

    `tolerance` is the relative error allowed in each f and in p. A θ outside the model's domain
    has ln f = −inf and p = 0. `work` is scratch: three rows as long as `rules.t`.
    """
    h, g, errors = work[0], work[1], work[2]
    faint, panel_groups = len(rules.grid_weights), rules.panels.shape[1] // WIDTH
    summed_groups = faint + len(rules.rule_weights) - panel_groups
    summed_points = rules.grid_weights.shape[1] + rules.rule_weights.size
    # The trapezoid rule's error on a Gaussian w steps wide is 2 exp(−2π² w²).
    sharpest, unfinished = 2 * math.pi**2 / log(2 / tolerance) - GRID_STEP**2, 0
    for i in range(len(thetas)):
        found = call_density(
            density, thetas[i], rules.t, rules.u, len(rules.t), h, sums.landmarks[i]
        )
        sums.n_landmarks[i], log_f = found, sums.log_f[i]
        if found < 0:
            for group in range(len(log_f) // WIDTH):
                store(log_f, group * WIDTH, spread(-math.inf))
            totals[0, i], totals[1, i] = -math.inf, 0.0
            continue
        marks, log_sum = sums.landmarks[i, : 2 * found], spread(0.0)
        for group in range(summed_points // WIDTH):
            store(g, group * WIDTH, exp(load(h, group * WIDTH)))
        grid_tolerance = tolerance if faint and _grid_resolves(rules, marks, sharpest) else 0.0
        for group in range(len(log_f) // WIDTH):
            if group >= summed_groups:
                point = summed_points + (group - summed_groups) * WIDTH
                value = load(h, point) - load(rules.u, point)
            else:
                if group < faint:
                    f = _faint_sums(rules, g, group, grid_tolerance)
                else:
                    f, error = _gauss_sums(rules, h, g, panel_groups + group - faint)
                    f = if_less(error, tolerance, f, 0.0)
                value = _trusted_log(rules, marks, group * WIDTH, f, tolerance)
            store(log_f, group * WIDTH, value)
            # A row that counts for nothing still rules θ out if it is impossible.
            log_sum += if_less(value, -1e308, value, value * load(rules.counts, group * WIDTH))
        fraction = _detected_fraction(rules, h, g, marks, tolerance, sums.shares[i], errors)
        totals[0, i], totals[1, i] = lane_sum(log_sum), fraction
        unfinished += math.isnan(totals[0, i] + fraction)
    return unfinished
