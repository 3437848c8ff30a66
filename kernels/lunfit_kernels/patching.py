"""The integrals that a break or a narrow peak spoils, redone on panels laid out for that θ.

All the affected values of s share one set of Gauss–Legendre panels and one call of the density,
which is several times cheaper than integrating each adaptively. What still fails stays NaN.
"""

import math

import numpy as np

from lunfit_kernels.arrays import Floats
from lunfit_kernels.convolution import NO_FRACTION, ORDER, UNDERFLOW, Rules, Sums, gauss_error
from lunfit_kernels.density import call_density
from lunfit_kernels.elementary import LOG_SQRT_2PI, exp, log
from lunfit_kernels.jit import inline_kernel, lean_kernel
from lunfit_kernels.lanes import (
    WIDTH,
    if_less,
    lane_max,
    lane_sum,
    larger,
    load,
    smaller,
    spread,
    store,
)
from lunfit_kernels.piecewise import lane_values, locate

_MAX_PANELS = 96  # for one θ; beyond that, adaptive integration is no dearer
SCRATCH_SHAPE = (7, _MAX_PANELS * ORDER)

_UNSEEN = 1e-5  # the noise's weight, as a share of the tolerance, beyond the panels' reach
_DEPTH = 23.0  # how far the panels go below σ_d in ln t: down to 1e-10 σ_d
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(ORDER)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
_TO_THE_EDGE = float(_NODES[0] / (_NODES[1] - _NODES[0]))
_STEEP_FALL = 3.0  # of ln g between two nodes; a gentler one shows in the rule's own error


@inline_kernel
def _reach(tolerance: float) -> float:
    """How many σ_d away the noise's weight has fallen to `_UNSEEN` of the tolerance."""
    return math.sqrt(-2 * log(_UNSEEN * tolerance))


@inline_kernel
def _panel_end(start: float, end: float, marks: Floats) -> float:
    """Where a panel in u must stop short of `end`: at a break, or to resolve a peak."""
    for mark in range(0, len(marks), 2):
        centre, width = marks[mark], marks[mark + 1]
        if start < centre + 7 * width:
            end = min(end, max(centre - 7 * width, start + 2.5 * width))
    return end


@inline_kernel
def _lay_for_noise(
    rules: Rules, log_f: Floats, marks: Floats, tolerance: float, starts: Floats, ends: Floats
) -> int:
    """Panels over the noise's reach from each value of s that is still NaN; their number."""
    count, u, noise, log_noise = 0, -math.inf, rules.noise, log(rules.noise)
    # A rule's error goes as the 16th power of its panel's length.
    reach, longest = _reach(tolerance) * noise, 6.8 * exp(log(tolerance) / 16) * noise
    t, step = 0.0, longest
    for row in range(len(log_f)):
        if math.isnan(log_f[row]):
            lowest = rules.measured[row] - reach
            if lowest > t or count == 0:
                u = log(lowest) if lowest > 1e-9 * noise else log_noise - _DEPTH
                t = exp(u)
            while t < rules.measured[row] + reach:
                if count == _MAX_PANELS // 2:
                    return 0
                wanted = min(u + max(0.8, 0.6 * (log_noise - u)), log(t + step))
                starts[count], u = u, _panel_end(u, wanted, marks)
                # Past a break, the tails of fainter values of s fall steeply.
                step = min(1.4 * step, longest) if u == wanted else 0.45 * longest
                ends[count], t = u, exp(u)
                count += 1
    return count


@inline_kernel
def _lay_for_fraction(rules: Rules, shares: Floats, marks: Floats, count: int, work: Floats) -> int:
    """Add panels within each inner panel of p that is still NaN, and note whose they are."""
    edges, first = rules.recovery_edges, count
    for panel in range(1 if edges[0] <= 0 else 0, len(shares) - 1):
        if math.isnan(shares[panel]):
            u, high = rules.panels[0, panel], rules.panels[1, panel]
            longest = 0.51 * (high - u) if high - u > 1 else 1.0
            while u < high:
                if count == _MAX_PANELS:
                    return first
                # D_T changes over a few of its pieces, and without noise it bends at each.
                edge = locate(edges, exp(u) * (1 + 1e-9)) + (3 if rules.noise > 0 else 1)
                wanted = min(high, u + longest, log(edges[edge]) if edge < len(edges) else high)
                work[0, count], u = u, _panel_end(u, wanted, marks)
                work[1, count], work[2, count] = u, panel
                count += 1
    return count


