"""The estimate and its limits: from the flexible luminosity function, or from named models."""

from collections.abc import Mapping

import numpy as np

from lunfit_hpc.fitting.posterior import Posterior
from lunfit_hpc.fitting.setup import Exposure
from lunfit_hpc.fitting.sharp_end import SharpEnd, rival_with_a_sharp_end
from lunfit_hpc.fitting.summarise import limits_from, model_result
from lunfit_hpc.likelihood.dataset import Dataset
from lunfit_hpc.results.estimate import LIMIT, Estimate, averaged_samples, kind_of, reaches_bound
from lunfit_hpc.results.intervals import Bounds, Interval
from lunfit_hpc.results.priors import prior_decides_n
from lunfit_hpc.results.records import FLEXIBLE_CURVE_DRAWS, Curves, Limits, ModelResult, PulseCount
from lunfit_hpc.results.verdict import SWAYING_PROBABILITY

# Of the ends of the flexible estimate's 95 % interval. It is wider only where the pulses do not
# show the turnover, and then its upper end is the prior's.
_WIDEST_RATIO = 5.0
_SEEN_SHARE = 2 / 3  # of N, that the detections must be for the turnover to be among them
_MUCH_FEWER = 1.01  # the ratio by which a rival's N must lie below the 95 % interval
_FEWEST_PULSES = 10  # fewer show no shape, and priors that follow their scale would pass for one
# Many pulsars do not null at all. The default prior on N is therefore 1/N times
# 1 + 1.5 (N / rotations)^8, without which faint ones would too often be said to null.
_NO_NULLING_WEIGHT, _NO_NULLING_POWER = 1.5, 8
_FEWEST_SAMPLES = 100  # that must remain once those below the number of pulses found are dropped


def shows_no_turnover(n_total: Interval, n_detected: int) -> bool:
    """Whether the flexible luminosity function's N is the prior's, and so no measurement."""
    return n_total.upper95 > _WIDEST_RATIO * n_total.lower95 or n_detected < _FEWEST_PULSES


def from_flexible(
    posterior: Posterior,
    dataset: Dataset,
    exposure: Exposure,
    least: int,
    n_found: int,
    default_prior: bool,
) -> tuple[Estimate, Limits, SharpEnd | None]:
    """Also returns a power law that fits as well with fewer pulses, which leaves only a limit.

    `least` is the lower limit that needs no shape, and `n_found` the pulses known to be real.
    """
    n_prior, weights = posterior.target.likelihood.binomial.prior, np.ones(len(posterior.n_total))
    if default_prior and exposure.bounded_by_rotations:
        n_prior += ", raised towards no nulling"
        weights += (
            _NO_NULLING_WEIGHT * (posterior.n_total / exposure.max_pulses) ** _NO_NULLING_POWER
        )
    if np.count_nonzero(possible := posterior.n_total >= n_found) >= _FEWEST_SAMPLES:
        weights *= possible
    posterior = posterior.reweighted(weights)
    fitted = model_result(posterior, dataset, exposure)
    count = fitted.interval("N")
    # The 5 % point holds too seldom for shapes that fall off faster than the prior expects.
    bounds = Bounds(count.lower95, float(np.quantile(posterior.n_total, 0.95, method="higher")))
    weak = shows_no_turnover(count, dataset.n_detected)
    rival = None
    if not weak and count.lower95 > _MUCH_FEWER * max(dataset.n_detected, least):
        rival = rival_with_a_sharp_end(posterior, dataset.brightness)
        if rival and count.lower95 <= _MUCH_FEWER * rival.n_total:
            rival = None
        weak = rival is not None
    # The bound may keep an interval short that would otherwise be wide.
    mostly_unseen = dataset.n_detected < _SEEN_SHARE * count.median
    if weak or (mostly_unseen and reaches_bound(count, exposure.max_pulses)):
        # The lower end is then an extrapolation too. It fails for a luminosity function that ends
        # just under the cut, so only the limit that needs no shape is given.
        bounds = Bounds(0, bounds.upper)
    limits, kind = _limits_and_kind(count, bounds, exposure, least, weak)
    estimate = Estimate(
        kind,
        "flexible",
        count,
        fitted.parameters["nulling_fraction"],
        fitted.parameters["rate_per_hour"],
        fitted.interval("detected_fraction"),
        rate_above_cut_per_hour=fitted.rate_above_cut_per_hour,
        selection_error=fitted.selection_error,
        fit_p_value=fitted.fit_p_value,
        priors=fitted.priors,
        n_prior=n_prior,
        engine=fitted.engine,
        samples=fitted.samples,
        curves=Curves(fitted.curves.model, posterior.thetas[:FLEXIBLE_CURVE_DRAWS]),
    )
    return estimate, limits, rival


def from_models(
    models: Mapping[str, ModelResult],
    count: PulseCount,
    bounds: Bounds,
    exposure: Exposure,
    least: int | None,
    n_detected: int,
) -> tuple[Estimate, Limits]:
    """From the models' average. Without `least`, the limits are its own, as the paper's are."""
    loose = sum(model.probability for model in models.values() if prior_decides_n(model))
    weak = n_detected == 0 or loose > SWAYING_PROBABILITY
    if weak and least is not None:
        bounds = Bounds(0, bounds.upper)  # a limit that the prior decides is not the data's
    limits, kind = _limits_and_kind(count.N, bounds, exposure, least, weak)
    return Estimate(
        kind, "models", **vars(count), samples=averaged_samples(models.values())
    ), limits


def _limits_and_kind(
    count: Interval, bounds: Bounds, exposure: Exposure, least: int | None, weak: bool
) -> tuple[Limits, str]:
    bound = exposure.max_pulses
    if least is not None:
        least = min(least, bound)
        contradicted = least > count.upper95
        # A posterior that the bound cuts off has its 95 % point below the bound, however well the
        # bound itself fits. That would claim nulling for every source that does not null.
        upper = bound if contradicted or reaches_bound(count, bound) else max(bounds.upper, least)
        bounds, weak = Bounds(max(bounds.lower, least), upper), weak or contradicted
    limits = limits_from(bounds, exposure)
    return limits, LIMIT if weak else kind_of(count, limits, bound, exposure.bounded_by_rotations)
