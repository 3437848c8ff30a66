"""Adaptive integrals of a luminosity function against a weight, in log space.

This is the path for whatever fixed rules cannot resolve: a very narrow peak, a far tail, an
underflow. It integrates over u = ln t by Gauss–Kronrod bisection.
"""

import math
from typing import NamedTuple

import numpy as np

from lunfit_kernels.arrays import Floats
from lunfit_kernels.convolution import NO_FRACTION, Rules, Sums
from lunfit_kernels.density import call_density
from lunfit_kernels.elementary import LOG_SQRT_2PI, exp, log
from lunfit_kernels.jit import inline_kernel, inner_kernel, lean_kernel
from lunfit_kernels.lanes import WIDTH, if_less, lane_max, lane_sum, larger, load, smaller, store
from lunfit_kernels.piecewise import lane_values, locate, piece_value, smoothed_at
from lunfit_kernels.special import log_normal_cdf

# The 7-point Gauss and 15-point Kronrod rules, padded to 16 points to fill two vectors.
_NODES = np.array([
    0.9914553711208126, 0.9491079123427585, 0.8648644233597691, 0.7415311855993944,
    0.5860872354676911, 0.4058451513773972, 0.2077849550078985,
])  # fmt: skip
_KRONROD = np.array([
    0.02293532201052922, 0.06309209262997855, 0.1047900103222502, 0.1406532597155259,
    0.1690047266392679, 0.1903505780647854, 0.2044329400752989,
])  # fmt: skip
_GAUSS = np.array([0, 0.1294849661688697, 0, 0.2797053914892767, 0, 0.3818300505051189, 0])
_NODES = np.concatenate((-_NODES, [0.0], _NODES[::-1], _NODES[:1]))
_KRONROD = np.concatenate((_KRONROD, [0.2094821410847278], _KRONROD[::-1], [0.0]))
_GAUSS = np.concatenate((_GAUSS, [0.4179591836734694], _GAUSS[::-1], [0.0]))

_MAX_INTERVALS = 400  # for one integral; the scratch array has room for no more
# Scratch rows: each interval's two ends, ln scale, value and ln error; then t, u, ln g and a spare.
SCRATCH_SHAPE = (9, _MAX_INTERVALS)
_LOW, _HIGH, _SCALE, _VALUE, _ERROR = range(5)
# The value of an interval that is not yet integrated. Its scale is then a ceiling, and if it runs
# to infinity, its error is the length of the next stride.
_WAITING = -1.0
_FARTHEST = 1e9  # stands for infinity in u
# Where the range is first split: around the measured value in units of σ_d, and around each peak
# of g in units of its width. One rule then resolves each piece of a Gaussian.
_NOISE_STEPS = np.array([-9.0, -3.6, 0.0, 3.6, 7.2])
_PEAK_STEPS = np.array([-8.0, -3.5, 0.0, 3.5, 8.0])
# A break this many σ_d above the measured value counts as a peak, whose width is that many times
# the length over which the noise's Gaussian falls by e.
_FAR_BREAK, _TAIL_LENGTHS = 11.0, 3.0


class Integrand(NamedTuple):
    """g(t | θ) times a weight: Normal(measured − t; noise) or, if `measured` is NaN, a curve."""

    density: int
    theta: Floats
    marks: Floats
    measured: float
    noise: float
    edges: Floats
    coefficients: Floats


@inner_kernel
def _log_loss(edges: Floats, complement: Floats, noise: float, t: float) -> float:
    """ln[1 − D_T(t)]. A pulse measured below the first edge is always lost."""
    if noise == 0:
        piece = locate(edges, t)
        return math.log(max(1.0 if piece < 0 else piece_value(edges, complement, piece, t), 0.0))
    t = min(t, 1e300)
    loss = smoothed_at(edges, complement, noise, t, 38.0)
    loss += 0.5 * math.erfc((t - edges[0]) / (noise * math.sqrt(2)))
    return math.log(loss) if loss > 1e-290 else log_normal_cdf((edges[-1] - t) / noise)


@inline_kernel
def _log_ceiling(term: Integrand, low: float, high: float) -> float:
    """The most that an interval could hold: all of the density, at the largest weight."""
    gap = larger(larger(exp(low) - term.measured, term.measured - exp(high)), 0.0)
    return -0.5 * (gap / term.noise) ** 2 if gap > 0 else 0.0


