"""The steps of the quadrature that go across the slices: where to add nodes, and the samples.

Slice j lies at places[j] in the second parameter. `slices.py` has the integrals along each.
"""

import math
from typing import NamedTuple

import numpy as np

from lunfit_kernels.arrays import Floats, Integers
from lunfit_kernels.jit import kernel
from lunfit_kernels.piecewise import locate
from lunfit_kernels.slices import CELLS, bend, integrate_slices, new_nodes, slice_quantiles

ROUNDING = 1e-10  # the relative precision of h, which matters only for a hopeless model
_SIGMAS = (-3.5, -1.7, 0.0, 1.7, 3.5)  # the quantiles by which a ridge is followed
_LEVELS = tuple(0.5 * math.erfc(-sigma / math.sqrt(2)) for sigma in _SIGMAS)


class Slices(NamedTuple):
    """Nodes sorted by slice and then by x, with h = ln(prior × likelihood) and its integrals."""

    x: Floats
    y: Floats
    h: Floats
    starts: Integers
    places: Floats
    log_masses: Floats
    log_errors: Floats
    cells: Floats


@kernel
def sorted_slices(x: Floats, y: Floats, h: Floats, order: Integers) -> tuple:
    """The fields of `Slices`, from nodes and the order that sorts them."""
    nodes, count = np.empty((3, len(x))), 0
    starts, places = np.empty(len(x) + 1, dtype=np.int64), np.empty(len(x))
    for i in range(len(x)):
        nodes[0, i], nodes[1, i], nodes[2, i] = x[order[i]], y[order[i]], h[order[i]]
        if i == 0 or nodes[1, i] != nodes[1, i - 1]:
            starts[count], places[count] = i, nodes[1, i]
            count += 1
    starts[count] = len(x)
    x, y, h, starts = nodes[0], nodes[1], nodes[2], starts[: count + 1]
    log_masses, log_errors, cells = integrate_slices(x, h, starts)
    return x, y, h, starts, places[:count], log_masses, log_errors, cells


@kernel
def _across(slices: Slices) -> tuple[Integers, tuple[Floats, Floats, Floats]]:
    """The slices' integrals taken as the nodes of one more slice: its starts, and its integral."""
    whole = np.empty(2, dtype=np.int64)
    whole[0], whole[1] = 0, len(slices.places)
    return whole, integrate_slices(slices.places, slices.log_masses, whole)


@kernel
def _ridge_misses(places: Floats, quantiles: Floats) -> Floats:
    """How far straight lines between slices miss the ridge, in σ and up to 1, in each interval.

    Row j of `quantiles` holds those of the slice at `places[j]` at `_SIGMAS`.
    """
    count = len(places)
    bends, misses = np.zeros(count), np.empty(count - 1)
    for j in range(1, count - 1):
        for k in range(1, 4):
            bends[j] = max(bends[j], abs(bend(places, quantiles[:, k], j, 0, count - 1)))
    bends[0], bends[-1] = bends[1], bends[-2]
    for j in range(count - 1):
        spans = quantiles[j, 3] - quantiles[j, 1] + quantiles[j + 1, 3] - quantiles[j + 1, 1]
        sigma = spans / (4 * _SIGMAS[3]) + 1e-300
        misses[j] = min(
            (bends[j] + bends[j + 1]) * (places[j + 1] - places[j]) ** 2 / (8 * sigma), 1.0
        )
    return misses


