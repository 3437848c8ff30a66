"""The fit, from pulses and a selection to a result."""

import math
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from lunfit_hpc.core.defaults import SEED
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.records import SNR, Pulses, optional_number
from lunfit_hpc.engines.walks import WalkRunner
from lunfit_hpc.fitting import estimating, setup, summarise
from lunfit_hpc.fitting.above import rates_above
from lunfit_hpc.fitting.flexible_target import FlexibleTarget
from lunfit_hpc.fitting.limits import pulses_above_the_cut
from lunfit_hpc.fitting.posterior import Posterior, find_posterior
from lunfit_hpc.fitting.settings import FitSettings
from lunfit_hpc.fitting.solving import first_engine
from lunfit_hpc.fitting.target import ModelTarget
from lunfit_hpc.fitting.variation import GroupCounts
from lunfit_hpc.fitting.warnings import engine_warnings, fit_warnings, rate_warnings, unused_priors
from lunfit_hpc.likelihood.dataset import Dataset
from lunfit_hpc.likelihood.groups import Group, checked_groups
from lunfit_hpc.likelihood.likelihood import BinomialTerm, Likelihood
from lunfit_hpc.likelihood.widths import with_width
from lunfit_hpc.models import Model
from lunfit_hpc.models.flexible import FLEXIBLE
from lunfit_hpc.results.records import RecordedSettings
from lunfit_hpc.results.result import Result
from lunfit_hpc.results.verdict import verdict
from lunfit_hpc.selection import Selection
from lunfit_hpc.selection.summary import SelectionSummary


def fit(
    brightness: ArrayLike,
    selection: Selection | Sequence[Group],
    *,
    obs_time: float | None = None,
    period: float | None = None,
    max_pulses: int | None = None,
    models: str | Model | Iterable[str | Model] | None = None,
    priors: setup.PriorSpecs | None = None,
    n_prior: str = "auto",
    unit: str | None = None,
    prior_scale: float | None = None,
    flux_scale: float | None = None,
    group: ArrayLike | None = None,
    mjd: ArrayLike | None = None,
    width_ms: ArrayLike | None = None,
    n_observations: int = 1,
    engine: str = "auto",
    sample_n: bool = False,
    live_points: int | None = None,
    fixed_selection: bool = False,
    checks: bool = True,
    source: str | None = None,
    seed: int = SEED,
    sampler: WalkRunner | None = None,
    selection_error: float | None = None,
    above: float | None = None,
) -> Result:
    """Infer a source's luminosity function, total pulse count N and nulling fraction.

    Parameters
    ----------
    brightness
        Measured brightness of the detected pulses. With none, and `priors` for every parameter,
        the result is an upper limit.
    selection
        A `Selection`, or a `Group` for each night, epoch or telescope.
    obs_time, period
        In seconds. Groups carry their own times. Without a period there is no nulling fraction.
    max_pulses
        The bound on N; by default the number of rotations, or `obs_time` / 1 ms.
    models
        Models or their names. By default the estimate comes from the flexible luminosity function,
        with the paper's two models beside it. If you name models it comes from them, unless
        `"flexible"` is among them.
    priors, n_prior
        Priors such as `{"mu": "normal(0,4)"}`, in the data's unit; and `"uniform"` or
        `"log-uniform"` for N. By default, N's is uniform for the models of a fixed shape if
        `period` or `max_pulses` is given, and otherwise log-uniform.
    unit, prior_scale
        Default priors are for brightness / `prior_scale`: 1 for S/N, otherwise half the cut.
    flux_scale
        Jy per unit of brightness, to report the parameters in Jy as well.
    group, mjd
        Each pulse's group, and its arrival time. If every group has dates, `mjd` alone will do;
        it may be barycentric.
    width_ms
        Each pulse's measured Gaussian σ, to fit widths too. The injections must span widths.
    n_observations
        Each observation may hold one pulse more than its whole rotations.
    engine, sample_n, live_points
        `"auto"`, `"quadrature"`, `"smc"` or `"dynesty"`. The other two select dynesty: to sample
        N too, and with these live points in place of the compiled sampler.
    fixed_selection
        Leave out the selection's uncertainty.
    selection_error
        The 1 σ uncertainty of the position of a given curve or threshold: 0.1 for 10 %.
    above
        The brightness above which `Result.above` gives the source's rate and slope. By default it
        is where the selection is complete.
    checks
        Whether to check each model's fit, and to compare the priors on N.
    source, seed
        The name in the result, and the random seed.
    sampler
        Spreads dynesty's work over processes; `lunfit fit` supplies it under MPI.

    Returns
    -------
    A `Result`. Read its `verdict` and its `warnings` before quoting a number.

    Raises
    ------
    InputError
        For input that cannot be fitted. The message gives the cause and the remedy.
    """
    # Most arguments are settings under the same name.
    same = {name: value for name, value in locals().items() if hasattr(FitSettings, name)}
    for name in ("obs_time", "period", "flux_scale", "above"):
        same[name] = optional_number(same[name], name.replace("obs", "observing").replace("_", " "))
    settings = FitSettings(
        **same,
        model=_named(models),
        prior=tuple((priors or {}).items()),
        width=width_ms is not None,
        no_checks=not checks,
    )
    pulses = Pulses.from_arrays(brightness, width_ms, group, mjd, n_observations)
    if isinstance(selection, Selection):
        selection = selection.with_error(selection_error)
    elif selection_error is not None:
        selection = [
            replace(each, selection=each.selection.with_error(selection_error))
            for each in checked_groups(selection)
        ]
    return fit_pulses(pulses, selection, settings, source=source, seed=seed, sampler=sampler)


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
    """`fit`, for pulses and settings that are already records.

    `n_real_below_cut` counts further pulses that are known to be real, towards the limit on N.
    """
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"The seed is {seed!r}. Give a whole number, 0 or above.")
    settings.check_engine()
    if settings.above is not None and not 0 < settings.above < math.inf:
        raise InputError(f"--above is {settings.above}. Give a finite brightness above 0.")
    flux_scale = settings.jy_per_unit()
    dataset = Dataset.of(pulses, selection, fit_widths=settings.width, period=settings.period)
    exposure = setup.Exposure.of(
        dataset.n_detected,
        _observing_time(dataset, settings.obs_time),
        settings.period,
        settings.max_pulses,
        max(pulses.n_observations, len(dataset.groups)),
    )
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

    def posterior_of(target: ModelTarget) -> Posterior:
        # Each model has its own stream, so its answer does not depend on which others are fitted.
        rng = np.random.default_rng([seed, zlib.crc32(target.name.encode())])
        return find_posterior(target, settings, sampler or WalkRunner(), rng)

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
    if flexible:
        n_found = dataset.n_detected + n_real_below_cut
        estimate, limits = estimating.from_flexible(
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
            *fit_warnings(result, posteriors, dataset),
            *rate_warnings(result, dataset, asked=settings.above is not None),
            *exposure.warnings,
            *dataset.warnings,
            *engine_warnings([*posteriors, *filter(None, [flexible])]),
            *failure,
            *unused_priors(dict(settings.prior) if flexible else ()),
        ]
    )
    return replace(result, verdict=verdict(result))


def _named(models: str | Model | Iterable[str | Model] | None) -> tuple[str | Model, ...]:
    named = (
        () if models is None else (models,) if isinstance(models, str | Model) else tuple(models)
    )
    if models is not None and not named:
        raise InputError("There is no model to fit. Name at least one.")
    return named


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
    """With groups, the sum of their times."""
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
