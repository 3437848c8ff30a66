"""Sequential Monte Carlo for a likelihood that takes a whole population of points at once.

The mixture's five parameters are too many for quadrature, and one vectorised call for a thousand
points is far cheaper than dynesty's thousand calls. The prior is a standard normal throughout.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from lunfit_hpc.engines.weights import resample, tempering_step
from lunfit_kernels.arrays import Floats

_PARTICLES = 1000
_MOVES = 4  # at each temperature
_KEPT_ROUNDS = 6  # of the population, at the end
_TAILS = 5  # degrees of freedom of the independent proposal

LogLikelihood = Callable[[Floats], Floats]


def sample_posterior(
    log_likelihood: LogLikelihood, dimensions: int, rng: np.random.Generator
) -> tuple[Floats, float]:
    """Equal-weight posterior points, and the ln evidence."""
    points = rng.standard_normal((_PARTICLES, dimensions))
    values = log_likelihood(points)
    power = log_evidence = 0.0
    while power < 1:
        step = tempering_step(values, 1 - power)
        power = 1.0 if step == 1 - power else power + step
        log_evidence += logsumexp(step * values) - np.log(_PARTICLES)
        chosen = resample(step * values, _PARTICLES, rng)
        points, values = points[chosen], values[chosen]
        _move(log_likelihood, points, values, power, rng)
    rounds = []
    for _ in range(_KEPT_ROUNDS):
        _move(log_likelihood, points, values, 1.0, rng)
        rounds.append(points.copy())
    return np.concatenate(rounds), float(log_evidence)


def _move(
    log_likelihood: LogLikelihood,
    points: Floats,
    values: Floats,
    power: float,
    rng: np.random.Generator,
) -> None:
    """Metropolis steps in place. Independent ones mix fast; differential ones follow a ridge."""
    for move in range(_MOVES):
        proposed, log_ratio = (_differential if move % 2 else _independent)(points, rng)
        new_values = log_likelihood(proposed)
        log_ratio += power * (new_values - values) + 0.5 * (points**2 - proposed**2).sum(axis=1)
        accepted = -rng.exponential(size=_PARTICLES) < log_ratio
        points[accepted], values[accepted] = proposed[accepted], new_values[accepted]


def _independent(points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Draws from a Student's t fitted to the population, and the ln ratio of its densities."""
    dimensions, centre = points.shape[1], points.mean(axis=0)
    factor = np.linalg.cholesky(np.cov(points.T) + 1e-14 * np.eye(dimensions))
    old = np.linalg.solve(factor, (points - centre).T).T
    new = rng.standard_normal(points.shape) / np.sqrt(rng.chisquare(_TAILS, (len(old), 1)) / _TAILS)
    ratio = (_TAILS + (new**2).sum(axis=1)) / (_TAILS + (old**2).sum(axis=1))
    return centre + new @ factor.T, (_TAILS + dimensions) / 2 * np.log(ratio)


def _differential(points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Steps along the difference of two other points, at a range of scales."""
    scale = 10 ** rng.uniform(-1.2, 0, (len(points), 1))
    jumps = scale * (rng.permutation(points) - rng.permutation(points))
    return points + jumps, np.zeros(len(points))
