"""What samplers do with weighted points."""

import numpy as np

from lunfit_kernels.arrays import Floats, Integers


def resample(log_weights: Floats, size: int, rng: np.random.Generator) -> Integers:
    """Indices of an equal-weight sample, by systematic resampling."""
    cumulative = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.searchsorted(cumulative, (np.arange(size) + rng.random()) / size * cumulative[-1])


def tempering_step(log_weights: Floats, remaining: float) -> float:
    """The power of the weights, up to `remaining`, that halves the effective number of points."""
    from scipy.optimize import brentq  # slow to import, and a plain fit does without it

    relative = log_weights[log_weights > -np.inf] - log_weights.max()

    def excess(step: float) -> float:
        weights = np.exp(step * relative)
        return float(weights.sum() ** 2 / (weights @ weights) - len(weights) / 2)

    return remaining if excess(remaining) >= 0 else brentq(excess, 0, remaining, rtol=1e-3)
