"""The steps of the sequential Monte Carlo sampler, each for a whole population of points.

Proposals come from a mixture q of Student's t distributions that is fitted to the population, so
they follow several modes and curved ridges. A move leaves q unchanged, and so is accepted with the
ratio of posterior / q at the new point to that at the old.

Points come as rows. Inside, they are columns, so that every inner loop runs over the population.
"""

import math
from typing import NamedTuple

import numpy as np

from lunfit_kernels.arrays import Floats, Integers
from lunfit_kernels.elementary import exp, log, sin
from lunfit_kernels.jit import inner_kernel, kernel

TAILS = 8.0  # the degrees of freedom of each component; heavy enough for a posterior's tails
_ITERATIONS = 5  # of expectation–maximisation; a rough fit is as good a proposal as an exact one
_FIRST_SIZE = 0.35  # of a component at the start, beside that of all points
# This share of the proposals is spread evenly over the components. A mode that holds few points
# at one power may hold most at the next, and the overall component leaves no point stranded.
_EVEN_SHARE = 0.4


class Mixture(NamedTuple):
    """Component k has the scale matrix L Lᵀ, where L = `factors[k]` is lower triangular."""

    weights: Floats
    means: Floats
    factors: Floats


@inner_kernel
def _fit_component(columns: Floats, weights: Floats, mixture: Mixture, k: int) -> bool:
    """Give component k the weighted mean and covariance. False if the points do not span one."""
    (size, count), mean, factor = columns.shape, mixture.means[k], mixture.factors[k]
    total = squares = 1e-300
    for i in range(count):
        total, squares = total + weights[i], squares + weights[i] ** 2
    mixture.weights[k] = total
    for a in range(size):
        first = 0.0
        for i in range(count):
            first += weights[i] * columns[a, i]
        mean[a] = first / total
        for b in range(a + 1):
            second = 0.0
            for i in range(count):
                second += weights[i] * (columns[a, i] - mean[a]) * (columns[b, i] - mean[b])
            # Cholesky's factorisation, row by row. The diagonal is raised to keep it above 0.
            rest = second / total * (1 + 1e-10 * (a == b))
            for c in range(b):
                rest -= factor[a, c] * factor[b, c]
            least = 1e-12 * (1 + abs(mean[a]))
            factor[a, b] = math.sqrt(max(rest, least**2)) if a == b else rest / factor[b, b]
    return total * total > 2 * (size + 1) * squares


@inner_kernel
def _densities(
    columns: Floats, mixture: Mixture, distances: Floats, shares: Floats, work: Floats
) -> None:
    """Fill each component's squared distance and share of q at each point; and `work[0]`, ln q."""
    (size, count), components = columns.shape, len(mixture.weights)
    power = (TAILS + size) / 2
    height = math.lgamma(power) - math.lgamma(TAILS / 2) - size / 2 * math.log(TAILS * math.pi)
    for k in range(components):
        factor, constant = mixture.factors[k], height + math.log(mixture.weights[k])
        for i in range(count):
            distances[k, i] = 0.0
        for a in range(size):
            for i in range(count):
                work[a, i] = columns[a, i] - mixture.means[k, a]
            for b in range(a):
                entry = factor[a, b]
                for i in range(count):
                    work[a, i] -= entry * work[b, i]
            entry = 1 / factor[a, a]
            for i in range(count):
                work[a, i] *= entry
                distances[k, i] += work[a, i] ** 2
            constant += math.log(entry)
        for i in range(count):
            shares[k, i] = constant - power * log(1 + distances[k, i] / TAILS)
    for i in range(count):
        work[0, i], work[1, i] = shares[0, i], 0.0
    for k in range(1, components):
        for i in range(count):
            work[0, i] = max(work[0, i], shares[k, i])
    for k in range(components):
        for i in range(count):
            shares[k, i] = exp(shares[k, i] - work[0, i])
            work[1, i] += shares[k, i]
    for k in range(components):
        for i in range(count):
            shares[k, i] /= work[1, i]
    for i in range(count):
        work[0, i] += log(work[1, i])