@inline_kernel
def _integrate_interval(term: Integrand, complement: Floats | None, work: Floats, i: int) -> bool:
    """Fill the interval's scale, value and error. False if the density had no values for it."""
    t, u, h, edges = work[5], work[6], work[7], term.edges
    centre, half_width = (work[_LOW, i] + work[_HIGH, i]) / 2, (work[_HIGH, i] - work[_LOW, i]) / 2
    for k in (0, WIDTH):
        store(u, k, centre + half_width * load(_NODES, k))
        store(t, k, exp(load(u, k)))
    known = call_density(term.density, term.theta, t, u, 2 * WIDTH, h, work[8]) >= 0
    if complement is not None:
        for k in range(2 * WIDTH):
            h[k] += _log_loss(edges, complement, term.noise, t[k])
    elif math.isnan(term.measured):
        for k in (0, WIDTH):
            weight = lane_values(edges, term.coefficients, t, k)
            store(h, k, if_less(1e-300, weight, load(h, k) + log(weight), -math.inf))
    else:
        for k in (0, WIDTH):
            z = (load(t, k) - term.measured) / term.noise
            store(h, k, load(h, k) - 0.5 * z * z)
    top = lane_max(larger(load(h, 0), larger(load(h, WIDTH), -math.inf)))
    first, second = exp(load(h, 0) - top), exp(load(h, WIDTH) - top)
    kronrod = lane_sum(first * load(_KRONROD, 0) + second * load(_KRONROD, WIDTH))
    gauss = lane_sum(first * load(_GAUSS, 0) + second * load(_GAUSS, WIDTH))
    # A steep rise towards an end may hide a peak beyond the outermost node. The straight line in
    # log space bounds it.
    hidden = 0.0
    for outer, inner in ((0, 1), (14, 13)):
        if 3 < h[outer] - h[inner] < math.inf:
            hidden = larger(hidden, h[outer] + 0.21 * (h[outer] - h[inner]) - top)
    log_error = (
        top + hidden + log(half_width * (0.1 if hidden > 0 else abs(kronrod - gauss)) + 1e-300)
    )
    work[_SCALE, i], work[_VALUE, i] = top, half_width * kronrod
    work[_ERROR, i] = smaller(log_error, _log_ceiling(term, work[_LOW, i], work[_HIGH, i]))
    return known


@inline_kernel
def _first_intervals(term: Integrand, is_loss: bool, low: float, high: float, work: Floats) -> int:
    """Split the range wherever the density or the weight has a feature. Returns the count."""
    points, ends, count, edges, noise = work[8], work[_LOW], 0, term.edges, term.noise
    for mark in range(0, len(term.marks), 2):
        width, t = term.marks[mark + 1], exp(term.marks[mark])
        if width == 0 and t > term.measured + _FAR_BREAK * noise:
            # If g starts there, all of the integral lies where the noise's tail has barely fallen.
            width = _TAIL_LENGTHS * noise * noise / ((t - term.measured) * t)
        for step in _PEAK_STEPS:
            points[count] = term.marks[mark] + step * width
            count += 1
    in_brightness = count
    if not math.isnan(term.measured):
        points[count] = larger(term.measured, 0.0) + 11 * noise
        for step in _NOISE_STEPS:
            count += 1
            points[count] = larger(term.measured + step * noise, 0.5 * noise)
        count += 1
    else:
        # D_T is smooth across its edges, which lie one noise width apart where it changes.
        smooth = noise > 0 and not is_loss
        for i in range(locate(edges, exp(low)) + 1, locate(edges, exp(high)) + 1):
            wanted = not smooth or i % 4 == 0 or edges[i] - edges[i - 1] > 2 * noise
            if wanted and count < _MAX_INTERVALS // 2:
                points[count] = edges[i]
                count += 1
        for step in _NOISE_STEPS[: len(_NOISE_STEPS) if is_loss else 0]:
            points[count] = edges[0 if step < 0 else -1] + step * noise
            count += 1
    ends[0], ends[1], size = larger(low, -_FARTHEST), smaller(high, _FARTHEST), 2
    for k in range(count):
        point = points[k]
        if k >= in_brightness:
            point = log(point) if point > 1e-300 else -math.inf
        place = locate(ends[:size], point)
        if 0 <= place < size - 1 and ends[place] != point:
            for moved in range(size, place + 1, -1):
                ends[moved] = ends[moved - 1]
            ends[place + 1] = point
            size += 1
    for i in range(size - 1):
        work[_HIGH, i], work[_SCALE, i] = ends[i + 1], _log_ceiling(term, ends[i], ends[i + 1])
        work[_VALUE, i], work[_ERROR, i] = _WAITING, 3.0
    return size - 1


@inline_kernel
def _log_total(work: Floats, count: int) -> float:
    scale, total = -math.inf, 0.0
    for i in range(count):
        if work[_VALUE, i] > 0:
            scale = larger(work[_SCALE, i], scale)
    for i in range(count):
        if work[_VALUE, i] > 0:
            total += work[_VALUE, i] * exp(work[_SCALE, i] - scale)
    return scale + math.log(total)


