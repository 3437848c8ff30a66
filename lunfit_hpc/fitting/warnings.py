"""The reasons not to trust a fit."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from lunfit_hpc.core.errors import Notice
from lunfit_hpc.core.formatting import as_p_value, with_unit
from lunfit_hpc.core.records import WIDTH_PARAMETERS
from lunfit_hpc.fitting.above import RatesAbove
from lunfit_hpc.fitting.brightness_checks import brightness_warnings
from lunfit_hpc.fitting.estimating import shows_no_turnover
from lunfit_hpc.fitting.posterior import Posterior
from lunfit_hpc.fitting.sharp_end import SharpEnd
from lunfit_hpc.likelihood.dataset import Dataset
from lunfit_hpc.likelihood.widths import fitted_width_warnings
from lunfit_hpc.models.flexible import FLEXIBLE
from lunfit_hpc.results.priors import doubtful_parameters, prior_decides_n
from lunfit_hpc.results.records import POOR_FIT
from lunfit_hpc.results.result import Result

_FEWEST_PULSES = 150  # the fewest in the paper's simulations
_RIVAL_LOG_RATIO = 3.0  # a smaller difference in ln Z does not rule a model out
_ALL_SEEN = 1.02  # N over the detections
_NOISE_SHARE = 0.02  # of the detections that noise alone may supply
# A model this improbable adds nothing to the answer, so its looseness is not worth a warning.
_NEGLIGIBLE_PROBABILITY = 1e-3
# Of the pulses above a brightness: one under the turn-on, and one where the selection has fallen.
_LOW_RECOVERY, _HARDLY_ANY_RECOVERY = 2 / 3, 0.05
NOT_THE_ESTIMATE = " The estimate does not rest on this."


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
    of_models = [
        *_poor_fit(result),
        *_weakly_constrained(result),
        *_models_disagree(result),
        *_doubtful_priors(result),
    ]
    if result.estimate.method != "models":
        of_models = [
            Notice(each.code, each.message + NOT_THE_ESTIMATE, each.model or result.best_model)
            for each in of_models
        ]
    notices = [
        *_of_the_estimate(result),
        *of_models,
        *_noise_detections(result, dataset),
        *brightness_warnings(dataset),
    ]
    if result.settings.width:
        best = next(p for p in posteriors if p.target.name == result.best_model)
        notices += fitted_width_warnings(
            best.target.likelihood.model, dataset.likelihoods, best.thetas
        )
    if n < _FEWEST_PULSES:
        message = (
            f"Only {n} pulses count, and the method was validated from {_FEWEST_PULSES} up. The "
            "priors carry weight: name a --model and try others with --prior, or add observations."
        )
        notices.append(Notice("few_pulses", message))
    return notices


def _of_the_estimate(result: Result) -> Iterator[Notice]:
    estimate, least = result.estimate, result.limits.N.lower
    flexible = FLEXIBLE if estimate.method == FLEXIBLE else None
    p_value = estimate.fit_p_value
    # Where next to nothing is missed, N does not rest on the shape.
    if (
        flexible
        and p_value is not None
        and p_value < POOR_FIT
        and estimate.N.upper95 > _ALL_SEEN * result.n_detected
    ):
        message = (
            f"The flexible luminosity function does not describe the pulses (p = "
            f"{p_value:.2g}), so its N and errors are not to be trusted. Look at the "
            "residuals (--plots), and check the selection and the groups' times."
        )
        yield Notice("poor_fit", message, flexible)
    if flexible and shows_no_turnover(estimate.N, result.n_detected):
        message = (
            "The pulses do not show where the luminosity function turns over, so the prior decides "
            f"how far N = {estimate.N} reaches. {_advice(result)}"
        )
        yield Notice("weakly_constrained", message, flexible)
    if least > estimate.N.upper95:
        message = (
            f"The pulses that were found imply at least {least:,}, but the fit gives N = "
            f"{estimate.N}. Quote the limit, and check that the injections resemble the pulses."
        )
        yield Notice("more_pulses_than_fitted", message, flexible)
    if (
        estimate.nulling_fraction
        and result.max_pulses > max(result.n_rotations or 0, result.n_detected)
        and estimate.nulling_fraction.lower95 < 0
    ):
        message = (
            f"--max-pulses lets N exceed the {result.n_rotations:,} rotations, and it may. Do not "
            "quote the nulling fraction; leave out --max-pulses for that."
        )
        yield Notice("more_pulses_than_rotations", message)


def sharp_end_warnings(result: Result, rival: SharpEnd | None) -> Iterator[Notice]:
    """`models_disagree`, if a power law fits as well as the flexible function with fewer pulses."""
    if rival:
        end = with_unit(float(f"{rival.s_min:.2g}"), result.unit)
        message = (
            f"A power law that ends sharply at {end} fits the pulses as well as the flexible "
            f"luminosity function, with N of about {rival.n_total:,.0f} in place of "
            f"{result.estimate.N}. Quote the limit, or try --model power-law. Check too that the "
            "table is not cut above the selection that you gave."
        )
        yield Notice("models_disagree", message, FLEXIBLE)


def rate_warnings(
    result: Result, dataset: Dataset, rates: RatesAbove | None, asked: bool
) -> Iterator[Notice]:
    """Warnings about the rate and slope above a brightness, which the user chose if `asked`."""
    if (variation := result.rate_variation) and variation.rates_differ:
        message = (
            f"The source's rate differs between the {len(dataset.groups):,} observations "
            f"({as_p_value(variation.p_value)}), with a scatter of {variation.scatter:.2g} times "
            "the mean. The mean rate's error includes that. Quote each observation's rate too."
        )
        if len(dataset.pools) > 1:
            message += " N supposes that the rate is unrelated to the sensitivity."
        yield Notice("rates_differ", message)
    # The pulses of a nulling pulsar always come in clusters, and its rate is seldom quoted.
    if rates and rates.above.clustered_rate_per_hour and (asked or result.period is None):
        message = (
            "The pulses arrive in clusters, so the Poisson error of the rate is too small. Quote "
            f"{rates.above.clustered_rate_per_hour} per hour, which allows for that."
        )
        if not dataset.grouped:
            message += (
                " If they come from several nights, even that error may be too small: give the "
                "observing log as --groups."
            )
        yield Notice("clustered_pulses", message)
    # Most pulsars are no power law, so that is worth a warning only if one was asked for.
    if rates is None or not asked:
        return
    above, place = rates.above, with_unit(rates.above.brightness, result.unit)
    if above.power_law_p_value is not None and not above.is_power_law:
        message = (
            f"A power law does not describe the pulses above {place} "
            f"({as_p_value(above.power_law_p_value)}), so their slope depends on --above. The rate "
            "holds, unless more faint pulses were missed than the selection says. Look at the "
            "cumulative figure (--plots), and try a higher --above."
        )
        yield Notice("not_a_power_law", message)
    incomplete = above.brightness < (above.complete_above or 0)
    if rates.best_recovery < (_LOW_RECOVERY if incomplete else _HARDLY_ANY_RECOVERY):
        message = (
            f"Only about {100 * rates.best_recovery:.2g} % of the pulses above {place} can be "
            "detected, so their rate is largely an extrapolation. Check the unit of --above, or "
            "leave it out for a brightness at which the selection is complete."
        )
        yield Notice("rate_extrapolated", message)


def unused_priors(names: Iterable[str]) -> Iterator[Notice]:
    """`prior_not_used`, if the user gave priors that the flexible estimate does not take."""
    if listed := ", ".join(name for name in names if name not in WIDTH_PARAMETERS):
        message = (
            f"Your prior on {listed} applies to the models of a fixed shape, and not to the "
            "estimate. To base the estimate on it, name the model with --model."
        )
        yield Notice("prior_not_used", message)


def _advice(result: Result) -> str:
    above, other = result.above, ""
    if above and above.quoted_rate:
        place = with_unit(above.brightness, result.unit)
        rate = above.clustered_rate_per_hour or above.quoted_rate
        other = f", or quote the rate above {place}, {rate} per hour"
    return f"Quote N as a lower limit{other}. Fainter pulses would settle it."


def _weakly_constrained(result: Result) -> Iterator[Notice]:
    for name, model in result.models.items():
        if model.probability < _NEGLIGIBLE_PROBABILITY or not prior_decides_n(model):
            continue
        message = (
            "The pulses do not show where the luminosity function turns over, so the prior and its "
            f"bound decide N = {model.interval('N')}."
        )
        if model.log_uniform and result.settings.n_prior == "uniform":
            message += f" The log-uniform prior gives {model.log_uniform.N}."
        if result.estimate.method == "models":
            message += f" {_advice(result)}"
        yield Notice("weakly_constrained", message, name)


def _doubtful_priors(result: Result) -> Iterator[Notice]:
    for model in result.models.values():
        at_edge, decided = doubtful_parameters(model)
        for name in at_edge:
            message = (
                f"{name} = {model.interval(name).median:.3g} lies at the edge of its prior, "
                f"{model.priors[name]}, which pulls on it and on the evidence. Check the unit "
                f"(--unit, --prior-scale), or give a wider --prior {name}=…"
            )
            yield Notice("prior_conflict", message, model.name)
        for name in decided if model.probability >= _NEGLIGIBLE_PROBABILITY else ():
            message = (
                f"The pulses hardly narrow {name} from its prior, {model.priors[name]}. Do not "
                f"quote it as measured; fix it with --prior {name}=… if you know it."
            )
            yield Notice("prior_dominated", message, model.name)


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
                "choose between them. Do not quote the best alone."
            )
            yield Notice("models_disagree", message)
            return


def _poor_fit(result: Result) -> Iterator[Notice]:
    name = result.best_model
    p_value = result.models[name].fit_p_value
    if p_value is not None and p_value < POOR_FIT:
        message = (
            f"The best model does not describe the pulses (p = {p_value:.2g}), so its N and errors "
            "are not to be trusted. Look at the residuals (--plots), try --model all, and check "
            "the selection."
        )
        yield Notice("poor_fit", message, name)


def _noise_detections(result: Result, dataset: Dataset) -> Iterator[Notice]:
    if result.n_rotations is None:
        return
    silent = result.n_rotations - result.estimate.N.median
    pairs = zip(dataset.pools, dataset.likelihoods, strict=True)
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


def engine_warnings(posteriors: Sequence[Posterior]) -> Iterator[Notice]:
    """`engine_changed`, for each model whose first engine did not converge."""
    message = (
        "The first engine did not converge, so dynesty sampled this posterior. Run again with "
        "another --seed to see how much the answer moves."
    )
    return (
        Notice("engine_changed", message, p.target.name) for p in posteriors if p.engine_changed
    )
