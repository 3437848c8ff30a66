"""Posteriors as the JSON document of a result."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lunfit_hpc.fitting import diagnostics
from lunfit_hpc.fitting.posterior import Method, Posterior
from lunfit_hpc.fitting.setup import Exposure
from lunfit_hpc.likelihood.dataset import Dataset
from lunfit_hpc.likelihood.detections import Detections
from lunfit_hpc.models.priors import rescale
from lunfit_hpc.results.intervals import LEVELS, Interval, interval, mirrored, mixture_quantiles
from lunfit_hpc.results.result import FORMAT_VERSION, ModelResult, Result, derived_from_count
from lunfit_hpc.results.verdict import verdict
from lunfit_hpc.selection import Selection
from lunfit_hpc.selection.describe import settings

_RATE_DRAWS = 400


@dataclass(frozen=True)
class Context:
    """What a result records beside its posteriors."""

    source: str | None
    unit: str
    prior_scale: float
    flux_scale: float | None
    seed: int
    exposure: Exposure
    method: Method


def assemble(dataset: Dataset, posteriors: Sequence[Posterior], context: Context) -> Result:
    """Summarise, compare and average the models, and add the warnings and the verdict."""
    exposure, method = context.exposure, context.method
    log_evidences = np.array([posterior.log_evidence for posterior in posteriors])
    log_ratios = log_evidences - log_evidences.max()
    probabilities = (np.exp(log_ratios) / np.exp(log_ratios).sum()).tolist()
    names = [posterior.target.terms.model.name for posterior in posteriors]
    models = {
        name: _model_entry(posterior, float(log_ratio), probability, dataset, context)
        for name, posterior, log_ratio, probability in zip(
            names, posteriors, log_ratios, probabilities, strict=True
        )
    }
    counts = [posterior.n_total for posterior in posteriors]
    *averaged, lower, upper = mixture_quantiles(
        counts, probabilities, [*LEVELS.values(), 0.05, 0.95]
    )
    # The lower limit on N holds under both of its priors.
    if others := [p.n_log_uniform for p in posteriors if p.n_log_uniform is not None]:
        lower = min(lower, *mixture_quantiles(others, probabilities, [0.05]))
    document: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "source": context.source,
        "verdict": None,
        "unit": context.unit,
        "n_detected": dataset.n_detected,
        "n_below_cut": dataset.n_below_cut,
        "n_rotations": exposure.n_rotations,
        "max_pulses": exposure.max_pulses,
        "obs_time": exposure.obs_time,
        "period": exposure.period,
        "prior_scale": context.prior_scale,
        "flux_scale": context.flux_scale,
        "best_model": names[int(log_ratios.argmax())],
        "averaged": _from_count(dict(zip(LEVELS, averaged, strict=True)), exposure),
        "limits": _limits(lower, upper, exposure),
        "models": models,
        "selection": None if dataset.grouped else settings(dataset.groups[0].selection),
        "groups": _groups(dataset) if dataset.grouped else None,
        "settings": {
            "n_prior": posteriors[0].target.counting.prior,
            "engine": method.engine,
            "sample_n": method.sample_n,
            "live_points": method.live_points,
            "fixed_selection": method.fixed_selection,
            "checks": method.checks,
            "width": dataset.pulses.width_ms is not None,
            "seed": context.seed,
        },
    }
    warnings = [
        *diagnostics.warnings(document, posteriors, dataset),
        *exposure.warnings,
        *dataset.warnings,
        *(notice for posterior in posteriors for notice in posterior.warnings),
    ]
    document["warnings"] = [notice.to_dict() for notice in warnings]
    document["verdict"] = verdict(document)
    fitted = {
        name: ModelResult.of(posterior.target.terms.model, _samples(posterior), name, document)
        for name, posterior in zip(names, posteriors, strict=True)
    }
    return Result(document, fitted, dataset.pulses, dataset.groups)


def _samples(posterior: Posterior) -> dict[str, np.ndarray]:
    named = dict(zip(posterior.target.priors, posterior.thetas.T, strict=True))
    return named | {
        "N": posterior.n_total.astype(np.int64),
        "detected_fraction": posterior.detected_fraction,
    }


def _from_count(count: Interval, exposure: Exposure) -> dict[str, Any]:
    """The intervals of N, the nulling fraction and the rate."""
    derived = derived_from_count(
        np.array(list(count.values())), exposure.n_rotations, exposure.obs_time
    )
    points = {
        name: dict(zip(count, values.tolist(), strict=True)) for name, values in derived.items()
    }
    nulling = points.get("nulling_fraction")
    return {
        "N": {level: int(value) for level, value in count.items()},
        "nulling_fraction": nulling and mirrored(nulling),
        "rate_per_hour": points.get("rate_per_hour"),
    }


def _model_entry(
    posterior: Posterior, log_ratio: float, probability: float, dataset: Dataset, context: Context
) -> dict[str, Any]:
    target, exposure = posterior.target, context.exposure
    own = {
        name: interval(column)
        for name, column in zip(target.priors, posterior.thetas.T, strict=True)
    }
    entry: dict[str, Any] = {
        "engine": posterior.engine,
        "log_evidence": posterior.log_evidence,
        "log_evidence_error": posterior.log_evidence_error,
        "log_bayes_ratio": log_ratio,
        "probability": probability,
        "fit_p_value": posterior.p_value,
        "priors": {name: str(prior) for name, prior in target.priors.items()},
        "parameters": own
        | _from_count(interval(posterior.n_total), exposure)
        | {"detected_fraction": interval(posterior.detected_fraction)},
        "parameters_jy": None,
        "log_uniform": None,
        "rate_above_cut_per_hour": None,
        "selection_error": None,
    }
    # A user's model that does not say how its parameters scale cannot be converted.
    if (factor := context.flux_scale) is not None and (scaling := target.terms.model.scaling):
        entry["parameters_jy"] = {
            name: {
                level: rescale(value, scaling.get(name), factor) for level, value in points.items()
            }
            for name, points in own.items()
        }
    if posterior.n_log_uniform is not None:
        entry["log_uniform"] = _from_count(interval(posterior.n_log_uniform), exposure)
    if posterior.n_fixed_selection is not None:
        fixed = _from_count(interval(posterior.n_fixed_selection), exposure)
        entry["selection_error"] = {"variance_share": posterior.selection_share, "fixed": fixed}
    if exposure.obs_time and dataset.n_detected and dataset.cut > 0 and diagnostics.is_weak(entry):
        rates = _pulses_above_cut(posterior, dataset) * 3600 / exposure.obs_time
        entry["rate_above_cut_per_hour"] = interval(rates)
    return entry


def _pulses_above_cut(posterior: Posterior, dataset: Dataset) -> np.ndarray:
    """Samples of the number of pulses expected to be truly brighter than the lowest cut."""
    everything = Detections.of(np.empty(0), Selection.from_threshold(dataset.cut))
    fractions = everything.terms(posterior.target.terms.model, posterior.thetas[:_RATE_DRAWS])[1]
    return fractions * posterior.n_total[:_RATE_DRAWS]


def _limits(lower: float, upper: float, exposure: Exposure) -> dict[str, Any]:
    """One-sided 95 % limits, from those on N."""
    derived = derived_from_count(np.array([lower, upper]), exposure.n_rotations, exposure.obs_time)
    limits: dict[str, Any] = {"N": {"lower": int(lower), "upper": int(upper)}}
    for name in ("nulling_fraction", "rate_per_hour"):
        values = sorted(derived[name].tolist()) if name in derived else None
        limits[name] = values and dict(zip(("lower", "upper"), values, strict=True))
    return limits


def _groups(dataset: Dataset) -> dict[str, Any]:
    return {
        group.name: {
            "obs_time": group.obs_time,
            "scale": group.scale,
            "n_detected": len(part.brightness),
            "selection": settings(group.selection),
        }
        for group, part in zip(dataset.groups, dataset.parts, strict=True)
    }