@kernel
def _seeds(places: Floats, quantiles: Floats, new_places: Floats) -> Floats:
    """First nodes for each new slice: its neighbours' quantiles, and one beyond on each side."""
    size = quantiles.shape[1]
    nodes = np.empty((len(new_places), size + 2))
    for i in range(len(new_places)):
        j = min(max(locate(places, new_places[i]), 0), len(places) - 2)
        along = (new_places[i] - places[j]) / (places[j + 1] - places[j])
        # Beyond the outer slices the ridge is taken to go straight on, at the same width.
        between, below, above = min(max(along, 0.0), 1.0), quantiles[j], quantiles[j + 1]
        onward = (along - between) * (above[size // 2] - below[size // 2])
        for k in range(size):
            node = below[k] + between * (above[k] - below[k]) + onward
            nodes[i, k + 1] = node + 1e-9 * k * (1 + abs(node))
        nodes[i, 0] = nodes[i, 1] + 1.2 * (nodes[i, 1] - nodes[i, 2])
        nodes[i, -1] = nodes[i, -2] + 1.2 * (nodes[i, -2] - nodes[i, -3])
    return nodes


@kernel
def _new_slices(slices: Slices, tolerance: float) -> tuple[Floats, Floats]:
    """The places where the integral across is in doubt or the ridge bends, and their nodes."""
    places, size = slices.places, len(_LEVELS)
    which, levels = np.empty(len(places) * size, dtype=np.int64), np.empty(len(places) * size)
    for i in range(len(which)):
        which[i], levels[i] = i // size, _LEVELS[i % size]
    quantiles = slice_quantiles(slices.x, slices.starts, slices.cells, which, levels)[0]
    quantiles = quantiles.reshape((len(places), size))
    whole, (allowed, log_errors, cells) = _across(slices)
    log_total, misses = allowed[0], _ridge_misses(places, quantiles)
    for j in range(len(misses)):
        # Samples lie on straight lines between slices, so a bend misplaces its share of them.
        misplaced = (cells[0, CELLS * (j + 1)] - cells[0, CELLS * j]) * misses[j] / 2
        log_errors[j] = np.maximum(log_errors[j], np.log(misplaced) + log_total)
    allowed[0] = log_total + math.log(tolerance) + ROUNDING * abs(log_total)
    new_places = new_nodes(places, slices.log_masses, whole, log_errors, allowed)[0]
    return new_places, _seeds(places, quantiles, new_places)


@kernel
def next_nodes(slices: Slices, tolerance: float) -> Floats:
    """Rows x and y of the nodes to add where an error exceeds `tolerance` of the whole."""
    allowed, best = np.empty(len(slices.places)), -math.inf
    for log_mass in slices.log_masses:
        best = max(best, log_mass)
    for j, log_mass in enumerate(slices.log_masses):
        # A slice far below the best need only be good enough to show the way to the peak.
        gap = min(best - log_mass, 1e300)
        slack = min(0.6 * gap, 6 + 0.02 * gap) + math.log(tolerance) + ROUNDING * abs(log_mass)
        allowed[j] = log_mass + slack if log_mass > -math.inf else -math.inf
    x, which, excess = new_nodes(slices.x, slices.h, slices.starts, slices.log_errors, allowed)
    places, seeds = np.empty(0), np.empty((0, 1))
    if len(slices.places) > 1 and excess < -math.log(tolerance):
        places, seeds = _new_slices(slices, tolerance)
    nodes = np.empty((2, len(x) + seeds.size))
    for i in range(len(x)):
        nodes[0, i], nodes[1, i] = x[i], slices.places[which[i]]
    for i in range(seeds.size):
        j, k = divmod(i, seeds.shape[1])
        nodes[0, len(x) + i], nodes[1, len(x) + i] = seeds[j, k], places[j]
    return nodes


@kernel
def carry(slices: Slices, across: Floats, along: Floats) -> tuple[Floats, Floats, Floats, float]:
    """Points of the unit square carried onto the posterior: x, y, the map's Jacobian, and ln Z."""
    which, places = np.zeros(len(across), dtype=np.int64), slices.places
    if len(places) == 1:
        x, stretch = slice_quantiles(slices.x, slices.starts, slices.cells, which, across)
        return x, across, stretch, slices.log_masses[0]
    whole, (log_total, _, cells) = _across(slices)
    y, stretch = slice_quantiles(places, whole, cells, which, across)
    for i in range(len(y)):
        which[i] = min(max(locate(places, y[i]), 0), len(places) - 2)
    x, below = slice_quantiles(slices.x, slices.starts, slices.cells, which, along)
    for i in range(len(y)):
        which[i] += 1
    x_above, above = slice_quantiles(slices.x, slices.starts, slices.cells, which, along)
    for i in range(len(y)):
        share = (y[i] - places[which[i] - 1]) / (places[which[i]] - places[which[i] - 1])
        x[i] += share * (x_above[i] - x[i])
        stretch[i] *= below[i] + share * (above[i] - below[i])
    return x, y, stretch, log_total[0]
