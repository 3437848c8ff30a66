"""Deterministic quadrature for posteriors in up to two dimensions.

The posterior is integrated along slices in the first parameter, and their integrals along the
second. Nodes go wherever mass could hide, so a narrow peak, a curved ridge, a cliff and a second
mode are all followed. The slices then carry a lattice onto the posterior, which gives equal-weight
samples. The posterior is evaluated at those, and that is an independent check of the whole.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from lunfit_hpc.engines.smc import carrier
from lunfit_hpc.engines.target import NotConverged, Solution, Target, ZeroLikelihood
from lunfit_kernels.arrays import Floats, Integers
from lunfit_kernels.slices import (
    RIDGE_SIGMAS,
    integrate_slices,
    new_nodes,
    ridge_misses,
    seed_slices,
    slice_quantiles,
)

MAX_DIMENSIONS = 2
_FIBONACCI = (21, 34, 55, 89, 144, 233, 377, 610, 987, 1597)  # the sizes of the best 2-D lattices
SAMPLES = _FIBONACCI[-1]
# A posterior usually needs a few thousand nodes. Beyond these limits a sampler is the better tool.
_MAX_NODES, _MAX_ROUNDS = 60_000, 120
# The error allowed in each interval, as a share of the evidence. They are tried in turn.
_TOLERANCES = (2e-3, 2e-4, 2e-5)
_NEARBY_TOLERANCE = 1e-2  # for a similar posterior, of which only samples are wanted
# The answer is accepted when the lattice confirms the evidence to the first, and the mean
# deviation of its points' weights is below the second, so that they may be taken as equal.
_EVIDENCE_ERROR, _WEIGHT_SCATTER = 0.008, 0.04
_ROUNDING = 1e-10  # the relative precision of h, which matters only for a hopeless model
_NEGLIGIBLE = 16  # a node this far below the best in h holds none of the posterior
_FIRST_LEVELS = ndtr([-2.6, -1.5, -0.8, -0.35, 0.0, 0.35, 0.8, 1.5, 2.6])  # quantiles of the prior
_RIDGE_LEVELS = ndtr(RIDGE_SIGMAS)


@dataclass
class _Slices:
    """Nodes sorted by y and then by x, with h = ln(prior × likelihood). In one dimension y is 0."""

    target: Target
    x: Floats
    y: Floats
    h: Floats

    @classmethod
    def at(cls, target: Target, x: Floats, y: Floats) -> "_Slices":
        slices = cls(target, np.empty(0), np.empty(0), np.empty(0))
        slices._add(x, y)
        return slices

    def _log_posterior(self, x: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
        points = np.array((x, y)[: self.target.dimensions]).T
        log_likelihood, derived = self.target.evaluate(points)
        return log_likelihood + self.target.log_prior(points), points, derived

    def _add(self, x: Floats, y: Floats) -> None:
        h = np.concatenate((self.h, self._log_posterior(x, y)[0]))
        x, y = np.concatenate((self.x, x)), np.concatenate((self.y, y))
        order = np.lexsort((x, y))
        self.x, self.y, self.h = x[order], y[order], h[order]
        self.starts = np.concatenate(([0], np.flatnonzero(self.y[1:] != self.y[:-1]) + 1, [len(y)]))
        self.log_masses, self.log_errors, self.cells = integrate_slices(self.x, self.h, self.starts)
        self.places = self.y[self.starts[:-1]]

    def refine(self, tolerance: float) -> None:
        """Add nodes until no interval's error exceeds `tolerance` of the whole."""
        for _ in range(_MAX_ROUNDS):
            if len(self.x) > _MAX_NODES or self.log_masses.max() == -math.inf:
                break
            # A slice far below the best need only be good enough to show the way to the peak.
            gap = np.minimum(self.log_masses.max() - self.log_masses, 1e300)
            slack = np.minimum(0.6 * gap, 6 + 0.02 * gap) + math.log(tolerance)
            allowed = self.log_masses + slack + _ROUNDING * np.abs(self.log_masses)
            allowed[self.log_masses == -math.inf] = -math.inf
            x, slices, excess = new_nodes(self.x, self.h, self.starts, self.log_errors, allowed)
            y = self.places[slices]
            if len(self.places) > 1 and excess < -math.log(tolerance):
                more_x, more_y = self._new_slices(tolerance)
                x, y = np.concatenate((x, more_x)), np.concatenate((y, more_y))
            if len(x) == 0:
                return
            self._add(x, y)
        raise NotConverged

    def _across(self) -> tuple[Integers, tuple[Floats, Floats, Floats]]:
        whole = np.array([0, len(self.places)])
        return whole, integrate_slices(self.places, self.log_masses, whole)

    def _quantiles(self, slices: Integers, levels: Floats) -> tuple[Floats, Floats]:
        return slice_quantiles(self.x, self.starts, self.cells, slices, levels)

    def _new_slices(self, tolerance: float) -> tuple[Floats, Floats]:
        """Slices where the integral across them is in doubt, or where the ridge bends."""
        places, count = self.places, len(self.places)
        whole, (log_total, log_errors, cells) = self._across()
        slices, levels = np.divmod(np.arange(count * len(_RIDGE_LEVELS)), len(_RIDGE_LEVELS))
        quantiles = self._quantiles(slices, _RIDGE_LEVELS[levels])[0].reshape(count, -1)
        # Samples lie on straight lines between slices, so a bend misplaces its share of them.
        misplaced = (cells[1:, 0, 0] - cells[:-1, 0, 0]) * ridge_misses(places, quantiles) / 2
        log_errors[:-1] = np.maximum(log_errors[:-1], np.log(misplaced) + log_total)
        allowed = log_total + math.log(tolerance) + _ROUNDING * np.abs(log_total)
        y = new_nodes(places, self.log_masses, whole, log_errors, allowed)[0]
        x = seed_slices(places, quantiles, y)
        return x.ravel(), y.repeat(x.shape[1])

    def sample(self, across: Floats, along: Floats) -> tuple[Floats, Floats, Floats, float]:
        """The unit square's points carried over; their derived values and ln weights; and ln Z."""
        first = np.zeros(len(across), dtype=np.int64)
        if len(self.places) == 1:
            log_total = self.log_masses
            y, (x, stretch) = across, self._quantiles(first, across)
        else:
            whole, (log_total, _, cells) = self._across()
            y, stretch = slice_quantiles(self.places, whole, cells, first, across)
            lower = np.searchsorted(self.places[1:-1], y, side="right")
            share = (y - self.places[lower]) / (self.places[lower + 1] - self.places[lower])
            (x, below), (x_above, above) = (self._quantiles(j, along) for j in (lower, lower + 1))
            x += share * (x_above - x)
            stretch *= below + share * (above - below)
        h, points, derived = self._log_posterior(x, y)
        return points, derived, h + np.log(stretch), float(log_total[0])

    def nearby(self, target: Target, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Samples of a similar posterior, from slices that start at these ones' nodes."""
        # Shifted at random, so that the samples of many posteriors together reach their tails.
        across, along = _lattice(size)
        shifts = (rng.random(2) - 0.5) * 0.999 / len(across)
        with np.errstate(all="ignore"):
            try:
                slices = _Slices.at(target, *self._skeleton)
                slices.refine(_NEARBY_TOLERANCE)
                return _possible(*slices.sample(across + shifts[0], along + shifts[1])[:3])
            except NotConverged:
                own = _possible(*self.sample(*_lattice(SAMPLES))[:3])[0]
                return carrier(self.target, own)(target, len(across), rng)

    @functools.cached_property
    def _skeleton(self) -> tuple[Floats, Floats]:
        """The nodes that hold or border the mass, in the slices that do."""

        def or_neighbours(chosen: np.ndarray) -> np.ndarray:
            return np.convolve(chosen, np.ones(3))[1:-1] > 0

        sizes, firsts = np.diff(self.starts), self.starts[:-1]
        kept = np.repeat(
            or_neighbours(self.log_masses > self.log_masses.max() - _NEGLIGIBLE), sizes
        )
        kept &= or_neighbours(
            self.h > np.repeat(np.maximum.reduceat(self.h, firsts), sizes) - _NEGLIGIBLE
        )
        enough = np.add.reduceat(kept, firsts, dtype=int) >= 3
        kept = kept & np.repeat(enough, sizes) | (enough.sum() < min(3, len(sizes)))
        return self.x[kept], self.y[kept]


@functools.cache
def _lattice(size: int) -> tuple[Floats, Floats]:
    """The smallest Fibonacci lattice of at least `size` points in the unit square."""
    i = next((i for i, count in enumerate(_FIBONACCI) if i and count >= size), -1)
    count, steps = _FIBONACCI[i], np.arange(_FIBONACCI[i])
    return (steps + 0.5) / count, ((steps * _FIBONACCI[i - 1] + count // 3) % count + 0.5) / count


def _possible(points: Floats, derived: Floats, log_weights: Floats) -> tuple[Floats, Floats]:
    """Near a cliff a few samples may fall over it; a neighbour stands in for each."""
    if log_weights.min() > log_weights.max() - 10:
        return points, derived
    kept = np.flatnonzero(log_weights > np.median(log_weights) - 10)
    if len(kept) == 0:
        raise NotConverged
    rows = kept[np.minimum(np.searchsorted(kept, np.arange(len(points))), len(kept) - 1)]
    return points[rows], derived[rows]


def _first_slices(target: Target) -> _Slices:
    """A grid over the prior, finer and wider until it meets the posterior."""
    for levels in (_FIRST_LEVELS, ndtr(np.linspace(-7, 7, 57))):
        axes = target.from_cube(np.tile(levels[:, None], target.dimensions)).T
        y = axes[1] if len(axes) > 1 else np.zeros(1)
        slices = _Slices.at(target, np.tile(axes[0], len(y)), np.repeat(y, len(levels)))
        if slices.log_masses.max() > -math.inf:
            return slices
    raise NotConverged


def integrate(target: Target) -> Solution:
    """The evidence and samples of a posterior with at most two free parameters."""
    if target.dimensions == 0:
        return _without_parameters(target)
    with np.errstate(all="ignore"):
        slices = _first_slices(target)
        for tolerance in _TOLERANCES:
            slices.refine(tolerance)
            points, derived, log_weights, log_evidence = slices.sample(*_lattice(SAMPLES))
            if (rounding := _ROUNDING * abs(log_evidence)) > 0.1:
                return Solution(
                    "quadrature", log_evidence, 10 * rounding, points, derived, slices.nearby
                )
            weights = np.exp(log_weights - log_evidence)
            mean = float(weights.mean())
            error = math.hypot(mean - 1, float(weights.std()) / math.sqrt(len(weights)))
            if error < _EVIDENCE_ERROR and np.abs(weights - mean).mean() < _WEIGHT_SCATTER:
                samples = _possible(points, derived, log_weights)
                log_evidence += math.log(mean)
                return Solution("quadrature", log_evidence, error, *samples, slices.nearby)
    raise NotConverged


def _without_parameters(target: Target) -> Solution:
    def repeated(target: Target, size: int, rng: object = None) -> tuple[Floats, Floats]:
        return np.empty((size, 0)), np.repeat(target.evaluate(np.empty((1, 0)))[1], size)

    log_evidence = float(target.evaluate(np.empty((1, 0)))[0][0])
    if log_evidence == -math.inf:
        raise ZeroLikelihood
    return Solution("quadrature", log_evidence, 0.0, *repeated(target, SAMPLES), repeated)
