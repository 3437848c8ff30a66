"""A model's posterior under each replica of the selection.

Most replicas move the posterior by less than its own width, so its samples are reweighted, by the
ratio of the two likelihoods that `BinnedReplicas` gives. For any other replica, and for a model
that those bins do not resolve, the engine finds the posterior again.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from lunfit_hpc.engines.target import Solution
from lunfit_hpc.engines.weights import resample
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
        drawn = self._reweighted(self._binned, rng) if self._binned else {}
        for i in sorted(set(range(REPLICAS)) - set(drawn)):
            x, p = solution.nearby(replace(target, likelihood=self._exact[i]), _SAMPLES, rng)
            drawn[i] = target.thetas(x), p
        self.thetas = np.array([drawn[i][0] for i in range(REPLICAS)])
        self.fractions = np.array([drawn[i][1] for i in range(REPLICAS)])

    def excesses(self, best: Floats) -> Floats:
        """What each replica adds to the check's G, beside samples of θ under the `best` one."""
        likelihood, model = self.target.likelihood, self.target.likelihood.model
        # Replicas come in mirrored pairs, so one of each tells as much as both.
        numbers = np.arange(0, REPLICAS, 2)
        thetas = thinned(self.thetas[numbers].swapaxes(0, 1), _CHECK_DRAWS).swapaxes(0, 1)
        if self._binned is None:
            tables = check_of_fit.cells(likelihood, best)
            others = (check_of_fit.cells(self._exact[i], thetas[i // 2]) for i in numbers)
            return np.array([check_of_fit.excess(tables, other) for other in others])
        tables = self._binned.cells(model, best[None], np.zeros(1, dtype=int))
        tables = [(chances, self._weight * counts) for chances, counts in tables]
        return check_of_fit.excess(tables, self._binned.cells(model, thetas, numbers + 1))

    @cached_property
    def _exact(self) -> list[Likelihood]:
        return self.target.likelihood.replicas()

    @property
    def _weight(self) -> float:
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

    def _reweighted(
        self, binned: BinnedReplicas, rng: np.random.Generator
    ) -> dict[int, tuple[Floats, Floats]]:
        """θ and p under each replica for which weights will do."""
        # In order of p, both the parts and the draws from them spread evenly over N.
        order, drawn = np.argsort(self.solution.derived), {}
        all_thetas, all_fractions = self.target.thetas(self.solution.x), self.solution.derived
        for part, numbers in enumerate(np.arange(REPLICAS).reshape(_PARTS, -1)):
            rows = order[part::_PARTS]
            thetas = all_thetas[rows]
            log_weights, p = self._log_weights(binned, thetas, all_fractions[rows], numbers)
            with np.errstate(invalid="ignore"):  # a replica may rule out all the samples
                weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
            effective = weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1)
            for i in np.flatnonzero(effective > _LEAST_EFFECTIVE_SHARE * len(rows)):
                chosen = resample(log_weights[i], _SAMPLES, rng)
                drawn[int(numbers[i])] = thetas[chosen], p[i, chosen]
        return drawn

    def _log_weights(
        self, binned: BinnedReplicas, thetas: Floats, p: Floats, numbers: Integers
    ) -> tuple[Floats, Floats]:
        """ln(L under a replica / L), and p under it, each as (replicas, θ)."""
        likelihood = self.target.likelihood
        with np.errstate(all="ignore"):
            log_shape, ratios = binned.integrate(
                likelihood.model, thetas, np.append(0, numbers + 1)
            )
            p = np.fmin(p * ratios / ratios[0], 1.0)
            log_values = self._weight * log_shape + likelihood.n_detected * np.log(p)
            log_values += likelihood.binomial.log_marginal(p.ravel()).reshape(p.shape)
            return log_values[1:] - log_values[0], p[1:]
