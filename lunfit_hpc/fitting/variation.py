"""Whether the source's rate differs between groups, and what that adds to the mean rate's error."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, gammaln, ndtri, stdtrit

from lunfit_hpc.fitting.correction import fit_correction
from lunfit_hpc.likelihood import bright
from lunfit_hpc.likelihood.dataset import Dataset
from lunfit_hpc.results.intervals import QUANTILES
from lunfit_hpc.results.rates import RateVariation
from lunfit_kernels.arrays import Floats, Integers

_VARIANCES = np.append(1e-8, np.geomspace(1e-4, 1e3, 29))  # of the groups' rates, over the mean²
# The pulses expected under different selections rest on a fitted shape, and are good to this.
_BETWEEN_POOLS = 0.02
# The skewness matters where a few nights may have missed the active ones. Once the scatter is as
# large as this, in the relative variance of the mean, such nights have been seen.
_MOST_SKEW_VARIANCE = 0.15


@dataclass(frozen=True, eq=False)
class GroupCounts:
    """Each group's pulses, beside those that a steady source would give it. The totals agree."""

    found: Integers
    expected: Floats
    least_variance: float = 0.0  # of found / expected, that the selections' errors account for

    @classmethod
    def of(cls, dataset: Dataset, fixed_selection: bool, fit_widths: bool) -> "GroupCounts | None":
        """Count each group's pulses. None without two groups and two pulses to compare."""
        if len(dataset.groups) < 2 or dataset.n_detected < 2:
            return None
        found, variance = dataset.group_counts, 0.0
        in_pools = np.bincount(dataset.pool_of_group, found)
        faintest = bright.faintest(dataset)
        # What each pool should see of pulses of unknown width is left to the check of fit.
        if len(dataset.pools) > 1 and faintest and not fit_widths:
            pulses = bright.BrightPulses.of(dataset, faintest)
            replicas = np.empty(0) if fixed_selection else pulses.replica_matrices(dataset)
            matrix = pulses.matrix(bright.responses(dataset))
            correction = fit_correction(pulses, matrix, replicas, True)
            found = np.bincount(dataset.group_of_pulse[pulses.chosen], minlength=len(found))
            in_pools = found.sum() * correction.per_pool / correction.per_pool.sum()
            variance = 2 * correction.pool_variance + _BETWEEN_POOLS**2
        expected = in_pools[dataset.pool_of_group] * dataset.shares_of_pool
        return cls(found, expected, variance) if found.sum() > 1 else None

    @cached_property
    def variation(self) -> RateVariation:
        """The test of a steady rate, and the scatter of the groups' rates."""
        scatter = math.sqrt((self._variance_of_mean() - 1 / self.found.sum()) * self._n_effective())
        return RateVariation(self._p_value(), scatter)

    def _p_value(self) -> float:
        """The likelihood ratio of rates that follow a gamma distribution, to a steady rate.

        The counts are then negative binomial. Unlike χ², the test holds where most groups expect
        less than one pulse. The last term allows for the mean having been fitted.
        """
        shape = 1 / (_VARIANCES[:, None] + self.least_variance)
        n, ratio = self.found[self.found > 0], self.expected / shape
        log_likelihood = (
            (gammaln(n + shape) - gammaln(shape) - n * np.log(shape)).sum(axis=1)
            - ((self.found + shape) * np.log1p(ratio)).sum(axis=1)
            - 0.5 * np.log((self.expected / (1 + ratio)).sum(axis=1))
        )
        gain = log_likelihood.max() - log_likelihood[0]
        # A variance cannot be negative, so half of all steady sources gain nothing.
        return float(chdtrc(1, 2 * gain) / 2) if gain > 0 else 1.0

    def widening(self) -> tuple[Floats, Floats]:
        """For each point of an interval of ln(mean rate): a square to add, and then a shift.

        The standard error is that of the groups' scatter, with Student's t for their number. Rates
        are skewed, and a few nights usually miss the most active ones, so the upper ends are moved
        up by Cornish and Fisher's term, for the skewness of a log-normal distribution.
        """
        if self.found.sum() < 2 or not self.variation.widens_errors:
            return np.zeros(len(QUANTILES)), np.zeros(len(QUANTILES))
        z, variance, poisson = ndtri(QUANTILES), self._variance_of_mean(), 1 / self.found.sum()
        t = stdtrit(max(self._n_effective() - 1, 1), QUANTILES)
        skew = (z**2 + 0.5) * min(variance - poisson, _MOST_SKEW_VARIANCE)
        return t**2 * variance - z**2 * poisson, np.where(z > 0, skew, 0.0)

    def _variance_of_mean(self) -> float:
        """Over the mean², and no less than Poisson's."""
        total = self.found.sum()
        # A long observation pulls the mean towards itself, which shrinks its own residual.
        squares = (self.found - self.expected) ** 2 / np.maximum(1 - self.expected / total, 1e-3)
        return float(min(max(squares.sum() / total**2, 1 / total), 1))

    def _n_effective(self) -> float:
        """The number of equal groups that would average the scatter as well."""
        return float(self.expected.sum() ** 2 / (self.expected @ self.expected))
