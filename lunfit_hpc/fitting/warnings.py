"""The reasons not to trust a fit."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from lunfit_hpc.core.errors import Notice
from lunfit_hpc.fitting.posterior import Posterior
from lunfit_hpc.likelihood.dataset import Dataset
from lunfit_hpc.likelihood.widths import fitted_width_warnings
from lunfit_hpc.models.priors import Fixed
from lunfit_hpc.results.records import ModelResult
from lunfit_hpc.results.result import Result

FEWEST_PULSES = 150  # the fewest in the paper's simulations
_WIDEST_RATIO = 3.0  # of the ends of N's 68 % interval; a wider one is no measurement
_PRIOR_TAIL = 1e-3  # the share of a prior, at either end, in which a parameter is suspect
_RIVAL_LOG_RATIO = 3.0  # a smaller difference in ln Z does not rule a model out
_POOR_FIT = 0.01  # the p-value below which a model is said not to fit
_NOISE_SHARE = 0.02  # of the detections that noise alone may supply
_WIDEST_RANGE = 1e7  # of the brightest pulse over the median; giant pulses stay below it
# A model this improbable adds nothing to the answer, so its looseness is not worth a warning.
_NEGLIGIBLE_PROBABILITY = 1e-3


def fit_warnings(result: Result, posteriors: Sequence[Posterior], dataset: Dataset) -> list[Notice]:
    """Every warning that the fit itself gives rise to."""
    n = result.n_detected
    if n == 0:
        message = (
            "No pulse was detected, so the limit rests wholly on the luminosity function that you "
            "gave. Quote the two together."
        )
        if below := result.n_below_cut:
            message += f" All {below:,} listed pulses are below the cut: check their unit."
        return [Notice("no_detections", message)]
    notices = [
        *_poor_fit(result),
        *_weakly_constrained(result),
        *_models_disagree(result),
        *(notice for posterior in posteriors for notice in _prior_conflict(result, posterior)),
        *_noise_detections(result, dataset),
        *_outlying_pulse(dataset.brightness),
    ]
    if result.settings.width:
        best = next(p for p in posteriors if p.target.name == result.best_model)
        notices += fitted_width_warnings(
            best.target.likelihood.model, dataset.likelihoods, best.thetas
        )
    if n < FEWEST_PULSES:
        message = (
            f"Only {n} pulses count, and the method was validated from {FEWEST_PULSES} up. The "
            "priors carry weight: try others with --prior, or add observations."
        )
        notices.append(Notice("few_pulses", message))
    return notices


def is_weak(model: ModelResult) -> bool:
    """Whether the prior decides a model's N."""
    count = model.interval("N")
    if count.upper > _WIDEST_RATIO * count.lower:
        return True
    if model.log_uniform is None:
        return False
    # The comparison is made with the selection held fixed.
    count = model.selection_error.fixed.N if model.selection_error else count
    shift = abs(model.log_uniform.N.median - count.median)
    return shift > max((count.upper - count.lower) / 2, 1)


def _weakly_constrained(result: Result) -> Iterator[Notice]:
    for name, model in result.models.items():
        if model.probability < _NEGLIGIBLE_PROBABILITY or not is_weak(model):
            continue
        message = (
            "The pulses do not show where the luminosity function turns over, so the prior and its "
            f"bound decide N = {model.interval('N')}."
        )
        if model.log_uniform:
            message += f" The log-uniform prior gives {model.log_uniform.N}."
        message += " Quote N as a lower limit"
        if rate := model.rate_above_cut_per_hour:
            message += f", or quote the rate above the cut, {rate} per hour"
        yield Notice("weakly_constrained", message + ". Fainter pulses would settle it.", name)


def _prior_conflict(result: Result, posterior: Posterior) -> Iterator[Notice]:
    model = posterior.target.name
    for name, prior in posterior.target.priors.items():
        value = result.models[model].interval(name).median
        if not isinstance(prior, Fixed) and not _PRIOR_TAIL < prior.cdf(value) < 1 - _PRIOR_TAIL:
            message = (
                f"{name} = {value:.3g} lies in the outer 0.1 % of its prior, {prior}, which pulls "
                "on it and on the evidence. Check the unit (--unit, --prior-scale), or give a "
                f"wider --prior {name}=…"
            )
            yield Notice("prior_conflict", message, model)


def _models_disagree(result: Result) -> Iterator[Notice]:
    rivals = {
        name: model.interval("N")
        for name, model in result.models.items()
        if model.log_bayes_ratio > -_RIVAL_LOG_RATIO
    }
    for low, high in itertools.permutations(rivals, 2):
        if rivals[low].upper < rivals[high].lower:
            first, second = rivals[low], rivals[high]
            message = (
                f"{low} gives N = {first} and {high} gives {second}, and the evidence does not "
                "choose between them. Quote both, or the average over models, not the best alone."
            )
            yield Notice("models_disagree", message)
            return


def _poor_fit(result: Result) -> Iterator[Notice]:
    name = result.best_model
    p_value = result.models[name].fit_p_value
    if p_value is not None and p_value < _POOR_FIT:
        message = (
            f"The best model does not describe the pulses (p = {p_value:.2g}), so N and its errors "
            "are not to be trusted. Look at the residuals (--plots), try --model all, and check "
            "the selection."
        )
        yield Notice("poor_fit", message, name)


def _noise_detections(result: Result, dataset: Dataset) -> Iterator[Notice]:
    if result.n_rotations is None:
        return
    silent = result.n_rotations - result.averaged.N.median
    pairs = zip(dataset.groups, dataset.likelihoods, strict=True)
    chance = sum(
        seen.share * group.selection.true_recovery(np.zeros(1))[0]
        for group, seen in pairs
        if group.selection.noise > 0
    )
    if silent * chance > _NOISE_SHARE * result.n_detected:
        message = (
            f"Noise alone should pass the selection in about {silent * chance:,.0f} of the "
            f"{silent:,} silent rotations, against {result.n_detected:,} detections. They are "
            "counted as faint pulses, which raises N. Raise --cut."
        )
        yield Notice("noise_detections", message)


def _outlying_pulse(brightness: np.ndarray) -> Iterator[Notice]:
    brightest = brightness.max()
    if (
        2 * np.count_nonzero(brightness < brightest / _WIDEST_RANGE) >= len(brightness)
        and brightest > 0
    ):
        message = (
            f"One pulse has brightness {brightest:.4g}, over {_WIDEST_RANGE:.0e} times the median. "
            "If that marks a failed measurement, remove it."
        )
        yield Notice("outlying_pulse", message)


def engine_warnings(posteriors: Sequence[Posterior]) -> Iterator[Notice]:
    """`engine_changed`, for each model whose first engine did not converge."""
    message = (
        "Quadrature could not resolve this posterior, so dynesty sampled it. Run again with "
        "another --seed to see how much the answer moves."
    )
    return (
        Notice("engine_changed", message, p.target.name) for p in posteriors if p.engine_changed
    )
