"""A model's posterior under each replica of the selection.

Most replicas move the posterior by less than its own width, so its samples are reweighted, by the
ratio of the two likelihoods that `BinnedReplicas` gives. For any other replica, and for a model
that those bins do not resolve, the engine finds the posterior again.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from lunfit_hpc.engines.target import Solution
from lunfit_hpc.engines.weights import resample_rows
from lunfit_hpc.fitting import check_of_fit
from lunfit_hpc.fitting.flexible_target import FlexibleTarget
from lunfit_hpc.fitting.solving import thinned
from lunfit_hpc.fitting.target import ModelTarget
from lunfit_hpc.likelihood.binned import shape_weight
from lunfit_hpc.likelihood.likelihood import Likelihood
from lunfit_hpc.likelihood.replicas import BinnedReplicas
from lunfit_hpc.selection.resampling import REPLICAS
from lunfit_kernels.arrays import Floats, Integers

# Under each replica. They are Fibonacci numbers, as the sizes of the quadrature's lattices are.
_SAMPLES, _CHECK_DRAWS = 89, 13
# The posterior's samples are dealt into this many parts, and each replica weighs only one of them.
_PARTS = 4
# Weights will do if they leave this share of the samples effective: a shift of up to 1.1 σ.
_LEAST_EFFECTIVE_SHARE = 0.3
# The bins resolve a model if, over its samples, their error has a smaller scatter than these.
_MOST_ERROR_IN_LOG_LIKELIHOOD, _MOST_ERROR_IN_LOG_FRACTION = 0.5, 0.02
_TRIAL_SAMPLES = 55


class UnderReplicas:
    """The posterior of `target`, which `solution` gives under the best selection.

    Its equal-weight samples are `thetas`, as (replicas, samples, parameters), and `fractions`.
    """

    def __init__(
        self,
        target: ModelTarget,
        solution: Solution,
        binned: BinnedReplicas | None,
        rng: np.random.Generator,
    ) -> None:
        self.target, self.solution = target, solution
        self._binned = binned if binned and self._is_resolved_by(binned) else None
        self.thetas = np.empty((REPLICAS, _SAMPLES, len(target.priors)))
        self.fractions = np.full((REPLICAS, _SAMPLES), np.nan)
        if self._binned:
            self._reweight(self._binned, rng)
        for i in np.flatnonzero(np.isnan(self.fractions[:, 0])):
            other = replace(target, likelihood=self._exact[i])
            x, self.fractions[i] = solution.nearby(other, _SAMPLES, rng)
            self.thetas[i] = target.thetas(x)

    def excesses(self, best: Floats) -> Floats:
        """What each replica adds to the check's G, beside samples of θ under the `best` one."""
        likelihood, model = self.target.likelihood, self.target.likelihood.model
        # Replicas come in mirrored pairs, so one of each tells as much as both.
        numbers = np.arange(0, REPLICAS, 2)
        thetas = thinned(self.thetas[numbers].swapaxes(0, 1), _CHECK_DRAWS).swapaxes(0, 1)
        if self._binned:
            tables = self._binned.cells(model, best[None], np.zeros(1, dtype=int))
            tables = [(chances, self._shape_weight * counts) for chances, counts in tables]
            with np.errstate(invalid="ignore"):
                found = check_of_fit.excess(tables, self._binned.cells(model, thetas, numbers + 1))
            # A sample's peak may be so narrow that it falls between the bins' nodes.
            if np.isfinite(found).all():
                return found
        tables = check_of_fit.cells(likelihood, best)
        others = (check_of_fit.cells(self._exact[i], thetas[i // 2]) for i in numbers)
        return np.array([check_of_fit.excess(tables, other) for other in others])

    @cached_property
    def _exact(self) -> list[Likelihood]:
        return self.target.likelihood.replicas()

    @property
    def _shape_weight(self) -> float:
        """The power to which the model's own likelihood raises the shape of the counts."""
        is_flexible = isinstance(self.target, FlexibleTarget)
        return shape_weight(self.target.likelihood.n_detected) if is_flexible else 1.0

    def _is_resolved_by(self, binned: BinnedReplicas) -> bool:
        """Whether the bins follow the model's own likelihood under the best selection."""
        if isinstance(self.target, FlexibleTarget):
            return True
        likelihood = self.target.likelihood
        thetas = self.target.thetas(thinned(self.solution.x, _TRIAL_SAMPLES))
        log_product, p = likelihood.pulses_term(thetas)
        with np.errstate(all="ignore"):
            [log_shape], [binned_p] = binned.integrate(
                likelihood.model, thetas, np.zeros(1, dtype=int)
            )
            error = log_product - likelihood.n_detected * np.log(p) - log_shape
            follows = error.std() < _MOST_ERROR_IN_LOG_LIKELIHOOD
            follows &= np.log(binned_p / p).std() < _MOST_ERROR_IN_LOG_FRACTION
        return bool(follows)

    def _reweight(self, binned: BinnedReplicas, rng: np.random.Generator) -> None:
        """Fill in θ and p under each replica for which weights will do."""
        # In order of p, both the parts and the draws from them spread evenly over N.
        order = np.argsort(self.solution.derived)
        all_thetas, all_fractions = self.target.thetas(self.solution.x), self.solution.derived
        for part, numbers in enumerate(np.arange(REPLICAS).reshape(_PARTS, -1)):
            rows = order[part::_PARTS]
            thetas = all_thetas[rows]
            weights, p = self._weights(binned, thetas, all_fractions[rows], numbers)
            # NaN, from a replica that rules out all the samples, fails this too.
            enough = (weights**2).sum(axis=1) < 1 / (_LEAST_EFFECTIVE_SHARE * len(rows))
            chosen = resample_rows(weights[enough], _SAMPLES, rng)
            self.thetas[numbers[enough]] = thetas[chosen]
            self.fractions[numbers[enough]] = p[np.flatnonzero(enough)[:, None], chosen]

    def _weights(
        self, binned: BinnedReplicas, thetas: Floats, p: Floats, numbers: Integers
    ) -> tuple[Floats, Floats]:
        """L under a replica over L, scaled to a sum of 1, and p under it; each as (replicas, θ)."""
        likelihood = self.target.likelihood
        with np.errstate(all="ignore"):
            log_shape, ratios = binned.integrate(
                likelihood.model, thetas, np.append(0, numbers + 1)
            )
            p = np.fmin(p * ratios / ratios[0], 1.0)
            log_values = self._shape_weight * log_shape + likelihood.n_detected * np.log(p)
            log_values += likelihood.binomial.log_marginal(p.ravel()).reshape(p.shape)
            log_weights = log_values[1:] - log_values[0]
            weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
            return weights / weights.sum(axis=1, keepdims=True), p[1:]