@kernel
def _spread_centres(columns: Floats, weights: Floats, factor: Floats, uniforms: Floats) -> Integers:
    """Points that are likely to lie far from each other, and so in different modes (k-means++)."""
    (size, count), centres = columns.shape, np.empty(len(uniforms), np.int64)
    nearest = np.full(count, 1e30)
    for k in range(len(uniforms)):
        total = 0.0
        for i in range(count):
            total += weights[i] * nearest[i]
        chosen, below = 0, weights[0] * nearest[0]
        while chosen < count - 1 and below < uniforms[k] * total:
            chosen += 1
            below += weights[chosen] * nearest[chosen]
        centres[k] = chosen
        for i in range(count):
            distance = 0.0
            for a in range(size):
                distance += ((columns[a, i] - columns[a, chosen]) / factor[a, a]) ** 2
            nearest[i] = min(nearest[i], distance)
    return centres


@kernel
def fit_mixture(columns: Floats, weights: Floats, uniforms: Floats, best: int) -> Mixture:
    """The mixture for weighted points. Component 0 spans them all.

    There is one more for each of the `uniforms`, which choose where they start. The last is not
    fitted, but put at the point `best`, which may be the only one in a narrow mode.
    """
    (size, count), components = columns.shape, len(uniforms) + 1
    mixture = Mixture(
        np.ones(components), np.empty((components, size)), np.zeros((components, size, size))
    )
    _fit_component(columns, weights, mixture, 0)
    total, work = mixture.weights[0], np.empty((size + 1, count))
    distances, shares = np.empty((components, count)), np.empty((components, count))
    centres = _spread_centres(columns, weights, mixture.factors[0], uniforms)
    for k in range(max(len(centres) - 1, 0), len(centres)):
        centres[k] = best
    for iteration in range(_ITERATIONS + 1 if components > 1 else 0):
        for k in range(1, components):
            for i in range(count if iteration else 0):
                shares[k, i] *= weights[i]
            fitted = iteration > 0 and k < components - 1
            if not (fitted and _fit_component(columns, shares[k], mixture, k)):
                # A component starts, or starts again, as a smaller copy of the overall one.
                mixture.weights[k] = total * (1 if iteration == 0 and k < components - 1 else 0.01)
                for a in range(size):
                    mixture.means[k, a] = columns[a, centres[k - 1]]
                    for b in range(a + 1):
                        mixture.factors[k, a, b] = _FIRST_SIZE * mixture.factors[0, a, b]
        mixture.weights[0] = total * 1e-6
        if iteration < _ITERATIONS:
            _densities(columns, mixture, distances, shares, work)
    total = 0.0
    for k in range(components):
        total += mixture.weights[k]
    for k in range(components):
        mixture.weights[k] = (1 - _EVEN_SHARE) * mixture.weights[
            k
        ] / total + _EVEN_SHARE / components
    return mixture


@kernel
def standard_normals(uniforms: Floats) -> Floats:
    """A normal number for each of an even count of uniform ones in [0, 1) (Box & Muller 1958).

    NumPy makes its own one at a time, which would be the largest cost of a move.
    """
    half, normals = len(uniforms) // 2, np.empty(len(uniforms))
    for i in range(half):
        j = np.uintp(half + i)
        radius = math.sqrt(abs(2 * log(1 - uniforms[i])))
        half_angle = math.pi * (uniforms[j] - 0.5)
        sine, cosine = sin(half_angle), sin(math.pi / 2 - abs(half_angle))
        normals[i], normals[j] = 2 * radius * sine * cosine, radius * (1 - 2 * sine * sine)
    return normals


