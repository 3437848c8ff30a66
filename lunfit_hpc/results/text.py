"""A result as text for a person to read."""

import textwrap
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

from lunfit_hpc.core.formatting import rounded
from lunfit_hpc.results.estimate import LIMIT, Estimate
from lunfit_hpc.results.intervals import Interval
from lunfit_hpc.results.priors import prior_decides_n
from lunfit_hpc.results.records import ModelResult

if TYPE_CHECKING:
    from lunfit_hpc.results.result import Result

METHODS = {
    "flexible": "from a flexible luminosity function",
    "rotations": "from every rotation",
    "models": "from the models of a fixed shape",
}
_ADJECTIVES = {"lognormal": "log-normal", "exponential": "exponential", "gaussian": "Gaussian"}
_WIDTH = 100
_LABELS = {
    "nulling_fraction": "nulling fraction",
    "rate_per_hour": "rate per hour",
    "detected_fraction": "detected fraction",
}


def summary(result: "Result") -> str:
    """The verdict, the data, the estimate, and a block for each model in order of evidence."""
    heading, compared = f"{result.source}: " if result.source else "", len(result.models) > 1
    lines = [textwrap.fill(heading + result.verdict, _WIDTH), "", *aligned(data_rows(result))]
    for title, rows in estimate_blocks(result).items():
        lines += ["", title, *aligned(rows, "  ")]
    for model in result.ranked_models:
        lines += [
            "",
            supposing([model.name]),
            *aligned(_evidence(model, compared) | model_rows(model), "  "),
        ]
    if compared:
        title = f"{supposing(result.models)}, averaged by their evidence"
        lines += ["", title, *aligned(interval_rows(vars(result.averaged)), "  ")]
    return "\n".join([*lines, "", "Values are medians with 68 % intervals."])


def estimate_blocks(result: "Result") -> dict[str, dict[str, str]]:
    """By title, the rows of the estimate and of what else needs no named model."""
    blocks, method, rotations = {}, result.estimate.method, result.rotations
    if method != "models":
        rows = estimate_rows(result.estimate)
        if rotations and method == "rotations":
            rows |= rotations.rows()
        blocks[f"the estimate, {METHODS[method]}"] = rows
    if rotations and method != "rotations" and not rotations.unusable:
        rows = interval_rows({"nulling_fraction": rotations.nulling_fraction})
        blocks[METHODS["rotations"]] = rows | rotations.rows()
    if other := result.from_detections:
        rows = estimate_rows(other)
        if other.kind == LIMIT:
            rows["N"] = f"{other.N}; only its lower end is known"
        blocks[f"the detections alone, {METHODS[other.method]}"] = rows
    return blocks


def supposing(models: Collection[str]) -> str:
    """Such as `if the pulses are log-normal or exponential`."""
    if len(models) > 3:
        return f"if the pulses follow one of the {len(models)} models fitted"
    if set(models) <= _ADJECTIVES.keys():
        return "if the pulses are " + " or ".join(_ADJECTIVES[name] for name in models)
    return f"if the pulses follow the {' or '.join(models)} model"


def aligned(rows: Mapping[str, str], indent: str = "") -> list[str]:
    """Labels with their text in a column beside them."""
    return [f"{indent + label:<23} {text}" for label, text in rows.items()]


def data_rows(result: "Result") -> dict[str, str]:
    """What was fitted, as labels and text."""
    rows = {"pulses": f"{result.n_detected:,} used, {result.n_below_cut:,} below the cut"}
    if seconds := result.obs_time:
        time = f"{seconds / 3600:,.4g} h" if seconds >= 3600 else f"{seconds:.4g} s"
        rotations = f"{result.n_rotations:,} rotations" if result.n_rotations else "period unknown"
        rows["observing time"] = f"{time}, {rotations}"
    rows["models' prior on N"] = f"{result.settings.n_prior} up to {result.max_pulses:,}"
    rows["brightness"] = f"{result.unit}, prior scale {result.prior_scale:.4g}"
    if result.flux_scale:
        rows["brightness"] += f", {result.flux_scale:.4g} Jy per unit"
    if result.selection:
        rows["selection"] = str(result.selection)
    for name, group in (result.group_summaries or {}).items():
        seen = f"{group.n_detected:,} pulses in {group.obs_time / 3600:,.4g} h"
        rows[f"group {name}"] = f"{seen}; {group.selection}"
    return rows


def _evidence(model: ModelResult, compared: bool) -> dict[str, str]:
    error = max(model.log_evidence_error, 0.001)
    value = rounded(model.log_evidence, max(error, 0.01))
    rows = {model.name: f"ln Z {value} ± {error:.2g} by {model.engine}"}
    if compared:
        rows[model.name] += (
            f", ln Bayes ratio {model.log_bayes_ratio:.2f}, probability {model.probability:.2f}"
        )
    return rows


def interval_rows(intervals: Mapping[str, Interval | None], suffix: str = "") -> dict[str, str]:
    """Medians with their errors, as labels and text."""
    return {_LABELS.get(name, name) + suffix: str(each) for name, each in intervals.items() if each}


def model_rows(model: ModelResult) -> dict[str, str]:
    """One model's values and checks, as labels and text."""
    converted = {
        name: interval
        for name, interval in (model.parameters_jy or {}).items()
        if interval != model.parameters[name]
    }
    rows = interval_rows(model.parameters) | interval_rows(converted, " (for Jy)")
    weak = prior_decides_n(model)
    if weak and model.log_uniform and model.interval("N") != model.log_uniform.N:
        rows["N, log-uniform prior"] = str(model.log_uniform.N)
    return rows | _check_rows(model, weak)


def estimate_rows(estimate: Estimate) -> dict[str, str]:
    """The estimate's values and checks, as labels and text."""
    rows = interval_rows({name: getattr(estimate, name) for name in ("N", *_LABELS)})
    if estimate.kind == LIMIT:
        rows["N"] += "; quote the limit"
    if estimate.n_prior:
        rows["prior on N"] = estimate.n_prior
    return rows | _check_rows(estimate, estimate.kind == LIMIT)


def _check_rows(fit: ModelResult | Estimate, weak: bool) -> dict[str, str]:
    rows = {}
    if weak and fit.rate_above_cut_per_hour:
        rows["rate above the cut"] = f"{fit.rate_above_cut_per_hour} per hour"
    if fit.selection_error:
        share = fit.selection_error.variance_share
        advice = "; a better known selection would help" if share > 0.25 else ""
        rows["selection's error"] = f"{share:.0%} of the variance of ln N{advice}"
    if (p_value := fit.fit_p_value) is not None:
        rows["check of fit"] = f"p = {p_value:.2g}" if p_value >= 1e-6 else "p < 1e-06"
    return rows
