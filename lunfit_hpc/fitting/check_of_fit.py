"""The check of fit: a posterior predictive p-value for the pulses' distribution."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc, xlogy

from lunfit_hpc.likelihood.likelihood import Likelihood
from lunfit_kernels.arrays import Floats

Table = tuple[Floats, Floats]  # each cell's chance as (θ, cells), and its pulses


def p_value(likelihood: Likelihood, thetas: Floats, excesses: Floats) -> float:
    """The chance that pulses drawn from the model fit it worse than the real ones, given n > 0.

    It is averaged over the posterior samples `thetas`. The discrepancy is the G statistic, which
    follows χ² for drawn pulses, so none need be drawn. An error in the selection adds to G, and
    `excesses` holds the `excess` of each replica, or a 0 if the selection is exact.
    """
    tables = cells(likelihood, thetas)
    freedom = sum(len(counts) - 1 for _, counts in tables)
    if freedom == 0:
        return 1.0
    statistic = sum(g_statistic(*table) for table in tables)
    # Under each replica G is a non-central χ². A scaled χ² with the mean and the variance of their
    # mixture stands in for it.
    mean = freedom + excesses.mean()
    variance = 2 * freedom + 4 * excesses.mean() + max(excesses.var(), excesses.mean() ** 2)
    scaled = np.maximum(statistic, 0) * 2 * mean / variance
    return float(chdtrc(2 * mean**2 / variance, scaled).mean())


def excess(best: Sequence[Table], other: Sequence[Table]) -> Floats:
    """The G of the best fit, if the counts were just those that another fit expects.

    Each is a list of `cells`. If the other's chances have a leading axis, so has the answer.
    """
    statistics = [
        g_statistic(_mean_shares(chances), counts.sum() * _mean_shares(other_chances))
        for (chances, counts), (other_chances, _) in zip(best, other, strict=True)
    ]
    return np.sum(statistics, axis=0)


def g_statistic(fractions: Floats, counts: Floats) -> Floats:
    """G = 2 Σ m ln(m / expected), with Bartlett's correction, for each row of cell fractions.

    It follows χ² for counts m in fixed cells. The probabilities between chosen order statistics
    are Dirichlet, with the gaps m as parameters, so it does for those too, even where m is 1.
    """
    total = counts.sum(axis=-1, keepdims=True)
    expected = total * fractions / fractions.sum(axis=-1, keepdims=True)
    statistic = 2 * xlogy(counts, counts / np.maximum(expected, 1e-300)).sum(axis=-1)
    bias = (1 / np.maximum(counts, 1)).sum(axis=-1) - 1 / total[..., 0]
    return statistic / (1 + bias / (6 * max(counts.shape[-1] - 1, 1)))


def residuals(fractions: Floats, counts: Floats) -> Floats:
    """Each cell's Poisson residual in σ, for each row of cell fractions."""
    expected = counts.sum() * fractions / (fractions.sum(axis=1, keepdims=True) + 1e-300) + 1e-300
    return poisson_residuals(counts, expected)


def poisson_residuals(counts: np.ndarray, expected: Floats) -> Floats:
    """The deviance residuals in σ, which stay fair where few pulses are expected."""
    half = expected - counts + xlogy(counts, counts / expected)
    return np.sign(counts - expected) * np.sqrt(2 * np.maximum(half, 0))


def cells(likelihood: Likelihood, thetas: Floats) -> list[Table]:
    """Chances and counts: for the bins within each group, and for a steady source's groups."""
    model, groups = likelihood.model, likelihood.groups
    tables = [group.check_cells(model, thetas) for group in groups if len(group.brightness)]
    if len(groups) > 1 and likelihood.steady:
        chances = [group.share * group.integrate(model, thetas)[1] for group in groups]
        counts = np.array([len(group.brightness) for group in groups], dtype=float)
        tables.append((np.column_stack(chances), counts))
    return tables


def _mean_shares(fractions: Floats) -> Floats:
    return (fractions / fractions.sum(axis=-1, keepdims=True)).mean(axis=-2)