@kernel
def propose(
    points: Floats,
    mixture: Mixture,
    steps: Floats,
    normals: Floats,
    uniforms: Floats,
    chi_squares: Floats,
    proposals: Floats,
    log_q: Floats,
) -> None:
    """Fill `proposals`; and `log_q`, as (points, 2), at each old point and each new one.

    A step of 1 is a fresh draw from q, and takes a χ² of `TAILS` degrees of freedom. A step β < 1
    keeps √(1 − β²) of the offset from one component's mean, and takes a χ² of as many more as
    there are dimensions: the Crank–Nicolson move for a t distribution. `normals` are columns.
    """
    (count, size), components = points.shape, len(mixture.weights)
    columns, work = np.empty((size, count)), np.empty((size + 1, count))
    distances, shares = np.empty((components, count)), np.empty((components, count))
    for i in range(count):
        for a in range(size):
            columns[a, i] = points[i, a]
    _densities(columns, mixture, distances, shares, work)
    chosen, kept, scale = np.empty(count, np.int64), np.empty(count), np.empty(count)
    for i in range(count):
        k, below, fresh = -1, 0.0, steps[i] >= 1
        while k < components - 1 and below <= uniforms[i]:
            k += 1
            below += mixture.weights[k] if fresh else shares[k, i]
        spread = (TAILS if fresh else TAILS + distances[k, i]) / chi_squares[i]
        chosen[i], kept[i], scale[i] = k, math.sqrt(1 - steps[i] ** 2), steps[i] * math.sqrt(spread)
        log_q[i, 0] = work[0, i]
    for k in range(components):
        for a in range(size):
            mean = mixture.means[k, a]
            for i in range(count):
                work[0, i] = 0.0
            for b in range(a + 1):
                entry = mixture.factors[k, a, b]
                for i in range(count):
                    work[0, i] += entry * normals[b, i]
            for i in range(count):
                moved = mean + kept[i] * (columns[a, i] - mean) + scale[i] * work[0, i]
                columns[a, i] = moved if chosen[i] == k else columns[a, i]
    _densities(columns, mixture, distances, shares, work)
    for i in range(count):
        log_q[i, 1] = work[0, i]
        for a in range(size):
            proposals[i, a] = columns[a, i]


@kernel
def accept(
    state: Floats,
    proposed: Floats,
    log_q: Floats,
    power: float,
    exponentials: Floats,
    steps: Floats,
    memory: Floats,
) -> tuple[float, float]:
    """The Metropolis–Hastings decision. Returns the share accepted, and the mean of `memory`.

    Accepted rows of `proposed` are copied into `state`. A row starts with the ln density at the
    power 0 and the ln ratio by which that changes up to the power 1. `exponentials` are −ln of
    uniform numbers. `memory` is each point's correlation with its start, which a step lowers.
    """
    accepted = remembered = 0.0
    for i in range(len(state)):
        gain = proposed[i, 0] - state[i, 0] + power * (proposed[i, 1] - state[i, 1])
        if gain + log_q[i, 0] - log_q[i, 1] > -exponentials[i]:
            for a in range(state.shape[1]):
                state[i, a] = proposed[i, a]
            memory[i] *= math.sqrt(1 - steps[i] ** 2)
            accepted += 1
        remembered += memory[i]
    return accepted / len(state), remembered / len(state)


@kernel
def tempering_step(log_ratios: Floats, remaining: float, kept_share: float) -> float:
    """The power of the ratios, up to `remaining`, that keeps this share of the effective points."""
    top, possible = -math.inf, 0
    for value in log_ratios:
        top, possible = max(top, value), possible + (value > -math.inf)
    low, high, log_step = -700.0, math.log(remaining), math.log(remaining)
    for bisection in range(18):
        step, total, squares = math.exp(log_step), 0.0, 0.0
        for i in range(len(log_ratios)):
            weight = exp(step * (log_ratios[i] - top))
            total, squares = total + weight, squares + weight * weight
        if total * total < kept_share * possible * squares:
            high = log_step
        elif bisection == 0:
            return remaining
        else:
            low = log_step
        log_step = (low + high) / 2
    return math.exp(log_step)
