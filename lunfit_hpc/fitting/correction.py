"""How many pulses are measured above a brightness, for each one that is truly brighter.

The selection loses some, and noise lifts more over the line than it drops under it. Both depend on
the luminosity function near that brightness, so a smooth one is fitted to the same pulses: a power
law whose slope wanders, as a random walk, in u = ln(t / X). It does not depend on the models of a
fit. Where the selection is complete and there is no noise, the correction is 1 for any shape.
"""

import math
from dataclasses import dataclass

import numpy as np

from lunfit_hpc.likelihood.bright import BrightPulses
from lunfit_hpc.likelihood.rules import gauss_rule
from lunfit_kernels.arrays import Floats

# The priors are in units of the spread of the pulses' ln s: the σ of the slope at the faintest, and
# the variance that the slope gains over one spread.
_SLOPE_SCATTER, _BENDING = 1.5, 0.3
_KNOTS_BELOW = 3
_MOST_STEPS, _SETTLED = 40, 0.01  # the search ends when ln(posterior) would rise by less than this


@dataclass(frozen=True, eq=False)
class Correction:
    """The pulses measured in each pool's bins, for each that is emitted above X in all the time."""

    per_pool: Floats
    variance: float  # of ln(their sum), from the shape and from the selection's error
    pool_variance: float  # of ln(a pool's share of them), from the selection's error


def fit_correction(
    pulses: BrightPulses, matrix: Floats, replicas: Floats, steady: bool
) -> Correction:
    """The arguments are those of `fit_power_law`."""
    shape = _Shape.of(pulses)
    basis, counts = shape.basis(pulses.u), pulses.counts
    axis = None if steady else 1
    totals = counts.sum(axis=axis, keepdims=True).astype(float)

    def evaluate(weights: Floats) -> tuple[float, Floats, Floats, Floats]:
        """ln(posterior), G at the nodes, the bins' chances, and the counts expected."""
        density = np.exp(np.clip(basis @ weights, -300, 300))
        chances = (matrix @ density[..., None])[..., 0] + 1e-300
        shares = np.maximum(chances / chances.sum(axis=axis, keepdims=True), 1e-300)
        log_prior = -0.5 * shape.precisions @ (weights - shape.means) ** 2
        return float((counts * np.log(shares)).sum() + log_prior), density, chances, totals * shares

    # Fisher's scoring, with steps that are halved until they gain.
    weights, current = shape.means, evaluate(shape.means)
    for steps_left in reversed(range(_MOST_STEPS)):
        value, density, chances, expected = current
        slopes = matrix @ (density[..., None] * basis) / chances[..., None]
        scores = slopes - _mean(slopes, chances, (0, 1) if steady else 1)
        scores = scores.reshape(counts.size, -1)
        information = scores.T @ (expected.reshape(-1, 1) * scores) + np.diag(shape.precisions)
        gradient = counts.ravel() @ scores - shape.precisions * (weights - shape.means)
        step = np.linalg.solve(information, gradient)
        while (gain := step @ gradient / 2) >= _SETTLED:
            if (current := evaluate(weights + step))[0] > value:
                break
            step /= 2
        if not (gain >= _SETTLED and steps_left):
            break
        weights = weights + step

    # The pulses truly above X, on the panels of the most sensitive pool.
    panels = pulses.panels[pulses.starts.argmin()]
    unseen = np.linspace(0, max(pulses.starts.min(), 0), 9)[:-1]
    u, widths = gauss_rule(np.append(unseen, panels[panels >= max(pulses.starts.min(), 0)]))
    true_basis = shape.basis(u)
    true = widths * np.exp(np.clip(true_basis @ weights, -300, 300))
    sensitivity = _mean(slopes, chances, (0, 1)).ravel() - true @ true_basis / true.sum()
    influence = np.linalg.solve(information, sensitivity)

    per_pool, variance, pool_variance = chances.sum(axis=1), float(sensitivity @ influence), 0.0
    if len(replicas):
        others = (replicas @ density[..., None])[..., 0] + 1e-300
        # Each expects more pulses or fewer, and the shape would bend to undo its other change.
        moved = totals * others / others.sum(axis=(1, 2) if steady else 2, keepdims=True) - expected
        change = np.log(others.sum(axis=(1, 2)) / chances.sum())
        shifts = change - moved.reshape(len(others), -1) @ (scores @ influence)
        variance += float(np.mean(shifts**2))
        pool_shifts = np.log(others.sum(axis=2) / per_pool) - change[:, None]
        pool_variance = float(np.mean(pool_shifts**2 @ per_pool) / per_pool.sum())
    return Correction(per_pool / true.sum(), variance, pool_variance)


def _mean(slopes: Floats, chances: Floats, axis: int | tuple[int, int]) -> Floats:
    weights = chances[..., None]
    return (weights * slopes).sum(axis, keepdims=True) / weights.sum(axis, keepdims=True)


@dataclass(frozen=True, eq=False)
class _Shape:
    """ln G(u): a straight line, and a rounded bend at each knot that acts away from `origin`."""

    origin: float
    knots: Floats
    widths: Floats  # of the bends; negative for those that act on fainter pulses
    means: Floats  # of the priors of the slope and of its change at each knot
    precisions: Floats

    @classmethod
    def of(cls, pulses: BrightPulses) -> "_Shape":
        excess, origin = pulses.excess, float(pulses.starts.min())
        squares = len(excess) * excess.var() if len(excess) else 0.0
        # A power law's spread is its mean excess, which counts as one pulse more.
        spread = math.sqrt((squares + pulses.mean_excess**2) / (len(excess) + 1))
        below = np.linspace(-max(origin, spread), 0, _KNOTS_BELOW + 1)[:-1]
        ends = origin + np.append(below, pulses.steps[::2])
        knots, gaps = (ends[1:] + ends[:-1]) / 2, np.diff(ends)
        means = np.append(-1 / pulses.mean_excess, np.zeros(len(knots)))
        variances = np.append((_SLOPE_SCATTER / spread) ** 2, _BENDING * gaps / spread**3)
        return cls(origin, knots, np.sign(knots - origin) * gaps / 3, means, 1 / variances)

    def basis(self, u: Floats) -> Floats:
        """The line and the bends, along a new last axis."""
        bends = np.abs(self.widths) * np.logaddexp(0, (u[..., None] - self.knots) / self.widths)
        return np.concatenate((u[..., None] - self.origin, bends), axis=-1)
