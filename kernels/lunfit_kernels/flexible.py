"""The flexible luminosity function on a grid of u = ln t.

With z = (u − μ) / σ, the generalised gamma distribution in Prentice's form, times smooth bumps:

    ln[t g(t)] = −(e^(Qz) − 1 − Qz) / Q² + Σ w_k B_k(u) + constant
"""

import math

import numpy as np

from lunfit_kernels.arrays import Floats
from lunfit_kernels.elementary import exp, log
from lunfit_kernels.gridded import Grid, four_products
from lunfit_kernels.jit import inline_kernel, kernel
from lunfit_kernels.lanes import (
    WIDTH,
    Lanes,
    if_less,
    lane_max,
    lane_sum,
    larger,
    load,
    spread,
    store,
)

_LOG_FLOOR = -300.0  # of a mass beside the largest; smaller ones would be denormal, and slow
_DEEPEST = -40.0  # of the generalised gamma at a pulse, below which no posterior lies


@inline_kernel
def _log_generalised_gamma(z: Lanes, shape: float) -> Lanes:
    """−(e^y − 1 − y) / Q² for y = Qz. Near Q = 0, the log-normal, it is taken from its series."""
    y = shape * z
    exact = (y + 1 - exp(y)) * (1 / (shape * shape + 1e-300))
    return if_less(abs(y), 1e-2, z * z * (y * (-1 / 6) - 0.5), exact)


@kernel
def flexible_masses(thetas: Floats, grid: Grid, bumps: Floats) -> Floats:
    """(θ, nodes): each node's probability. θ starts μ, ln σ, Q, w; `bumps` is B, (w, nodes)."""
    # Each step is done for every θ before the next, so that none waits for another's result.
    size, count = len(grid.u), len(thetas)
    masses, sharpness, each = np.empty((count + 3, size)), np.empty(count), np.empty(count)
    for i in range(count):
        # A peak is kept wide enough for the grid.
        sharpness[i] = 1 / math.sqrt(exp(2 * thetas[i, 1]) + grid.narrowest**2)
    for i in range(0, count, 4):
        for first in range(0, size, WIDTH):
            four = four_products(thetas, i, range(3, 3 + len(bumps)), bumps, first - 3 * size, size)
            for j in range(4):
                store(masses, (i + j) * size + first, four[j])
    for i in range(count):
        mu, scale, shape, top = thetas[i, 0], sharpness[i], thetas[i, 2], spread(-math.inf)
        for first in range(0, size, WIDTH):
            h = _log_generalised_gamma((load(grid.u, first) - mu) * scale, shape)
            h += load(masses, i * size + first)
            store(masses, i * size + first, h)
            top = larger(h, top)
        each[i] = lane_max(top)
    for i in range(count):
        highest, total = each[i], spread(0.0)
        for first in range(0, size, WIDTH):
            h = larger(load(masses, i * size + first) - highest, _LOG_FLOOR)
            mass = exp(h) * load(grid.u_steps, first)
            store(masses, i * size + first, mass)
            total += mass
        each[i] = 1 / lane_sum(total)
    for i in range(count):
        scale = each[i]
        for first in range(i * size, (i + 1) * size, WIDTH):
            store(masses, first, load(masses, first) * scale)
    return masses[:count]


@kernel
def flexible_thetas(points: Floats, places: Floats, image: Floats) -> Floats:
    """Take `image` times the generalised gamma at `places` off the bumps of each point, in place.

    `places` are values of u, a multiple of WIDTH of them, and `image` is (bumps, places).
    """
    size, h = len(places), np.empty(len(places))
    for i in range(len(points)):
        mu, sharpness = points[i, 0], exp(-points[i, 1])
        for first in range(0, size, WIDTH):
            z = (load(places, first) - mu) * sharpness
            store(h, first, larger(_log_generalised_gamma(z, points[i, 2]), _DEEPEST))
        for k in range(len(image)):
            total = spread(0.0)
            for first in range(0, size, WIDTH):
                total += load(image, k * size + first) * load(h, first)
            points[i, 3 + k] -= lane_sum(total)
    return points


@kernel
def from_ridge(points: Floats, origin: Floats, centre: float, power: float) -> Floats:
    """Add `origin` to each point, and stretch its μ from `centre` by σ^`power`, in place."""
    for i in range(len(points)):
        for k in range(len(origin)):
            points[i, k] += origin[k]
    for i in range(len(points)):
        points[i, 0] = centre + (points[i, 0] - centre) * exp(power * points[i, 1])
    return points


@kernel
def log_logistic(x: Floats) -> Floats:
    """ln of each row's density, if its numbers follow the standard logistic distribution."""
    flat, out = x.ravel(), np.empty(len(x))
    # The density is e^−|x| / (1 + e^−|x|)², and one logarithm serves for a row's denominators.
    denominators = np.empty(len(flat))
    for i in range(len(flat)):
        denominators[i] = 1 + exp(-abs(flat[i]))
    for i in range(len(x)):
        total, product = 0.0, 1.0
        for k in range(i * x.shape[1], (i + 1) * x.shape[1]):
            total, product = total + abs(flat[np.uintp(k)]), product * denominators[np.uintp(k)]
        out[i] = -total - 2 * log(product)
    return out


@kernel
def log_normal(x: Floats, means: Floats, precisions: Floats) -> Floats:
    """−χ² / 2 of each row, for independent normal distributions with these means and 1 / σ."""
    out = np.empty(len(x))
    for i in range(len(x)):
        total = 0.0
        for k in range(x.shape[1]):
            total += ((x[i, k] - means[k]) * precisions[k]) ** 2
        out[i] = -0.5 * total
    return out
