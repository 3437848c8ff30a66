"""From posteriors to the records of a result."""

import functools
from collections.abc import Sequence

import numpy as np

from lunfit_hpc.fitting.above import RatesAbove
from lunfit_hpc.fitting.posterior import Posterior
from lunfit_hpc.fitting.setup import Exposure
from lunfit_hpc.likelihood.dataset import Dataset
from lunfit_hpc.likelihood.groups import GroupLikelihood
from lunfit_hpc.likelihood.unbinned import UnbinnedLikelihood
from lunfit_hpc.models import Model
from lunfit_hpc.models.flexible import FlexibleDensity
from lunfit_hpc.models.grid import shares_above
from lunfit_hpc.models.priors import rescale
from lunfit_hpc.results.intervals import LEVELS, Bounds, Interval, mixture_quantiles
from lunfit_hpc.results.records import (
    CURVE_DRAWS,
    Curves,
    GroupSummary,
    Limits,
    ModelResult,
    PulseCount,
    SelectionError,
)
from lunfit_hpc.selection import Selection
from lunfit_hpc.selection.summary import SelectionSummary

_RATE_DRAWS = 400  # samples for the rate above the cut


def model_results(
    posteriors: Sequence[Posterior], dataset: Dataset, exposure: Exposure, flux_scale: float | None
) -> dict[str, ModelResult]:
    """Each model's record, with its evidence compared with the others'."""
    log_ratios = np.array([posterior.log_evidence for posterior in posteriors])
    log_ratios -= log_ratios.max()
    probabilities = np.exp(log_ratios) / np.exp(log_ratios).sum()
    return {
        posterior.target.name: model_result(
            posterior, dataset, exposure, flux_scale, log_ratio, chance
        )
        for posterior, log_ratio, chance in zip(
            posteriors, log_ratios.tolist(), probabilities.tolist(), strict=True
        )
    }


def averaged(
    posteriors: Sequence[Posterior], probabilities: Sequence[float], exposure: Exposure
) -> tuple[PulseCount, Bounds]:
    """The count and its limits, averaged over the models by their probabilities."""
    counts = [posterior.n_total for posterior in posteriors]
    *points, lower, upper = mixture_quantiles(counts, probabilities, [*LEVELS.values(), 0.05, 0.95])
    # The lower limit on N holds under both of its priors.
    if others := [p.n_log_uniform for p in posteriors if p.n_log_uniform is not None]:
        lower = min(lower, *mixture_quantiles(others, probabilities, [0.05]))
    return _count(Interval(*points), exposure), Bounds(lower, upper)


def limits_from(n_total: Bounds, exposure: Exposure) -> Limits:
    """The limits on N, and on what follows from it."""
    whole = n_total.map(int)
    return Limits(
        whole, **{name: whole.map(each) for name, each in exposure.functions_of_n.items()}
    )


def group_summaries(dataset: Dataset, rates: RatesAbove | None) -> dict[str, GroupSummary]:
    """What a result records of each group."""
    selections = [SelectionSummary.of(pool.selection) for pool in dataset.pools]
    pools, counts = dataset.pool_of_group.tolist(), dataset.group_counts.tolist()
    return {
        group.name: GroupSummary(
            group.obs_time,
            group.scale,
            counts[j],
            selections[pools[j]],
            group.start_mjd,
            group.end_mjd,
            rates.group_counts[j] if rates else None,
            rates.group_rates[j] if rates else None,
        )
        for j, group in enumerate(dataset.groups)
    }


def _count(n_total: Interval, exposure: Exposure) -> PulseCount:
    derived = {name: n_total.map(each) for name, each in exposure.functions_of_n.items()}
    return PulseCount(n_total.map(int), **derived)


def model_result(
    posterior: Posterior,
    dataset: Dataset,
    exposure: Exposure,
    flux_scale: float | None = None,
    log_bayes_ratio: float = 0.0,
    probability: float = 1.0,
) -> ModelResult:
    """One posterior's record."""
    target, model = posterior.target, posterior.target.likelihood.model
    samples = dict(zip(target.priors, posterior.thetas.T, strict=True))
    own = {name: Interval.of(column) for name, column in samples.items()}
    n_total, p = posterior.n_total.astype(np.int64), posterior.detected_fraction
    samples |= {"N": n_total, "detected_fraction": p}
    samples |= {name: each(n_total) for name, each in exposure.functions_of_n.items()}

    log_uniform = selection_error = None
    if posterior.n_log_uniform is not None:
        log_uniform = _count(Interval.of(posterior.n_log_uniform), exposure)
    if posterior.n_fixed_selection is not None:
        fixed = _count(Interval.of(posterior.n_fixed_selection), exposure)
        selection_error = SelectionError(posterior.selection_share or 0.0, fixed)
    count = _count(Interval.of(n_total), exposure)
    rate_above_cut = None
    if exposure.obs_time and dataset.n_detected and dataset.cut > 0:
        rate_above_cut = Interval.of(
            _pulses_above(dataset.cut, posterior) * 3600 / exposure.obs_time
        )
    return ModelResult(
        name=model.name,
        engine=posterior.engine,
        log_evidence=posterior.log_evidence,
        log_evidence_error=posterior.log_evidence_error,
        log_bayes_ratio=log_bayes_ratio,
        probability=probability,
        fit_p_value=posterior.p_value,
        priors={name: str(prior) for name, prior in target.priors.items()},
        parameters=own | vars(count) | {"detected_fraction": Interval.of(p)},
        parameters_jy=None if flux_scale is None else _in_jy(own, model, flux_scale),
        log_uniform=log_uniform,
        rate_above_cut_per_hour=rate_above_cut,
        selection_error=selection_error,
        samples=samples,
        curves=Curves(model, posterior.thetas[:CURVE_DRAWS]),
    )


def _in_jy(own: dict[str, Interval], model: Model, factor: float) -> dict[str, Interval] | None:
    """None for a user's model that does not say how its parameters scale."""
    converted = {
        name: interval.map(
            functools.partial(rescale, scaling=model.scaling.get(name), factor=factor)
        )
        for name, interval in own.items()
    }
    return converted if model.scaling else None


@functools.lru_cache(maxsize=16)
def _everything_above(brightness: float) -> GroupLikelihood:
    """A perfect threshold, whose detected fraction is the share of pulses above it."""
    return UnbinnedLikelihood.of(np.empty(0), Selection.from_threshold(brightness))


def _pulses_above(brightness: float, posterior: Posterior) -> np.ndarray:
    """Samples of the number of pulses expected to be truly brighter than this."""
    model, thetas = posterior.target.likelihood.model, posterior.thetas[:_RATE_DRAWS]
    if isinstance(density := model.density, FlexibleDensity):
        shares = density.masses(density.grid, thetas) @ shares_above(density.grid, brightness)
    else:
        shares = _everything_above(brightness).integrate(model, thetas)[1]
    return shares * posterior.n_total[:_RATE_DRAWS]