@inline_kernel
def _sum_rows(
    rules: Rules, log_f: Floats, count: int, floor: float, tolerance: float, work: Floats
) -> None:
    """ln f from the first `count` panels, where it is NaN and they give it accurately."""
    t, h, weighted, scale = work[3], work[5], work[6], 1 / rules.noise
    # Beyond its reach the noise lets through at most this, whatever g does there.
    unseen, reach = _UNSEEN * tolerance, _reach(tolerance) * rules.noise
    for group in range(len(log_f) // WIDTH):
        row = group * WIDTH
        old, s = load(log_f, row), load(rules.measured, row)
        lowest = -lane_max(if_less(old, math.inf, -math.inf, 0.0 - s)) - reach
        highest = lane_max(if_less(old, math.inf, -math.inf, s)) + reach
        # The mass below the panels, at most `floor`, lies at t = 0.
        f, error = spread(0.0), unseen + floor * exp(-0.5 * scale * scale * s * s)
        for panel in range(count):
            k = panel * ORDER
            if (
                t[k + 7] < 0.98 * lowest
                or t[k] > 1.02 * highest
                or not max(h[k], h[k + 7]) > -math.inf
            ):
                continue
            part = spread(0.0)
            for node in range(k, k + ORDER):
                z = (s - t[node]) * scale
                part += exp(-0.5 * z * z) * weighted[node]
            a, b, c, d = (s - t[k]), (s - t[k + 3]), (s - t[k + 4]), (s - t[k + 7])
            rise = (a * a - d * d) * (0.5 * scale * scale) + (h[k + 7] - h[k])
            bend = (b * b + c * c - a * a - d * d) * (0.5 * scale * scale)
            bend += h[k] + h[k + 7] - h[k + 3] - h[k + 4]
            f += part
            error += part * smaller(gauss_error(rise, bend), 100.0)
        value = log(f) + (log(scale) - LOG_SQRT_2PI)
        value = if_less(larger(error, UNDERFLOW), tolerance * f, value, math.nan)
        store(log_f, row, if_less(old, math.inf, old, value))


@inline_kernel
def _sum_shares(
    rules: Rules, shares: Floats, first: int, count: int, tolerance: float, work: Floats
) -> None:
    """The shares of p from panels `first` to `count`, where these give them accurately."""
    t, h, weighted, known = work[3], work[5], work[6], 0.0
    for share in shares:
        known += share if share > 0 else 0.0
    share = error = 0.0
    for panel in range(first, count):
        k = panel * ORDER
        if max(h[k], h[k + 7]) > -math.inf:
            recovery = lane_values(rules.recovery_edges, rules.recovery_coefficients, t, k)
            part = lane_sum(load(weighted, k) * recovery)
            if rules.noise > 0:
                store(h, k, load(h, k) + log(larger(recovery, 1e-300)))
            # g may fall from a break so steeply that every node misses it. The straight line in
            # log space from the first two nodes to the panel's edge says how much could lie there.
            if _STEEP_FALL < h[k] - h[k + 1] < math.inf:
                error += exp(h[k] + _TO_THE_EDGE * (h[k] - h[k + 1]))
            bend = h[k] + h[k + 7] - h[k + 3] - h[k + 4]
            share, error = (
                share + part,
                error + part * smaller(gauss_error(h[k + 7] - h[k], bend), 100.0),
            )
        if panel + 1 == count or work[2, panel + 1] != work[2, panel]:
            if error < tolerance * (known + share) + NO_FRACTION:
                shares[int(work[2, panel])] = share
                known += share
            share = error = 0.0


@lean_kernel
def patch(
    density: int,
    thetas: Floats,
    rules: Rules,
    tolerance: float,
    sums: Sums,
    totals: Floats,
    work: Floats,
) -> None:
    """Fill what can be filled of the NaN in `sums`. `work` is scratch of `SCRATCH_SHAPE`.

    Its rows hold each panel's two ends and owner, then each node's t, u, ln g and weighted g.
    """
    t, u, h, weighted = work[3], work[4], work[5], work[6]
    for i in range(len(thetas)):
        if not math.isnan(totals[0, i] + totals[1, i]):
            continue
        marks = sums.landmarks[i, : 2 * sums.n_landmarks[i]]
        for_noise = _lay_for_noise(rules, sums.log_f[i], marks, tolerance, work[0], work[1])
        count = _lay_for_fraction(rules, sums.shares[i], marks, for_noise, work)
        if count == 0:
            continue
        for panel in range(count):
            nodes = work[0, panel] + (work[1, panel] - work[0, panel]) * load(_NODES, 0)
            store(u, panel * ORDER, nodes)
            store(t, panel * ORDER, exp(nodes))
        if call_density(density, thetas[i], t, u, count * ORDER, h, weighted) < 0:
            continue  # the density has yet to find these values; see `requests.py`
        for panel in range(count):
            widths = (work[1, panel] - work[0, panel]) * load(_WEIGHTS, 0)
            store(weighted, panel * ORDER, widths * exp(load(h, panel * ORDER)))
        if for_noise:
            # The lowest panel also answers for everything below it.
            floor = 0.0
            if t[0] < 1e-8 * rules.noise:
                floor = 100 * exp(h[0])
                for mark in range(0, len(marks), 2):
                    floor = 1.0 if marks[mark] < u[0] else floor
            _sum_rows(rules, sums.log_f[i], for_noise, floor, tolerance, work)
        _sum_shares(rules, sums.shares[i], for_noise, count, tolerance, work)
