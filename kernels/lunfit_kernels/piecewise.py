"""Piecewise polynomials: the selection function D, and D_T, its convolution with Gaussian noise.

That convolution is equation 13 of Dong et al. (2024): D_T(t) = ∫ D(s) Normal(s − t; σ_d) ds.

Piece i runs from `edges[i]` to `edges[i + 1]`, and row i of `coefficients` holds its powers of
x = (s − edges[i]) / (edges[i + 1] − edges[i]), lowest first. The function is 0 before the first
edge. From the last edge on it is constant, at the first entry of the last row.
"""

import math

import numpy as np

from lunfit_kernels.arrays import Floats
from lunfit_kernels.elementary import LOG_SQRT_2PI
from lunfit_kernels.jit import inline_kernel, kernel
from lunfit_kernels.lanes import WIDTH, Lanes, if_less, load, spread

# Twelve-point Gauss–Legendre on [0, 1]; the positive half of the nodes on [−1, 1] is listed.
_HALF_NODES = np.array([
    0.1252334085114689, 0.3678314989981802, 0.5873179542866175,
    0.7699026741943047, 0.9041172563704749, 0.9815606342467192,
])  # fmt: skip
_HALF_WEIGHTS = np.array([
    0.2491470458134028, 0.2334925365383548, 0.2031674267230659,
    0.1600783285433462, 0.1069393259953184, 0.0471753363865118,
])  # fmt: skip
GAUSS_NODES = np.concatenate((1 - _HALF_NODES[::-1], 1 + _HALF_NODES)) / 2
GAUSS_WEIGHTS = np.concatenate((_HALF_WEIGHTS[::-1], _HALF_WEIGHTS)) / 2

# These three are in units of σ_d.
_REACH = 11.0  # a Gaussian holds 2e-28 beyond it
_WIDEST_PANEL = 2.0  # over which twelve points integrate a Gaussian to rounding
_NARROWEST_CLOSED_FORM = 1e-3  # on a narrower piece the closed form cancels, and loses digits


@inline_kernel
def locate(edges: Floats, x: float) -> int:
    """The last i with edges[i] ≤ x, or −1."""
    # The search has no branch that depends on x, since a processor could not predict it.
    low, span = -1, len(edges) + 1
    while span > 1:
        half = span >> 1
        low += half * (edges[np.uintp(low + half)] <= x)
        span -= half
    return low


@inline_kernel
def piece_value(edges: Floats, coefficients: Floats, piece: int, s: float) -> float:
    """The function at s, which lies in `piece` as `locate` gives it."""
    if piece < 0:
        return 0.0
    if piece == len(edges) - 1:
        return coefficients[piece, 0]
    x = (s - edges[piece]) / (edges[piece + 1] - edges[piece])
    value = 0.0
    for power in range(coefficients.shape[1] - 1, -1, -1):
        value = value * x + coefficients[piece, power]
    return value


@inline_kernel
def lane_values(edges: Floats, coefficients: Floats, ascending: Floats, first: int) -> Lanes:
    """The function at eight neighbouring points, which should span few pieces."""
    s, values = load(ascending, first), spread(0.0)
    piece = max(locate(edges, ascending[first]), 0)
    while piece < len(edges) and edges[piece] <= ascending[first + WIDTH - 1]:
        value = spread(coefficients[piece, 0])
        if piece < len(edges) - 1:
            x, value = (s - edges[piece]) * (1 / (edges[piece + 1] - edges[piece])), spread(0.0)
            for power in range(coefficients.shape[1] - 1, -1, -1):
                value = value * x + coefficients[piece, power]
        values, piece = if_less(s, edges[piece], values, value), piece + 1
    return values


@kernel
def evaluate(edges: Floats, coefficients: Floats, brightness: Floats) -> Floats:
    """D(s) at each brightness, kept within [0, 1]."""
    out = np.empty(len(brightness))
    for i in range(len(out)):
        value = piece_value(edges, coefficients, locate(edges, brightness[i]), brightness[i])
        out[i] = min(max(value, 0.0), 1.0)
    return out


