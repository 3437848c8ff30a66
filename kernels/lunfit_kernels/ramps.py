"""A chain of straight lines convolved with Gaussian noise, at eight values of t at once.

With z = (s − t) / σ_d, a stretch of a line D = a + b z contributes

    ∫ (a + b z) φ(z) dz = a [Φ(z)] − b [φ(z)]

so each end of a stretch costs one exponential. This is the quick form of `piecewise.smooth` and
`piecewise.smooth_in_bins`, and takes the curve in the same layout. It is good to about 1e-11.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from lunfit_kernels.arrays import Floats
from lunfit_kernels.elementary import LOG_SQRT_2PI, exp
from lunfit_kernels.jit import inline_kernel, kernel
from lunfit_kernels.lanes import (
    WIDTH,
    Lanes,
    if_less,
    lane_max,
    larger,
    load,
    smaller,
    spread,
    store,
)
from lunfit_kernels.piecewise import locate

STEEPEST = 10.0  # rise of D in one σ_d; on a steeper line the two terms cancel, and lose digits
_REACH = 34.0  # in σ_d; products with φ beyond it would be denormal, and slow
_PIVOT, _DEGREE = 4.0, 21


def _scaled_mills_ratio(y: Floats) -> Floats:
    """(z + c) Φ(−z) / φ(z), which is nearly a straight line in y = (z − c) / (z + c)."""
    z = _PIVOT * (1 + y) / (1 - y)
    tails = np.array([math.erfc(each / math.sqrt(2)) / 2 for each in z])
    return (z + _PIVOT) * tails * np.exp(z * z / 2 + LOG_SQRT_2PI)


_FIT = Chebyshev.interpolate(
    _scaled_mills_ratio, _DEGREE, [-1, (_REACH - _PIVOT) / (_REACH + _PIVOT)]
)
_SERIES = _FIT.convert(kind=Polynomial).coef


@inline_kernel
def _normal(z: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """φ(z); and Φ(z) as a step of 0 or 1 and the rest, so that either tail keeps its digits."""
    size = smaller(abs(z), _REACH)
    density = if_less(size, _REACH, exp(-0.5 * size * size - LOG_SQRT_2PI), 0.0)
    inverse = 1 / (size + _PIVOT)
    y, even, odd = (size - _PIVOT) * inverse, spread(0.0), spread(0.0)
    for power in range(_DEGREE - 1, -1, -2):
        even, odd = even * (y * y) + _SERIES[power], odd * (y * y) + _SERIES[power + 1]
    tail = density * inverse * (even + y * odd)
    return density, if_less(0.0, z, 1.0, 0.0), if_less(0.0, z, 0.0 - tail, tail)


@kernel
def smooth_lines(
    edges: Floats, coefficients: Floats, noise: float, bins: Floats, brightness: Floats
) -> Floats:
    """(bins, t): ∫ D(s) Normal(s − t; noise) ds between the ascending edges `bins`.

    `brightness` holds a multiple of WIDTH values of t. It is quickest if neighbours are close.
    """
    size, last = len(brightness), len(edges) - 1
    out = np.zeros((len(bins) - 1, size))
    for first in range(0, size, WIDTH):
        t = larger(smaller(load(brightness, first), 1e300), -1e300)
        s = max(-lane_max(0.0 - t) * (1 - 1e-15) - _REACH * noise, edges[0], bins[0])
        end = min(lane_max(t) * (1 + 1e-15) + _REACH * noise, bins[-1])
        piece, row = locate(edges, s), locate(bins, s)
        density, step, rest = _normal((s - t) * (1 / noise))
        while s < end:
            s = min(bins[row + 1], edges[piece + 1] if piece < last else math.inf)
            next_density, next_step, next_rest = _normal((s - t) * (1 / noise))
            mass = (next_step - step) + (next_rest - rest)
            part = coefficients[piece, 0] * mass
            if piece < last and coefficients.shape[1] > 1:
                slope = coefficients[piece, 1] / (edges[piece + 1] - edges[piece])
                part += slope * ((t - edges[piece]) * mass - noise * (next_density - density))
            store(out, row * size + first, load(out, row * size + first) + larger(part, 0.0))
            density, step, rest = next_density, next_step, next_rest
            piece += piece < last and edges[piece + 1] <= s
            row += bins[row + 1] <= s
    return out
