"""Deterministic quadrature for posteriors in up to two dimensions.

The posterior is integrated along slices in the first parameter, and their integrals along the
second. Nodes go wherever mass could hide, so a narrow peak, a curved ridge, a cliff and a second
mode are all followed. The slices then carry a lattice onto the posterior, which gives equal-weight
samples. The posterior is evaluated at those, and that is an independent check of the whole.
"""

import functools
import math

import numpy as np
from scipy.special import ndtr

from lunfit_hpc.engines.smc import carrier
from lunfit_hpc.engines.target import NotConverged, Solution, Target, ZeroLikelihood
from lunfit_kernels import ridge
from lunfit_kernels.arrays import Floats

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
_NEGLIGIBLE = 16  # a node this far below the best in h holds none of the posterior
_FIRST_LEVELS = ndtr([-2.6, -1.5, -0.8, -0.35, 0.0, 0.35, 0.8, 1.5, 2.6])  # quantiles of the prior


class _Slices:
    """The nodes at which a posterior has been evaluated. In one dimension their y is 0."""

    def __init__(self, target: Target, x: Floats, y: Floats) -> None:
        self.target = target
        self._keep(np.array((x, y, self._log_posterior(np.array((x, y)))[0])))

    def _log_posterior(self, nodes: Floats) -> tuple[Floats, Floats, Floats]:
        points = nodes[: self.target.dimensions].T
        log_likelihood, derived = self.target.evaluate(points)
        return log_likelihood + self.target.log_prior(points), points, derived

    def _keep(self, table: Floats) -> None:
        """The rows of `table` are x, y and h."""
        x, y, h = table
        self.nodes = ridge.Slices(*ridge.sorted_slices(x, y, h, np.lexsort((x, y))))
        self._table = table

    @property
    def is_empty(self) -> bool:
        """Whether the posterior was 0 at every node."""
        return bool(self.nodes.log_masses.max() == -math.inf)

    def refine(self, tolerance: float) -> None:
        """Add nodes until no interval's error exceeds `tolerance` of the whole."""
        for _ in range(_MAX_ROUNDS):
            if len(self.nodes.x) > _MAX_NODES or self.is_empty:
                break
            new = ridge.next_nodes(self.nodes, tolerance)
            if new.size == 0:
                return
            new = np.concatenate((new, self._log_posterior(new)[0][None]))
            self._keep(np.concatenate((self._table, new), axis=1))
        raise NotConverged

    def sample(self, across: Floats, along: Floats) -> tuple[Floats, Floats, Floats, float]:
        """The unit square's points carried over; their derived values and ln weights; and ln Z."""
        x, y, stretch, log_total = ridge.carry(self.nodes, across, along)
        h, points, derived = self._log_posterior(np.array((x, y)))
        return points, derived, h + np.log(stretch), log_total

    def nearby(self, target: Target, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Samples of a similar posterior, from slices that start at these ones' nodes."""
        # Shifted at random, so that the samples of many posteriors together reach their tails.
        across, along = _lattice(size)
        shifts = (rng.random(2) - 0.5) * 0.999 / len(across)
        with np.errstate(all="ignore"):
            try:
                slices = _Slices(target, *self._skeleton)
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

        x, y, h, starts, _, log_masses, *_ = self.nodes
        sizes, firsts = np.diff(starts), starts[:-1]
        kept = np.repeat(or_neighbours(log_masses > log_masses.max() - _NEGLIGIBLE), sizes)
        kept &= or_neighbours(h > np.repeat(np.maximum.reduceat(h, firsts), sizes) - _NEGLIGIBLE)
        enough = np.add.reduceat(kept, firsts, dtype=int) >= 3
        kept = kept & np.repeat(enough, sizes) | (enough.sum() < min(3, len(sizes)))
        return x[kept], y[kept]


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
        slices = _Slices(target, np.tile(axes[0], len(y)), np.repeat(y, len(levels)))
        if not slices.is_empty:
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
            if (rounding := ridge.ROUNDING * abs(log_evidence)) > 0.1:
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
