"""What samplers do with weighted points."""

import numpy as np

from lunfit_kernels.arrays import Floats, Integers


def resample(log_weights: Floats, size: int, rng: np.random.Generator) -> Integers:
    """Indices of an equal-weight sample, by systematic resampling."""
    cumulative = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.searchsorted(cumulative, (np.arange(size) + rng.random()) / size * cumulative[-1])


def resample_rows(weights: Floats, size: int, rng: np.random.Generator) -> Integers:
    """As `resample`, for each row of weights. These are not logarithms, and each row sums to 1."""
    count, length = weights.shape
    rows = np.arange(count)[:, None]
    levels = rows + (np.arange(size) + rng.random((count, 1))) / size
    return np.clip(weights.cumsum().searchsorted(levels) - rows * length, 0, length - 1)


def effective_size(log_weights: Floats) -> float:
    """The number of equal weights that would give as small a variance: (Σ w)² / Σ w²."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def log_mean_exp(log_weights: Floats) -> float:
    """ln of the mean weight."""
    top = log_weights.max()
    return float(top + np.log(np.exp(log_weights - top).mean()))