@kernel
def smoothed_at(edges: Floats, coefficients: Floats, noise: float, t: float, reach: float) -> float:
    """∫ D(s) Normal(s − t; noise) ds, over the pieces within `reach` noise widths of t."""
    last = len(edges) - 1
    total = coefficients[last, 0] * 0.5 * math.erfc((edges[last] - t) / (noise * math.sqrt(2)))
    total = _add_pieces(total, edges, coefficients, noise, t, -reach, reach)
    return min(max(total, 0.0), 1.0)


@inline_kernel
def _add_pieces(
    total: float,
    edges: Floats,
    coefficients: Floats,
    noise: float,
    t: float,
    first: float,
    last: float,
) -> float:
    """`total` + ∫ D(t + noise z) φ(z) dz from `first` to `last`, but for D's final constant."""
    piece = max(locate(edges, t + first * noise), 0)
    while piece < len(edges) - 1 and edges[piece] <= t + last * noise:
        low = max((edges[piece] - t) / noise, first)
        high = min((edges[piece + 1] - t) / noise, last)
        if coefficients.shape[1] <= 2 and high - low > _NARROWEST_CLOSED_FORM:
            total += _straight_piece(edges, coefficients, piece, noise, t, low, high)
        else:
            panels = max(math.ceil((high - low) / _WIDEST_PANEL), 1)
            width = (high - low) / panels
            for panel in range(panels):
                for k in range(len(GAUSS_NODES)):
                    z = low + (panel + GAUSS_NODES[k]) * width
                    weight = GAUSS_WEIGHTS[k] * width * math.exp(-0.5 * z * z - LOG_SQRT_2PI)
                    total += weight * piece_value(edges, coefficients, piece, t + z * noise)
        piece += 1
    return total


@inline_kernel
def _normal_mass(low: float, high: float) -> float:
    """∫ φ(z) dz from `low` to `high`, taken from the nearer tail so that it keeps its digits."""
    side = math.sqrt(0.5) if high > -low else -math.sqrt(0.5)
    return 0.5 * abs(math.erfc(side * low) - math.erfc(side * high))


@inline_kernel
def _straight_piece(
    edges: Floats, coefficients: Floats, piece: int, noise: float, t: float, low: float, high: float
) -> float:
    """∫ (a + b z) φ(z) dz from `low` to `high`, in closed form."""
    mass = _normal_mass(low, high)
    moment = math.exp(-0.5 * low * low - LOG_SQRT_2PI) - math.exp(-0.5 * high * high - LOG_SQRT_2PI)
    rise = coefficients[piece, 1] if coefficients.shape[1] == 2 else 0.0
    slope = rise * noise / (edges[piece + 1] - edges[piece])
    return piece_value(edges, coefficients, piece, t) * mass + slope * moment


@kernel
def smooth(edges: Floats, coefficients: Floats, noise: float, brightness: Floats) -> Floats:
    """D_T(t) = ∫ D(s) Normal(s − t; noise) ds at each true brightness, for noise > 0."""
    out = np.empty(len(brightness))
    for i in range(len(out)):
        out[i] = smoothed_at(edges, coefficients, noise, brightness[i], _REACH)
    return out


@kernel
def smooth_in_bins(
    edges: Floats, coefficients: Floats, noise: float, bins: Floats, brightness: Floats
) -> Floats:
    """The integral of `smooth` over each bin of s, as (t, bins). `bins` has edges for each t."""
    out, last = np.zeros((len(brightness), bins.shape[1] - 1)), len(edges) - 1
    for i, t in enumerate(brightness):
        for j in range(out.shape[1]):
            low, high = (bins[i, j] - t) / noise, (bins[i, j + 1] - t) / noise
            constant_from = max((edges[last] - t) / noise, low)
            if constant_from < high:
                out[i, j] = coefficients[last, 0] * _normal_mass(constant_from, high)
            if low < _REACH and high > -_REACH:
                low, high = max(low, -_REACH), min(high, _REACH)
                out[i, j] = max(_add_pieces(out[i, j], edges, coefficients, noise, t, low, high), 0)
    return out
