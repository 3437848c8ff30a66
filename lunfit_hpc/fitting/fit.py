"""The fit, from pulses and a selection to a result."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lunfit_hpc.core.constants import SNR
from lunfit_hpc.core.defaults import SEED
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.records import Pulses
from lunfit_hpc.engines.walks import WalkRunner
from lunfit_hpc.fitting import estimating, setup, summarise
from lunfit_hpc.fitting.above import check_brightness, rates_above
from lunfit_hpc.fitting.flexible_target import FlexibleTarget
from lunfit_hpc.fitting.limits import pulses_above_the_cut
from lunfit_hpc.fitting.posterior import Posterior, find_posterior
from lunfit_hpc.fitting.settings import FitSettings
from lunfit_hpc.fitting.solving import first_engine
from lunfit_hpc.fitting.target import ModelTarget
from lunfit_hpc.fitting.variation import GroupCounts
from lunfit_hpc.fitting.warnings import (
    engine_warnings,
    fit_warnings,
    rate_warnings,
    sharp_end_warnings,
    unused_priors,
)
from lunfit_hpc.likelihood.dataset import Dataset
from lunfit_hpc.likelihood.groups import Group
from lunfit_hpc.likelihood.likelihood import BinomialTerm, Likelihood
from lunfit_hpc.likelihood.replicas import BinnedReplicas
from lunfit_hpc.likelihood.widths import with_width
from lunfit_hpc.models.flexible import FLEXIBLE
from lunfit_hpc.results.records import RecordedSettings
from lunfit_hpc.results.result import Result
from lunfit_hpc.results.verdict import verdict
from lunfit_hpc.selection import Selection
from lunfit_hpc.selection.summary import SelectionSummary


def fit_pulses(
    pulses: Pulses,
    selection: Selection | Sequence[Group],
    settings: FitSettings,
    *,
    source: str | None = None,
    seed: int = SEED,
    sampler: WalkRunner | None = None,
    n_real_below_cut: int = 0,
) -> Result:
    """The result for these pulses, selection and settings, each of which is a record.

    `n_real_below_cut` counts further pulses that are known to be real, towards the limit on N.
    """
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"The seed is {seed!r}. Give a whole number, 0 or above.")
    settings.check_engine()
    flux_scale = settings.jy_per_unit()
    dataset = Dataset.of(pulses, selection, fit_widths=settings.width, period=settings.period)
    exposure = setup.Exposure.of(
        dataset.n_detected,
        _observing_time(dataset, settings.obs_time),
        settings.period,
        settings.max_pulses,
        max(pulses.n_observations, len(dataset.groups)),
    )
    check_brightness(settings.above, dataset)
    counts = GroupCounts.of(dataset, settings.fixed_selection, settings.width)
    variation = counts.variation if counts else None
    # Named models under the uniform prior are the paper's calculation, which stays as it is.
    as_published = bool(settings.model) and settings.n_prior == "uniform"
    if variation and variation.rates_differ and not as_published:
        dataset = replace(dataset, steady=False)
    n_prior = settings.n_prior_for_models(dataset.n_detected)
    binomial = BinomialTerm(dataset.n_detected, exposure.max_pulses, n_prior)
    unit = setup.resolve_unit(settings.unit or _implied_unit(dataset), dataset.cut)
    prior_scale = settings.prior_scale
    if prior_scale is None:
        prior_scale = setup.default_prior_scale(unit, dataset.cut, dataset.brightness)

    targets = _targets(settings, prior_scale, dataset, binomial)
    for target in targets:
        first_engine(target, settings)  # refuses an engine that cannot serve, before any work

    # Without these, the engine runs again under each replica, which gives the numbers of 1.0.0.
    binned = None if settings.fixed_selection or as_published else BinnedReplicas.of(dataset)

    def posterior_of(target: ModelTarget) -> Posterior:
        # Each model has its own stream, so its answer does not depend on which others are fitted.
        rng = np.random.default_rng([seed, zlib.crc32(target.name.encode())])
        return find_posterior(target, settings, binned, sampler or WalkRunner(), rng)

    posteriors = [posterior_of(target) for target in targets]
    models = summarise.model_results(posteriors, dataset, exposure, flux_scale)
    probabilities = [model.probability for model in models.values()]
    averaged, bounds = summarise.averaged(posteriors, probabilities, exposure)

    flexible, failure = None, []
    if setup.wants_flexible(settings) and dataset.n_detected:
        term = binomial.with_prior("log-uniform" if settings.n_prior == "auto" else n_prior)
        try:
            flexible = posterior_of(FlexibleTarget.of(dataset, term, settings))
        except InputError as error:
            message = f"{error} The estimate is therefore from the models of a fixed shape."
            failure.append(Notice("flexible_failed", message, FLEXIBLE))

    least = pulses_above_the_cut(dataset, settings.fixed_selection) + n_real_below_cut
    rival = None
    if flexible:
        n_found = dataset.n_detected + n_real_below_cut
        estimate, limits, rival = estimating.from_flexible(
            flexible, dataset, exposure, least, n_found, settings.n_prior == "auto"
        )
    else:
        estimate, limits = estimating.from_models(
            models, averaged, bounds, exposure, None if as_published else least, dataset.n_detected
        )
    best = flexible or max(posteriors, key=lambda posterior: posterior.log_evidence)
    rates = rates_above(
        dataset,
        settings.above,
        exposure.obs_time,
        theta=np.median(best.thetas, axis=0) if settings.width else None,
        counts=counts,
        fixed_selection=settings.fixed_selection,
    )
    result = Result(
        source=None if source is None else str(source),
        verdict="",
        estimate=estimate,
        above=rates.above if rates else None,
        rate_variation=variation,
        unit=unit,
        column=pulses.column,
        rows=pulses.rows,
        n_detected=dataset.n_detected,
        n_below_cut=dataset.n_below_cut,
        n_outside_observations=dataset.n_outside,
        n_rotations=exposure.n_rotations,
        max_pulses=exposure.max_pulses,
        obs_time=exposure.obs_time,
        period=exposure.period,
        prior_scale=float(prior_scale),
        flux_scale=flux_scale,
        best_model=max(models, key=lambda name: models[name].log_evidence),
        averaged=averaged,
        limits=limits,
        models=models,
        selection=None if dataset.grouped else SelectionSummary.of(dataset.groups[0].selection),
        group_summaries=summarise.group_summaries(dataset, rates) if dataset.grouped else None,
        settings=RecordedSettings.of(settings, n_prior, seed),
        warnings=list(pulses.warnings),
        pulses=replace(pulses, unit=unit),
        groups=dataset.groups,
    )
    result = result.with_warnings(
        [
            *sharp_end_warnings(result, rival),
            *fit_warnings(result, posteriors, dataset),
            *rate_warnings(result, dataset, rates, asked=settings.above is not None),
            *exposure.warnings,
            *dataset.warnings,
            *engine_warnings([*posteriors, *filter(None, [flexible])]),
            *failure,
            *unused_priors(dict(settings.prior) if flexible else ()),
        ]
    )
    return replace(result, verdict=verdict(result))


def _targets(
    settings: FitSettings, prior_scale: float, dataset: Dataset, binomial: BinomialTerm
) -> list[ModelTarget]:
    """A posterior for each model; without detections, for each whose priors are the user's."""
    models, specs = setup.models_of(settings), dict(settings.prior)
    if settings.width:
        models = [with_width(model, dataset.likelihoods) for model in models]
    targets = [
        ModelTarget(Likelihood.of(model, dataset, binomial), priors)
        for model, priors in zip(
            models, setup.resolve_priors(models, specs, prior_scale), strict=True
        )
        if dataset.n_detected or setup.has_own_priors(model, specs)
    ]
    if targets:
        return targets
    given, cause = dataset.pulses.brightness, "There are no pulses."
    if len(given):
        cause = (
            f"No pulse is above the cut at {dataset.cut:g}: the brightest of {len(given):,} is "
            f"{given.max():.4g}. Check --column, the unit and --cut."
        )
    flags = " ".join(f"--prior {name}=…" for name in models[0].parameters)
    raise InputError(f"{cause} For an upper limit on N, give the luminosity function: {flags}")


def _observing_time(dataset: Dataset, given: float | None) -> float | None:
    """The observing time in seconds: as given or, with groups, the sum of their times."""
    if not dataset.grouped:
        return given
    total = sum(group.obs_time for group in dataset.groups)
    if given is not None and not math.isclose(given, total, rel_tol=1e-3):
        raise InputError(
            f"The observing time is {given:g} s, but the groups' times add up to {total:g} s. "
            "Leave out --obs-time."
        )
    return total


def _implied_unit(dataset: Dataset) -> str | None:
    """The unit that the pulses or the selections are named in, unless that is S/N."""
    if dataset.pulses.unit != SNR:
        return dataset.pulses.unit
    if any(group.scale != 1 for group in dataset.pools):
        return setup.UNKNOWN_UNIT
    return next((g.selection.unit for g in dataset.pools if g.selection.unit != SNR), None)
