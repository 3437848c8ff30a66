"""One model's posterior: an engine's answer, checked and widened by the selection's error."""

from dataclasses import dataclass, replace

import numpy as np

from lunfit_hpc.core.defaults import SEED
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.engines.target import Solution, ZeroLikelihood
from lunfit_hpc.engines.walks import WalkRunner
from lunfit_hpc.engines.weights import effective_size, resample
from lunfit_hpc.fitting import check_of_fit
from lunfit_hpc.fitting.selection_error import UnderReplicas
from lunfit_hpc.fitting.settings import FitSettings
from lunfit_hpc.fitting.solving import MILD_REWEIGHTING, Solved, first_engine, solve, thinned
from lunfit_hpc.fitting.target import ModelTarget
from lunfit_hpc.likelihood.replicas import BinnedReplicas
from lunfit_kernels.arrays import Floats

# Numbers of samples. They are Fibonacci numbers, as the sizes of the quadrature's lattices are.
_CHECK_DRAWS = 34  # over which the check of fit is averaged
_COMPARISON_SAMPLES = 377  # under the other prior on N


@dataclass(frozen=True, eq=False)
class Posterior:
    """Equal-weight samples of one model, in random order, with its evidence and checks."""

    target: ModelTarget
    engine: str
    engine_changed: bool  # the first engine did not converge
    log_evidence: float
    log_evidence_error: float
    thetas: Floats
    detected_fraction: Floats
    n_total: Floats
    p_value: float | None
    n_log_uniform: Floats | None  # samples of N under that prior
    n_fixed_selection: Floats | None  # samples of N before the selection's error was added
    selection_share: float | None  # of the variance of ln N

    def reweighted(self, weights: Floats) -> "Posterior":
        """Equal-weight samples of this posterior times `weights`, one for each of its samples."""
        rng = np.random.default_rng(SEED)
        with np.errstate(divide="ignore"):
            rows = rng.permutation(resample(np.log(weights), len(weights), rng))
        return replace(
            self,
            thetas=self.thetas[rows],
            detected_fraction=self.detected_fraction[rows],
            n_total=self.n_total[rows],
        )


def find_posterior(
    target: ModelTarget,
    settings: FitSettings,
    binned: BinnedReplicas | None,
    runner: WalkRunner,
    rng: np.random.Generator,
) -> Posterior:
    """Run an engine, check its answer, and widen it by the selection's uncertainty."""
    model = target.likelihood.model
    if target.dimensions and model.ordered is None:
        middle = target.from_cube(np.full((1, target.dimensions), 0.5))
        model.check_normalised(target.thetas(middle)[0])
    try:
        return _completed(solve(target, settings, runner, rng), settings, binned, rng)
    except ZeroLikelihood:
        raise InputError(
            f"Model {model.name!r} gives these pulses no chance anywhere in its priors. "
            "Check the priors and their unit; for a pulse beyond the model's edge, give --noise."
        ) from None


def _completed(
    solved: Solved, settings: FitSettings, binned: BinnedReplicas | None, rng: np.random.Generator
) -> Posterior:
    target, solution, likelihood = solved.target, solved.solution, solved.target.likelihood
    thetas, fractions, binomial = target.thetas(solution.x), solution.derived, likelihood.binomial
    for theta in thinned(thetas, 3):
        likelihood.model.check_normalised(theta)
    n_total = binomial.draw(fractions) if solved.n_total is None else solved.n_total

    widened = None
    if not settings.fixed_selection and (binned or likelihood.replicas()):
        widened = UnderReplicas(target, solution, binned, rng)
    p_value = n_log_uniform = n_fixed = share = None
    if not settings.no_checks and likelihood.n_detected:
        some = thinned(thetas, _CHECK_DRAWS)
        excesses = widened.excesses(some) if widened else np.zeros(1)
        p_value = check_of_fit.p_value(likelihood, some, excesses)
        uniform = binomial.prior == "uniform"
        n_log_uniform = _n_under("log-uniform", target, solution, rng) if uniform else n_total
    if widened:
        # Each replica gets an equal share of the samples, whatever its evidence, so that the pulses
        # do not bend the selection that the injections gave (a "cut" posterior).
        thetas, fractions = np.concatenate(widened.thetas), widened.fractions.ravel()
        n_fixed, n_total = n_total, binomial.draw(fractions)
        log_n = np.log(n_total + 0.5).reshape(widened.fractions.shape)
        share = float(log_n.mean(axis=1).var() / log_n.var()) if np.ptp(log_n) else 0.0

    order = rng.permutation(len(thetas))
    return Posterior(
        target,
        solution.engine,
        engine_changed=solution.engine != first_engine(target, settings),
        log_evidence=solution.log_evidence - target.log_ordered_share,
        log_evidence_error=solution.log_evidence_error,
        thetas=thetas[order],
        detected_fraction=fractions[order],
        n_total=n_total[order],
        p_value=p_value,
        n_log_uniform=n_log_uniform,
        n_fixed_selection=n_fixed,
        selection_share=share,
    )


def _n_under(
    n_prior: str, target: ModelTarget, solution: Solution, rng: np.random.Generator
) -> Floats:
    """Samples of N under another prior on it."""
    other, p = target.likelihood.with_n_prior(n_prior), np.sort(solution.derived)
    log_ratio = other.binomial.log_marginal(p) - target.likelihood.binomial.log_marginal(p)
    # Weights will do, unless they favour a tail that the samples barely reach. Quadrature finds
    # the other posterior so cheaply that it is asked sooner than a sampler is.
    plenty = solution.engine != "quadrature" and effective_size(log_ratio) > len(p) / 4
    if plenty or np.ptp(log_ratio) < MILD_REWEIGHTING:
        return other.binomial.draw(p[resample(log_ratio, _COMPARISON_SAMPLES, rng)])
    p = solution.nearby(replace(target, likelihood=other), _COMPARISON_SAMPLES, rng)[1]
    return other.binomial.draw(p)