@inline_kernel
def _log_integral(
    term: Integrand,
    complement: Floats | None,
    span: tuple[float, float],
    tolerance: float,
    log_negligible: float,
    work: Floats,
) -> float:
    """ln of the integral over a span of u, which may be infinite.

    The error is about `tolerance` of the result, or of e^`log_negligible` if that is larger.
    The result is NaN if the density has yet to find some of its values (see `requests.py`).
    """
    count = _first_intervals(term, complement is not None, span[0], span[1], work)
    # Kronrod's error is far below its distance from the Gauss rule.
    log_tolerance = log(tolerance)
    allowed, log_total = 0.3 * exp(0.6 * log_tolerance), -math.inf
    for sweep in range(200):
        reference = larger(log_total, log_negligible)
        # Beyond this the rounding of the integrand's logarithm exceeds the tolerance.
        limit = reference + log(allowed + 1e-13 * smaller(abs(reference), 1e300))
        worth = log_tolerance + (larger(reference, -20.0) if sweep == 0 else reference)
        changed, known, i = sweep == 0, True, 0
        while i < count:
            low, high, waiting = work[_LOW, i], work[_HIGH, i], work[_VALUE, i] == _WAITING
            upward, split = high == _FARTHEST, (low + high) / 2
            if waiting:
                needed = work[_SCALE, i] >= worth
                # An interval that runs to infinity gives up a stride, which grows each time.
                stride = work[_ERROR, i]
                split = low + stride if upward else high - stride if low == -_FARTHEST else low
            else:
                needed = sweep > 0 and work[_ERROR, i] > limit and low < split < high
            if needed and count < _MAX_INTERVALS:
                rest, changed = count, True
                if low < split < high:
                    work[_LOW, rest], work[_HIGH, rest] = (split, high) if upward else (low, split)
                    work[_HIGH if upward else _LOW, i] = split
                    work[_SCALE, rest], work[_VALUE, rest] = math.inf, _WAITING
                    count += 1
                known &= _integrate_interval(term, complement, work, i)
                if waiting and count > rest:
                    # Every landmark lies behind, so the integrand only falls from here on.
                    work[_SCALE, rest] = work[7, 14 if upward else 0] + 8
                    work[_ERROR, rest] = 3 * abs(split - (low if upward else high))
                    fallen = not work[_SCALE, rest] > work[_SCALE, i] - 25
                    count -= fallen or work[_ERROR, rest] > 1e8
            i += 1
        if not known:
            return math.nan
        if not changed:
            break
        log_total = _log_total(work, count)
    return log_total


@lean_kernel
def finish(
    density: int,
    thetas: Floats,
    rules: Rules,
    tolerance: float,
    sums: Sums,
    totals: Floats,
    work: Floats,
) -> None:
    """Integrate whatever is NaN in `sums`, and complete `totals`. `work` is of `SCRATCH_SHAPE`."""
    rows, panels = len(rules.measured), rules.panels.shape[1]
    edges, coefficients = rules.recovery_edges, rules.recovery_coefficients
    for i in range(len(thetas)):
        if not math.isnan(totals[0, i] + totals[1, i]):
            continue
        marks, log_f, shares = (
            sums.landmarks[i, : 2 * sums.n_landmarks[i]],
            sums.log_f[i],
            sums.shares[i],
        )
        log_sum, fraction, complete = 0.0, 0.0, True
        for share in shares:
            fraction += share if share > 0 else 0.0
        # Rows, then panels, in one loop: the integrator is compiled once for each mention.
        for task in range(rows + panels):
            panel = task - rows
            if math.isnan(log_f[task] if panel < 0 else shares[panel]):
                measured, low, high, negligible = math.nan, -math.inf, math.inf, -math.inf
                if panel < 0:
                    measured = rules.measured[task]
                    if task and measured == rules.measured[task - 1]:
                        log_f[task] = log_f[task - 1]
                else:
                    low = low if panel == 0 and edges[0] <= 0 else rules.panels[0, panel]
                    high = high if panel == panels - 1 else rules.panels[1, panel]
                    negligible = log(fraction + NO_FRACTION)
                if panel >= 0 or math.isnan(log_f[task]):
                    term = Integrand(
                        density, thetas[i], marks, measured, rules.noise, edges, coefficients
                    )
                    value = _log_integral(term, None, (low, high), tolerance, negligible, work)
                    if math.isnan(value):
                        complete = False
                    elif panel < 0:
                        log_f[task] = value - log(rules.noise) - LOG_SQRT_2PI
                    else:
                        shares[panel] = exp(value)
                        fraction += shares[panel]
            if panel < 0:
                log_sum += (
                    rules.counts[task] * log_f[task] if log_f[task] > -math.inf else -math.inf
                )
        if complete:
            totals[0, i], totals[1, i] = log_sum, min(fraction, 1.0)


@lean_kernel
def log_missed_fraction(
    density: int,
    theta: Floats,
    marks: Floats,
    noise: float,
    edges: Floats,
    complement: Floats,
    work: Floats,
) -> float:
    """ln(1 − p), integrated directly so that it holds when p is 1 to rounding.

    `complement` holds the coefficients of 1 − D. `work` is of `SCRATCH_SHAPE`.
    """
    term = Integrand(density, theta, marks, math.nan, noise, edges, complement)
    return _log_integral(term, complement, (-math.inf, math.inf), 1e-10, -math.inf, work)
